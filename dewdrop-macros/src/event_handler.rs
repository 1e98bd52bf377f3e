//! `#[event_handler]`, where it changes state in memory: on an aggregate, an entity, a cache or a
//! read model. The event handlers of processors and SQL read models are in `processor`.

use darling::FromMeta;
use proc_macro2::TokenStream;
use quote::quote;
use syn::{Expr, Ident, ItemImpl};

use crate::support::handler::{self, Handler, Shape};
use crate::support::{Flag, Parsed, Report};

#[derive(Default, FromMeta)]
#[darling(default)]
pub struct Options {
    priority: Option<Expr>,
    pub remove: Flag,
    #[darling(multiple)]
    pub by: Vec<Ident>,
    #[darling(multiple)]
    pub key: Vec<Ident>,
}

pub type EventHandler = Handler<Options>;

/// `must_be_pure` says why the handlers may neither be `async` nor fail, if they may not.
pub fn parse(block: &mut ItemImpl, must_be_pure: Option<&'static str>) -> Vec<EventHandler> {
    let shape = Shape {
        marker: "event_handler",
        is_mutable: true,
        message: Some("event"),
        must_be_sync: must_be_pure,
        context: "EventContext",
        borrowed: None,
    };
    handler::parse_methods(block, shape, Parsed::from_marker)
}

pub fn validate(handlers: &mut Vec<EventHandler>, report: &mut Report) {
    validate_routed(handlers, report);
    for handler in handlers {
        if let Some(name) = handler.options.by.first().or(handler.options.key.first()) {
            let advice =
                "`by` and `key` choose a cache's entry, so they go on a handler of the cache";
            report.error(name, advice);
        }
    }
}

/// As [`validate`], for the handlers of a cache, which may have `by` and `key`.
pub fn validate_routed(handlers: &mut Vec<EventHandler>, report: &mut Report) {
    handler::validate_signatures(handlers, report);
    handlers.retain(|handler| {
        let takes_any_event = handler::is_named(&handler.message, "AnyEvent");
        if takes_any_event {
            let advice = "only an `#[event_processor]` or a SQL read model takes `&AnyEvent`; name the event's type";
            report.error(&handler.message, advice);
        }
        if let Some(method) = &handler.first_send {
            report.error(method, format!(
                "this handler runs again whenever its events are replayed, so it cannot call `{method}`; \
                 do that in a command handler, an `#[event_processor]` or a `#[saga]`"
            ));
        }
        handler.options.validate(report);
        handler.is_valid && !takes_any_event
    });
}

/// The runtime's `EventHandler`, for a handler whose owner is the whole state.
pub fn generate(handler: &EventHandler, event_type: TokenStream) -> TokenStream {
    let owner = &handler.owner;
    generate_with(handler, event_type, handler.options.remove.is_present(), |outcome| {
        quote! {
            let __state = __p::downcast_mut::<#owner>(__state)?;
            #outcome
        }
    })
}

/// `find_owner` wraps the call in code that turns the erased `__state` into the handler's owner.
pub fn generate_with(
    handler: &EventHandler,
    event_type: TokenStream,
    removes: bool,
    find_owner: impl FnOnce(TokenStream) -> TokenStream,
) -> TokenStream {
    let Handler { options, shape, message, params, output, .. } = handler;
    let info = handler.info();
    let priority =
        options.priority.as_ref().map_or_else(|| quote!(0), |priority| quote!(#priority));
    let context = (!params.is_empty()).then(|| quote!(let __context = &__delivery.context();));
    let outcome = if shape.must_be_sync.is_none() { quote!(Fallible) } else { quote!(Nothing) };
    let call = handler.call(quote!(__state, __event));
    let step =
        handler.step(find_owner(quote!(#context <#output as __p::#outcome>::into_outcome(#call))));
    quote! {
        __p::EventHandler {
            info: #info,
            event: #event_type,
            priority: #priority,
            removes: #removes,
            call: |__state, __delivery| {
                let __event = __delivery.event::<#message>()?;
                #step
            },
        }
    }
}
