//! PostgreSQL: appends are grouped into one statement, and reads share a pool.
//!
//! Invariant: behind a pooler, no statement is prepared by name and no state is kept in a session.
//! So a pooler in transaction mode works, and its other clients find their backends as they left
//! them.

mod append;
mod blame;
mod check;
mod checkout;
mod connect;
mod database;
mod failure;
mod group;
mod hints;
mod inbox;
mod pages;
mod parameters;
mod pooler;
mod prepared;
mod read;
mod replication;
mod schema;
mod search_path;
mod server;
pub(crate) mod session;
mod shared_pools;
mod slots;
mod staging;
mod statement;
mod tables;
mod tagged_append;
mod tags;
mod tls;
mod url;
mod writer;

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;

use self::database::Database;
use self::hints::Hints;
use self::pages::Pages;
pub(crate) use self::shared_pools::SharedPools;
use self::writer::Writer;
use super::tail::TailGuard;
use super::{
    Append, Appended, KeyLookup, KeyPage, KeyRecord, LogRead, OpenMode, Page, Slot, SlotChange,
    SlotVersion, Store, StoreError,
};
use crate::error::Error;
use crate::message::Position;

pub(super) struct PostgresStore {
    database: Arc<Database>,
    writer: Writer,
    hints: Hints,
    pages: Pages,
    announcer: tokio::sync::watch::Sender<u64>,
}

impl PostgresStore {
    /// `location` is what follows `postgres://`. With `shared_pools` it is one of many stores, and takes
    /// few connections unless its URL says otherwise.
    pub(super) async fn open(
        location: &str,
        mode: OpenMode,
        guard: Arc<TailGuard>,
        shared_pools: Option<SharedPools>,
    ) -> Result<Self, Error> {
        let location = location.to_owned();
        let is_one_of_many = shared_pools.is_some();
        // Certificates are read from files.
        let database = tokio::task::spawn_blocking(move || {
            Database::new(url::parse(&location, is_one_of_many)?, shared_pools, guard)
        })
        .await;
        let database = Arc::new(database.map_err(|error| Error::store(error.to_string()))??);
        schema::prepare(&database, mode).await?;
        // Now, so that one start with a role that may create it is enough. A tenant gets it when its
        // nodes first meet.
        if mode == OpenMode::Create && !is_one_of_many {
            staging::prepare(&database).await;
        }
        let (hints, announcer) = Hints::start(&database);
        Ok(Self {
            writer: Writer::start(Arc::clone(&database), announcer.clone()),
            announcer,
            hints,
            pages: Pages::default(),
            database,
        })
    }

    /// A caller may take a conflict to mean that its own earlier try was stored, so what caused the
    /// conflict has to outlast a failover too.
    async fn confirm_conflict<T>(&self, outcome: Result<T, StoreError>) -> Result<T, StoreError> {
        if matches!(outcome, Err(StoreError::SlotChanged)) {
            self.database.confirm(None).await?;
        }
        outcome
    }
}

#[async_trait]
impl Store for PostgresStore {
    async fn append(&self, append: Arc<Append>) -> Result<Appended, StoreError> {
        self.writer.append(append).await
    }

    async fn read_stream(&self, stream: &str, from: u64, limit: usize) -> Result<Page, StoreError> {
        self.pages.stream(&self.database, stream, from, limit).await
    }

    async fn read_log(&self, read: &LogRead) -> Result<Page, StoreError> {
        self.pages.log(&self.database, read).await
    }

    async fn head(&self) -> Result<Position, StoreError> {
        read::head(&self.database).await
    }

    async fn next_hint(&self, after: Position) -> Position {
        self.hints.next(after).await
    }

    async fn find_key(&self, lookup: &KeyLookup) -> Result<Option<KeyRecord>, StoreError> {
        Ok(read::many_keys(&self.database, std::slice::from_ref(lookup)).await?.pop().flatten())
    }

    async fn list_keys(&self, from: Option<&str>) -> Result<Option<KeyPage>, StoreError> {
        read::keys(&self.database, from).await.map(Some)
    }

    async fn list_streams(
        &self,
        from: &str,
        limit: usize,
    ) -> Result<Vec<(String, u64)>, StoreError> {
        read::streams(&self.database, from, limit).await
    }

    async fn read_slot(&self, kind: &str, key: &str) -> Result<Option<Slot>, StoreError> {
        Ok(slots::read(&self.database, kind, "=", key, 1).await?.pop())
    }

    async fn write_slot(
        &self,
        kind: &str,
        key: &str,
        expected: Option<SlotVersion>,
        data: &[u8],
    ) -> Result<SlotVersion, StoreError> {
        let outcome =
            slots::write(&mut self.database.for_write().await?, kind, key, expected, data).await;
        self.confirm_conflict(outcome).await
    }

    async fn delete_slot(
        &self,
        kind: &str,
        key: &str,
        expected: SlotVersion,
    ) -> Result<(), StoreError> {
        let outcome =
            slots::delete(&mut self.database.for_write().await?, kind, key, expected).await;
        self.confirm_conflict(outcome).await
    }

    async fn list_slots(
        &self,
        kind: &str,
        from: &str,
        limit: usize,
    ) -> Result<Vec<Slot>, StoreError> {
        slots::read(&self.database, kind, ">=", from, limit).await
    }

    async fn read_slots(
        &self,
        kind: &str,
        keys: &[String],
    ) -> Result<Vec<Option<Slot>>, StoreError> {
        slots::read_many(&self.database, kind, keys).await
    }

    async fn list_ranges(
        &self,
        kind: &str,
        ranges: &[Range<String>],
        limit: usize,
    ) -> Result<Vec<Vec<Slot>>, StoreError> {
        slots::in_ranges(&self.database, kind, ranges, limit).await
    }

    async fn find_keys(&self, lookups: &[KeyLookup]) -> Result<Vec<Option<KeyRecord>>, StoreError> {
        read::many_keys(&self.database, lookups).await
    }

    fn is_transactional(&self) -> bool {
        true
    }

    async fn change_slots(&self, changes: Vec<SlotChange>) -> Result<Vec<SlotVersion>, StoreError> {
        let outcome = slots::change_all(&mut self.database.for_write().await?, &changes).await;
        self.confirm_conflict(outcome).await
    }

    async fn confirm(&self) -> Result<(), StoreError> {
        self.database.confirm(None).await
    }

    fn tail_guard(&self) -> Option<&Arc<TailGuard>> {
        Some(&self.database.guard)
    }

    fn database(&self) -> Option<&dyn super::session::Database> {
        Some(self)
    }

    fn tags(&self) -> Option<&dyn super::tags::Tags> {
        Some(self)
    }

    async fn destroy(&self) -> Result<(), StoreError> {
        schema::remove(&self.database).await?;
        self.close().await
    }

    async fn close(&self) -> Result<(), StoreError> {
        self.writer.close().await;
        self.hints.stop();
        self.database.close();
        Ok(())
    }
}
