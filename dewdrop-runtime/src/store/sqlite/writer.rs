//! The thread that commits whatever is waiting in one transaction.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rusqlite::{Connection, ErrorCode};
use tokio::sync::{mpsc, oneshot};

use super::closed;
use super::connect::{describe, pragma};
use super::session::Borrowed;
use crate::store::StoreError;

const QUEUE: usize = 4096;
const GROUP_WRITES: usize = 1024;
const GROUP_BYTES: usize = 8 << 20;
/// A writer that has rested this long is idle.
const REST: Duration = Duration::from_secs(1);

/// The outer error fails the whole transaction; the inner one refuses this write alone.
pub(super) type Outcome<T> = rusqlite::Result<Result<T, StoreError>>;

trait Write: Send {
    fn size(&self) -> usize;
    fn run(&mut self, connection: &Connection) -> rusqlite::Result<()>;
    /// Answers the caller, once the transaction has ended.
    fn finish(self: Box<Self>, failure: Option<&StoreError>);
}

struct Pending<F, T> {
    size: usize,
    write: F,
    outcome: Option<Result<T, StoreError>>,
    caller: oneshot::Sender<Result<T, StoreError>>,
}

impl<F: Fn(&Connection) -> Outcome<T> + Send, T: Send> Write for Pending<F, T> {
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

type Borrower = oneshot::Sender<Result<Borrowed, StoreError>>;

enum Job {
    Write(Box<dyn Write>),
    Lend(Borrower),
    Close(oneshot::Sender<Result<(), StoreError>>),
}

pub(super) struct Writer {
    jobs: mpsc::Sender<Job>,
}

impl Writer {
    pub(super) fn start(connection: Connection, path: Arc<PathBuf>) -> Result<Self, StoreError> {
        let (jobs, queue) = mpsc::channel(QUEUE);
        std::thread::Builder::new()
            .name("dewdrop-sqlite".to_owned())
            .spawn(move || serve(connection, &path, queue))
            .map_err(|error| {
                StoreError::Failed(format!("cannot start the SQLite writer thread: {error}"))
            })?;
        Ok(Self { jobs })
    }

