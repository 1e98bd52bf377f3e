//! `#[setup_handler]` and `#[reset_handler]`

use crate::support::handler::{self, Borrowed, Handler, Shape};
use crate::support::report::Report;
use proc_macro2::TokenStream;
use quote::quote;
use syn::ItemImpl;

/// The statements that add a block's `#[setup_handler]`s or `#[reset_handler]`s to `__processor`.
pub fn lifecycle_handlers(
    block: &mut ItemImpl,
    marker: &'static str,
    borrowed: Borrowed,
    report: &mut Report,
) -> TokenStream {
    let shape = Shape {
        marker,
        is_mutable: false,
        message: None,
        must_be_sync: None,
        context: "QueryContext",
        borrowed,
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
        statements.extend(handler.is_valid.then(|| {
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
