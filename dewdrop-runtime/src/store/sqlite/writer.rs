//! The thread that commits whatever is waiting in one transaction.

use std::sync::Arc;
use std::time::Instant;

use rusqlite::{Connection, ErrorCode};
use tokio::sync::{mpsc, oneshot};

use super::connect::describe;
use super::file::{File, WAL_GAP};
use super::queue::{Borrower, IDLE_AFTER, Job, Queue, Write};
use super::session::Borrowed;
use super::{closed, wal};
use crate::store::StoreError;

const QUEUE: usize = 4096;
const GROUP_WRITES: usize = 1024;
const GROUP_BYTES: usize = 8 << 20;

/// The outer error fails the whole transaction; the inner one refuses this write alone.
pub(super) type WriteResult<T> = rusqlite::Result<Result<T, StoreError>>;

struct Pending<F, T> {
    size: usize,
    write: F,
    outcome: Option<Result<T, StoreError>>,
    caller: oneshot::Sender<Result<T, StoreError>>,
}

impl<F: Fn(&Connection) -> WriteResult<T> + Send, T: Send> Write for Pending<F, T> {
    fn size(&self) -> usize {
        self.size
    }

    fn run(&mut self, connection: &Connection) -> rusqlite::Result<()> {
        self.outcome = Some((self.write)(connection)?);
        Ok(())
    }

    fn finish(self: Box<Self>, failure: Option<&StoreError>) {
        if let Some(outcome) = failure.cloned().map(Err).or(self.outcome) {
            // The caller may have given up.
            let _ = self.caller.send(outcome);
        }
    }
}

pub(super) struct Writer {
    jobs: mpsc::Sender<Job>,
}

impl Writer {
    pub(super) fn start(connection: Connection, file: Arc<File>) -> Result<Self, StoreError> {
        let (jobs, queue) = mpsc::channel(QUEUE);
        let thread = std::thread::Builder::new().name("dewdrop-sqlite".to_owned());
        thread.spawn(move || serve(connection, &file, queue)).map_err(|error| {
            StoreError::Failed(format!("cannot start the SQLite writer thread: {error}"))
        })?;
        Ok(Self { jobs })
    }

    /// Runs `write`, which adds about `size` bytes, and returns once its transaction is durable.
    pub(super) async fn write<T: Send + 'static>(
        &self,
        size: usize,
        write: impl Fn(&Connection) -> WriteResult<T> + Send + 'static,
    ) -> Result<T, StoreError> {
        let (caller, outcome) = oneshot::channel();
        let job = Job::Write(Box::new(Pending { size, write, outcome: None, caller }));
        self.jobs.send(job).await.map_err(|_| closed())?;
        outcome.await.unwrap_or_else(|_| {
            Err(StoreError::OutcomeUnknown("the SQLite writer has stopped".to_owned()))
        })
    }

    /// The connection, in a transaction of its own. Other writes wait until it is dropped.
    pub(super) async fn borrow(&self) -> Result<Borrowed, StoreError> {
        let (borrower, borrowed) = oneshot::channel();
        self.jobs.send(Job::Lend(borrower)).await.map_err(|_| closed())?;
        borrowed.await.map_err(|_| closed())?
    }

    pub(super) async fn close(&self) -> Result<(), StoreError> {
        let (caller, outcome) = oneshot::channel();
        match self.jobs.send(Job::Close(caller)).await {
            Ok(()) => outcome.await.unwrap_or(Ok(())),
            Err(_already_closed) => Ok(()),
        }
    }
}

fn serve(mut connection: Connection, file: &File, queue: mpsc::Receiver<Job>) {
    let mut queue = Queue { jobs: queue, borrower: None, closers: Vec::new(), is_idle: false };
    let mut group = Vec::new();
    let mut resting_since = Instant::now();
    let mut is_wal_swollen = false;
    let mut wal_measured_at = Instant::now();
    loop {
        let first = if is_wal_swollen { queue.wait_briefly() } else { queue.wait() };
        let has_rested = resting_since.elapsed() > IDLE_AFTER;
        if let Some(first) = first {
            group.push(first);
            let failure = commit_group(&connection, file, &mut queue, &mut group).err();
            group.drain(..).for_each(|write| write.finish(failure.as_ref()));
        } else if let Some(borrower) = queue.borrower.take() {
            let Some(returned) = lend(connection, file, &mut queue, borrower) else { return };
            connection = returned;
        } else if std::mem::take(&mut queue.is_idle) {
            is_wal_swollen = wal::shrink(&mut connection, file);
            continue;
        } else {
            break;
        }
        // A wait with a time limit costs more, so only a swollen log gets one.
        if wal_measured_at.elapsed() >= WAL_GAP {
            (is_wal_swollen, wal_measured_at) =
                (file.wal_size() >= wal::USUAL_BYTES, Instant::now());
        }
        if has_rested {
            wal::checkpoint(&connection, file);
        }
        resting_since = Instant::now();
    }
    let outcome = connection.close().map_err(|(_, error)| file.failure(&error));
    for closer in queue.closers {
        let _ = closer.send(outcome.clone());
    }
}

