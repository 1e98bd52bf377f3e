//! Collects the results of a store's select, within a limit on their size.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::error::Error;
use crate::limits::TABLE_READ_BYTES;
use crate::message::Erased;
use crate::store::tables::{Cell, Found, KEY, Layout, Output, Paging, Select, TableSession, Test};
use crate::view::layout::{Key, TableType};

/// One record of a page.
pub(in crate::view) struct Hit {
    pub cells: Vec<Key>,
    pub data: String,
}

impl Hit {
    pub(in crate::view) fn json(&self) -> &str {
        &self.data
    }

    pub(in crate::view) fn size(&self) -> usize {
        self.data.len() + self.cells.iter().map(Vec::len).sum::<usize>()
    }
}

/// Runs `step` on each result, until it fails or gives `false`.
pub(super) async fn fold<T: Send + 'static>(
    session: &mut dyn TableSession,
    select: Select,
    start: T,
    mut step: impl FnMut(&mut T, Found<'_>) -> Result<bool, Error> + Send + 'static,
) -> Result<T, Error> {
    let state = Arc::new(Mutex::new(Some(Ok(start))));
    let shared = Arc::clone(&state);
    let sink = move |found: Found<'_>| {
        let mut state = shared.lock();
        let Some(Ok(value)) = &mut *state else { return false };
        step(value, found).unwrap_or_else(|error| {
            *state = Some(Err(error));
            false
        })
    };
    session.select(select, Box::new(sink)).await?;
    state.lock().take().unwrap_or_else(|| Err(Error::mismatch::<T>()))
}

/// The records of a page, and whether it may go on: it is full, or was ended once it had `budget`
/// bytes.
pub(in crate::view) async fn hits(
    session: &mut dyn TableSession,
    select: Select,
    budget: usize,
) -> Result<(Vec<Hit>, bool), Error> {
    let limit = if let Output::Page(paging) = &select.output { paging.limit } else { usize::MAX };
    let add = move |(hits, bytes): &mut (Vec<Hit>, usize), found: Found<'_>| {
        let cells = found.cells.iter().map(|cell| cell.to_vec()).collect();
        let hit = Hit { cells, data: found.data.to_owned() };
        *bytes += hit.size();
        hits.push(hit);
        Ok(*bytes <= budget)
    };
    let (hits, bytes) = fold(session, select, (Vec::new(), 0), add).await?;
    let may_go_on = bytes > budget || hits.len() >= limit;
    Ok((hits, may_go_on))
}

pub(in crate::view) fn too_large(table: &TableType) -> Error {
    Error::invalid(format!(
        "a read of {table} has over {TABLE_READ_BYTES} bytes of rows; ask for fewer at a time"
    ))
}

/// A page of the records that have one of `values` in `column`, by that column and then by key.
pub(in crate::view) fn with_values(
    table: &Arc<Layout>,
    column: usize,
    values: Vec<Key>,
    paging: Paging,
) -> Select {
    let mut cells = vec![Cell::of(column), Cell::of(KEY)];
    cells.dedup();
    Select {
        tables: vec![Arc::clone(table)],
        conditions: vec![(Cell::of(column), Test::AnyOf(values))],
        output: Output::Page(Paging { ordered_by: cells.len(), ..paging }),
        cells,
    }
}

/// All records that have these keys.
pub(in crate::view) fn with_keys(table: &Arc<Layout>, keys: Vec<Key>) -> Select {
    let paging = Paging { limit: keys.len() + 1, ..Paging::default() };
    with_values(table, KEY, keys, paging)
}

/// The stored rows that have these keys.
pub(in crate::view) async fn rows_with(
    session: &mut dyn TableSession,
    table: &TableType,
    keys: Vec<Key>,
) -> Result<Vec<(Key, Box<Erased>)>, Error> {
    let (hits, is_cut) = hits(session, with_keys(&table.rows, keys), TABLE_READ_BYTES).await?;
    if is_cut {
        return Err(too_large(table));
    }
    let rows = table.decode_all(hits.iter().map(Hit::json)).await?;
    Ok(hits.into_iter().map(|mut hit| hit.cells.swap_remove(0)).zip(rows).collect())
}
