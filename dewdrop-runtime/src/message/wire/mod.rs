//! A type's JSON as its macro describes it. The gateway's schemas come from that, and so do the
//! names that it gives the fields of violations.

mod probe;
mod schema;
mod traced;

pub use schemars;
use schemars::SchemaGenerator;
use serde_json::Value;

pub(crate) use self::probe::anything;
pub use self::probe::{HasSchema, IsOpaque, IsReadable, OkHasSchema, OkIsReadable, SchemaProbe};
#[cfg(feature = "personal")]
pub(crate) use self::schema::{personal_in_answer, personal_in_request};
use super::validation::values::{join, within};

/// Gives a type's schema, or a reference to it.
pub type SchemaOf = fn(&mut SchemaGenerator) -> Value;

/// A message, a value object or a row.
#[expect(missing_docs, reason = "filled in by the macros")]
pub struct WireType {
    pub doc: &'static str,
    pub form: Form,
}

/// What kind of type it is.
#[expect(missing_docs, reason = "filled in by the macros")]
pub enum Form {
    Struct(Body),
    Enum {
        tag: Option<&'static str>,
        content: Option<&'static str>,
        variants: Vec<Variant>,
    },
    /// The type has serde code of its own, so its fields say nothing of its JSON.
    Own(SchemaOf),
}

/// A variant of an enum.
#[expect(missing_docs, reason = "filled in by the macros")]
pub struct Variant {
    pub names: Names,
    pub doc: &'static str,
    pub is_untagged: bool,
    pub body: Body,
}

/// The fields of a struct or a variant.
#[expect(missing_docs, reason = "filled in by the macros")]
pub struct Body {
    pub layout: Layout,
    /// Whether it has `deny_unknown_fields`.
    pub is_closed: bool,
    pub fields: Vec<Field>,
}

/// How a body's fields stand in JSON.
#[derive(Clone, Copy, PartialEq)]
pub enum Layout {
    /// By their names.
    Object,
    /// In an array, or for a single field as that field.
    Tuple,
    /// There are none.
    Unit,
}

/// A field of a struct or a variant.
#[expect(missing_docs, reason = "filled in by the macros")]
pub struct Field {
    pub names: Names,
    pub doc: &'static str,
    /// Whether a request must have it.
    pub is_required: bool,
    /// Whether it has `skip_serializing_if`.
    pub may_be_left_out: bool,
    pub is_flattened: bool,
    pub read: SchemaOf,
    pub written: SchemaOf,
    /// The schema's keywords for its rules, each with its value as JSON.
    pub keywords: &'static [(&'static str, &'static str)],
    /// The value object that it is, or that it holds.
    pub value: Option<fn() -> WireType>,
}

/// The names of a field or a variant. One is `None` if serde skips it in that direction.
#[expect(missing_docs, reason = "filled in by the macros")]
pub struct Names {
    pub rust: &'static str,
    pub read: Option<&'static str>,
    pub written: Option<&'static str>,
}

impl WireType {
    /// The path of a violation, as the request has it. A part that is not described stays as it is.
    #[must_use]
    pub fn path_of(&self, path: &str) -> String {
        match &self.form {
            // The `validator` crate has this name for a rule on the whole struct.
            Form::Struct(_) if path == "__all__" => Some(String::new()),
            Form::Struct(body) => body.path_of(path),
            Form::Enum { tag, content, variants } => variants.iter().find_map(|variant| {
                let rest = within(path, variant.names.rust)?;
                let outer = match tag {
                    _ if variant.is_untagged => None,
                    Some(_) => *content,
                    None => variant.names.read,
                };
                let inner = variant.body.path_of(rest).unwrap_or_else(|| rest.to_owned());
                Some(join(outer.unwrap_or_default(), &inner))
            }),
            Form::Own(_) => None,
        }
        .unwrap_or_else(|| path.to_owned())
    }
}

impl Body {
    fn path_of(&self, path: &str) -> Option<String> {
        let is_whole = self.layout == Layout::Tuple && self.fields.len() == 1;
        self.fields.iter().find_map(|field| {
            let rest = within(path, field.names.rust).or(is_whole.then_some(path))?;
            let name = match self.layout {
                _ if is_whole || field.is_flattened => String::new(),
                Layout::Object => field.names.read.unwrap_or(field.names.rust).to_owned(),
                Layout::Tuple | Layout::Unit => format!("[{}]", field.names.rust),
            };
            let (indexes, inner) = match rest.starts_with('[') {
                true => rest.split_once('.').unwrap_or((rest, "")),
                false => ("", rest),
            };
            let value = field.value.filter(|_| !inner.is_empty());
            let inner = value.map_or_else(|| inner.to_owned(), |value| value().path_of(inner));
            Some(join(&join(&name, indexes), &inner))
        })
    }
}
