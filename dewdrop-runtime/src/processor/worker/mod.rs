//! The task that works on one segment: its [`events`], its [`timers`] and its dead [`letters`].
//!
//! Invariant: work of one sequence is done in order, so later work queues behind a dead letter of
//! its sequence, unless that letter is set aside. Each [`attempt`] first checks that this node
//! still holds the lease.

mod attempt;
mod events;
mod letters;
mod reader;
mod timers;

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

pub(crate) use self::attempt::{Completion, Next};
use self::events::InTurn;
use self::reader::Reader;
use super::consumer::{Dispatcher, WorkError};
use super::parked::Parked;
use super::runner::Runner;
use super::state::{Checkpoint, Health, Owner, Problem, ProcessorState, Segment, replay_end};
use crate::backoff::Backoff;
use crate::clock::Micros;
use crate::error::Error;
use crate::handler::Host;
use crate::keyring::Keyring;
use crate::message::Position;
use crate::panics;
use crate::store::{SlotChange, SlotVersion, Transaction};
use crate::work::effect::storable_text;
use crate::work::timers::AT_ONCE;

/// Under load, a checkpoint is saved at most this often, or else at the next poll.
const SAVE_GAP: Duration = Duration::from_millis(50);
/// A worker lists its dead letters again after this many lease periods. The gap is long because
/// there may be thousands of letters.
const LEASES_PER_LISTING: u32 = 10;
/// How often the worker of a model with rows lets other tasks run before it takes new events.
const YIELDS: u32 = 2;

pub(crate) struct Worker {
    pub runner: Arc<Runner>,
    pub host: Arc<dyn Host>,
    pub(crate) owner: Owner,
    /// `Runner::server_changes` when the segment was claimed. Any other count means a failover.
    server_changes: u64,
    /// Set once the stored checkpoint has been found to have gone back.
    has_lost_writes: AtomicBool,
    /// The segment as it was when this worker claimed it. For a worker that holds every segment,
    /// those merged into one.
    pub(crate) segment: Segment,
    /// How many segments the worker holds.
    pub(crate) segments: usize,
    pub(crate) stop: CancellationToken,
    progress: Mutex<Progress>,
    pub(crate) parked: Mutex<Parked>,
    /// How many dead letters the worker may have.
    letter_limit: usize,
    /// No timer of this segment is due before this.
    next_timer: AtomicI64,
    /// How many timers the last pass found due.
    last_fired: AtomicUsize,
    /// The highest `ProcessorState::letter_changes` that this worker has been told of.
    letter_changes: AtomicU64,
    wake: Notify,
}

/// What the coordinator saves.
#[derive(Clone, Default)]
pub(crate) struct Progress {
    pub checkpoint: Checkpoint,
    /// The furthest checkpoint that is known to have been stored.
    pub saved: Checkpoint,
    /// The position of the last passed event that the processor has a handler for.
    pub last_event: Position,
    pub health: Health,
    /// `ProcessorState::letter_changes` when the letters were last loaded. `None` forces a reload.
    pub letter_changes: Option<u64>,
    pub has_ended: bool,
}

impl Worker {
    pub(crate) fn new(
        runner: Arc<Runner>,
        host: Arc<dyn Host>,
        state: &ProcessorState,
        segment: &Segment,
        owner: Owner,
        stop: CancellationToken,
    ) -> Arc<Self> {
        let holds_all = runner.consumer.holds_every_segment();
        let segments = runner.segments_per_worker(state);
        let segment = if holds_all { state.merged() } else { segment.clone() };
        let checkpoint = segment.checkpoint.clone();
        Arc::new(Self {
            letter_limit: runner.options.letter_limit() * segments,
            server_changes: runner.server_changes(),
            has_lost_writes: false.into(),
            runner,
            host,
            owner,
            segment,
            segments,
            stop,
            progress: Mutex::new(Progress {
                saved: checkpoint.clone(),
                checkpoint,
                ..Progress::default()
            }),
            parked: Mutex::new(Parked::new(holds_all)),
            last_fired: 0.into(),
            next_timer: AT_ONCE.into(),
            letter_changes: 0.into(),
            wake: Notify::new(),
        })
    }

