//! Our events as the server's records.
//!
//! What the server has no place for goes at the end of the metadata, under the key `dewdrop`, and
//! is cut off again on reading.

use std::time::SystemTime;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::shared;
use crate::clock::{from_micros, to_micros};
use crate::store::{Append, EventData, KeyRecord, RecordedEvent, StoreError};

/// The type of a record that holds keys and no event.
pub(super) const KEYS_TYPE: &str = "dewdrop.keys";
/// The start of the names of streams that hold slots.
pub(super) const INTERNAL: &str = "_dewdrop_";

const MARK: &[u8] = br#""dewdrop":"#;

#[derive(Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Extra {
    /// In microseconds. The server stamps records with its own clock.
    pub time: i64,
    /// How many key records the stream has up to here. They take a number, but no revision.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub skipped: u64,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub keys: Vec<Key>,
}

impl Extra {
    /// Whether it holds one of the append's keys, unexpired.
    pub(super) fn takes_a_key_of(&self, append: &Append) -> bool {
        let is_taken = |new: &KeyRecord| {
            self.keys.iter().any(|old| old.key == new.key && old.holds_at(new.stored_at))
        };
        append.keys.iter().any(is_taken)
    }
}

fn is_zero(number: &u64) -> bool {
    *number == 0
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Key {
    pub key: String,
    outcome: String,
    stored_at: i64,
    expires_at: i64,
}

impl Key {
    pub(super) fn of(record: &KeyRecord) -> Self {
        let stored_at = to_micros(record.stored_at);
        let expires_at = to_micros(record.expires_at);
        Self { key: record.key.clone(), outcome: record.outcome.clone(), stored_at, expires_at }
    }

    pub(super) fn holds_at(&self, time: SystemTime) -> bool {
        self.expires_at > to_micros(time)
    }

    pub(super) fn into_record(self) -> KeyRecord {
        let stored_at = from_micros(self.stored_at);
        KeyRecord::new(self.key, self.outcome, stored_at, from_micros(self.expires_at))
    }
}

/// A record whose id is fixed, so that the server knows a repeat of it.
pub(super) fn encode(
    event: &EventData,
    extra: &Extra,
) -> Result<eventstore::EventData, StoreError> {
    let unfit = |cause: &dyn std::fmt::Display| {
        StoreError::Failed(format!("the event {:?} cannot be stored: {cause}", event.event_type()))
    };
    let metadata = match event.metadata() {
        [b'{', entries @ .., b'}'] => {
            let comma: &[u8] = if entries.trim_ascii().is_empty() { b"" } else { b"," };
            [
                &b"{"[..],
                entries,
                comma,
                MARK,
                &serde_json::to_vec(extra).map_err(|error| unfit(&error))?,
                b"}",
            ]
            .concat()
        }
        other if extra.skipped == 0 && extra.keys.is_empty() => other.to_vec(),
        _ => return Err(unfit(&"its metadata is not a JSON object")),
    };
    Ok(record(event.event_type(), event.payload()).id(event.id()).metadata(metadata.into()))
}

/// Marked as JSON if it is, so that the server's tools show it.
pub(super) fn record(event_type: &str, payload: &[u8]) -> eventstore::EventData {
    let json = serde_json::from_slice::<&RawValue>(payload)
        .ok()
        .filter(|json| json.get().len() == payload.len());
    let as_json = json.and_then(|json| eventstore::EventData::json(event_type, &json).ok());
    as_json.unwrap_or_else(|| {
        eventstore::EventData::binary(event_type, Bytes::copy_from_slice(payload))
    })
}

/// The metadata as it was given to us, and what we added.
pub(super) fn split(record: &eventstore::RecordedEvent) -> (Vec<u8>, Extra) {
    let metadata = &record.custom_metadata[..];
    let ours = memchr::memmem::rfind(metadata, MARK).and_then(|at| {
        let extra = serde_json::from_slice(metadata[at + MARK.len()..].strip_suffix(b"}")?).ok()?;
        let before = &metadata[..at];
        Some(([before.strip_suffix(b",").unwrap_or(before), b"}"].concat(), extra))
    });
    ours.unwrap_or_else(|| {
        // In ticks of 100 ns; the client's own `created` keeps whole seconds only.
        let ticks = record.metadata.get("created").and_then(|ticks| ticks.parse::<i64>().ok());
        (metadata.to_vec(), Extra { time: ticks.unwrap_or(0) / 10, ..Extra::default() })
    })
}

/// `None` for the server's own records, slots and keys.
pub(super) fn decode(record: &eventstore::RecordedEvent) -> Option<RecordedEvent> {
    let stream = panic_free_name(record)?;
    let event_type = record.event_type.as_str();
    if stream.starts_with('$')
        || stream.starts_with(INTERNAL)
        || event_type.starts_with('$')
        || event_type == KEYS_TYPE
    {
        return None;
    }
    let (metadata, extra) = split(record);
    let data =
        EventData::new(record.id, event_type, from_micros(extra.time), &record.data, &metadata);
    // A read of a stream gives no position for the events of a legacy transaction.
    let position = Some(record.position.commit).filter(|&commit| commit != u64::MAX).unwrap_or(0);
    let revision = record.revision.saturating_sub(extra.skipped);
    Some(RecordedEvent::new(stream, revision, position.into(), data))
}

/// The keys that a record holds, each with its stream.
pub(super) fn keys(record: &eventstore::RecordedEvent) -> Vec<(String, KeyRecord)> {
    let Some(stream) = panic_free_name(record).map(shared::owner_of) else { return Vec::new() };
    split(record).1.keys.into_iter().map(|key| (stream.to_owned(), key.into_record())).collect()
}

/// The client's own accessor panics on a name that is not UTF-8, and no stream of ours has one.
pub(super) fn panic_free_name(record: &eventstore::RecordedEvent) -> Option<&str> {
    crate::panics::catch("the KurrentDB client", || record.stream_id()).ok()
}
