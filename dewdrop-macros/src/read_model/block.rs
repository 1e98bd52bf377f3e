//! `#[read_model]` on an `impl` block.

use super::start_position;
use crate::support::handler::{Borrowed, uses_database};
use crate::support::register;
use crate::support::report::Report;
use crate::{event_handler, processor, query_handler};
use proc_macro2::TokenStream;
use quote::quote;
use syn::ItemImpl;

pub fn expand_block(
    options: TokenStream,
    block: &mut ItemImpl,
    report: &mut Report,
) -> TokenStream {
    report.no_options(options, "options go on the struct's `#[read_model]`, not on the block's");
    let model = block.self_ty.clone();
    let is_sql = uses_database(block);
    let (items, mut statements) = query_handler::expand_handlers(block, report);
    let mut table =
        processor::lifecycle_handlers(block, "setup_handler", Borrowed::Transaction, report);
    table.extend(processor::lifecycle_handlers(
        block,
        "reset_handler",
        Borrowed::Transaction,
        report,
    ));
    if is_sql {
        let spec = quote!(<#model as __p::ReadModel>::SQL_SPEC);
        table.extend(processor::event_handlers(block, &spec, Borrowed::Transaction, report));
    }
    statements.extend(quote!(let __processor = &mut __definition.sql; #table));
    statements.extend(start_position::expand_start_positions(block, report));
    for parsed in event_handler::methods(block, None, report) {
        if parsed.options.remove.is_present() {
            report.error_at(
                parsed.options.remove.span(),
                "`remove` drops a cache's entry, so it goes on a handler of the cache",
            );
        }
        let (event, conditions) = (&parsed.handler.message, &parsed.handler.conditions);
        let handler = parsed.expand(quote!(__p::EventType::of::<#event>()));
        statements.extend(quote!(#conditions __definition.event_handlers.push(#handler);));
    }
    let registration = register(
        &model,
        quote!(Block(|__registry| {
            let _ = <#model as __p::ReadModel>::STREAMS;
            let ::core::option::Option::Some(__definition) = __registry.read_model::<#model>() else { return };
            #statements
        })),
    );
    // A local type in the trait's parameters lets it be implemented for another crate's query.
    quote! {
        #[allow(dead_code)]
        pub struct __Handler;
        #items
        #registration
    }
}