    pub(crate) async fn run(self: Arc<Self>) {
        let name = &*self.runner.name;
        let mut backoff = Backoff::for_outage();
        let mut was_supplied = false;
        loop {
            let before = self.checkpoint();
            let (mut error, is_outage) = match panics::catch_async(name, self.serve()).await {
                Ok(Err(WorkError::Stopped)) => break,
                Ok(Err(WorkError::Outage(error))) => (error, true),
                Ok(Err(WorkError::Failed { error, .. })) | Err(error) => (error, false),
            };
            if before.is_before(&self.checkpoint()) {
                backoff = Backoff::for_outage();
                was_supplied = false;
            }
            if Keyring::can_supply(&error) {
                match self.runner.services.keyring.supply(&error).await {
                    // It is a fault only if the same work wants yet other keys.
                    Ok(()) if !std::mem::replace(&mut was_supplied, true) => continue,
                    Ok(()) => {}
                    Err(cause) => error = cause,
                }
            }
            tracing::warn!(processor = name, %error, "a segment starts over from its checkpoint");
            // A stored view parks nothing, so this is also how it retries a handler.
            let is_retry = !is_outage && self.runner.consumer.view().is_some();
            let text = storable_text(&error);
            self.report(Some(if is_retry {
                Problem::Retrying(text)
            } else {
                Problem::Stalled(text)
            }));
            self.runner.note_failure(error);
            let pause = tokio::time::timeout(backoff.next_pause(), self.runner.retry_wanted());
            if self.stop.run_until_cancelled(pause).await.is_none() {
                break;
            }
        }
        self.stop.cancel();
        self.progress.lock().has_ended = true;
    }

    /// Works on the segment from its checkpoint, until the worker is stopped or a store fails.
    async fn serve(&self) -> Result<Infallible, WorkError> {
        let runner = &*self.runner;
        let saved = self.progress().saved;
        let mut state = runner.state.read().await?;
        let stored =
            self.segment_in(&mut state, &saved).ok_or(WorkError::Stopped)?.checkpoint.clone();
        // The claim, and whatever an earlier try or owner left, may be visible and not yet durable.
        runner.state.slots.confirm().await?;
        runner.check_fits_log(&state).await?;
        runner.recent_other_inputs().await?;
        self.advance(&stored);
        self.letter_changes.fetch_max(state.letter_changes, Ordering::AcqRel);
        self.progress.lock().letter_changes = None;
        self.note_due(AT_ONCE);
        let dispatcher = runner.consumer.dispatcher(self).await?;
        let mut dispatcher = dispatcher.unwrap_or_else(|| Box::new(InTurn::new(self)));
        self.follow(&mut *dispatcher).await
    }

