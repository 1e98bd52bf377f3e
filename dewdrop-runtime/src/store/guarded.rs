//! Gives a [`TailGuard`] to a store that has none of its own, with only the calls of [`Store`].
//!
//! A restore or a replacement of the server shows as a failed call or a silence, so the newest seen
//! event is looked for only after one of those. A store that answers steadily gets no extra call.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::session::Database;
use super::tail::{SeenEvent, ServerId, TailGuard};
use super::{
    Append, Appended, Filter, KeyLookup, KeyPage, KeyRecord, LogRead, Page, Slot, SlotChange,
    SlotVersion, Store, StoreError,
};
use crate::message::Position;

/// A store that has answered no call for this long may have been restored meanwhile.
const SILENCE: Duration = Duration::from_secs(1);
const PLACE: &str = "the store";

pub(crate) struct Guarded {
    store: Arc<dyn Store>,
    guard: Arc<TailGuard>,
    known: Mutex<Known>,
}

#[derive(Default)]
struct Known {
    head: Position,
    /// The stream and the revision of the newest seen event.
    newest: Option<(SeenEvent, Arc<str>, u64)>,
    /// `None` from a failure until the next check.
    answered_at: Option<Instant>,
}

impl Guarded {
    /// The store, wrapped if need be, and its guard.
    pub(crate) fn around(store: Arc<dyn Store>) -> (Arc<dyn Store>, Arc<TailGuard>) {
        if let Some(guard) = store.tail_guard().cloned() {
            return (store, guard);
        }
        let guard = Arc::<TailGuard>::default();
        (Arc::new(Self { store, guard: Arc::clone(&guard), known: Mutex::default() }), guard)
    }

    async fn call<T>(
        &self,
        call: impl Future<Output = Result<T, StoreError>>,
    ) -> Result<T, StoreError> {
        self.guard.check()?;
        if !self.known.lock().is_steady() {
            self.look_for_newest().await?;
            self.known.lock().answered_at = Some(Instant::now());
        }
        let outcome = call.await;
        let has_failed =
            matches!(outcome, Err(StoreError::Failed(_) | StoreError::OutcomeUnknown(_)));
        let mut known = self.known.lock();
        known.answered_at = (known.is_steady() && !has_failed).then(Instant::now);
        outcome
    }

    async fn look_for_newest(&self) -> Result<(), StoreError> {
        let Some((seen, stream, revision)) = self.known.lock().newest.clone() else {
            return Ok(());
        };
        let in_stream = self.store.read_stream(&stream, revision, 1).await;
        if in_stream.is_ok_and(|page| page.events.iter().any(|event| event.data.id() == seen.id)) {
            return Ok(());
        }
        // The stream may only have been deleted or truncated, which leaves its events in the log.
        if self.store.head().await? >= seen.position && is_in_log(&*self.store, seen).await? {
            return Ok(());
        }
        self.guard.missed(PLACE)
    }

    fn note(&self, seen: SeenEvent, stream: &Arc<str>, revision: u64) {
        let mut known = self.known.lock();
        known.head = known.head.max(seen.position);
        // After a silence the event may come from a replaced log. It must not overwrite the event
        // whose absence would reveal the replacement.
        let is_newer = |(newest, ..): &(SeenEvent, _, _)| newest.position < seen.position;
        if known.is_steady() && known.newest.as_ref().is_none_or(is_newer) {
            known.newest = Some((seen, Arc::clone(stream), revision));
            self.guard.note(ServerId::default(), seen);
        }
    }

    fn note_page(&self, page: Page) -> Page {
        // A read of a stream may give no position.
        let placed = page.events.iter().filter(|event| event.position > Position::START);
        if let Some(event) = placed.max_by_key(|event| event.position) {
            self.note(event.into(), &event.stream, event.revision);
        }
        page
    }
}

impl Known {
    /// Whether the store has answered recently, with no failure since the last check.
    fn is_steady(&self) -> bool {
        self.answered_at.is_some_and(|at| at.elapsed() < SILENCE)
    }
}

/// Whether the log has this event, whose position must not be past the head.
pub(crate) async fn is_in_log(store: &dyn Store, seen: SeenEvent) -> Result<bool, StoreError> {
    let page = store.read_log(&LogRead::backward(seen.position, Filter::all(), 1)).await?;
    Ok(page.events.iter().any(|event| event.data.id() == seen.id))
}

