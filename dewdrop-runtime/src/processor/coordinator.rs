//! The task that holds one node's lease on a processor: it claims and gives up segments, starts
//! their workers, and saves their checkpoints.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::task::JoinSet;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::runner::Runner;
use super::state::{Owner, ProcessorState, Rank};
use super::worker::{Progress, Worker};
use crate::backoff::Backoff;
use crate::clock::{Micros, later};
use crate::error::Error;
use crate::handler::Host;
use crate::work::timers::AT_ONCE;

pub(crate) struct Coordinator {
    runner: Arc<Runner>,
    host: Arc<dyn Host>,
    closing: CancellationToken,
    workers: Vec<Arc<Worker>>,
    tasks: JoinSet<()>,
    /// When a timer or a dead letter was last seen to be due. The outbox keeps its lease for a
    /// while after that.
    last_busy: Option<Instant>,
    /// When the outbox's next timer or letter is due. `Micros::MAX` for any other processor.
    next_due: Micros,
    /// Whether a node of a higher rank was there at the last look.
    is_outranked: bool,
}

/// The change that this node wants to make to the processor's state.
struct Proposal<'a> {
    runner: &'a Runner,
    now: Micros,
    /// Whether this node wants segments: it is not closing, and is not an outbox with no work.
    is_willing: bool,
    rank: Option<Rank>,
    /// Each worker, with its progress from before the processor's state was read.
    reports: Vec<(Arc<Worker>, Progress)>,
}

impl Coordinator {
    pub(crate) async fn run(mut self) {
        let runner = Arc::clone(&self.runner);
        // A node that finds the database unused takes the holders of its leases for dead.
        let _open = runner.state_database().and_then(|database| database.keep_open());
        let settings = &runner.services.settings;
        let tick = settings.poll_interval.min(settings.lease / 6);
        let mut backoff = Backoff::new(tick, settings.lease / 3);
        let mut has_new_timers = false;
        while !self.closing.is_cancelled() {
            let pause = match self.synchronise(has_new_timers).await {
                Ok(()) => {
                    (backoff, has_new_timers) = (Backoff::new(tick, settings.lease / 3), false);
                    tick
                }
                Err(error) => {
                    tracing::warn!(processor = &*runner.name, %error, "cannot renew the lease");
                    self.next_due = Micros::MAX;
                    backoff.next_pause()
                }
            };
            has_new_timers |= self.wait(pause).await;
        }
        // The lease is kept while handlers finish, and then handed over.
        loop {
            let is_last = self.tasks.is_empty();
            if let Err(error) = self.synchronise(false).await {
                let activity = format!("cannot save the checkpoint of `{}`", runner.name);
                tracing::warn!(%error, "{activity}");
                if is_last && !self.workers.is_empty() {
                    runner.shutdown_error.lock().get_or_insert(error.during(activity));
                }
            }
            if is_last {
                // The last save has answered the workers' wake-ups. One left pending would make an
                // idle engine active again.
                runner.wake_coordinator.notified().now_or_never();
                return;
            }
            // A worker's end and a timeout both lead to another `synchronise`.
            let _ = tokio::time::timeout(tick, self.tasks.join_next()).await;
        }
    }

    /// Returns after `pause`, or sooner if there is a reason to synchronise. Gives whether that
    /// reason is a new timer.
    async fn wait(&mut self, pause: Duration) -> bool {
        let runner = Arc::clone(&self.runner);
        let mut pause = pin!(tokio::time::sleep(pause));
        loop {
            tokio::select! {
                biased;
                () = self.closing.cancelled() => return false,
                () = &mut pause => return false,
                () = runner.wake_coordinator.notified() => return false,
                Some(_) = self.tasks.join_next() => return false,
                () = runner.services.settings.clock.wait_until(self.next_due) => return false,
                () = runner.timers.added.notified() => {}
            }
            // A busy outbox gets a timer with each command, so its workers are told with no read.
            let is_running = |worker: &Arc<Worker>| !worker.stop.is_cancelled();
            if !runner.has_every_segment.load(Ordering::Acquire)
                || !self.workers.iter().all(is_running)
            {
                return true;
            }
            self.workers.iter().for_each(|worker| worker.note_due(AT_ONCE));
            self.last_busy = Some(Instant::now());
        }
    }

