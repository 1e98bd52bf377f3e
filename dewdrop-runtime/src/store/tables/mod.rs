//! The tables of stored views, as far as a store knows them: records of bytes, which sort as bytes.
//!
//! Invariant: a store never looks inside a value, so every store gives the same answers. `view/`
//! turns rows and filters into these.

mod memory;
#[cfg(any(feature = "sqlite", feature = "postgres"))]
pub(super) mod sql;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;

pub(super) use self::memory::MemoryTables;
use super::session::Transaction;
use super::{SlotChange, SlotVersion, StoreError};

/// The column that is a table's primary key.
pub(crate) const KEY: usize = 0;
/// In a table that is joined to another, the column that has the other's key.
pub(crate) const OWNER: usize = 1;

/// One table. Each record has bytes in every column, and a text.
pub struct Layout {
    /// Of lower-case ASCII letters, digits and `_`, as the columns' names are.
    pub(crate) name: String,
    pub(crate) columns: Vec<String>,
    pub(crate) indexes: Vec<Vec<usize>>,
}

#[derive(Clone, PartialEq)]
pub struct Record {
    pub(crate) cells: Vec<Vec<u8>>,
    pub(crate) data: String,
}

/// Deletions from one table, and then records that replace those with the same keys.
#[derive(Clone)]
pub struct TableChange {
    pub(crate) table: Arc<Layout>,
    /// A column that an index starts with, and the values in it of the records to delete.
    pub(crate) deleted: (usize, Vec<Vec<u8>>),
    /// No two have the same key.
    pub(crate) records: Vec<Record>,
}

/// Changes to tables, with the slot that says how far they have got.
pub struct RowWrite {
    pub(crate) changes: Arc<[TableChange]>,
    /// A write that expects an exact version.
    pub(crate) checkpoint: SlotChange,
    /// A write that expects any version.
    pub(crate) other_slot: Option<SlotChange>,
}

impl RowWrite {
    /// The checkpoint, and then the other slot.
    pub(super) fn slots(&self) -> Vec<SlotChange> {
        std::iter::once(&self.checkpoint).chain(&self.other_slot).cloned().collect()
    }
}

/// A column of one of a [`Select`]'s tables.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Cell {
    pub table: usize,
    pub column: usize,
}

#[derive(Clone)]
pub(crate) enum Test {
    AnyOf(Vec<Vec<u8>>),
    NoneOf(Vec<Vec<u8>>),
    AtLeast(Vec<u8>),
    Below(Vec<u8>),
}

/// A read of the first table. The others are joined to it by [`OWNER`].
#[derive(Clone)]
pub struct Select {
    pub(crate) tables: Vec<Arc<Layout>>,
    pub(crate) conditions: Vec<(Cell, Test)>,
    /// The cells that each result has.
    pub(crate) cells: Vec<Cell>,
    pub(crate) output: Output,
}

#[derive(Clone)]
pub(crate) enum Output {
    /// Records with their text, in the order of the first `ordered_by` cells.
    Page(Paging),
    /// Only the cells, in any order.
    Cells,
    /// One result with no cells, and the number of records.
    Count,
    /// For each value of the one cell: that value, the key of a record that has it, and the number
    /// of such records. The commonest come first, and then the least.
    Groups { limit: usize },
}

#[derive(Clone, Default)]
pub(crate) struct Paging {
    pub ordered_by: usize,
    pub is_descending: bool,
    /// The ordering cells of the record that the page follows, or none.
    pub after: Vec<Vec<u8>>,
    pub offset: usize,
    pub limit: usize,
}

/// One result of a [`Select`].
#[derive(Clone, Copy)]
pub struct Found<'a> {
    pub(crate) cells: &'a [&'a [u8]],
    pub(crate) data: &'a str,
    pub(crate) count: u64,
}

/// Takes each result as it is read, until it gives `false`. It may run on another thread.
pub type Sink = Box<dyn FnMut(Found<'_>) -> bool + Send>;

/// What a transaction on tables is for.
#[derive(Clone, Copy)]
pub enum Purpose {
    /// A query's reads. One that a handler makes does not queue behind other queries, since one of
    /// those may be waiting for it.
    Query {
        is_nested: bool,
    },
    /// A view's own reads.
    Read,
    Write,
}

/// A store that can keep tables beside its slots.
#[async_trait]
pub trait Tables: Send + Sync {
    /// Starts a transaction, which a server may end once it has been idle for `patience`. One that
    /// only reads sees one state.
    async fn begin_on_tables(
        &self,
        purpose: Purpose,
        patience: Duration,
    ) -> Result<Box<dyn TableSession>, StoreError>;

    /// Commits a small write with no session, and gives the checkpoint's new version. It fails with
    /// [`StoreError::SlotChanged`], and stores nothing, unless the checkpoint is as expected.
    async fn write_rows(&self, write: RowWrite) -> Result<SlotVersion, StoreError>;

    /// Whether any open transaction keeps all others out, as in a SQLite database in memory.
    fn has_one_connection(&self) -> bool {
        false
    }
}

/// An open transaction on tables and slots.
#[async_trait]
pub trait TableSession: Transaction {
    /// Makes these tables, or empties those that exist. Open snapshots keep their records, and are
    /// not waited for.
    async fn empty_tables(&mut self, tables: &[Arc<Layout>]) -> Result<(), StoreError>;

    /// Drops those of these tables that exist.
    async fn drop_tables(&mut self, names: &[String]) -> Result<(), StoreError>;

    async fn select(&mut self, select: Select, sink: Sink) -> Result<(), StoreError>;

    async fn write(&mut self, changes: Vec<TableChange>) -> Result<(), StoreError>;
}

impl Cell {
    /// A column of the first table.
    pub(crate) const fn of(column: usize) -> Self {
        Self { table: 0, column }
    }
}

/// Whether a name, which may have been read from a slot, is one that a view gives its tables.
pub(crate) fn is_table_name(name: &str) -> bool {
    let is_plain = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'_';
    name.starts_with(TABLE_PREFIX) && name.bytes().all(is_plain)
}

/// What the name of each table of a view starts with.
pub(crate) const TABLE_PREFIX: &str = "dewdrop_view_";
