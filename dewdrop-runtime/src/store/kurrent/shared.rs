//! Idempotency keys of streams that Java Dewdrop uses too.
//!
//! Java counts a stream's events to get its version, so one record that holds only keys would have
//! all its later writes refused. Such keys go to a second stream instead. No append spans two
//! streams, so one that brings events and keys first declares its keys there. Whichever of the two
//! comes second in that stream sees the other, and gives way.

use std::ops::ControlFlow;

use eventstore::{RecordedEvent, StreamPosition, StreamState};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::client::Server;
use super::record::{self, Extra, INTERNAL, KEYS_TYPE, Key};
use super::stream::{self, SKEW_MICROS};
use crate::clock::{Micros, from_micros, to_micros};
use crate::message::metadata::{AGGREGATE_CLASS, EVENT_CLASS};
use crate::store::{Append, Direction, EventData, ExpectedRevision, StoreError};

const DECLARED_TYPE: &str = "dewdrop.keysDeclared";

/// The keys of an append that can be stored for as long as the stream's last record is `after`.
#[derive(Serialize, Deserialize)]
struct Declaration {
    after: Option<u64>,
    keys: Vec<String>,
}

/// The end of a stream of keys, and what its recent records say about one append's keys.
#[derive(Default)]
pub(super) struct KeysTail {
    last: Option<u64>,
    time: Micros,
    /// The `after` of each declaration that names one of them.
    declared_after: Vec<Option<u64>>,
}

pub(super) fn keys_stream(stream: &str) -> String {
    format!("{INTERNAL}keys-{stream}")
}

/// The stream to which the keys in a record of `stream` belong.
pub(super) fn owner_of(stream: &str) -> &str {
    let owner = stream.strip_prefix(INTERNAL).and_then(|rest| rest.strip_prefix("keys-"));
    owner.unwrap_or(stream)
}

/// Whether Java wrote this record, or it was written for Java to read.
pub(super) fn shows_java(stored: &RecordedEvent) -> bool {
    let has = |key: &str| has_key(&stored.custom_metadata, key);
    has(AGGREGATE_CLASS) || (has(EVENT_CLASS) && !has("dewdrop"))
}

fn has_key(metadata: &[u8], key: &str) -> bool {
    memchr::memmem::find(metadata, format!("\"{key}\"").as_bytes()).is_some()
}

impl KeysTail {
    /// Fails with [`StoreError::DuplicateKey`] if one of the append's keys has just been stored.
    /// Those that came before its command was decided have been looked up by the caller.
    pub(super) async fn read(server: &Server, append: &Append) -> Result<Self, StoreError> {
        let times = append.keys.iter().map(|key| to_micros(key.stored_at));
        let oldest = times.min().unwrap_or_default().saturating_sub(SKEW_MICROS);
        let mut tail = Self::default();
        let mut is_taken = false;
        let visit = |stored: &RecordedEvent| {
            let (_, extra) = record::split(stored);
            if tail.last.is_none() {
                (tail.last, tail.time) = (Some(stored.revision), extra.time);
            }
            is_taken |= extra.takes_a_key_of(append);
            let declaration = serde_json::from_slice::<Declaration>(&stored.data).ok();
            let is_rival = |declared: &Declaration| {
                append.keys.iter().any(|key| declared.keys.contains(&key.key))
            };
            // To keys with no events a declaration counts, however old, while the stream is still there.
            let is_passed = declaration.as_ref().is_some_and(|declared| {
                matches!(append.expected, ExpectedRevision::Exact(last) if declared.after < Some(last))
            });
            tail.declared_after.extend(declaration.filter(is_rival).map(|declared| declared.after));
            let is_enough = extra.time < oldest && (is_passed || !append.events.is_empty());
            if is_enough { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        };
        let name = keys_stream(&append.stream);
        stream::scan(server, &name, Direction::Backward, StreamPosition::End, 32, visit).await?;
        if is_taken { Err(StoreError::DuplicateKey) } else { Ok(tail) }
    }

    /// Stores the keys of an append that has no events, or else declares them. `after` is the last
    /// record of the append's own stream, read after this tail.
    pub(super) async fn add(
        &self,
        server: &Server,
        append: &Append,
        after: Option<u64>,
    ) -> Result<(), StoreError> {
        let has_events = !append.events.is_empty();
        if !has_events && self.declared_after.contains(&after) {
            return Err(StoreError::Refused(format!(
                "an earlier try to write to {:?} may still be stored, until that stream has its next event",
                append.stream
            )));
        }
        // A search stops at the first record that is too old, so times never go back.
        let time =
            append.keys.iter().map(|key| to_micros(key.stored_at)).fold(self.time, Micros::max);
        let (kind, data, keys) = if has_events {
            let keys = append.keys.iter().map(|key| key.key.clone()).collect();
            (DECLARED_TYPE, serde_json::json!(Declaration { after, keys }).to_string(), Vec::new())
        } else {
            (KEYS_TYPE, "{}".to_owned(), append.keys.iter().map(Key::of).collect())
        };
        let event = EventData::new(Uuid::new_v4(), kind, from_micros(time), data.as_bytes(), b"{}");
        let record = record::encode(&event, &Extra { time, skipped: 0, keys })?;
        let expected = self.last.map_or(StreamState::NoStream, StreamState::StreamRevision);
        match server.append(&keys_stream(&append.stream), expected, vec![record]).await {
            // The events have not been sent.
            Err(StoreError::OutcomeUnknown(cause)) if has_events => Err(StoreError::Failed(cause)),
            outcome => outcome.map(drop),
        }
    }
}
