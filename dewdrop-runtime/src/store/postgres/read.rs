//! Reads of the head, keys and slots.

use tokio_postgres::Row;
use tokio_postgres::types::Type;

use super::database::Database;
use crate::clock::{from_micros, to_micros};
use crate::message::position::Position;
use crate::store::sql::signed;
use crate::store::{KeyLookup, KeyRecord, Slot, StoreError};

pub(super) type Damage = Box<dyn std::error::Error + Send + Sync>;

pub(super) fn unsigned(row: &Row, column: usize) -> Result<u64, Damage> {
    Ok(row.try_get::<_, i64>(column)?.try_into()?)
}

pub(super) async fn head(database: &Database) -> Result<Position, StoreError> {
    let rows = database
        .read(&format!("SELECT coalesce(max(position), 0) FROM {}.events", database.schema), &[])
        .await?;
    rows.first()
        .map_or(Ok(0), |row| unsigned(row, 0))
        .map(Position::from)
        .map_err(|cause| database.damaged(cause))
}

pub(super) async fn key(
    database: &Database,
    lookup: &KeyLookup,
) -> Result<Option<KeyRecord>, StoreError> {
    // The sum keeps the planner away from the index on expiry.
    let sql = format!(
        "SELECT outcome, stored_at, expires_at FROM {}.keys WHERE stream = $1 AND key = $2 AND expires_at + 0 > $3",
        database.schema
    );
    let rows = database
        .read(
            &sql,
            &[
                (&&*lookup.stream, Type::TEXT),
                (&lookup.key, Type::TEXT),
                (&to_micros(lookup.now), Type::INT8),
            ],
        )
        .await?;
    let record = |row: &Row| -> Result<_, Damage> {
        Ok(KeyRecord::new(
            &lookup.key,
            row.try_get::<_, String>(0)?,
            from_micros(row.try_get(1)?),
            from_micros(row.try_get(2)?),
        ))
    };
    rows.first().map(record).transpose().map_err(|cause| database.damaged(cause))
}

/// The slots whose keys stand in the relation `operator` to `key`.
pub(super) async fn slots(
    database: &Database,
    kind: &str,
    operator: &str,
    key: &str,
    limit: usize,
) -> Result<Vec<Slot>, StoreError> {
    let sql = format!(
        "SELECT key, version, data FROM {}.slots WHERE kind = $1 AND key {operator} $2 ORDER BY key LIMIT (SELECT $3)",
        database.schema
    );
    let rows = database
        .read(&sql, &[(&kind, Type::TEXT), (&key, Type::TEXT), (&signed(limit), Type::INT8)])
        .await?;
    let slot = |row: &Row| -> Result<_, Damage> {
        Ok(Slot::new(row.try_get::<_, String>(0)?, unsigned(row, 1)?.into(), row.try_get(2)?))
    };
    rows.iter().map(slot).collect::<Result<_, _>>().map_err(|cause| database.damaged(cause))
}
