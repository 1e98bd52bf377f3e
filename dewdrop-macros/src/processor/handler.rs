//! `#[event_handler]`, on a processor or a SQL read model.

use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::ext::IdentExt;
use syn::spanned::Spanned;
use syn::{Expr, Ident, ItemImpl, Type};

use crate::retry::options_with_retry;
use crate::support::handler::{self, Borrowed, Handler, Shape};
use crate::support::{Parsed, Report, fail_at, optional, written};

options_with_retry! {
    pub struct Options {
        priority: Option<Expr>,
        replay: Option<bool>,
        sequence_by: Option<Ident>,
    }
}

pub type ProcessorHandler = Handler<Options>;

pub fn parse(block: &mut ItemImpl, borrowed: Option<Borrowed>) -> Vec<ProcessorHandler> {
    let shape = Shape {
        marker: "event_handler",
        is_mutable: false,
        message: Some("event"),
        must_be_sync: None,
        context: "EventContext",
        borrowed,
    };
    handler::parse_methods(block, shape, Parsed::from_marker)
}

pub fn validate(handlers: &mut Vec<ProcessorHandler>, report: &mut Report) {
    handler::validate_signatures(handlers, report);
    handlers.retain(|handler| {
        handler.options.validate(report);
        handler.options.retry().validate(report);
        handler.is_valid
    });
}

/// The statement that adds the handler to `__processor`, whose `ProcessorSpec` is `spec`.
pub fn generate(handler: &ProcessorHandler, spec: &TokenStream) -> TokenStream {
    let Handler { options, owner, message, output, .. } = handler;
    let info = handler.info();
    let is_any = handler::is_named(message, "AnyEvent");
    let event = optional((!is_any).then(|| quote!(__p::EventType::of::<#message>())));
    let event_of = if is_any { quote!(any_event_of) } else { quote!(event_of::<#message>) };
    let priority =
        options.priority.as_ref().map_or_else(|| quote!(0), |priority| quote!(#priority));
    let retry = options.retry().generate();
    let runs_in_replay = options.replay.unwrap_or(true);
    let sequence_by = match &options.sequence_by {
        Some(field) => optional(Some(field.unraw().to_string())),
        None => quote!(#spec.sequence_by),
    };
    let sequence = if is_any {
        quote!(|_| ::core::result::Result::Ok(::core::option::Option::None))
    } else {
        let advice = format!(
            "`{}` lacks the field that `sequence_by` names; name one of its fields in this handler's `sequence_by`",
            written(message)
        );
        let span = options.sequence_by.as_ref().map_or(message.span(), Ident::span);
        field_text(message, &sequence_by, &fail_at(span, &advice))
    };
    let inline_check = handler.first_send.as_ref().map(|method| {
        let advice = format!(
            "an `inline` model runs inside its command's transaction, so it cannot call `{method}`; \
             do that in the command handler, or in an `#[event_processor]`"
        );
        let fail = fail_at(method.span(), &advice);
        quote!(const _: () = if #spec.is_inline { #fail };)
    });
    let borrow = handler.borrow();
    let call = handler.call(quote!(__component, __event));
    let step = handler.step(quote!(<#output as __p::Fallible>::into_outcome(#call)));
    quote! {
        #inline_check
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
pub fn field_text(event: &Type, name: &TokenStream, if_missing: &TokenStream) -> TokenStream {
    let inferred = quote_spanned!(event.span()=> _);
    quote!(|__event| {
        const __FIELD: u64 = match #name {
            ::core::option::Option::None => 0,
            ::core::option::Option::Some(__name) if __p::contains(<#event as __d::Event>::OPTIONS.fields, __name) => __p::name_hash(__name),
            _ => #if_missing,
        };
        __p::text_of(__p::field::<__FIELD, #event, #inferred>(__p::downcast::<#event>(__event)?))
    })
}
