//! Lets tenants take turns at being awake. Only an awake tenant polls its store and runs its
//! processors; one that rests keeps its memory, and costs nothing else.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::sync::{Semaphore, SemaphorePermit, watch};
use tokio::time::Instant;

use super::Tenant;
use crate::backoff::Backoff;
use crate::engine::Engine;
use crate::error::Error;

/// A tenant that has had no call for this long, and has no work, gives its seat to one that waits.
const QUIET: Duration = Duration::from_millis(100);
/// A busy one does so after this long, and queues again.
const TIME_SLICE: Duration = Duration::from_secs(2);
/// A resting tenant is looked at after about this many leases, for work that a dead node has left.
const LEASES_BETWEEN_VISITS: u32 = 50;
const VISITS_AT_ONCE: usize = 4;

pub(crate) struct ActivePermits {
    free: Semaphore,
    /// How many tenants wait for a seat that nobody has yet agreed to give up.
    demand: watch::Sender<usize>,
    visits: Semaphore,
}

impl ActivePermits {
    pub(crate) fn new(permits: usize) -> Self {
        Self {
            free: Semaphore::new(permits),
            demand: watch::Sender::new(0),
            visits: Semaphore::new(VISITS_AT_ONCE),
        }
    }

    async fn take(&self) -> Result<SemaphorePermit<'_>, Error> {
        if let Ok(permit) = self.free.try_acquire() {
            return Ok(permit);
        }
        self.demand.send_modify(|demand| *demand += 1);
        self.free.acquire().await.map_err(|_| Error::shut_down())
    }

    fn agree_to_release(&self) -> bool {
        let mut has_agreed = false;
        self.demand.send_if_modified(|demand| {
            has_agreed = *demand > 0;
            *demand = demand.saturating_sub(1);
            false
        });
        has_agreed
    }
}

impl Tenant {
    pub(crate) async fn schedule(self: Arc<Self>) {
        let fresh = || Backoff::new(Duration::from_millis(250), Duration::from_secs(60));
        let mut outage = fresh();
        while let Ok(tenants) = self.tenants() {
            match self.idle_then_work(&tenants.permits).await {
                Ok(()) => outage = fresh(),
                Err(error) => {
                    tracing::warn!(tenant = &*self.name, %error, "a tenant's work has to wait");
                    tokio::select! { () = outage.pause() => {}, () = self.wanted.notified() => {} }
                }
            }
        }
    }

    async fn idle_then_work(self: &Arc<Self>, permits: &ActivePermits) -> Result<(), Error> {
        // A call does not wait for the turn of its tenant's first visit.
        let visit = tokio::select! {
            visit = permits.visits.acquire(), if self.opened().is_none() => Some(visit),
            () = self.wanted.notified(), if self.opened().is_none() => {
                self.wanted.notify_one();
                None
            }
            else => None,
        };
        let handle = self.open().await?;
        drop(visit);
        if handle.engine.check_intact().is_err() {
            // Its calls say why, and it has no more work on this node.
            return std::future::pending().await;
        }
        let _permit = match permits.free.try_acquire() {
            Ok(permit) => permit,
            Err(_) if self.idle(&handle.engine, permits).await? => permits.take().await?,
            Err(_) => return Ok(()),
        };
        let engine = &handle.engine;
        let host = Arc::clone(&handle) as _;
        self.is_active.store(true, Ordering::Release);
        engine.work_until(&host, self.until_permit_is_needed(engine, permits)).await;
        self.is_active.store(false, Ordering::Release);
        Ok(())
    }

    /// Returns with `true` once there is work, or with `false` when it is time to look again.
    async fn idle(&self, engine: &Engine, permits: &ActivePermits) -> Result<bool, Error> {
        if Arc::strong_count(&self.listeners) > 1 {
            tokio::time::timeout(TIME_SLICE, self.wanted.notified()).await.ok();
            return Ok(true);
        }
        let look = async {
            let visit = permits.visits.acquire().await;
            let wake_conditions = engine.wake_conditions().await?;
            drop(visit);
            let between = self.config.settings.lease.saturating_mul(LEASES_BETWEEN_VISITS);
            let next_visit = between.mul_f64(0.5 + fastrand::f64() / 2.0);
            Ok(tokio::time::timeout(next_visit, engine.wait_for_work(&wake_conditions))
                .await
                .is_ok())
        };
        tokio::select! {
            biased;
            () = self.wanted.notified() => Ok(true),
            outcome = look => outcome,
        }
    }

    async fn until_permit_is_needed(&self, engine: &Engine, permits: &ActivePermits) {
        let since = Instant::now();
        let mut demand = permits.demand.subscribe();
        loop {
            tokio::time::sleep(QUIET / 4).await;
            // The sender outlives this, so the wait cannot fail.
            let _ = demand.wait_for(|&demand| demand > 0).await;
            let is_quiet = self.last_used.lock().elapsed() >= QUIET;
            let is_done = async || {
                let wake_conditions =
                    tokio::time::timeout(TIME_SLICE, engine.wake_conditions()).await;
                !matches!(wake_conditions, Ok(Ok(wake_conditions)) if wake_conditions.next_work <= self.config.settings.clock.micros())
            };
            if (since.elapsed() >= TIME_SLICE || (is_quiet && is_done().await))
                && permits.agree_to_release()
            {
                return;
            }
        }
    }
}
