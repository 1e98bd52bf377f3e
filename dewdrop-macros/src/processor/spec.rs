//! The options that make up the `ProcessorSpec` of a processor, a saga or a read model.

use darling::FromMeta;
use darling::util::SpannedValue;
use proc_macro2::TokenStream;
use quote::quote;
use syn::ext::IdentExt;
use syn::{Ident, LitStr};

use crate::stream::Stream;
use crate::support::{Report, optional};

const NAME_BYTES: usize = 100;
const SEGMENTS: u32 = 256;

#[derive(Default, FromMeta)]
#[darling(default)]
pub struct Spec {
    pub name: Option<LitStr>,
    pub segments: Option<SpannedValue<u32>>,
    pub start: Option<Ident>,
    pub sequence_by: Option<Ident>,
}

impl Spec {
    pub fn validate(&self, report: &mut Report) {
        let is_allowed = |c: char| c.is_alphanumeric() || c == '-' || c == '_';
        let is_valid =
            |name: &str| (1..=NAME_BYTES).contains(&name.len()) && name.chars().all(is_allowed);
        if let Some(name) = self.name.as_ref().filter(|name| !is_valid(&name.value())) {
            let rule =
                format!("a name has 1 to {NAME_BYTES} bytes of letters, digits, `-` and `_`");
            report.error(name, rule);
        }
        if let Some(segments) = self.segments.filter(|count| !(1..=SEGMENTS).contains(&**count)) {
            report.error_at(segments.span(), format!("there are 1 to {SEGMENTS} segments"));
        }
        if let Some(start) =
            self.start.as_ref().filter(|start| *start != "End" && *start != "Beginning")
        {
            report.error(start, "expected `End` or `Beginning`");
        }
    }

    pub fn generate(
        &self,
        component: &Ident,
        streams: TokenStream,
        is_inline: bool,
    ) -> TokenStream {
        let name = self.name.as_ref().map_or_else(|| component.unraw().to_string(), LitStr::value);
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

/// Validates the `#[stream]`s of a processor or a saga, which may use fewer options than a read
/// model's.
pub fn validate_streams(streams: &mut Vec<Stream>, report: &mut Report) {
    streams.retain(|stream| {
        let is_known = stream.validate(report);
        if is_known && !stream.is_whole_and_subscribed() {
            report.error(&stream.marker, "a processor follows whole categories and event types, as they are stored; keep only the stream's name and type");
        }
        is_known
    });
}
