//! The tables of stored views, which are in the store's schema.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::TryStreamExt;
use futures_util::future::{OptionFuture, join};
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Error as DriverError, Row};

use super::PostgresStore;
use super::session::PostgresSession;
use super::statement::{self, Statements, column};
use crate::store::sql::signed;
use crate::store::tables::sql::{Parameter, Statement};
use crate::store::tables::{
    Found, KEY, Layout, Output, Purpose, RowWrite, Select, Sink, TableChange, TableSession, Tables,
};
use crate::store::{Access, Dialect, ExpectedVersion, SlotVersion, StoreError};

const DELETED_AT_ONCE: usize = 50_000;

#[async_trait]
impl Tables for PostgresStore {
    async fn begin_on_tables(
        &self,
        purpose: Purpose,
        patience: Duration,
    ) -> Result<Box<dyn TableSession>, StoreError> {
        let (access, is_queued) = match purpose {
            Purpose::Query { is_nested } => (Access::Read, !is_nested),
            Purpose::Read => (Access::Read, false),
            Purpose::Write => (Access::Write, false),
        };
        Ok(Box::new(self.session(access, patience, "", is_queued).await?))
    }

    async fn write_rows(&self, write: RowWrite) -> Result<SlotVersion, StoreError> {
        let RowWrite { changes, checkpoint, other_slot } = &write;
        let schema = &self.database.schema;
        let version = SlotVersion::random();
        let ExpectedVersion::Exact(expected) = checkpoint.expected else {
            return Err(StoreError::SlotChanged);
        };
        let [new, old] = [version, expected].map(|version| signed(u64::from(version)));
        let kind = &*checkpoint.kind;
        let other = other_slot.as_ref();
        let other_kind = other.map(|slot| &*slot.kind);
        let other_key = other.map(|slot| &slot.key);
        let other_data = other.map(|slot| &slot.data);
        let mut parameters: Vec<statement::Parameter<'_>> = vec![
            (&kind, Type::TEXT),
            (&checkpoint.key, Type::TEXT),
            (&new, Type::INT8),
            (&checkpoint.data, Type::BYTEA),
            (&old, Type::INT8),
            (&other_kind, Type::TEXT),
            (&other_key, Type::TEXT),
            (&other_data, Type::BYTEA),
        ];
        let mut sql = format!(
            "WITH saved AS (UPDATE {schema}.dewdrop_slots SET version = $3, data = $4 \
             WHERE kind = $1 AND key = $2 AND version = $5 RETURNING version)"
        );
        if other.is_some() {
            sql += &format!(
                ", other AS (INSERT INTO {schema}.dewdrop_slots SELECT $6, $7, $3, $8 FROM saved \
                 ON CONFLICT (kind, key) DO UPDATE SET version = excluded.version, data = excluded.data)"
            );
        }
        let all_columns: Vec<_> = changes.iter().map(Columns::of).collect();
        for (number, (change, columns)) in changes.iter().zip(&all_columns).enumerate() {
            let TableChange { table, deleted: (by, values), records } = change;
            let first = parameters.len() + 1;
            parameters.extend(columns.parameters());
            if !records.is_empty() {
                let statement = Statement::new(Dialect::Postgres, Some(schema));
                let upsert = statement.upsert_where(table, first, "EXISTS (SELECT FROM saved)");
                sql += &format!(", written_{number} AS ({upsert})");
            }
            if !values.is_empty() {
                parameters.push((values, Type::BYTEA_ARRAY));
                // One statement cannot change a record twice, and the upsert replaces its own anyway.
                sql += &format!(
                    ", deleted_{number} AS (DELETE FROM {schema}.{} WHERE {} = ANY (${}) \
                     AND {} <> ALL (${}) AND EXISTS (SELECT FROM saved))",
                    table.name,
                    table.columns[*by],
                    parameters.len(),
                    table.columns[KEY],
                    first + KEY,
                );
            }
        }
        sql += " SELECT FROM saved";
        let saved = self.database.for_write().await?.run(&sql, &parameters).await?;
        if saved.is_empty() { Err(StoreError::SlotChanged) } else { Ok(version) }
    }
}

/// A change's records, as an array for each column and one of their texts.
struct Columns<'a> {
    cells: Vec<Vec<&'a [u8]>>,
    data: Vec<&'a str>,
}

impl<'a> Columns<'a> {
    fn of(TableChange { table, records, .. }: &'a TableChange) -> Self {
        let cells = (0..table.columns.len()).map(|at| column(records, |one| &*one.cells[at]));
        Self { cells: cells.collect(), data: column(records, |one| &*one.data) }
    }

    fn parameters(&self) -> Vec<statement::Parameter<'_>> {
        let cells =
            self.cells.iter().map(|cells| (cells as &(dyn ToSql + Sync), Type::BYTEA_ARRAY));
        cells.chain([(&self.data as _, Type::TEXT_ARRAY)]).collect()
    }
}

