//! The memory store's index of tags.

use std::collections::{BTreeSet, HashMap};
use std::convert::Infallible;
use std::ops::Bound::{Excluded, Included};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use tokio::sync::OwnedMutexGuard;

use super::{Data, MemoryStore, fill};
use crate::limits::PAGE_EVENTS;
use crate::message::Position;
use crate::store::session::Session;
use crate::store::tags::local::{Coverage, ReadTags};
use crate::store::tags::personal::LOWER_HALF;
use crate::store::tags::{Backfill, Found, LockedLog, TagIndex, TagQuery, Tags};
use crate::store::{Append, Appended, Page, RecordedEvent, Store, StoreError};

#[derive(Default)]
pub(super) struct MemoryTags {
    pub rows: BTreeSet<(i64, Position)>,
    pub coverages: HashMap<i64, Coverage>,
}

impl ReadTags for Data {
    type Error = Infallible;

    fn coverage(&self, index: i64) -> Result<Coverage, Infallible> {
        Ok(self.tags.coverages.get(&index).copied().unwrap_or_default())
    }

    fn tagged(&self, tag: i64, after: Position, limit: usize) -> Result<Vec<Position>, Infallible> {
        let rows = self.tags.rows.range((Excluded((tag, after)), Included((tag, u64::MAX.into()))));
        Ok(rows.take(limit).map(|&(_, position)| position).collect())
    }

    fn of_types(
        &self,
        index: &TagIndex,
        after: Position,
        limit: usize,
    ) -> Result<Vec<Position>, Infallible> {
        let later = &self.log[self.log.partition_point(|event| event.position <= after)..];
        let found = later.iter().filter(|event| index.has(&event.stream, event.data.event_type()));
        Ok(found.take(limit).map(|event| event.position).collect())
    }
}

#[async_trait]
impl Tags for MemoryStore {
    async fn prepare_tags(&self) -> Result<(), StoreError> {
        Ok(())
    }

    async fn find_tagged(&self, queries: Vec<TagQuery>) -> Result<Found, StoreError> {
        let data = self.data.read();
        let Ok(matches) = queries.iter().map(|query| data.find(query)).collect();
        Ok(Found { head: (data.log.len() as u64).into(), matches })
    }

    async fn read_at(&self, positions: &[Position]) -> Result<Vec<RecordedEvent>, StoreError> {
        let log = &self.data.read().log;
        let at = |&position| log.get(usize::try_from(u64::from(position)).ok()?.checked_sub(1)?);
        Ok(fill(positions.iter().filter_map(at), positions.len()).finish_stream().events)
    }

    async fn indexed_to(&self, index: i64) -> Result<Position, StoreError> {
        let Ok(coverage) = self.data.read().coverage(index);
        Ok(coverage.indexed_to())
    }

    async fn backfill(&self, backfill: Backfill) -> Result<(), StoreError> {
        let mut data = self.data.write();
        let Ok(coverage) = data.coverage_with(&backfill);
        data.tags.coverages.insert(backfill.index, coverage);
        data.tags.rows.extend(backfill.rows);
        Ok(())
    }

    async fn remove_personal(&self, key_tags: Vec<i64>) -> Result<(), StoreError> {
        let rows = &mut self.data.write().tags.rows;
        for key_tag in key_tags {
            let range =
                (key_tag & !LOWER_HALF, Position::START)..=(key_tag | LOWER_HALF, u64::MAX.into());
            let traces =
                rows.range(range).filter(|&&(_, position)| rows.contains(&(key_tag, position)));
            for (tag, position) in traces.copied().collect::<Vec<_>>() {
                rows.remove(&(tag, position));
                rows.remove(&(tag & LOWER_HALF, position));
            }
        }
        Ok(())
    }

    async fn lock_log(&self, _: Duration) -> Result<Option<Box<dyn LockedLog>>, StoreError> {
        let _guard = Arc::clone(&self.log_writer).lock_owned().await;
        Ok(Some(Box::new(Locked { store: self.clone(), _guard })))
    }
}

struct Locked {
    store: MemoryStore,
    _guard: OwnedMutexGuard<()>,
}

#[async_trait]
impl LockedLog for Locked {
    async fn find_tagged(&mut self, queries: Vec<TagQuery>) -> Result<Found, StoreError> {
        self.store.find_tagged(queries).await
    }

    async fn read_at(&mut self, positions: &[Position]) -> Result<Vec<RecordedEvent>, StoreError> {
        self.store.read_at(positions).await
    }

    async fn read_stream(&mut self, stream: &str, from: u64) -> Result<Page, StoreError> {
        self.store.read_stream(stream, from, PAGE_EVENTS).await
    }

    async fn append_and_unlock(
        self: Box<Self>,
        append: Arc<Append>,
    ) -> Result<Appended, StoreError> {
        self.store.append_now(&append)
    }

    fn into_session(self: Box<Self>) -> Option<Box<dyn Session>> {
        None
    }
}
