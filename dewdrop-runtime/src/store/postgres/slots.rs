//! The statements on slots.

use tokio_postgres::Row;
use tokio_postgres::types::Type;

use super::database::Database;
use super::read::{Damage, unsigned};
use super::statement::{Parameter, Statements};
use crate::store::sql::signed;
use crate::store::{Slot, SlotVersion, StoreError};

/// The slots whose keys stand in the relation `operator` to `key`.
pub(super) async fn read(
    database: &Database,
    kind: &str,
    operator: &str,
    key: &str,
    limit: usize,
) -> Result<Vec<Slot>, StoreError> {
    let sql = format!(
        "SELECT key, version, data FROM {}.dewdrop_slots WHERE kind = $1 AND key {operator} $2 ORDER BY key LIMIT (SELECT $3)",
        database.schema
    );
    let rows = database
        .read(&sql, &[(&kind, Type::TEXT), (&key, Type::TEXT), (&signed(limit), Type::INT8)])
        .await?;
    in_rows(database, &rows)
}

pub(super) fn in_rows(database: &Database, rows: &[Row]) -> Result<Vec<Slot>, StoreError> {
    let slot = |row: &Row| -> Result<_, Damage> {
        Ok(Slot::new(row.try_get::<_, String>(0)?, unsigned(row, 1)?.into(), row.try_get(2)?))
    };
    rows.iter().map(slot).collect::<Result<_, _>>().map_err(|cause| database.damaged(cause))
}

pub(super) async fn write(
    on: &mut impl Statements,
    kind: &str,
    key: &str,
    expected: Option<SlotVersion>,
    data: &[u8],
) -> Result<SlotVersion, StoreError> {
    let version = SlotVersion::random();
    let schema = &on.database().schema;
    let new = signed(u64::from(version));
    let old = expected.map(|expected| signed(u64::from(expected)));
    let sql = match expected {
        None => format!(
            "INSERT INTO {schema}.dewdrop_slots VALUES ($1, $2, $3, $4) ON CONFLICT DO NOTHING"
        ),
        Some(_) => format!(
            "UPDATE {schema}.dewdrop_slots SET version = $3, data = $4 WHERE kind = $1 AND key = $2 AND version = $5"
        ),
    };
    change(on, &sql, kind, key, &[(&new, Type::INT8), (&data, Type::BYTEA), (&old, Type::INT8)])
        .await?;
    Ok(version)
}

pub(super) async fn delete(
    on: &mut impl Statements,
    kind: &str,
    key: &str,
    expected: SlotVersion,
) -> Result<(), StoreError> {
    let sql = format!(
        "DELETE FROM {}.dewdrop_slots WHERE kind = $1 AND key = $2 AND version = $3",
        on.database().schema
    );
    change(on, &sql, kind, key, &[(&signed(u64::from(expected)), Type::INT8)]).await
}

/// Runs a statement that returns a row if it changed the slot.
async fn change(
    on: &mut impl Statements,
    sql: &str,
    kind: &str,
    key: &str,
    more: &[Parameter<'_>],
) -> Result<(), StoreError> {
    let parameters = [&[(&kind as _, Type::TEXT), (&key as _, Type::TEXT)], more].concat();
    let changed = on.run(&format!("{sql} RETURNING version"), &parameters).await?;
    if changed.is_empty() { Err(StoreError::SlotChanged) } else { Ok(()) }
}