    /// Gives the dispatcher each event, timer and letter as it becomes due.
    async fn follow(&self, dispatcher: &mut dyn Dispatcher) -> Result<Infallible, WorkError> {
        let runner = &*self.runner;
        let feed = &runner.source.feed;
        let settings = &runner.services.settings;
        let start = self.checkpoint().whole();
        let mut cursor = runner.reads_log().then(|| Reader::new(self, start));
        let mut worked_to = self.progress.lock().last_event;
        let mut last_save = None::<Instant>;
        let mut letters_listed_at = Instant::now();
        let mut timers_listed_at = Instant::now();
        let mut must_tidy = true;
        loop {
            // A letter can be stored without `letter_changes` rising: by an earlier owner that was
            // frozen, or by a write that seemed lost. So the letters are reloaded at times.
            if letters_listed_at.elapsed() >= settings.lease.saturating_mul(LEASES_PER_LISTING) {
                letters_listed_at = Instant::now();
                self.progress.lock().letter_changes = None;
                must_tidy = true;
            }
            // Another node may have added a timer.
            if timers_listed_at.elapsed() >= settings.lease {
                timers_listed_at = Instant::now();
                self.next_timer.store(AT_ONCE, Ordering::Release);
            }
            // Events that were stored before a deadline are handled before it fires, so a due timer
            // calls for a fresh head.
            let now = settings.clock.micros();
            let has_due = self.next_timer.load(Ordering::Acquire) <= now;
            let head =
                if has_due && cursor.is_some() { feed.refresh_head().await? } else { feed.head() };
            dispatcher.retry_letters().await?;
            while let Some(cursor) = cursor.as_mut().filter(|cursor| cursor.position() < head) {
                let Some(batch) = cursor.next().await? else {
                    return dispatcher.flush().await.and(Err(WorkError::Stopped));
                };
                dispatcher.handle_batch(&batch).await?;
                dispatcher.fire_timers(AT_ONCE).await?;
                dispatcher.retry_letters().await?;
            }
            dispatcher.fire_timers(if has_due { now } else { AT_ONCE }).await?;
            if std::mem::take(&mut must_tidy) {
                dispatcher.tidy().await?;
            }
            let read_to = cursor.as_ref().map_or(u64::MAX.into(), Reader::position);
            if feed.head() <= read_to {
                dispatcher.flush().await?;
            }
            self.report(None);
            let last_event = self.progress.lock().last_event;
            if last_event > std::mem::replace(&mut worked_to, last_event)
                && last_save.is_none_or(|last| last.elapsed() >= SAVE_GAP)
            {
                last_save = Some(Instant::now());
                runner.wake_coordinator.notify_one();
            }
            runner.changed.send_replace(());

            let due = self.next_timer.load(Ordering::Acquire).min(self.parked.lock().earliest);
            let until_listing = settings.lease.saturating_sub(timers_listed_at.elapsed());
            tokio::select! {
                biased;
                () = self.stop.cancelled() => return dispatcher.flush().await.and(Err(WorkError::Stopped)),
                () = self.wake.notified() => {}
                () = feed.wait_past(read_to) => {}
                () = settings.clock.wait_until(due) => {}
                () = tokio::time::sleep(until_listing) => {}
            }
            // The first cell of a commit has woken this worker. Once the others have run too, their
            // events share its next transaction on the rows.
            if runner.consumer.row_store().is_some() {
                for _ in 0..YIELDS {
                    tokio::task::yield_now().await;
                }
            }
            tokio::task::coop::consume_budget().await;
        }
    }

    pub(crate) fn progress(&self) -> Progress {
        self.progress.lock().clone()
    }

    pub(crate) fn checkpoint(&self) -> Checkpoint {
        self.progress.lock().checkpoint.clone()
    }

    /// Whether `sequence` has dead letters, so that new work queues behind them.
    pub(super) fn is_parked(&self, sequence: &str) -> bool {
        self.parked.lock().holds(sequence)
    }

    /// Notes that a timer is due by `due`, and wakes the worker if that is earlier than expected.
    pub(crate) fn note_due(&self, due: Micros) {
        if self.next_timer.fetch_min(due, Ordering::AcqRel) > due {
            self.wake.notify_one();
        }
    }

    /// For a consumer that never has timers.
    pub(crate) fn note_no_timers(&self) {
        self.next_timer.store(Micros::MAX, Ordering::Release);
    }

    pub(super) fn note_letter_changes(&self, changes: u64) {
        if self.letter_changes.fetch_max(changes, Ordering::AcqRel) < changes {
            self.wake.notify_one();
        }
    }

    /// Returns at once while this node's lease holds, or else when it is renewed.
    pub(crate) async fn hold_lease(&self) -> Result<(), WorkError> {
        let runner = &self.runner;
        let holds = |until: &Micros| *until > runner.services.settings.clock.micros();
        if !holds(&runner.leased_until.borrow()) {
            let mut lease = runner.leased_until.subscribe();
            runner.wake_coordinator.notify_one();
            self.stop.run_until_cancelled(async { lease.wait_for(holds).await.is_ok() }).await;
        }
        if self.is_outdated() || (self.stop.is_cancelled() && !holds(&runner.leased_until.borrow()))
        {
            return Err(WorkError::Stopped);
        }
        Ok(())
    }

    /// Stores the checkpoint now, which fails if the segment has changed hands.
    pub(crate) async fn save(&self) -> Result<(), WorkError> {
        let Progress { checkpoint, saved, .. } = self.progress();
        let advance = |state: &mut ProcessorState| {
            if self.segment_in(state, &saved).is_some() {
                state.advance(&self.owner, &checkpoint);
            }
        };
        let mut state = self.runner.state.update(advance).await?;
        self.note_saved(&self.segment_in(&mut state, &saved).ok_or(WorkError::Stopped)?.checkpoint);
        Ok(())
    }

