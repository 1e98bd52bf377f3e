//! The rows of one table that a window has in memory: how they are read, changed and written.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::connection::Connection;
use super::kept::{KeptEvents, owner_of_row};
use super::row::{Row, RowTask, RunContext, Stored};
use super::run::Run;
use crate::error::Error;
use crate::handler::Delivery;
use crate::limits::{PAGE_BYTES, PAGE_EVENTS};
use crate::message::personal::KeyId;
use crate::message::{Catalog, Erased};
use crate::store::tables::{Cell, KEY, OWNER, Paging, Select, TableChange};
use crate::view::layout::{APPLIED, Encoded, Key, Place, TableType};
use crate::view::personal::owner_of_key;
use crate::view::query::read::{Hit, hits, with_keys, with_values};

/// Past this size, rows are written in the open transaction and leave memory, even within a command.
const SPILL_BYTES: usize = 32 << 20;
/// Up to this size, rows stay in memory after their commit, so that the next window need not read them.
const KEPT_BYTES: usize = 16 << 20;

/// Rows by their keys. `None` is a row that has been removed.
pub(super) type EncodedRows = Vec<(Key, Option<Encoded>)>;

pub(super) struct Buffer<'a> {
    pub table: &'a Arc<TableType>,
    catalog: &'a Arc<Catalog>,
    rows: HashMap<Key, Row>,
    bytes: usize,
    /// The keys of the rows that the transaction lacks.
    unwritten: HashSet<Key>,
    /// The keys of the rows that only the transaction has.
    uncommitted: HashSet<Key>,
    kept: KeptEvents,
}

impl<'a> Buffer<'a> {
    pub(super) fn new(table: &'a Arc<TableType>, catalog: &'a Arc<Catalog>) -> Self {
        Self {
            table,
            catalog,
            rows: HashMap::default(),
            bytes: 0,
            unwritten: HashSet::default(),
            uncommitted: HashSet::default(),
            kept: KeptEvents::default(),
        }
    }

    /// Whether it is time to commit, before rows have to be spilled.
    pub(super) fn is_full(&self) -> bool {
        self.bytes + self.kept.changed_bytes > SPILL_BYTES * 3 / 4
    }

    pub(super) fn has_unwritten_rows(&self) -> bool {
        !self.unwritten.is_empty()
    }

    fn take(&mut self, key: &Key) -> Option<Row> {
        self.unwritten.remove(key);
        self.rows.remove(key).inspect(|row| self.bytes -= row.size())
    }

    fn insert(&mut self, key: Key, row: Row) {
        if row.change.is_some() {
            self.unwritten.insert(key.clone());
        }
        self.bytes += row.size();
        self.rows.insert(key, row);
    }

    /// Inserts a row, and makes room if there are too many.
    async fn keep(
        &mut self,
        connection: &mut Connection<'_>,
        key: Key,
        row: Row,
    ) -> Result<(), Error> {
        self.insert(key, row);
        if self.bytes + self.kept.changed_bytes <= SPILL_BYTES {
            return Ok(());
        }
        if self.has_unwritten_rows() || !self.uncommitted.is_empty() || self.kept.changed_bytes > 0
        {
            let changes = self.take_changes(connection, true).await?;
            connection.pinned_writer().await?.write(changes).await?;
        }
        self.forget();
        Ok(())
    }

    /// Drops all that is in memory. The store must have it.
    pub(super) fn forget(&mut self) {
        *self = Self::new(self.table, self.catalog);
    }

