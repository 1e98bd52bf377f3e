//! A store with only the methods that every store must have.

use std::sync::Arc;

use dewdrop::Position;
use dewdrop::store::{
    Append, Appended, KeyLookup, KeyRecord, LogRead, MemoryStore, Page, Slot, SlotVersion, Store,
    StoreError, async_trait,
};

#[derive(Clone, Default)]
pub struct WithoutTransactions(MemoryStore);

#[async_trait]
impl Store for WithoutTransactions {
    async fn append(&self, append: Arc<Append>) -> Result<Appended, StoreError> {
        self.0.append(append).await
    }

    async fn read_stream(&self, stream: &str, from: u64, limit: usize) -> Result<Page, StoreError> {
        self.0.read_stream(stream, from, limit).await
    }

    async fn read_log(&self, read: &LogRead) -> Result<Page, StoreError> {
        self.0.read_log(read).await
    }

    async fn head(&self) -> Result<Position, StoreError> {
        self.0.head().await
    }

    async fn find_key(&self, lookup: &KeyLookup) -> Result<Option<KeyRecord>, StoreError> {
        self.0.find_key(lookup).await
    }

    async fn read_slot(&self, kind: &str, key: &str) -> Result<Option<Slot>, StoreError> {
        self.0.read_slot(kind, key).await
    }

    async fn write_slot(
        &self,
        kind: &str,
        key: &str,
        expected: Option<SlotVersion>,
        data: &[u8],
    ) -> Result<SlotVersion, StoreError> {
        self.0.write_slot(kind, key, expected, data).await
    }

    async fn delete_slot(
        &self,
        kind: &str,
        key: &str,
        expected: SlotVersion,
    ) -> Result<(), StoreError> {
        self.0.delete_slot(kind, key, expected).await
    }

    async fn list_slots(
        &self,
        kind: &str,
        from: &str,
        limit: usize,
    ) -> Result<Vec<Slot>, StoreError> {
        self.0.list_slots(kind, from, limit).await
    }
}
