//! A page of rows, and the cursor after it.
//!
//! The store orders rows by their cells. That is the order of their values, except among shortened
//! cells with the same prefix. So a page that meets a shortened cell is read again, with every row
//! that has its prefix, and is ordered here.

use std::sync::Arc;

use super::Search;
use super::read::{Hit, hits, too_large, with_keys};
use crate::error::Error;
use crate::limits::{PAGE_BYTES, TABLE_OFFSET, TABLE_READ_BYTES};
use crate::message::Erased;
use crate::message::paged::{Cursor, Paged, check_limit};
use crate::store::tables::{Output, Paging, Select, TableSession, Test};
use crate::view::layout::{Key, TableType, around_prefix, is_long};
use crate::view::link::Rows;

/// How much of a row's sort key a cursor holds.
const CURSOR_KEY_BYTES: usize = 6000;
/// The rows in one read, while rows with shortened cells are gathered.
const GATHERED_ROWS: usize = 2000;

/// The row that a page follows.
#[derive(Default)]
struct After {
    cells: Vec<Key>,
    /// The row's whole sort key, or as much as the cursor holds.
    sort_key: Vec<u8>,
}

struct PageRead<'a> {
    table: &'a TableType,
    /// Its cells are those that order the rows.
    select: Select,
    /// For each of those cells, the columns whose sort keys make it up.
    columns: Vec<Vec<usize>>,
    is_descending: bool,
}

impl Search {
    pub(in crate::view) async fn page(
        mut self,
        rows: &mut dyn Rows,
        table: &Arc<TableType>,
    ) -> Result<Paged<Box<Erased>>, Error> {
        let Self { limit, offset, is_descending, .. } = self;
        check_limit(limit)?;
        if offset > TABLE_OFFSET {
            return Err(Error::invalid(format!(
                "`.offset({offset})` is out of range; use up to {TABLE_OFFSET}, or page with `.after(..)`"
            )));
        }
        let shape = &table.row.shape;
        let order = self.order.filter(|&column| shape.primary != [column]);
        let columns: Vec<_> =
            order.map(|column| vec![column]).into_iter().chain([shape.primary.to_vec()]).collect();
        let fields = columns.iter().flatten().map(|&column| &shape.columns[column]);
        let fields: Vec<_> = fields.map(|field| (field.name, field.written_type)).collect();
        let ordering = format!("{} {fields:?} {is_descending}", table.cursor_scope);
        let after =
            self.after.take().map(|cursor| After::read(cursor.key_in(&ordering)?, columns.len()));
        let after = after.transpose()?.unwrap_or_default();

        let session = rows.session(table).await?;
        let mut selection = self.selection(session, table).await?;
        let cells = selection.ordering(order);
        let read = PageRead {
            table,
            select: Select { cells, ..selection.select },
            columns,
            is_descending,
        };
        // One row more than the page shows whether it is the last.
        let mut found = match read.by_cells(session, &after, offset, limit + 1).await? {
            Some(found) => found,
            None => read.by_values(session, after, offset, limit + 1).await?,
        };
        let is_last = found.len() <= limit;
        found.truncate(limit);
        let next = found.last().filter(|_| !is_last).map(|last| read.cursor(&ordering, last));
        let next = next.transpose()?;
        Ok(Paged { next, items: table.decode_all(found.iter().map(Hit::json)).await? })
    }
}

impl After {
    /// A cursor's key has each cell after its length, and then the sort key if a cell is shortened.
    fn read(mut key: &[u8], count: usize) -> Result<Self, Error> {
        let mut next_cell = || {
            let (length, rest) = key.split_first_chunk()?;
            let cell;
            (cell, key) = rest.split_at_checked(u16::from_be_bytes(*length).into())?;
            Some(cell.to_vec())
        };
        let cells: Vec<_> =
            (0..count).map(|_| next_cell()).collect::<Option<_>>().ok_or_else(Cursor::damaged)?;
        Ok(Self { sort_key: if has_long(&cells) { key.to_vec() } else { cells.concat() }, cells })
    }
}

fn has_long(cells: &[Key]) -> bool {
    cells.iter().any(|cell| is_long(cell))
}

