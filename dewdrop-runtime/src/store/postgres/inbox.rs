//! The appends that wait for the writer, and how they are cut into groups.

use std::collections::VecDeque;
use std::sync::Arc;
// The real clock, which runs even where a test has paused Tokio's.
use std::time::{Duration, Instant};

use tokio::sync::{mpsc, oneshot};
use tokio_util::sync::CancellationToken;

use super::append::AppendResult;
use super::group::Group;
use crate::store::Append;

const GROUP_APPENDS: usize = 512;
const GROUP_BYTES: usize = 8 << 20;
/// Up to this many callers are waited for after a commit. They would otherwise fall into two groups
/// that take turns, with a flush for each. More callers do better that way, since the node prepares
/// one group while the server stores the other.
const FEW_CALLERS: usize = 16;
/// That wait is a quarter of the last group's time, up to this.
const LONGEST_WAIT: Duration = Duration::from_millis(2);
/// Tokio's timers count milliseconds, so a shorter wait than this only lets other tasks run.
const SHORTEST_SLEEP: Duration = Duration::from_micros(600);

pub(super) type Job = (Arc<Append>, oneshot::Sender<AppendResult>);

pub(super) struct WriterInbox {
    queue: mpsc::Receiver<Job>,
    waiting: VecDeque<Job>,
    taken_at: Instant,
    /// How many appends there will be if each caller comes back, and until when that is waited for.
    expected: (usize, Instant),
    may_sleep: bool,
}

impl WriterInbox {
    pub(super) fn new(queue: mpsc::Receiver<Job>) -> Self {
        let now = Instant::now();
        Self {
            queue,
            waiting: VecDeque::new(),
            taken_at: now,
            expected: (0, now),
            may_sleep: false,
        }
    }

    /// `None` once `closing` is cancelled and no append is left.
    pub(super) async fn next_group(&mut self, closing: &CancellationToken) -> Option<Vec<Job>> {
        if self.waiting.is_empty() {
            let first = closing.run_until_cancelled(self.queue.recv()).await.unwrap_or_else(|| {
                self.queue.close();
                self.queue.try_recv().ok()
            });
            self.waiting.push_back(first?);
        }
        let (count, until) = self.expected;
        while self.receive() < count && Instant::now() < until {
            let rest = until.saturating_duration_since(Instant::now());
            if !self.may_sleep {
                tokio::task::yield_now().await;
            } else if let Ok(Some(job)) = tokio::time::timeout(rest, self.queue.recv()).await {
                self.waiting.push_back(job);
            } else {
                break;
            }
        }
        self.taken_at = Instant::now();
        Some(self.take_group())
    }

    /// Notes that the last group, of `count` appends, is about to be answered.
    pub(super) fn note_stored(&mut self, count: usize) {
        let callers = count + self.waiting.len() + self.queue.len();
        let patience = LONGEST_WAIT.min(self.taken_at.elapsed() / 4);
        self.may_sleep = patience >= SHORTEST_SLEEP;
        self.expected =
            (if callers <= FEW_CALLERS { callers } else { 0 }, Instant::now() + patience);
    }

    /// Gives how many appends then wait.
    fn receive(&mut self) -> usize {
        while self.waiting.len() < GROUP_APPENDS
            && let Ok(job) = self.queue.try_recv()
        {
            self.waiting.push_back(job);
        }
        self.waiting.len()
    }

    /// Takes the first appends that can share a statement, up to the size of a group.
    fn take_group(&mut self) -> Vec<Job> {
        let mut group = Group::default();
        let mut size = 0;
        let mut is_taken = Vec::with_capacity(self.waiting.len());
        for (append, _) in &self.waiting {
            let fits = size < GROUP_BYTES && group.try_add(append);
            size += if fits { append.size() } else { 0 };
            is_taken.push(fits);
        }
        let mut jobs = Vec::with_capacity(self.waiting.len());
        for (job, is_taken) in std::mem::take(&mut self.waiting).into_iter().zip(is_taken) {
            if is_taken { jobs.push(job) } else { self.waiting.push_back(job) }
        }
        jobs
    }
}
