//! Finds out what an attribute stands on, and always emits that item again.

use proc_macro2::{Span, TokenStream};
use quote::{ToTokens, quote};
use syn::visit_mut::VisitMut;
use syn::{Attribute, Item, ItemFn, ItemImpl, ItemStruct};

use super::report::Report;
use super::scope;
use crate::MARKERS;

/// Takes the options and the item, from which it removes its markers. Gives the code to add.
pub type Expand<T> = fn(TokenStream, &mut T, &mut Report) -> TokenStream;

type Input = proc_macro::TokenStream;

pub fn on_struct(name: &str, options: Input, item: Input, expand: Expand<ItemStruct>) -> Input {
    run(item, |item, report| match item {
        Item::Struct(item) => {
            is_concrete(name, &item.generics, report).then(|| expand(options.into(), item, report))
        }
        _ => refuse(report, format!("`#[{name}]` goes on a struct")),
    })
}

pub fn on_struct_or_block(
    name: &str,
    options: Input,
    item: Input,
    on_struct: Expand<ItemStruct>,
    on_block: Expand<ItemImpl>,
) -> Input {
    run(item, |item, report| match item {
        Item::Struct(item) => is_concrete(name, &item.generics, report)
            .then(|| on_struct(options.into(), item, report)),
        Item::Impl(ItemImpl { trait_: Some((path, _)), .. }) => {
            report.error(
                path,
                format!("`#[{name}]` goes on the type's own `impl` block, not on a trait's"),
            );
            None
        }
        Item::Impl(item) => is_concrete(name, &item.generics, report)
            .then(|| on_block(options.into(), item, report)),
        _ => refuse(report, format!("`#[{name}]` goes on a struct and on its `impl` block")),
    })
}

pub fn on_function(advice: &str, options: Input, item: Input, expand: Expand<ItemFn>) -> Input {
    run(item, |item, report| match item {
        Item::Fn(item) if item.sig.receiver().is_none() => {
            Some(expand(options.into(), item, report))
        }
        _ => refuse(report, advice.to_owned()),
    })
}

pub fn misplaced(advice: &str, item: Input) -> Input {
    let (error, item) =
        (syn::Error::new(Span::call_site(), advice).into_compile_error(), TokenStream::from(item));
    quote!(#error #item).into()
}

fn refuse(report: &mut Report, advice: String) -> Option<TokenStream> {
    report.error_at(Span::call_site(), advice);
    None
}

fn is_concrete(name: &str, generics: &syn::Generics, report: &mut Report) -> bool {
    if !generics.params.is_empty() {
        report.error(
            generics,
            format!("a type with `#[{name}]` cannot be generic; use concrete, owned types"),
        );
    }
    generics.params.is_empty()
}

fn run(input: Input, expand: impl FnOnce(&mut Item, &mut Report) -> Option<TokenStream>) -> Input {
    // On a syntax error, the compiler's own message is the best one.
    let Ok(mut item) = syn::parse::<Item>(input.clone()) else { return input };
    let mut report = Report::default();
    let generated = expand(&mut item, &mut report);
    let mut leftovers = Leftovers(Vec::new());
    leftovers.visit_item_mut(&mut item);
    if generated.is_some() {
        for (attribute, place) in leftovers.0 {
            let name = attribute.path().to_token_stream();
            report
                .error(&attribute, format!("`#[{name}]` does not belong here; it goes on {place}"));
        }
    }
    let (generated, errors) = (generated.map(scope), report.into_tokens());
    quote!(#item #generated #errors).into()
}

/// Removes the markers that no expansion took.
struct Leftovers(Vec<(Attribute, &'static str)>);

impl VisitMut for Leftovers {
    fn visit_attributes_mut(&mut self, attributes: &mut Vec<Attribute>) {
        for &(name, place) in MARKERS {
            self.0.extend(take(attributes, name).into_iter().map(|attribute| (attribute, place)));
        }
    }

    // Items inside a body are not ours.
    fn visit_block_mut(&mut self, _: &mut syn::Block) {}
}

/// Whether an attribute has this name, with or without a path before it.
pub fn is_named(attribute: &Attribute, name: &str) -> bool {
    attribute.path().segments.last().is_some_and(|segment| segment.ident == name)
}

pub fn take(attributes: &mut Vec<Attribute>, name: &str) -> Vec<Attribute> {
    attributes.extract_if(.., |attribute| is_named(attribute, name)).collect()
}

/// The `#[cfg]`s among `attributes`, which the code generated for their item needs too.
pub fn conditions(attributes: &[Attribute]) -> TokenStream {
    let conditions = attributes.iter().filter(|attribute| attribute.path().is_ident("cfg"));
    quote!(#(#conditions)*)
}
