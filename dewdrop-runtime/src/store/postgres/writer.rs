//! The task that stores whatever appends are waiting with one statement.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashSet;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::append::{self, AppendResult, IfLocked};
use super::database::Database;
use super::staging::Staging;
use crate::store::tail::ServerId;
use crate::store::{Append, StoreError};

const QUEUE: usize = 4096;
const GROUP_APPENDS: usize = 512;
const GROUP_BYTES: usize = 8 << 20;
/// A few callers would otherwise fall into two groups that take turns, with a flush for each. Many
/// do better that way, since the node prepares one group while the server stores the other.
const SMALL_GROUP: usize = 16;
const LONGEST_GATHERING: Duration = Duration::from_micros(400);

type Job = (Arc<Append>, oneshot::Sender<AppendResult>);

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

    pub(super) async fn append(&self, append: Arc<Append>) -> AppendResult {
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
    let mut staging = Staging::default();
    // How many appends there are if each caller of the last group comes back, and until when that
    // is waited for. The clock is the real one, which runs even where a test has paused Tokio's.
    let mut expected = (0, std::time::Instant::now());
    loop {
        if waiting.is_empty() {
            let first = closing.run_until_cancelled(queue.recv()).await.unwrap_or_else(|| {
                queue.close();
                queue.try_recv().ok()
            });
            let Some(first) = first else { return };
            waiting.push_back(first);
        }
        loop {
            while waiting.len() < GROUP_APPENDS
                && let Ok(job) = queue.try_recv()
            {
                waiting.push_back(job);
            }
            if waiting.len() >= expected.0 || std::time::Instant::now() >= expected.1 {
                break;
            }
            tokio::task::yield_now().await;
        }
        let (appends, callers): (Vec<_>, Vec<_>) = take_group(&mut waiting).into_iter().unzip();
        let began = std::time::Instant::now();
        let outcomes = store_group(database, &mut staging, &appends, announcer)
            .await
            .unwrap_or_else(|error| vec![Err(error); appends.len()]);
        let count = appends.len() + waiting.len() + queue.len();
        let patience = (began.elapsed() / 8).min(LONGEST_GATHERING);
        expected =
            (if count <= SMALL_GROUP { count } else { 0 }, std::time::Instant::now() + patience);
        for (caller, outcome) in callers.into_iter().zip(outcomes) {
            // The caller may have given up.
            let _ = caller.send(outcome);
        }
    }
}

/// Gives the appends' results, with the server that has them.
async fn send(
    database: &Database,
    staging: &mut Staging,
    appends: &[Arc<Append>],
) -> Result<(Vec<AppendResult>, ServerId), StoreError> {
    if !staging.has_rivals && !staging.is_off() {
        let mut single = database.for_append().await?;
        if let Some(results) = append::try_store(&mut single, appends, IfLocked::GiveUp).await? {
            return Ok((results, single.checked.server.id));
        }
    }
    if let Some(stored) = staging.store(database, appends).await? {
        return Ok(stored);
    }
    let mut single = database.for_append().await?;
    Ok((append::store(&mut single, appends).await?, single.checked.server.id))
}

async fn store_group(
    database: &Database,
    staging: &mut Staging,
    appends: &[Arc<Append>],
    announcer: &watch::Sender<u64>,
) -> Result<Vec<AppendResult>, StoreError> {
    let seen_before = database.guard.newest();
    let sent = Instant::now();
    let (outcomes, server) = send(database, staging, appends).await?;
    let last_of = |(append, outcome): (&Arc<Append>, &AppendResult)| {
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
    database.note_stored(server, last);
    database.renew_check(server, sent);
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
