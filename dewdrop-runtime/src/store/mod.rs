//! Where events and slots are kept.
//!
//! Invariant: a write is durable once it returns, and once an event can be read, so can every event
//! before it.
//!
//! Applications choose a store by URL and need nothing from this module. It is for tests that share
//! a [`MemoryStore`], for tools that read the log, and for stores of your own: implement [`Store`],
//! and run the conformance suite in `dewdrop-testkit` on it.

pub(crate) mod error;
pub(crate) mod guarded;
pub(crate) mod keys;
#[cfg_attr(not(feature = "edge"), allow(dead_code, reason = "some are the gateway's"))]
pub(crate) mod kinds;
#[cfg(feature = "eventstore")]
mod kurrent;
pub(crate) mod lazy;
mod listing;
mod log;
pub(crate) mod log_pages;
mod memory;
#[cfg(feature = "postgres")]
pub(crate) mod postgres;
#[cfg_attr(not(feature = "edge"), allow(dead_code, reason = "only the gateway asks"))]
pub(crate) mod probe;
pub(crate) mod reserve;
#[cfg(any(feature = "eventstore", feature = "postgres"))]
mod roots;
pub(crate) mod session;
pub(crate) mod shared_calls;
pub(crate) mod singly;
mod slot;
pub(crate) mod slots;
#[cfg(any(feature = "sqlite", feature = "postgres"))]
mod sql;
#[cfg(feature = "sqlite")]
pub(crate) mod sqlite;
pub(crate) mod tables;
pub(crate) mod tags;
pub(crate) mod tail;
pub(crate) mod unfinished;
pub(crate) mod url;

pub(crate) use self::lazy::OpenStores;
pub(crate) use self::log_pages::{LogPages, read_events};
pub(crate) use self::probe::Probe;
pub(crate) use self::session::{Access, Dialect, HandlerConnection, Session, Transaction};
pub(crate) use self::slots::{Slots, Stored};
pub(crate) use self::tail::{SeenEvent, TailGuard};
pub(crate) use self::url::Opener;

use std::ops::Range;
use std::sync::Arc;

pub use async_trait::async_trait;

pub use self::error::StoreError;
use self::kinds::CONFIRMATION;
pub use self::listing::KeyPage;
pub use self::log::{
    Append, Appended, Direction, ExpectedRevision, Filter, KeyLookup, KeyRecord, LogRead, Page,
};
pub use self::memory::MemoryStore;
pub use self::slot::{ExpectedVersion, Slot, SlotChange, SlotVersion};
pub use self::url::{IntoStore, StoreSource, open};
use crate::message::Position;
pub use crate::message::naming::category_of;
pub use crate::message::stored::{EventData, RecordedEvent};

