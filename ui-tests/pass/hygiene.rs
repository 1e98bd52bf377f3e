//! No prelude, and the standard names taken by something else.

#![allow(dead_code, non_upper_case_globals, reason = "the names only have to exist")]

struct Option;
struct Result;
struct String;
struct Vec;
struct Box;
struct Some;
struct None;
struct Ok;
struct Err;
struct Handler;
struct Error;

// Generated code must not bind these names, nor hide them from the user's types and expressions.
type K = u8;
const name: u8 = 0;
const stream_type: u8 = 0;
const CACHE: usize = 1;
const FIELD: i32 = 1;
const PARTS: usize = 1;
const REGISTRATION: i32 = 1;
const ROUTE_0: i32 = 1;
const ROUTING_KEY: usize = 1;
const STREAM: usize = 1;
const VERSIONS: usize = 1;

/// A command.
#[dewdrop::command]
pub struct Add {
    #[dewdrop::aggregate_id]
    r#ref: u8,
}

/// An event.
#[dewdrop::creation_event]
pub struct Added {
    #[dewdrop::aggregate_id]
    r#ref: u8,
}

/// An aggregate.
#[dewdrop::aggregate]
#[derive(Debug, Default)]
pub struct Sum(#[dewdrop::aggregate_id] u8);

#[dewdrop::aggregate]
impl Sum {
    #[dewdrop::command_handler]
    fn r#match(&self, command: &Add) -> Added {
        Added { r#ref: command.r#ref }
    }
}

#[dewdrop::dewdrop_cache]
#[derive(Default)]
struct Entry {
    #[dewdrop::primary_cache_key]
    r#ref: u8,
    #[dewdrop::foreign_cache_key]
    parent: K,
    #[dewdrop::foreign_cache_key(event_field = parent)]
    other: K,
}

#[dewdrop::dewdrop_cache]
impl Entry {
    #[dewdrop::event_handler(priority = ROUTE_0)]
    fn added(&mut self, _: &Added) {}
}

#[dewdrop::read_model]
#[dewdrop::stream(Sum)]
#[derive(Default)]
struct Sums(#[dewdrop::dewdrop_cache] std::collections::BTreeMap<u8, Entry>);

#[dewdrop::read_model]
impl Sums {
    #[dewdrop::query_handler]
    fn count(&self, _: &Handler) -> usize {
        self.0.len()
    }
}

#[dewdrop::value_object]
enum Kind {
    r#Plain(K),
    Named { r#ref: [u8; CACHE] },
}

#[dewdrop::query]
struct Count {
    kind: Kind,
}

#[dewdrop::event(version = 2)]
struct Tagged {
    #[tag]
    r#ref: K,
    #[tag]
    parts: std::vec::Vec<K>,
    padding: [u8; PARTS],
}

#[dewdrop::event_shape]
struct OldTagged([u8; VERSIONS]);

#[dewdrop::upcaster(event = Tagged, from = 1)]
fn upcast(old: OldTagged) -> Tagged {
    Tagged { r#ref: old.0[0], parts: std::vec::Vec::new(), padding: old.0 }
}

#[dewdrop::entity]
struct Part(#[dewdrop::entity_id] K, [u8; ROUTING_KEY]);

#[dewdrop::aggregate(snapshot_every = 2)]
#[derive(Default)]
struct Whole(
    #[dewdrop::aggregate_id] K,
    #[dewdrop::entity_member(routing_key = r#ref)] std::vec::Vec<Part>,
);

#[dewdrop::entity(of = Whole)]
impl Part {
    #[dewdrop::event_handler(priority = REGISTRATION)]
    fn added(&mut self, _: &Added) {}
}

#[dewdrop::decision_model]
#[derive(Default)]
struct Seen {
    #[tag]
    r#ref: K,
}

#[dewdrop::decision_model]
impl Seen {
    #[dewdrop::event_handler]
    fn tagged(&mut self, _: &Tagged) {}
}

#[dewdrop::command]
struct Decide(K);

#[dewdrop::decision]
fn decide(command: &Decide, #[model(r#ref = command.0)] _: &Seen) {}

#[dewdrop::dewdrop_cache(stored)]
#[derive(Default)]
struct Row {
    #[dewdrop::primary_cache_key]
    r#ref: K,
    #[index]
    size: K,
}

#[dewdrop::dewdrop_cache]
impl Row {
    #[dewdrop::event_handler]
    fn added(&mut self, _: &Added) {}
}

#[dewdrop::read_model]
#[dewdrop::stream(Sum)]
#[derive(Default)]
struct Rows(#[dewdrop::dewdrop_cache] dewdrop::Table<K, Row>);

#[dewdrop::read_model(ephemeral = true)]
#[dewdrop::stream(Sum)]
#[derive(Default)]
struct Resumed;

#[dewdrop::read_model]
impl Resumed {
    #[dewdrop::stream_start_position(Sum)]
    fn start(&self, _: dewdrop::Inject<[u8; STREAM]>) -> std::option::Option<dewdrop::Position> {
        std::option::Option::None
    }

    #[dewdrop::query_handler]
    fn count(&self, _: &Count) -> K {
        0
    }

    #[dewdrop::setup_handler]
    fn set_up(&self) {}

    // The name no longer stands for the context, so this is no mistake.
    #[dewdrop::event_handler]
    fn added(&mut self, _: &Added, context: &dewdrop::EventContext) {
        let (context, _) = (std::sync::mpsc::channel().0, context);
        context.send(()).unwrap_or_default();
    }
}

#[dewdrop::event_processor(sequence_by = r#ref)]
#[derive(Default)]
struct Follower;

#[dewdrop::event_processor]
impl Follower {
    #[dewdrop::event_handler(priority = FIELD)]
    fn added(&self, _: &Added) {}

    #[dewdrop::reset_handler]
    fn reset(&self) {}
}

#[dewdrop::saga]
#[derive(Default)]
struct Process(K);

#[dewdrop::saga]
impl Process {
    #[dewdrop::saga_event_handler(init, association_property = r#ref)]
    fn added(&mut self, _: &Added) {}

    #[dewdrop::deadline_handler(name = "late")]
    fn late(&mut self) {}

    #[dewdrop::rejection_handler]
    fn refused(&mut self, _: &Add) {}
}
