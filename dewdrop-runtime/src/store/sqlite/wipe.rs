//! Clears the write-ahead log, which has earlier versions of pages, and so of erased keys.

use std::time::{Duration, Instant};

use rusqlite::Connection;

use super::connect::pause_while_busy;
use super::file::File;
use super::wal;
use super::writer::{Writer, execute};
use crate::backoff::Backoff;
use crate::store::StoreError;

/// How long readers may keep the log from being emptied.
const PATIENCE: Duration = Duration::from_secs(10);
/// How many milliseconds one try waits for them. Writes wait meanwhile.
const READER_PAUSES: i32 = 50;

pub(super) async fn wipe(writer: &Writer, file: &File) -> Result<(), StoreError> {
    let empty = |connection: &mut Connection| {
        // The writer lends its connection within a transaction.
        execute(connection, "ROLLBACK")?;
        wal::empty(connection, Some(|pauses| pauses < READER_PAUSES && pause_while_busy(pauses)))
    };
    let started = Instant::now();
    let mut backoff = Backoff::new(Duration::from_millis(10), Duration::from_millis(500));
    while !file.is_in_memory() {
        let mut borrowed = writer.borrow().await?;
        let outcome = super::blocking(move || borrowed.connection_mut().map(empty)).await??;
        if !outcome.map_err(|error| file.failure(&error))? {
            break;
        }
        if started.elapsed() > PATIENCE {
            return Err(StoreError::Failed(format!(
                "a reader has kept the write-ahead log of {:?} in use for {PATIENCE:?}; end its transaction",
                file.path
            )));
        }
        backoff.pause().await;
    }
    Ok(())
}
