//! The statements that write. Each runs inside the writer's shared transaction, so it makes every
//! check before its first change: a refusal then leaves nothing to undo.

use rusqlite::{Connection, OptionalExtension, Statement, ToSql, params};

use super::keys::{self, for_kind};
use super::writer::WriteResult;
use super::{read, tags};
use crate::clock::{Micros, to_micros};
use crate::message::Position;
use crate::store::kinds::PERSONAL_KEY;
use crate::store::sql::{PURGED_PER_KEY, signed};
use crate::store::tags::Boundary;
use crate::store::tags::local::{ReadTags, rows_of};
use crate::store::{
    Append, Appended, ExpectedRevision, ExpectedVersion, SlotChange, SlotVersion, StoreError,
    category_of,
};

pub(super) fn append(connection: &Connection, append: &Append) -> WriteResult<Appended> {
    let stream = &*append.stream;
    let first_revision = match append.expected.check(read::last_revision(connection, stream)?) {
        Ok(revision) => revision,
        Err(conflict) => return Ok(Err(conflict)),
    };
    for part in append.parts() {
        for (key, now) in part.checked_keys() {
            if read::key(connection, &part.stream, key, now)?.is_some() {
                return Ok(Err(StoreError::DuplicateKey));
            }
        }
    }
    let Boundary { conditions, rest, .. } = &append.boundary;
    for part in rest.iter().filter(|part| part.expected != ExpectedRevision::Any) {
        if part.expected.check(read::last_revision(connection, &part.stream)?).is_err() {
            return Ok(Err(StoreError::ConditionFailed));
        }
    }
    if let Err(broken) = connection.check(conditions)? {
        return Ok(Err(broken));
    }
    if !conditions.is_empty() || append.parts().any(|part| !part.boundary.tags.is_empty()) {
        let head = read::head(connection)?;
        tags::store(connection, rows_of(append, head), &connection.coverages_after(append, head)?)?;
    }
    create_slots(connection, append)?;
    store_keys(connection, append)?;
    let mut positions = store_events(connection, append, first_revision)?;
    for part in rest {
        store_keys(connection, part)?;
        if !part.events.is_empty() {
            let next = read::last_revision(connection, &part.stream)?.map_or(0, |last| last + 1);
            positions.extend(store_events(connection, part, next)?);
        }
    }
    Ok(Ok(Appended { first_revision, positions }))
}

fn store_events(
    connection: &Connection,
    append: &Append,
    first_revision: u64,
) -> rusqlite::Result<Vec<Position>> {
    let stream = &*append.stream;
    // OR ROLLBACK spares SQLite a journal for each statement; any failure ends the transaction anyway.
    let mut insert = connection.prepare_cached(
        "INSERT OR ROLLBACK INTO dewdrop_events (stream, revision, category, type, id, time, data, metadata) \
         VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8)",
    )?;
    let mut positions = Vec::with_capacity(append.events.len());
    for (event, revision) in append.events.iter().zip(first_revision..) {
        insert.execute(params![
            stream,
            signed(revision),
            category_of(stream),
            event.event_type(),
            event.id().as_bytes(),
            to_micros(event.timestamp()),
            text_if_utf8(event.payload()),
            text_if_utf8(event.metadata()),
        ])?;
        positions.push(Position::from(connection.last_insert_rowid().unsigned_abs()));
    }
    Ok(positions)
}

fn store_keys(connection: &Connection, append: &Append) -> rusqlite::Result<()> {
    for record in &append.keys {
        let stored_at = to_micros(record.stored_at);
        let expires_at = to_micros(record.expires_at);
        // A key that lasts for good never has to be purged itself, so it owes no purge.
        if expires_at < Micros::MAX {
            let sql = "DELETE FROM dewdrop_keys WHERE rowid IN \
                       (SELECT rowid FROM dewdrop_keys WHERE expires_at <= ?1 LIMIT ?2)";
            connection.prepare_cached(sql)?.execute([stored_at, PURGED_PER_KEY])?;
        }
        connection
            .prepare_cached("INSERT OR REPLACE INTO dewdrop_keys VALUES (?1, ?2, ?3, ?4, ?5)")?
            .execute(params![&*append.stream, record.key, record.outcome, stored_at, expires_at])?;
    }
    Ok(())
}

/// Text lets people read JSON in the `sqlite3` shell and use its JSON functions.
fn text_if_utf8(bytes: &[u8]) -> Box<dyn ToSql + '_> {
    match std::str::from_utf8(bytes) {
        Ok(text) if memchr::memchr(0, bytes).is_none() => Box::new(text),
        _ => Box::new(bytes),
    }
}

pub(super) fn change_slots(
    connection: &Connection,
    changes: &[SlotChange],
) -> WriteResult<Vec<SlotVersion>> {
    if changes.iter().any(|change| *change.kind == *PERSONAL_KEY) {
        keys::prepare(connection)?;
    }
    let by_kind =
        || changes.chunk_by(|one, other| one.kind == other.kind).map(|same| (&*same[0].kind, same));
    for (kind, changes) in by_kind() {
        let mut find = connection.prepare_cached(for_kind!(
            kind,
            "SELECT version FROM",
            "WHERE kind = ?1 AND key = ?2"
        ))?;
        for change in changes.iter().filter(|change| change.expected != ExpectedVersion::Any) {
            let actual = find.query_row([kind, &change.key], |row| read::unsigned(row, 0));
            if !change.expected.allows(actual.optional()?.map(SlotVersion::from)) {
                return Ok(Err(StoreError::SlotChanged));
            }
        }
    }
    let mut versions = Vec::new();
    for (kind, changes) in by_kind() {
        let mut write = connection.prepare_cached(for_kind!(
            kind,
            "INSERT OR ROLLBACK INTO",
            "VALUES (?1, ?2, ?3, ?4) ON CONFLICT (kind, key) DO UPDATE SET version = ?3, data = ?4"
        ))?;
        let mut delete = connection.prepare_cached(for_kind!(
            kind,
            "DELETE FROM",
            "WHERE kind = ?1 AND key = ?2"
        ))?;
        for SlotChange { key, data, .. } in changes {
            match data {
                Some(data) => versions.push(write_slot(&mut write, kind, key, data)?),
                None => drop(delete.execute([kind, key])?),
            }
        }
    }
    Ok(Ok(versions))
}

fn create_slots(connection: &Connection, append: &Append) -> rusqlite::Result<()> {
    for SlotChange { kind, key, data, .. } in &append.slots {
        let sql = "INSERT OR IGNORE INTO dewdrop_slots VALUES (?1, ?2, ?3, ?4)";
        let data = data.as_deref().unwrap_or_default();
        write_slot(&mut *connection.prepare_cached(sql)?, kind, key, data)?;
    }
    Ok(())
}

/// Runs a statement that takes a slot's four columns, and gives the new version.
fn write_slot(
    statement: &mut Statement<'_>,
    kind: &str,
    key: &str,
    data: &[u8],
) -> rusqlite::Result<SlotVersion> {
    // With this bit every version takes eight bytes, so a key's row keeps its size.
    let version = SlotVersion::from(u64::from(SlotVersion::random()) | 1 << 62);
    statement.execute(params![kind, key, signed(u64::from(version)), text_if_utf8(data)])?;
    Ok(version)
}
