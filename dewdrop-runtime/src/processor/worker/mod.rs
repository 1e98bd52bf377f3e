//! The task that works on one segment.

mod attempt;
mod events;
mod parked;
mod timers;

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

pub(crate) use self::attempt::Entry;
use self::parked::Parked;
use super::consumer::Setback;
use super::ledger::{Health, Ledger, Mark, Owner, Segment, Trouble};
use super::runner::Runner;
use crate::backoff::Backoff;
use crate::clock::Micros;
use crate::feed::Cursor;
use crate::handler::context::Host;

use crate::message::position::Position;
use crate::panics;
use crate::work::effect::storable_text;
use crate::work::timers::AT_ONCE;

/// Under load, a checkpoint is saved at most this often, or else at the next poll.
const SAVE_GAP: Duration = Duration::from_millis(50);
/// A replica may lag behind a position that is known to exist.
const REPLICA_PAUSE: Duration = Duration::from_millis(20);
/// The letters are listed again after this many leases. That is seldom, since there may be thousands.
const LEASES_PER_LISTING: u32 = 10;

pub(crate) struct Worker {
    pub runner: Arc<Runner>,
    pub host: Arc<dyn Host>,
    pub(crate) owner: Owner,
    /// Of the ledger's store, when the segment was claimed.
    server_changes: u64,
    /// Set once the stored checkpoint has been found to have gone back.
    has_lost_writes: AtomicBool,
    /// As it was when it was claimed.
    pub(crate) segment: Segment,
    pub(crate) stop: CancellationToken,
    progress: Mutex<Progress>,
    parked: Mutex<Parked>,
    /// No timer of this segment is due before this.
    next_timer: AtomicI64,
    letter_changes: AtomicU64,
    wake: Notify,
}

/// What the coordinator saves.
#[derive(Clone, Default)]
pub(crate) struct Progress {
    pub mark: Mark,
    /// The furthest checkpoint that is known to have been stored.
    pub saved: Mark,
    /// The last event that the processor has a handler for.
    pub last_event: Position,
    pub health: Health,
    /// The ledger's count when the letters were last loaded.
    pub letter_changes: Option<u64>,
    pub has_ended: bool,
}

impl Worker {
    pub(crate) fn new(
        runner: Arc<Runner>,
        host: Arc<dyn Host>,
        segment: &Segment,
        owner: Owner,
        stop: CancellationToken,
    ) -> Arc<Self> {
        Arc::new(Self {
            server_changes: runner.server_changes(),
            has_lost_writes: false.into(),
            runner,
            host,
            owner,
            segment: segment.clone(),
            stop,
            progress: Mutex::new(Progress {
                mark: segment.mark.clone(),
                saved: segment.mark.clone(),
                ..Progress::default()
            }),
            parked: Mutex::default(),
            next_timer: AT_ONCE.into(),
            letter_changes: 0.into(),
            wake: Notify::new(),
        })
    }

    pub(crate) async fn run(self: Arc<Self>) {
        let (name, mut backoff) = (&*self.runner.name, Backoff::for_outage());
        loop {
            let before = self.mark();
            let error = match panics::catch_async(name, self.serve()).await {
                Ok(Err(Setback::Stopped)) => break,
                Ok(Err(Setback::Outage(error) | Setback::Failed { error, .. })) | Err(error) => {
                    error
                }
            };
            tracing::warn!(processor = name, %error, "a segment starts over from its checkpoint");
            if before.is_before(&self.mark()) {
                backoff = Backoff::for_outage();
            }
            self.report(Some(Trouble::Stalled(storable_text(error))));
            if self.pause(backoff.next_pause()).await.is_err() {
                break;
            }
        }
        self.stop.cancel();
        self.progress.lock().has_ended = true;
    }

