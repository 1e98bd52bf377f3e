//! The options that make up the `ProcessorSpec` of a processor, a saga or a read model.

use crate::stream;
use crate::support::item::take;
use crate::support::optional;
use crate::support::report::Report;
use darling::FromMeta;
use darling::util::SpannedValue;
use proc_macro2::TokenStream;
use quote::quote;
use syn::ext::IdentExt;
use syn::{Ident, ItemStruct, LitStr};

const NAME_BYTES: usize = 100;

const SEGMENTS: u32 = 256;

#[derive(Default, FromMeta)]
#[darling(default)]
pub struct Options {
    pub name: Option<LitStr>,
    pub segments: Option<SpannedValue<u32>>,
    pub start: Option<Ident>,
    pub sequence_by: Option<Ident>,
}

impl Options {
    /// The `ProcessorSpec` of the struct `component`.
    pub fn spec(
        &self,
        component: &Ident,
        streams: &TokenStream,
        is_inline: bool,
        report: &mut Report,
    ) -> TokenStream {
        let is_allowed = |c: char| c.is_alphanumeric() || c == '-' || c == '_';
        let name = self.name.as_ref().map_or_else(|| component.unraw().to_string(), LitStr::value);
        if let Some(given) = &self.name
            && (!(1..=NAME_BYTES).contains(&name.len()) || !name.chars().all(is_allowed))
        {
            report.error(
                given,
                format!("a name has 1 to {NAME_BYTES} bytes of letters, digits, `-` and `_`"),
            );
        }
        if let Some(segments) = self.segments.filter(|count| !(1..=SEGMENTS).contains(&**count)) {
            report.error_at(segments.span(), format!("there are 1 to {SEGMENTS} segments"));
        }
        if let Some(start) =
            self.start.as_ref().filter(|start| *start != "End" && *start != "Beginning")
        {
            report.error(start, "expected `End` or `Beginning`");
        }
        let segments = self.segments.map_or(1, |count| *count);
        let starts_at_end = self.start.as_ref().is_none_or(|start| start == "End");
        let sequence_by =
            optional(self.sequence_by.as_ref().map(|field| field.unraw().to_string()));
        quote!(__p::ProcessorSpec {
            name: #name,
            segments: #segments,
            starts_at_end: #starts_at_end,
            is_inline: #is_inline,
            sequence_by: #sequence_by,
            streams: #streams,
        })
    }
}

/// A processor's or a saga's `#[stream]`s: their slice, and the statements that add the events
/// they name to `__definition`.
pub fn streams(item: &mut ItemStruct, report: &mut Report) -> (TokenStream, TokenStream) {
    let (mut specs, mut sources) = (Vec::new(), Vec::new());
    for marker in take(&mut item.attrs, "stream") {
        let Some(stream) = stream::parse(&marker, report) else { continue };
        if !stream.is_plain {
            report.error(&marker, "a processor follows whole categories and event types, as they are stored; keep only the stream's name and type");
        }
        specs.push(stream.spec);
        sources.extend(stream.source);
    }
    let named = quote! {
        use __p::NoEvent as _;
        #(__definition.named_events.extend(<__p::EventProbe<#sources>>::event_type());)*
    };
    (quote!(&[#(#specs),*]), named)
}
