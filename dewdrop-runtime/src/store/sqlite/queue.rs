//! What waits for the writer's thread: writes, a borrower of its connection, and those who close it.

use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use rusqlite::Connection;
use tokio::sync::{mpsc, oneshot};

use super::session::Borrowed;
use crate::store::StoreError;

/// A writer that has rested this long is idle.
pub(super) const IDLE_AFTER: Duration = Duration::from_secs(1);

pub(super) trait Write: Send {
    fn size(&self) -> usize;
    fn run(&mut self, connection: &Connection) -> rusqlite::Result<()>;
    /// Answers the caller, once the transaction has ended.
    fn finish(self: Box<Self>, failure: Option<&StoreError>);
}

pub(super) type Borrower = oneshot::Sender<Result<Borrowed, StoreError>>;

pub(super) enum Job {
    Write(Box<dyn Write>),
    Lend(Borrower),
    Close(oneshot::Sender<Result<(), StoreError>>),
}

pub(super) struct Queue {
    pub jobs: mpsc::Receiver<Job>,
    /// Its turn comes before any further write.
    pub borrower: Option<Borrower>,
    pub closers: Vec<oneshot::Sender<Result<(), StoreError>>>,
    /// Set when a brief wait has ended with no job.
    pub is_idle: bool,
}

impl Queue {
    /// `None` if a borrower is next, or once the store is closed and every write is done.
    pub(super) fn wait(&mut self) -> Option<Box<dyn Write>> {
        self.next(mpsc::Receiver::blocking_recv)
    }

    /// As [`Queue::wait`], but for no longer than [`IDLE_AFTER`].
    pub(super) fn wait_briefly(&mut self) -> Option<Box<dyn Write>> {
        let first = self.next(|jobs| receive_within(jobs, IDLE_AFTER));
        self.is_idle = first.is_none() && self.borrower.is_none() && !self.jobs.is_closed();
        first
    }

    pub(super) fn take(&mut self) -> Option<Box<dyn Write>> {
        self.next(|jobs| jobs.try_recv().ok())
    }

    pub(super) fn fail_waiting(&mut self, failure: &StoreError) {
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

/// Tokio's own time limits need a runtime, which this thread must be able to outlive.
fn receive_within(jobs: &mut mpsc::Receiver<Job>, limit: Duration) -> Option<Job> {
    struct Unpark(std::thread::Thread);

    impl std::task::Wake for Unpark {
        fn wake(self: Arc<Self>) {
            self.0.unpark();
        }
    }

    let waker = Arc::new(Unpark(std::thread::current())).into();
    let started = Instant::now();
    loop {
        if let Poll::Ready(job) = jobs.poll_recv(&mut Context::from_waker(&waker)) {
            return job;
        }
        std::thread::park_timeout(limit.checked_sub(started.elapsed())?);
    }
}
