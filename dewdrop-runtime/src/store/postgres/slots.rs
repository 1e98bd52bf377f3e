//! The statements on slots.

use std::ops::Range;

use tokio_postgres::Row;
use tokio_postgres::types::Type;

use super::database::Database;
use super::failure::SLOT_CHANGED;
use super::read::{Damage, answers, each_within_page, index_in, unsigned};
use super::statement::{Parameter, Statements, column};
use crate::store::sql::signed;
use crate::store::{ExpectedVersion, Slot, SlotChange, SlotVersion, StoreError};

/// The expected version that stands for an absent slot.
const NO_SLOT: i64 = -1;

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

pub(super) async fn read_many(
    database: &Database,
    kind: &str,
    keys: &[String],
) -> Result<Vec<Option<Slot>>, StoreError> {
    let lookup = format!(
        "SELECT version, data AS content FROM {}.dewdrop_slots WHERE kind = $1 AND key = wanted.key",
        database.schema
    );
    let sql = each_within_page("unnest($2) WITH ORDINALITY wanted(key, n)", &lookup, "version");
    let rows = database.read(&sql, &[(&kind, Type::TEXT), (&keys, Type::TEXT_ARRAY)]).await?;
    answers(database, &rows, keys, |key, row| {
        let version = unsigned(row, 2)?.into();
        Ok(row.try_get::<_, Option<_>>(1)?.map(|data| Slot::new(key, version, data)))
    })
}

pub(super) async fn in_ranges(
    database: &Database,
    kind: &str,
    ranges: &[Range<String>],
    limit: usize,
) -> Result<Vec<Vec<Slot>>, StoreError> {
    let sql = format!(
        "SELECT key, version, data, n FROM unnest($2, $3) WITH ORDINALITY wanted(low, high, n), LATERAL (\
           SELECT * FROM {}.dewdrop_slots WHERE kind = $1 AND key >= low AND key < high ORDER BY key LIMIT (SELECT $4)\
         ) found ORDER BY n, key",
        database.schema
    );
    let parameters: [Parameter<'_>; 4] = [
        (&kind, Type::TEXT),
        (&column(ranges, |range| &range.start), Type::TEXT_ARRAY),
        (&column(ranges, |range| &range.end), Type::TEXT_ARRAY),
        (&signed(limit), Type::INT8),
    ];
    let rows = database.read(&sql, &parameters).await?;
    let mut lists = vec![Vec::new(); ranges.len()];
    for (row, slot) in rows.iter().zip(in_rows(database, &rows)?) {
        let index = index_in(row, 3, ranges.len()).map_err(|cause| database.damaged(cause))?;
        lists[index].push(slot);
    }
    Ok(lists)
}

/// Makes all changes in one statement, which fails as a whole unless each slot is as expected.
///
/// The arrays are behind subqueries, so that the planner takes them to be short, and follows the
/// primary key instead of scanning the table. They are sorted, so that rivals seldom deadlock.
pub(super) async fn change_all(
    on: &mut impl Statements,
    changes: &[SlotChange],
) -> Result<Vec<SlotVersion>, StoreError> {
    if changes.is_empty() {
        return Ok(Vec::new());
    }
    let new = |change: &SlotChange| change.data.is_some().then(SlotVersion::random);
    let mut rows: Vec<_> = changes.iter().map(|change| (change, new(change))).collect();
    let versions = rows.iter().filter_map(|(_, version)| *version).collect();
    rows.sort_unstable_by_key(|(change, _)| (&change.kind, &change.key));
    let number = |version: SlotVersion| signed(u64::from(version));
    let expected = |change: &SlotChange| match change.expected {
        ExpectedVersion::Any => None,
        ExpectedVersion::NoSlot => Some(NO_SLOT),
        ExpectedVersion::Exact(version) => Some(number(version)),
    };
    let slots = format!("{}.dewdrop_slots", on.database().schema);
    let is_it = "s.kind = c.kind AND s.key = c.key";
    let sql = format!(
        "WITH c AS (SELECT * FROM unnest((SELECT $1), (SELECT $2), (SELECT $3), (SELECT $4), (SELECT $5)) \
           AS c(kind, key, expected, version, data)), \
         updated AS (UPDATE {slots} s SET version = c.version, data = c.data FROM c \
           WHERE {is_it} AND c.data IS NOT NULL AND c.expected >= 0 AND s.version = c.expected RETURNING 1), \
         created AS (INSERT INTO {slots} SELECT kind, key, version, data FROM c \
           WHERE expected = {NO_SLOT} ON CONFLICT DO NOTHING RETURNING 1), \
         replaced AS (INSERT INTO {slots} SELECT kind, key, version, data FROM c \
           WHERE expected IS NULL AND data IS NOT NULL \
           ON CONFLICT (kind, key) DO UPDATE SET version = excluded.version, data = excluded.data), \
         deleted AS (DELETE FROM {slots} s USING c \
           WHERE {is_it} AND c.data IS NULL AND (c.expected IS NULL OR s.version = c.expected) RETURNING c.expected) \
         SELECT (CASE (SELECT count(*) FROM updated) + (SELECT count(*) FROM created) + (SELECT count(expected) FROM deleted) \
           WHEN (SELECT count(expected) FROM c) THEN '0' ELSE '{SLOT_CHANGED}' END)::int"
    );
    let parameters: [Parameter<'_>; 5] = [
        (&column(&rows, |(change, _)| &*change.kind), Type::TEXT_ARRAY),
        (&column(&rows, |(change, _)| &change.key), Type::TEXT_ARRAY),
        (&column(&rows, |(change, _)| expected(change)), Type::INT8_ARRAY),
        (&column(&rows, |(_, version)| version.map(number)), Type::INT8_ARRAY),
        (&column(&rows, |(change, _)| change.data.as_deref()), Type::BYTEA_ARRAY),
    ];
    on.run(&sql, &parameters).await.map(|_| versions)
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
