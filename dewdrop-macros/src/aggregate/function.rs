//! `#[command_handler]` on a free function, which takes the aggregate first.

use crate::aggregate::definition::Addition;
use crate::command_handler::{Options, SHAPE, add};
use crate::support::handler::{self};
use crate::support::report::Report;
use proc_macro2::TokenStream;
use quote::quote;
use syn::ItemFn;

pub fn expand_function(
    options: TokenStream,
    item: &mut ItemFn,
    report: &mut Report,
) -> TokenStream {
    let options: Options = report.options(options);
    let Some(handler) = handler::function(item, &SHAPE, report) else { return TokenStream::new() };
    let mut addition = Addition::to(handler.owner.clone());
    add(&handler, &options, false, &mut addition, report);
    addition.finish(quote!(Function))
}
