//! The tables of stored views.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use rusqlite::{Connection, ToSql, params_from_iter};

use super::session::SqliteSession;
use super::{SqliteStore, read};
use crate::store::tables::sql::{Parameter, Statement};
use crate::store::tables::{
    Found, Layout, Output, Purpose, RowWrite, Select, Sink, TableChange, TableSession, Tables,
};
use crate::store::{Access, Dialect, SlotVersion, StoreError};

#[async_trait]
impl Tables for SqliteStore {
    async fn begin_on_tables(
        &self,
        purpose: Purpose,
        _: Duration,
    ) -> Result<Box<dyn TableSession>, StoreError> {
        Ok(Box::new(match purpose {
            Purpose::Query { is_nested: true } => self.nested_session().await?,
            Purpose::Query { .. } => self.session(Access::Read, true).await?,
            Purpose::Read => self.spare_session().await?,
            Purpose::Write => self.session(Access::Write, false).await?,
        }))
    }

    /// This shares its commit with the appends that wait.
    async fn write_rows(&self, rows: RowWrite) -> Result<SlotVersion, StoreError> {
        let size = rows.changes.iter().flat_map(|change| &change.records).map(|one| one.data.len());
        let size = size.sum();
        let write_all = move |connection: &Connection| {
            let versions = super::write::change_slots(connection, &rows.slots())?;
            if versions.is_ok() {
                rows.changes.iter().try_for_each(|change| write(connection, change))?;
            }
            Ok(versions.and_then(|all| all.first().copied().ok_or(StoreError::SlotChanged)))
        };
        self.writer.write(size, write_all).await
    }

    fn has_one_connection(&self) -> bool {
        self.file.is_in_memory()
    }
}

fn statement<'a>() -> Statement<'a> {
    Statement::new(Dialect::Sqlite, None)
}

#[async_trait]
impl TableSession for SqliteSession {
    async fn empty_tables(&mut self, tables: &[Arc<Layout>]) -> Result<(), StoreError> {
        let names: Vec<_> = tables.iter().map(|table| table.name.clone()).collect();
        let sql = statement().drop(&names) + &statement().create(tables);
        self.statements(move |connection| connection.execute_batch(&sql).map(Ok)).await
    }

    async fn drop_tables(&mut self, names: &[String]) -> Result<(), StoreError> {
        let sql = statement().drop(names);
        self.statements(move |connection| connection.execute_batch(&sql).map(Ok)).await
    }

    async fn select(&mut self, select: Select, sink: Sink) -> Result<(), StoreError> {
        tracing::trace!("{}", statement().select(&select).sql);
        self.statements(move |connection| run_select(connection, &select, sink).map(Ok)).await
    }

    async fn write(&mut self, changes: Vec<TableChange>) -> Result<(), StoreError> {
        self.statements(move |connection| {
            changes.iter().try_for_each(|change| write(connection, change)).map(Ok)
        })
        .await
    }
}

fn bound<'a>(parameter: &Parameter<'a>) -> Box<dyn ToSql + 'a> {
    match *parameter {
        Parameter::Bytes(bytes) => Box::new(bytes),
        Parameter::Number(number) => Box::new(number),
        Parameter::List(values) => {
            let digit = |nibble: u8| char::from(b"0123456789abcdef"[usize::from(nibble)]);
            let hex = |value: &Vec<u8>| {
                value
                    .iter()
                    .flat_map(|byte| [digit(byte >> 4), digit(byte & 15)])
                    .collect::<String>()
            };
            let list: serde_json::Value = values.iter().map(hex).collect();
            Box::new(list.to_string())
        }
    }
}

fn run_select(connection: &Connection, select: &Select, mut sink: Sink) -> rusqlite::Result<()> {
    let Statement { sql, parameters, .. } = statement().select(select);
    let mut prepared = connection.prepare_cached(&sql)?;
    let mut rows = prepared.query(params_from_iter(parameters.iter().map(bound)))?;
    let last = select.cell_count();
    while let Some(row) = rows.next()? {
        let cells = (0..last).map(|column| Ok(row.get_ref(column)?.as_blob()?));
        let cells = &cells.collect::<rusqlite::Result<Vec<_>>>()?;
        let (data, count) = match select.output {
            Output::Page(_) => (row.get_ref(last)?.as_str()?, 0),
            Output::Cells => ("", 0),
            Output::Count | Output::Groups { .. } => ("", read::unsigned(row, last)?),
        };
        if !sink(Found { cells, data, count }) {
            break;
        }
    }
    Ok(())
}

fn write(connection: &Connection, change: &TableChange) -> rusqlite::Result<()> {
    if !change.deleted.1.is_empty() {
        let Statement { sql, parameters, .. } = statement().delete(&change.table, &change.deleted);
        connection.prepare_cached(&sql)?.execute(params_from_iter(parameters.iter().map(bound)))?;
    }
    let mut upsert = connection.prepare_cached(&statement().upsert(&change.table))?;
    for record in &change.records {
        let cells = record.cells.iter().map(|cell| cell as &dyn ToSql);
        let values = cells.chain([&record.data as _]);
        upsert.execute(params_from_iter(values))?;
    }
    Ok(())
}
