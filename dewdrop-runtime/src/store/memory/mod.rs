//! A store that lives as long as the process.

mod session;
mod tags;

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use parking_lot::RwLock;
use tokio::sync::watch;

use self::tags::MemoryTags;
use super::listing::PAGE_KEYS;
use super::log::PageBuilder;
use super::tables::{MemoryTables, Tables};
use super::tags::Tags;
use super::tags::local::{ReadTags, rows_of};
use super::tail::TailGuard;
use super::{
    Append, Appended, Direction, KeyLookup, KeyPage, KeyRecord, LogRead, Page, RecordedEvent, Slot,
    SlotChange, SlotVersion, Store, StoreError,
};
use crate::message::Position;

/// A store in memory, for tests. Clones share their data, so each can serve one application.
#[derive(Clone, Default)]
pub struct MemoryStore {
    data: Arc<RwLock<Data>>,
    head: watch::Sender<Position>,
    /// The guard never reports a loss, since this log cannot go back.
    guard: Arc<TailGuard>,
    /// Held by the one transaction that may change tables.
    table_writer: Arc<tokio::sync::Mutex<()>>,
    /// Held by whoever may append.
    log_writer: Arc<tokio::sync::Mutex<()>>,
}

#[derive(Default)]
struct Data {
    /// The event at index `n` has position `n + 1`.
    log: Vec<RecordedEvent>,
    streams: HashMap<Arc<str>, Stream>,
    slots: HashMap<Arc<str>, BTreeMap<String, Slot>>,
    tables: MemoryTables,
    tags: MemoryTags,
}

#[derive(Default)]
struct Stream {
    log_indexes: Vec<usize>,
    keys: HashMap<String, KeyRecord>,
}

impl MemoryStore {
    /// An empty store.
    #[must_use]
    pub fn new() -> Self {
        Self::default()
    }

    fn append_now(&self, append: &Append) -> Result<Appended, StoreError> {
        let data = &mut *self.data.write();
        let first_revision = data.check_append(append)?;
        let head = data.log.len() as u64;
        let Ok(coverages) = data.coverages_after(append, head.into());
        data.tags.coverages.extend(coverages);
        data.tags.rows.extend(rows_of(append, head.into()));
        append.parts().for_each(|part| data.add(part));
        self.head.send_replace((data.log.len() as u64).into());
        for change in &append.slots {
            if data.slot(&change.kind, &change.key).is_none() {
                data.change(change.clone());
            }
        }
        Ok(Appended::following(head, first_revision, append.all_events().count()))
    }
}

impl Data {
    /// Gives the revision of the first event.
    fn check_append(&self, append: &Append) -> Result<u64, StoreError> {
        let stream = |part: &Append| self.streams.get(&part.stream);
        let next_revision = |part: &Append| {
            let length = stream(part).map_or(0, |stream| stream.log_indexes.len() as u64);
            part.expected.check(length.checked_sub(1))
        };
        let first_revision = next_revision(append)?;
        let has_taken_key = |part: &Append| {
            let stored = |key| stream(part)?.keys.get(key);
            part.checked_keys()
                .any(|(key, now)| stored(key).is_some_and(|old| old.expires_at > now))
        };
        if append.parts().any(has_taken_key) {
            return Err(StoreError::DuplicateKey);
        }
        if append.boundary.rest.iter().any(|part| next_revision(part).is_err()) {
            return Err(StoreError::ConditionFailed);
        }
        let Ok(conditions) = self.check(&append.boundary.conditions);
        conditions.map(|()| first_revision)
    }

    /// Adds the events and the keys of one part of an append.
    fn add(&mut self, part: &Append) {
        if part.events.is_empty() && part.keys.is_empty() {
            return;
        }
        let stream = self.streams.entry(Arc::clone(&part.stream)).or_default();
        stream.keys.extend(part.keys.iter().map(|record| (record.key.clone(), record.clone())));
        for data in &part.events {
            let revision = stream.log_indexes.len() as u64;
            stream.log_indexes.push(self.log.len());
            let position = (self.log.len() as u64 + 1).into();
            self.log.push(RecordedEvent::new(
                Arc::clone(&part.stream),
                revision,
                position,
                data.clone(),
            ));
        }
    }

    fn slot(&self, kind: &str, key: &str) -> Option<&Slot> {
        self.slots.get(kind)?.get(key)
    }

    /// Makes all of these changes or none.
    fn change_all(&mut self, changes: Vec<SlotChange>) -> Result<Vec<SlotVersion>, StoreError> {
        let is_as_expected = |change: &SlotChange| {
            change.expected.allows(self.slot(&change.kind, &change.key).map(|slot| slot.version))
        };
        if !changes.iter().all(is_as_expected) {
            return Err(StoreError::SlotChanged);
        }
        Ok(changes.into_iter().filter_map(|change| self.change(change)).collect())
    }

    /// Makes a change whatever it expects, and gives the version of a slot that it wrote.
    fn change(&mut self, change: SlotChange) -> Option<SlotVersion> {
        let slots = self.slots.entry(change.kind).or_default();
        let Some(data) = change.data else {
            slots.remove(&change.key);
            return None;
        };
        let version = SlotVersion::random();
        slots.insert(change.key.clone(), Slot::new(change.key, version, data));
        Some(version)
    }
}

