//! SQLite: one writer thread, and readers on connections of their own.

mod connect;
mod read;
pub(crate) mod session;
mod write;
mod writer;

use std::path::PathBuf;
use std::sync::Arc;

use async_trait::async_trait;
use parking_lot::Mutex;
use rusqlite::Connection;
use tokio::sync::Semaphore;

use self::session::Borrowed;
use self::writer::Writer;
use super::url::IfMissing;
use super::{
    Append, Appended, KeyLookup, KeyPage, KeyRecord, LogRead, Page, Slot, SlotVersion, Store,
    StoreError,
};
use crate::error::Error;
use crate::message::position::Position;

const READERS: u32 = 4;

pub(crate) struct SqliteStore {
    /// Empty for a database in memory, which has no connection but the writer's.
    path: Arc<PathBuf>,
    writer: Writer,
    idle_readers: Arc<Mutex<Vec<Connection>>>,
    reader_permits: Arc<Semaphore>,
    /// Users' queries leave one reader to the store itself.
    query_permits: Arc<Semaphore>,
}

impl SqliteStore {
    /// `location` is what follows `sqlite://`.
    pub(super) async fn open(location: &str, if_missing: IfMissing) -> Result<Self, Error> {
        let location = location.to_owned();
        let (path, connection) =
            blocking(move || connect::prepare(&location, if_missing)).await??;
        Self::around(connection, path)
    }

    /// A database for one test.
    pub(crate) fn in_memory() -> Result<Self, Error> {
        Self::around(connect::in_memory()?, PathBuf::new())
    }

    fn around(connection: Connection, path: PathBuf) -> Result<Self, Error> {
        let path = Arc::new(path);
        Ok(Self {
            writer: Writer::start(connection, Arc::clone(&path))?,
            path,
            idle_readers: Arc::default(),
            reader_permits: Arc::new(Semaphore::new(READERS as usize)),
            query_permits: Arc::new(Semaphore::new(READERS as usize - 1)),
        })
    }

    async fn read<T: Send + 'static>(
        &self,
        query: impl FnOnce(&Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, StoreError> {
        let borrowed = self.borrow_reader().await?;
        let answer = blocking(move || borrowed.connection().map(query)).await??;
        answer.map_err(|error| StoreError::Failed(connect::describe(&self.path, &error)))
    }

    async fn borrow_reader(&self) -> Result<Borrowed, StoreError> {
        if self.path.as_os_str().is_empty() {
            return self.writer.borrow().await;
        }
        let permit =
            Arc::clone(&self.reader_permits).acquire_owned().await.map_err(|_| closed())?;
        let (path, idle) = (Arc::clone(&self.path), Arc::clone(&self.idle_readers));
        let reused = idle.lock().pop();
        let connection = match reused {
            Some(connection) => connection,
            None => blocking(move || connect::reader(&path))
                .await?
                .map_err(|error| StoreError::Failed(connect::describe(&self.path, &error)))?,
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
    let outcome = tokio::task::spawn_blocking(work).await;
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
        self.read(move |connection| read::stream(connection, &stream, from, limit)).await
    }

    async fn read_log(&self, read: &LogRead) -> Result<Page, StoreError> {
        let read = read.clone();
        self.read(move |connection| read::log(connection, &read)).await
    }

    async fn head(&self) -> Result<Position, StoreError> {
        self.read(read::head).await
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
        let (kind, key) = (kind.to_owned(), key.to_owned());
        self.read(move |connection| read::slot(connection, &kind, &key)).await
    }

    async fn write_slot(
        &self,
        kind: &str,
        key: &str,
        expected: Option<SlotVersion>,
        data: &[u8],
    ) -> Result<SlotVersion, StoreError> {
        let (kind, slot) = (kind.to_owned(), Slot::new(key, SlotVersion::random(), data.to_vec()));
        self.writer
            .write(data.len(), move |connection| write::slot(connection, &kind, &slot, expected))
            .await
    }

    async fn delete_slot(
        &self,
        kind: &str,
        key: &str,
        expected: SlotVersion,
    ) -> Result<(), StoreError> {
        let (kind, key) = (kind.to_owned(), key.to_owned());
        self.writer
            .write(0, move |connection| write::delete_slot(connection, &kind, &key, expected))
            .await
    }

    async fn list_slots(
        &self,
        kind: &str,
        from: &str,
        limit: usize,
    ) -> Result<Vec<Slot>, StoreError> {
        let (kind, from) = (kind.to_owned(), from.to_owned());
        self.read(move |connection| read::slots(connection, &kind, &from, limit)).await
    }

    fn database(&self) -> Option<&dyn super::session::Database> {
        Some(self)
    }

    async fn destroy(&self) -> Result<(), StoreError> {
        self.close().await?;
        let path = Arc::clone(&self.path);
        let remove = move |suffix| {
            let mut file = path.as_os_str().to_owned();
            file.push(suffix);
            match std::fs::remove_file(&file) {
                Err(error) if error.kind() != std::io::ErrorKind::NotFound => {
                    Err(StoreError::Failed(format!("cannot remove {file:?}: {error}")))
                }
                _ => Ok(()),
            }
        };
        blocking(move || ["", "-wal", "-shm"].into_iter().try_for_each(remove)).await?
    }

    async fn close(&self) -> Result<(), StoreError> {
        // The readers go first, so that the writer is last and folds the WAL into the file.
        if let Ok(_all) = self.reader_permits.acquire_many(READERS).await {
            self.reader_permits.close();
            let readers = std::mem::take(&mut *self.idle_readers.lock());
            blocking(move || drop(readers)).await?;
        }
        self.writer.close().await
    }
}
