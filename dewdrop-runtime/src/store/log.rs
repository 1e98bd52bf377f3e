//! The types of the log's requests and replies: appends, key lookups, filters and pages.

use std::sync::Arc;
use std::time::SystemTime;

use super::tags::{Boundary, EventTags};
use super::{SlotChange, StoreError};
use crate::limits::PAGE_BYTES;
use crate::message::naming::category_of;
use crate::message::stored::{EventData, RecordedEvent};
use crate::message::{EventType, Position};

/// Where a stream must be for an append to succeed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ExpectedRevision {
    /// The stream may be at any revision.
    Any,
    /// The stream must have no events.
    NoStream,
    /// The stream's last event must have this revision.
    Exact(u64),
}

impl ExpectedRevision {
    /// The revision of the next event, in a stream whose last event has the revision `actual`.
    ///
    /// # Errors
    /// If the stream is not where this expects it.
    pub fn check(self, actual: Option<u64>) -> Result<u64, StoreError> {
        if self == Self::Any || self == Self::at(actual) {
            Ok(actual.map_or(0, |revision| revision.saturating_add(1)))
        } else {
            Err(StoreError::WrongRevision { actual })
        }
    }

    pub(crate) fn at(revision: Option<u64>) -> Self {
        revision.map_or(Self::NoStream, Self::Exact)
    }
}

/// Events and idempotency keys that are stored together, in one stream. Either list may be empty.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Append {
    /// The stream.
    pub stream: Arc<str>,
    /// The revision that the stream must be at.
    pub expected: ExpectedRevision,
    /// The events, in order.
    pub events: Vec<EventData>,
    /// Keys that the stream must not have yet, unless expired. A store may leave this check to
    /// `expected`, if a key without events also fails a writer that has not seen it.
    pub keys: Vec<KeyRecord>,
    /// New slots to store with the events. Each is a write that expects no slot, and a slot that
    /// exists stays as it is. Only a [transactional](super::Store::is_transactional) store gets
    /// any.
    pub slots: Vec<SlotChange>,
    /// More keys that the stream must not have, each with the time that judges its expiry. They are
    /// not stored. Only a SQL store or a store with tags gets any.
    pub(crate) unused_keys: Vec<(String, SystemTime)>,
    /// Whether the stream belongs to an aggregate that Java Dewdrop writes too.
    #[cfg_attr(
        not(feature = "eventstore"),
        allow(dead_code, reason = "Java uses only that store")
    )]
    pub(crate) is_shared: bool,
    /// Tags, conditions and further streams.
    #[doc(hidden)]
    pub boundary: Boundary,
}

impl Append {
    /// An append with no keys.
    pub fn new(
        stream: impl Into<Arc<str>>,
        expected: ExpectedRevision,
        events: Vec<EventData>,
    ) -> Self {
        let stream = stream.into();
        Self {
            stream,
            expected,
            events,
            keys: Vec::new(),
            slots: Vec::new(),
            unused_keys: Vec::new(),
            is_shared: false,
            boundary: Boundary::default(),
        }
    }

    /// This append with one more key.
    #[must_use]
    pub fn with_key(mut self, key: KeyRecord) -> Self {
        self.keys.push(key);
        self
    }

    /// This append, and those that are stored with it.
    pub(crate) fn parts(&self) -> impl Iterator<Item = &Self> {
        std::iter::once(self).chain(&self.boundary.rest)
    }

    /// The events of this part, each with its stream and its tags.
    pub(crate) fn own_events(
        &self,
    ) -> impl Iterator<Item = (&str, &EventData, Option<&EventTags>)> {
        let tags = self.boundary.tags.iter().map(Option::as_ref).chain(std::iter::repeat(None));
        self.events.iter().zip(tags).map(|(event, tags)| (&*self.stream, event, tags))
    }

    /// The same for all parts, in the order in which they are stored.
    pub(crate) fn all_events(
        &self,
    ) -> impl Iterator<Item = (&str, &EventData, Option<&EventTags>)> {
        self.parts().flat_map(Self::own_events)
    }

    /// The keys that this part's stream must not have, each with the time that judges its expiry.
    pub(crate) fn checked_keys(&self) -> impl Iterator<Item = (&str, SystemTime)> {
        let new = self.keys.iter().map(|record| (&*record.key, record.stored_at));
        new.chain(self.unused_keys.iter().map(|(key, now)| (&**key, *now)))
    }

