//! The attribute macros of Dewdrop. The `dewdrop` crate re-exports and documents them.
//!
//! Each attribute has a module that parses, checks and expands. A mistake is recorded in a
//! `Report` and expansion goes on as well as it can, so that it yields one error, not a cascade.

#![expect(missing_docs, reason = "the pages are in `dewdrop`, where their examples compile")]

mod aggregate;
mod cache;
mod command;
mod command_handler;
mod entity;
mod event;
mod event_handler;
mod expose;
mod message;
mod processor;
mod query;
mod query_handler;
mod read_model;
mod retry;
mod saga;
mod stream;
mod support;
mod upcaster;

use proc_macro::TokenStream;

use crate::support::item::{misplaced, on_function, on_struct, on_struct_or_block};

#[proc_macro_attribute]
pub fn aggregate(options: TokenStream, item: TokenStream) -> TokenStream {
    on_struct_or_block(
        "aggregate",
        options,
        item,
        aggregate::expand_struct,
        aggregate::expand_block,
    )
}

#[proc_macro_attribute]
pub fn entity(options: TokenStream, item: TokenStream) -> TokenStream {
    on_struct_or_block("entity", options, item, entity::expand_struct, entity::expand_block)
}

#[proc_macro_attribute]
pub fn read_model(options: TokenStream, item: TokenStream) -> TokenStream {
    on_struct_or_block(
        "read_model",
        options,
        item,
        read_model::expand_struct,
        read_model::expand_block,
    )
}

#[proc_macro_attribute]
pub fn event_processor(options: TokenStream, item: TokenStream) -> TokenStream {
    on_struct_or_block(
        "event_processor",
        options,
        item,
        processor::expand_struct,
        processor::expand_block,
    )
}

#[proc_macro_attribute]
pub fn saga(options: TokenStream, item: TokenStream) -> TokenStream {
    on_struct_or_block("saga", options, item, saga::expand_struct, saga::expand_block)
}

#[proc_macro_attribute]
pub fn dewdrop_cache(options: TokenStream, item: TokenStream) -> TokenStream {
    on_struct_or_block("dewdrop_cache", options, item, cache::expand_struct, cache::expand_block)
}

#[proc_macro_attribute]
pub fn command(options: TokenStream, item: TokenStream) -> TokenStream {
    on_struct("command", options, item, command::expand)
}

#[proc_macro_attribute]
pub fn event(options: TokenStream, item: TokenStream) -> TokenStream {
    on_struct("event", options, item, |options, item, report| {
        event::expand(options, item, report, false)
    })
}

#[proc_macro_attribute]
pub fn creation_event(options: TokenStream, item: TokenStream) -> TokenStream {
    on_struct("creation_event", options, item, |options, item, report| {
        event::expand(options, item, report, true)
    })
}

#[proc_macro_attribute]
pub fn event_shape(options: TokenStream, item: TokenStream) -> TokenStream {
    on_struct("event_shape", options, item, event::expand_shape)
}

#[proc_macro_attribute]
pub fn query(options: TokenStream, item: TokenStream) -> TokenStream {
    on_struct("query", options, item, query::expand)
}

#[proc_macro_attribute]
pub fn command_handler(options: TokenStream, item: TokenStream) -> TokenStream {
    let as_method = "`#[command_handler]` on a method needs `#[aggregate]` on its `impl` block";
    on_function(as_method, options, item, aggregate::expand_function)
}

#[proc_macro_attribute]
pub fn upcaster(options: TokenStream, item: TokenStream) -> TokenStream {
    on_function("`#[upcaster]` goes on a free function", options, item, upcaster::expand)
}

#[proc_macro_attribute]
pub fn stream(options: TokenStream, item: TokenStream) -> TokenStream {
    let advice =
        "`#[stream]` goes on a struct, below `#[read_model]`, `#[event_processor]` or `#[saga]`";
    misplaced(advice, stream::move_below(options.into(), item.into()).into())
}

// The attributes above consume those below, which therefore expand only where they do not belong.
macro_rules! markers {
    ($($name:ident: $advice:literal,)*) => {$(
        #[proc_macro_attribute]
        pub fn $name(_options: TokenStream, item: TokenStream) -> TokenStream {
            misplaced(concat!("`#[", stringify!($name), "]` ", $advice), item)
        }
    )*};
}

markers! {
    event_handler: "goes on a method whose `impl` block has `#[aggregate]`, `#[entity]`, `#[read_model]`, `#[dewdrop_cache]` or `#[event_processor]`",
    setup_handler: "goes on a method whose `impl` block has `#[read_model]`",
    reset_handler: "goes on a method whose `impl` block has `#[read_model]` or `#[event_processor]`",
    saga_event_handler: "goes on a method whose `impl` block has `#[saga]`",
    deadline_handler: "goes on a method whose `impl` block has `#[saga]`",
    rejection_handler: "goes on a method whose `impl` block has `#[saga]`",
    query_handler: "goes on a method whose `impl` block has `#[read_model]`",
    stream_start_position: "goes on a method whose `impl` block has `#[read_model]`",

    aggregate_id: "goes on a field of a command, an event, a query or an aggregate",
    entity_id: "goes on a field of an `#[entity]`",
    entity_member: "goes on a field of an `#[aggregate]`",
    primary_cache_key: "goes on a field of a `#[dewdrop_cache]` struct",
    foreign_cache_key: "goes on a field of a `#[dewdrop_cache]` struct",
}
