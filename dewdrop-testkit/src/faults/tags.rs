//! The calls that decisions make, as kinds of [`Call`].

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use dewdrop_runtime::__private::tags::{Backfill, Found, LockedLog, Session, TagQuery, Tags};
use dewdrop_runtime::Position;
use dewdrop_runtime::store::{Append, Appended, Page, RecordedEvent, StoreError};

use super::{Call, FaultyStore};

impl FaultyStore {
    fn inner_tags(&self) -> Result<&dyn Tags, StoreError> {
        self.inner.tags().ok_or_else(|| StoreError::Failed("the store has no tags".to_owned()))
    }
}

#[async_trait]
impl Tags for FaultyStore {
    async fn prepare_tags(&self) -> Result<(), StoreError> {
        self.inner_tags()?.prepare_tags().await
    }

    async fn find_tagged(&self, queries: Vec<TagQuery>) -> Result<Found, StoreError> {
        self.spoil(Call::ReadLog, self.inner_tags()?.find_tagged(queries)).await
    }

    async fn read_at(&self, positions: &[Position]) -> Result<Vec<RecordedEvent>, StoreError> {
        self.spoil(Call::ReadLog, self.inner_tags()?.read_at(positions)).await
    }

    async fn indexed_to(&self, index: i64) -> Result<Position, StoreError> {
        self.spoil(Call::ReadSlot, self.inner_tags()?.indexed_to(index)).await
    }

    async fn backfill(&self, backfill: Backfill) -> Result<(), StoreError> {
        self.spoil(Call::WriteSlot, self.inner_tags()?.backfill(backfill)).await
    }

    async fn remove_personal(&self, key_tags: Vec<i64>) -> Result<(), StoreError> {
        self.spoil(Call::WriteSlot, self.inner_tags()?.remove_personal(key_tags)).await
    }

    async fn lock_log(&self, patience: Duration) -> Result<Option<Box<dyn LockedLog>>, StoreError> {
        let lock = self.inner_tags()?.lock_log(patience).await?;
        Ok(lock.map(|inner| Box::new(FaultyLock { store: self.clone(), inner }) as _))
    }
}

struct FaultyLock {
    store: FaultyStore,
    inner: Box<dyn LockedLog>,
}

#[async_trait]
impl LockedLog for FaultyLock {
    async fn find_tagged(&mut self, queries: Vec<TagQuery>) -> Result<Found, StoreError> {
        self.store.spoil(Call::ReadLog, self.inner.find_tagged(queries)).await
    }

    async fn read_at(&mut self, positions: &[Position]) -> Result<Vec<RecordedEvent>, StoreError> {
        self.store.spoil(Call::ReadLog, self.inner.read_at(positions)).await
    }

    async fn read_stream(&mut self, stream: &str, from: u64) -> Result<Page, StoreError> {
        self.store.spoil(Call::ReadStream, self.inner.read_stream(stream, from)).await
    }

    async fn append_and_unlock(
        self: Box<Self>,
        append: Arc<Append>,
    ) -> Result<Appended, StoreError> {
        self.store.spoil(Call::Append, self.inner.append_and_unlock(append)).await
    }

    fn into_session(self: Box<Self>) -> Option<Box<dyn Session>> {
        self.inner.into_session()
    }
}