    /// Renews the lease, saves the workers' progress, and claims or gives up segments.
    async fn synchronise(&mut self, has_new_timers: bool) -> Result<(), Error> {
        let runner = Arc::clone(&self.runner);
        let reports =
            self.workers.iter().map(|worker| (Arc::clone(worker), worker.progress())).collect();
        let mut state = runner.state.read().await?;
        let is_open = !self.closing.is_cancelled();
        if is_open && (has_new_timers || runner.is_on_demand()) {
            self.look_for_due_work(&state).await?;
        }
        if is_open {
            self.compare_ranks(&state).await?;
        }
        let lingers = |since: Instant| since.elapsed() < runner.services.settings.lease / 3;
        let proposal = Proposal {
            runner: &runner,
            now: runner.services.settings.clock.micros(),
            is_willing: is_open && (!runner.is_on_demand() || self.last_busy.is_some_and(lingers)),
            rank: runner.rank(),
            reports,
        };
        let before = state.clone();
        proposal.apply(&mut state);
        let has_changed = state != before;
        if has_changed {
            state = runner.state.update(|state| proposal.apply(state)).await?;
        }
        self.match_workers(&mut state, &proposal);
        if has_changed {
            runner.changed.send_replace(());
        }
        Ok(())
    }

    /// Brings this node's rank up to date if another release may be running, and warns once when
    /// the node gives way.
    async fn compare_ranks(&mut self, state: &ProcessorState) -> Result<(), Error> {
        let runner = &self.runner;
        let Some(rank) = runner.rank() else { return Ok(()) };
        if rank == Rank::default() || state.ranks.values().any(|other| *other != rank) {
            runner.recent_other_inputs().await?;
        }
        let is_outranked = runner.is_outranked(state);
        if is_outranked && !self.is_outranked {
            tracing::warn!(
                "this node leaves `{}` to a node whose release handles more; if this release is \
                 meant to replace that one, stop that one's nodes",
                runner.name
            );
        }
        self.is_outranked = is_outranked;
        Ok(())
    }

    async fn look_for_due_work(&mut self, state: &ProcessorState) -> Result<(), Error> {
        let due = self.runner.timers.next_due().await?;
        self.workers.iter().for_each(|worker| worker.note_due(due));
        self.next_due = state.next_retry().min(due);
        if self.next_due <= self.runner.services.settings.clock.micros() {
            (self.last_busy, self.next_due) = (Some(Instant::now()), Micros::MAX);
        }
        if !self.runner.is_on_demand() {
            self.next_due = Micros::MAX;
        }
        Ok(())
    }

    /// Starts and stops workers to match the stored state and this node's share of the segments.
    fn match_workers(&mut self, state: &mut ProcessorState, proposal: &Proposal<'_>) {
        let runner = &self.runner;
        let node = &self.runner.services.node_id;
        self.workers.retain(|worker| {
            let segment = state.claimed(&worker.owner);
            match &segment {
                Some(segment) => worker.note_saved(&segment.checkpoint),
                None => worker.stop.cancel(),
            }
            segment.is_some()
        });
        for segment in &state.segments {
            if let Some(owner) = segment.owner.as_ref().filter(|owner| owner.node == *node)
                && self.workers.iter().all(|worker| worker.owner != *owner)
            {
                let host = Arc::clone(&self.host);
                let stop = self.closing.child_token();
                let worker =
                    Worker::new(Arc::clone(runner), host, state, segment, owner.clone(), stop);
                self.tasks.spawn(Arc::clone(&worker).run());
                self.workers.push(worker);
            }
        }
        let share = match proposal.takes_part(state) {
            true if runner.consumer.holds_every_segment() => 1,
            true => state.share_of(node),
            false => 0,
        };
        let running = || self.workers.iter().filter(|worker| !worker.stop.is_cancelled());
        running().skip(share).for_each(|worker| worker.stop.cancel());
        running().for_each(|worker| worker.note_letter_changes(state.letter_changes));

        *runner.workers.lock() = self.workers.iter().map(Arc::downgrade).collect();
        runner
            .has_every_segment
            .store(running().count() == state.segments.len(), Ordering::Release);
        // The lease is published last. Otherwise a worker that has lost its segment could see the
        // renewal before it is stopped, and go on working.
        runner.leased_until.send_replace(state.nodes.get(node).copied().unwrap_or(Micros::MIN));
    }
}

