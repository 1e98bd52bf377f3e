//! The index of tags, as far as a store knows it: rows of a number and a position.
//!
//! Invariant: an index says up to where it has the tags of every event of its types. A later event
//! of those types matches every query, since a writer that does not know the tags may have stored
//! it. So a query may find too much, and never too little.

pub(super) mod local;
pub(super) mod personal;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;

pub use self::personal::PersonalTags;
pub(crate) use self::personal::key_tag;
use super::session::Session;
use super::{Append, Appended, Page, RecordedEvent, StoreError, category_of};
use crate::message::Position;
use crate::message::naming::name_in;
use crate::message::tag::Tag;

/// An index that is only queried is moved on once it is this far behind the log, so that a query
/// need not pass over more events of other stream prefixes.
pub(super) const LONGEST_LAG: u64 = 4096;

/// The tags of one event type, as one release of a program reads them.
#[derive(Debug)]
pub struct TagIndex {
    /// Changes with anything that changes an event's tags.
    pub id: i64,
    /// The stream prefix of the events, which is empty or ends with a dot.
    pub prefix: String,
    /// The type's stored names.
    pub types: Vec<String>,
    /// Set if some of the tags come from personal values.
    pub personal: Option<PersonalTags>,
}

impl TagIndex {
    /// A tag's number in this index's rows.
    pub(crate) fn row_tag(&self, tag: &Tag) -> i64 {
        let keyed = self.personal.as_ref().and_then(|personal| personal.row_tag(self.id, tag));
        keyed.unwrap_or(self.id ^ tag.hash.cast_signed())
    }

    /// The numbers of an event's rows.
    pub(crate) fn row_tags(&self, tags: &[Tag]) -> Vec<i64> {
        let mut numbers: Vec<_> = tags.iter().map(|tag| self.row_tag(tag)).collect();
        if self.personal.is_some() {
            let mut sorted = numbers.clone();
            sorted.sort_unstable();
            // A number that two tags share has to outlive either's erasure.
            let is_shared = |number| {
                sorted.get(sorted.partition_point(|&one| one < number) + 1) == Some(&number)
            };
            let own = tags.iter().zip(&numbers).filter(|&(_, &number)| !is_shared(number));
            let traces: Vec<_> =
                own.filter_map(|(tag, &number)| Some(personal::traces(tag.key?, number))).collect();
            numbers.extend(traces.into_iter().flatten());
            numbers.sort_unstable();
        }
        numbers.dedup();
        numbers
    }

    pub(crate) fn has(&self, stream: &str, event_type: &str) -> bool {
        self.types.iter().any(|own| own == event_type)
            && name_in(&self.prefix, category_of(stream)).is_some()
    }
}

/// All tags of one event.
#[derive(Clone, Debug)]
pub struct EventTags {
    /// The index of the event's type.
    pub index: Arc<TagIndex>,
    /// Each is a hash of the index, the tag's name and its value. No two are the same.
    pub tags: Vec<i64>,
}

/// The events of one type that have all of some tags, and lie after a position.
#[derive(Clone, Debug)]
pub struct TagQuery {
    /// The index of the type.
    pub index: Arc<TagIndex>,
    /// With none, every event of the type matches.
    pub tags: Vec<i64>,
    /// Only later events match.
    pub after: Position,
    /// The most positions wanted; at least 1.
    pub limit: usize,
}

/// What one query has found.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Matches {
    /// The first events that are known to match, in order.
    pub tagged: Vec<Position>,
    /// The first events of the type that the index may lack, in order.
    pub unindexed: Vec<Position>,
}

impl Matches {
    /// Fails if the query, as a condition, is broken.
    pub(super) fn check(&self) -> Result<(), StoreError> {
        match (self.tagged.is_empty(), self.unindexed.is_empty()) {
            (false, _) => Err(StoreError::ConditionFailed),
            (true, false) => Err(StoreError::Unindexed),
            (true, true) => Ok(()),
        }
    }
}

/// The answer to some queries, from one state of the log.
#[derive(Clone, Debug)]
pub struct Found {
    /// Where the log ended.
    pub head: Position,
    /// One for each query.
    pub matches: Vec<Matches>,
}

/// The tags of stored events.
#[derive(Clone, Debug)]
pub struct Backfill {
    /// The index's id.
    pub index: i64,
    /// Each tag, with its event's position.
    pub rows: Vec<(i64, Position)>,
    /// The rows are those of all events after this position and up to `to`.
    pub after: Position,
    /// See `after`.
    pub to: Position,
}

