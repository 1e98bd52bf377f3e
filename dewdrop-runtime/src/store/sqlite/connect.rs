//! Opens the file, and creates or checks its schema.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rusqlite::{Connection, ErrorCode, OpenFlags, TransactionBehavior};

use super::file::beside;
use super::url::Location;
use super::{alone, wal};
use crate::error::Error;
use crate::store::sql::{check_schema_version, no_store};
use crate::store::{OpenMode, Slot};

/// Another process is given this many pauses of a millisecond to finish its write.
const BUSY_PAUSES: i32 = 30_000;

/// A checkpoint copies each page once however often it changed, so a longer log (32 MB) saves
/// writes. A commit that splits a page walks the whole cache, so a larger one than 16 MB is slower.
const WRITER_SETTINGS: [&str; 4] =
    ["synchronous = FULL", "fullfsync = ON", "wal_autocheckpoint = 8000", "cache_size = -16000"];

/// Before this version, a checkpoint that races with another connection's commit can lose it.
const SAFE_FOR_SEVERAL_WRITERS: i32 = 3_051_003;

/// A file that is ready for use.
pub(super) struct Prepared {
    /// The absolute path.
    pub path: PathBuf,
    pub writer: Connection,
    /// The processors' slots if no other connection was open, and otherwise none.
    pub slots_when_alone: Vec<Slot>,
}

pub(super) fn prepare(location: &Location, mode: OpenMode) -> Result<Prepared, Error> {
    let (path, mut writer) = open_writer(location, mode)?;
    if mode == OpenMode::ReadOnly {
        return Ok(Prepared { path, writer, slots_when_alone: Vec::new() });
    }
    match alone::processor_slots(&mut writer) {
        Ok(slots_when_alone) => return Ok(Prepared { path, writer, slots_when_alone }),
        Err(error) if error.sqlite_error_code() == Some(ErrorCode::DatabaseBusy) => {}
        Err(error) => {
            let error = describe(&path, &error);
            tracing::warn!(%error, "cannot tell whether other nodes run, so their leases stand");
        }
    }
    drop(writer);
    let (path, writer) = open_writer(location, mode)?;
    Ok(Prepared { path, writer, slots_when_alone: Vec::new() })
}

/// Makes the file ready, and gives its absolute path and the writer's connection.
fn open_writer(
    Location { path: location, must_exist }: &Location,
    mode: OpenMode,
) -> Result<(PathBuf, Connection), Error> {
    let unusable =
        |error| Error::store(format!("cannot use {location:?} as a SQLite file: {error}"));
    let path = std::path::absolute(location).map_err(unusable)?;
    let place = format!("the SQLite file {path:?}");
    let size_of = |file: &Path| std::fs::metadata(file).map_or(0, |found| found.len());
    // SQLite deletes the write-ahead log of an empty file as soon as it opens that.
    let is_empty = size_of(&path) == 0;
    let flags = match mode {
        OpenMode::Create if !must_exist => {
            path.parent().map_or(Ok(()), std::fs::create_dir_all).map_err(unusable)?;
            OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_CREATE
        }
        _ if !path.try_exists().map_err(unusable)? => {
            return Err(no_store(&format!("{path:?}, which does not exist")));
        }
        OpenMode::Existing | OpenMode::ReadOnly if is_empty && path.is_file() => {
            return Err(no_store(&format!("{path:?}, which is empty")));
        }
        // The last connection that may write folds the write-ahead log into the file as it closes.
        // With no such log, that only removes the empty one which reading makes.
        OpenMode::ReadOnly if size_of(&beside(&path, "-wal")) > 0 => {
            OpenFlags::SQLITE_OPEN_READ_ONLY
        }
        _ => OpenFlags::SQLITE_OPEN_READ_WRITE,
    };
    if is_empty && size_of(&beside(&path, "-wal")) > 0 && size_of(&path) == 0 {
        tracing::warn!(?path, "a store was here, and its file is gone or empty; a new one is made");
    }
    let failed = |error| Error::store(describe(&path, &error));
    let mut connection = open(&path, flags).map_err(failed)?;
    // Checked before anything is written, so that a newer file stays as it is.
    let found = schema_version(&connection).map_err(failed)?;
    check_schema_version(&place, found)?;
    if found.is_none() && mode != OpenMode::Create {
        return Err(no_store(&place));
    }
    if mode == OpenMode::ReadOnly {
        pragma(&connection, "query_only = ON").map_err(failed)?;
        return Ok((path, connection));
    }
    if !use_wal(&connection).map_err(failed)? {
        return Err(Error::store(format!(
            "{place} cannot use a write-ahead log; move it to a local disk"
        )));
    }
    WRITER_SETTINGS.iter().try_for_each(|setting| pragma(&connection, setting)).map_err(failed)?;
    pragma(&connection, &format!("journal_size_limit = {}", wal::USUAL_BYTES)).map_err(failed)?;
    if rusqlite::version_number() < SAFE_FOR_SEVERAL_WRITERS {
        static WARNED: std::sync::Once = std::sync::Once::new();
        WARNED.call_once(|| tracing::warn!(version = rusqlite::version(), "this SQLite is safe with one writer for each file only; update `rusqlite` to have more"));
    }
    // Even a read will do to make the write-ahead log, which a file from `VACUUM INTO` lacks.
    let version =
        if found.is_none() { create_schema(&mut connection) } else { schema_version(&connection) };
    check_schema_version(&place, version.map_err(failed)?)?;
    Ok((path, connection))
}