    /// Runs `write`, which adds about `size` bytes, and returns once its transaction is durable.
    pub(super) async fn write<T: Send + 'static>(
        &self,
        size: usize,
        write: impl Fn(&Connection) -> Outcome<T> + Send + 'static,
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

fn serve(mut connection: Connection, path: &Path, queue: mpsc::Receiver<Job>) {
    let mut queue = Queue { jobs: queue, borrower: None, closers: Vec::new() };
    let (mut group, mut resting_since) = (Vec::new(), Instant::now());
    loop {
        let first = queue.wait();
        let has_rested = resting_since.elapsed() > REST;
        if let Some(first) = first {
            group.push(first);
            let failure = commit_group(&connection, path, &mut queue, &mut group).err();
            group.drain(..).for_each(|write| write.finish(failure.as_ref()));
        } else if let Some(borrower) = queue.borrower.take() {
            let Some(returned) = lend(connection, path, &mut queue, borrower) else { return };
            connection = returned;
        } else {
            break;
        }
        // The next write then starts the log over, so that lease renewals do not grow the file.
        if has_rested && let Err(error) = pragma(&connection, "wal_checkpoint") {
            tracing::warn!(error = describe(path, &error), "cannot checkpoint");
        }
        resting_since = Instant::now();
    }
    let outcome =
        connection.close().map_err(|(_, error)| StoreError::Failed(describe(path, &error)));
    for closer in queue.closers {
        let _ = closer.send(outcome.clone());
    }
}

fn lend(
    connection: Connection,
    path: &Path,
    queue: &mut Queue,
    borrower: Borrower,
) -> Option<Connection> {
    // Either way, the borrower may have given up.
    if let Err(error) = begin(&connection, path, queue) {
        let _ = borrower.send(Err(error));
        return Some(connection);
    }
    let (lender, returned) = std::sync::mpsc::sync_channel(1);
    drop(borrower.send(Ok(Borrowed::new(connection, move |back| drop(lender.send(back))))));
    returned.recv().ok().inspect(|connection| roll_back(connection, path))
}

/// If another program keeps the file, all that have waited fail together, and not each after a wait
/// of its own.
fn begin(connection: &Connection, path: &Path, queue: &mut Queue) -> Result<(), StoreError> {
    execute(connection, "BEGIN IMMEDIATE").map_err(|error| {
        let failure = StoreError::Failed(describe(path, &error));
        if error.sqlite_error_code() == Some(ErrorCode::DatabaseBusy) {
            queue.fail_waiting(&failure);
        }
        failure
    })
}

fn execute(connection: &Connection, sql: &str) -> rusqlite::Result<()> {
    connection.prepare_cached(sql)?.execute([]).map(drop)
}

pub(super) fn commit(
    connection: &Connection,
    path: &Path,
    is_refusal: fn(&rusqlite::Error) -> bool,
) -> Result<(), StoreError> {
    execute(connection, "COMMIT").map_err(|error| match error.sqlite_error() {
        // The frames were written, so recovery after a crash could still find the commit.
        Some(failure)
            if failure.code == ErrorCode::SystemIoFailure && !is_write_failure(failure) =>
        {
            StoreError::OutcomeUnknown(describe(path, &error))
        }
        _ if is_refusal(&error) => StoreError::Refused(error.to_string()),
        _ => StoreError::Failed(describe(path, &error)),
    })
}

fn roll_back(connection: &Connection, path: &Path) {
    if !connection.is_autocommit()
        && let Err(error) = execute(connection, "ROLLBACK")
    {
        tracing::error!(error = describe(path, &error), "cannot roll back");
    }
}

/// Runs the write in `group`, adds those that arrive meanwhile, and commits them together.
fn commit_group(
    connection: &Connection,
    path: &Path,
    queue: &mut Queue,
    group: &mut Vec<Box<dyn Write>>,
) -> Result<(), StoreError> {
    begin(connection, path, queue)?;
    let mut run_all = || {
        let mut size = 0;
        while let Some(write) = group.last_mut() {
            write.run(connection)?;
            size += write.size();
            let has_room = size < GROUP_BYTES && group.len() < GROUP_WRITES;
            let Some(next) = has_room.then(|| queue.take()).flatten() else { break };
            group.push(next);
        }
        Ok(())
    };
    let outcome = run_all()
        .map_err(|error| StoreError::Failed(describe(path, &error)))
        .and_then(|()| commit(connection, path, |_| false));
    roll_back(connection, path);
    outcome
}

#[allow(clippy::useless_conversion, reason = "the field's type differs between rusqlite versions")]
fn is_write_failure(failure: &rusqlite::ffi::Error) -> bool {
    i32::from(failure.extended_code) == rusqlite::ffi::SQLITE_IOERR_WRITE
}

struct Queue {
    jobs: mpsc::Receiver<Job>,
    /// Its turn comes before any further write.
    borrower: Option<Borrower>,
    closers: Vec<oneshot::Sender<Result<(), StoreError>>>,
}

impl Queue {
    /// `None` if a borrower is next, or once the store is closed and every write is done.
    fn wait(&mut self) -> Option<Box<dyn Write>> {
        self.next(mpsc::Receiver::blocking_recv)
    }

    fn take(&mut self) -> Option<Box<dyn Write>> {
        self.next(|jobs| jobs.try_recv().ok())
    }

    fn fail_waiting(&mut self, failure: &StoreError) {
        for _ in 0..self.jobs.len() {
            if let Some(write) = self.take() {
                write.finish(Some(failure));
            } else if let Some(borrower) = self.borrower.take() {
                drop(borrower.send(Err(failure.clone())));
            }
        }
    }

    fn next(
        &mut self,
        receive: fn(&mut mpsc::Receiver<Job>) -> Option<Job>,
    ) -> Option<Box<dyn Write>> {
        while self.borrower.is_none() {
            match receive(&mut self.jobs)? {
                Job::Write(write) => return Some(write),
                Job::Lend(borrower) => self.borrower = Some(borrower),
                Job::Close(closer) => {
                    self.jobs.close();
                    self.closers.push(closer);
                }
            }
        }
        None
    }
}
