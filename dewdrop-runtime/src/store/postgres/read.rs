//! Reads of the head, of keys and of stream names.

use tokio_postgres::Row;
use tokio_postgres::types::Type;

use super::check::Purpose;
use super::database::Database;
use super::statement::once_more;
use crate::clock::{from_micros, to_micros};
use crate::limits::PAGE_BYTES;
use crate::message::Position;
use crate::store::listing::PAGE_KEYS;
use crate::store::sql::signed;
use crate::store::{KeyLookup, KeyPage, KeyRecord, StoreError};

pub(super) type Damage = Box<dyn std::error::Error + Send + Sync>;

pub(super) fn unsigned(row: &Row, column: usize) -> Result<u64, Damage> {
    Ok(row.try_get::<_, i64>(column)?.try_into()?)
}

pub(super) async fn head(database: &Database) -> Result<Position, StoreError> {
    let look = async || {
        let mut single = database.for_read(Purpose::Head).await?;
        // The check has read the head, so there is at most its transaction to end.
        single.commit(std::future::ready(Ok(()))).await.map(|()| single.checked)
    };
    let checked = once_more(look).await?;
    database.before_showing(&checked, checked.newest).await?;
    Ok(checked.newest.map(|newest| newest.position).unwrap_or_default())
}

pub(super) async fn key(
    database: &Database,
    lookup: &KeyLookup,
) -> Result<Option<KeyRecord>, StoreError> {
    // The sum keeps the planner away from the index on expiry.
    let sql = format!(
        "SELECT outcome, stored_at, expires_at FROM {}.dewdrop_keys WHERE stream = $1 AND key = $2 AND expires_at + 0 > $3",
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
        let outcome: String = row.try_get(0)?;
        let stored_at = from_micros(row.try_get(1)?);
        Ok(KeyRecord::new(&lookup.key, outcome, stored_at, from_micros(row.try_get(2)?)))
    };
    rows.first().map(record).transpose().map_err(|cause| database.damaged(cause))
}

pub(super) async fn keys(database: &Database, from: Option<&str>) -> Result<KeyPage, StoreError> {
    let sql = format!(
        "SELECT stream, key, outcome, stored_at, expires_at FROM (\
           SELECT *, sum(octet_length(outcome)) OVER (ORDER BY stream, key) - octet_length(outcome) AS before FROM (\
             SELECT * FROM {}.dewdrop_keys WHERE (stream, key) > ($1, $2) ORDER BY stream, key LIMIT {PAGE_KEYS}\
           ) page) sized WHERE before < {PAGE_BYTES} ORDER BY stream, key",
        database.schema
    );
    let (stream, key) = KeyPage::after(from);
    let rows = database.read(&sql, &[(&stream, Type::TEXT), (&key, Type::TEXT)]).await?;
    let entry = |row: &Row| -> Result<_, Damage> {
        let (key, outcome): (String, String) = (row.try_get(1)?, row.try_get(2)?);
        let stored_at = from_micros(row.try_get(3)?);
        let expires_at = from_micros(row.try_get(4)?);
        Ok((row.try_get(0)?, KeyRecord::new(key, outcome, stored_at, expires_at)))
    };
    let keys = rows.iter().map(entry).collect::<Result<_, _>>();
    keys.map(KeyPage::sorted).map_err(|cause| database.damaged(cause))
}

/// Seeks from name to name, so a long stream costs no more than a short one.
pub(super) async fn streams(
    database: &Database,
    from: &str,
    limit: usize,
) -> Result<Vec<(String, u64)>, StoreError> {
    let events = format!("{}.dewdrop_events", database.schema);
    let sql = format!(
        "WITH RECURSIVE names(name) AS (\
           SELECT min(stream) FROM {events} WHERE stream >= $1 UNION ALL \
           SELECT (SELECT min(stream) FROM {events} WHERE stream > name) FROM names WHERE name IS NOT NULL) \
         SELECT name, (SELECT max(revision) FROM {events} WHERE stream = name) \
         FROM names WHERE name IS NOT NULL LIMIT $2"
    );
    let rows = database.read(&sql, &[(&from, Type::TEXT), (&signed(limit), Type::INT8)]).await?;
    let stream = |row: &Row| -> Result<_, Damage> { Ok((row.try_get(0)?, unsigned(row, 1)?)) };
    rows.iter().map(stream).collect::<Result<_, _>>().map_err(|cause| database.damaged(cause))
}
