//! The shape of the JSON that a type reads. Rust's names are no part of it, unless it is opaque.

use std::collections::{BTreeMap, BTreeSet};

/// A set of JSON values.
#[derive(Clone, Debug, PartialEq)]
pub enum Shape {
    /// Every value, as `serde_json::Value` reads.
    Any,
    /// `null`.
    Null,
    /// `true` or `false`.
    Bool,
    /// A whole number between these two, inclusive. `i128::MAX` stands for `u128::MAX` too.
    Integer(i128, i128),
    /// A number that may have a fraction.
    Float(Float),
    /// A string, known by the names of the samples that it accepts.
    Text(BTreeSet<&'static str>),
    /// An array of any length.
    List(ListKind, Box<Shape>),
    /// An array with these items.
    Tuple(Vec<Shape>),
    /// An object with any keys of the first shape, and values of the second.
    Map(Box<Shape>, Box<Shape>),
    /// An object with named fields.
    Struct(Struct),
    /// An enum whose JSON names its variant.
    Enum(Enum),
    /// The first of these that fits: an untagged enum, or an `Option`, which starts with `Null`.
    OneOf(Vec<Shape>),
    /// A `Personal`: a sealed value of this shape, or a plain one.
    Personal(Box<Shape>),
    /// A recursive type, with the number by which its parts refer to it.
    Labelled(u32, Box<Shape>),
    /// The enclosing type that has this number.
    Repeat(u32),
    /// A type that could not be traced.
    Opaque(Opaque),
    /// A part that lies beyond the limits of tracing.
    TooLarge,
}

/// Which numbers with a fraction a type holds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Float {
    /// Those of `f32`.
    Single,
    /// Those of `f64`.
    Double,
    /// Some, such as those of a decimal or of a checked range.
    Limited,
}

/// What a list does with its items.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ListKind {
    /// It keeps them all.
    Plain,
    /// It keeps one of each.
    Set,
    /// It needs at least one.
    NonEmpty,
}

/// The fields of an object.
#[derive(Clone, Debug, PartialEq)]
pub struct Struct {
    /// Sorted by name.
    pub fields: Vec<Field>,
    /// What becomes of other fields.
    pub rest: Rest,
    /// Whether it uses `flatten`, so that serde does not list its fields and aliases.
    pub is_flattened: bool,
    /// For messages.
    pub rust_name: RustName,
}

/// The name of a struct or enum in Rust, if it is known. It is not stored, so all are equal.
#[derive(Clone, Debug, Default)]
pub struct RustName(pub Option<String>);

impl PartialEq for RustName {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

/// One field of an object.
#[derive(Clone, Debug, PartialEq)]
pub struct Field {
    /// The name under which it is written.
    pub name: String,
    /// The other names under which it is read.
    pub aliases: BTreeSet<String>,
    /// Its value.
    pub shape: Shape,
    /// Whether it may be missing.
    pub presence: Presence,
}

impl Field {
    /// The name, and then the aliases.
    pub fn names(&self) -> impl Iterator<Item = &String> {
        std::iter::once(&self.name).chain(&self.aliases)
    }
}

/// Whether a field may be missing.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Presence {
    /// It may not.
    Required,
    /// It may: it is an `Option`, or has a default.
    Optional,
    /// Serde reports only the first missing field, and an earlier one has no known value.
    Opaque,
}

/// What a struct does with a field that it does not name.
#[derive(Clone, Debug, PartialEq)]
pub enum Rest {
    /// It drops the field.
    Ignored,
    /// It fails, as with `deny_unknown_fields`.
    Refused,
    /// It keeps the field in a flattened map with values of this shape.
    Kept(Box<Shape>),
    /// It has fields that could not be traced.
    Opaque,
}

/// The variants of an enum.
#[derive(Clone, Debug, PartialEq)]
pub struct Enum {
    /// The field that names the variant, if the enum is internally or adjacently tagged. Each
    /// variant's shape is then the rest of the object.
    pub tag: Option<String>,
    /// An alias is a variant of its own. A variant that is written as a bare string has no shape.
    pub variants: BTreeMap<String, Option<Shape>>,
    /// What becomes of other tags.
    pub others: Others,
    /// For messages.
    pub rust_name: RustName,
}

/// What a tagged enum does with a tag that it does not list.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Others {
    /// It fails.
    Refused,
    /// It reads the variant with `#[serde(other)]`.
    Accepted,
    /// As `Accepted`, and the names of some variants could not be found.
    Opaque,
}

/// What is known of a type that could not be traced.
#[derive(Clone, Debug, PartialEq)]
pub struct Opaque {
    /// Whether it reads a string.
    pub is_text: bool,
    /// Its Rust name with no path, or nothing where serde hides it.
    pub name: String,
    /// How it refuses a sample, which identifies it after a renaming.
    pub refusal: String,
}

impl Shape {
    /// The shape that is any of `shapes`, none of which is `Null`, or else `null` if it may be.
    #[must_use]
    pub fn one_of(is_nullable: bool, mut shapes: Vec<Self>) -> Self {
        if is_nullable {
            shapes.insert(0, Self::Null);
        }
        if shapes.len() == 1 { shapes.remove(0) } else { Self::OneOf(shapes) }
    }

    /// The shapes directly within this one.
    #[must_use]
    pub fn parts(&self) -> Vec<&Self> {
        match self {
            Self::List(_, item) | Self::Labelled(_, item) | Self::Personal(item) => vec![item],
            Self::Tuple(items) | Self::OneOf(items) => items.iter().collect(),
            Self::Map(key, value) => vec![key, value],
            Self::Struct(object) => {
                let kept = if let Rest::Kept(shape) = &object.rest { Some(&**shape) } else { None };
                object.fields.iter().map(|field| &field.shape).chain(kept).collect()
            }
            Self::Enum(choice) => choice.variants.values().flatten().collect(),
            _ => Vec::new(),
        }
    }
}
