//! Describes a type's JSON to the runtime, which makes schemas and the wire's field names from that.
//!
//! The description goes field by field, so that a field's type need not have a schema.

use proc_macro2::TokenStream;
use quote::quote;
use syn::ext::IdentExt;
use syn::{Attribute, Data, DeriveInput, Expr, ExprLit, Field, Fields, Lit, Meta, Variant};

use super::serde_options::{self, Direction, rename_field, rename_variant};
use super::{mentions, number_in, options_in, options_of, own_type, within_options};
use crate::support::{fields, handler, optional};

/// Each bound of a `#[validate]` rule, with its keyword in a schema.
const KEYWORDS: [(&str, &str, &str); 8] = [
    ("range", "min", "minimum"),
    ("range", "max", "maximum"),
    ("range", "exclusive_min", "exclusiveMinimum"),
    ("range", "exclusive_max", "exclusiveMaximum"),
    ("length", "min", "minLength"),
    ("length", "max", "maxLength"),
    ("length", "equal", "minLength"),
    ("length", "equal", "maxLength"),
];

/// An expression for the type's `WireType`. Call this after `Derives::generate`, which may add
/// `rename_all`, and before `Rules::generate`, which may rewrite rules.
pub fn describe(item: &DeriveInput) -> TokenStream {
    let DeriveInput { attrs, ident, .. } = item;
    let has_own_serde = has(attrs, &["from", "try_from", "into"])
        || !["Serialize", "Deserialize"].iter().any(|name| mentions(attrs, "derive", name));
    let form = match &item.data {
        Data::Struct(data) if !has_own_serde => {
            let body = describe_body(item, None, &data.fields);
            quote!(Struct(#body))
        }
        Data::Enum(data) if !has_own_serde => {
            let [tag, content] = ["tag", "content"]
                .map(|key| optional(serde_options::text(attrs, key, Direction::Read)));
            let variants = data.variants.iter().map(|variant| describe_variant(item, variant));
            quote!(Enum { tag: #tag, content: #content, variants: ::std::vec![#(#variants),*] })
        }
        // `HasSchema` is left out, since that may be the very schema that this describes.
        _ => quote!(Own((&&__w::SchemaProbe::<#ident>::IT).schema())),
    };
    let doc = doc(attrs);
    quote!({
        use __p::edge::wire::{self as __w, IsOpaque as _, IsReadable as _};
        use __p::{HoldsValues as _, HoldsNoValues as _};
        __w::WireType { doc: #doc, form: __w::Form::#form }
    })
}

/// The `JsonSchema` impl of a value object or a row. `description` gives its `WireType`.
pub fn schema_impl(item: &DeriveInput, description: &TokenStream) -> TokenStream {
    let ident = &item.ident;
    let name = ident.unraw().to_string();
    quote! {
        impl __p::edge::wire::schemars::JsonSchema for #ident {
            fn schema_name() -> ::std::borrow::Cow<'static, str> {
                ::std::borrow::Cow::Borrowed(#name)
            }

            fn schema_id() -> ::std::borrow::Cow<'static, str> {
                ::std::borrow::Cow::Borrowed(::core::any::type_name::<Self>())
            }

            fn json_schema(
                __generator: &mut __p::edge::wire::schemars::SchemaGenerator,
            ) -> __p::edge::wire::schemars::Schema {
                __p::edge::wire::WireType::schema(&#description, __generator)
            }
        }
    }
}

/// An expression for the function that gives the schema of a handler's reply or answer.
pub fn result_schema(ty: &TokenStream) -> TokenStream {
    quote!({
        use __p::edge::wire::{HasSchema as _, IsOpaque as _, IsReadable as _, OkHasSchema as _, OkIsReadable as _};
        (&&&&&__p::edge::wire::SchemaProbe::<#ty>::IT).schema()
    })
}

fn has(attributes: &[Attribute], options: &[&str]) -> bool {
    options.iter().any(|option| mentions(attributes, "serde", option))
}

/// The `Names` of a field or a variant. `by_rule` gives the name that it has with no `rename`.
fn names(
    rust: &str,
    attributes: &[Attribute],
    by_rule: impl Fn(Direction) -> String,
) -> TokenStream {
    let name = |direction, skip| {
        let name = serde_options::text(attributes, "rename", direction);
        optional(
            (!has(attributes, &["skip", skip])).then(|| name.unwrap_or_else(|| by_rule(direction))),
        )
    };
    let read = name(Direction::Read, "skip_deserializing");
    let written = name(Direction::Write, "skip_serializing");
    quote!(__w::Names { rust: #rust, read: #read, written: #written })
}

fn describe_variant(item: &DeriveInput, variant: &Variant) -> TokenStream {
    let rust = variant.ident.unraw().to_string();
    let names = names(&rust, &variant.attrs, |direction| {
        rename_variant(&rust, serde_options::text(&item.attrs, "rename_all", direction).as_deref())
    });
    let is_untagged = has(&item.attrs, &["untagged"]) || has(&variant.attrs, &["untagged"]);
    let (doc, body) = (doc(&variant.attrs), describe_body(item, Some(variant), &variant.fields));
    quote!(__w::Variant { names: #names, doc: #doc, is_untagged: #is_untagged, body: #body })
}

fn describe_body(item: &DeriveInput, variant: Option<&Variant>, fields: &Fields) -> TokenStream {
    let rule = |direction| match variant {
        None => serde_options::text(&item.attrs, "rename_all", direction),
        Some(variant) => serde_options::text(&variant.attrs, "rename_all", direction)
            .or_else(|| serde_options::text(&item.attrs, "rename_all_fields", direction)),
    };
    let described = fields.iter().zip(fields.members()).map(|(field, member)| {
        let rust = fields::name_of_member(&member);
        let names = names(&rust, &field.attrs, |to| rename_field(&rust, rule(to).as_deref()));
        describe_field(item, field, names)
    });
    let layout = match fields {
        Fields::Named(_) if !has(&item.attrs, &["transparent"]) => quote!(Object),
        Fields::Unit => quote!(Unit),
        _ => quote!(Tuple),
    };
    let is_closed = has(&item.attrs, &["deny_unknown_fields"]);
    quote!(__w::Body { layout: __w::Layout::#layout, is_closed: #is_closed, fields: ::std::vec![#(#described),*] })
}

fn describe_field(item: &DeriveInput, field: &Field, names: TokenStream) -> TokenStream {
    let attributes = &field.attrs;
    let is_flattened = has(attributes, &["flatten"]);
    let ty =
        own_type(if is_flattened { within_options(&field.ty) } else { &field.ty }, &item.ident);
    let has_default = has(attributes, &["default"]) || has(&item.attrs, &["default"]);
    // With an adapter, serde requires even an `Option`.
    let is_adapted = |option| has(attributes, &["with", option]);
    let is_optional = handler::is_named(&field.ty, "Option") && !is_adapted("deserialize_with");
    let is_required = !is_optional && !has_default;
    let is_left_out = has(attributes, &["skip_serializing_if"]);
    // An adapter may take any JSON, so its field gets `fn()`, a type with no schema.
    let [read, written] = ["deserialize_with", "serialize_with"].map(|option| {
        let ty = if is_adapted(option) { quote!(fn()) } else { quote!(#ty) };
        quote!({ use __w::HasSchema as _; (&&&__w::SchemaProbe::<#ty>::IT).schema() })
    });
    let (doc, keywords) = (doc(attributes), keywords(attributes));
    quote!(__w::Field {
        names: #names,
        doc: #doc,
        is_required: #is_required,
        may_be_left_out: #is_left_out,
        is_flattened: #is_flattened,
        read: #read,
        written: #written,
        keywords: &[#(#keywords),*],
        value: (&&__p::ValueProbe::<#ty>::IT).wire_type(),
    })
}

/// The schema's keywords for a field's rules, each with its value as JSON.
fn keywords(attributes: &[Attribute]) -> Vec<TokenStream> {
    let mut keywords = Vec::new();
    for rule in options_of(attributes, "validate") {
        if rule.path().is_ident("email") {
            keywords.push(quote!(("format", "\"email\"")));
        }
        for bound in options_in(&rule) {
            let Meta::NameValue(bound) = bound else { continue };
            let Some(number) = number_in(&bound.value) else { continue };
            let is_it =
                |(name, key, _): &&_| rule.path().is_ident(name) && bound.path.is_ident(key);
            let found = KEYWORDS.iter().filter(is_it);
            keywords.extend(found.map(|(.., keyword)| quote!((#keyword, #number))));
        }
    }
    keywords
}

/// The text of the doc comments.
fn doc(attributes: &[Attribute]) -> String {
    let line = |attribute: &Attribute| match &attribute.meta.require_name_value().ok()?.value {
        Expr::Lit(ExprLit { lit: Lit::Str(text), .. }) if attribute.path().is_ident("doc") => {
            let text = text.value();
            Some(text.strip_prefix(' ').unwrap_or(&text).to_owned())
        }
        _ => None,
    };
    attributes.iter().filter_map(line).collect::<Vec<_>>().join("\n").trim().to_owned()
}