/// What an [`Append`] has for tags and decisions. Only a store with [`Tags`] gets any of it.
#[derive(Clone, Debug, Default)]
pub struct Boundary {
    /// The tags of each of the append's own events. Those past its end have none.
    pub tags: Vec<Option<EventTags>>,
    /// The append fails if one of these finds an event.
    pub conditions: Vec<TagQuery>,
    /// Appends that are stored after this one, all or nothing, at the positions that follow. They
    /// have no `conditions`, `rest` or slots. Each expects a revision from before the whole append.
    pub rest: Vec<Append>,
}

impl Boundary {
    #[cfg(feature = "postgres")]
    pub(super) fn is_empty(&self) -> bool {
        self.tags.is_empty() && self.conditions.is_empty() && self.rest.is_empty()
    }
}

/// The indexes that stay whole when `appends` are stored, each with whether they add to it.
pub(super) fn kept_indexes<'a>(appends: &[&'a Append]) -> Vec<(&'a Arc<TagIndex>, bool)> {
    let events = || appends.iter().flat_map(|append| append.all_events());
    let written = events().filter_map(|(.., tags)| Some((&tags?.index, true)));
    let queries = appends.iter().flat_map(|append| &append.boundary.conditions);
    let queried = queries.filter(|query| !query.tags.is_empty()).map(|query| (&query.index, false));
    let mut indexes: Vec<(&Arc<TagIndex>, bool)> = Vec::new();
    for (index, is_written) in written.chain(queried) {
        if indexes.iter().all(|(other, _)| other.id != index.id) {
            indexes.push((index, is_written));
        }
    }
    indexes.retain(|(index, _)| {
        events().all(|(stream, event, tags)| {
            tags.is_some_and(|tags| tags.index.id == index.id)
                || !index.has(stream, event.event_type())
        })
    });
    indexes
}

/// A store that keeps the [`Boundary`] of an append.
#[async_trait]
pub trait Tags: Send + Sync {
    /// Makes the index's tables, if they are missing. Fails with [`StoreError::Refused`] if they
    /// cannot be made, or if this node may write events and not tags.
    async fn prepare_tags(&self) -> Result<(), StoreError>;

    /// The positions that match each query.
    async fn find_tagged(&self, queries: Vec<TagQuery>) -> Result<Found, StoreError>;

    /// The events at these ascending positions. The answer may end early, at about 4 MiB.
    async fn read_at(&self, positions: &[Position]) -> Result<Vec<RecordedEvent>, StoreError>;

    /// The position up to which an index has every event.
    async fn indexed_to(&self, index: i64) -> Result<Position, StoreError>;

    /// Stores the rows. If the index reaches `backfill.after`, it then reaches `backfill.to`.
    async fn backfill(&self, backfill: Backfill) -> Result<(), StoreError>;

    /// Removes the rows of the personal values whose keys have these key tags, as `personal.rs`
    /// describes. A store whose tables are missing has none.
    async fn remove_personal(&self, key_tags: Vec<i64>) -> Result<(), StoreError>;

    /// Keeps all other writers out of the log. The store may end that once the lock has been idle
    /// for `patience`. `None` if the store has no connection to spare for reads meanwhile.
    async fn lock_log(&self, patience: Duration) -> Result<Option<Box<dyn LockedLog>>, StoreError>;
}

/// The log, while nobody else can append to it. Dropping this ends the lock.
#[async_trait]
pub trait LockedLog: Send {
    /// As [`Tags::find_tagged`].
    async fn find_tagged(&mut self, queries: Vec<TagQuery>) -> Result<Found, StoreError>;

    /// As [`Tags::read_at`].
    async fn read_at(&mut self, positions: &[Position]) -> Result<Vec<RecordedEvent>, StoreError>;

    /// A page of a stream, from revision `from` on.
    async fn read_stream(&mut self, stream: &str, from: u64) -> Result<Page, StoreError>;

    /// Stores `append`, and ends the lock.
    async fn append_and_unlock(
        self: Box<Self>,
        append: Arc<Append>,
    ) -> Result<Appended, StoreError>;

    /// The SQL transaction that holds the lock.
    fn into_session(self: Box<Self>) -> Option<Box<dyn Session>>;
}

/// [`LockedLog::append_and_unlock`] for a SQL store.
#[cfg(any(feature = "sqlite", feature = "postgres"))]
pub(super) async fn append_and_commit(
    mut session: Box<dyn Session>,
    append: Arc<Append>,
) -> Result<Appended, StoreError> {
    match session.append(append).await {
        Ok(appended) => session.commit().await.map(|()| appended),
        // The connection is closed, so there is nothing to roll back.
        Err(unknown @ StoreError::OutcomeUnknown(_)) => Err(unknown),
        Err(error) => session.roll_back().await.and(Err(error)),
    }
}
