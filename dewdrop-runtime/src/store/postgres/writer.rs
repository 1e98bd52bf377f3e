//! The task that stores whatever appends are waiting with one statement.

use std::collections::VecDeque;
use std::sync::Arc;

use foldhash::HashSet;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::append::{self, Outcome};
use super::database::Database;
use crate::store::{Append, StoreError};

const QUEUE: usize = 4096;
const GROUP_APPENDS: usize = 512;
const GROUP_BYTES: usize = 8 << 20;

type Job = (Arc<Append>, oneshot::Sender<Outcome>);

pub(super) struct Writer {
    jobs: mpsc::Sender<Job>,
    closing: CancellationToken,
    closed: CancellationToken,
}

impl Writer {
    /// `announcer` is told the position after each commit.
    pub(super) fn start(database: Arc<Database>, announcer: watch::Sender<u64>) -> Self {
        let (jobs, queue) = mpsc::channel(QUEUE);
        let writer =
            Self { jobs, closing: CancellationToken::new(), closed: CancellationToken::new() };
        let closing = writer.closing.clone();
        let closed = writer.closed.clone().drop_guard();
        tokio::spawn(async move {
            serve(&database, queue, &announcer, &closing).await;
            drop(closed);
        });
        writer
    }

    pub(super) async fn append(&self, append: Arc<Append>) -> Outcome {
        let (caller, outcome) = oneshot::channel();
        let sent = self.jobs.send((append, caller)).await;
        sent.map_err(|_| StoreError::Failed("the PostgreSQL store is closed".to_owned()))?;
        outcome.await.unwrap_or_else(|_| {
            Err(StoreError::OutcomeUnknown("the PostgreSQL writer has stopped".to_owned()))
        })
    }

    pub(super) async fn close(&self) {
        self.closing.cancel();
        self.closed.cancelled().await;
    }
}

async fn serve(
    database: &Database,
    mut queue: mpsc::Receiver<Job>,
    announcer: &watch::Sender<u64>,
    closing: &CancellationToken,
) {
    let mut waiting = VecDeque::new();
    loop {
        if waiting.is_empty() {
            let first = closing.run_until_cancelled(queue.recv()).await.unwrap_or_else(|| {
                queue.close();
                queue.try_recv().ok()
            });
            let Some(first) = first else { return };
            waiting.push_back(first);
        }
        while waiting.len() < GROUP_APPENDS
            && let Ok(job) = queue.try_recv()
        {
            waiting.push_back(job);
        }
        let (appends, callers): (Vec<_>, Vec<_>) = take_group(&mut waiting).into_iter().unzip();
        let outcomes = store_group(database, &appends, announcer)
            .await
            .unwrap_or_else(|error| vec![Err(error); appends.len()]);
        for (caller, outcome) in callers.into_iter().zip(outcomes) {
            // The caller may have given up.
            let _ = caller.send(outcome);
        }
    }
}

async fn store_group(
    database: &Database,
    appends: &[Arc<Append>],
    announcer: &watch::Sender<u64>,
) -> Result<Vec<Outcome>, StoreError> {
    let mut single = database.for_append().await?;
    let seen_before = database.guard.newest();
    let sent = Instant::now();
    let outcomes = append::store(&mut single, appends).await?;
    let last_of = |(append, outcome): (&Arc<Append>, &Outcome)| {
        append::last_event(append, outcome.as_ref().ok()?)
    };
    let mut stored = appends.iter().zip(&outcomes).filter_map(last_of);
    let Some(first) = stored.next() else { return Ok(outcomes) };
    // A restore in place can come between the check and the statement, which waits for its locks.
    if seen_before.is_some_and(|seen| first.position <= seen.position) {
        let unknown = |error: StoreError| StoreError::OutcomeUnknown(error.to_string());
        database.guard.missed(&database.named()).map_err(unknown)?;
    }
    let last = stored.next_back().unwrap_or(first);
    database.note_stored(single.checked.server.id, last);
    database.renew_check(single.checked.server.id, sent);
    announcer.send_replace(last.position.into());
    Ok(outcomes)
}

/// Takes the first append of each stream, up to the size of a group.
fn take_group(waiting: &mut VecDeque<Job>) -> Vec<Job> {
    let mut streams = HashSet::default();
    let mut size = 0;
    let mut group = Vec::with_capacity(waiting.len());
    for job in std::mem::take(waiting) {
        if size < GROUP_BYTES && streams.insert(Arc::clone(&job.0.stream)) {
            size += job.0.size();
            group.push(job);
        } else {
            waiting.push_back(job);
        }
    }
    group
}
