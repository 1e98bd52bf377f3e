//! Stores that close to make way for others and reopen on demand, so that many tenants need few
//! open files and connections.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use async_trait::async_trait;
use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, RwLock, RwLockReadGuard, Semaphore};
use tokio::time::Instant;

use super::session::{Access, Database, Dialect, NameColumn, Session};
use super::tables::{Purpose, RowWrite, TableSession, Tables};
use super::tags::{Backfill, Found, LockedLog, TagQuery, Tags};
use super::tail::TailGuard;
use super::url::{Opener, is_in_memory};
use super::{
    Append, Appended, KeyLookup, KeyPage, KeyRecord, LogRead, OpenMode, Page, RecordedEvent, Slot,
    SlotChange, SlotVersion, Store, StoreError,
};
use crate::error::{Error, ErrorKind};
use crate::message::Position;
use crate::tasks::erased;

/// Calls that queued behind a failed opening share its error for this long.
const FAILURE_HOLDS: Duration = Duration::from_millis(200);
/// A store that waits for a permit to open closes another store this often.
const EVICTION_GAP: Duration = Duration::from_millis(200);

/// Limits how many stores are open at once.
pub(crate) struct OpenStores {
    permits: Arc<Semaphore>,
    open: Mutex<Vec<Weak<LazyStore>>>,
    opener: Opener,
}

pub(crate) struct LazyStore {
    url: String,
    open_stores: Arc<OpenStores>,
    this: Weak<Self>,
    dialect: Option<Dialect>,
    /// Holds the newest seen event across reopenings. Each reopened store must still have that
    /// event.
    guard: Option<Arc<TailGuard>>,
    /// `None` while closed. Each call holds the read lock, so the store cannot close under it.
    state: RwLock<Option<OpenStore>>,
    failure: Mutex<Option<(Instant, Error)>>,
    last_used: Mutex<Instant>,
    is_closed: AtomicBool,
    /// The store is not evicted while this has clones. Only active tenants hold any, and the limit
    /// on open stores leaves room beyond theirs.
    keepers: Arc<()>,
}

struct OpenStore {
    store: Arc<dyn Store>,
    _permit: OwnedSemaphorePermit,
}

impl OpenStores {
    pub(crate) fn new(stores: usize) -> Arc<Self> {
        Arc::new(Self {
            permits: Arc::new(Semaphore::new(stores)),
            open: Mutex::default(),
            opener: Opener::with_shared_pools(),
        })
    }

    /// Opens `url` as a store that may be closed while idle. An in-memory store stays open, since
    /// closing it would lose its data.
    pub(crate) async fn open(
        self: &Arc<Self>,
        url: &str,
        mode: OpenMode,
    ) -> Result<Arc<dyn Store>, Error> {
        let permit = self.permit().await?;
        let store = self.opener.open(url, mode, Arc::default()).boxed().await?;
        if is_in_memory(url) {
            return Ok(store);
        }
        let lazy = Arc::new_cyclic(|this| LazyStore {
            url: url.to_owned(),
            open_stores: Arc::clone(self),
            this: Weak::clone(this),
            dialect: store.database().map(Database::dialect),
            guard: store.tail_guard().cloned(),
            state: RwLock::new(Some(OpenStore { store, _permit: permit })),
            failure: Mutex::default(),
            last_used: Mutex::new(Instant::now()),
            is_closed: false.into(),
            keepers: Arc::default(),
        });
        self.open.lock().push(Arc::downgrade(&lazy));
        Ok(lazy)
    }

    async fn permit(&self) -> Result<OwnedSemaphorePermit, Error> {
        let mut permit = std::pin::pin!(Arc::clone(&self.permits).acquire_owned());
        let mut patience = Duration::ZERO;
        loop {
            match tokio::time::timeout(patience, &mut permit).await {
                Ok(permit) => return permit.map_err(|_| Error::shut_down()),
                Err(_) => self.evict(),
            }
            patience = EVICTION_GAP;
        }
    }

    /// Closes the least recently used store, preferring one with no call under way. The closing
    /// waits for calls to end.
    fn evict(&self) {
        let mut open = self.open.lock();
        open.retain(|store| store.strong_count() > 0);
        let stores = open.iter().enumerate().filter_map(|(at, store)| Some((at, store.upgrade()?)));
        let stores = stores.filter(|(_, store)| !store.is_kept_open());
        let age = |(_, store): &(usize, Arc<LazyStore>)| {
            (store.state.try_write().is_err(), *store.last_used.lock())
        };
        let Some((at, oldest)) = stores.min_by_key(age) else { return };
        open.swap_remove(at);
        tokio::spawn(erased(async move {
            if let Err(error) = oldest.make_way().await {
                tracing::warn!(%error, "an idle tenant's store did not close cleanly");
            }
        }));
    }
}