    #[cfg(any(feature = "sqlite", feature = "postgres"))]
    pub(crate) fn size(&self) -> usize {
        self.events.iter().map(EventData::size).sum::<usize>()
            + self.keys.iter().map(|key| key.outcome.len()).sum::<usize>()
            + self.slots.iter().map(SlotChange::size).sum::<usize>()
            + self.boundary.rest.iter().map(Self::size).sum::<usize>()
    }
}

/// Where an append's events went.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Appended {
    /// The revision of the first event, or the stream's next revision if there was none.
    pub first_revision: u64,
    /// Each event's position.
    pub positions: Vec<Position>,
}

impl Appended {
    /// Events from `first_revision` on, at these positions.
    pub fn new(first_revision: u64, positions: impl IntoIterator<Item = Position>) -> Self {
        Self { first_revision, positions: positions.into_iter().collect() }
    }

    /// `count` events at the positions that directly follow `head`.
    pub(crate) fn following(head: u64, first_revision: u64, count: usize) -> Self {
        Self::new(first_revision, (head + 1..).take(count).map(Position::from))
    }
}

/// An idempotency key, and what came of the command that carried it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct KeyRecord {
    /// The key, which belongs to one stream.
    pub key: String,
    /// The outcome, as JSON.
    pub outcome: String,
    /// When the key was stored. Other keys that have expired by then may be dropped.
    pub stored_at: SystemTime,
    /// The time from which the store may forget the key.
    pub expires_at: SystemTime,
}

impl KeyRecord {
    /// A record with these parts.
    pub fn new(
        key: impl Into<String>,
        outcome: impl Into<String>,
        stored_at: SystemTime,
        expires_at: SystemTime,
    ) -> Self {
        Self { key: key.into(), outcome: outcome.into(), stored_at, expires_at }
    }

    /// A record that never expires, since the effect or follow-up that it guards may be delivered
    /// at any later time.
    pub(crate) fn lasting(key: &str, outcome: impl Into<String>, stored_at: SystemTime) -> Self {
        Self::new(key, outcome, stored_at, crate::clock::from_micros(i64::MAX))
    }
}

/// A search for an idempotency key.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct KeyLookup {
    /// The stream that the key belongs to.
    pub stream: Arc<str>,
    /// The key.
    pub key: String,
    /// A store with no index of keys need not look further back than this.
    pub since: SystemTime,
    /// The time by which expiry is judged.
    pub now: SystemTime,
    /// Whether Java Dewdrop writes the stream too, as in an [`Append`].
    #[cfg_attr(
        not(feature = "eventstore"),
        allow(dead_code, reason = "Java uses only that store")
    )]
    pub(crate) is_shared: bool,
}

impl KeyLookup {
    /// A search with these parts.
    pub fn new(
        stream: impl Into<Arc<str>>,
        key: impl Into<String>,
        since: SystemTime,
        now: SystemTime,
    ) -> Self {
        Self { stream: stream.into(), key: key.into(), since, now, is_shared: false }
    }
}

/// Which events a reader wants: those that match any part. The default matches none.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Filter {
    /// Whether every event matches.
    pub everything: bool,
    /// Categories, as [`category_of`] gives them.
    pub categories: Vec<String>,
    /// Whole stream names.
    pub streams: Vec<String>,
    /// Stored names of event types.
    pub event_types: Vec<String>,
}

impl Filter {
    /// Matches every event.
    #[must_use]
    pub fn all() -> Self {
        Self { everything: true, ..Self::default() }
    }

    /// Also matches the streams of a category.
    #[must_use]
    pub fn or_category(mut self, category: impl Into<String>) -> Self {
        add(&mut self.categories, category.into());
        self
    }

    /// Also matches one stream.
    #[must_use]
    pub fn or_stream(mut self, stream: impl Into<String>) -> Self {
        add(&mut self.streams, stream.into());
        self
    }

    /// Also matches one event type.
    #[must_use]
    pub fn or_event_type(mut self, event_type: impl Into<String>) -> Self {
        add(&mut self.event_types, event_type.into());
        self
    }

    /// Whether an event of this stream and type matches.
    #[must_use]
    pub fn matches(&self, stream: &str, event_type: &str) -> bool {
        let has = |names: &[String], name: &str| names.iter().any(|candidate| candidate == name);
        self.everything
            || has(&self.categories, category_of(stream))
            || has(&self.streams, stream)
            || has(&self.event_types, event_type)
    }