    /// Reads a page of rows, and gives the ordering cells of its last if more may follow.
    async fn read(
        &self,
        connection: &mut Connection<'_>,
        mut select: Select,
    ) -> Result<(Vec<(Key, Row)>, Option<Vec<Key>>), Error> {
        let ordered_by = select.cells.len();
        select.cells.push(Cell::of(APPLIED));
        let (found, may_go_on) = hits(connection.reader().await?, select, PAGE_BYTES).await?;
        let last = found.last().filter(|_| may_go_on).map(|last| last.cells[..ordered_by].to_vec());
        let values = self.table.decode_all(found.iter().map(Hit::json)).await?;
        let rows = found.into_iter().zip(values).map(|(mut hit, value)| {
            let row = Row::read(
                self.table,
                &hit.cells[ordered_by - 1],
                &hit.cells[ordered_by],
                hit.data,
                value,
            )?;
            Ok((hit.cells.swap_remove(ordered_by - 1), row))
        });
        Ok((rows.collect::<Result<_, Error>>()?, last))
    }

    /// Reads the rows of the first of `keys`, which are sorted, and takes those keys out. A key with
    /// no row gets an empty one.
    async fn read_some(
        &self,
        connection: &mut Connection<'_>,
        keys: &mut Vec<Key>,
    ) -> Result<Vec<(Key, Row)>, Error> {
        let asked = &keys[..keys.len().min(PAGE_EVENTS * 4)];
        let (found, last) =
            self.read(connection, with_keys(&self.table.rows, asked.to_vec())).await?;
        let known = last.map_or(asked.len(), |last| asked.partition_point(|key| *key <= last[0]));
        let mut found: HashMap<_, _> = found.into_iter().collect();
        Ok(keys
            .drain(..known)
            .map(|key| found.remove_entry(&key).unwrap_or((key, Row::default())))
            .collect())
    }

