//! Keeps the write-ahead log small. It cannot start over while a reader has an older snapshot, so it
//! grows for as long as one does, and SQLite never gives that room back by itself.

use rusqlite::Connection;

use super::connect::{pause_while_busy, pragma};
use super::file::File;

/// Just above the 8,000 pages after which the log is checkpointed, so that a steady load never makes
/// the file shrink and grow.
pub(super) const USUAL_BYTES: u64 = 34 << 20;

/// For a writer that has rested. The next write then starts the log over, so that lease renewals do
/// not grow the file.
pub(super) fn checkpoint(connection: &Connection, file: &File) {
    if let Err(error) = pragma(connection, "wal_checkpoint") {
        tracing::warn!(error = %file.failure(&error), "cannot checkpoint");
    }
}

/// Empties the log unless somebody is using it, and gives whether that is worth another try.
pub(super) fn shrink(connection: &mut Connection, file: &File) -> bool {
    // Waiting for a reader would hold up every write.
    empty(connection, None).unwrap_or_else(|error| {
        tracing::warn!(error = %file.failure(&error), "cannot shrink the write-ahead log");
        false
    })
}

/// Moves every page into the file and cuts the log off, and gives whether a reader was in the way.
#[allow(unused_mut, reason = "only newer rusqlite versions need it")]
pub(super) fn empty(
    connection: &mut Connection,
    while_busy: Option<fn(i32) -> bool>,
) -> rusqlite::Result<bool> {
    connection.busy_handler(while_busy)?;
    let outcome = connection.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |row| row.get(0));
    connection.busy_handler(Some(pause_while_busy)).and(outcome)
}