fn bound<'a>(parameter: &'a Parameter<'_>) -> statement::Parameter<'a> {
    match parameter {
        Parameter::Bytes(bytes) => (bytes, Type::BYTEA),
        Parameter::List(values) => (values, Type::BYTEA_ARRAY),
        Parameter::Number(number) => (number, Type::INT8),
    }
}

/// Hands one row to `sink`, and gives whether that takes more.
fn hand_over(row: &Row, select: &Select, sink: &mut Sink) -> Result<bool, DriverError> {
    let last = select.cell_count();
    let cells = &(0..last).map(|column| row.try_get(column)).collect::<Result<Vec<_>, _>>()?;
    let (data, count) = match select.output {
        Output::Page(_) => (row.try_get(last)?, 0),
        Output::Cells => ("", 0),
        Output::Count | Output::Groups { .. } => ("", row.try_get::<_, i64>(last)?.unsigned_abs()),
    };
    Ok(sink(Found { cells, data, count }))
}

impl PostgresSession {
    fn statement<'a>(&self) -> Statement<'a> {
        Statement::new(Dialect::Postgres, Some(&self.database().schema))
    }

    /// Deletes in pieces that each fit a statement's time limit. `TRUNCATE` would wait for every open
    /// query with new ones queued behind it, and would show an older snapshot an empty table.
    async fn delete_all(&mut self, table: &str, key: &str) -> Result<(), StoreError> {
        let sql = format!(
            "WITH gone AS (DELETE FROM {table} WHERE ctid = ANY (ARRAY(\
               SELECT ctid FROM {table} WHERE {key} > $1 ORDER BY {key} LIMIT {DELETED_AT_ONCE})) RETURNING {key}) \
             SELECT {key} FROM gone ORDER BY {key} DESC LIMIT 1"
        );
        let mut last = Vec::<u8>::new();
        while let Some(row) = self.run(&sql, &[(&last, Type::BYTEA)]).await?.pop() {
            last = row.try_get(0).map_err(|cause| self.database().damaged(cause))?;
        }
        Ok(())
    }

    async fn run_all(&mut self, sql: &str) -> Result<(), StoreError> {
        let outcome = self.database().in_time(self.client().batch_execute(sql)).await;
        self.after_statement(outcome)
    }
}

#[async_trait]
impl TableSession for PostgresSession {
    async fn empty_tables(&mut self, tables: &[Arc<Layout>]) -> Result<(), StoreError> {
        for table in tables {
            let name = format!("{}.{}", self.database().schema, table.name);
            let exists = "SELECT WHERE to_regclass($1) IS NOT NULL";
            if self.run(exists, &[(&name, Type::TEXT)]).await?.is_empty() {
                self.run_all(&self.statement().create(std::slice::from_ref(table))).await?;
            } else {
                self.delete_all(&name, &table.columns[KEY]).await?;
            }
        }
        Ok(())
    }

    async fn drop_tables(&mut self, names: &[String]) -> Result<(), StoreError> {
        self.run_all(&self.statement().drop(names)).await
    }

    async fn select(&mut self, select: Select, mut sink: Sink) -> Result<(), StoreError> {
        let Statement { sql, parameters, .. } = self.statement().select(&select);
        tracing::trace!("{sql}");
        let parameters: Vec<_> = parameters.iter().map(bound).collect();
        // A planner that expects few matches reads and sorts them all, however many there are.
        let may_sort = select.ordering_index().is_none();
        let setting = (std::mem::replace(&mut self.may_sort, may_sort) != may_sort)
            .then(|| format!("SET LOCAL enable_sort = {may_sort}"));
        let client = self.client();
        let read = async {
            // Both are sent at once, in this order.
            let set = OptionFuture::from(setting.as_deref().map(|sql| client.batch_execute(sql)));
            let (set, rows) = join(set, client.query_typed_raw(&sql, parameters)).await;
            set.transpose()?;
            let mut rows = pin!(rows?);
            while let Some(row) = rows.try_next().await?
                && hand_over(&row, &select, &mut sink)?
            {}
            Ok(())
        };
        let outcome = self.database().in_time(read).await;
        self.after_statement(outcome)
    }

    async fn write(&mut self, changes: Vec<TableChange>) -> Result<(), StoreError> {
        for change @ TableChange { table, deleted, records } in &changes {
            if !deleted.1.is_empty() {
                let Statement { sql, parameters, .. } = self.statement().delete(table, deleted);
                self.run(&sql, &parameters.iter().map(bound).collect::<Vec<_>>()).await?;
            }
            if !records.is_empty() {
                let columns = Columns::of(change);
                self.run(&self.statement().upsert(table), &columns.parameters()).await?;
            }
        }
        Ok(())
    }
}