    async fn serve(&self) -> Result<Infallible, Setback> {
        let (runner, feed) = (&*self.runner, &self.runner.source.feed);
        let settings = &runner.services.settings;
        let saved = self.progress().saved;
        let mut ledger = runner.ledger.read().await?;
        let stored = self.segment_in(&mut ledger, &saved).ok_or(Setback::Stopped)?.mark.clone();
        // The claim, and whatever an earlier try or owner left, may be visible and not yet durable.
        runner.ledger.shelf.confirm().await?;
        runner.check_fits_log(&ledger).await?;
        self.advance(&stored);
        self.letter_changes.fetch_max(ledger.letter_changes, Ordering::AcqRel);
        self.progress.lock().letter_changes = None;
        runner.consumer.take_over();
        self.ring(AT_ONCE);

        let start = self.mark().whole();
        let mut cursor =
            runner.reads_log().then(|| Cursor::new(feed, Arc::clone(&runner.filter), start, None));
        let (mut batch_size, mut last_save) = (events::FIRST_BATCH, None::<Instant>);
        let mut listed_at = Instant::now();
        loop {
            // A frozen holder's letter, or one whose write seemed lost, lands with no notice.
            if listed_at.elapsed() >= settings.lease.saturating_mul(LEASES_PER_LISTING) {
                (listed_at, self.progress.lock().letter_changes) = (Instant::now(), None);
            }
            // Whatever was stored before a deadline is handled before it.
            let now = settings.clock.micros();
            let has_due = self.next_timer.load(Ordering::Acquire) <= now;
            let head =
                if has_due && cursor.is_some() { feed.refresh_head().await? } else { feed.head() };
            let worked_to = self.progress.lock().last_event;
            self.retry_letters().await?;
            while let Some(cursor) = cursor.as_mut().filter(|cursor| cursor.position() < head) {
                let before = cursor.position();
                let batch = self.stop.run_until_cancelled(cursor.next()).await;
                let batch = batch.ok_or(Setback::Stopped)??;
                if batch.next <= before {
                    self.pause(REPLICA_PAUSE).await?;
                }
                self.handle_batch(&batch, &mut batch_size).await?;
                self.fire_timers(AT_ONCE).await?;
                self.retry_letters().await?;
            }
            self.fire_timers(if has_due { now } else { AT_ONCE }).await?;
            self.report(None);
            if self.progress.lock().last_event > worked_to
                && last_save.is_none_or(|last| last.elapsed() >= SAVE_GAP)
            {
                last_save = Some(Instant::now());
                runner.nudge.notify_one();
            }
            runner.changed.send_replace(());

            let read_to = cursor.as_ref().map_or(u64::MAX.into(), Cursor::position);
            let due = self.next_timer.load(Ordering::Acquire).min(self.parked.lock().earliest);
            tokio::select! {
                biased;
                () = self.stop.cancelled() => return Err(Setback::Stopped),
                () = self.wake.notified() => {}
                () = feed.wait_past(read_to) => {}
                () = settings.clock.wait_until(due) => {}
                // Another node may have added a timer.
                () = tokio::time::sleep(settings.lease) => self.ring(AT_ONCE),
            }
            tokio::task::coop::consume_budget().await;
        }
    }

    pub(crate) fn progress(&self) -> Progress {
        self.progress.lock().clone()
    }

    pub(crate) fn mark(&self) -> Mark {
        self.progress.lock().mark.clone()
    }

    /// Whether its sequence has dead letters, so that new work queues behind them.
    pub(crate) fn is_parked(&self, sequence: &str) -> bool {
        self.parked.lock().holds(sequence)
    }

    /// Notes that a timer is due by then.
    pub(crate) fn ring(&self, due: Micros) {
        if self.next_timer.fetch_min(due, Ordering::AcqRel) > due {
            self.wake.notify_one();
        }
    }

    pub(crate) fn hear_of_letters(&self, changes: u64) {
        if self.letter_changes.fetch_max(changes, Ordering::AcqRel) < changes {
            self.wake.notify_one();
        }
    }

    /// Returns at once while this node's lease holds, or else when it is renewed.
    pub(crate) async fn hold_lease(&self) -> Result<(), Setback> {
        let runner = &self.runner;
        let holds = |until: &Micros| *until > runner.services.settings.clock.micros();
        if !holds(&runner.leased_until.borrow()) {
            let mut lease = runner.leased_until.subscribe();
            runner.nudge.notify_one();
            self.stop.run_until_cancelled(async { lease.wait_for(holds).await.is_ok() }).await;
        }
        if self.is_outdated() || (self.stop.is_cancelled() && !holds(&runner.leased_until.borrow()))
        {
            return Err(Setback::Stopped);
        }
        Ok(())
    }

    /// Stores the checkpoint now, which fails if the segment has changed hands.
    async fn save(&self) -> Result<(), Setback> {
        let Progress { mark, saved, .. } = self.progress();
        let advance = |ledger: &mut Ledger| {
            self.segment_in(ledger, &saved).into_iter().for_each(|segment| segment.advance(&mark));
        };
        let mut ledger = self.runner.ledger.update(advance).await?;
        self.note_saved(&self.segment_in(&mut ledger, &saved).ok_or(Setback::Stopped)?.mark);
        Ok(())
    }

    /// Whether the store may have lost rows, saga steps or letters that this worker's checkpoint in
    /// memory stands for. Then only the stored checkpoint counts, and a new worker starts from it.
    pub(crate) fn is_outdated(&self) -> bool {
        self.has_lost_writes.load(Ordering::Acquire)
            || self.runner.server_changes() != self.server_changes
    }

    /// Its segment, unless it has lost that or is outdated. `saved` is from before `ledger` was read.
    pub(crate) fn segment_in<'a>(
        &self,
        ledger: &'a mut Ledger,
        saved: &Mark,
    ) -> Option<&'a mut Segment> {
        let segment = ledger.claimed(&self.owner)?;
        if segment.mark.is_before(saved) && !self.has_lost_writes.swap(true, Ordering::AcqRel) {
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

    pub(crate) fn note_saved(&self, mark: &Mark) {
        self.progress.lock().saved.raise(mark);
    }

    fn advance(&self, mark: &Mark) {
        self.progress.lock().mark.raise(mark);
    }

    fn report(&self, trouble: Option<Trouble>) {
        let mut progress = self.progress.lock();
        if progress.health.trouble != trouble {
            progress.health.trouble = trouble;
            self.runner.nudge.notify_one();
        }
    }

    async fn pause(&self, time: Duration) -> Result<(), Setback> {
        self.stop.run_until_cancelled(tokio::time::sleep(time)).await.ok_or(Setback::Stopped)
    }
}
