//! Reads an item while some of it does not parse, as when its author is typing.
//!
//! The compiler reports the syntax error itself. All that a macro has to do is add no other.

use proc_macro2::{Delimiter, Group, TokenStream, TokenTree};
use quote::quote;
use syn::{Block, Item};

use super::markers::MARKERS;

/// The name of a macro that does not exist. Its call holds a broken body until [`restore`].
const HOLDER: &str = "__dewdrop_unparsed";

/// The item, if all that is broken is the body of a method or of a free function.
pub fn parse_around_bodies(source: &TokenStream) -> Option<Item> {
    let of_methods = map_groups(source.clone(), |group| match group.delimiter() {
        Delimiter::Brace => map_groups(group.stream(), hold_if_broken),
        _ => group.stream(),
    });
    let as_function = || syn::parse2(map_groups(source.clone(), hold_if_broken)).map(Item::Fn);
    syn::parse2(of_methods).or_else(|_| as_function()).ok()
}

fn hold_if_broken(group: &Group) -> TokenStream {
    let body = group.stream();
    if group.delimiter() != Delimiter::Brace || syn::parse2::<Block>(quote!(#group)).is_ok() {
        return body;
    }
    let holder = quote::format_ident!("{HOLDER}");
    quote!(#holder! { #body })
}

/// Puts the broken bodies back, so that an editor can still complete names in them.
pub fn restore(tokens: TokenStream) -> TokenStream {
    map_groups(tokens, |group| match &group.stream().into_iter().collect::<Vec<_>>()[..] {
        [TokenTree::Ident(name), _, TokenTree::Group(body)] if name == HOLDER => body.stream(),
        _ => restore(group.stream()),
    })
}

/// The source without its markers, each of which would report that no attribute stands around it.
pub fn without_markers(source: TokenStream) -> TokenStream {
    let is_marker = |group: &Group| {
        let path = group.stream().into_iter().take_while(|one| !matches!(one, TokenTree::Group(_)));
        let name = path.last().map(|name| name.to_string()).unwrap_or_default();
        group.delimiter() == Delimiter::Bracket && MARKERS.iter().any(|(own, _)| *own == name)
    };
    let mut kept = Vec::new();
    for token in map_groups(source, |group| without_markers(group.stream())) {
        match (kept.last(), &token) {
            (Some(TokenTree::Punct(hash)), TokenTree::Group(group))
                if hash.as_char() == '#' && is_marker(group) =>
            {
                kept.pop();
            }
            _ => kept.push(token),
        }
    }
    kept.into_iter().collect()
}

/// Replaces the content of each outermost group.
fn map_groups(tokens: TokenStream, content: impl Fn(&Group) -> TokenStream) -> TokenStream {
    let map = |token| match token {
        TokenTree::Group(group) => {
            let mut mapped = Group::new(group.delimiter(), content(&group));
            mapped.set_span(group.span());
            TokenTree::Group(mapped)
        }
        other => other,
    };
    tokens.into_iter().map(map).collect()
}
