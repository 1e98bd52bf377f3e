//! Transactions on the writer's connection, and readers' connections for handlers.

use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use rusqlite::{Connection, ErrorCode, InterruptHandle, Params};
use tokio::sync::OwnedSemaphorePermit;

use super::file::File;
use super::writer::{WriteResult, commit, execute};
use super::{SqliteStore, blocking, closed, read, write};
use crate::error::Error;
use crate::store::session::{
    Access, BlockingRunner, BlockingTask, Database, Dialect, HandlerConnection, NameColumn,
    Session, Transaction, ended_by_handler,
};
use crate::store::sql::{SCHEMA_VERSION, names_query, signed};
use crate::store::{Append, Appended, LogRead, Page, Slot, SlotChange, StoreError};

/// The transaction in which a SQL read model's handler changes its tables. It dereferences to
/// `rusqlite`'s connection.
///
/// Dewdrop commits it or rolls it back; a handler must do neither.
#[derive(Debug)]
pub struct SqliteTransaction(Connection);

/// The connection through which a SQL read model's query handler reads its tables. It dereferences
/// to `rusqlite`'s.
#[derive(Debug)]
pub struct SqliteConnection(Connection);

impl SqliteTransaction {
    /// As [`Connection::execute`], but the statement is prepared only once.
    ///
    /// # Errors
    /// If the statement fails.
    pub fn execute(&self, sql: &str, parameters: impl Params) -> rusqlite::Result<usize> {
        self.0.prepare_cached(sql)?.execute(parameters)
    }
}

impl Deref for SqliteTransaction {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        &self.0
    }
}

impl Deref for SqliteConnection {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        &self.0
    }
}

/// A connection that goes back to its owner when this is dropped.
pub(super) struct Borrowed {
    connection: Option<Connection>,
    give_back: Option<Box<dyn FnOnce(Connection) + Send>>,
}

impl Borrowed {
    pub(super) fn new(
        connection: Connection,
        give_back: impl FnOnce(Connection) + Send + 'static,
    ) -> Self {
        Self { connection: Some(connection), give_back: Some(Box::new(give_back)) }
    }

    pub(super) fn connection(&self) -> Result<&Connection, StoreError> {
        self.connection.as_ref().ok_or_else(closed)
    }

    pub(super) fn connection_mut(&mut self) -> Result<&mut Connection, StoreError> {
        self.connection.as_mut().ok_or_else(closed)
    }

    fn lend(&mut self, access: Access, task: BlockingTask) {
        self.connection = self.connection.take().map(|connection| match access {
            Access::Read => {
                let lent = SqliteConnection(connection);
                task(&lent);
                lent.0
            }
            Access::Write => {
                let mut lent = SqliteTransaction(connection);
                forbid_commits(&mut lent.0, true);
                task(&lent);
                forbid_commits(&mut lent.0, false);
                lent.0
            }
        });
    }
}

/// Some failed statements roll the transaction back. Those after them would each commit on their own.
#[allow(
    clippy::let_unit_value,
    reason = "newer rusqlite versions fail for a connection that they do not own"
)]
fn forbid_commits(connection: &mut Connection, is_forbidden: bool) {
    let _ = connection.commit_hook(is_forbidden.then_some(|| true));
}

/// Stops a query whose caller has gone. The query empties it when it ends.
struct Interrupter(Arc<Mutex<Option<InterruptHandle>>>);

impl Drop for Interrupter {
    fn drop(&mut self) {
        self.0.lock().as_ref().inspect(|running| running.interrupt());
    }
}

impl Drop for Borrowed {
    fn drop(&mut self) {
        if let Some((connection, give_back)) = self.connection.take().zip(self.give_back.take()) {
            give_back(connection);
        }
    }
}

pub(super) struct SqliteSession {
    /// Absent while a blocking thread has it.
    borrowed: Option<Borrowed>,
    access: Access,
    file: Arc<File>,
    _permit: Option<OwnedSemaphorePermit>,
}

#[async_trait]
impl Database for SqliteStore {
    fn dialect(&self) -> Dialect {
        Dialect::Sqlite
    }

    async fn begin(&self, access: Access, _: Duration) -> Result<Box<dyn Session>, StoreError> {
        Ok(Box::new(self.session(access, access == Access::Read).await?))
    }

