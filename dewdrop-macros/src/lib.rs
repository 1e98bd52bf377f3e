//! The attribute macros of Dewdrop. The `dewdrop` crate re-exports and documents them.
//!
//! Each attribute has a `Model`, which is parsed, validated and then generates code. A marker, such
//! as `#[event_handler]`, goes through the same stages as a part of the model around it. After a
//! mistake, as much is generated as the item's users need, so that one mistake gives one error.

#![expect(missing_docs, reason = "the pages are in `dewdrop`, where their examples compile")]

mod aggregate;
mod cache;
mod command;
mod command_handler;
mod decision;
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
mod tag;
mod upcaster;
mod value_object;

use proc_macro::TokenStream;

use crate::support::item::{
    misplaced, on_function, on_struct, on_struct_or_block, on_struct_or_enum,
};

#[proc_macro_attribute]
pub fn aggregate(options: TokenStream, item: TokenStream) -> TokenStream {
    on_struct_or_block::<aggregate::Aggregate, aggregate::Block>("aggregate", options, item)
}

#[proc_macro_attribute]
pub fn entity(options: TokenStream, item: TokenStream) -> TokenStream {
    on_struct_or_block::<entity::Entity, entity::Block>("entity", options, item)
}

#[proc_macro_attribute]
pub fn read_model(options: TokenStream, item: TokenStream) -> TokenStream {
    on_struct_or_block::<read_model::ReadModel, read_model::Block>("read_model", options, item)
}

#[proc_macro_attribute]
pub fn event_processor(options: TokenStream, item: TokenStream) -> TokenStream {
    on_struct_or_block::<processor::Processor, processor::Block>("event_processor", options, item)
}

#[proc_macro_attribute]
pub fn saga(options: TokenStream, item: TokenStream) -> TokenStream {
    on_struct_or_block::<saga::Saga, saga::Block>("saga", options, item)
}

#[proc_macro_attribute]
pub fn dewdrop_cache(options: TokenStream, item: TokenStream) -> TokenStream {
    on_struct_or_block::<cache::Cache, cache::Block>("dewdrop_cache", options, item)
}

#[proc_macro_attribute]
pub fn command(options: TokenStream, item: TokenStream) -> TokenStream {
    on_struct::<command::Command>("command", options, item)
}

#[proc_macro_attribute]
pub fn event(options: TokenStream, item: TokenStream) -> TokenStream {
    on_struct::<event::Event<false>>("event", options, item)
}

#[proc_macro_attribute]
pub fn creation_event(options: TokenStream, item: TokenStream) -> TokenStream {
    on_struct::<event::Event<true>>("creation_event", options, item)
}

#[proc_macro_attribute]
pub fn event_shape(options: TokenStream, item: TokenStream) -> TokenStream {
    on_struct::<event::EventShape>("event_shape", options, item)
}

#[proc_macro_attribute]
pub fn query(options: TokenStream, item: TokenStream) -> TokenStream {
    on_struct::<query::Query>("query", options, item)
}

#[proc_macro_attribute]
pub fn value_object(options: TokenStream, item: TokenStream) -> TokenStream {
    on_struct_or_enum::<value_object::ValueObject>("value_object", options, item)
}

#[proc_macro_attribute]
pub fn command_handler(options: TokenStream, item: TokenStream) -> TokenStream {
    let as_method = "`#[command_handler]` on a method needs `#[aggregate]` on its `impl` block";
    on_function::<aggregate::Function>("command_handler", as_method, options, item)
}

#[proc_macro_attribute]
pub fn decision(options: TokenStream, item: TokenStream) -> TokenStream {
    let advice = "`#[decision]` goes on a free function; an aggregate's `#[command_handler]` can take models too";
    on_function::<decision::Decision>("decision", advice, options, item)
}

#[proc_macro_attribute]
pub fn decision_model(options: TokenStream, item: TokenStream) -> TokenStream {
    use decision::model::{Block, DecisionModel};
    on_struct_or_block::<DecisionModel, Block>("decision_model", options, item)
}

#[proc_macro_attribute]
pub fn upcaster(options: TokenStream, item: TokenStream) -> TokenStream {
    on_function::<upcaster::Upcaster>(
        "upcaster",
        "`#[upcaster]` goes on a free function",
        options,
        item,
    )
}

#[proc_macro_attribute]
pub fn stream(options: TokenStream, item: TokenStream) -> TokenStream {
    let advice =
        "`#[stream]` goes on a struct, below `#[read_model]`, `#[event_processor]` or `#[saga]`";
    misplaced(advice, stream::move_below(options.into(), item.into()).into())
}

/// Gives a marker a macro of its own, to report that no attribute stands around it.
macro_rules! marker_macros {
    ($($name:ident: $place:literal $(, alone: $alone:literal)?;)*) => {$($(
        #[proc_macro_attribute]
        pub fn $name(_options: TokenStream, item: TokenStream) -> TokenStream {
            misplaced(concat!("`#[", stringify!($name), "]` goes on ", $alone), item)
        }
    )?)*};
}

support::markers::table!(marker_macros);
