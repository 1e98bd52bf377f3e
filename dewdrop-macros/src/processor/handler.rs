//! `#[event_handler]`, on a processor or a SQL read model.

use crate::retry::options_with_retry;
use crate::support::handler::{self, Borrowed, Handler, Shape};
use crate::support::report::Report;
use crate::support::{fail_at, optional, written};
use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::ext::IdentExt;
use syn::spanned::Spanned;
use syn::{Expr, Ident, ItemImpl};

options_with_retry! {
    struct HandlerOptions {
        priority: Option<Expr>,
        replay: Option<bool>,
        sequence_by: Option<Ident>,
    }
}

/// The statements that add a block's event handlers to `__processor`.
pub fn event_handlers(
    block: &mut ItemImpl,
    spec: &TokenStream,
    borrowed: Borrowed,
    report: &mut Report,
) -> TokenStream {
    let shape = Shape {
        marker: "event_handler",
        is_mutable: false,
        message: Some("event"),
        must_be_sync: None,
        context: "EventContext",
        borrowed,
    };
    let mut statements = TokenStream::new();
    for (handler, marker) in handler::methods(block, &shape, report) {
        let options: HandlerOptions = report.options_of(&marker);
        options.retry().validate(report);
        let retry = options.retry().generate();
        if handler.is_valid {
            statements.extend(generate_handler(&handler, &options, &retry, spec));
        }
    }
    statements
}

fn generate_handler(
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
