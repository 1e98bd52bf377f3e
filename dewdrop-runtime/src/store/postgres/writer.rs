//! The task that stores whatever appends are waiting with one statement.

use std::sync::Arc;

use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::append::{self, AppendResult, IfLocked};
use super::database::Database;
use super::inbox::{Job, WriterInbox};
use super::staging::Staging;
use crate::store::tail::ServerId;
use crate::store::{Append, StoreError};

const QUEUE: usize = 4096;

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
    queue: mpsc::Receiver<Job>,
    announcer: &watch::Sender<u64>,
    closing: &CancellationToken,
) {
    let mut staging = Staging::default();
    let mut inbox = WriterInbox::new(queue);
    while let Some(group) = inbox.next_group(closing).await {
        let (appends, callers): (Vec<_>, Vec<_>) = group.into_iter().unzip();
        let results = store_group(database, &mut staging, &appends, announcer)
            .await
            .unwrap_or_else(|error| vec![Err(error); appends.len()]);
        inbox.note_stored(appends.len());
        for (caller, result) in callers.into_iter().zip(results) {
            // The caller may have given up.
            let _ = caller.send(result);
        }
        if !closing.is_cancelled() {
            staging.tidy(database).await;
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
