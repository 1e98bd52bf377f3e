//! Reads of the head, of keys and of stream names.

use tokio_postgres::Row;
use tokio_postgres::types::Type;

use super::check::Purpose;
use super::database::Database;
use super::statement::{Parameter, column, once_more};
use crate::clock::{from_micros, to_micros};
use crate::limits::PAGE_BYTES;
use crate::message::Position;
use crate::store::listing::PAGE_KEYS;
use crate::store::session::NameColumn;
use crate::store::sql::{names_query, signed};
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

/// A query that runs `lookup` for each row of `wanted`, which numbers them as `n`. It gives the
/// number, the `content` and the `other` columns of what is found. The content is null from where
/// the page is full.
pub(super) fn each_within_page(wanted: &str, lookup: &str, other: &str) -> String {
    // OFFSET keeps the lookup from becoming a join, which could scan the table.
    format!(
        "SELECT n, CASE WHEN sum(octet_length(content)) OVER (ORDER BY n) - octet_length(content) < {PAGE_BYTES} \
         THEN content END, {other} FROM {wanted}, LATERAL ({lookup} OFFSET 0) found ORDER BY n"
    )
}

/// The answers in the rows of [`each_within_page`]. `read` gives `None` for a null content.
pub(super) fn answers<W, T>(
    database: &Database,
    rows: &[Row],
    wanted: &[W],
    read: impl Fn(&W, &Row) -> Result<Option<T>, Damage>,
) -> Result<Vec<Option<T>>, StoreError> {
    let mut answers: Vec<_> = wanted.iter().map(|_| None).collect();
    for row in rows {
        let index = index_in(row, 0, wanted.len()).map_err(|cause| database.damaged(cause))?;
        answers[index] = read(&wanted[index], row).map_err(|cause| database.damaged(cause))?;
        if answers[index].is_none() {
            answers.truncate(index);
            break;
        }
    }
    Ok(answers)
}

/// The index, below `count`, that a column of `WITH ORDINALITY` stands for.
pub(super) fn index_in(row: &Row, column: usize, count: usize) -> Result<usize, Damage> {
    let index = usize::try_from(unsigned(row, column)?)?.checked_sub(1);
    Ok(index.filter(|&index| index < count).ok_or("its number was not asked for")?)
}

pub(super) async fn many_keys(
    database: &Database,
    lookups: &[KeyLookup],
) -> Result<Vec<Option<KeyRecord>>, StoreError> {
    // The sum keeps the planner away from the index on expiry.
    let lookup = format!(
        "SELECT outcome AS content, stored_at, expires_at FROM {}.dewdrop_keys \
         WHERE stream = wanted.stream AND key = wanted.key AND expires_at + 0 > wanted.now",
        database.schema
    );
    let wanted = "unnest($1, $2, $3) WITH ORDINALITY wanted(stream, key, now, n)";
    let sql = each_within_page(wanted, &lookup, "stored_at, expires_at");
    let parameters: [Parameter<'_>; 3] = [
        (&column(lookups, |lookup| &*lookup.stream), Type::TEXT_ARRAY),
        (&column(lookups, |lookup| &lookup.key), Type::TEXT_ARRAY),
        (&column(lookups, |lookup| to_micros(lookup.now)), Type::INT8_ARRAY),
    ];
    let rows = database.read(&sql, &parameters).await?;
    answers(database, &rows, lookups, |lookup, row| {
        let stored_at = from_micros(row.try_get(2)?);
        let expires_at = from_micros(row.try_get(3)?);
        let record = |outcome: String| KeyRecord::new(&lookup.key, outcome, stored_at, expires_at);
        Ok(row.try_get::<_, Option<_>>(1)?.map(record))
    })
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

pub(super) async fn size(database: &Database) -> Result<u64, StoreError> {
    let sql = "SELECT coalesce(sum(pg_total_relation_size(c.oid)), 0)::bigint \
               FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace \
               WHERE n.nspname = $1 AND c.relkind = 'r'";
    let rows = database.read(sql, &[(&database.schema_name, Type::TEXT)]).await?;
    rows.first().map_or(Ok(0), |row| unsigned(row, 0)).map_err(|cause| database.damaged(cause))
}

pub(super) async fn names(
    database: &Database,
    column: NameColumn,
    prefix: &str,
    limit: usize,
) -> Result<Vec<String>, StoreError> {
    let sql = names_query(column, &format!("{}.dewdrop_events", database.schema), '$');
    let rows = database.read(&sql, &[(&prefix, Type::TEXT), (&signed(limit), Type::INT8)]).await?;
    let name = |row: &Row| -> Result<_, Damage> { Ok(row.try_get(0)?) };
    rows.iter().map(name).collect::<Result<_, _>>().map_err(|cause| database.damaged(cause))
}
