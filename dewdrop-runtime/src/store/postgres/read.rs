//! The statements that read.

use tokio_postgres::Row;
use tokio_postgres::types::Type;

use super::database::{Database, Parameter};
use crate::clock::{from_micros, to_micros};
use crate::limits::PAGE_BYTES;
use crate::message::position::Position;
use crate::store::log::PageBuilder;
use crate::store::sql::{EVENT_COLUMNS, LogQuery, Repeated, signed};
use crate::store::{
    EventData, KeyLookup, KeyRecord, LogRead, Page, RecordedEvent, Slot, StoreError,
};

type Damage = Box<dyn std::error::Error + Send + Sync>;

fn unsigned(row: &Row, column: usize) -> Result<u64, Damage> {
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

pub(super) async fn stream(
    database: &Database,
    stream: &str,
    from: u64,
    limit: usize,
) -> Result<Page, StoreError> {
    let sql = within_page(&format!(
        "SELECT {EVENT_COLUMNS} FROM {}.events WHERE stream = $1 AND revision >= $2 ORDER BY revision LIMIT (SELECT $3)",
        database.schema
    ));
    let rows = database
        .read(
            &sql,
            &[
                (&stream, Type::TEXT),
                (&signed(from), Type::INT8),
                (&signed(limit.max(1)), Type::INT8),
            ],
        )
        .await?;
    Ok(fill(&rows, limit).map_err(|cause| database.damaged(cause))?.0.finish_stream())
}

pub(super) async fn log(database: &Database, read: &LogRead) -> Result<Page, StoreError> {
    let table = format!("{}.events", database.schema);
    let query = LogQuery::new(read, &table, '$');
    // One more row, with no stream, gives the head in the same snapshot.
    let head = format!(
        "SELECT coalesce(max(position), 0), NULL, NULL, NULL, NULL, NULL, NULL, NULL FROM {table}"
    );
    let mut parameters: Vec<Parameter<'_>> =
        vec![(&query.after, Type::INT8), (&query.up_to, Type::INT8), (&query.limit, Type::INT8)];
    parameters.extend(query.names.iter().map(|name| (name as _, Type::TEXT)));
    let rows = database
        .read(&format!("{} UNION ALL {head}", within_page(&query.sql)), &parameters)
        .await?;
    let (page, head) = fill(&rows, read.limit).map_err(|cause| database.damaged(cause))?;
    Ok(page.finish_log(read, head))
}

/// Ends a query's rows once they fill a page, so that large events are not all sent.
fn within_page(events: &str) -> String {
    let size = "octet_length(data) + octet_length(metadata)";
    format!(
        "SELECT {EVENT_COLUMNS} FROM (SELECT *, sum({size}) OVER (ROWS UNBOUNDED PRECEDING) - ({size}) AS size_before \
         FROM ({events}) page) sized WHERE size_before < {PAGE_BYTES}"
    )
}

/// The events, and the head if a row gives it.
fn fill(rows: &[Row], limit: usize) -> Result<(PageBuilder, Position), Damage> {
    let (mut page, mut head) = (PageBuilder::new(limit), Position::START);
    let (mut streams, mut types) = (Repeated::default(), Repeated::default());
    for row in rows {
        let position = unsigned(row, 0)?.into();
        let Some(stream) = row.try_get(1)? else {
            head = position;
            continue;
        };
        let data = EventData::new(
            row.try_get(4)?,
            types.share(row.try_get(3)?),
            row.try_get(5)?,
            row.try_get(6)?,
            row.try_get(7)?,
        );
        page.push(RecordedEvent::new(streams.share(stream), unsigned(row, 2)?, position, data));
    }
    Ok((page, head))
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
