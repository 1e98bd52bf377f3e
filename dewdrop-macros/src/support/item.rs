//! Finds out what an attribute stands on, and always emits that item again.

use proc_macro2::{Ident, Span, TokenStream};
use quote::{ToTokens, quote};
use syn::visit_mut::VisitMut;
use syn::{Attribute, DeriveInput, Item, ItemFn, ItemImpl, ItemStruct};

use super::markers::MARKERS;
use super::model::{Model, expand};
use super::report::Report;
use super::{conditions, dewdrop_name, unparsed};

type Input = proc_macro::TokenStream;

pub fn on_struct<S: Model<ItemStruct>>(name: &str, options: Input, item: Input) -> Input {
    run(name, options, item, |options, item, report| match item {
        Item::Struct(item) => {
            is_concrete(name, &item.generics, report).then(|| expand::<S, _>(options, item, report))
        }
        Item::Enum(_) => refuse_enum(name, report),
        _ => refuse(report, format!("`#[{name}]` goes on a struct")),
    })
}

pub fn on_struct_or_enum<M: Model<DeriveInput>>(name: &str, options: Input, item: Input) -> Input {
    run(name, options, item, |options, item, report| {
        let mut input: DeriveInput = match item.clone() {
            Item::Struct(item) => item.into(),
            Item::Enum(item) => item.into(),
            _ => return refuse(report, format!("`#[{name}]` goes on a struct or an enum")),
        };
        let generated = is_concrete(name, &input.generics, report)
            .then(|| expand::<M, _>(options, &mut input, report));
        *item = input.into();
        generated
    })
}

pub fn on_struct_or_block<S, B>(name: &str, options: Input, item: Input) -> Input
where
    S: Model<ItemStruct>,
    B: Model<ItemImpl>,
{
    run(name, options, item, |options, item, report| match item {
        Item::Struct(item) => {
            is_concrete(name, &item.generics, report).then(|| expand::<S, _>(options, item, report))
        }
        Item::Impl(ItemImpl { trait_: Some((path, _)), .. }) => {
            report.error(
                path,
                format!("`#[{name}]` goes on the type's own `impl` block, not on a trait's"),
            );
            None
        }
        Item::Impl(item) => {
            is_concrete(name, &item.generics, report).then(|| expand::<B, _>(options, item, report))
        }
        Item::Enum(_) => refuse_enum(name, report),
        _ => refuse(report, format!("`#[{name}]` goes on a struct and on its `impl` block")),
    })
}

pub fn on_function<F: Model<ItemFn>>(
    name: &str,
    advice: &str,
    options: Input,
    item: Input,
) -> Input {
    run(name, options, item, |options, item, report| match item {
        Item::Fn(item) if item.sig.receiver().is_none() => {
            Some(expand::<F, _>(options, item, report))
        }
        _ => refuse(report, advice.to_owned()),
    })
}

/// Lets code that takes structs and enums alike change a struct.
pub fn as_input<T>(item: &mut ItemStruct, change: impl FnOnce(&mut DeriveInput) -> T) -> T {
    let mut input = item.clone().into();
    let outcome = change(&mut input);
    if let Item::Struct(changed) = input.into() {
        *item = changed;
    }
    outcome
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

fn refuse_enum(name: &str, report: &mut Report) -> Option<TokenStream> {
    let alternative = match name {
        "command" | "query" | "event" | "creation_event" | "event_shape" => {
            "write a struct for each variant, or keep the enum as a `#[value_object]` in a field of one"
        }
        _ => "keep the enum in a field of the struct, such as `state`",
    };
    refuse(report, format!("`#[{name}]` goes on a struct; {alternative}"))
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

/// Expands an item with its options. It gives `None` if it refuses the item, whose markers then get
/// no errors of their own.
trait ExpandItem: FnOnce(TokenStream, &mut Item, &mut Report) -> Option<TokenStream> {}

impl<F: FnOnce(TokenStream, &mut Item, &mut Report) -> Option<TokenStream>> ExpandItem for F {}

fn run(name: &str, options: Input, input: Input, expand_item: impl ExpandItem) -> Input {
    let (options, source) = (TokenStream::from(options), TokenStream::from(input));
    let output = match syn::parse2(source.clone()) {
        Ok(item) => run_on(name, options, item, expand_item),
        Err(_) => match unparsed::parse_around_bodies(&source) {
            Some(item) => unparsed::restore(run_on(name, options, item, expand_item)),
            None => unparsed::without_markers(source),
        },
    };
    output.into()
}

fn run_on(
    name: &str,
    options: TokenStream,
    mut item: Item,
    expand_item: impl ExpandItem,
) -> TokenStream {
    let (dewdrop, name) = (dewdrop_name(), Ident::new(name, Span::call_site()));
    if let Some(copies) = conditions::split(&quote!(#[::#dewdrop::#name(#options)]), &item) {
        return copies;
    }
    let mut report = Report::default();
    let generated = expand_item(options, &mut item, &mut report);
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
    quote!(#item #generated #errors)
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
