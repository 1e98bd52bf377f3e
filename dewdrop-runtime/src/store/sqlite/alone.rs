//! Finds out whether a connection is the only one to its file.
//!
//! With a write-ahead log, every connection holds a shared lock on the file from its first read
//! until it closes or its process dies. So only a lone connection gets the exclusive lock, whether
//! the others are in this process or in another.

use rusqlite::Connection;

use super::connect::{pause_while_busy, pragma};
use super::read;
use crate::store::Slot;
use crate::store::kinds::PROCESSOR;

/// The processors' slots, in the order of their keys, as read while no other connection was open.
/// Fails with a busy database if one is. After any failure the connection has to be closed, since
/// some versions of SQLite keep a lock from the attempt that shuts new connections out.
#[allow(unused_mut, reason = "only newer rusqlite versions need it")]
pub(super) fn processor_slots(connection: &mut Connection) -> rusqlite::Result<Vec<Slot>> {
    if read::slots(connection, PROCESSOR, "", 1)?.is_empty() {
        return Ok(Vec::new());
    }
    connection.busy_handler(None::<fn(i32) -> bool>)?;
    pragma(connection, "locking_mode = EXCLUSIVE")?;
    connection.execute_batch("BEGIN IMMEDIATE")?;
    let slots = read::slots(connection, PROCESSOR, "", usize::MAX)?;
    connection.execute_batch("COMMIT")?;
    pragma(connection, "locking_mode = NORMAL")?;
    connection.busy_handler(Some(pause_while_busy))?;
    // SQLite gives the lock back only at the end of the next transaction.
    read::head(connection)?;
    Ok(slots)
}
