//! Looks for damage to the file, which open connections may not meet while they have its pages cached.

use rusqlite::Connection;

use super::connect;
use super::file::File;
use crate::store::StoreError;

/// A file up to this size is checked whole each time, which takes some milliseconds.
const SMALL_FILE: i64 = 8 << 20;

/// Checks a large file's schema and the ends of its log, and all of it once a call has met damage.
/// It blocks.
pub(super) fn check(file: &File) -> Result<(), StoreError> {
    let verdict = connect::reader(&file.path).and_then(|connection| {
        let sql = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size";
        let size: i64 = connection.query_row(sql, [], |row| row.get(0))?;
        if size <= SMALL_FILE || file.seems_damaged() {
            return connection.query_row("PRAGMA quick_check(1)", [], |row| row.get(0));
        }
        read_ends(&connection).map(|()| "ok".to_owned())
    });
    let verdict: String = verdict.map_err(|error| file.failure(&error))?;
    file.set_damaged(verdict != "ok");
    if verdict == "ok" {
        return Ok(());
    }
    let path = &file.path;
    Err(StoreError::Failed(format!(
        "the SQLite file {path:?} is damaged: {verdict}; restore it from a backup"
    )))
}

fn read_ends(connection: &Connection) -> rusqlite::Result<()> {
    let sql = "SELECT (SELECT min(position) FROM dewdrop_events), (SELECT max(position) FROM dewdrop_events)";
    connection.query_row(sql, [], |_| Ok(()))
}
