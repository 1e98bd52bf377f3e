//! `#[event_handler]`, in any component.

use darling::FromMeta;
use darling::util::Flag;
use proc_macro2::TokenStream;
use quote::quote;
use syn::{Expr, ItemImpl};

use crate::support::handler::{self, Borrowed, Handler, Shape};
use crate::support::report::Report;

#[derive(Default, FromMeta)]
#[darling(default)]
pub struct Options {
    priority: Option<Expr>,
    pub remove: Flag,
}

pub struct EventHandler {
    pub handler: Handler,
    pub options: Options,
    /// Whether it may be `async` and may fail.
    has_effects: bool,
}

/// The block's valid event handlers. `must_be_pure` says why they only change state, if so.
pub fn methods(
    block: &mut ItemImpl,
    must_be_pure: Option<&'static str>,
    report: &mut Report,
) -> Vec<EventHandler> {
    let shape = Shape {
        marker: "event_handler",
        is_mutable: true,
        message: Some("event"),
        must_be_sync: must_be_pure,
        context: "EventContext",
        borrowed: Borrowed::None,
    };
    let handlers = handler::methods(block, &shape, report).into_iter();
    let handlers = handlers.map(|(mut handler, marker)| {
        if handler::is_named(&handler.message, "AnyEvent") {
            let advice = "only an `#[event_processor]` or a SQL read model takes `&AnyEvent`; name the event's type";
            report.error(&handler.message, advice);
            handler.is_valid = false;
        }
        EventHandler {
        handler,
        options: report.options_of(&marker),
        has_effects: must_be_pure.is_none(),
    }});
    handlers.filter(|parsed| parsed.handler.is_valid).collect()
}

impl EventHandler {
    /// The runtime's `EventHandler`, for a handler of the state itself.
    pub fn expand(&self, event_type: TokenStream) -> TokenStream {
        let owner = &self.handler.owner;
        self.expand_with(event_type, self.options.remove.is_present(), |outcome| {
            quote! {
                let __state = __p::downcast_mut::<#owner>(__state)?;
                #outcome
            }
        })
    }

    /// `find_owner` wraps the call in code that turns the erased `__state` into the handler's receiver.
    pub fn expand_with(
        &self,
        event_type: TokenStream,
        removes: bool,
        find_owner: impl FnOnce(TokenStream) -> TokenStream,
    ) -> TokenStream {
        let handler @ Handler { message, output, .. } = &self.handler;
        let priority =
            self.options.priority.as_ref().map_or_else(|| quote!(0), |priority| quote!(#priority));
        let context =
            handler.takes_parameters().then(|| quote!(let __context = &__delivery.context();));
        let outcome = if self.has_effects { quote!(Fallible) } else { quote!(Nothing) };
        let (info, call) = (handler.info(), handler.call(quote!(__state, __event)));
        let step = handler
            .step(find_owner(quote!(#context <#output as __p::#outcome>::into_outcome(#call))));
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
}
