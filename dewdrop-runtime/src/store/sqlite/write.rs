//! The statements that write. Each runs inside the writer's shared transaction, so it makes every
//! check before its first change: a refusal then leaves nothing to undo.

use rusqlite::{Connection, ToSql, params};

use super::read;
use super::writer::Outcome;
use crate::clock::to_micros;
use crate::message::Position;
use crate::store::sql::{PURGED_PER_KEY, signed};
use crate::store::{Append, Appended, Slot, SlotVersion, StoreError, category_of};

pub(super) fn append(connection: &Connection, append: &Append) -> Outcome<Appended> {
    let stream = &*append.stream;
    let first_revision = match append.expected.check(read::last_revision(connection, stream)?) {
        Ok(revision) => revision,
        Err(conflict) => return Ok(Err(conflict)),
    };
    for record in &append.keys {
        if read::key(connection, stream, &record.key, record.stored_at)?.is_some() {
            return Ok(Err(StoreError::DuplicateKey));
        }
    }
    store_keys(connection, append)?;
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
    Ok(Ok(Appended { first_revision, positions }))
}

fn store_keys(connection: &Connection, append: &Append) -> rusqlite::Result<()> {
    for record in &append.keys {
        let stored_at = to_micros(record.stored_at);
        let expires_at = to_micros(record.expires_at);
        connection
            .prepare_cached(&format!(
                "DELETE FROM dewdrop_keys WHERE rowid IN \
                 (SELECT rowid FROM dewdrop_keys WHERE expires_at <= ?1 LIMIT {PURGED_PER_KEY})"
            ))?
            .execute([stored_at])?;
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

pub(super) fn slot(
    connection: &Connection,
    kind: &str,
    slot: &Slot,
    expected: Option<SlotVersion>,
) -> Outcome<SlotVersion> {
    let version = signed(u64::from(slot.version));
    let data = text_if_utf8(&slot.data);
    let changed = match expected {
        None => connection
            .prepare_cached("INSERT INTO dewdrop_slots VALUES (?1, ?2, ?3, ?4) ON CONFLICT DO NOTHING")?
            .execute(params![kind, slot.key, version, data])?,
        Some(expected) => connection
            .prepare_cached("UPDATE dewdrop_slots SET version = ?3, data = ?4 WHERE kind = ?1 AND key = ?2 AND version = ?5")?
            .execute(params![kind, slot.key, version, data, signed(u64::from(expected))])?,
    };
    Ok(if changed == 1 { Ok(slot.version) } else { Err(StoreError::SlotChanged) })
}

pub(super) fn delete_slot(
    connection: &Connection,
    kind: &str,
    key: &str,
    expected: SlotVersion,
) -> Outcome<()> {
    let changed = connection
        .prepare_cached("DELETE FROM dewdrop_slots WHERE kind = ?1 AND key = ?2 AND version = ?3")?
        .execute(params![kind, key, signed(u64::from(expected))])?;
    Ok(if changed == 1 { Ok(()) } else { Err(StoreError::SlotChanged) })
}
