//! Adds the derives that the user has not written.

use darling::util::PathList;
use proc_macro2::{Span, TokenTree};
use syn::{Attribute, Ident, ItemStruct, Meta, parse_quote};

use super::dewdrop_name;
use super::report::Report;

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
        Meta::List(list) if super::item::is_named(candidate, attribute) => {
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