impl PageRead<'_> {
    fn cursor(&self, ordering: &str, last: &Hit) -> Result<Cursor, Error> {
        let mut key = Vec::new();
        for cell in &last.cells {
            key.extend(u16::try_from(cell.len()).unwrap_or(u16::MAX).to_be_bytes());
            key.extend(cell);
        }
        if has_long(&last.cells) {
            key.extend(self.sort_key(last)?.into_iter().take(CURSOR_KEY_BYTES));
        }
        Ok(Cursor::new(ordering, &key))
    }

    fn sort_key(&self, hit: &Hit) -> Result<Vec<u8>, Error> {
        if !has_long(&hit.cells) {
            return Ok(hit.cells.concat());
        }
        self.table
            .row
            .sort_key_in(&*self.table.decode_unopened(&hit.data)?, &self.columns.concat())
            .into_bytes()
    }

    fn following(&self, after: Vec<Key>, offset: usize, limit: usize) -> Select {
        let mut select = self.select.clone();
        // SQLite starts from only one bound, which has to be the cursor.
        if let Some((first, cell)) = after.first().zip(select.cells.first()) {
            select.conditions.retain(|(own, test)| match test {
                Test::AtLeast(least) if own == cell && !self.is_descending => first < least,
                Test::Below(end) if own == cell && self.is_descending => first >= end,
                _ => true,
            });
        }
        let ordered_by = select.cells.len();
        let is_descending = self.is_descending;
        select.output = Output::Page(Paging { ordered_by, is_descending, after, offset, limit });
        select
    }

    /// The rows in the store's order, unless a shortened cell makes that doubtful.
    async fn by_cells(
        &self,
        session: &mut dyn TableSession,
        after: &After,
        offset: usize,
        limit: usize,
    ) -> Result<Option<Vec<Hit>>, Error> {
        if has_long(&after.cells) {
            return Ok(None);
        }
        let select = self.following(after.cells.clone(), offset, limit);
        let (found, may_go_on) = hits(session, select, TABLE_READ_BYTES).await?;
        if may_go_on && found.len() < limit {
            return Err(too_large(self.table));
        }
        Ok(Some(found).filter(|found| !found.iter().any(|hit| has_long(&hit.cells))))
    }

    /// A place in the store's order that is just before all rows which it may have mixed up with
    /// the row that has these cells.
    fn start_of_group(&self, cells: &[Key]) -> Vec<Key> {
        let mut start = cells.to_vec();
        if let Some(long) = cells.iter().position(|cell| is_long(cell)) {
            let (least, end) = around_prefix(&cells[long]);
            start[long..].fill(if self.is_descending { end } else { least });
        }
        start
    }

    /// The rows in the order of their whole values.
    async fn by_values(
        &self,
        session: &mut dyn TableSession,
        mut after: After,
        offset: usize,
        limit: usize,
    ) -> Result<Vec<Hit>, Error> {
        let is_cut =
            after.sort_key.len() >= CURSOR_KEY_BYTES && !self.complete(session, &mut after).await?;
        let compare = |a: &[u8], b: &[u8]| if self.is_descending { b.cmp(a) } else { a.cmp(b) };
        // Where a cursor cannot tell, a row is given again, and so never left out.
        let is_due = |key: &[u8]| {
            after.cells.is_empty()
                || compare(key, &after.sort_key).is_gt()
                || (is_cut && key.starts_with(&after.sort_key))
        };
        let wanted = offset + limit;
        let mut from = self.start_of_group(&after.cells);
        let mut best: Vec<(Vec<u8>, Hit)> = Vec::new();
        let mut count = (wanted + 1).min(GATHERED_ROWS);
        loop {
            let (found, may_go_on) =
                hits(session, self.following(from, 0, count), PAGE_BYTES).await?;
            from = found.last().map(|last| last.cells.clone()).unwrap_or_default();
            count = (count * 4).min(GATHERED_ROWS);
            for hit in found {
                best.extend(Some(self.sort_key(&hit)?).filter(|key| is_due(key)).zip(Some(hit)));
            }
            best.sort_by(|a, b| compare(&a.0, &b.0));
            best.truncate(wanted);
            if best.iter().map(|(key, hit)| key.len() + hit.size()).sum::<usize>()
                > TABLE_READ_BYTES
            {
                return Err(too_large(self.table));
            }
            let is_past = |(_, last): &(_, Hit)| {
                self.start_of_group(&last.cells) != self.start_of_group(&from)
            };
            if !may_go_on || best.get(wanted - 1).is_some_and(is_past) {
                return Ok(best.into_iter().skip(offset).map(|(_, hit)| hit).collect());
            }
        }
    }

    /// Takes the rest of a cursor's sort key from its row. Gives `false` if that has changed or gone.
    async fn complete(
        &self,
        session: &mut dyn TableSession,
        after: &mut After,
    ) -> Result<bool, Error> {
        let key = after.cells.last().cloned().unwrap_or_default();
        let (found, _) = hits(session, with_keys(&self.table.rows, vec![key]), usize::MAX).await?;
        let Some(Hit { data, .. }) = found.into_iter().next() else { return Ok(false) };
        if let [cell, _] = &after.cells[..]
            && self.table.cell(&*self.table.decode_unopened(&data)?, self.columns[0][0])? != *cell
        {
            return Ok(false);
        }
        after.sort_key = self.sort_key(&Hit { cells: after.cells.clone(), data })?;
        Ok(true)
    }
}
