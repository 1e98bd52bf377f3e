//! One test's share of a server that cannot be emptied between tests.

use std::sync::Arc;

use dewdrop::store::*;
use dewdrop::{Position, Uuid};

/// A store that prefixes every stream's name and slot's kind, and hides whatever lacks the prefix.
pub struct Compartment {
    store: Arc<dyn Store>,
    mark: String,
    start: Position,
}

impl Compartment {
    pub async fn of(url: &str) -> Self {
        let store = open(url).await.unwrap();
        Self {
            start: store.head().await.unwrap(),
            store,
            mark: format!("t{}_", Uuid::new_v4().simple()),
        }
    }

    fn marked(&self, name: &str) -> String {
        format!("{}{name}", self.mark)
    }

    fn unmarked(&self, mut page: Page) -> Page {
        page.events.retain_mut(|event| {
            event
                .stream
                .strip_prefix(&self.mark)
                .map(Arc::from)
                .map(|name| event.stream = name)
                .is_some()
        });
        page
    }
}

#[async_trait]
impl Store for Compartment {
    async fn append(&self, append: Arc<Append>) -> Result<Appended, StoreError> {
        let mut append = Append::clone(&append);
        append.stream = self.marked(&append.stream).into();
        self.store.append(Arc::new(append)).await
    }

    async fn read_stream(&self, stream: &str, from: u64, limit: usize) -> Result<Page, StoreError> {
        Ok(self.unmarked(self.store.read_stream(&self.marked(stream), from, limit).await?))
    }

    async fn read_log(&self, read: &LogRead) -> Result<Page, StoreError> {
        let mut read = read.clone();
        let mut filter = Filter::clone(&read.filter);
        filter
            .categories
            .iter_mut()
            .chain(&mut filter.streams)
            .for_each(|name| *name = self.marked(name));
        (read.filter, read.from) = (Arc::new(filter), read.from.max(self.start));
        let mut page = self.unmarked(self.store.read_log(&read).await?);
        page.is_last |= read.direction == Direction::Backward && page.next <= self.start;
        Ok(page)
    }

    async fn head(&self) -> Result<Position, StoreError> {
        self.store.head().await
    }

    async fn find_key(&self, lookup: &KeyLookup) -> Result<Option<KeyRecord>, StoreError> {
        self.store
            .find_key(&KeyLookup::new(
                self.marked(&lookup.stream),
                &lookup.key,
                lookup.since,
                lookup.now,
            ))
            .await
    }

    async fn read_slot(&self, kind: &str, key: &str) -> Result<Option<Slot>, StoreError> {
        self.store.read_slot(&self.marked(kind), key).await
    }

    async fn write_slot(
        &self,
        kind: &str,
        key: &str,
        expected: Option<SlotVersion>,
        data: &[u8],
    ) -> Result<SlotVersion, StoreError> {
        self.store.write_slot(&self.marked(kind), key, expected, data).await
    }

    async fn delete_slot(
        &self,
        kind: &str,
        key: &str,
        expected: SlotVersion,
    ) -> Result<(), StoreError> {
        self.store.delete_slot(&self.marked(kind), key, expected).await
    }

    async fn list_slots(
        &self,
        kind: &str,
        from: &str,
        limit: usize,
    ) -> Result<Vec<Slot>, StoreError> {
        self.store.list_slots(&self.marked(kind), from, limit).await
    }
}
