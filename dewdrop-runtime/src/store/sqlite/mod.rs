//! SQLite: one writer thread, and readers on connections of their own.
//!
//! Invariant: every write goes through the writer's connection, which commits waiting writes
//! together and answers none before that commit. No call to SQLite runs on an async thread.

mod alone;
mod connect;
mod damage;
mod file;
mod keys;
mod queue;
mod read;
pub(crate) mod session;
mod tables;
mod tags;
mod url;
mod wal;
mod wipe;
mod write;
mod writer;

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use parking_lot::Mutex;
use rusqlite::Connection;
use tokio::sync::Semaphore;

use self::connect::Prepared;
use self::file::{File, SUFFIXES, beside};
use self::session::Borrowed;
use self::writer::{Writer, execute};
use super::tail::TailGuard;
use super::{
    Append, Appended, KeyLookup, KeyPage, KeyRecord, LogRead, OpenMode, Page, Slot, SlotChange,
    SlotVersion, Store, StoreError,
};
use crate::error::Error;
use crate::message::Position;

const READERS: u32 = 4;
/// Further readers: for stored views' workers, and for queries that handlers make while the others are
/// taken.
const SPARE_READERS: usize = 32;

pub(crate) struct SqliteStore {
    file: Arc<File>,
    writer: Writer,
    idle_readers: Arc<Mutex<Vec<Connection>>>,
    reader_permits: Arc<Semaphore>,
    /// Users' queries leave one reader to the store itself.
    query_permits: Arc<Semaphore>,
    spare_permits: Arc<Semaphore>,
    /// The processors' slots at the opening, by key, if no other connection was open then.
    slots_when_alone: Vec<Slot>,
}

impl SqliteStore {
    /// `location` is what follows `sqlite:` or `sqlite://`.
    pub(super) async fn open(
        location: &str,
        mode: OpenMode,
        guard: Arc<TailGuard>,
    ) -> Result<Self, Error> {
        let location = location.to_owned();
        let open = move || {
            let Some(location) = url::parse(&location, mode)? else { return Self::in_memory() };
            let Prepared { path, writer, slots_when_alone } = connect::prepare(&location, mode)?;
            Ok(Self { slots_when_alone, ..Self::around(writer, File::new(path, guard))? })
        };
        blocking(open).await?
    }

    /// A database that lasts as long as this value.
    pub(crate) fn in_memory() -> Result<Self, Error> {
        Self::around(connect::in_memory()?, File::in_memory())
    }

    fn around(connection: Connection, file: File) -> Result<Self, Error> {
        let file = Arc::new(file);
        Ok(Self {
            writer: Writer::start(connection, Arc::clone(&file))?,
            file,
            idle_readers: Arc::default(),
            reader_permits: Arc::new(Semaphore::new(READERS as usize)),
            query_permits: Arc::new(Semaphore::new(READERS as usize - 1)),
            spare_permits: Arc::new(Semaphore::new(SPARE_READERS)),
            slots_when_alone: Vec::new(),
        })
    }

