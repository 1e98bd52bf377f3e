//! Finds out how far a processor has got, and waits for it, on whichever nodes it runs.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::Instant;

use super::consumer::Transactional;
use super::runner::Runner;
use super::state::{Problem, ProcessorState};
use super::worker::Worker;
use crate::backoff::Backoff;
use crate::clock::Micros;
use crate::error::{Error, ErrorKind};
use crate::feed::EventBatch;
use crate::handler::{Host, Waiting};
use crate::limits::PAGE_EVENTS;
use crate::message::{AnyEvent, Position};
use crate::store::{LogPages, LogRead};
use crate::work::timers::AT_ONCE;

/// How long a query waits for this node's own workers before it looks into what holds them up.
const LOCAL_WAIT: Duration = Duration::from_millis(100);

/// Paces a wait for a processor, and fails the wait once the processor cannot make progress.
pub(crate) struct Waiter<'a> {
    runner: &'a Runner,
    purpose: &'static str,
    changes: watch::Receiver<()>,
    backoff: Backoff,
    stuck_since: Option<Instant>,
    _waiting: Option<Waiting<'a>>,
}

impl<'a> Waiter<'a> {
    pub(crate) fn new(runner: &'a Runner, purpose: &'static str) -> Result<Self, Error> {
        Ok(Self {
            runner,
            purpose,
            changes: runner.changed.subscribe(),
            backoff: Backoff::new(Duration::from_millis(2), Duration::from_millis(100)),
            stuck_since: None,
            _waiting: runner.services.waits.begin(&runner.actor)?,
        })
    }

    pub(crate) fn error(&self, kind: ErrorKind, why: &str) -> Error {
        Error::new(kind, format!("cannot {} `{}`: {why}", self.purpose, self.runner.name))
    }

    /// Fails if the processor is not working. Being at the limit of dead letters counts only if
    /// `needs_room`, since a full processor still retries its letters.
    pub(crate) fn check(&mut self, state: &ProcessorState, needs_room: bool) -> Result<(), Error> {
        let services = &self.runner.services;
        let settings = &services.settings;
        let now = services.settings.clock.micros();
        self.runner.source.feed.check_intact()?;
        if services.stop.is_cancelled() {
            return Err(Error::shut_down());
        }
        if state.is_stopped {
            return Err(self.error(ErrorKind::Stopped, "it is stopped; start it first"));
        }
        if let Some(why) = state.unfinished_reset(now) {
            return Err(self.error(ErrorKind::Stopped, why));
        }
        let has_node = self.runner.runs_here
            || state.paused_until > now
            || state.nodes.values().any(|&until| until > now);
        let no_node = "no node runs it; start one that does not leave it off";
        let mut stuck = (!has_node).then_some((ErrorKind::Stopped, no_node, settings.lease / 3));
        for problem in state.segments.iter().filter_map(|segment| segment.health.problem.as_ref()) {
            stuck = stuck.or(match problem {
                // The stored state may not yet show that letters have been removed.
                Problem::Full(why) if needs_room => {
                    Some((ErrorKind::Stopped, why, settings.lease / 6))
                }
                Problem::Stalled(why) => Some((ErrorKind::Store, why, settings.wait_timeout)),
                _ => None,
            });
        }
        let Some((kind, why, patience)) = stuck else {
            self.stuck_since = None;
            return Ok(());
        };
        if self.stuck_since.get_or_insert_with(Instant::now).elapsed() < patience {
            return Ok(());
        }
        Err(self.error(kind, why))
    }

    /// Returns once something may have changed: at once on this node, and otherwise by polling.
    pub(crate) async fn pause(&mut self) {
        // After a change or a timeout alike, the caller looks again.
        let _ = tokio::time::timeout(self.backoff.next_pause(), self.changes.changed()).await;
    }
}

impl Runner {
    /// Calls `visit` with each event after `position` that the processor handles, until `visit`
    /// gives `false`.
    pub(super) async fn scan_after(
        &self,
        position: Position,
        mut visit: impl FnMut(&AnyEvent) -> bool + Send,
    ) -> Result<(), Error> {
        let read = LogRead::forward(position, Arc::clone(&self.other_inputs().filter), 8);
        let mut pages = LogPages::new(&*self.source.store, read);
        while self.reads_log()
            && let Some(page) = pages.next().await?
        {
            let events = EventBatch::of(page, &self.source.catalog).events;
            if !events.iter().filter(|event| self.wants(event)).all(&mut visit) {
                break;
            }
            pages.read.limit = PAGE_EVENTS;
        }
        Ok(())
    }

