//! Counts and sums of the rows that pass a search's filters.

use std::sync::Arc;

use foldhash::HashMap;

use super::Search;
use super::read::{Hit, fold, hits, too_large, with_keys};
use crate::error::Error;
use crate::limits::{PAGE_BYTES, TABLE_READ_BYTES};
use crate::message::Erased;
use crate::message::paged::check_limit;
use crate::message::sort_key::SortKey;
use crate::store::tables::{Found, Output, Select};
use crate::view::layout::{Key, TableType, shortened};
use crate::view::link::Rows;
use crate::view::sum::Total;

impl Search {
    pub(in crate::view) async fn count(
        mut self,
        rows: &mut dyn Rows,
        table: &Arc<TableType>,
    ) -> Result<u64, Error> {
        let session = rows.session(table).await?;
        let select = self.selection(session, table).await?.select;
        let add = |count: &mut u64, found: Found<'_>| {
            *count += found.count;
            Ok(true)
        };
        fold(session, select, 0, add).await
    }

    pub(in crate::view) async fn sum(
        mut self,
        rows: &mut dyn Rows,
        table: &Arc<TableType>,
        column: usize,
        add: fn(&mut Total, &[u8]) -> Option<()>,
    ) -> Result<Total, Error> {
        let session = rows.session(table).await?;
        let mut selection = self.selection(session, table).await?;
        let cells = vec![selection.cell(column)];
        let select = Select { cells, output: Output::Cells, ..selection.select };
        let table = Arc::clone(table);
        let add = move |total: &mut Total, found: Found<'_>| {
            let added = found.cells.first().and_then(|cell| add(total, cell));
            added.map(|()| true).ok_or_else(|| table.damaged("has no number in its index"))
        };
        fold(session, select, Total::default(), add).await
    }

    pub(in crate::view) async fn count_by(
        mut self,
        rows: &mut dyn Rows,
        table: &Arc<TableType>,
        column: usize,
    ) -> Result<Vec<(Box<Erased>, u64)>, Error> {
        check_limit(self.limit)?;
        let session = rows.session(table).await?;
        let mut selection = self.selection(session, table).await?;
        let cells = vec![selection.cell(column)];
        let output = Output::Groups { limit: self.limit };
        let add = |groups: &mut Vec<(Key, Key, u64)>, found: Found<'_>| {
            let [cell, row] = found.cells else { return Err(Error::mismatch::<Key>()) };
            groups.push((cell.to_vec(), row.to_vec(), found.count));
            Ok(true)
        };
        let groups =
            fold(session, Select { cells, output, ..selection.select }, Vec::new(), add).await?;

        // A cell cannot be turned back into its value, so that comes from a row which has it.
        let values = groups.iter().map(|(cell, ..)| (cell.clone(), None)).collect();
        let mut values = Values { by_cell: values, bytes: 0 };
        let mut keys: Vec<_> = groups.iter().map(|(_, row, _)| row.clone()).collect();
        keys.sort_unstable();
        keys.dedup();
        while !keys.is_empty() {
            let (found, may_go_on) =
                hits(session, with_keys(&table.rows, keys.clone()), PAGE_BYTES).await?;
            let last = found.last().filter(|_| may_go_on);
            keys.retain(|key| last.is_some_and(|last| *key > last.cells[0]));
            for row in table.decode_all(found.iter().map(Hit::json)).await? {
                values.take_from(table, column, &*row)?;
            }
        }
        let counted = |(cell, _, count): (Key, Key, u64)| {
            let value = values.by_cell.remove(&cell).flatten();
            Ok((value.ok_or_else(|| table.damaged("lacks a value that its index has"))?, count))
        };
        groups.into_iter().map(counted).collect()
    }
}

/// The values that have been counted, as far as they have been found in rows.
struct Values {
    by_cell: HashMap<Key, Option<Box<Erased>>>,
    bytes: usize,
}

impl Values {
    fn take_from(&mut self, table: &TableType, column: usize, row: &Erased) -> Result<(), Error> {
        let field = &table.row.shape.columns[column];
        (field.each_value)(row, &mut |value| {
            let mut key = SortKey::new();
            table.row.write_value(column, value, &mut key);
            // A value with no sort key was never indexed, so it has not been counted.
            let Ok(key) = key.into_bytes() else { return };
            let bytes = key.len();
            if let Ok(cell) = table.stored_cell(column, shortened(key))
                && let Some(missing @ None) = self.by_cell.get_mut(&cell)
            {
                *missing = (field.value_type.clone)(value);
                self.bytes += bytes;
            }
        });
        if self.bytes > TABLE_READ_BYTES { Err(too_large(table)) } else { Ok(()) }
    }
}
