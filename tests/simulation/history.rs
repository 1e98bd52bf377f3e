//! The log, read past the nodes and their decoding.

use std::collections::BTreeMap;

use dewdrop::Position;
use dewdrop::store::{Filter, LogRead, MemoryStore, RecordedEvent, Store};
use serde_json::Value;

pub struct Fact {
    pub event: RecordedEvent,
    pub fields: Value,
}

impl Fact {
    pub fn name(&self) -> &str {
        self.event.data.event_type()
    }

    pub fn number(&self, field: &str) -> i64 {
        self.fields[field].as_i64().unwrap_or_else(|| panic!("no {field} in {}", self.fields))
    }
}

pub struct History {
    pub facts: Vec<Fact>,
    by_op: BTreeMap<u64, Vec<usize>>,
}

impl History {
    pub async fn of(store: &MemoryStore) -> Self {
        let mut history = Self { facts: Vec::new(), by_op: BTreeMap::new() };
        let mut read = LogRead::forward(Position::START, Filter::all(), 1000);
        loop {
            let page = store.read_log(&read).await.expect("the memory store does not fail");
            for event in page.events {
                let fields: Value =
                    serde_json::from_slice(event.data.payload()).expect("payloads are JSON");
                if let Some(op) = fields["op"].as_u64() {
                    history.by_op.entry(op).or_default().push(history.facts.len());
                }
                history.facts.push(Fact { event, fields });
            }
            if page.is_last {
                return history;
            }
            read.from = page.next;
        }
    }

    /// An operation's own event and all that followed from it, in the log's order.
    pub fn of_op(&self, op: usize) -> Vec<&Fact> {
        self.by_op.get(&(op as u64)).into_iter().flatten().map(|&at| &self.facts[at]).collect()
    }

    pub fn named(&self, name: &str) -> impl Iterator<Item = &Fact> {
        self.facts.iter().filter(move |fact| fact.name() == name)
    }

    pub fn head(&self) -> Position {
        self.facts.last().map_or(Position::START, |fact| fact.event.position)
    }
}