    async fn read<T: Send + 'static>(
        &self,
        query: impl FnOnce(&Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, StoreError> {
        let borrowed = self.borrow_reader().await?;
        let answer = blocking(move || borrowed.connection().map(query)).await??;
        answer.map_err(|error| self.file.failure(&error))
    }

    /// Reads events or positions, from a log that still has those which were read before.
    async fn read_checked<T: Send + 'static>(
        &self,
        query: impl FnOnce(&Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, StoreError> {
        if self.file.is_in_memory() {
            return self.read(query).await;
        }
        let file = Arc::clone(&self.file);
        let read = move |connection: &Connection| {
            let seen = file.guard.seen();
            execute(connection, "BEGIN")?;
            let answer = file.check_log(connection, &seen).and_then(|()| {
                file.note(file.newest(connection)?);
                query(connection).map_err(|error| file.failure(&error))
            });
            // A failed read may have ended the transaction.
            if !connection.is_autocommit() {
                execute(connection, "ROLLBACK")?;
            }
            Ok(answer)
        };
        self.read(read).await?
    }

    async fn borrow_reader(&self) -> Result<Borrowed, StoreError> {
        self.borrow_reader_with(&self.reader_permits).await
    }

    async fn borrow_reader_with(&self, permits: &Arc<Semaphore>) -> Result<Borrowed, StoreError> {
        self.file.guard.check()?;
        if self.file.is_in_memory() {
            return self.writer.borrow().await;
        }
        let permit = Arc::clone(permits).acquire_owned().await.map_err(|_| closed())?;
        let file = Arc::clone(&self.file);
        let idle = Arc::clone(&self.idle_readers);
        let reused = idle.lock().pop();
        let connection = match reused {
            Some(connection) => connection,
            None => {
                let open = move || {
                    file.check_in_place()?;
                    connect::reader(&file.path).map_err(|error| file.failure(&error))
                };
                blocking(open).await??
            }
        };
        Ok(Borrowed::new(connection, move |connection| {
            // One that is left in a transaction would never see another commit.
            if connection.is_autocommit() {
                idle.lock().push(connection);
            }
            drop(permit);
        }))
    }
}

async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, StoreError> {
    let outcome = crate::tasks::blocking(work).await;
    outcome.map_err(|error| StoreError::Failed(format!("a call to SQLite did not finish: {error}")))
}

fn closed() -> StoreError {
    StoreError::Failed("the SQLite store is closed".to_owned())
}

#[async_trait]
impl Store for SqliteStore {
    async fn append(&self, append: Arc<Append>) -> Result<Appended, StoreError> {
        self.writer.write(append.size(), move |connection| write::append(connection, &append)).await
    }

    async fn read_stream(&self, stream: &str, from: u64, limit: usize) -> Result<Page, StoreError> {
        let stream = stream.to_owned();
        self.read_checked(move |connection| read::stream(connection, &stream, from, limit)).await
    }

    async fn read_log(&self, read: &LogRead) -> Result<Page, StoreError> {
        let read = read.clone();
        self.read_checked(move |connection| read::log(connection, &read)).await
    }

    async fn head(&self) -> Result<Position, StoreError> {
        let file = Arc::clone(&self.file);
        // This is what a node that only reads keeps asking.
        let head = move |connection: &Connection| {
            let is_in_place = file.check_in_place();
            read::head(connection).map(|head| is_in_place.map(|()| head))
        };
        self.read_checked(head).await?
    }

    async fn find_key(&self, lookup: &KeyLookup) -> Result<Option<KeyRecord>, StoreError> {
        let KeyLookup { stream, key, now, .. } = lookup.clone();
        self.read(move |connection| read::key(connection, &stream, &key, now)).await
    }

    async fn list_keys(&self, from: Option<&str>) -> Result<Option<KeyPage>, StoreError> {
        let from = from.map(str::to_owned);
        self.read(move |connection| read::keys(connection, from.as_deref())).await.map(Some)
    }

    async fn list_streams(
        &self,
        from: &str,
        limit: usize,
    ) -> Result<Vec<(String, u64)>, StoreError> {
        let from = from.to_owned();
        self.read(move |connection| read::streams(connection, from, limit)).await
    }

    async fn read_slot(&self, kind: &str, key: &str) -> Result<Option<Slot>, StoreError> {
        let kind = kind.to_owned();
        let key = key.to_owned();
        self.read(move |connection| read::slot(connection, &kind, &key)).await
    }

    async fn write_slot(
        &self,
        kind: &str,
        key: &str,
        expected: Option<SlotVersion>,
        data: &[u8],
    ) -> Result<SlotVersion, StoreError> {
        let change = SlotChange::write(kind, key, expected.into(), data.to_vec());
        let version = self.change_slots(vec![change]).await?.pop();
        version.ok_or_else(|| StoreError::OutcomeUnknown("a write gave no version".to_owned()))
    }

    async fn delete_slot(
        &self,
        kind: &str,
        key: &str,
        expected: SlotVersion,
    ) -> Result<(), StoreError> {
        self.change_slots(vec![SlotChange::delete(kind, key, Some(expected))]).await.map(drop)
    }

    async fn list_slots(
        &self,
        kind: &str,
        from: &str,
        limit: usize,
    ) -> Result<Vec<Slot>, StoreError> {
        let kind = kind.to_owned();
        let from = from.to_owned();
        self.read(move |connection| read::slots(connection, &kind, &from, limit)).await
    }

    async fn read_slots(
        &self,
        kind: &str,
        keys: &[String],
    ) -> Result<Vec<Option<Slot>>, StoreError> {
        let kind = kind.to_owned();
        let keys = keys.to_vec();
        let size = |slot: &Slot| slot.data.len();
        self.read(move |connection| {
            read::each(connection, &keys, size, |key| read::slot(connection, &kind, key))
        })
        .await
    }

    async fn list_ranges(
        &self,
        kind: &str,
        ranges: &[Range<String>],
        limit: usize,
    ) -> Result<Vec<Vec<Slot>>, StoreError> {
        let kind = kind.to_owned();
        let ranges = ranges.to_vec();
        self.read(move |connection| read::ranges(connection, &kind, &ranges, limit)).await
    }

    async fn find_keys(&self, lookups: &[KeyLookup]) -> Result<Vec<Option<KeyRecord>>, StoreError> {
        let lookups = lookups.to_vec();
        let find = move |connection: &Connection| {
            let size = |record: &KeyRecord| record.outcome.len();
            read::each(connection, &lookups, size, |one| {
                read::key(connection, &one.stream, &one.key, one.now)
            })
        };
        self.read(find).await
    }

    fn is_transactional(&self) -> bool {
        true
    }

    async fn change_slots(&self, changes: Vec<SlotChange>) -> Result<Vec<SlotVersion>, StoreError> {
        let size = changes.iter().map(SlotChange::size).sum();
        self.writer.write(size, move |connection| write::change_slots(connection, &changes)).await
    }

    async fn confirm(&self) -> Result<(), StoreError> {
        Ok(())
    }

    fn tail_guard(&self) -> Option<&Arc<TailGuard>> {
        Some(&self.file.guard)
    }

    fn database(&self) -> Option<&dyn super::session::Database> {
        Some(self)
    }

    fn tags(&self) -> Option<&dyn super::tags::Tags> {
        Some(self)
    }

    async fn destroy(&self) -> Result<(), StoreError> {
        self.close().await?;
        if self.file.is_in_memory() {
            return Ok(());
        }
        let path = self.file.path.clone();
        let remove = move |suffix| {
            let file = beside(&path, suffix);
            match std::fs::remove_file(&file) {
                Err(error) if error.kind() != std::io::ErrorKind::NotFound => {
                    Err(StoreError::Failed(format!("cannot remove {file:?}: {error}")))
                }
                _ => Ok(()),
            }
        };
        blocking(move || SUFFIXES.into_iter().try_for_each(remove)).await?
    }

    async fn close(&self) -> Result<(), StoreError> {
        // The readers go first, so that the writer is last and folds the WAL into the file.
        if let Ok(_all) = self.reader_permits.acquire_many(READERS).await {
            self.reader_permits.close();
            self.spare_permits.close();
            let readers = std::mem::take(&mut *self.idle_readers.lock());
            blocking(move || drop(readers)).await?;
        }
        self.writer.close().await
    }
}
