//! The rows that this node has just committed, for the queries that waited for that commit.
//!
//! Invariant: every row here is as the view's last commit left it. So one read from here shows one
//! state. A second read might show another, so only handlers that have never made one are served.

use std::any::TypeId;
use std::sync::Arc;

use foldhash::HashMap;
use lru::LruCache;
use parking_lot::Mutex;

use super::layout::{Key, TableType};
use crate::message::Position;
use crate::store::tables::{KEY, TableChange};

const MOST_BYTES: usize = 1 << 20;
/// What a row costs in memory, besides its key and its JSON.
const OVERHEAD: usize = 100;

pub(super) struct RecentRows(Mutex<CommittedRows>);

struct CommittedRows {
    /// How many commits have been added.
    commits: u64,
    checkpoint: Position,
    /// Each row's JSON, by its table's index and its key.
    json: LruCache<(usize, Key), Arc<str>>,
    bytes: usize,
    /// By the type of a query that has been answered: whether its handler has never read twice.
    reads_once: HashMap<TypeId, bool>,
}

impl CommittedRows {
    fn forget(&mut self, row: Option<((usize, Key), Arc<str>)>) {
        self.bytes -= row.map_or(0, |((_, key), json)| OVERHEAD + key.len() + json.len());
    }
}

impl RecentRows {
    pub(super) fn new() -> Self {
        Self(Mutex::new(CommittedRows {
            commits: 0,
            checkpoint: Position::START,
            json: LruCache::unbounded(),
            bytes: 0,
            reads_once: HashMap::default(),
        }))
    }

    /// Takes all changes of a commit. After any commit that is not added, [`Self::clear`] is due.
    pub(super) fn add(
        &self,
        tables: &[Arc<TableType>],
        changes: &[TableChange],
        checkpoint: Position,
    ) {
        let rows = &mut *self.0.lock();
        for change in changes {
            let is_it = |table: &Arc<TableType>| Arc::ptr_eq(&table.rows, &change.table);
            let Some(table) = tables.iter().position(is_it) else { continue };
            for key in &change.deleted.1 {
                let removed = rows.json.pop_entry(&(table, key.clone()));
                rows.forget(removed);
            }
            for record in &change.records {
                let key = record.cells[KEY].clone();
                rows.bytes += OVERHEAD + key.len() + record.data.len();
                let replaced = rows.json.push((table, key), record.data.as_str().into());
                rows.forget(replaced);
            }
        }
        while rows.bytes > MOST_BYTES {
            let oldest = rows.json.pop_lru();
            rows.forget(oldest);
        }
        rows.commits += 1;
        rows.checkpoint = checkpoint;
    }

    pub(super) fn clear(&self) {
        let mut rows = self.0.lock();
        rows.json = LruCache::unbounded();
        rows.bytes = 0;
    }

    /// For a query that begins now, the number of commits so far. `None` if it cannot be served.
    pub(super) fn begin(&self, query: TypeId) -> Option<u64> {
        let rows = self.0.lock();
        (rows.reads_once.get(&query) == Some(&true)).then_some(rows.commits)
    }

    /// Notes how many reads a query's handler has made.
    pub(super) fn note_reads(&self, query: TypeId, reads: usize) {
        if reads > 0 {
            *self.0.lock().reads_once.entry(query).or_insert(true) &= reads == 1;
        }
    }

    /// The JSON of each of these rows, if all are here, and a commit has been added since `begin` gave
    /// `commits` that has got to `checkpoint`.
    pub(super) fn get(
        &self,
        commits: u64,
        checkpoint: Position,
        table: &TableType,
        keys: &[Key],
    ) -> Option<Vec<Arc<str>>> {
        let rows = self.0.lock();
        if rows.commits == commits || rows.checkpoint < checkpoint {
            return None;
        }
        keys.iter().map(|key| rows.json.peek(&(table.index, key.clone())).cloned()).collect()
    }
}