impl fmt::Debug for MemoryStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MemoryStore")
            .field("events", &self.data.read().log.len())
            .finish_non_exhaustive()
    }
}

fn fill<'a>(events: impl Iterator<Item = &'a RecordedEvent>, limit: usize) -> PageBuilder {
    let mut page = PageBuilder::new(limit);
    for event in events {
        page.push(event.clone());
        if page.is_full() {
            break;
        }
    }
    page
}

#[async_trait]
impl Store for MemoryStore {
    async fn append(&self, append: Arc<Append>) -> Result<Appended, StoreError> {
        let _writer = self.log_writer.lock().await;
        self.append_now(&append)
    }

    async fn read_stream(&self, stream: &str, from: u64, limit: usize) -> Result<Page, StoreError> {
        let data = self.data.read();
        let from = usize::try_from(from).unwrap_or(usize::MAX);
        let indexes = data.streams.get(stream).and_then(|stream| stream.log_indexes.get(from..));
        Ok(fill(indexes.unwrap_or_default().iter().map(|&index| &data.log[index]), limit)
            .finish_stream())
    }

    async fn read_log(&self, read: &LogRead) -> Result<Page, StoreError> {
        let log = &self.data.read().log;
        let (older, newer) = log.split_at(log.partition_point(|event| event.position <= read.from));
        let is_wanted =
            |event: &&RecordedEvent| read.filter.matches(&event.stream, event.data.event_type());
        let page = match read.direction {
            Direction::Forward => fill(newer.iter().filter(is_wanted), read.limit),
            Direction::Backward => fill(older.iter().rev().filter(is_wanted), read.limit),
        };
        Ok(page.finish_log(read, (log.len() as u64).into()))
    }

    async fn head(&self) -> Result<Position, StoreError> {
        Ok(*self.head.borrow())
    }

    async fn next_hint(&self, after: Position) -> Position {
        self.head.subscribe().wait_for(|&head| head > after).await.map_or(after, |head| *head)
    }

    async fn find_key(&self, lookup: &KeyLookup) -> Result<Option<KeyRecord>, StoreError> {
        let data = self.data.read();
        let record =
            data.streams.get(&lookup.stream).and_then(|stream| stream.keys.get(&lookup.key));
        Ok(record.filter(|record| record.expires_at > lookup.now).cloned())
    }

    async fn destroy(&self) -> Result<(), StoreError> {
        *self.data.write() = Data::default();
        self.head.send_replace(Position::START);
        Ok(())
    }

    async fn list_keys(&self, from: Option<&str>) -> Result<Option<KeyPage>, StoreError> {
        let data = self.data.read();
        let after = KeyPage::after(from);
        let streams = data.streams.iter();
        let mut keys: Vec<_> = streams
            .flat_map(|(name, stream)| stream.keys.values().map(move |record| (&**name, record)))
            .filter(|(name, record)| (*name, &*record.key) > after)
            .collect();
        keys.sort_unstable_by_key(|&(name, record)| (name, &record.key));
        keys.truncate(PAGE_KEYS);
        let page = keys.into_iter().map(|(name, record)| (name.to_owned(), record.clone()));
        Ok(Some(KeyPage::sorted(page.collect())))
    }

    async fn confirm(&self) -> Result<(), StoreError> {
        Ok(())
    }

    fn tail_guard(&self) -> Option<&Arc<TailGuard>> {
        Some(&self.guard)
    }

    fn tags(&self) -> Option<&dyn Tags> {
        Some(self)
    }

    fn tables(&self) -> Option<&dyn Tables> {
        Some(self)
    }

    async fn read_slot(&self, kind: &str, key: &str) -> Result<Option<Slot>, StoreError> {
        Ok(self.data.read().slot(kind, key).cloned())
    }

    async fn write_slot(
        &self,
        kind: &str,
        key: &str,
        expected: Option<SlotVersion>,
        data: &[u8],
    ) -> Result<SlotVersion, StoreError> {
        let change = SlotChange::write(kind, key, expected.into(), data.to_vec());
        self.change_slots(vec![change]).await?.pop().ok_or(StoreError::SlotChanged)
    }

    async fn delete_slot(
        &self,
        kind: &str,
        key: &str,
        expected: SlotVersion,
    ) -> Result<(), StoreError> {
        self.change_slots(vec![SlotChange::delete(kind, key, Some(expected))]).await.map(drop)
    }

    async fn list_slots(
        &self,
        kind: &str,
        from: &str,
        limit: usize,
    ) -> Result<Vec<Slot>, StoreError> {
        let data = self.data.read();
        let slots =
            data.slots.get(kind).into_iter().flat_map(|slots| slots.range(from.to_owned()..));
        Ok(slots.take(limit).map(|(_, slot)| slot.clone()).collect())
    }

    fn is_transactional(&self) -> bool {
        true
    }

    async fn change_slots(&self, changes: Vec<SlotChange>) -> Result<Vec<SlotVersion>, StoreError> {
        self.data.write().change_all(changes)
    }
}