/// Some pragmas return a row, which older rusqlite versions can refuse in a batch.
pub(super) fn pragma(connection: &Connection, text: &str) -> rusqlite::Result<()> {
    connection.prepare(&format!("PRAGMA {text}"))?.query([])?.next().map(drop)
}

pub(super) fn in_memory() -> Result<Connection, Error> {
    let open = || {
        let connection = Connection::open_in_memory()?;
        connection.execute_batch(include_str!("schema.sql")).map(|()| connection)
    };
    open().map_err(|error| Error::store(describe(":memory:".as_ref(), &error)))
}

pub(super) fn reader(path: &Path) -> rusqlite::Result<Connection> {
    let connection = open(path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
    connection.execute_batch("PRAGMA query_only = ON")?;
    Ok(connection)
}

fn open(path: &Path, flags: OpenFlags) -> rusqlite::Result<Connection> {
    let flags = flags | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    #[allow(unused_mut, reason = "only newer rusqlite versions need it")]
    let mut connection = Connection::open_with_flags(path, flags)?;
    connection.busy_handler(Some(pause_while_busy))?;
    connection.set_prepared_statement_cache_capacity(64);
    Ok(connection)
}

/// SQLite's own handler backs off to 100 ms, so a busy process would starve this one.
pub(super) fn pause_while_busy(pauses: i32) -> bool {
    std::thread::sleep(Duration::from_millis(1));
    pauses < BUSY_PAUSES
}

/// Changing the journal mode can report a busy file without calling the busy handler.
fn use_wal(connection: &Connection) -> rusqlite::Result<bool> {
    let started = Instant::now();
    loop {
        match connection.query_row("PRAGMA journal_mode = WAL", [], |row| row.get::<_, String>(0)) {
            Err(error)
                if error.sqlite_error_code() == Some(ErrorCode::DatabaseBusy)
                    && pause_while_busy(
                        started.elapsed().as_millis().try_into().unwrap_or(i32::MAX),
                    ) => {}
            outcome => return outcome.map(|mode| mode == "wal"),
        }
    }
}

fn schema_version(connection: &Connection) -> rusqlite::Result<Option<i64>> {
    let has_schema = "SELECT EXISTS (SELECT 1 FROM sqlite_schema WHERE name = 'dewdrop_schema')";
    if !connection.query_row(has_schema, [], |row| row.get::<_, bool>(0))? {
        return Ok(None);
    }
    connection.query_row("SELECT version FROM dewdrop_schema", [], |row| row.get(0)).map(Some)
}

/// Gives the version that another process created meanwhile, if one did.
fn create_schema(connection: &mut Connection) -> rusqlite::Result<Option<i64>> {
    let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
    let found = schema_version(&transaction)?;
    if found.is_none() {
        transaction.execute_batch(include_str!("schema.sql"))?;
    }
    transaction.commit()?;
    Ok(found)
}

pub(super) fn describe(path: &Path, error: &rusqlite::Error) -> String {
    let advice = match error.sqlite_error_code() {
        Some(ErrorCode::NotADatabase) => {
            "; point the store URL at a database, or at a file that does not exist yet"
        }
        Some(ErrorCode::DatabaseCorrupt) => "; restore it from a backup",
        Some(ErrorCode::DiskFull | ErrorCode::SystemIoFailure) => {
            "; check that the disk has room, then retry"
        }
        Some(ErrorCode::CannotOpen | ErrorCode::ReadOnly) => {
            "; check that it is a file, and that it and its folder can be written"
        }
        Some(ErrorCode::DatabaseBusy) => "; another program has held a write open for 30 seconds",
        _ => "",
    };
    format!("the SQLite file {path:?} failed: {error}{advice}")
}