fn lend(
    connection: Connection,
    file: &File,
    queue: &mut Queue,
    borrower: Borrower,
) -> Option<Connection> {
    // Either way, the borrower may have given up.
    if let Err(error) = begin(&connection, file, queue) {
        let _ = borrower.send(Err(error));
        return Some(connection);
    }
    let (blocking, returned) = std::sync::mpsc::sync_channel(1);
    drop(borrower.send(Ok(Borrowed::new(connection, move |back| drop(blocking.send(back))))));
    returned.recv().ok().inspect(|connection| roll_back(connection, file))
}

/// Begins a transaction on the file and the log that this node knows.
///
/// If another program keeps the file, all that have waited fail together, and not each after a wait
/// of its own.
fn begin(connection: &Connection, file: &File, queue: &mut Queue) -> Result<(), StoreError> {
    file.check_in_place()?;
    execute(connection, "BEGIN IMMEDIATE").map_err(|error| {
        let failure = file.failure(&error);
        if error.sqlite_error_code() == Some(ErrorCode::DatabaseBusy) {
            queue.fail_waiting(&failure);
        }
        failure
    })?;
    file.check_log(connection, &file.guard.seen()).inspect_err(|_| roll_back(connection, file))
}

pub(super) fn execute(connection: &Connection, sql: &str) -> rusqlite::Result<()> {
    connection.prepare_cached(sql)?.execute([]).map(drop)
}

pub(super) fn commit(
    connection: &Connection,
    file: &File,
    is_refusal: fn(&rusqlite::Error) -> bool,
) -> Result<(), StoreError> {
    let newest = file.newest(connection)?;
    execute(connection, "COMMIT").map_err(|error| match error.sqlite_error() {
        // The frames were written, so recovery after a crash could still find the commit.
        Some(failure)
            if failure.code == ErrorCode::SystemIoFailure && !is_write_failure(failure) =>
        {
            StoreError::OutcomeUnknown(describe(&file.path, &error))
        }
        _ if is_refusal(&error) => StoreError::Refused(error.to_string()),
        _ => file.failure(&error),
    })?;
    file.note(newest);
    Ok(())
}

fn roll_back(connection: &Connection, file: &File) {
    if !connection.is_autocommit()
        && let Err(error) = execute(connection, "ROLLBACK")
    {
        tracing::error!(error = %file.failure(&error), "cannot roll back");
    }
}

/// Runs the write in `group`, adds those that arrive meanwhile, and commits them together.
fn commit_group(
    connection: &Connection,
    file: &File,
    queue: &mut Queue,
    group: &mut Vec<Box<dyn Write>>,
) -> Result<(), StoreError> {
    while !group.is_empty() {
        begin(connection, file, queue)?;
        let Err((index, error)) = run_group(connection, queue, group) else {
            return commit(connection, file, |_| false)
                .inspect_err(|_| roll_back(connection, file));
        };
        roll_back(connection, file);
        // A missing table or a trigger, say, is the fault of one write, so the others run again.
        let code = error.sqlite_error_code();
        if !matches!(code, None | Some(ErrorCode::Unknown | ErrorCode::ConstraintViolation)) {
            return Err(file.failure(&error));
        }
        group.remove(index).finish(Some(&file.failure(&error)));
    }
    Ok(())
}

/// Fails with the index of the write that has failed.
fn run_group(
    connection: &Connection,
    queue: &mut Queue,
    group: &mut Vec<Box<dyn Write>>,
) -> Result<(), (usize, rusqlite::Error)> {
    let mut size = 0;
    let mut index = 0;
    while let Some(write) = group.get_mut(index) {
        write.run(connection).map_err(|error| (index, error))?;
        size += write.size();
        index += 1;
        if index == group.len() && size < GROUP_BYTES && index < GROUP_WRITES {
            group.extend(queue.take());
        }
    }
    Ok(())
}

#[allow(clippy::useless_conversion, reason = "the field's type differs between rusqlite versions")]
fn is_write_failure(failure: &rusqlite::ffi::Error) -> bool {
    i32::from(failure.extended_code) == rusqlite::ffi::SQLITE_IOERR_WRITE
}