    /// Whether the processor handles any event in this range. A checkpoint is not saved for events
    /// that no handler takes, so it may be behind with nothing left to do.
    pub(super) async fn has_events_between(
        &self,
        after: Position,
        up_to: Position,
    ) -> Result<bool, Error> {
        let mut first = None;
        if after < up_to {
            let note = |event: &AnyEvent| {
                first = Some(event.position());
                false
            };
            self.scan_after(after, note).await?;
        }
        Ok(first.is_some_and(|first| first <= up_to))
    }

    /// When this runner next has work, going by what is stored. `Micros::MAX` if it has none.
    pub(crate) async fn next_work(&self) -> Result<Micros, Error> {
        let state = self.state.read().await?;
        if !self.runs_here || self.is_inline || state.is_stopped || state.is_resetting {
            return Ok(Micros::MAX);
        }
        if self.has_letters_to_take_up(&state) {
            self.recent_other_inputs().await?;
            if self.is_to_run_here(&state) {
                return Ok(AT_ONCE);
            }
        }
        let letters = state.next_retry();
        let limit = self.options.letter_limit() * self.segments_per_worker(&state);
        if state.segments.iter().any(|segment| segment.health.letters >= limit) {
            return Ok(letters);
        }
        if self.has_events_between(state.position(), u64::MAX.into()).await? {
            return Ok(AT_ONCE);
        }
        Ok(self.timers.next_due().await?.min(letters))
    }

    /// Returns once the coordinator is woken or a timer is added. For an idle engine, which has no
    /// coordinator to hear either.
    pub(crate) async fn wait_for_signal(&self) {
        tokio::select! { () = self.wake_coordinator.notified() => {}, () = self.timers.added.notified() => {} }
    }

    /// The stored state, with what this node's workers have done since they last saved.
    pub(super) async fn freshest_state(&self) -> Result<ProcessorState, Error> {
        let workers = self.local_workers();
        let saved: Vec<_> = workers.iter().map(|worker| worker.progress().saved).collect();
        let mut state = self.state.read().await?;
        let letter_changes = state.letter_changes;
        for (worker, saved) in workers.iter().zip(&saved) {
            if worker.segment_in(&mut state, saved).is_none() {
                continue;
            }
            let mut progress = worker.progress();
            state.advance(&worker.owner, &progress.checkpoint);
            if progress.letter_changes == Some(letter_changes) {
                for segment in state.held_by(&worker.owner) {
                    segment.health = std::mem::take(&mut progress.health);
                }
            }
        }
        Ok(state)
    }

    /// The position that all of this node's workers have reached. `None` if there is no worker.
    fn local_position(&self) -> Option<Position> {
        let position = |worker: &Arc<Worker>| match worker.is_outdated() {
            true => Position::START,
            false => worker.checkpoint().whole(),
        };
        self.local_workers().iter().map(position).min()
    }

    /// Whether this node has every segment, under a lease that still holds.
    pub(super) fn is_all_here(&self) -> bool {
        self.has_every_segment.load(Ordering::Acquire)
            && *self.leased_until.borrow() > self.services.settings.clock.micros()
    }

    /// Returns once the events up to `target`, and the timers due by `now`, are handled or parked,
    /// and the checkpoint says so.
    pub(crate) async fn catch_up(
        &self,
        host: &Arc<dyn Host>,
        target: Position,
        now: Micros,
    ) -> Result<(), Error> {
        if let Some(model) = self.inline_model() {
            return model.catch_up_inline(host, self).await;
        }
        if self.consumer.view().is_some() {
            return self.reach_rows(target, None).await.map(drop);
        }
        let mut waiter = Waiter::new(self, "wait for")?;
        if !self.reads_log()
            && self.timers.slots.first().await?.is_none()
            && !self.steady_letters(false).await?.is_trying(target)
        {
            return Ok(());
        }
        self.read_other_inputs().await?;
        loop {
            let state = self.state.read().await?;
            if !self.is_known_to_fit_log() {
                self.check_fits_log(&state).await?;
            }
            if !self.has_events_between(state.position(), target).await? {
                let first = self.timers.slots.first().await?.map(|timer| timer.value);
                let is_pending = first.is_some_and(|timer| match timer.due {
                    AT_ONCE => timer.work.position <= target,
                    due => due <= now,
                });
                let are_run_here = self.is_to_run_here(&state);
                if !is_pending && !self.steady_letters(are_run_here).await?.is_trying(target) {
                    return self.state.slots.confirm().await;
                }
            }
            waiter.check(&state, true)?;
            if !self.reads_log() || self.local_position().is_none_or(|position| position >= target)
            {
                self.wake_coordinator.notify_one();
            }
            waiter.pause().await;
        }
    }

