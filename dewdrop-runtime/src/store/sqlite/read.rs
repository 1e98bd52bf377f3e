//! The statements that read.

use std::ops::Range;
use std::time::SystemTime;

use rusqlite::types::{FromSqlError, ToSql};
use rusqlite::{Connection, OptionalExtension, Row, Rows, Transaction, params};
use uuid::Uuid;

use super::keys::{for_kind, lacks_table_for};
use crate::clock::{from_micros, to_micros};
use crate::limits::PAGE_BYTES;
use crate::message::Position;
use crate::message::stored::SharedBuffer;
use crate::store::listing::PAGE_KEYS;
use crate::store::log::PageBuilder;
use crate::store::sql::{EVENT_COLUMNS, LogQuery, Repeated, signed};
use crate::store::{KeyPage, KeyRecord, LogRead, Page, RecordedEvent, Slot};

pub(super) fn head(connection: &Connection) -> rusqlite::Result<Position> {
    let mut statement =
        connection.prepare_cached("SELECT coalesce(max(position), 0) FROM dewdrop_events")?;
    statement.query_row([], |row| unsigned(row, 0)).map(Position::from)
}

pub(super) fn last_revision(
    connection: &Connection,
    stream: &str,
) -> rusqlite::Result<Option<u64>> {
    let sql =
        "SELECT revision FROM dewdrop_events WHERE stream = ?1 ORDER BY revision DESC LIMIT 1";
    connection.prepare_cached(sql)?.query_row([stream], |row| unsigned(row, 0)).optional()
}

pub(super) fn stream(
    connection: &Connection,
    stream: &str,
    from: u64,
    limit: usize,
) -> rusqlite::Result<Page> {
    let sql = format!(
        "SELECT {EVENT_COLUMNS} FROM dewdrop_events WHERE stream = ?1 AND revision >= ?2 ORDER BY revision"
    );
    Ok(fill(connection.prepare_cached(&sql)?.query(params![stream, signed(from)])?, limit)?
        .finish_stream())
}

pub(super) fn log(connection: &Connection, read: &LogRead) -> rusqlite::Result<Page> {
    // Read first and used as a bound, so that the page covers the log exactly up to it.
    let head = head(connection)?;
    let query = LogQuery::new(read, "dewdrop_events", '?');
    let limit = signed(read.limit.max(1));
    // A scan ends soon, in case the filter's events have become rare.
    let scan_end = read.is_dense.then(|| query.after.saturating_add(limit.saturating_mul(2)));
    let end = scan_end.map_or(head, |end| head.min(end.unsigned_abs().into()));
    let up_to = query.up_to.min(signed(u64::from(end)));
    let mut values: Vec<&dyn ToSql> = vec![&query.after, &up_to, &limit];
    values.extend(query.names.iter().map(|name| name as &dyn ToSql));
    let page = fill(connection.prepare_cached(&query.sql)?.query(&*values)?, read.limit)?
        .finish_log(read, end);
    Ok(Page { is_last: page.is_last && end == head, ..page })
}

pub(super) fn fill(mut rows: Rows<'_>, limit: usize) -> rusqlite::Result<PageBuilder> {
    let mut page = PageBuilder::new(limit);
    let mut buffer = SharedBuffer::default();
    let mut streams = Repeated::default();
    let mut types = Repeated::default();
    while !page.is_full()
        && let Some(row) = rows.next()?
    {
        let stream = streams.share(row.get_ref(1)?.as_str()?);
        let event_type = types.share(row.get_ref(3)?.as_str()?);
        let id = Uuid::from_slice(row.get_ref(4)?.as_bytes()?)
            .map_err(|error| FromSqlError::Other(error.into()))?;
        let payload = row.get_ref(6)?.as_bytes()?;
        let metadata = row.get_ref(7)?.as_bytes()?;
        let data = buffer.event(id, event_type, from_micros(row.get(5)?), payload, metadata);
        page.push(RecordedEvent::new(stream, unsigned(row, 2)?, unsigned(row, 0)?.into(), data));
    }
    Ok(page)
}

pub(super) fn unsigned(row: &Row<'_>, column: usize) -> rusqlite::Result<u64> {
    let number: i64 = row.get(column)?;
    number.try_into().map_err(|_| rusqlite::Error::IntegralValueOutOfRange(column, number))
}

pub(super) fn key(
    connection: &Connection,
    stream: &str,
    key: &str,
    now: SystemTime,
) -> rusqlite::Result<Option<KeyRecord>> {
    let sql = "SELECT outcome, stored_at, expires_at FROM dewdrop_keys WHERE stream = ?1 AND key = ?2 AND expires_at > ?3";
    let record = |row: &Row<'_>| {
        let outcome: String = row.get(0)?;
        Ok(KeyRecord::new(key, outcome, from_micros(row.get(1)?), from_micros(row.get(2)?)))
    };
    let mut statement = connection.prepare_cached(sql)?;
    statement.query_row(params![stream, key, to_micros(now)], record).optional()
}

