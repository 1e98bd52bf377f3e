//! Slots: each is a stream that keeps its last record, whose number is the version.
//!
//! An index stream for each kind notes when a key is made and deleted. A key is noted before its
//! slot exists and after it is gone, so the index may name too many but never too few.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use eventstore::{RecordedEvent, StreamPosition, StreamState};
use uuid::Uuid;

use super::client::Server;
use super::record::{INTERNAL, record};
use super::stream;
use crate::limits::PAGE_EVENTS;
use crate::store::{Direction, Slot, SlotVersion, StoreError};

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
            append(
                server,
                &format!("$${stream}"),
                StreamState::Any,
                "$metadata",
                br#"{"$maxCount":1}"#,
            )
            .await?;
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
    let number = append(
        server,
        &slot_stream(kind, key),
        StreamState::StreamRevision(expected.into()),
        DELETED,
        b"{}",
    )
    .await?;
    if let Err(error) = note(server, kind, (key.to_owned(), number, false)).await {
        tracing::warn!(kind, key, %error, "a deleted slot stays in its index, which only slows listings");
    }
    Ok(())
}

pub(super) async fn list(
    server: &Server,
    kind: &str,
    from: &str,
    limit: usize,
) -> Result<Vec<Slot>, StoreError> {
    let (mut latest, mut damage) = (BTreeMap::<String, (u64, bool)>::new(), None);
    stream::scan(
        server,
        &index_stream(kind),
        Direction::Forward,
        StreamPosition::Start,
        PAGE_EVENTS,
        |stored| {
            match serde_json::from_slice::<IndexEntry>(&stored.data) {
                Ok((key, number, exists)) if *key >= *from => {
                    let known = latest.entry(key).or_default();
                    *known = (number, exists).max(*known);
                }
                Ok(_) => {}
                Err(error) => {
                    damage = Some(format!(
                        "record {} of {:?} is damaged: {error}",
                        stored.revision,
                        index_stream(kind)
                    ))
                }
            }
            ControlFlow::Continue(())
        },
    )
    .await?;
    if let Some(damage) = damage {
        return Err(StoreError::Failed(damage));
    }
    let mut slots = Vec::new();
    for (key, (_, exists)) in latest {
        if exists && slots.len() < limit {
            slots.extend(read(server, kind, &key).await?);
        }
    }
    Ok(slots)
}