    async fn names(
        &self,
        column: NameColumn,
        prefix: &str,
        limit: usize,
    ) -> Result<Vec<String>, StoreError> {
        let sql = names_query(column, "dewdrop_events", '?');
        let parameters = (prefix.to_owned(), signed(limit));
        self.read(move |connection| {
            connection.prepare(&sql)?.query_map(parameters, |row| row.get(0))?.collect()
        })
        .await
    }

    async fn size(&self) -> Result<u64, StoreError> {
        let sql = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size";
        self.read(|connection| connection.query_row(sql, [], |row| super::read::unsigned(row, 0)))
            .await
    }

    async fn processor_when_alone(&self, key: &str) -> Result<Option<Slot>, StoreError> {
        let slots = &self.slots_when_alone;
        let found = slots.binary_search_by(|slot| slot.key.as_str().cmp(key));
        Ok(found.ok().map(|index| slots[index].clone()))
    }

    async fn wipe_overwritten(&self) -> Result<(), StoreError> {
        super::wipe::wipe(&self.writer, &self.file).await
    }

    async fn raise_schema_version(&self) -> Result<(), StoreError> {
        let sql = "UPDATE dewdrop_schema SET version = ?1 WHERE version = 1";
        self.writer
            .write(0, move |connection| connection.execute(sql, [SCHEMA_VERSION]).map(|_| Ok(())))
            .await
    }

    async fn check_for_damage(&self) -> Result<(), StoreError> {
        if self.file.is_in_memory() {
            return Ok(());
        }
        // As a reader, so that closing the store waits for its connection.
        let reader = self.borrow_reader().await?;
        let file = Arc::clone(&self.file);
        let check = move || {
            let _reader = reader;
            super::damage::check(&file)
        };
        blocking(check).await?
    }
}

impl SqliteStore {
    /// A session that `is_queued` waits for its turn among users' queries.
    pub(super) async fn session(
        &self,
        access: Access,
        is_queued: bool,
    ) -> Result<SqliteSession, StoreError> {
        let _permit = match is_queued {
            true => Arc::clone(&self.query_permits).acquire_owned().await.ok(),
            false => None,
        };
        let borrowed = match access {
            Access::Read => self.borrow_reader().await?,
            Access::Write => self.writer.borrow().await?,
        };
        let file = Arc::clone(&self.file);
        Ok(SqliteSession { borrowed: Some(borrowed), access, file, _permit })
    }

    /// A session that leaves the store's own reader free, which it may need for keys.
    pub(super) async fn spare_session(&self) -> Result<SqliteSession, StoreError> {
        let borrowed = Some(self.borrow_reader_with(&self.spare_permits).await?);
        let file = Arc::clone(&self.file);
        Ok(SqliteSession { borrowed, access: Access::Read, file, _permit: None })
    }

    /// A session for a query that other queries may be waiting for, and that so must not wait for them.
    pub(super) async fn nested_session(&self) -> Result<SqliteSession, StoreError> {
        let Ok(permit) = Arc::clone(&self.query_permits).try_acquire_owned() else {
            return self.spare_session().await;
        };
        let mut session = self.session(Access::Read, false).await?;
        session._permit = Some(permit);
        Ok(session)
    }
}

impl SqliteSession {
    async fn with<T: Send + 'static>(
        &mut self,
        work: impl FnOnce(&mut Borrowed) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, StoreError> {
        let mut borrowed = self.borrowed.take().ok_or_else(closed)?;
        let (outcome, borrowed) = blocking(move || (work(&mut borrowed), borrowed)).await?;
        self.borrowed = Some(borrowed);
        outcome
    }

    pub(super) async fn statements<T: Send + 'static>(
        &mut self,
        work: impl FnOnce(&Connection) -> WriteResult<T> + Send + 'static,
    ) -> Result<T, StoreError> {
        let file = Arc::clone(&self.file);
        let access = self.access;
        self.with(move |borrowed| {
            let connection = borrowed.connection()?;
            // A reader's statements see one state, until `roll_back`.
            let needs_snapshot = access == Access::Read && connection.is_autocommit();
            let begun = if needs_snapshot { execute(connection, "BEGIN") } else { Ok(()) };
            begun.and_then(|()| work(connection)).map_err(|error| file.failure(&error))?
        })
        .await
    }

    /// Reads events or positions, which the log must have from then on.
    pub(super) async fn noted_statements<T: Send + 'static>(
        &mut self,
        query: impl FnOnce(&Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, StoreError> {
        let file = Arc::clone(&self.file);
        self.statements(move |connection| {
            let answer = query(connection)?;
            Ok(file.newest(connection).map(|newest| file.note(newest)).map(|()| answer))
        })
        .await
    }
}