    /// Fails if the processor is stopped or at its limit of dead letters, without waiting to see
    /// whether that lasts.
    #[cfg(feature = "edge")]
    pub(crate) async fn check_is_working(&self) -> Result<(), Error> {
        let mut waiter = Waiter::new(self, "feed")?;
        let state = self.state.read().await?;
        waiter.check(&state, true)?;
        let mut problems = state.segments.iter().flat_map(|segment| &segment.health.problem);
        let full = problems.find(|problem| matches!(problem, Problem::Full(_)));
        full.map_or(Ok(()), |full| Err(waiter.error(ErrorKind::Stopped, full.text())))
    }

    /// Returns once a timer that was just added is handled or parked.
    #[cfg(feature = "edge")]
    pub(crate) async fn wait_until_fired(&self, timer: &crate::work::Timer) -> Result<(), Error> {
        let mut waiter = Waiter::new(self, "feed")?;
        self.timers.added.notify_one();
        while self.timers.slots.read(&timer.key()).await?.is_some() {
            waiter.check(&self.state.read().await?, true)?;
            waiter.pause().await;
        }
        Ok(())
    }

    /// Returns once this node has retried what an older release parked for lack of its type.
    async fn wait_for_owed_letters(&self) -> Result<(), Error> {
        let mut waiter = Waiter::new(self, "query")?;
        let timeout = self.services.settings.wait_timeout;
        let mut left = usize::MAX;
        let mut progressed_at = Instant::now();
        self.read_other_inputs().await?;
        loop {
            let state = self.state.read().await?;
            let letters = self.parked(true, |_| true).await?;
            if !self.is_to_run_here(&state) || letters.running_queues().next().is_none() {
                self.owes_letters.store(false, Ordering::Release);
                return Ok(());
            }
            waiter.check(&state, false)?;
            if std::mem::replace(&mut left, letters.count()) != letters.count() {
                progressed_at = Instant::now();
            } else if progressed_at.elapsed() > timeout {
                let why = format!("it retried no dead letter in {timeout:?}; look at its status");
                return Err(waiter.error(ErrorKind::TimedOut, &why));
            }
            waiter.pause().await;
        }
    }

    /// Applies what programs without an inline model have stored up to `target`.
    async fn reach_inline(
        &self,
        model: &dyn Transactional,
        host: &Arc<dyn Host>,
        target: Position,
    ) -> Result<(), Error> {
        if self.applied_to.load(Ordering::Acquire) >= target.into() {
            return Ok(());
        }
        if self.has_events_between(self.state.read().await?.position(), target).await? {
            let _waiting = self.services.waits.begin(&self.actor)?;
            model.catch_up_inline(host, self).await?;
        }
        self.note_applied(target);
        Ok(())
    }

    /// Notes that an inline model's rows reflect the log up to `position`.
    pub(crate) fn note_applied(&self, position: Position) {
        self.applied_to.fetch_max(position.into(), Ordering::AcqRel);
    }

    /// Returns once a SQL read model's rows reflect the log up to `target`.
    pub(crate) async fn reach(&self, host: &Arc<dyn Host>, target: Position) -> Result<(), Error> {
        if let Some(model) = self.inline_model() {
            return self.reach_inline(model, host, target.max(self.source.feed.head())).await;
        }
        let settings = &self.services.settings;
        if !self.is_known_to_fit_log() {
            self.check_fits_log(&self.state.read().await?).await?;
        }
        if self.owes_letters.load(Ordering::Acquire) {
            self.wait_for_owed_letters().await?;
        }
        if self.is_all_here() && self.local_position() >= Some(target) {
            return Ok(());
        }
        let mut waiter = Waiter::new(self, "query")?;
        // This node's workers say when they have committed, so the store is asked only if they are
        // slow, or if there are others.
        let began = Instant::now();
        while self.is_all_here() {
            if self.local_position() >= Some(target) {
                return Ok(());
            }
            if began.elapsed() >= LOCAL_WAIT {
                break;
            }
            waiter.pause().await;
        }
        let mut reached = None;
        let mut reached_at = Instant::now();
        loop {
            let state = self.freshest_state().await?;
            if !self.has_events_between(state.position(), target).await? {
                return Ok(());
            }
            waiter.check(&state, true)?;
            if reached.replace(state.position()) != Some(state.position()) {
                reached_at = Instant::now();
                self.wake_coordinator.notify_one();
            } else if reached_at.elapsed() > settings.wait_timeout {
                let mut problems =
                    state.segments.iter().flat_map(|segment| &segment.health.problem);
                let cause = problems.next().map_or("look for a handler that hangs", Problem::text);
                let why = format!("it made no progress in {:?}; {cause}", settings.wait_timeout);
                return Err(waiter.error(ErrorKind::TimedOut, &why));
            }
            waiter.pause().await;
        }
    }
}
