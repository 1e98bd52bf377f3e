//! What the struct of a message gets: its derives, its validation rules and its schema.

use darling::util::PathList;
use ident_case::RenameRule;
use proc_macro2::{Span, TokenStream, TokenTree};
use quote::quote;
use syn::ext::IdentExt;
use syn::punctuated::Punctuated;
use syn::spanned::Spanned;
use syn::{Attribute, Expr, ExprLit, Fields, Ident, ItemStruct, Lit, Meta, Token, parse_quote};

use crate::support::dewdrop_name;
use crate::support::handler::is_named;
use crate::support::item::{self, conditions};
use crate::support::report::{Report, placeholder};

/// What a struct is stored as.
#[derive(Clone, Copy, PartialEq)]
pub enum Form {
    /// `Debug`, `Clone` and serde, with camelCase fields.
    Message,
    /// serde alone.
    State,
}

/// `skipped` is the `skip_derive(..)` option, for traits that are implemented by hand.
pub fn add(item: &mut ItemStruct, form: Form, skipped: &PathList, report: &mut Report) {
    let known: &[&str] = if form == Form::Message {
        &["Debug", "Clone", "Serialize", "Deserialize"]
    } else {
        &["Serialize", "Deserialize"]
    };
    for path in skipped.iter().filter(|path| !known.iter().any(|name| path.is_ident(name))) {
        report
            .error(path, format!("this is not derived here; expected one of {}", known.join(", ")));
    }
    let dewdrop = Ident::new(&dewdrop_name(), Span::call_site());
    let mut has_our_serde = false;
    for name in known {
        if mentions(&item.attrs, "derive", name) || skipped.iter().any(|path| path.is_ident(name)) {
            continue;
        }
        let derive = Ident::new(name, Span::call_site());
        let attribute = match *name {
            "Debug" => parse_quote!(#[derive(::core::fmt::Debug)]),
            "Clone" => parse_quote!(#[derive(::core::clone::Clone)]),
            _ => {
                has_our_serde = true;
                parse_quote!(#[derive(::#dewdrop::__private::serde::#derive)])
            }
        };
        // A derive has to come before its helper attributes.
        item.attrs.insert(0, attribute);
    }
    if has_our_serde && !mentions(&item.attrs, "serde", "crate") {
        let serde = format!("::{dewdrop}::__private::serde");
        item.attrs.push(parse_quote!(#[serde(crate = #serde)]));
        item.attrs.push(parse_quote!(#[allow(clippy::unsafe_derive_deserialize)]));
    }
    let has_serde =
        ["Serialize", "Deserialize"].iter().any(|name| mentions(&item.attrs, "derive", name));
    if form == Form::Message && has_serde && !mentions(&item.attrs, "serde", "rename_all") {
        item.attrs.push(parse_quote!(#[serde(rename_all = "camelCase")]));
    }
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

/// Hands the `#[validate]` attributes to the `validator` crate.
pub fn rules(item: &mut ItemStruct, report: &mut Report) -> TokenStream {
    let command = item.ident.clone();
    let is_rule = |attribute: &&syn::Attribute| attribute.path().is_ident("validate");
    let first_rule = item
        .attrs
        .iter()
        .chain(item.fields.iter().flat_map(|field| &field.attrs))
        .find(is_rule)
        .cloned();
    let Some(first_rule) = first_rule else { return quote!(impl __p::Rules for #command {}) };
    if !cfg!(feature = "validation") {
        item.attrs.retain(|attribute| !is_rule(&attribute));
        item.fields
            .iter_mut()
            .for_each(|field| field.attrs.retain(|attribute| !is_rule(&attribute)));
        let error = placeholder(
            first_rule.span(),
            "`#[validate]` needs the cargo feature `validation` of `dewdrop`",
        );
        return quote!(#error; impl __p::Rules for #command {});
    }
    if !mentions(&item.attrs, "derive", "Validate") {
        let dewdrop = Ident::new(&dewdrop_name(), proc_macro2::Span::call_site());
        let validator = format!("::{dewdrop}::validator");
        item.attrs.insert(0, parse_quote!(#[derive(::#dewdrop::validator::Validate)]));
        item.attrs.push(parse_quote!(#[validate(crate = #validator)]));
        if item.fields.iter().any(|field| mentions(&field.attrs, "validate", "nested")) {
            // That derive calls the trait's method without importing the trait.
            report
                .imports
                .extend(quote!(#[allow(unused_imports)] use ::#dewdrop::validator::Validate as _;));
        }
    }
    quote! {
        impl __p::Rules for #command {
            fn broken_rules(&self) -> __d::Validator {
                __p::broken_rules(self, <Self as __d::Command>::FIELDS)
            }
        }
    }
}

/// Field by field, so that a type with no schema of its own does not have to get one.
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
        let (name, ty) = (serde_text(&field.attrs, "rename").or(own).unwrap_or_default(), &field.ty);
        let is_required = !is_named(ty, "Option") && !has(&field.attrs, &["default"]) && !has(&item.attrs, &["default"]);
        // An adapter may write anything, and a closure has no schema.
        let ty = if has(&field.attrs, &["with", "deserialize_with"]) { quote!(fn()) } else { quote!(#ty) };
        let conditions = conditions(&field.attrs);
        quote!(#conditions (#name, (&&__p::edge::exposure::Probe::<#ty>::IT).schema(__generator), #is_required))
    });
    let is_named = matches!(item.fields, Fields::Named(_));
    quote!(|__generator| {
        use __p::edge::exposure::{Describes as _, Opaque as _};
        __p::edge::exposure::struct_schema(#is_named, ::std::vec::Vec::from([#(#fields),*]))
    })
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
