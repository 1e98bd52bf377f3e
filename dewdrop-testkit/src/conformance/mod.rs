//! The contract of `dewdrop::store::Store`, as tests.
//!
//! They use only that trait, so a store of your own passes the same ones as Dewdrop's.

mod batches;
mod keys;
mod log;
mod slots;
mod streams;
mod tags;

use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use dewdrop_runtime::__private::uuid::Uuid;
use dewdrop_runtime::ExpectedRevision;
use dewdrop_runtime::store::{Append, Appended, EventData, RecordedEvent, Store, StoreError};

/// Checks that `store` keeps the contract.
///
/// It writes under names of its own, so the store need not be empty, and leaves that data behind.
///
/// # Panics
/// At the first rule that the store breaks.
pub async fn check(store: Arc<dyn Store>) {
    let subject = Subject { store };
    streams::check(&subject).await;
    log::check(&subject).await;
    keys::check(&subject).await;
    slots::check(&subject).await;
    batches::check(&subject).await;
    tags::check(&subject).await;
}

struct Subject {
    store: Arc<dyn Store>,
}

impl Subject {
    async fn append(
        &self,
        stream: &str,
        expected: ExpectedRevision,
        events: Vec<EventData>,
    ) -> Result<Appended, StoreError> {
        self.store.append(Arc::new(Append::new(stream, expected, events))).await
    }

    async fn add(&self, stream: &str, event_type: &str) -> Appended {
        self.append(stream, ExpectedRevision::Any, vec![event(event_type)])
            .await
            .expect("an append at any revision")
    }

    async fn whole_stream(&self, stream: &str) -> Vec<RecordedEvent> {
        let mut events: Vec<RecordedEvent> = Vec::new();
        loop {
            let from = events.last().map_or(0, |last| last.revision + 1);
            let page = self.store.read_stream(stream, from, 100).await.expect("a read of a stream");
            assert!(page.is_last || !page.events.is_empty(), "a page before the last has events");
            events.extend(page.events);
            if page.is_last {
                return events;
            }
        }
    }
}

/// A name with no dash that nothing else has.
fn unique() -> String {
    format!("C{}", Uuid::new_v4().simple())
}

fn time(seconds: u64) -> SystemTime {
    UNIX_EPOCH + Duration::new(1_700_000_000 + seconds, 123_456_000)
}

fn event(event_type: &str) -> EventData {
    event_with(event_type, b"{}")
}

fn event_with(event_type: &str, payload: &[u8]) -> EventData {
    EventData::new(Uuid::new_v4(), event_type, time(0), payload, br#"{"user":"u-7"}"#)
}
