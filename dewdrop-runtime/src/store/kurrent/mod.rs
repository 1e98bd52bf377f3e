//! EventStoreDB and KurrentDB, through the official client.
//!
//! Invariant: the store only reads and appends. It opens no subscription: the client's cannot be
//! cancelled safely, and one that the server ends cleanly spins for ever. The feed's poll finds new
//! events.

mod append;
mod client;
mod diagnose;
mod log;
mod record;
mod shared;
mod slots;
mod stream;
mod version;

use std::sync::Arc;

use async_trait::async_trait;

use self::append::Appender;
use self::client::Server;
use super::{
    Append, Appended, KeyLookup, KeyPage, KeyRecord, LogRead, Page, Slot, SlotVersion, Store,
    StoreError,
};
use crate::error::Error;
use crate::message::Position;

pub(super) struct KurrentStore {
    server: Server,
    appender: Appender,
    indexes: slots::Indexes,
}

impl KurrentStore {
    pub(super) async fn open(url: &str) -> Result<Self, Error> {
        let server = Server::new(url)?;
        // The client connects lazily, and this also proves the right to read `$all`.
        log::head(&server).await?;
        version::check(&server).await?;
        Ok(Self { server, appender: Appender::new(), indexes: slots::Indexes::default() })
    }
}

#[async_trait]
impl Store for KurrentStore {
    async fn append(&self, append: Arc<Append>) -> Result<Appended, StoreError> {
        self.appender.append(&self.server, &append).await
    }

    async fn read_stream(&self, stream: &str, from: u64, limit: usize) -> Result<Page, StoreError> {
        stream::read(&self.server, stream, from, limit).await
    }

    async fn read_log(&self, read: &LogRead) -> Result<Page, StoreError> {
        log::read(&self.server, read).await
    }

    async fn head(&self) -> Result<Position, StoreError> {
        log::head(&self.server).await
    }

    async fn find_key(&self, lookup: &KeyLookup) -> Result<Option<KeyRecord>, StoreError> {
        stream::find_key(&self.server, lookup).await
    }

    async fn list_keys(&self, from: Option<&str>) -> Result<Option<KeyPage>, StoreError> {
        log::keys(&self.server, from).await.map(Some)
    }

    /// A leader shows a record only once a majority of its cluster has it.
    async fn confirm(&self) -> Result<(), StoreError> {
        Ok(())
    }

    async fn read_slot(&self, kind: &str, key: &str) -> Result<Option<Slot>, StoreError> {
        slots::read(&self.server, kind, key).await
    }

    async fn write_slot(
        &self,
        kind: &str,
        key: &str,
        expected: Option<SlotVersion>,
        data: &[u8],
    ) -> Result<SlotVersion, StoreError> {
        slots::write(&self.server, kind, key, expected, data).await
    }

    async fn delete_slot(
        &self,
        kind: &str,
        key: &str,
        expected: SlotVersion,
    ) -> Result<(), StoreError> {
        slots::delete(&self.server, kind, key, expected).await
    }

    async fn list_slots(
        &self,
        kind: &str,
        from: &str,
        limit: usize,
    ) -> Result<Vec<Slot>, StoreError> {
        self.indexes.list(&self.server, kind, from, limit).await
    }
}
