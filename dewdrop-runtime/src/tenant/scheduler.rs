//! Decides which tenants are active. Only an active tenant polls its store and runs its processors;
//! an idle tenant keeps its memory, and costs nothing else.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::sync::{Semaphore, SemaphorePermit, watch};
use tokio::time::Instant;

use super::Tenant;
use crate::backoff::Backoff;
use crate::engine::Engine;
use crate::error::Error;

/// A tenant that has had no call for this long, and has no work, gives its permit to a waiting
/// tenant.
const QUIET: Duration = Duration::from_millis(100);
/// A busy tenant gives its permit to a waiting tenant after this long, and queues again.
const TIME_SLICE: Duration = Duration::from_secs(2);
/// An idle tenant's store is read (a visit) after about this many leases, to find work that a dead
/// node has left.
const LEASES_BETWEEN_CHECKS: u32 = 50;
const CHECKS_AT_ONCE: usize = 4;

/// Limits how many tenants are active at once on this node.
pub(crate) struct ActivePermits {
    free: Semaphore,
    demand: watch::Sender<Demand>,
    /// Limits how many idle tenants are opened or visited in the background at once.
    checks: Semaphore,
}

#[derive(Default)]
struct Demand {
    /// How many tenants wait for a permit.
    waiting: usize,
    /// For how many of those an active tenant has agreed to release its own.
    promised: usize,
}

impl Demand {
    fn is_unmet(&self) -> bool {
        self.waiting > self.promised
    }
}

/// One tenant's part in the demand, which ends with its wait even if that is cancelled.
struct PermitWait<'a> {
    demand: &'a watch::Sender<Demand>,
    has_permit: bool,
}

impl Drop for PermitWait<'_> {
    fn drop(&mut self) {
        self.demand.send_modify(|demand| {
            demand.waiting -= 1;
            let promised = demand.promised.saturating_sub(self.has_permit.into());
            demand.promised = promised.min(demand.waiting);
        });
    }
}

impl ActivePermits {
    pub(crate) fn new(permits: usize) -> Self {
        Self {
            free: Semaphore::new(permits),
            demand: watch::Sender::default(),
            checks: Semaphore::new(CHECKS_AT_ONCE),
        }
    }

    async fn take(&self) -> Result<SemaphorePermit<'_>, Error> {
        if let Ok(permit) = self.free.try_acquire() {
            return Ok(permit);
        }
        self.demand.send_modify(|demand| demand.waiting += 1);
        let mut waiting = PermitWait { demand: &self.demand, has_permit: false };
        let permit = self.free.acquire().await;
        waiting.has_permit = true;
        permit.map_err(|_| Error::shut_down())
    }

    /// Takes on one waiting tenant's demand, if any, so that only one permit is released for it.
    fn agree_to_release(&self) -> bool {
        let mut has_agreed = false;
        self.demand.send_if_modified(|demand| {
            has_agreed = demand.is_unmet();
            demand.promised += usize::from(has_agreed);
            false
        });
        has_agreed
    }
}

impl Tenant {
    /// The tenant's scheduler task, which alternates between idle and active until it is cancelled.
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
        // Opening in the background queues for a `checks` permit, but a call skips that queue.
        let check = tokio::select! {
            check = permits.checks.acquire(), if self.opened().is_none() => Some(check),
            () = self.wanted.notified(), if self.opened().is_none() => {
                self.wanted.notify_one();
                None
            }
            else => None,
        };
        let handle = self.open().await?;
        drop(check);
        if handle.engine.check_intact().is_err() {
            // The log has lost events, so the tenant does no more work on this node. Calls to the
            // tenant report the loss.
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
            let check = permits.checks.acquire().await;
            let wake_conditions = engine.wake_conditions().await?;
            drop(check);
            let between = self.config.settings.lease.saturating_mul(LEASES_BETWEEN_CHECKS);
            let next_check = between.mul_f64(0.5 + fastrand::f64() / 2.0);
            Ok(tokio::time::timeout(next_check, engine.wait_for_work(&wake_conditions))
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
            // The sender outlives this loop, so the wait cannot fail.
            let _ = demand.wait_for(Demand::is_unmet).await;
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
