//! `#[event_processor]`, and the handlers that it shares with SQL read models.

use darling::FromMeta;
use darling::util::SpannedValue;
use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::ext::IdentExt;
use syn::spanned::Spanned;
use syn::{Expr, Ident, ItemImpl, ItemStruct, LitStr};

use crate::stream;
use crate::support::handler::{self, Handler, Loan, Shape};
use crate::support::item::take;
use crate::support::report::Report;
use crate::support::{duration, fail_at, optional, register, written};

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

#[derive(Default, FromMeta)]
#[darling(default)]
struct HandlerOptions {
    priority: Option<Expr>,
    retry: Option<u32>,
    retry_delay: Option<LitStr>,
    replay: Option<bool>,
    sequence_by: Option<Ident>,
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

pub fn expand_struct(
    options: TokenStream,
    item: &mut ItemStruct,
    report: &mut Report,
) -> TokenStream {
    let options: Options = report.options(options);
    let (streams, named) = streams(item, report);
    let processor = &item.ident;
    let spec = options.spec(processor, &streams, false, report);
    let registration = register(
        processor,
        quote!(Component(|__registry| {
            #[allow(unused_mut)]
            let mut __definition = __p::ProcessorDefinition::new::<#processor>(
                <#processor as __p::EventProcessor>::SPEC,
                || ::std::boxed::Box::new(<#processor as ::core::default::Default>::default()),
            );
            #named
            __registry.processors.push(__definition);
        })),
    );
    quote! {
        impl __p::EventProcessor for #processor {
            const SPEC: __p::ProcessorSpec = #spec;
        }
        impl __d::Component for #processor {}
        #registration
    }
}

pub fn expand_block(
    options: TokenStream,
    block: &mut ItemImpl,
    report: &mut Report,
) -> TokenStream {
    report
        .no_options(options, "options go on the struct's `#[event_processor]`, not on the block's");
    let processor = block.self_ty.clone();
    let spec = quote!(<#processor as __p::EventProcessor>::SPEC);
    let mut statements = reactions(block, &spec, Loan::None, report);
    statements.extend(chores(block, "reset_handler", Loan::None, report));
    register(
        &processor,
        quote!(Block(|__registry| {
            let _ = #spec;
            let ::core::option::Option::Some(__processor) = __registry.processor::<#processor>() else { return };
            #statements
        })),
    )
}

/// The statements that add a block's event handlers to `__processor`.
pub fn reactions(
    block: &mut ItemImpl,
    spec: &TokenStream,
    loan: Loan,
    report: &mut Report,
) -> TokenStream {
    let shape = Shape {
        marker: "event_handler",
        is_mutable: false,
        message: Some("event"),
        must_be_sync: None,
        context: "EventContext",
        loan,
    };
    let mut statements = TokenStream::new();
    for (handler, marker) in handler::methods(block, &shape, report) {
        let options: HandlerOptions = report.options_of(&marker);
        let retry = retry(options.retry, options.retry_delay.as_ref(), report);
        if handler.is_sound {
            statements.extend(reaction(&handler, &options, &retry, spec));
        }
    }
    statements
}

fn reaction(
    handler: &Handler,
    options: &HandlerOptions,
    retry: &TokenStream,
    spec: &TokenStream,
) -> TokenStream {
    let Handler { owner, message, output, conditions, .. } = handler;
    let sequence_by = match &options.sequence_by {
        Some(field) => optional(Some(field.unraw().to_string())),
        None => quote!(#spec.sequence_by),
    };
    let (event, event_of, sequence) = if handler::is_named(message, "AnyEvent") {
        (
            optional(None::<bool>),
            quote!(any_event_of),
            quote!(|_| ::core::result::Result::Ok(::core::option::Option::None)),
        )
    } else {
        let advice = format!(
            "`{}` lacks the field that `sequence_by` names; name one of its fields in this handler's `sequence_by`",
            written(message)
        );
        let span = options.sequence_by.as_ref().map_or(message.span(), Ident::span);
        let sequence = field_text(message, &sequence_by, &fail_at(span, &advice));
        (
            optional(Some(quote!(__p::EventType::of::<#message>()))),
            quote!(event_of::<#message>),
            sequence,
        )
    };
    let priority =
        options.priority.as_ref().map_or_else(|| quote!(0), |priority| quote!(#priority));
    let (info, borrow, runs_in_replay) =
        (handler.info(), handler.borrow(), options.replay.unwrap_or(true));
    let call = handler.call(quote!(__component, __event));
    let step = handler.step(quote!(<#output as __p::Fallible>::into_outcome(#call)));
    quote! {
        #conditions
        __processor.event_handlers.push(__p::ProcessorHandler {
            info: #info,
            event: #event,
            priority: #priority,
            retry: #retry,
            runs_in_replay: #runs_in_replay,
            sequence_by: #sequence_by,
            sequence: #sequence,
            call: |__component, __context, __lent| {
                let __component = __p::downcast::<#owner>(__component)?;
                let __event = __p::#event_of(__context)?;
                #borrow
                #step
            },
        });
    }
}

/// A `FieldText` for the field of `event` that the constant `name`, an `Option`, names.
pub fn field_text(event: &syn::Type, name: &TokenStream, if_missing: &TokenStream) -> TokenStream {
    let inferred = quote_spanned!(event.span()=> _);
    quote!(|__event| {
        const FIELD: u64 = match #name {
            ::core::option::Option::None => 0,
            ::core::option::Option::Some(__name) if __p::contains(<#event as __d::Event>::OPTIONS.fields, __name) => __p::name_hash(__name),
            _ => #if_missing,
        };
        __p::text_of(__p::field::<FIELD, #event, #inferred>(__p::downcast::<#event>(__event)?))
    })
}

pub fn retry(limit: Option<u32>, delay: Option<&LitStr>, report: &mut Report) -> TokenStream {
    let (limit, delay) = (optional(limit), optional(delay.and_then(|text| duration(text, report))));
    quote!(__p::Retry { limit: #limit, delay: #delay })
}

/// The statements that add a block's `#[setup_handler]`s or `#[reset_handler]`s to `__processor`.
pub fn chores(
    block: &mut ItemImpl,
    marker: &'static str,
    loan: Loan,
    report: &mut Report,
) -> TokenStream {
    let shape = Shape {
        marker,
        is_mutable: false,
        message: None,
        must_be_sync: None,
        context: "QueryContext",
        loan,
    };
    let list = if marker == "setup_handler" { quote!(setups) } else { quote!(resets) };
    let mut statements = TokenStream::new();
    for (handler, attribute) in handler::methods(block, &shape, report) {
        let options = report.arguments(&attribute);
        report.no_options(options, &format!("`#[{marker}]` takes no options"));
        let Handler { owner, output, conditions, .. } = &handler;
        let (info, borrow, call) =
            (handler.info(), handler.borrow(), handler.call(quote!(__component)));
        let step = handler.step(quote!(<#output as __p::Fallible>::into_outcome(#call)));
        statements.extend(handler.is_sound.then(|| {
            quote! {
                #conditions
                __processor.#list.push(__p::LifecycleHandler {
                    info: #info,
                    call: |__component, __context, __lent| {
                        let __component = __p::downcast::<#owner>(__component)?;
                        #borrow
                        #step
                    },
                });
            }
        }));
    }
    statements
}
