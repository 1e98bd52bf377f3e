//! What the type of a message or a value gets: its derives here, and in the modules its validation
//! rules and the description of its JSON.

pub mod rules;
mod serde_options;
pub mod wire;

use darling::util::PathList;
use proc_macro2::{Span, TokenStream, TokenTree};
use quote::quote;
use syn::punctuated::Punctuated;
use syn::visit_mut::{self, VisitMut};
use syn::{
    Attribute, DeriveInput, Expr, ExprLit, ExprUnary, GenericArgument, Ident, ItemStruct, Lit,
    Meta, PathArguments, Token, Type, UnOp, parse_quote,
};

use self::serde_options::Direction;
use crate::support::{Report, dewdrop_name, fields, handler, item};

/// The derives that a struct gets, unless the user has written them.
#[derive(Clone, Copy, PartialEq)]
pub enum Derives {
    /// `Debug`, `Clone` and serde, with camelCase fields.
    Message,
    /// Those, and with the gateway `JsonSchema`, for a value object or a stored row.
    Value,
    /// serde alone, for the stored state of an aggregate, an entity or a saga.
    State,
}

impl Derives {
    fn names(self) -> &'static [&'static str] {
        match self {
            Self::Message => &["Debug", "Clone", "Serialize", "Deserialize"],
            Self::Value => &["Debug", "Clone", "Serialize", "Deserialize", "JsonSchema"],
            Self::State => &["Serialize", "Deserialize"],
        }
    }

    /// `skipped` is the `skip_derive(..)` option, for traits that are implemented by hand.
    pub fn validate(self, skipped: &PathList, report: &mut Report) {
        let known = self.names();
        for path in skipped.iter().filter(|path| !known.iter().any(|name| path.is_ident(name))) {
            let advice = format!("this is not derived here; expected one of {}", known.join(", "));
            report.error(path, advice);
        }
    }

    pub fn generate(self, skipped: &PathList, attributes: &mut Vec<Attribute>) {
        let dewdrop = dewdrop_name();
        let mut added_serde = false;
        for name in self.names() {
            if mentions(attributes, "derive", name)
                || skipped.iter().any(|path| path.is_ident(name))
            {
                continue;
            }
            let derive = Ident::new(name, Span::call_site());
            let attribute = match *name {
                // `schema_impl` writes this one, since a derive would need it of every field.
                "JsonSchema" => continue,
                "Debug" => parse_quote!(#[derive(::core::fmt::Debug)]),
                "Clone" => parse_quote!(#[derive(::core::clone::Clone)]),
                _ => {
                    added_serde = true;
                    parse_quote!(#[derive(::#dewdrop::__private::serde::#derive)])
                }
            };
            // A derive has to come before its helper attributes.
            attributes.insert(0, attribute);
        }
        if added_serde && !mentions(attributes, "serde", "crate") {
            let serde = format!("::{dewdrop}::__private::serde");
            attributes.push(parse_quote!(#[serde(crate = #serde)]));
            attributes.push(parse_quote!(#[allow(clippy::unsafe_derive_deserialize)]));
        }
        if self != Self::State
            && derives_serde(attributes)
            && !mentions(attributes, "serde", "rename_all")
        {
            attributes.push(parse_quote!(#[serde(rename_all = "camelCase")]));
        }
    }
}

pub fn derives_serde(attributes: &[Attribute]) -> bool {
    ["Serialize", "Deserialize"].iter().any(|name| mentions(attributes, "derive", name))
}

/// The `JsonSchema` impl of a type with [`Derives::Value`], unless its author gives it one.
/// `description` gives an expression for the type's `WireType`.
pub fn schema_impl(
    skipped: &PathList,
    item: &DeriveInput,
    description: fn(&DeriveInput) -> TokenStream,
) -> Option<TokenStream> {
    let has_own = mentions(&item.attrs, "derive", "JsonSchema")
        || skipped.iter().any(|path| path.is_ident("JsonSchema"));
    (cfg!(feature = "edge") && !has_own).then(|| wire::schema_impl(item, &description(item)))
}

/// The serde options that leave a field out of a stored state.
pub const SKIPS: &[&str] = &["skip", "skip_serializing", "skip_deserializing"];

/// The serde options with which a field is not stored as its own value under a name.
pub const ADAPTERS: &[&str] = &["with", "serialize_with", "flatten", "skip", "skip_serializing"];

/// A constant slice with the Rust name and the stored name of each field that has `serde(rename)`.
pub fn renamed_fields(item: &ItemStruct) -> TokenStream {
    let renamed = fields::all(item).into_iter().zip(&item.fields).filter_map(|(field, source)| {
        let name = field.name;
        let stored = serde_options::text(&source.attrs, "rename", Direction::Write)?;
        Some(quote!((#name, #stored)))
    });
    quote!(&[#(#renamed),*])
}

/// A constant slice with the name of each field that has one of these serde options, after `prefix`.
pub fn fields_with(item: &ItemStruct, options: &[&str], prefix: &str) -> TokenStream {
    let names = fields::all(item)
        .into_iter()
        .zip(&item.fields)
        .filter(|(_, source)| options.iter().any(|option| mentions(&source.attrs, "serde", option)))
        .map(|(field, _)| format!("{prefix}{}", field.name));
    quote!(&[#(#names),*])
}

/// The options of every `#[attribute(..)]`. Malformed ones are left to the attribute's own derive.
fn options_of(attributes: &[Attribute], attribute: &str) -> Vec<Meta> {
    let lists = attributes.iter().filter(|candidate| candidate.path().is_ident(attribute));
    lists.flat_map(|list| options_in(&list.meta)).collect()
}

/// The options in the parentheses of `meta`.
fn options_in(meta: &Meta) -> Vec<Meta> {
    let Meta::List(list) = meta else { return Vec::new() };
    let options = list.parse_args_with(Punctuated::<Meta, Token![,]>::parse_terminated);
    options.into_iter().flatten().collect()
}

/// The digits of a literal number, with its sign.
fn number_in(value: &Expr) -> Option<String> {
    match value {
        Expr::Group(group) => number_in(&group.expr),
        Expr::Unary(ExprUnary { op: UnOp::Neg(_), expr, .. }) => {
            Some(format!("-{}", number_in(expr)?))
        }
        Expr::Lit(ExprLit { lit: Lit::Int(number), .. }) => Some(number.base10_digits().into()),
        Expr::Lit(ExprLit { lit: Lit::Float(number), .. }) => Some(number.base10_digits().into()),
        _ => None,
    }
}

/// The `T` of `Option<T>`, or else the type itself.
fn within_options(ty: &Type) -> &Type {
    if let Type::Group(group) = ty {
        return within_options(&group.elem);
    }
    if let Type::Path(path) = ty
        && handler::is_named(ty, "Option")
        && let Some(PathArguments::AngleBracketed(inner)) =
            path.path.segments.last().map(|last| &last.arguments)
        && let Some(GenericArgument::Type(inner)) = inner.args.first()
    {
        return within_options(inner);
    }
    ty
}

/// A field's type, with `Self` written out for code that stands outside the type.
fn own_type(ty: &Type, owner: &Ident) -> Type {
    struct Replacer<'a>(&'a Ident);

    impl VisitMut for Replacer<'_> {
        fn visit_path_segment_mut(&mut self, segment: &mut syn::PathSegment) {
            if segment.ident == "Self" {
                segment.ident.clone_from(self.0);
            }
            visit_mut::visit_path_segment_mut(self, segment);
        }
    }

    let mut ty = ty.clone();
    Replacer(owner).visit_type_mut(&mut ty);
    ty
}

/// Whether some `#[attribute(..)]` has `word` at its top level.
pub fn mentions(attributes: &[Attribute], attribute: &str, word: &str) -> bool {
    attributes.iter().any(|candidate| match &candidate.meta {
        Meta::List(list) if item::is_named(candidate, attribute) => {
            list.tokens.clone().into_iter().any(|token| has_word(&token, word))
        }
        _ => false,
    })
}

fn has_word(token: &TokenTree, word: &str) -> bool {
    match token {
        TokenTree::Ident(ident) => ident == word,
        // `macro_rules!` wraps what it passes on in an invisible group.
        TokenTree::Group(group) if group.delimiter() == proc_macro2::Delimiter::None => {
            group.stream().into_iter().any(|token| has_word(&token, word))
        }
        _ => false,
    }
}
