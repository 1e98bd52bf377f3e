//! Finds out what an attribute stands on, and always emits that item again.

use proc_macro2::{Span, TokenStream};
use quote::{ToTokens, quote};
use syn::visit_mut::VisitMut;
use syn::{Attribute, Item, ItemFn, ItemImpl, ItemStruct};

use super::markers::MARKERS;
use super::model::{Model, expand};
use super::report::Report;

type Input = proc_macro::TokenStream;

pub fn on_struct<S: Model<ItemStruct>>(name: &str, options: Input, item: Input) -> Input {
    run(item, |item, report| match item {
        Item::Struct(item) => is_concrete(name, &item.generics, report)
            .then(|| expand::<S, _>(options.into(), item, report)),
        _ => refuse(report, format!("`#[{name}]` goes on a struct")),
    })
}

pub fn on_struct_or_block<S, B>(name: &str, options: Input, item: Input) -> Input
where
    S: Model<ItemStruct>,
    B: Model<ItemImpl>,
{
    run(item, |item, report| match item {
        Item::Struct(item) => is_concrete(name, &item.generics, report)
            .then(|| expand::<S, _>(options.into(), item, report)),
        Item::Impl(ItemImpl { trait_: Some((path, _)), .. }) => {
            report.error(
                path,
                format!("`#[{name}]` goes on the type's own `impl` block, not on a trait's"),
            );
            None
        }
        Item::Impl(item) => is_concrete(name, &item.generics, report)
            .then(|| expand::<B, _>(options.into(), item, report)),
        _ => refuse(report, format!("`#[{name}]` goes on a struct and on its `impl` block")),
    })
}

pub fn on_function<F: Model<ItemFn>>(advice: &str, options: Input, item: Input) -> Input {
    run(item, |item, report| match item {
        Item::Fn(item) if item.sig.receiver().is_none() => {
            Some(expand::<F, _>(options.into(), item, report))
        }
        _ => refuse(report, advice.to_owned()),
    })
}

pub fn misplaced(advice: &str, item: Input) -> Input {
    let error = syn::Error::new(Span::call_site(), advice).into_compile_error();
    let item = TokenStream::from(item);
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

/// `expand_item` gives `None` if it refuses the item. Its markers then get no errors of their own.
fn run(
    input: Input,
    expand_item: impl FnOnce(&mut Item, &mut Report) -> Option<TokenStream>,
) -> Input {
    // On a syntax error, the compiler's own message is the best one.
    let Ok(mut item) = syn::parse::<Item>(input.clone()) else { return input };
    let mut report = Report::default();
    let generated = expand_item(&mut item, &mut report);
    let mut leftovers = Leftovers(Vec::new());
    leftovers.visit_item_mut(&mut item);
    if generated.is_some() {
        for (attribute, place) in leftovers.0 {
            let name = attribute.path().to_token_stream();
            report
                .error(&attribute, format!("`#[{name}]` does not belong here; it goes on {place}"));
        }
    }
    let errors = report.into_tokens();
    quote!(#item #generated #errors).into()
}

/// Removes the markers that no model took. Left in place, each would expand to a second error.
struct Leftovers(Vec<(Attribute, &'static str)>);

impl VisitMut for Leftovers {
    fn visit_attributes_mut(&mut self, attributes: &mut Vec<Attribute>) {
        for &(name, place) in MARKERS {
            self.0.extend(take(attributes, name).into_iter().map(|attribute| (attribute, place)));
        }
    }

    // An item inside a function body has attributes of its own, which still need their markers.
    fn visit_block_mut(&mut self, _: &mut syn::Block) {}
}

/// An attribute's name, without any path before it.
pub fn name_of(attribute: &Attribute) -> String {
    attribute.path().segments.last().map(|last| last.ident.to_string()).unwrap_or_default()
}

pub fn is_named(attribute: &Attribute, name: &str) -> bool {
    name_of(attribute) == name
}

pub fn take(attributes: &mut Vec<Attribute>, name: &str) -> Vec<Attribute> {
    attributes.extract_if(.., |attribute| is_named(attribute, name)).collect()
}

/// The `#[cfg]`s among `attributes`, which the code generated for their item needs too.
pub fn conditions(attributes: &[Attribute]) -> TokenStream {
    let conditions = attributes.iter().filter(|attribute| attribute.path().is_ident("cfg"));
    quote!(#(#conditions)*)
}
