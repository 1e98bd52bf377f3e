//! Events as stores take and give them.

use std::sync::Arc;
use std::time::SystemTime;

use bytes::{Bytes, BytesMut};
use uuid::Uuid;

use super::position::Position;

/// An event's bytes, without a place in the log. Clones share the bytes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct EventData {
    id: Uuid,
    event_type: Arc<str>,
    time: SystemTime,
    /// The payload, then the metadata.
    body: Bytes,
    payload_length: usize,
}

impl EventData {
    /// An event with this payload and this metadata, which is a JSON object.
    pub fn new(
        id: Uuid,
        event_type: impl Into<Arc<str>>,
        time: SystemTime,
        payload: &[u8],
        metadata: &[u8],
    ) -> Self {
        let body = [payload, metadata].concat().into();
        Self { id, event_type: event_type.into(), time, body, payload_length: payload.len() }
    }

    /// The event's own id.
    #[must_use]
    pub fn id(&self) -> Uuid {
        self.id
    }

    /// The name of its type.
    #[must_use]
    pub fn event_type(&self) -> &str {
        &self.event_type
    }

    /// When it happened. Stores keep whole microseconds.
    #[must_use]
    pub fn timestamp(&self) -> SystemTime {
        self.time
    }

    /// The payload, byte for byte as it was written.
    #[must_use]
    pub fn payload(&self) -> &[u8] {
        &self.body[..self.payload_length]
    }

    /// The metadata, byte for byte as it was written.
    #[must_use]
    pub fn metadata(&self) -> &[u8] {
        &self.body[self.payload_length..]
    }

    /// A copy that keeps no [`SharedBuffer`] alive.
    pub(crate) fn detached(&self) -> Self {
        Self { body: Bytes::copy_from_slice(&self.body), ..self.clone() }
    }

    pub(crate) fn size(&self) -> usize {
        self.body.len()
    }

    /// Its size as it counts towards a page. Decoded, each small JSON object can take a hundred
    /// times its text, so a page holds fewer events that are full of those.
    pub(crate) fn weight(&self) -> usize {
        match self.payload() {
            // A page's count of events bounds these.
            payload if payload.len() <= 256 => self.size(),
            payload => self.size() + 64 * memchr::memchr_iter(b'{', payload).count(),
        }
    }
}

/// Lets neighbours in a page share one allocation, since a replay would spend much of its time on
/// one for each event. Whoever keeps few events for long should [detach](EventData::detached) them.
#[derive(Default)]
#[cfg_attr(
    not(any(feature = "sqlite", feature = "postgres")),
    allow(dead_code, reason = "for the SQL stores")
)]
pub(crate) struct SharedBuffer {
    rest: BytesMut,
    /// How many bytes have been handed out. A short page takes no more than it needs.
    used: usize,
}

#[cfg(any(feature = "sqlite", feature = "postgres"))]
impl SharedBuffer {
    const BYTES: usize = 8 << 10;

    /// As [`EventData::new`].
    pub(crate) fn event(
        &mut self,
        id: Uuid,
        event_type: Arc<str>,
        time: SystemTime,
        payload: &[u8],
        metadata: &[u8],
    ) -> EventData {
        let size = payload.len() + metadata.len();
        if self.rest.capacity() < size {
            self.rest = BytesMut::with_capacity(size.max(self.used.min(Self::BYTES)));
        }
        self.used += size;
        self.rest.extend_from_slice(payload);
        self.rest.extend_from_slice(metadata);
        let body = self.rest.split().freeze();
        EventData { id, event_type, time, body, payload_length: payload.len() }
    }
}

/// An event at its place in the log.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RecordedEvent {
    /// The stream that holds it.
    pub stream: Arc<str>,
    /// Its number within that stream, from 0.
    pub revision: u64,
    /// Its place in the whole log.
    pub position: Position,
    /// What was written.
    pub data: EventData,
}

impl RecordedEvent {
    /// `data` at the given place.
    pub fn new(
        stream: impl Into<Arc<str>>,
        revision: u64,
        position: Position,
        data: EventData,
    ) -> Self {
        Self { stream: stream.into(), revision, position, data }
    }
}