#[async_trait]
impl BlockingRunner for SqliteSession {
    async fn run(&mut self, task: BlockingTask) -> Result<(), StoreError> {
        let access = self.access;
        let file = Arc::clone(&self.file);
        let running = Arc::new(Mutex::new(None));
        let _interrupter = Interrupter(Arc::clone(&running));
        self.with(move |borrowed| {
            let execute = |connection: &Connection, sql| {
                let outcome = connection.execute_batch(sql);
                outcome.map_err(|error| file.failure(&error))
            };
            // A query's statements see one state of the tables.
            let needs_snapshot = access == Access::Read && borrowed.connection()?.is_autocommit();
            if needs_snapshot {
                execute(borrowed.connection()?, "BEGIN")?;
            }
            if access == Access::Read {
                *running.lock() = Some(borrowed.connection()?.get_interrupt_handle());
            }
            borrowed.lend(access, task);
            running.lock().take();
            match borrowed.connection()? {
                connection if connection.is_autocommit() => Err(ended_by_handler()),
                connection if needs_snapshot => execute(connection, "ROLLBACK"),
                _ => Ok(()),
            }
        })
        .await
    }
}

#[async_trait]
impl Session for SqliteSession {
    fn for_handlers(&mut self) -> HandlerConnection<'_> {
        HandlerConnection::Blocking(self)
    }

    async fn review(&mut self, failure: Option<&Error>) -> Result<(), StoreError> {
        use ErrorCode::{DatabaseBusy, DatabaseCorrupt, DiskFull, OutOfMemory, SystemIoFailure};
        let is_fault = |error: &&rusqlite::Error| {
            matches!(
                error.sqlite_error_code(),
                Some(DatabaseBusy | DatabaseCorrupt | DiskFull | OutOfMemory | SystemIoFailure)
            )
        };
        let fault = failure.and_then(Error::drivers).filter(is_fault);
        fault.map_or(Ok(()), |fault| Err(self.file.failure(fault)))
    }

    async fn table_names(&mut self) -> Result<Vec<String>, StoreError> {
        self.statements(|connection| {
            let mut tables =
                connection.prepare("SELECT name FROM sqlite_schema WHERE type = 'table'")?;
            tables.query_map([], |row| row.get(0))?.collect::<Result<_, _>>().map(Ok)
        })
        .await
    }

    async fn append(&mut self, append: Arc<Append>) -> Result<Appended, StoreError> {
        self.statements(move |connection| write::append(connection, &append)).await
    }

    async fn append_all(&mut self, appends: Vec<Arc<Append>>) -> Result<Vec<Appended>, StoreError> {
        self.statements(move |connection| {
            appends.iter().map(|append| write::append(connection, append)).collect()
        })
        .await
    }

    async fn read_log(&mut self, read: LogRead) -> Result<Page, StoreError> {
        self.statements(move |connection| read::log(connection, &read).map(Ok)).await
    }
}

#[async_trait]
impl Transaction for SqliteSession {
    async fn lock_slot(&mut self, kind: &str, key: &str) -> Result<Option<Slot>, StoreError> {
        let kind = kind.to_owned();
        let key = key.to_owned();
        self.statements(move |connection| read::slot(connection, &kind, &key).map(Ok)).await
    }

    async fn change_slots(&mut self, changes: Vec<SlotChange>) -> Result<(), StoreError> {
        self.statements(move |connection| write::change_slots(connection, &changes)).await.map(drop)
    }

    async fn commit(mut self: Box<Self>) -> Result<(), StoreError> {
        let file = Arc::clone(&self.file);
        self.with(move |borrowed| {
            commit(borrowed.connection()?, &file, |error| {
                error.sqlite_error_code() == Some(ErrorCode::ConstraintViolation)
            })
        })
        .await
    }

    async fn roll_back(mut self: Box<Self>) -> Result<(), StoreError> {
        // The writer does that itself, when it gets its connection back.
        let connection = self.borrowed.as_ref().ok_or_else(closed)?.connection()?;
        if self.access == Access::Write || connection.is_autocommit() {
            return Ok(());
        }
        self.statements(|connection| execute(connection, "ROLLBACK").map(Ok)).await
    }
}
