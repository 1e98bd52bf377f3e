//! What the struct of a message gets: its derives, its validation rules and its schema.

use darling::util::PathList;
use ident_case::RenameRule;
use proc_macro2::{Span, TokenStream, TokenTree};
use quote::quote;
use syn::ext::IdentExt;
use syn::punctuated::Punctuated;
use syn::spanned::Spanned;
use syn::{Attribute, Expr, ExprLit, Fields, Ident, ItemStruct, Lit, Meta, Token, parse_quote};

use crate::support::item::{self, conditions};
use crate::support::{Report, dewdrop_name, fields, first_condition, handler, placeholder};

/// The derives that a struct gets, unless the user has written them.
#[derive(Clone, Copy, PartialEq)]
pub enum Derives {
    /// `Debug`, `Clone` and serde, with camelCase fields.
    Message,
    /// serde alone, for the stored state of an aggregate, an entity or a saga.
    State,
}

impl Derives {
    fn names(self) -> &'static [&'static str] {
        match self {
            Self::Message => &["Debug", "Clone", "Serialize", "Deserialize"],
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

    pub fn generate(self, skipped: &PathList, item: &mut ItemStruct) {
        let dewdrop = Ident::new(&dewdrop_name(), Span::call_site());
        let mut added_serde = false;
        for name in self.names() {
            if mentions(&item.attrs, "derive", name)
                || skipped.iter().any(|path| path.is_ident(name))
            {
                continue;
            }
            let derive = Ident::new(name, Span::call_site());
            let attribute = match *name {
                "Debug" => parse_quote!(#[derive(::core::fmt::Debug)]),
                "Clone" => parse_quote!(#[derive(::core::clone::Clone)]),
                _ => {
                    added_serde = true;
                    parse_quote!(#[derive(::#dewdrop::__private::serde::#derive)])
                }
            };
            // A derive has to come before its helper attributes.
            item.attrs.insert(0, attribute);
        }
        if added_serde && !mentions(&item.attrs, "serde", "crate") {
            let serde = format!("::{dewdrop}::__private::serde");
            item.attrs.push(parse_quote!(#[serde(crate = #serde)]));
            item.attrs.push(parse_quote!(#[allow(clippy::unsafe_derive_deserialize)]));
        }
        let has_serde =
            ["Serialize", "Deserialize"].iter().any(|name| mentions(&item.attrs, "derive", name));
        if self == Self::Message && has_serde && !mentions(&item.attrs, "serde", "rename_all") {
            item.attrs.push(parse_quote!(#[serde(rename_all = "camelCase")]));
        }
    }
}

/// A struct's `#[validate]` attributes, which the `validator` crate implements.
pub struct Rules {
    first: Option<Span>,
    has_own_derive: bool,
    has_nested: bool,
}

impl Rules {
    pub fn parse(item: &mut ItemStruct) -> Self {
        let is_rule = |attribute: &Attribute| attribute.path().is_ident("validate");
        let on_fields = item.fields.iter().flat_map(|field| &field.attrs);
        let first = item.attrs.iter().chain(on_fields).find(|attribute| is_rule(attribute));
        let rules = Self {
            first: first.map(Spanned::span),
            has_own_derive: mentions(&item.attrs, "derive", "Validate"),
            has_nested: item
                .fields
                .iter()
                .any(|field| mentions(&field.attrs, "validate", "nested")),
        };
        if !cfg!(feature = "validation") {
            // No derive will claim the rules, so each would be an unknown attribute.
            item.attrs.retain(|attribute| !is_rule(attribute));
            for field in &mut item.fields {
                field.attrs.retain(|attribute| !is_rule(attribute));
            }
        }
        rules
    }

    pub fn generate(&self, item: &mut ItemStruct) -> TokenStream {
        let message = &item.ident;
        let Some(first) = self.first else { return quote!(impl __p::Rules for #message {}) };
        if !cfg!(feature = "validation") {
            let advice = "`#[validate]` needs the cargo feature `validation` of `dewdrop`";
            let error = placeholder(first, advice);
            return quote!(#error; impl __p::Rules for #message {});
        }
        if self.needs_derive() {
            let dewdrop = Ident::new(&dewdrop_name(), Span::call_site());
            let validator = format!("::{dewdrop}::validator");
            item.attrs.insert(0, parse_quote!(#[derive(::#dewdrop::validator::Validate)]));
            item.attrs.push(parse_quote!(#[validate(crate = #validator)]));
        }
        quote! {
            impl __p::Rules for #message {
                fn broken_rules(&self) -> __d::Validator {
                    __p::broken_rules(self, <Self as __d::Command>::FIELDS)
                }
            }
        }
    }

    /// For `nested`, the `Validate` derive calls the trait's method without importing the trait.
    pub fn imports(&self) -> Option<TokenStream> {
        (self.needs_derive() && self.has_nested).then(|| {
            let dewdrop = Ident::new(&dewdrop_name(), Span::call_site());
            quote!(#[allow(unused_imports)] use ::#dewdrop::validator::Validate as _;)
        })
    }

    fn needs_derive(&self) -> bool {
        cfg!(feature = "validation") && self.first.is_some() && !self.has_own_derive
    }
}

/// A closure that gives the struct's schema. It is built field by field, so that a field's type
/// need not have a schema. Call this after [`Derives::generate`], which may add `rename_all`.
pub fn schema(item: &ItemStruct) -> TokenStream {
    let rule = serde_text(&item.attrs, "rename_all")
        .and_then(|rule| rule.parse().ok())
        .unwrap_or(RenameRule::None);
    let has = |attributes: &[Attribute], words: &[&str]| {
        words.iter().any(|word| mentions(attributes, "serde", word))
    };
    let fields = item
        .fields
        .iter()
        .filter(|field| !has(&field.attrs, &["skip", "skip_deserializing", "flatten"]));
    let fields = fields.map(|field| {
        let own = field.ident.as_ref().map(|name| rule.apply_to_field(name.unraw().to_string()));
        let name = serde_text(&field.attrs, "rename").or(own).unwrap_or_default();
        let ty = &field.ty;
        let has_default = has(&field.attrs, &["default"]) || has(&item.attrs, &["default"]);
        let is_required = !handler::is_named(ty, "Option") && !has_default;
        // A serde adapter may accept any JSON, so its field gets `fn()`, a type with no schema.
        let has_adapter = has(&field.attrs, &["with", "deserialize_with"]);
        let ty = if has_adapter { quote!(fn()) } else { quote!(#ty) };
        let conditions = conditions(&field.attrs);
        quote!(#conditions (#name, (&&__p::edge::exposure::TraitProbe::<#ty>::IT).schema(__generator), #is_required))
    });
    let is_named = matches!(item.fields, Fields::Named(_));
    quote!(|__generator| {
        use __p::edge::exposure::{Describes as _, Opaque as _};
        __p::edge::exposure::struct_schema(#is_named, ::std::vec::Vec::from([#(#fields),*]))
    })
}

/// The serde options that leave a field out of a stored state.
pub const SKIPS: &[&str] = &["skip", "skip_serializing", "skip_deserializing"];

/// The serde options with which a field is not stored as its own value under a name.
pub const ADAPTERS: &[&str] = &["with", "serialize_with", "flatten", "skip", "skip_serializing"];

/// A constant slice with the Rust name and the stored name of each field that has `serde(rename)`.
pub fn renamed_fields(item: &ItemStruct) -> TokenStream {
    let renamed = fields::all(item).into_iter().zip(&item.fields).filter_map(|(field, source)| {
        let (name, conditions) = (field.name, field.conditions);
        let stored = serde_text(&source.attrs, "rename")?;
        Some(quote!(#conditions (#name, #stored)))
    });
    quote!(&[#(#renamed),*])
}

/// A constant slice with the name of each field that has one of these serde options, after `prefix`.
pub fn fields_with(item: &ItemStruct, options: &[&str], prefix: &str) -> TokenStream {
    let has_option = |meta: &Meta| {
        let Meta::List(list) = meta else { return false };
        let is_option = |token| options.iter().any(|option| has_word(&token, option));
        list.path.is_ident("serde") && list.tokens.clone().into_iter().any(is_option)
    };
    let mut names = Vec::new();
    for (field, source) in fields::all(item).into_iter().zip(&item.fields) {
        let name = format!("{prefix}{}", field.name);
        let conditions = &field.conditions;
        for attribute in &source.attrs {
            if has_option(&attribute.meta) {
                names.push(quote!(#conditions #name));
            } else if let Meta::List(list) = &attribute.meta
                && list.path.is_ident("cfg_attr")
                && let Ok(metas) =
                    list.parse_args_with(Punctuated::<Meta, Token![,]>::parse_terminated)
                && metas.iter().skip(1).any(has_option)
                && let Some(condition) = first_condition(list.tokens.clone())
            {
                names.push(quote!(#conditions #[cfg(#condition)] #name));
            }
        }
    }
    quote!(&[#(#names),*])
}

/// The text of `#[serde(key = "..")]`.
fn serde_text(attributes: &[Attribute], key: &str) -> Option<String> {
    let lists = attributes.iter().filter(|attribute| attribute.path().is_ident("serde"));
    let options = lists.filter_map(|list| {
        list.parse_args_with(Punctuated::<Meta, Token![,]>::parse_terminated).ok()
    });
    options.flatten().find_map(|option| match option {
        Meta::NameValue(pair) if pair.path.is_ident(key) => match pair.value {
            Expr::Lit(ExprLit { lit: Lit::Str(text), .. }) => Some(text.value()),
            _ => None,
        },
        _ => None,
    })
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