#[async_trait]
impl Store for Guarded {
    async fn append(&self, append: Arc<Append>) -> Result<Appended, StoreError> {
        let head = self.known.lock().head;
        let appended = self.call(self.store.append(Arc::clone(&append))).await?;
        // A position at or before the known head need not mean lost events: a server may recognise
        // a repeated append by its ids and return the first one's positions. `head` checks which it
        // is.
        if let Some((event, &position)) = append.events.iter().zip(&appended.positions).next_back()
        {
            if position <= head {
                self.head().await.map_err(|error| StoreError::OutcomeUnknown(error.to_string()))?;
            }
            let revision = appended.first_revision.saturating_add(append.events.len() as u64 - 1);
            self.note(SeenEvent { position, id: event.id() }, &append.stream, revision);
        }
        Ok(appended)
    }

    async fn read_stream(&self, stream: &str, from: u64, limit: usize) -> Result<Page, StoreError> {
        let page = self.call(self.store.read_stream(stream, from, limit)).await?;
        Ok(self.note_page(page))
    }

    async fn read_log(&self, read: &LogRead) -> Result<Page, StoreError> {
        let page = self.call(self.store.read_log(read)).await?;
        Ok(self.note_page(page))
    }

    async fn head(&self) -> Result<Position, StoreError> {
        let before = self.known.lock().head;
        let head = self.call(self.store.head()).await?;
        if head < before {
            self.guard.missed_up_to(PLACE, before)?;
        }
        let mut known = self.known.lock();
        known.head = known.head.max(head);
        Ok(head)
    }

    async fn next_hint(&self, after: Position) -> Position {
        self.store.next_hint(after).await
    }

    async fn find_key(&self, lookup: &KeyLookup) -> Result<Option<KeyRecord>, StoreError> {
        self.call(self.store.find_key(lookup)).await
    }

    async fn list_keys(&self, from: Option<&str>) -> Result<Option<KeyPage>, StoreError> {
        self.call(self.store.list_keys(from)).await
    }

    async fn list_streams(
        &self,
        from: &str,
        limit: usize,
    ) -> Result<Vec<(String, u64)>, StoreError> {
        self.call(self.store.list_streams(from, limit)).await
    }

    async fn read_slot(&self, kind: &str, key: &str) -> Result<Option<Slot>, StoreError> {
        self.call(self.store.read_slot(kind, key)).await
    }

    async fn write_slot(
        &self,
        kind: &str,
        key: &str,
        expected: Option<SlotVersion>,
        data: &[u8],
    ) -> Result<SlotVersion, StoreError> {
        self.call(self.store.write_slot(kind, key, expected, data)).await
    }

    async fn delete_slot(
        &self,
        kind: &str,
        key: &str,
        expected: SlotVersion,
    ) -> Result<(), StoreError> {
        self.call(self.store.delete_slot(kind, key, expected)).await
    }

    async fn list_slots(
        &self,
        kind: &str,
        from: &str,
        limit: usize,
    ) -> Result<Vec<Slot>, StoreError> {
        self.call(self.store.list_slots(kind, from, limit)).await
    }

    async fn read_slots(
        &self,
        kind: &str,
        keys: &[String],
    ) -> Result<Vec<Option<Slot>>, StoreError> {
        self.call(self.store.read_slots(kind, keys)).await
    }

    async fn list_ranges(
        &self,
        kind: &str,
        ranges: &[Range<String>],
        limit: usize,
    ) -> Result<Vec<Vec<Slot>>, StoreError> {
        self.call(self.store.list_ranges(kind, ranges, limit)).await
    }

    async fn find_keys(&self, lookups: &[KeyLookup]) -> Result<Vec<Option<KeyRecord>>, StoreError> {
        self.call(self.store.find_keys(lookups)).await
    }

    fn is_transactional(&self) -> bool {
        self.store.is_transactional()
    }

    async fn change_slots(&self, changes: Vec<SlotChange>) -> Result<Vec<SlotVersion>, StoreError> {
        self.call(self.store.change_slots(changes)).await
    }

    async fn confirm(&self) -> Result<(), StoreError> {
        self.call(self.store.confirm()).await
    }

    fn database(&self) -> Option<&dyn Database> {
        self.store.database()
    }

    fn tags(&self) -> Option<&dyn super::tags::Tags> {
        self.store.tags()
    }

    fn tables(&self) -> Option<&dyn super::tables::Tables> {
        self.store.tables()
    }

    fn tail_guard(&self) -> Option<&Arc<TailGuard>> {
        Some(&self.guard)
    }
}
