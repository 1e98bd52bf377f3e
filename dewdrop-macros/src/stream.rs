//! `#[stream]`, on the struct of a read model, a processor or a saga.

use darling::FromMeta;
use darling::ast::NestedMeta;
use darling::util::SpannedValue;
use proc_macro2::TokenStream;
use quote::quote;
use syn::{Attribute, Ident, ItemStruct, LitStr, Meta, Path};

use crate::aggregate::dash_advice;
use crate::event;
use crate::support::item::{is_named, take};
use crate::support::{Parsed, Report, optional};

#[derive(Default, FromMeta)]
#[darling(default)]
struct Options {
    name: Option<LitStr>,
    stream_type: Option<Ident>,
    subscribed: Option<bool>,
    direction: Option<Ident>,
    limit: Option<SpannedValue<usize>>,
    context: Option<String>,
}

/// Options that may begin with a Rust type, as in `#[stream(Account, subscribed = false)]`.
#[derive(Default)]
pub struct WithSource<T> {
    pub source: Option<Path>,
    pub rest: T,
}

impl<T: FromMeta> FromMeta for WithSource<T> {
    fn from_list(list: &[NestedMeta]) -> darling::Result<Self> {
        Ok(match list {
            [NestedMeta::Meta(Meta::Path(source)), rest @ ..] => {
                Self { source: Some(source.clone()), rest: T::from_list(rest)? }
            }
            _ => Self { source: None, rest: T::from_list(list)? },
        })
    }
}

pub struct Stream {
    pub marker: Attribute,
    options: Parsed<WithSource<Options>>,
}

pub fn parse(item: &mut ItemStruct) -> Vec<Stream> {
    let markers = take(&mut item.attrs, "stream").into_iter();
    markers.map(|marker| Stream { options: Parsed::from_marker(&marker), marker }).collect()
}

impl Stream {
    /// Returns whether the stream is known well enough to generate its `StreamSpec`.
    pub fn validate(&self, report: &mut Report) -> bool {
        if !self.options.validate(report) || !self.identity().validate(&self.marker, report) {
            return false;
        }
        match &self.options.rest.direction {
            Some(direction) if self.is_backward() && self.is_subscribed() => report.error(
                direction,
                "a backward stream is read for each query, so it needs `subscribed = false`",
            ),
            Some(direction) if direction != "Forward" && direction != "Backward" => {
                report.error(direction, "expected `Forward` or `Backward`");
                return false;
            }
            _ => {}
        }
        match self.options.rest.limit {
            Some(limit) if !self.is_backward() => report.error_at(
                limit.span(),
                "`limit` keeps the newest events, so it needs `direction = Backward`",
            ),
            Some(limit) if *limit == 0 => report.error_at(limit.span(), "`limit` is at least 1"),
            _ => {}
        }
        true
    }

    fn generate(&self) -> TokenStream {
        let identity = self.identity().generate();
        let is_subscribed = self.is_subscribed();
        let is_backward = self.is_backward();
        let limit = optional(self.options.rest.limit.map(|limit| *limit));
        let context = optional(self.options.rest.context.as_ref());
        quote!({
            let (__name, __stream_type) = #identity;
            __p::StreamSpec { name: __name, stream_type: __stream_type, is_subscribed: #is_subscribed, is_backward: #is_backward, limit: #limit, context: #context }
        })
    }

    /// Whether the stream is a whole category or event type, which is followed as it grows.
    pub fn is_whole_and_subscribed(&self) -> bool {
        self.is_subscribed() && !self.identity().has_type("Aggregate")
    }

    fn is_subscribed(&self) -> bool {
        self.options.rest.subscribed.unwrap_or(true)
    }

    fn is_backward(&self) -> bool {
        self.options.rest.direction.as_ref().is_some_and(|direction| direction == "Backward")
    }

    fn identity(&self) -> Identity<'_> {
        let WithSource { source, rest: Options { name, stream_type, .. } } = &*self.options;
        Identity { source, name, stream_type }
    }
}

/// A slice with the `StreamSpec` of each stream.
pub fn generate_specs(streams: &[Stream]) -> TokenStream {
    let specs = streams.iter().map(Stream::generate);
    quote!(&[#(#specs),*])
}

/// Statements that add the events which the streams name by type to `__definition`. They need the
/// trait `NoEvent` in scope, for the types that are aggregates.
pub fn generate_named_events(streams: &[Stream]) -> TokenStream {
    let sources = streams.iter().filter_map(|stream| stream.options.source.as_ref());
    quote!(#(__definition.named_events.extend(<__p::EventProbe<#sources>>::event_type());)*)
}

/// The options that say which stream a marker means.
pub struct Identity<'a> {
    pub source: &'a Option<Path>,
    pub name: &'a Option<LitStr>,
    pub stream_type: &'a Option<Ident>,
}

impl Identity<'_> {
    /// Returns whether the options name exactly one stream.
    pub fn validate(&self, marker: &Attribute, report: &mut Report) -> bool {
        let is_known = ["Category", "Event", "Aggregate"].iter().any(|known| self.has_type(known));
        if let Some(unknown) = self.stream_type.as_ref().filter(|_| !is_known) {
            report.error(unknown, "expected `Category`, `Event` or `Aggregate`");
            return false;
        }
        match (self.source, self.name) {
            (Some(_), None) => {}
            (None, Some(name)) if self.has_type("Event") => {
                event::validate_name("an event", name, report)
            }
            (None, Some(name)) if name.value().contains('-') => {
                report.error(name, dash_advice(&name.value()))
            }
            (None, Some(name)) if name.value().is_empty() => {
                report.error(name, "a stream's name cannot be empty")
            }
            (None, Some(name)) => event::validate_name("an event", name, report),
            (Some(_), Some(name)) => report
                .error(name, "a stream is given by a type or by a `name`, not both; remove one"),
            (None, None) => report
                .error(marker, "say which stream: `name = \"Account\"`, or the type `Account`"),
        }
        self.source.is_some() != self.name.is_some()
    }

    /// An expression for the stream's name and `StreamType`.
    pub fn generate(&self) -> TokenStream {
        let Self { source, name, stream_type } = self;
        let name = match source {
            Some(source) if stream_type.is_none() => {
                return quote!(<#source as __p::StreamSource>::STREAM);
            }
            Some(source) if self.has_type("Event") => quote!(<#source as __d::Event>::NAME),
            Some(source) => quote!(<#source as __d::Aggregate>::NAME),
            None => quote!(#name),
        };
        let stream_type = stream_type.as_ref().map_or_else(|| quote!(Category), |ty| quote!(#ty));
        quote!((#name, __p::StreamType::#stream_type))
    }

    fn has_type(&self, name: &str) -> bool {
        self.stream_type.as_ref().is_some_and(|stream_type| stream_type == name)
    }
}

/// Moves a `#[stream]` from above `#[read_model]`, `#[event_processor]` or `#[saga]` to below it.
/// That attribute would otherwise give a second error, for having no stream.
pub fn move_below(options: TokenStream, item: TokenStream) -> TokenStream {
    let takes_streams = |attribute: &Attribute| {
        ["read_model", "event_processor", "saga"].iter().any(|name| is_named(attribute, name))
    };
    match syn::parse2::<ItemStruct>(item.clone()) {
        Ok(mut model) if model.attrs.iter().any(takes_streams) => {
            model.attrs.push(syn::parse_quote!(#[stream(#options)]));
            quote!(#model)
        }
        _ => item,
    }
}