    /// Advances the checkpoint in the transaction that has the work's rows. The inner error says that
    /// the transaction must not be committed.
    pub(crate) async fn save_in(
        &self,
        transaction: &mut dyn Transaction,
        checkpoint: Option<&Checkpoint>,
    ) -> Result<Result<(), WorkError>, Error> {
        let mut outcome = Err(WorkError::Stopped);
        let progress = self.progress();
        let advance = |state: &mut _| outcome = self.advance_in(state, &progress, checkpoint);
        self.runner.state.update_in(transaction, advance).await?;
        Ok(outcome)
    }

    /// The change that advances the checkpoint, to be stored with the work's rows, and the state that
    /// it leaves. `known` spares a read; if the slot has moved on since, the change fails.
    pub(crate) async fn saving(
        &self,
        known: Option<(SlotVersion, ProcessorState)>,
        checkpoint: &Checkpoint,
    ) -> Result<(SlotChange, ProcessorState), WorkError> {
        let slot = &self.runner.state;
        let progress = self.progress();
        // The coordinator may have saved since, which must not look like a lost write.
        let is_latest = |(_, state): &(_, ProcessorState)| {
            state.segments.iter().all(|segment| !segment.checkpoint.is_before(&progress.saved))
        };
        let (version, before) = match known.filter(is_latest) {
            Some(known) => known,
            None => slot.read_with_version().await?,
        };
        let mut outcome = Err(WorkError::Stopped);
        let state = slot.changed(&before, |state| {
            outcome = self.advance_in(state, &progress, Some(checkpoint))
        });
        outcome?;
        Ok((slot.slots.writing(slot.key.clone(), Some(version), &state)?, state))
    }

    /// `progress` is from before `state` was read.
    fn advance_in(
        &self,
        state: &mut ProcessorState,
        progress: &Progress,
        checkpoint: Option<&Checkpoint>,
    ) -> Result<(), WorkError> {
        let segment = self.segment_in(state, &progress.saved).ok_or(WorkError::Stopped)?;
        if progress.checkpoint.is_before(&segment.checkpoint) {
            let message = "a commit whose reply was lost has been stored";
            return Err(WorkError::Outage(Error::conflict(message)));
        }
        segment.advance(checkpoint.unwrap_or(&progress.checkpoint));
        Ok(())
    }

    /// How far the processor had got before its reset, or the log's start if there was none.
    pub(crate) fn replay_end(&self) -> Position {
        replay_end(Some(&self.segment))
    }

    /// Whether the store may have lost rows, saga steps or letters that this worker's checkpoint in
    /// memory stands for. Then only the stored checkpoint counts, and a new worker starts from it.
    pub(super) fn is_outdated(&self) -> bool {
        self.has_lost_writes.load(Ordering::Acquire)
            || self.runner.server_changes() != self.server_changes
    }

    /// This worker's segment in `state`, unless the worker has lost it or is outdated. `saved` must
    /// be from before `state` was read, or a save in between would look like a lost write.
    pub(crate) fn segment_in<'a>(
        &self,
        state: &'a mut ProcessorState,
        saved: &Checkpoint,
    ) -> Option<&'a mut Segment> {
        let segment = state.claimed(&self.owner)?;
        if segment.checkpoint.is_before(saved) && !self.has_lost_writes.swap(true, Ordering::AcqRel)
        {
            let processor = &*self.runner.name;
            tracing::warn!(
                processor,
                "the stored checkpoint has gone back, so work goes on from there"
            );
        }
        if self.is_outdated() {
            self.stop.cancel();
            return None;
        }
        Some(segment)
    }

    pub(crate) fn note_saved(&self, checkpoint: &Checkpoint) {
        self.progress.lock().saved.raise(checkpoint);
    }

    fn advance(&self, checkpoint: &Checkpoint) {
        self.progress.lock().checkpoint.raise(checkpoint);
    }

    pub(crate) fn report(&self, problem: Option<Problem>) {
        let mut progress = self.progress.lock();
        if progress.health.problem != problem {
            progress.health.problem = problem;
            self.runner.wake_coordinator.notify_one();
        }
    }

    async fn pause(&self, time: Duration) -> Result<(), WorkError> {
        self.stop.run_until_cancelled(tokio::time::sleep(time)).await.ok_or(WorkError::Stopped)
    }
}