/// A log of events, and beside it slots: small documents with compare-and-swap.
///
/// A write is durable once it returns. Once an event can be read, so can every event before it.
#[async_trait]
pub trait Store: Send + Sync + 'static {
    /// Stores all of `append` or none of it.
    async fn append(&self, append: Arc<Append>) -> Result<Appended, StoreError>;

    /// Up to `limit` events of one stream, from revision `from` on.
    async fn read_stream(&self, stream: &str, from: u64, limit: usize) -> Result<Page, StoreError>;

    /// A page of the whole log.
    async fn read_log(&self, read: &LogRead) -> Result<Page, StoreError>;

    /// A position at or after every stored event, and before every later one. An application stops
    /// if it ever goes back.
    async fn head(&self) -> Result<Position, StoreError>;

    /// Waits until the log is known to reach past `after`, and says how far.
    ///
    /// This is a hint: a poll of [`Store::head`] backs it up, so it may never return. The future
    /// may be dropped at any point.
    async fn next_hint(&self, after: Position) -> Position {
        let _ = after;
        std::future::pending().await
    }

    /// The record of an idempotency key, unless it has expired.
    async fn find_key(&self, lookup: &KeyLookup) -> Result<Option<KeyRecord>, StoreError>;

    /// A page of all idempotency keys, in any order. Expired ones may be among them.
    ///
    /// `from` is the `next` of the page before. The default gives `None`: this store cannot list
    /// its keys, so an application cannot be copied out of it.
    async fn list_keys(&self, from: Option<&str>) -> Result<Option<KeyPage>, StoreError> {
        let _ = from;
        Ok(None)
    }

    /// The first `limit` streams with events whose names are at or after `from`, in byte order,
    /// each with its last revision. The default reads the whole log.
    async fn list_streams(
        &self,
        from: &str,
        limit: usize,
    ) -> Result<Vec<(String, u64)>, StoreError> {
        listing::streams_in_log(self, from, limit).await
    }

    /// One slot.
    async fn read_slot(&self, kind: &str, key: &str) -> Result<Option<Slot>, StoreError>;

    /// Writes a slot if it is at version `expected`, where `None` means absent.
    ///
    /// Fails with [`StoreError::SlotChanged`] otherwise. A slot never has the same version twice,
    /// even after it was deleted.
    async fn write_slot(
        &self,
        kind: &str,
        key: &str,
        expected: Option<SlotVersion>,
        data: &[u8],
    ) -> Result<SlotVersion, StoreError>;

    /// Deletes a slot if it is at version `expected`, or fails with [`StoreError::SlotChanged`].
    async fn delete_slot(
        &self,
        kind: &str,
        key: &str,
        expected: SlotVersion,
    ) -> Result<(), StoreError>;

    /// The first `limit` slots of a kind whose keys are at or after `from`, in byte order.
    async fn list_slots(
        &self,
        kind: &str,
        from: &str,
        limit: usize,
    ) -> Result<Vec<Slot>, StoreError>;

    /// The slots with these keys, in the same order. The answer may end early, at about 4 MiB, but
    /// not before its first entry. The default reads them one by one.
    async fn read_slots(
        &self,
        kind: &str,
        keys: &[String],
    ) -> Result<Vec<Option<Slot>>, StoreError> {
        singly::read_slots(self, kind, keys).await
    }

    /// For each range of keys, its first `limit` slots in byte order. The default lists the ranges
    /// one by one.
    async fn list_ranges(
        &self,
        kind: &str,
        ranges: &[Range<String>],
        limit: usize,
    ) -> Result<Vec<Vec<Slot>>, StoreError> {
        singly::list_ranges(self, kind, ranges, limit).await
    }

    /// [`Store::find_key`] for each lookup, in the same order. The answer may end early, at about
    /// 4 MiB, but not before its first entry. The default finds them one by one.
    async fn find_keys(&self, lookups: &[KeyLookup]) -> Result<Vec<Option<KeyRecord>>, StoreError> {
        singly::find_keys(self, lookups).await
    }

    /// Whether this store has transactions. It then implements [`Store::change_slots`], stores an
    /// [`Append`]'s slots with its events, and refuses an append whose key it has, whatever the
    /// revision. Without them, sagas commit one step at a time. A store that wraps another passes
    /// this on only together with `change_slots`.
    fn is_transactional(&self) -> bool {
        false
    }

    /// Makes all of these changes or none, and gives the new version of each slot that it wrote, in
    /// order. No two changes name the same slot.
    ///
    /// Fails with [`StoreError::SlotChanged`] if any slot is not as expected. It is called only if
    /// [`Store::is_transactional`], and the default fails.
    async fn change_slots(&self, changes: Vec<SlotChange>) -> Result<Vec<SlotVersion>, StoreError> {
        let _ = changes;
        let problem = "this store says that it is transactional; implement `change_slots` for it";
        Err(StoreError::Failed(problem.into()))
    }

    /// Returns once everything that could be read before this call is durable.
    ///
    /// A write whose outcome is unknown may be visible before that, as when a synchronous standby
    /// has not answered. Dewdrop calls this before it reports success from what it has read. The
    /// default writes a slot and deletes it; a store that shows only what is durable need not do
    /// anything.
    async fn confirm(&self) -> Result<(), StoreError> {
        let key = crate::random::id().to_string();
        let version = self.write_slot(CONFIRMATION, &key, None, b"null").await?;
        self.delete_slot(CONFIRMATION, &key, version).await
    }

    /// The guard of a store that checks by itself that its log has not lost events. A store that
    /// wraps another passes this on.
    #[doc(hidden)]
    fn tail_guard(&self) -> Option<&Arc<tail::TailGuard>> {
        None
    }

    /// The database of a SQL store. A store that wraps another passes this on.
    #[doc(hidden)]
    fn database(&self) -> Option<&dyn session::Database> {
        None
    }

    /// The tables of stored views. A store that wraps another passes this on.
    #[doc(hidden)]
    fn tables(&self) -> Option<&dyn tables::Tables> {
        self.database().map(|database| database as _)
    }

    /// The index of tags, which decisions need. A store that wraps another passes this on, together
    /// with each [`Append`] as it gets it.
    #[doc(hidden)]
    fn tags(&self) -> Option<&dyn tags::Tags> {
        None
    }

    /// Closes the store and removes all its data, for `Dewdrop::destroy_tenant`.
    async fn destroy(&self) -> Result<(), StoreError> {
        Err(StoreError::Failed(
            "this kind of store cannot be removed from here; use its own tools".into(),
        ))
    }

    /// Finishes the writes under way and lets go of files and connections.
    async fn close(&self) -> Result<(), StoreError> {
        Ok(())
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum OpenMode {
    /// Makes the store if it is missing.
    Create,
    /// Fails if the store is missing.
    Existing,
    /// As `Existing`, and leaves the store's files as they are.
    ReadOnly,
}
