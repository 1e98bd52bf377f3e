//! Where events and slots are kept.
//!
//! Applications choose a store by URL and need nothing from this module. It is for tests that share
//! a [`MemoryStore`], for tools that read the log, and for stores of your own: implement [`Store`],
//! and run the conformance suite in `dewdrop-testkit` on it.

mod error;
#[cfg(feature = "eventstore")]
mod kurrent;
mod log;
mod memory;
#[cfg(feature = "postgres")]
mod postgres;
#[cfg(any(feature = "eventstore", feature = "postgres"))]
mod roots;
mod slot;
#[cfg(any(feature = "sqlite", feature = "postgres"))]
mod sql;
#[cfg(feature = "sqlite")]
mod sqlite;
mod url;

use std::sync::Arc;

pub use async_trait::async_trait;

pub use self::error::StoreError;
pub use self::log::{
    Append, Appended, Direction, ExpectedRevision, Filter, KeyLookup, KeyRecord, LogRead, Page,
};
pub use self::memory::MemoryStore;
pub use self::slot::{Slot, SlotVersion};
pub use self::url::{IntoStore, StoreSource, open};
pub use crate::message::naming::category_of;
use crate::message::position::Position;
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

    /// A position at or after every stored event, and before every later one.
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

    /// Finishes the writes under way and lets go of files and connections.
    async fn close(&self) -> Result<(), StoreError> {
        Ok(())
    }
}