impl LazyStore {
    async fn get(&self) -> Result<RwLockReadGuard<'_, dyn Store>, Error> {
        *self.last_used.lock() = Instant::now();
        let mut state = self.state.read().await;
        if state.is_none() {
            drop(state);
            let mut closed = self.state.write().await;
            if closed.is_none() {
                *closed = Some(self.reopen().await?);
                self.open_stores.open.lock().push(Weak::clone(&self.this));
            }
            state = closed.downgrade();
        }
        let store = RwLockReadGuard::try_map(state, |open| open.as_ref().map(|open| &*open.store));
        store.map_err(|_| Error::shut_down())
    }

    async fn reopen(&self) -> Result<OpenStore, Error> {
        if self.is_closed.load(Ordering::Acquire) {
            return Err(Error::store("the tenant's store is closed"));
        }
        if let Some((_, error)) =
            self.failure.lock().as_ref().filter(|(at, _)| at.elapsed() < FAILURE_HOLDS)
        {
            return Err(error.clone());
        }
        let permit = self.open_stores.permit().await?;
        let guard = self.guard.clone().unwrap_or_default();
        let opened =
            self.open_stores.opener.open(&self.url, OpenMode::Existing, guard).boxed().await;
        let store = opened
            .map_err(as_vanished)
            .inspect_err(|error| *self.failure.lock() = Some((Instant::now(), error.clone())))?;
        Ok(OpenStore { store, _permit: permit })
    }

    async fn store(&self) -> Result<RwLockReadGuard<'_, dyn Store>, StoreError> {
        self.get().await.map_err(|error| StoreError::Failed(error.to_string()))
    }

    fn is_kept_open(&self) -> bool {
        Arc::strong_count(&self.keepers) > 1
    }

    /// Closes the store for now, unless it has got a keeper since it was chosen for that.
    async fn make_way(&self) -> Result<(), StoreError> {
        let mut state = self.state.write().await;
        if state.is_some() && self.is_kept_open() {
            self.open_stores.open.lock().push(Weak::clone(&self.this));
            return Ok(());
        }
        release(&mut state).await
    }
}

async fn release(state: &mut Option<OpenStore>) -> Result<(), StoreError> {
    match state.take() {
        Some(open) => open.store.close().await,
        None => Ok(()),
    }
}

/// Explains that a store which is known to have existed is missing. Other errors stay as they are.
pub(crate) fn as_vanished(error: Error) -> Error {
    if error.kind() != ErrorKind::NotFound {
        return error;
    }
    let message = format!(
        "the tenant's store has existed, but {error}, or restore it from a backup; to give the \
         tenant an empty one, call `destroy_tenant` and `create_tenant`"
    );
    Error::store(message)
}

/// A lazy store gives no hints, since listening for them would hold a connection permanently.
#[async_trait]
impl Store for LazyStore {
    async fn append(&self, append: Arc<Append>) -> Result<Appended, StoreError> {
        self.store().await?.append(append).await
    }

    async fn read_stream(&self, stream: &str, from: u64, limit: usize) -> Result<Page, StoreError> {
        self.store().await?.read_stream(stream, from, limit).await
    }

    async fn read_log(&self, read: &LogRead) -> Result<Page, StoreError> {
        self.store().await?.read_log(read).await
    }

    async fn head(&self) -> Result<Position, StoreError> {
        self.store().await?.head().await
    }

    async fn find_key(&self, lookup: &KeyLookup) -> Result<Option<KeyRecord>, StoreError> {
        self.store().await?.find_key(lookup).await
    }

    async fn list_keys(&self, from: Option<&str>) -> Result<Option<KeyPage>, StoreError> {
        self.store().await?.list_keys(from).await
    }

    async fn list_streams(
        &self,
        from: &str,
        limit: usize,
    ) -> Result<Vec<(String, u64)>, StoreError> {
        self.store().await?.list_streams(from, limit).await
    }

    async fn read_slot(&self, kind: &str, key: &str) -> Result<Option<Slot>, StoreError> {
        self.store().await?.read_slot(kind, key).await
    }

    async fn write_slot(
        &self,
        kind: &str,
        key: &str,
        expected: Option<SlotVersion>,
        data: &[u8],
    ) -> Result<SlotVersion, StoreError> {
        self.store().await?.write_slot(kind, key, expected, data).await
    }

    async fn delete_slot(
        &self,
        kind: &str,
        key: &str,
        expected: SlotVersion,
    ) -> Result<(), StoreError> {
        self.store().await?.delete_slot(kind, key, expected).await
    }

    async fn list_slots(
        &self,
        kind: &str,
        from: &str,
        limit: usize,
    ) -> Result<Vec<Slot>, StoreError> {
        self.store().await?.list_slots(kind, from, limit).await
    }

    async fn read_slots(
        &self,
        kind: &str,
        keys: &[String],
    ) -> Result<Vec<Option<Slot>>, StoreError> {
        self.store().await?.read_slots(kind, keys).await
    }

    async fn list_ranges(
        &self,
        kind: &str,
        ranges: &[Range<String>],
        limit: usize,
    ) -> Result<Vec<Vec<Slot>>, StoreError> {
        self.store().await?.list_ranges(kind, ranges, limit).await
    }

