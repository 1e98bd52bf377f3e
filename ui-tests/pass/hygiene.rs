//! No prelude, and the standard names taken by something else.

#![allow(dead_code, reason = "the names only have to exist")]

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
}

#[dewdrop::dewdrop_cache]
impl Entry {
    #[dewdrop::event_handler]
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
