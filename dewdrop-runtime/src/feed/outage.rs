//! Holds queries back while a failover may have replaced the log that this node knows.
//!
//! A failover begins as an outage. From then until the store has answered again, each query first
//! waits for one more poll, so that no answer comes from memory once a log that has gone back can
//! be reached. While the store stays away, queries are answered all the same.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use tokio::sync::{Notify, watch};

/// Queries bring the next poll forward, but polls stay at least this far apart.
const SHORTEST_PAUSE: Duration = Duration::from_millis(100);
/// The longest that a query waits for a silent store.
const PATIENCE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Outage {
    has_failed: AtomicBool,
    polls_begun: AtomicU64,
    polls_ended: watch::Sender<u64>,
    /// Notified by a waiting query, to cut the pause before the next poll short.
    wanted: Notify,
}

impl Outage {
    pub(super) fn has_failed(&self) -> bool {
        self.has_failed.load(Ordering::Acquire)
    }

    /// Runs a poll, and notes how it ends.
    pub(super) async fn poll<T, E>(
        &self,
        poll: impl Future<Output = Result<T, E>>,
    ) -> Result<T, E> {
        let number = self.polls_begun.fetch_add(1, Ordering::AcqRel) + 1;
        let outcome = poll.await;
        self.has_failed.store(outcome.is_err(), Ordering::Release);
        self.polls_ended.send_replace(number);
        outcome
    }

    /// The pause after a failed poll.
    pub(super) async fn pause(&self, longest: Duration) {
        tokio::time::sleep(SHORTEST_PAUSE.min(longest)).await;
        // A query's wake-up and a timeout both end the pause.
        let _ =
            tokio::time::timeout(longest.saturating_sub(SHORTEST_PAUSE), self.wanted.notified())
                .await;
    }

    /// Returns once a poll has succeeded, or one that began after this call has failed.
    pub(super) async fn wait_for_poll(&self) {
        let begun = self.polls_begun.load(Ordering::Acquire);
        self.wanted.notify_one();
        let mut ended = self.polls_ended.subscribe();
        let poll = ended.wait_for(|&ended| ended > begun || !self.has_failed());
        // After a timeout the query goes ahead, since a silent store cannot show any loss.
        let _ = tokio::time::timeout(PATIENCE, poll).await;
    }
}
