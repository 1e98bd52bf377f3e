//! Keeps the keys of personal values where an erasure leaves no copy of them.
//!
//! SQLite moves rows between pages as a table changes, and even with `secure_delete` it leaves old
//! copies in a page's unused part: about one erased key in a thousand, among other slots. So these
//! slots have a table of their own. Its rows are only appended, and a tombstone of the same size is
//! written over a key in its place, so none ever moves.

use rusqlite::Connection;

use super::connect::pragma;
use crate::store::kinds::PERSONAL_KEY;

/// A statement on `dewdrop_slots`, for the table that has the slots of this kind.
macro_rules! for_kind {
    ($kind:expr, $before:literal, $after:literal) => {
        match $kind == $crate::store::kinds::PERSONAL_KEY {
            true => concat!($before, " dewdrop_personal_keys ", $after),
            false => concat!($before, " dewdrop_slots ", $after),
        }
    };
}
pub(super) use for_kind;

/// Readies the writer's connection for a change to a key.
pub(super) fn prepare(connection: &Connection) -> rusqlite::Result<()> {
    // The table's first page is copied when the table outgrows it.
    pragma(connection, "secure_delete = ON")?;
    let mut create = connection.prepare_cached(
        "CREATE TABLE IF NOT EXISTS dewdrop_personal_keys (kind TEXT NOT NULL, key TEXT NOT NULL, \
         version INTEGER NOT NULL, data BLOB NOT NULL, PRIMARY KEY (kind, key))",
    )?;
    create.execute([]).map(drop)
}

/// Whether the slots of this kind have no table yet.
pub(super) fn lacks_table_for(connection: &Connection, kind: &str) -> rusqlite::Result<bool> {
    Ok(kind == PERSONAL_KEY && !has_table(connection, "dewdrop_personal_keys")?)
}

pub(super) fn has_table(connection: &Connection, name: &str) -> rusqlite::Result<bool> {
    connection.prepare_cached("SELECT 1 FROM sqlite_schema WHERE name = ?1")?.exists([name])
}
