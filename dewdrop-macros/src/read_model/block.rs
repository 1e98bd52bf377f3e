//! `#[read_model]` on an `impl` block.

use proc_macro2::TokenStream;
use quote::quote;
use syn::{ImplItem, ItemImpl};

use super::start_position::{self, StartPosition};
use crate::event_handler::{self, EventHandler};
use crate::processor::handler::{self as sql_handler, ProcessorHandler};
use crate::processor::lifecycle::{self, LifecycleHandler};
use crate::query_handler::{self, QueryHandler};
use crate::support::handler::{Borrowed, Handler, uses_database};
use crate::support::{Code, Model, Parsed, Report, item, register_handlers, token_hash};

pub struct Block {
    /// The hash of all but the query handlers, for a stored view's generation.
    hash: TokenStream,
    options: Parsed<()>,
    queries: Vec<QueryHandler>,
    setups: Vec<LifecycleHandler>,
    resets: Vec<LifecycleHandler>,
    /// The `#[event_handler]`s of a block that uses a database. `events` is then empty.
    sql_events: Vec<ProcessorHandler>,
    start_positions: Vec<StartPosition>,
    events: Vec<EventHandler>,
}

impl Model<ItemImpl> for Block {
    fn parse(options: TokenStream, block: &mut ItemImpl) -> Self {
        let advice = "options go on the struct's `#[read_model]`, not on the block's";
        // `uses_database` looks for markers, so it comes before they are taken off.
        let is_sql = uses_database(block);
        let transaction = Some(Borrowed::Transaction);
        let is_query = |member: &&ImplItem| matches!(member, ImplItem::Fn(method) if method.attrs.iter().any(|one| item::is_named(one, "query_handler")));
        let others = block.items.iter().filter(|member| !is_query(member));
        Self {
            hash: token_hash(quote!(#(#others)*)),
            options: Parsed::none(options, advice),
            queries: query_handler::parse(block),
            setups: lifecycle::parse(block, "setup_handler", transaction),
            resets: lifecycle::parse(block, "reset_handler", transaction),
            sql_events: if is_sql { sql_handler::parse(block, transaction) } else { Vec::new() },
            start_positions: start_position::parse(block),
            events: event_handler::parse(block, None),
        }
    }

    fn validate(&mut self, report: &mut Report) {
        self.options.validate(report);
        query_handler::validate(&mut self.queries, report);
        lifecycle::validate(&mut self.setups, report);
        lifecycle::validate(&mut self.resets, report);
        sql_handler::validate(&mut self.sql_events, report);
        start_position::validate(&mut self.start_positions, report);
        event_handler::validate(&mut self.events, report);
        for handler in self.events.iter().filter(|handler| handler.options.remove.is_present()) {
            let advice = "`remove` drops a cache's entry, so it goes on a handler of the cache";
            report.error_at(handler.options.remove.span(), advice);
        }
    }

    fn generate(&self, block: &mut ItemImpl) -> TokenStream {
        let model = &block.self_ty;
        let Code { items, statements: queries } = query_handler::generate(&self.queries);
        let lifecycle = self.setups.iter().chain(&self.resets).map(lifecycle::generate);
        let spec = quote!(<#model as __p::ReadModel>::SQL_SPEC);
        let sql_events =
            self.sql_events.iter().map(|handler| sql_handler::generate(handler, &spec));
        let start_positions = self.start_positions.iter().map(start_position::generate);
        let events = self.events.iter().map(|handler @ Handler { message, .. }| {
            let handler =
                event_handler::generate(handler, quote!(__p::EventType::of::<#message>()));
            quote!(__definition.event_handlers.push(#handler);)
        });
        let hash = &self.hash;
        let hash = (!self.events.is_empty()).then(
            || quote!(__definition.token_hash = __definition.token_hash.wrapping_add(#hash);),
        );
        let role = quote!(Block(|__registry| {
            let _ = <#model as __p::ReadModel>::STREAMS;
            let ::core::option::Option::Some(__definition) = __registry.read_model::<#model>() else { return };
            #hash
            #queries
            let __processor = &mut __definition.sql;
            #(#lifecycle)*
            #(#sql_events)*
            #(#start_positions)*
            #(#events)*
        }));
        register_handlers(model, role, items)
    }
}