    /// Matches an event type under its name and its aliases.
    pub(crate) fn of_type(event: &EventType) -> Self {
        event.stored_names().fold(Self::default(), Self::or_event_type)
    }

    pub(crate) fn union<'a>(filters: impl IntoIterator<Item = &'a Self>) -> Self {
        filters.into_iter().fold(Self::default(), |mut union, filter| {
            union.everything |= filter.everything;
            union = filter.categories.iter().fold(union, Self::or_category);
            union = filter.streams.iter().fold(union, Self::or_stream);
            filter.event_types.iter().fold(union, Self::or_event_type)
        })
    }
}

fn add(names: &mut Vec<String>, name: String) {
    if !names.contains(&name) {
        names.push(name);
    }
}

/// The order of a read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// Oldest first.
    Forward,
    /// Newest first.
    Backward,
}

/// A request for one page of the whole log.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct LogRead {
    /// The order.
    pub direction: Direction,
    /// Forward, the page holds events after this position; backward, events at or before it.
    pub from: Position,
    /// Which events.
    pub filter: Arc<Filter>,
    /// The most events wanted; at least 1.
    pub limit: usize,
    /// For a forward read: most events of the page before matched, so a scan may beat an index.
    #[cfg_attr(
        not(any(feature = "sqlite", feature = "postgres")),
        allow(dead_code, reason = "no other store has indexes")
    )]
    pub(crate) is_dense: bool,
}

impl LogRead {
    /// Events after `after`, oldest first.
    pub fn forward(after: Position, filter: impl Into<Arc<Filter>>, limit: usize) -> Self {
        Self {
            direction: Direction::Forward,
            from: after,
            filter: filter.into(),
            limit,
            is_dense: false,
        }
    }

    /// Events at or before `newest`, newest first. `newest` comes from [`super::Store::head`] or
    /// from an earlier backward page.
    pub fn backward(newest: Position, filter: impl Into<Arc<Filter>>, limit: usize) -> Self {
        Self {
            direction: Direction::Backward,
            from: newest,
            filter: filter.into(),
            limit,
            is_dense: false,
        }
    }
}

/// Some events of a read. A store may end a page early, at about 4 MiB.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Page {
    /// The events.
    pub events: Vec<RecordedEvent>,
    /// In a read of the whole log, the `from` of the next page. It moves past events that the
    /// filter left out, so the last forward page reaches the head.
    pub next: Position,
    /// Whether the read is known to have reached the end.
    pub is_last: bool,
    /// In a read of a stream whose events have all been truncated away, its last revision.
    pub truncated_at: Option<u64>,
}

impl Page {
    /// A page with these parts.
    #[must_use]
    pub fn new(events: Vec<RecordedEvent>, next: Position, is_last: bool) -> Self {
        Self { events, next, is_last, truncated_at: None }
    }
}

/// Fills a page up to its limits.
pub(crate) struct PageBuilder {
    events: Vec<RecordedEvent>,
    limit: usize,
    size: usize,
}

impl PageBuilder {
    pub(crate) fn new(limit: usize) -> Self {
        Self { events: Vec::new(), limit: limit.max(1), size: 0 }
    }

    pub(crate) fn push(&mut self, event: RecordedEvent) {
        self.size += event.data.weight();
        self.events.push(event);
    }

    pub(crate) fn is_full(&self) -> bool {
        self.events.len() >= self.limit || self.size >= PAGE_BYTES
    }

    #[cfg(feature = "eventstore")]
    pub(crate) fn into_events(self) -> Vec<RecordedEvent> {
        self.events
    }

    pub(crate) fn finish_stream(self) -> Page {
        let is_last = !self.is_full();
        Page::new(self.events, Position::START, is_last)
    }

    /// `head` is where the log ended when the events were read.
    pub(crate) fn finish_log(self, read: &LogRead, head: Position) -> Page {
        let last = self.events.last().map(|event| event.position).filter(|_| self.is_full());
        let (next, is_last) = match (read.direction, last) {
            (Direction::Forward, Some(last)) => (last, last >= head),
            (Direction::Forward, None) => (head.max(read.from), true),
            (Direction::Backward, Some(last)) => (u64::from(last).saturating_sub(1).into(), false),
            (Direction::Backward, None) => (Position::START, true),
        };
        Page::new(self.events, next, is_last)
    }
}
