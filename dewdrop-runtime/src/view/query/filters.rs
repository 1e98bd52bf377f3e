//! Turns a search's filters into conditions on cells.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::read::fold;
use super::{Filter, Search};
use crate::error::Error;
use crate::limits::TABLE_KEYS;
use crate::store::tables::{Cell, Found, KEY, OWNER, Output, Paging, Select, TableSession, Test};
use crate::view::layout::{ITEM, Key, PREFIX_BYTES, Place, TableType, around_prefix};

/// The rows that pass a search's filters.
pub(super) struct Selection<'a> {
    table: &'a TableType,
    /// It counts them, until its caller asks for something else.
    pub select: Select,
    /// The field of the first table of items that is joined.
    first_list: Option<usize>,
}

impl Selection<'_> {
    /// A field's cell. For a list, it joins that list's items once more.
    pub(super) fn cell(&mut self, column: usize) -> Cell {
        // A table of items has copies of its `then` fields, so that one index finds and orders.
        let then = self.first_list.map_or(&[][..], |list| self.table.row.shape.columns[list].then);
        if let Some(index) = then.iter().position(|&then| then == column) {
            return Cell { table: 1, column: ITEM + 1 + index };
        }
        match self.table.places[column] {
            Place::Column(own) => Cell::of(own),
            Place::Items(index) => {
                self.first_list.get_or_insert(column);
                self.select.tables.push(Arc::clone(&self.table.items[index].1));
                Cell { table: self.select.tables.len() - 1, column: ITEM }
            }
        }
    }

    /// The cells that order the rows by `column`, if any, and then by their primary key.
    pub(super) fn ordering(&mut self, column: Option<usize>) -> Vec<Cell> {
        let first = column.map(|column| self.cell(column)).filter(|cell| *cell != Cell::of(KEY));
        let is_by_items = first.map_or(self.first_list.is_some(), |cell| cell.table > 0);
        let key = if is_by_items { Cell { table: 1, column: OWNER } } else { Cell::of(KEY) };
        first.into_iter().chain([key]).collect()
    }
}

impl Search {
    pub(super) async fn selection<'a>(
        &mut self,
        session: &mut dyn TableSession,
        table: &'a Arc<TableType>,
    ) -> Result<Selection<'a>, Error> {
        self.problem.take().map_or(Ok(()), Err)?;
        let tables = vec![Arc::clone(&table.rows)];
        let select =
            Select { tables, conditions: Vec::new(), cells: Vec::new(), output: Output::Count };
        let mut selection = Selection { table, select, first_list: None };
        // Lists come first, so that other filters can use the first one's `then` fields.
        self.filters.sort_by_key(|(column, _)| !table.row.shape.columns[*column].is_each);
        for (column, filter) in std::mem::take(&mut self.filters) {
            let cell = selection.cell(column);
            let tests = match filter {
                Filter::AnyOf(values) => {
                    let cells = values.into_iter().map(|value| table.stored_cell(column, value));
                    vec![Test::AnyOf(cells.collect::<Result<_, _>>()?)]
                }
                Filter::AtLeast(bound) if bound.len() < PREFIX_BYTES => vec![Test::AtLeast(bound)],
                Filter::Below(bound) if bound.len() < PREFIX_BYTES => vec![Test::Below(bound)],
                Filter::AtLeast(bound) => {
                    let wider = Test::AtLeast(around_prefix(&bound).0);
                    vec![wider, Test::NoneOf(beside(session, table, column, bound, true).await?)]
                }
                Filter::Below(bound) => {
                    let wider = Test::Below(around_prefix(&bound).1);
                    vec![wider, Test::NoneOf(beside(session, table, column, bound, false).await?)]
                }
            };
            selection.select.conditions.extend(tests.into_iter().map(|test| (cell, test)));
        }
        Ok(selection)
    }
}

/// The cells of a field that have the same prefix as a long bound, and whose values are below that
/// bound, or else are not. Only their rows can tell.
async fn beside(
    session: &mut dyn TableSession,
    table: &Arc<TableType>,
    column: usize,
    bound: Vec<u8>,
    are_below: bool,
) -> Result<Vec<Key>, Error> {
    let Place::Column(own) = table.places[column] else { return Err(Error::mismatch::<Place>()) };
    let cell = Cell::of(own);
    let (least, end) = around_prefix(&bound);
    let select = Select {
        tables: vec![Arc::clone(&table.rows)],
        conditions: vec![(cell, Test::AtLeast(least)), (cell, Test::Below(end))],
        cells: vec![cell],
        output: Output::Page(Paging { ordered_by: 1, limit: usize::MAX, ..Paging::default() }),
    };
    let table = Arc::clone(table);
    let add = move |cells: &mut BTreeSet<Key>, found: Found<'_>| {
        let value =
            table.row.sort_key_in(&*table.decode_unopened(found.data)?, &[column]).into_bytes()?;
        if (value < bound) == are_below {
            cells.extend(found.cells.iter().map(|cell| cell.to_vec()));
        }
        if cells.len() <= TABLE_KEYS {
            return Ok(true);
        }
        Err(Error::invalid(format!(
            "over {TABLE_KEYS} values of `{}` in {table} begin with the same {PREFIX_BYTES} bytes as \
             a filter's bound; index a shorter field",
            table.row.shape.columns[column].name
        )))
    };
    Ok(fold(session, select, BTreeSet::new(), add).await?.into_iter().collect())
}
