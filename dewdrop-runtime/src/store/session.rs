//! Transactions on a SQL store, in which users' statements commit together with Dewdrop's.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;

use super::tables::Tables;
use super::{Append, Appended, LogRead, Page, Slot, SlotChange, StoreError};
use crate::error::Error;
use crate::message::Erased;

/// A kind of SQL database.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "for the macros")]
pub enum Dialect {
    Sqlite,
    Postgres,
}

impl Dialect {
    pub(crate) fn scheme(self) -> &'static str {
        match self {
            Self::Sqlite => "sqlite://",
            Self::Postgres => "postgres://",
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
}

/// An indexed column of the log that holds names.
#[derive(Clone, Copy)]
pub enum NameColumn {
    Category,
    EventType,
}

impl NameColumn {
    #[cfg(any(feature = "sqlite", feature = "postgres"))]
    pub(super) fn as_sql(self) -> &'static str {
        match self {
            Self::Category => "category",
            Self::EventType => "type",
        }
    }
}

/// A store's database.
#[async_trait]
pub trait Database: Tables {
    /// The kind of database.
    fn dialect(&self) -> Dialect;

    /// Starts a transaction, which the server may end once it has been idle for `patience`.
    async fn begin(
        &self,
        access: Access,
        patience: Duration,
    ) -> Result<Box<dyn Session>, StoreError>;

    /// The first `limit` different names in a column that start with `prefix`, in byte order. It
    /// seeks from name to name, so the log's length does not matter.
    async fn names(
        &self,
        column: NameColumn,
        prefix: &str,
        limit: usize,
    ) -> Result<Vec<String>, StoreError>;

    /// The bytes that the store takes: a whole file, or a schema's tables with their indexes.
    async fn size(&self) -> Result<u64, StoreError>;

    /// A processor's slot as it was when the database was opened, if nothing else had it open then.
    async fn processor_when_alone(&self, key: &str) -> Result<Option<Slot>, StoreError> {
        let _ = key;
        Ok(None)
    }

    /// Keeps the database from being closed to make way for others, until the value is dropped.
    /// `None` if it never is, or if closing it tells other nodes nothing.
    fn keep_open(&self) -> Option<Arc<()>> {
        None
    }

    /// Clears the database's files of the keys that tombstones have replaced. A database server does
    /// that in its own time.
    async fn wipe_overwritten(&self) -> Result<(), StoreError> {
        Ok(())
    }

    /// Sets the schema's version to that of a store with personal values.
    async fn raise_schema_version(&self) -> Result<(), StoreError>;

    /// Fails if the database's files are found to be damaged. A database server checks its own.
    async fn check_for_damage(&self) -> Result<(), StoreError> {
        Ok(())
    }
}

#[cfg(any(feature = "sqlite", feature = "postgres"))]
pub(super) fn ended_by_handler() -> StoreError {
    StoreError::Refused(
        "a handler ended Dewdrop's transaction; remove its COMMIT or ROLLBACK, or return its error"
            .into(),
    )
}

pub type BlockingTask = Box<dyn FnOnce(&dyn Any) + Send>;

/// What a handler borrows: a transaction, or for reading a connection.
pub enum HandlerConnection<'a> {
    /// For `async` handlers.
    Shared(&'a Erased),
    /// Takes a task, and runs it on a thread that may block.
    Blocking(&'a mut dyn BlockingRunner),
}

#[async_trait]
pub trait BlockingRunner: Send {
    async fn run(&mut self, task: BlockingTask) -> Result<(), StoreError>;
}

/// An open transaction. Dropping it rolls it back.
#[async_trait]
pub trait Transaction: Send {
    /// Reads a slot, and keeps others from changing it until the transaction ends. A transaction
    /// that only reads keeps nobody out.
    async fn lock_slot(&mut self, kind: &str, key: &str) -> Result<Option<Slot>, StoreError>;

    /// As `Store::change_slots`. After a failure, the transaction must not be committed.
    async fn change_slots(&mut self, changes: Vec<SlotChange>) -> Result<(), StoreError>;

    /// Fails with [`StoreError::Refused`] if it was the transaction's content that failed.
    async fn commit(self: Box<Self>) -> Result<(), StoreError>;

    /// Fails if the connection was lost, which may be why a handler failed.
    async fn roll_back(self: Box<Self>) -> Result<(), StoreError>;
}

/// A transaction that handlers' statements and appends are part of.
#[async_trait]
pub trait Session: Transaction {
    /// What a handler borrows of this transaction.
    fn for_handlers(&mut self) -> HandlerConnection<'_>;

    /// Checks the transaction after handlers have used it. `failure` is the last handler's error.
    ///
    /// Fails with [`StoreError::Refused`] if a handler ended the transaction, and with another
    /// error if the database caused `failure`.
    async fn review(&mut self, failure: Option<&Error>) -> Result<(), StoreError>;

    /// The names of the tables that handlers' statements can find.
    async fn table_names(&mut self) -> Result<Vec<String>, StoreError>;

    /// Fails with [`StoreError::Refused`] if a table that set-up handlers have made hides another.
    async fn check_new_tables(&mut self) -> Result<(), StoreError> {
        Ok(())
    }

    /// Appends, and keeps other writers out of the log until the transaction ends.
    async fn append(&mut self, append: Arc<Append>) -> Result<Appended, StoreError>;

    /// Stores `appends` in order. After a failure, the transaction must not be committed.
    async fn append_all(&mut self, appends: Vec<Arc<Append>>) -> Result<Vec<Appended>, StoreError>;

    /// A page of the log, with what this transaction has appended.
    async fn read_log(&mut self, read: LogRead) -> Result<Page, StoreError>;
}