    async fn find_keys(&self, lookups: &[KeyLookup]) -> Result<Vec<Option<KeyRecord>>, StoreError> {
        self.store().await?.find_keys(lookups).await
    }

    fn is_transactional(&self) -> bool {
        self.dialect.is_some()
    }

    async fn change_slots(&self, changes: Vec<SlotChange>) -> Result<Vec<SlotVersion>, StoreError> {
        self.store().await?.change_slots(changes).await
    }

    async fn confirm(&self) -> Result<(), StoreError> {
        self.store().await?.confirm().await
    }

    fn tail_guard(&self) -> Option<&Arc<TailGuard>> {
        self.guard.as_ref()
    }

    fn database(&self) -> Option<&dyn Database> {
        self.dialect.map(|_| self as _)
    }

    fn tags(&self) -> Option<&dyn Tags> {
        self.dialect.map(|_| self as _)
    }

    async fn close(&self) -> Result<(), StoreError> {
        self.is_closed.store(true, Ordering::Release);
        self.open_stores.open.lock().retain(|store| !store.ptr_eq(&self.this));
        release(&mut *self.state.write().await).await
    }
}

#[async_trait]
impl Database for LazyStore {
    fn dialect(&self) -> Dialect {
        self.dialect.unwrap_or(Dialect::Sqlite)
    }

    /// Both SQL stores let an open transaction finish after they are closed.
    async fn begin(
        &self,
        access: Access,
        patience: Duration,
    ) -> Result<Box<dyn Session>, StoreError> {
        let store = self.store().await?;
        store.database().ok_or_else(no_database)?.begin(access, patience).await
    }

    async fn names(
        &self,
        column: NameColumn,
        prefix: &str,
        limit: usize,
    ) -> Result<Vec<String>, StoreError> {
        let store = self.store().await?;
        store.database().ok_or_else(no_database)?.names(column, prefix, limit).await
    }

    async fn size(&self) -> Result<u64, StoreError> {
        self.store().await?.database().ok_or_else(no_database)?.size().await
    }

    async fn processor_when_alone(&self, key: &str) -> Result<Option<Slot>, StoreError> {
        let store = self.store().await?;
        store.database().ok_or_else(no_database)?.processor_when_alone(key).await
    }

    fn keep_open(&self) -> Option<Arc<()>> {
        (self.dialect == Some(Dialect::Sqlite)).then(|| Arc::clone(&self.keepers))
    }

    async fn wipe_overwritten(&self) -> Result<(), StoreError> {
        let store = self.store().await?;
        store.database().ok_or_else(no_database)?.wipe_overwritten().await
    }

    async fn raise_schema_version(&self) -> Result<(), StoreError> {
        let store = self.store().await?;
        store.database().ok_or_else(no_database)?.raise_schema_version().await
    }

    async fn check_for_damage(&self) -> Result<(), StoreError> {
        let store = self.store().await?;
        store.database().ok_or_else(no_database)?.check_for_damage().await
    }
}

#[async_trait]
impl Tables for LazyStore {
    async fn begin_on_tables(
        &self,
        purpose: Purpose,
        patience: Duration,
    ) -> Result<Box<dyn TableSession>, StoreError> {
        let store = self.store().await?;
        store.tables().ok_or_else(no_database)?.begin_on_tables(purpose, patience).await
    }

    async fn write_rows(&self, write: RowWrite) -> Result<SlotVersion, StoreError> {
        self.store().await?.tables().ok_or_else(no_database)?.write_rows(write).await
    }
}

#[async_trait]
impl Tags for LazyStore {
    async fn prepare_tags(&self) -> Result<(), StoreError> {
        self.store().await?.tags().ok_or_else(no_database)?.prepare_tags().await
    }

    async fn find_tagged(&self, queries: Vec<TagQuery>) -> Result<Found, StoreError> {
        self.store().await?.tags().ok_or_else(no_database)?.find_tagged(queries).await
    }

    async fn read_at(&self, positions: &[Position]) -> Result<Vec<RecordedEvent>, StoreError> {
        self.store().await?.tags().ok_or_else(no_database)?.read_at(positions).await
    }

    async fn indexed_to(&self, index: i64) -> Result<Position, StoreError> {
        self.store().await?.tags().ok_or_else(no_database)?.indexed_to(index).await
    }

    async fn backfill(&self, backfill: Backfill) -> Result<(), StoreError> {
        self.store().await?.tags().ok_or_else(no_database)?.backfill(backfill).await
    }

    async fn remove_personal(&self, key_tags: Vec<i64>) -> Result<(), StoreError> {
        self.store().await?.tags().ok_or_else(no_database)?.remove_personal(key_tags).await
    }

    async fn lock_log(&self, patience: Duration) -> Result<Option<Box<dyn LockedLog>>, StoreError> {
        self.store().await?.tags().ok_or_else(no_database)?.lock_log(patience).await
    }
}

fn no_database() -> StoreError {
    StoreError::Failed("the store has no SQL database".to_owned())
}
