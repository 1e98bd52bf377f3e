//! Waits for a stored view's rows, on whichever node it runs.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::progress::Waiter;
use super::runner::{Reached, Runner};
use super::state::{Problem, ProcessorState, replay_end};
use super::worker::{Progress, Worker};
use crate::error::{Error, ErrorKind};
use crate::message::Position;
use crate::store::Transaction;

/// Queries make a failing view try again, but no more often than this.
const SHORTEST_PAUSE: Duration = Duration::from_millis(100);

impl Runner {
    /// This node's worker, if it holds the lease.
    fn live_worker(&self) -> Option<Arc<Worker>> {
        let is_here = self.is_all_here();
        let worker = self.local_workers().pop().filter(|_| is_here)?;
        (!worker.is_outdated() && !worker.stop.is_cancelled()).then_some(worker)
    }

    /// The error for a view whose holder cannot get past an event.
    fn failure_in(&self, state: &ProcessorState) -> Option<Error> {
        let now = self.services.settings.clock.micros();
        let segment = state.segments.first().filter(|_| self.consumer.view().is_some())?;
        segment.owner.as_ref().filter(|owner| state.is_live(&owner.node, now))?;
        let Some(Problem::Retrying(cause)) = &segment.health.problem else { return None };
        Some(self.failing(&Error::new(ErrorKind::Handler, cause)))
    }

    /// Tells waiters that a worker starts over.
    pub(super) fn note_failure(&self, cause: Error) {
        let mut failures = self.failures.lock();
        *failures = (failures.0 + 1, Some(cause));
        self.changed.send_replace(());
    }

    /// Returns once a query waits for a failing view to try again.
    pub(super) async fn retry_wanted(&self) {
        tokio::time::sleep(SHORTEST_PAUSE).await;
        self.retry_now.notified().await;
    }

    fn failing(&self, cause: &Error) -> Error {
        use ErrorKind::{Decoding, Encoding, Handler, Store};
        // A refusal or a conflict is the view's own, and must not read as a fault of the query.
        let kind = match cause.kind() {
            kind @ (Decoding | Encoding) => kind,
            _ if cause.is_outage() => Store,
            _ => Handler,
        };
        Error::new(kind, format!("the stored view `{}` is retrying: {cause}", self.name))
    }

    fn behind(&self, position: Position, target: Position) -> Error {
        let percent = u128::from(u64::from(position)) * 100 / u128::from(u64::from(target).max(1));
        let message = format!(
            "the stored view `{}` is still catching up: it has reached position {position} of \
             {target} ({percent}%); wait for `app.ready()`, or retry",
            self.name
        );
        Error::new(ErrorKind::TimedOut, message)
    }

    /// Waits until the view's rows reflect the log up to `target`. It fails while the view does.
    ///
    /// After a reset it also waits for all that the rows had before. Otherwise a node that has written
    /// nothing itself would answer from rows that go back in time.
    pub(crate) async fn reach_rows(
        &self,
        mut target: Position,
        deadline: Option<Instant>,
    ) -> Result<Reached, Error> {
        if !self.is_known_to_fit_log() {
            self.check_fits_log(&self.state.read().await?).await?;
        }
        let mut waiter = Waiter::new(self, "query")?;
        // The cause of an earlier failure may have gone, so only a new failure ends this wait.
        let old_failures = self.failures.lock().0;
        // Only a query checks what is remembered against a snapshot.
        let remembered = self.last_reached.lock().filter(|_| deadline.is_some());
        if let Some((up_to, reached)) = remembered
            && up_to >= target
            && self.live_worker().is_none()
        {
            return Ok(Reached { is_remembered: true, ..reached });
        }
        let mut last_position = None;
        let (checkpoint, replay_end) = loop {
            self.source.feed.check_intact()?;
            let is_late = deadline.is_some_and(|deadline| Instant::now() >= deadline);
            let position = if let Some(worker) = self.live_worker() {
                let replay_end = worker.replay_end();
                target = target.max(self.within_log(replay_end).await?);
                let Progress { checkpoint, saved, health, .. } = worker.progress();
                let is_failing = matches!(health.problem, Some(Problem::Retrying(_)));
                if checkpoint.whole() >= target && !is_failing {
                    break (saved.whole(), replay_end);
                }
                if health.problem.is_some() {
                    let (count, cause) = self.failures.lock().clone();
                    if let Some(cause) = cause.filter(|_| count > old_failures || is_late) {
                        return Err(self.failing(&cause));
                    }
                    self.retry_now.notify_one();
                }
                checkpoint.whole()
            } else {
                let state = self.state.read().await?;
                self.failure_in(&state).map_or(Ok(()), Err)?;
                let replay_end = replay_end(state.segments.first());
                target = target.max(self.within_log(replay_end).await?);
                if !self.has_events_between(state.position(), target).await? {
                    break (state.position(), replay_end);
                }
                waiter.check(&state, true)?;
                if last_position.replace(state.position()) != Some(state.position()) {
                    self.wake_coordinator.notify_one();
                }
                state.position()
            };
            if is_late {
                return Err(self.behind(position, target));
            }
            waiter.pause().await;
        };
        let reached = Reached { checkpoint, replay_end, is_remembered: false };
        *self.last_reached.lock() = Some((target, reached));
        Ok(reached)
    }

    /// `position`, or the log's end if the log has lost events since.
    async fn within_log(&self, position: Position) -> Result<Position, Error> {
        Ok(if self.is_past_the_end(position).await? { self.source.feed.head() } else { position })
    }

    /// Whether the rows that `snapshot` shows are as a wait has found them.
    pub(crate) async fn confirm_rows(
        &self,
        snapshot: &mut dyn Transaction,
        reached: Reached,
    ) -> Result<bool, Error> {
        let state = self.state.lock(snapshot).await?.value;
        let is_current = state.position() >= reached.checkpoint
            && replay_end(state.segments.first()) <= reached.replay_end
            && !(reached.is_remembered && self.failure_in(&state).is_some());
        if !is_current {
            *self.last_reached.lock() = None;
        }
        Ok(is_current)
    }

    /// Fails if the view is failing, or has yet to reach `target`.
    #[cfg(feature = "edge")]
    pub(crate) async fn check_rows(&self, target: Option<Position>) -> Result<(), Error> {
        let state = self.freshest_state().await?;
        self.failure_in(&state).map_or(Ok(()), Err)?;
        match target {
            Some(target) if self.has_events_between(state.position(), target).await? => {
                Err(self.behind(state.position(), target))
            }
            _ => Ok(()),
        }
    }
}
