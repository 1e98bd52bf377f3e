//! Lets tenants take turns at being awake. Only an awake tenant polls its store and runs its
//! processors; one that rests keeps its memory, and costs nothing else.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::sync::{Semaphore, SemaphorePermit, watch};
use tokio::time::Instant;

use super::Tenant;
use crate::backoff::Backoff;
use crate::engine::node::Node;
use crate::error::Error;

/// A tenant that has had no call for this long, and has no work, gives its seat to one that waits.
const QUIET: Duration = Duration::from_millis(100);
/// A busy one does so after this long, and queues again.
const TURN: Duration = Duration::from_secs(2);
/// A resting tenant is looked at after about this many leases, for work that a dead node has left.
const LEASES_BETWEEN_VISITS: u32 = 50;
const VISITS_AT_ONCE: usize = 4;

pub(crate) struct Seats {
    free: Semaphore,
    /// How many tenants wait for a seat that nobody has yet agreed to give up.
    demand: watch::Sender<usize>,
    visits: Semaphore,
}

impl Seats {
    pub(crate) fn new(seats: usize) -> Self {
        Self {
            free: Semaphore::new(seats),
            demand: watch::Sender::new(0),
            visits: Semaphore::new(VISITS_AT_ONCE),
        }
    }

    async fn take(&self) -> Result<SemaphorePermit<'_>, Error> {
        if let Ok(seat) = self.free.try_acquire() {
            return Ok(seat);
        }
        self.demand.send_modify(|demand| *demand += 1);
        self.free.acquire().await.map_err(|_| Error::shut_down())
    }

    fn agree_to_leave(&self) -> bool {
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
    pub(crate) async fn keep(self: Arc<Self>) {
        let fresh = || Backoff::new(Duration::from_millis(250), Duration::from_secs(60));
        let mut outage = fresh();
        while let Ok(tenants) = self.tenants() {
            match self.rest_and_work(&tenants.seats).await {
                Ok(()) => outage = fresh(),
                Err(error) => {
                    tracing::warn!(tenant = &*self.name, %error, "a tenant's work has to wait");
                    tokio::select! { () = outage.pause() => {}, () = self.wanted.notified() => {} }
                }
            }
        }
    }

    async fn rest_and_work(self: &Arc<Self>, seats: &Seats) -> Result<(), Error> {
        let opening = async {
            // A call does not wait for the turn of its tenant's first visit.
            tokio::select! {
                visit = seats.visits.acquire(), if self.opened().is_none() => self.open().await.map(|handle| (handle, drop(visit))),
                () = self.wanted.notified(), if self.opened().is_none() => {
                    self.wanted.notify_one();
                    self.open().await.map(|handle| (handle, ()))
                }
                else => self.open().await.map(|handle| (handle, ())),
            }
        };
        let (handle, ()) = opening.await?;
        if handle.node.check_intact().is_err() {
            // Its calls say why, and it has no more work on this node.
            return std::future::pending().await;
        }
        let _seat = match seats.free.try_acquire() {
            Ok(seat) => seat,
            Err(_) if self.rest(&handle.node, seats).await? => seats.take().await?,
            Err(_) => return Ok(()),
        };
        let (node, host) = (&handle.node, Arc::clone(&handle) as _);
        self.is_awake.store(true, Ordering::Release);
        node.work_until(&host, self.until_seat_is_needed(node, seats)).await;
        self.is_awake.store(false, Ordering::Release);
        Ok(())
    }

    /// Returns with `true` once there is work, or with `false` when it is time to look again.
    async fn rest(&self, node: &Node, seats: &Seats) -> Result<bool, Error> {
        if Arc::strong_count(&self.listeners) > 1 {
            tokio::time::timeout(TURN, self.wanted.notified()).await.ok();
            return Ok(true);
        }
        let look = async {
            let visit = seats.visits.acquire().await;
            let outlook = node.outlook().await?;
            drop(visit);
            let between = self.plan.settings.lease.saturating_mul(LEASES_BETWEEN_VISITS);
            let next_visit = between.mul_f64(0.5 + fastrand::f64() / 2.0);
            Ok(tokio::time::timeout(next_visit, node.stirred(&outlook)).await.is_ok())
        };
        tokio::select! {
            biased;
            () = self.wanted.notified() => Ok(true),
            outcome = look => outcome,
        }
    }

    async fn until_seat_is_needed(&self, node: &Node, seats: &Seats) {
        let (since, mut demand) = (Instant::now(), seats.demand.subscribe());
        loop {
            tokio::time::sleep(QUIET / 4).await;
            // The sender outlives this, so the wait cannot fail.
            let _ = demand.wait_for(|&demand| demand > 0).await;
            let is_quiet = self.last_used.lock().elapsed() >= QUIET;
            let is_done = async || {
                let outlook = tokio::time::timeout(TURN, node.outlook()).await;
                !matches!(outlook, Ok(Ok(outlook)) if outlook.next_work <= self.plan.settings.clock.micros())
            };
            if (since.elapsed() >= TURN || (is_quiet && is_done().await)) && seats.agree_to_leave()
            {
                return;
            }
        }
    }
}
