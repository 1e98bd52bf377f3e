//! A store's file, and the checks that it is still the one that was opened, with all its events.
//!
//! An open connection goes on writing to a file that has been deleted or replaced, and those writes
//! vanish when it closes.

use std::fs::Metadata;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rusqlite::{Connection, ErrorCode, OptionalExtension};
use uuid::Uuid;

use super::connect::describe;
use crate::store::StoreError;
use crate::store::sql::signed;
use crate::store::tail::{SeenEvent, ServerId, TailGuard};

/// What follows a database's name in those of its files.
pub(super) const SUFFIXES: [&str; 3] = ["", "-wal", "-shm"];

/// The least time between two looks at the write-ahead log and its index. A look before each commit
/// slows a lone caller's commands measurably.
pub(super) const WAL_GAP: Duration = Duration::from_millis(100);

pub(super) struct File {
    /// Empty for a database in memory, which has no connection but the writer's.
    pub path: PathBuf,
    pub guard: Arc<TailGuard>,
    /// The database, its write-ahead log and that log's index, each with its number in the file system.
    parts: Vec<(PathBuf, u64)>,
    wal_looked_at: Mutex<Instant>,
    /// A call has met damage since the file was last found whole.
    seems_damaged: AtomicBool,
}

impl File {
    /// For a file on which a connection is open. It blocks.
    pub(super) fn new(path: PathBuf, guard: Arc<TailGuard>) -> Self {
        let with_number = |part: PathBuf| {
            let number = number_of(&std::fs::metadata(&part).ok()?);
            Some((part, number))
        };
        // SQLite keeps the write-ahead log beside the file that a link leads to.
        let real = path.canonicalize().ok();
        let parts = real.iter().flat_map(|real| SUFFIXES.map(|suffix| beside(real, suffix)));
        let parts = parts.map_while(with_number).collect();
        Self {
            path,
            guard,
            parts,
            wal_looked_at: Instant::now().into(),
            seems_damaged: false.into(),
        }
    }

    pub(super) fn in_memory() -> Self {
        Self {
            path: PathBuf::new(),
            guard: Arc::default(),
            parts: Vec::new(),
            wal_looked_at: Instant::now().into(),
            seems_damaged: false.into(),
        }
    }

    pub(super) fn is_in_memory(&self) -> bool {
        self.path.as_os_str().is_empty()
    }

    pub(super) fn failure(&self, error: &rusqlite::Error) -> StoreError {
        if let Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase) =
            error.sqlite_error_code()
        {
            self.set_damaged(true);
        }
        StoreError::Failed(describe(&self.path, error))
    }

    pub(super) fn seems_damaged(&self) -> bool {
        self.seems_damaged.load(Ordering::Relaxed)
    }

    pub(super) fn set_damaged(&self, is_damaged: bool) {
        self.seems_damaged.store(is_damaged, Ordering::Relaxed);
    }

    /// Fails if one of its files has been deleted, emptied or replaced.
    pub(super) fn check_in_place(&self) -> Result<(), StoreError> {
        self.guard.check()?;
        let count = if self.is_wal_due() { SUFFIXES.len() } else { 1 };
        for (index, (part, number)) in self.parts.iter().take(count).enumerate() {
            let change = match std::fs::metadata(part) {
                Ok(found) if number_of(&found) != *number => "replaced",
                Ok(found) if index == 0 && found.len() == 0 => "emptied",
                Ok(_) => continue,
                Err(error) if error.kind() == ErrorKind::NotFound => "deleted or moved",
                Err(error) => {
                    return Err(StoreError::Failed(format!("cannot look at {part:?}: {error}")));
                }
            };
            self.guard
                .lose(format!("the SQLite file {part:?} was {change} while it was in use"))?;
        }
        Ok(())
    }

    fn is_wal_due(&self) -> bool {
        let mut looked_at = self.wal_looked_at.lock();
        let is_due = looked_at.elapsed() >= WAL_GAP;
        if is_due {
            *looked_at = Instant::now();
        }
        is_due
    }

    pub(super) fn wal_size(&self) -> u64 {
        self.parts.get(1).and_then(|(wal, _)| wal.metadata().ok()).map_or(0, |found| found.len())
    }

    /// Fails unless the log has the events in `seen`, which were noted before this transaction began.
    pub(super) fn check_log(
        &self,
        connection: &Connection,
        seen: &[SeenEvent],
    ) -> Result<(), StoreError> {
        for event in seen {
            // An id that cannot be read is damage to one row, which whoever needs the row reports.
            let sql = "SELECT id = ?2 OR typeof(id) <> 'blob' OR length(id) <> 16 FROM dewdrop_events WHERE position = ?1";
            let look = || {
                let parameters = (signed(u64::from(event.position)), event.id);
                connection.prepare_cached(sql)?.query_row(parameters, |row| row.get(0)).optional()
            };
            if look().map_err(|error| self.failure(&error))? != Some(true) {
                return self.guard.missed(&format!("the SQLite file {:?}", self.path));
            }
        }
        Ok(())
    }

    /// The log's last event, unless its row is damaged.
    pub(super) fn newest(&self, connection: &Connection) -> Result<Option<SeenEvent>, StoreError> {
        let sql = "SELECT position, id FROM dewdrop_events ORDER BY position DESC LIMIT 1";
        let read = |row: &rusqlite::Row<'_>| {
            let position = u64::try_from(row.get::<_, i64>(0)?).ok();
            let found = position.zip(row.get::<_, Uuid>(1).ok());
            Ok(found.map(|(position, id)| SeenEvent { position: position.into(), id }))
        };
        let look = || connection.prepare_cached(sql)?.query_row([], read).optional();
        look().map(Option::flatten).map_err(|error| self.failure(&error))
    }

    /// Notes an event that is committed.
    pub(super) fn note(&self, newest: Option<SeenEvent>) {
        newest.inspect(|&event| self.guard.note(ServerId::default(), event));
    }
}

/// The file whose name is that of `path` and then `suffix`.
pub(super) fn beside(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

#[cfg(unix)]
fn number_of(file: &Metadata) -> u64 {
    std::os::unix::fs::MetadataExt::ino(file)
}

/// Elsewhere an open file cannot be replaced.
#[cfg(not(unix))]
fn number_of(_: &Metadata) -> u64 {
    0
}