    fn missing<'k>(&self, keys: impl Iterator<Item = &'k Key>) -> Vec<Key> {
        let mut missing: Vec<_> =
            keys.filter(|key| !self.rows.contains_key(*key)).cloned().collect();
        missing.sort_unstable();
        missing
    }

    /// Reads ahead what the events of `run` will need, as far as one page has it.
    pub(super) async fn prefetch(
        &mut self,
        connection: &mut Connection<'_>,
        run: &Run,
    ) -> Result<(), Error> {
        let mut missing = self.missing(run.by_key.keys());
        if missing.len() < 2 {
            return Ok(());
        }
        for (key, row) in self.read_some(connection, &mut missing).await? {
            if row.value.is_none() && self.table.handlers.can_wait() {
                // Asking notes that the page is needed.
                let _ = self.kept.was_removed(&owner_of_row(&key));
            }
            self.insert(key, row);
        }
        self.kept.load(connection, self.table, self.catalog).await
    }

    /// Takes every row that the run reaches through it.
    pub(super) async fn apply(
        &mut self,
        connection: &mut Connection<'_>,
        run: &Run,
        delivery: Delivery<'_>,
    ) -> Result<(), Error> {
        let Some(first) = run.events.first() else { return Ok(()) };
        let table = self.table;
        let context = RunContext { table, run, delivery };
        for (owner, indexes) in &run.by_value {
            indexes
                .iter()
                .for_each(|&index| self.kept.push(owner.clone(), run.events[index].clone()));
        }
        // The store's indexes do not know which values the unwritten rows hold.
        let holds_value = |key: &&Key| {
            self.rows.get(*key).is_some_and(|row| run.next_for(&row.held, 0).is_some())
        };
        let unwritten =
            self.unwritten.iter().take(if run.by_value.is_empty() { 0 } else { usize::MAX });
        let holders: HashSet<_> = unwritten.filter(holds_value).cloned().collect();
        let mut missing = self.missing(run.by_key.keys());
        let known = run
            .by_key
            .keys()
            .chain(&holders)
            .filter_map(|key| Some((key.clone(), self.take(key)?)));
        let known = known.collect();
        self.apply_to(connection, context, known).await?;
        while !missing.is_empty() {
            let rows = self.read_some(connection, &mut missing).await?;
            self.apply_to(connection, context, rows).await?;
        }

        for (foreign_key, &(column, _)) in table.row.shape.foreign.iter().enumerate() {
            let values = run.values_of(foreign_key);
            let Place::Column(column) = table.places[column] else { continue };
            let mut page_after = (!values.is_empty()).then(Vec::new);
            while let Some(after) = page_after {
                let paging = Paging { after, limit: PAGE_EVENTS * 2, ..Paging::default() };
                let found;
                (found, page_after) = self
                    .read(connection, with_values(&table.rows, column, values.clone(), paging))
                    .await?;
                // A row can be found again: by another foreign key, or by a value that the run gave it.
                let mut due = Vec::new();
                for (key, stored) in found {
                    let applied = self.rows.get(&key).unwrap_or(&stored).applied;
                    if applied < first.sequence
                        && !run.by_key.contains_key(&key)
                        && !holders.contains(&key)
                    {
                        let row = self.take(&key).unwrap_or(stored);
                        due.push((key, row));
                    }
                }
                self.apply_to(connection, context, due).await?;
            }
        }
        Ok(())
    }

    async fn apply_to(
        &mut self,
        connection: &mut Connection<'_>,
        context: RunContext<'_>,
        rows: Vec<(Key, Row)>,
    ) -> Result<(), Error> {
        let applied = context.run.events.last().map_or(0, |last| last.sequence);
        let mut tasks: Vec<_> = rows.into_iter().map(|(key, row)| RowTask::new(key, row)).collect();
        while !tasks.is_empty() {
            for mut task in std::mem::take(&mut tasks) {
                if task.advance(context, &mut self.kept)?.is_ready() {
                    self.keep(connection, task.key, Row { applied, ..task.row }).await?;
                } else {
                    tasks.push(task);
                }
            }
            if !tasks.is_empty() {
                self.kept.load(connection, self.table, self.catalog).await?;
            }
            tokio::task::coop::consume_budget().await;
        }
        Ok(())
    }

    /// Has the rows that name an erased key written again, which takes their values' hashes out of the
    /// indexes.
    pub(super) async fn erase(
        &mut self,
        connection: &mut Connection<'_>,
        id: KeyId,
    ) -> Result<(), Error> {
        let owner = owner_of_key(id);
        let mut page_after = self.table.row.has_personal_column().then(Vec::new);
        let mut has_rows = false;
        while let Some(after) = page_after {
            let paging = Paging { after, limit: PAGE_EVENTS, ..Paging::default() };
            let select = with_values(&self.table.events, OWNER, vec![owner.clone()], paging);
            let (found, may_go_on) = hits(connection.reader().await?, select, PAGE_BYTES).await?;
            page_after = found.last().filter(|_| may_go_on).map(|last| last.cells.clone());
            has_rows |= !found.is_empty();
            let keys = found
                .iter()
                .filter_map(|hit| Some(hit.cells.get(1)?.strip_prefix(&*owner)?.to_vec()));
            let keys: Vec<_> = keys.collect();
            let mut missing = self.missing(keys.iter());
            let mut rows: Vec<_> =
                keys.iter().filter_map(|key| Some((key.clone(), self.take(key)?))).collect();
            while !rows.is_empty() || !missing.is_empty() {
                for (key, mut row) in
                    rows.drain(..).filter(|(_, row)| row.value.is_some() || row.change.is_some())
                {
                    row.note_change(row.size(), None);
                    self.keep(connection, key, Row { stored: Stored::Unknown, ..row }).await?;
                }
                if !missing.is_empty() {
                    rows = self.read_some(connection, &mut missing).await?;
                }
            }
        }
        if has_rows {
            self.kept.clear(owner, false);
        }
        Ok(())
    }

    /// A copy of a row, if it is known whether there is one.
    pub(super) fn peek(&self, key: &Key) -> Option<Option<Box<Erased>>> {
        Some(self.rows.get(key)?.value.as_deref().and_then(self.table.row.clone))
    }

    /// Puts or removes a row for one of the model's own handlers.
    pub(super) async fn set(
        &mut self,
        connection: &mut Connection<'_>,
        key: Key,
        value: Option<Box<Erased>>,
    ) -> Result<(), Error> {
        let mut row = match self.take(&key) {
            Some(row) => row,
            // Only a row that was there counts as removed.
            None if value.is_none() && self.table.handlers.can_wait() => {
                self.read_some(connection, &mut vec![key.clone()])
                    .await?
                    .pop()
                    .unwrap_or_default()
                    .1
            }
            None => Row { stored: Stored::Unknown, ..Row::default() },
        };
        if value.is_none() && row.value.is_some() && self.table.handlers.can_wait() {
            self.kept.clear(owner_of_row(&key), true);
        }
        // Encoded now, so that an error names the handler.
        let size = |value| self.table.encode(value).map(|encoded| encoded.json.len());
        // A value whose key is not at hand is checked when the row is written.
        let bytes =
            value.as_deref().and_then(|value| self.table.keyring.try_with_keys(|| size(value)));
        let bytes = bytes.transpose()?.unwrap_or_default();
        row.set(self.table, value)?;
        row.change = Some((bytes, None));
        self.keep(connection, key, row).await
    }

    /// What has to be written. A write that may be undone leaves out the kept events, which stay in
    /// memory.
    pub(super) async fn take_changes(
        &mut self,
        connection: &mut Connection<'_>,
        is_lasting: bool,
    ) -> Result<Vec<TableChange>, Error> {
        let encoded = self.encode_unwritten(connection).await?;
        self.take_encoded(encoded, is_lasting)
    }

    /// The JSON of the rows that the transaction lacks, by key. It changes nothing.
    pub(super) async fn encode_unwritten(
        &self,
        connection: &mut Connection<'_>,
    ) -> Result<EncodedRows, Error> {
        let mut rows: Vec<_> =
            self.unwritten.iter().filter_map(|key| self.rows.get_key_value(key)).collect();
        rows.sort_unstable_by_key(|(key, _)| *key);
        let encode = |&(key, row): &(&Key, &Row)| {
            let encoded = row.value.as_deref().map(|value| self.table.encode(value)).transpose();
            Ok((key.clone(), encoded.map_err(|error| row.blame(error))?))
        };
        connection.with_keys(|| rows.iter().map(encode).collect()).await?
    }

    /// As [`Self::take_changes`], with what [`Self::encode_unwritten`] has just given.
    pub(super) fn take_encoded(
        &mut self,
        encoded: EncodedRows,
        is_lasting: bool,
    ) -> Result<Vec<TableChange>, Error> {
        let table = self.table;
        let change = |table, column| TableChange {
            table: Arc::clone(table),
            deleted: (column, Vec::new()),
            records: Vec::new(),
        };
        let mut rows = change(&table.rows, KEY);
        let mut items: Vec<_> = table.items.iter().map(|(_, table)| change(table, OWNER)).collect();
        let mut events = match is_lasting {
            true => self.kept.take_change(table)?,
            false => change(&table.events, OWNER),
        };
        for (key, encoded) in encoded {
            let Some(mut row) = self.take(&key) else { continue };
            let written = row.write(table, &key, encoded, &mut rows, &mut items);
            events.records.extend(written.map_err(|error| row.blame(error))?);
            row.change = None;
            if !is_lasting {
                self.uncommitted.insert(key.clone());
            }
            self.insert(key, row);
        }
        let mut changes: Vec<_> = items.into_iter().chain([events, rows]).collect();
        changes.retain(|change| !change.records.is_empty() || !change.deleted.1.is_empty());
        Ok(changes)
    }

    /// Notes that the transaction has been rolled back, so that its rows have to be written again.
    pub(super) fn note_undone(&mut self) {
        for key in std::mem::take(&mut self.uncommitted) {
            let Some(mut row) = self.take(&key) else { continue };
            row.note_change(row.size(), None);
            self.insert(key, Row { stored: Stored::Unknown, ..row });
        }
    }

    pub(super) fn note_committed(&mut self) {
        self.uncommitted.clear();
        if self.bytes > KEPT_BYTES {
            self.forget();
        }
    }
}
