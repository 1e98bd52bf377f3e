//! `#[stream]`

use darling::FromMeta;
use darling::ast::NestedMeta;
use darling::util::SpannedValue;
use proc_macro2::TokenStream;
use quote::quote;
use syn::{Attribute, Ident, LitStr, Meta, Path};

use crate::aggregate::dash_advice;
use crate::event;
use crate::support::item::is_named;
use crate::support::optional;
use crate::support::report::Report;

#[derive(Default, FromMeta)]
#[darling(default)]
struct StreamOptions {
    name: Option<LitStr>,
    stream_type: Option<Ident>,
    subscribed: Option<bool>,
    direction: Option<Ident>,
    limit: Option<SpannedValue<usize>>,
    context: Option<String>,
}

pub struct Stream {
    /// Its `StreamSpec`.
    pub spec: TokenStream,
    /// The Rust type that it names, if it names one.
    pub source: Option<Path>,
    /// Whether it is a whole category or event type, which is followed as it grows.
    pub is_plain: bool,
}

pub fn parse(marker: &Attribute, report: &mut Report) -> Option<Stream> {
    let (source, options) = split::<StreamOptions>(marker, report)?;
    let is_per_id = options.stream_type.as_ref().is_some_and(|kind| kind == "Aggregate");
    let identity = identity(marker, source.as_ref(), options.name, options.stream_type, report)?;
    let is_subscribed = options.subscribed.unwrap_or(true);
    let is_backward = match &options.direction {
        Some(direction) if direction == "Backward" => {
            if is_subscribed {
                report.error(
                    direction,
                    "a backward stream is read for each query, so it needs `subscribed = false`",
                );
            }
            true
        }
        Some(direction) if direction != "Forward" => {
            report.error(direction, "expected `Forward` or `Backward`");
            return None;
        }
        _ => false,
    };
    match options.limit {
        Some(limit) if !is_backward => report.error_at(
            limit.span(),
            "`limit` keeps the newest events, so it needs `direction = Backward`",
        ),
        Some(limit) if *limit == 0 => report.error_at(limit.span(), "`limit` is at least 1"),
        _ => {}
    }
    let limit = optional(options.limit.map(|limit| *limit));
    let context = optional(options.context);
    let spec = quote!({
        let (name, stream_type) = #identity;
        __p::StreamSpec { name, stream_type, is_subscribed: #is_subscribed, is_backward: #is_backward, limit: #limit, context: #context }
    });
    Some(Stream { spec, source, is_plain: is_subscribed && !is_per_id })
}

/// Puts a `#[stream]` that stands above `#[read_model]` where that one finds it.
pub fn move_below(options: TokenStream, item: TokenStream) -> TokenStream {
    let takes_streams = |attribute: &Attribute| {
        ["read_model", "event_processor", "saga"].iter().any(|name| is_named(attribute, name))
    };
    match syn::parse2::<syn::ItemStruct>(item.clone()) {
        Ok(mut model) if model.attrs.iter().any(takes_streams) => {
            model.attrs.push(syn::parse_quote!(#[stream(#options)]));
            quote!(#model)
        }
        _ => item,
    }
}

/// Separates a leading Rust type from the options.
pub fn split<T: FromMeta>(marker: &Attribute, report: &mut Report) -> Option<(Option<Path>, T)> {
    let arguments = report.arguments(marker);
    let list = report.list(arguments)?;
    match list.split_first() {
        Some((NestedMeta::Meta(Meta::Path(source)), rest)) => {
            Some((Some(source.clone()), report.options_in(rest)?))
        }
        _ => Some((None, report.options_in(&list)?)),
    }
}

/// An expression for the stream's name and `StreamType`.
pub fn identity(
    marker: &Attribute,
    source: Option<&Path>,
    name: Option<LitStr>,
    stream_type: Option<Ident>,
    report: &mut Report,
) -> Option<TokenStream> {
    if let Some(unknown) = stream_type
        .as_ref()
        .filter(|kind| !["Category", "Event", "Aggregate"].iter().any(|known| kind == known))
    {
        report.error(unknown, "expected `Category`, `Event` or `Aggregate`");
        return None;
    }
    let is_event = stream_type.as_ref().is_some_and(|kind| kind == "Event");
    let name = match (source, name) {
        (Some(source), None) if stream_type.is_none() => {
            return Some(quote!(<#source as __p::StreamSource>::STREAM));
        }
        (Some(source), None) if is_event => quote!(<#source as __d::Event>::NAME),
        (Some(source), None) => quote!(<#source as __d::Aggregate>::NAME),
        (None, Some(name)) => {
            if !is_event && name.value().contains('-') {
                report.error(&name, dash_advice(&name.value()));
            } else if !is_event && name.value().is_empty() {
                report.error(&name, "a stream's name cannot be empty");
            } else {
                event::validate_name(&name, report);
            }
            quote!(#name)
        }
        (Some(_), Some(name)) => {
            report.error(name, "a stream is given by a type or by a `name`, not both; remove one");
            return None;
        }
        (None, None) => {
            report.error(marker, "say which stream: `name = \"Account\"`, or the type `Account`");
            return None;
        }
    };
    let stream_type = stream_type.map_or_else(|| quote!(Category), |kind| quote!(#kind));
    Some(quote!((#name, __p::StreamType::#stream_type)))
}
