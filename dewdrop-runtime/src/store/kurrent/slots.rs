//! Slots: each is a stream that keeps its last record, whose number is the version.
//!
//! An index stream for each kind notes when a key is made and deleted. A key is noted before its
//! slot exists and after it is gone, so the index may name too many but never too few.

use std::collections::{BTreeMap, HashMap};
use std::ops::{Bound, ControlFlow};
use std::sync::Arc;

use eventstore::{RecordedEvent, StreamPosition, StreamState};
use futures_util::future::try_join_all;
use uuid::Uuid;

use super::client::Server;
use super::record::{INTERNAL, record};
use super::stream;
use crate::limits::PAGE_EVENTS;
use crate::store::{Direction, Slot, SlotVersion, StoreError};

const READS_AT_ONCE: usize = 32;
const VALUE: &str = "dewdrop.slot";
const DELETED: &str = "dewdrop.slotDeleted";
const INDEXED: &str = "dewdrop.slotIndexed";

/// An index record: the key, the slot's record number, and whether it exists from there on.
type IndexEntry = (String, u64, bool);

fn slot_stream(kind: &str, key: &str) -> String {
    format!("{INTERNAL}slot-{}:{kind}:{key}", kind.len())
}

fn index_stream(kind: &str) -> String {
    format!("{INTERNAL}index-{kind}")
}

async fn last_record(server: &Server, stream: &str) -> Result<Option<RecordedEvent>, StoreError> {
    Ok(server.read_stream(stream, Direction::Backward, StreamPosition::End, 1).await?.records.pop())
}

async fn append(
    server: &Server,
    stream: &str,
    expected: StreamState,
    kind: &str,
    data: &[u8],
) -> Result<u64, StoreError> {
    match server.append(stream, expected, vec![record(kind, data).id(Uuid::new_v4())]).await {
        Err(StoreError::WrongRevision { .. }) => Err(StoreError::SlotChanged),
        outcome => outcome.map(|written| written.next_expected_version),
    }
}

async fn note(server: &Server, kind: &str, entry: IndexEntry) -> Result<(), StoreError> {
    let json = serde_json::json!(entry).to_string();
    append(server, &index_stream(kind), StreamState::Any, INDEXED, json.as_bytes()).await.map(drop)
}

pub(super) async fn read(
    server: &Server,
    kind: &str,
    key: &str,
) -> Result<Option<Slot>, StoreError> {
    let last =
        last_record(server, &slot_stream(kind, key)).await?.filter(|last| last.event_type == VALUE);
    Ok(last.map(|last| Slot::new(key, last.revision.into(), last.data.to_vec())))
}

pub(super) async fn write(
    server: &Server,
    kind: &str,
    key: &str,
    expected: Option<SlotVersion>,
    data: &[u8],
) -> Result<SlotVersion, StoreError> {
    let stream = slot_stream(kind, key);
    let state = match expected {
        Some(version) => StreamState::StreamRevision(version.into()),
        // These steps do not change the slot, whatever becomes of them.
        None => prepare(server, kind, key, &stream).await.map_err(|error| match error {
            StoreError::OutcomeUnknown(cause) => StoreError::Failed(cause),
            other => other,
        })?,
    };
    append(server, &stream, state, VALUE, data).await.map(SlotVersion::from)
}

/// Gets ready to make a slot, and gives the state that its stream must still be in.
async fn prepare(
    server: &Server,
    kind: &str,
    key: &str,
    stream: &str,
) -> Result<StreamState, StoreError> {
    let (state, number) = match last_record(server, stream).await? {
        Some(last) if last.event_type == VALUE => return Err(StoreError::SlotChanged),
        Some(deleted) => (StreamState::StreamRevision(deleted.revision), deleted.revision + 1),
        None => {
            let metadata = format!("$${stream}");
            append(server, &metadata, StreamState::Any, "$metadata", br#"{"$maxCount":1}"#).await?;
            (StreamState::NoStream, 0)
        }
    };
    note(server, kind, (key.to_owned(), number, true)).await?;
    Ok(state)
}

pub(super) async fn delete(
    server: &Server,
    kind: &str,
    key: &str,
    expected: SlotVersion,
) -> Result<(), StoreError> {
    let expected = StreamState::StreamRevision(expected.into());
    let number = append(server, &slot_stream(kind, key), expected, DELETED, b"{}").await?;
    if let Err(error) = note(server, kind, (key.to_owned(), number, false)).await {
        tracing::warn!(kind, key, %error, "a deleted slot stays in its index, which only slows listings");
    }
    Ok(())
}

/// Each kind's index as far as it has been read, so that a listing reads only what is new.
#[derive(Default)]
pub(super) struct Indexes(parking_lot::Mutex<HashMap<String, Arc<tokio::sync::Mutex<Index>>>>);

#[derive(Default)]
struct Index {
    next: u64,
    /// Each key, and the number of the record that made its slot.
    keys: BTreeMap<String, u64>,
}

impl Indexes {
    pub(super) async fn list(
        &self,
        server: &Server,
        kind: &str,
        from: &str,
        limit: usize,
    ) -> Result<Vec<Slot>, StoreError> {
        let index = Arc::clone(self.0.lock().entry(kind.to_owned()).or_default());
        index.lock().await.catch_up(server, &index_stream(kind)).await?;
        let mut slots = Vec::new();
        let mut from = Bound::Included(from.to_owned());
        while slots.len() < limit {
            let index = index.lock().await;
            let keys = index.keys.range((from, Bound::Unbounded)).map(|(key, _)| key.clone());
            let keys: Vec<_> = keys.take(READS_AT_ONCE.min(limit - slots.len())).collect();
            drop(index);
            let Some(last) = keys.last() else { break };
            from = Bound::Excluded(last.clone());
            let found = try_join_all(keys.iter().map(|key| read(server, kind, key))).await?;
            slots.extend(found.into_iter().flatten());
        }
        Ok(slots)
    }
}

impl Index {
    async fn catch_up(&mut self, server: &Server, stream: &str) -> Result<(), StoreError> {
        let start = StreamPosition::Position(self.next);
        let mut damage = None;
        let note = |stored: &RecordedEvent| {
            match serde_json::from_slice::<IndexEntry>(&stored.data) {
                Ok((key, number, _)) if self.keys.get(&key) > Some(&number) => {}
                Ok((key, number, true)) => drop(self.keys.insert(key, number)),
                Ok((key, _, false)) => drop(self.keys.remove(&key)),
                Err(error) => {
                    damage = Some(format!(
                        "record {} of {stream:?} is damaged: {error}",
                        stored.revision
                    ));
                    return ControlFlow::Break(());
                }
            }
            self.next = stored.revision + 1;
            ControlFlow::Continue(())
        };
        stream::scan(server, stream, Direction::Forward, start, PAGE_EVENTS, note).await?;
        damage.map_or(Ok(()), |damage| Err(StoreError::Failed(damage)))
    }
}
