//! `#[aggregate]` on an `impl` block.

use super::PURE;
use super::definition::Addition;
use crate::command_handler;
use crate::event_handler::{self};
use crate::support::report::Report;
use proc_macro2::TokenStream;
use quote::quote;
use syn::ItemImpl;

pub fn expand_block(
    options: TokenStream,
    block: &mut ItemImpl,
    report: &mut Report,
) -> TokenStream {
    report.no_options(options, "options go on the struct's `#[aggregate]`, not on the block's");
    let mut addition = Addition::to((*block.self_ty).clone());
    addition.depend_on(block);
    command_handler::add_methods(block, false, &mut addition, report);
    for parsed in event_handler::methods(block, Some(PURE), report) {
        let (conditions, handler) =
            (&parsed.handler.conditions, parsed.expand(addition.event_type(&parsed)));
        addition.statements.extend(quote!(#conditions __definition.event_handlers.push(#handler);));
    }
    addition.finish(quote!(Block))
}
