//! What every node does for a view, whether or not it holds the lease: it waits for the first build,
//! keeps its own generation, and drops unused ones.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::time::Instant;

use super::generation::{KEEP_GAP, UNUSED_LIFETIME, drop_unused};
use super::model::View;
use crate::backoff::Backoff;
use crate::error::Error;
use crate::processor::Runner;

/// A view has caught up once it takes no longer than this for what was stored during its last try.
const LAST_ROUND: Duration = Duration::from_secs(1);
/// A view that can only just keep pace counts as caught up after this many tries.
const MOST_ROUNDS: usize = 10;

impl View {
    /// Returns once the view has caught up with its logs, however long that takes.
    pub(crate) async fn caught_up(&self, runners: &[Arc<Runner>]) -> Result<(), Error> {
        self.keep(runners, UNUSED_LIFETIME / 2).await?;
        for _ in 0..MOST_ROUNDS {
            let started = Instant::now();
            for runner in runners {
                runner.reach_rows(runner.source.feed.refresh_head().await?, None).await?;
            }
            if started.elapsed() <= LAST_ROUND {
                break;
            }
        }
        if !self.is_built.swap(true, Ordering::AcqRel) {
            let tenant = self.services.tenant.as_deref();
            tracing::info!(view = self.name(), tenant, "a stored view has caught up");
        }
        Ok(())
    }

    /// Fails while the view is failing, and until it has first caught up.
    #[cfg(feature = "edge")]
    pub(crate) async fn check_ready(&self, runners: &[Arc<Runner>]) -> Result<(), Error> {
        let is_built = self.is_built.load(Ordering::Acquire);
        for runner in runners {
            runner.check_rows((!is_built).then(|| runner.source.feed.head())).await?;
        }
        self.is_built.store(true, Ordering::Release);
        Ok(())
    }

    /// Runs for as long as the engine is active.
    pub(crate) async fn keep_up(self: Arc<Self>, runners: Vec<Arc<Runner>>) {
        let clock = &self.services.settings.clock;
        let mut backoff = Backoff::new(Duration::from_secs(1), KEEP_GAP);
        loop {
            clock.wait_until(self.next_upkeep.load(Ordering::Acquire)).await;
            let next = clock.after(KEEP_GAP);
            let upkeep = async {
                self.keep(&runners, KEEP_GAP).await?;
                // The view reports its own failures. A long build is interrupted only to be kept.
                match tokio::time::timeout(KEEP_GAP, self.caught_up(&runners)).await {
                    Ok(Ok(())) => {
                        drop_unused(&self.services, &self.store, self.name(), Some(&self.key))
                            .await
                            .map(|()| true)
                    }
                    _ => Ok(false),
                }
            };
            match upkeep.await {
                Ok(true) => self.next_upkeep.store(next, Ordering::Release),
                Ok(false) => tokio::time::sleep(self.services.settings.lease / 3).await,
                Err(error) => {
                    tracing::warn!(view = self.name(), %error, "cannot look after a view's generations");
                    backoff.pause().await;
                }
            }
        }
    }
}