pub(super) fn keys(connection: &Connection, from: Option<&str>) -> rusqlite::Result<KeyPage> {
    let sql = "SELECT stream, key, outcome, stored_at, expires_at FROM dewdrop_keys \
               WHERE (stream, key) > (?1, ?2) ORDER BY stream, key";
    let mut statement = connection.prepare_cached(sql)?;
    let mut rows = statement.query(KeyPage::after(from))?;
    let mut keys = Vec::new();
    let mut size = 0;
    while keys.len() < PAGE_KEYS
        && size < PAGE_BYTES
        && let Some(row) = rows.next()?
    {
        let (key, outcome): (String, String) = (row.get(1)?, row.get(2)?);
        size += outcome.len();
        let record =
            KeyRecord::new(key, outcome, from_micros(row.get(3)?), from_micros(row.get(4)?));
        keys.push((row.get(0)?, record));
    }
    Ok(KeyPage::sorted(keys))
}

/// Seeks from name to name, so a long stream costs no more than a short one.
pub(super) fn streams(
    connection: &Connection,
    mut from: String,
    limit: usize,
) -> rusqlite::Result<Vec<(String, u64)>> {
    let sql = "SELECT stream, revision FROM dewdrop_events \
               WHERE stream = (SELECT min(stream) FROM dewdrop_events WHERE stream >= ?1) \
               ORDER BY revision DESC LIMIT 1";
    let mut statement = connection.prepare_cached(sql)?;
    let mut streams = Vec::new();
    let stream = |row: &Row<'_>| Ok((row.get::<_, String>(0)?, unsigned(row, 1)?));
    while streams.len() < limit
        && let Some(found) = statement.query_row([&from], stream).optional()?
    {
        // No name holds a NUL, so this is the least name after it.
        from = format!("{}\u{1}", found.0);
        streams.push(found);
    }
    Ok(streams)
}

pub(super) fn slot(
    connection: &Connection,
    kind: &str,
    key: &str,
) -> rusqlite::Result<Option<Slot>> {
    let sql = for_kind!(kind, "SELECT key, version, data FROM", "WHERE kind = ?1 AND key = ?2");
    match connection.prepare_cached(sql) {
        Err(_) if lacks_table_for(connection, kind)? => Ok(None),
        statement => statement?.query_row([kind, key], slot_in).optional(),
    }
}

pub(super) fn slots(
    connection: &Connection,
    kind: &str,
    from: &str,
    limit: usize,
) -> rusqlite::Result<Vec<Slot>> {
    if lacks_table_for(connection, kind)? {
        return Ok(Vec::new());
    }
    let sql = for_kind!(
        kind,
        "SELECT key, version, data FROM",
        "WHERE kind = ?1 AND key >= ?2 ORDER BY key"
    );
    connection.prepare_cached(sql)?.query_map([kind, from], slot_in)?.take(limit).collect()
}

pub(super) fn ranges(
    connection: &Connection,
    kind: &str,
    ranges: &[Range<String>],
    limit: usize,
) -> rusqlite::Result<Vec<Vec<Slot>>> {
    if lacks_table_for(connection, kind)? {
        return Ok(vec![Vec::new(); ranges.len()]);
    }
    let sql = for_kind!(
        kind,
        "SELECT key, version, data FROM",
        "WHERE kind = ?1 AND key >= ?2 AND key < ?3 ORDER BY key"
    );
    let _transaction = one_transaction(connection)?;
    let mut statement = connection.prepare_cached(sql)?;
    let list = |range: &Range<String>| {
        statement.query_map([kind, &range.start, &range.end], slot_in)?.take(limit).collect()
    };
    ranges.iter().map(list).collect()
}

/// Calls `find` for each of `wanted`, until what it has found fills a page.
pub(super) fn each<W, T>(
    connection: &Connection,
    wanted: &[W],
    size_of: impl Fn(&T) -> usize,
    find: impl Fn(&W) -> rusqlite::Result<Option<T>>,
) -> rusqlite::Result<Vec<Option<T>>> {
    let _transaction = one_transaction(connection)?;
    let mut all = Vec::with_capacity(wanted.len());
    let mut size = 0;
    for one in wanted {
        let found = find(one)?;
        size += found.as_ref().map_or(0, &size_of);
        all.push(found);
        if size >= PAGE_BYTES {
            break;
        }
    }
    Ok(all)
}

/// A transaction that ends when it is dropped, unless one is open. It spares each of many
/// statements a lock of its own on the file.
fn one_transaction(connection: &Connection) -> rusqlite::Result<Option<Transaction<'_>>> {
    connection.is_autocommit().then(|| connection.unchecked_transaction()).transpose()
}

fn slot_in(row: &Row<'_>) -> rusqlite::Result<Slot> {
    let key: String = row.get(0)?;
    Ok(Slot::new(key, unsigned(row, 1)?.into(), row.get_ref(2)?.as_bytes()?.to_vec()))
}