impl Proposal<'_> {
    fn takes_part(&self, state: &ProcessorState) -> bool {
        // A node that needs every segment stays out of the list of nodes until they are all free, or
        // will be. A node of format 1 would otherwise give up a share that nobody can use.
        let node = &self.runner.services.node_id;
        let is_left_out = self.runner.consumer.holds_every_segment()
            && state.is_held_against(node, self.rank, self.now);
        self.is_willing
            && !is_left_out
            && self.rank.is_none_or(|rank| !state.has_higher_rank(node, rank, self.now))
            && !state.is_stopped
            && !state.is_resetting
            && state.paused_until <= self.now
    }

    fn apply(&self, state: &mut ProcessorState) {
        let node = &self.runner.services.node_id;
        let lease = self.runner.services.settings.lease;
        let before = state.clone();
        let letter_changes = state.letter_changes;
        let mut has_progressed = false;
        for (worker, progress) in &self.reports {
            let owner = &worker.owner;
            let Some(segment) = worker.segment_in(state, &progress.saved) else {
                // An outdated worker's segments are freed with the checkpoint as it is stored.
                let freed = state.held_by(owner).filter(|_| progress.has_ended);
                freed.for_each(|segment| segment.owner = None);
                continue;
            };
            has_progressed |= segment.checkpoint.whole() < progress.last_event;
            // A worker that holds several segments reports in the first.
            let mut health = progress.health.clone();
            for segment in state.held_by(owner) {
                let health = std::mem::take(&mut health);
                if progress.letter_changes == Some(letter_changes) {
                    segment.health = health;
                } else {
                    segment.health.problem = health.problem;
                }
                if progress.has_ended {
                    segment.advance(&progress.checkpoint);
                    (segment.owner, segment.health.problem) = (None, None);
                }
            }
        }

        let takes_part = self.takes_part(state);
        if takes_part || state.owned_by(node) > 0 {
            // Segments with no worker are left from an earlier active period. A renewal shows that
            // this node is back, to one that has found the database unused meanwhile.
            let is_back = self.reports.is_empty() && state.owned_by(node) > 0;
            let until = state.nodes.entry(node.clone()).or_insert(Micros::MIN);
            if is_back || *until <= later(self.now, lease * 2 / 3) {
                *until = later(self.now, lease);
            }
            state.ranks.extend(self.rank.map(|rank| (node.clone(), rank)));
        } else {
            state.nodes.remove(node);
        }
        state.expire(self.now);
        if takes_part && self.runner.consumer.holds_every_segment() {
            if state.is_unclaimed() {
                state.claims += 1;
                let owner = Owner { node: node.clone(), claim: state.claims };
                state.segments.iter_mut().for_each(|segment| segment.owner = Some(owner.clone()));
            }
        } else if takes_part {
            let wanted = state.share_of(node).saturating_sub(state.owned_by(node));
            let free = state.segments.iter_mut().filter(|segment| segment.owner.is_none());
            for segment in free.take(wanted) {
                state.claims += 1;
                segment.owner = Some(Owner { node: node.clone(), claim: state.claims });
            }
        }

        // A checkpoint that has only passed events with no handler is not worth a write. On
        // KurrentDB, saving a checkpoint advances the log, so saving again would loop forever.
        if has_progressed || *state != before {
            for (worker, progress) in &self.reports {
                if worker.segment_in(state, &progress.saved).is_some() {
                    state.advance(&worker.owner, &progress.checkpoint);
                }
            }
        }
    }
}

impl Runner {
    /// The coordinator's task, which works on this node's share of the segments until `closing`.
    /// `None` if the processor is inline, or does not run on this node.
    pub(crate) fn run(
        self: &Arc<Self>,
        host: &Arc<dyn Host>,
        closing: CancellationToken,
    ) -> Option<impl Future<Output = ()> + Send + use<>> {
        let coordinator = Coordinator {
            runner: Arc::clone(self),
            host: Arc::clone(host),
            closing: closing.clone(),
            workers: Vec::new(),
            tasks: JoinSet::new(),
            last_busy: None,
            next_due: Micros::MAX,
            is_outranked: false,
        };
        let detached = self.detached.clone();
        let retire = async move {
            closing.run_until_cancelled(detached.cancelled()).await;
            closing.cancel();
        };
        let run = async { futures_util::future::join(coordinator.run(), retire).await.0 };
        (self.runs_here && !self.is_inline).then_some(run)
    }
}
