//! The hash by which snapshots that other code has made are told apart.

use proc_macro2::{Delimiter, TokenStream, TokenTree};
use quote::{ToTokens, quote};
use syn::{LitBool, Meta};

/// A constant that changes when the source does, and when a `cfg` condition in a function's body
/// flips. A macro gets those conditions unevaluated, so the text alone is the same either way.
pub fn source_hash(source: impl ToTokens) -> TokenStream {
    let source = source.into_token_stream();
    with_conditions(&source.to_string().replace('\n', ""), source)
}

/// The hash of `text`, and of the outcome of each `cfg` condition in `source`.
pub fn with_conditions(text: &str, source: TokenStream) -> TokenStream {
    let hash = text
        .bytes()
        .fold(0_u64, |hash, byte| (hash ^ u64::from(byte)).wrapping_mul(0x0100_0000_01b3));
    let mut conditions = Vec::new();
    add_conditions(source, &mut conditions);
    // Both outcomes change the hash, since a snapshot of format 1 may be from either.
    quote! {
        #hash #(.wrapping_mul(0x0100_0000_01b3).wrapping_add(if ::core::cfg!(#conditions) { 1 } else { 2 }))*
    }
}

/// Finds the conditions of `#[cfg(..)]`, `#[cfg_attr(..)]` and `cfg!(..)`, at any depth.
fn add_conditions(source: TokenStream, conditions: &mut Vec<TokenStream>) {
    let tokens: Vec<_> = source.into_iter().collect();
    for (index, token) in tokens.iter().enumerate() {
        let TokenTree::Group(group) = token else { continue };
        match &tokens[..index] {
            [.., TokenTree::Ident(name), TokenTree::Punct(bang)]
                if name == "cfg" && bang.as_char() == '!' =>
            {
                conditions.extend(first_condition(group.stream()));
            }
            [.., TokenTree::Punct(hash)]
                if matches!(hash.as_char(), '#' | '!')
                    && group.delimiter() == Delimiter::Bracket =>
            {
                if let Ok(Meta::List(list)) = syn::parse2(group.stream())
                    && (list.path.is_ident("cfg") || list.path.is_ident("cfg_attr"))
                {
                    conditions.extend(first_condition(list.tokens));
                }
            }
            _ => {}
        }
        add_conditions(group.stream(), conditions);
    }
}

/// The tokens before the first comma, unless they are part of another macro's template.
fn first_condition(arguments: TokenStream) -> Option<TokenStream> {
    let is_comma =
        |token: &TokenTree| matches!(token, TokenTree::Punct(punct) if punct.as_char() == ',');
    let condition: TokenStream =
        arguments.into_iter().take_while(|token| !is_comma(token)).collect();
    let is_valid = syn::parse2::<Meta>(condition.clone()).is_ok()
        || syn::parse2::<LitBool>(condition.clone()).is_ok();
    (is_valid && !condition.to_string().contains(['$', '#'])).then_some(condition)
}
