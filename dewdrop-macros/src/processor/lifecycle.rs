//! `#[setup_handler]` and `#[reset_handler]`

use proc_macro2::TokenStream;
use quote::quote;
use syn::ItemImpl;

use crate::support::handler::{self, Borrowed, Handler, Shape};
use crate::support::{Parsed, Report};

pub type LifecycleHandler = Handler<()>;

pub fn parse(
    block: &mut ItemImpl,
    marker: &'static str,
    borrowed: Option<Borrowed>,
) -> Vec<LifecycleHandler> {
    let shape = Shape {
        marker,
        is_mutable: false,
        message: None,
        must_be_sync: None,
        context: "QueryContext",
        borrowed,
    };
    handler::parse_methods(block, shape, Parsed::none_on)
}

pub fn validate(handlers: &mut Vec<LifecycleHandler>, report: &mut Report) {
    handler::validate_signatures(handlers, report);
    handlers.retain(|handler| {
        handler.options.validate(report);
        handler.is_valid
    });
}

/// The statement that adds the handler to `__processor`.
pub fn generate(handler: &LifecycleHandler) -> TokenStream {
    let Handler { shape, owner, output, .. } = handler;
    let list = if shape.marker == "setup_handler" { quote!(setups) } else { quote!(resets) };
    let info = handler.info();
    let borrow = handler.borrow();
    let call = handler.call(quote!(__component));
    let step = handler.step(quote!(<#output as __p::Fallible>::into_outcome(#call)));
    quote! {
        __processor.#list.push(__p::LifecycleHandler {
            info: #info,
            call: |__component, __context, __lent| {
                let __component = __p::downcast::<#owner>(__component)?;
                #borrow
                #step
            },
        });
    }
}
