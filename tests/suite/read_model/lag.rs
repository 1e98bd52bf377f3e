//! A replica whose log lags behind a position that is known to exist.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use dewdrop::store::{
    Append, Appended, KeyLookup, KeyRecord, LogRead, MemoryStore, Page, Slot, SlotVersion, Store,
    StoreError, async_trait,
};
use dewdrop::{ErrorKind, Position};

use crate::bank::*;
use crate::support::{eventually, in_time, scan};

/// Gives the true head, and reads of the log that find nothing until it has caught up.
#[derive(Clone)]
struct Lagging {
    store: MemoryStore,
    has_caught_up: Arc<AtomicBool>,
    empty_reads: Arc<AtomicUsize>,
}

#[async_trait]
impl Store for Lagging {
    async fn read_log(&self, read: &LogRead) -> Result<Page, StoreError> {
        if self.has_caught_up.load(Ordering::SeqCst) {
            return self.store.read_log(read).await;
        }
        self.empty_reads.fetch_add(1, Ordering::SeqCst);
        Ok(Page::new(Vec::new(), read.from, true))
    }

    async fn append(&self, append: Arc<Append>) -> Result<Appended, StoreError> {
        self.store.append(append).await
    }

    async fn read_stream(&self, stream: &str, from: u64, limit: usize) -> Result<Page, StoreError> {
        self.store.read_stream(stream, from, limit).await
    }

    async fn head(&self) -> Result<Position, StoreError> {
        self.store.head().await
    }

    async fn find_key(&self, lookup: &KeyLookup) -> Result<Option<KeyRecord>, StoreError> {
        self.store.find_key(lookup).await
    }

    async fn read_slot(&self, kind: &str, key: &str) -> Result<Option<Slot>, StoreError> {
        self.store.read_slot(kind, key).await
    }

    async fn write_slot(
        &self,
        kind: &str,
        key: &str,
        expected: Option<SlotVersion>,
        data: &[u8],
    ) -> Result<SlotVersion, StoreError> {
        self.store.write_slot(kind, key, expected, data).await
    }

    async fn delete_slot(
        &self,
        kind: &str,
        key: &str,
        expected: SlotVersion,
    ) -> Result<(), StoreError> {
        self.store.delete_slot(kind, key, expected).await
    }

    async fn list_slots(
        &self,
        kind: &str,
        from: &str,
        limit: usize,
    ) -> Result<Vec<Slot>, StoreError> {
        self.store.list_slots(kind, from, limit).await
    }
}

async fn lagging() -> Lagging {
    let store = MemoryStore::new();
    open_with(&scan("bank").store(store.clone()).start().await.unwrap(), "a", 7).await;
    Lagging { store, has_caught_up: Arc::default(), empty_reads: Arc::default() }
}

#[tokio::test(start_paused = true)]
async fn a_query_times_out_until_the_replica_has_caught_up() {
    let replica = lagging().await;
    let app = scan("bank").store(replica.clone()).start().await.unwrap();
    let error = in_time(app.execute_query(AllBalances)).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::TimedOut);
    replica.has_caught_up.store(true, Ordering::SeqCst);
    eventually(async || app.execute_query(AllBalances).await.is_ok()).await;
    assert_eq!(balance(&app, "a").await, Some(7));
}

#[tokio::test(start_paused = true)]
async fn a_subscription_backs_off_and_misses_nothing() {
    let replica = lagging().await;
    let builder = dewdrop::Dewdrop::builder().exclude("suite").register::<Deposited>();
    let app = builder.store(replica.clone()).start().await.unwrap();
    let mut deposits = app.subscribe::<Deposited>().after(Position::START);
    assert!(tokio::time::timeout(Duration::from_secs(60), deposits.next()).await.is_err());
    let reads = replica.empty_reads.load(Ordering::SeqCst);
    assert!((1..40).contains(&reads), "{reads} reads in a minute");
    replica.has_caught_up.store(true, Ordering::SeqCst);
    assert_eq!(in_time(deposits.next()).await.unwrap().unwrap().0.amount, 7);
}
