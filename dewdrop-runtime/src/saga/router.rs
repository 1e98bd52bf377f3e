//! The router: it takes a saga type's events and timers in order, a window at a time.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use foldhash::{HashMap, HashSet};
use tokio::time::Instant;
use uuid::Uuid;

use super::event_index::EventIndex;
use super::plan::{Origin, Plan, Start, is_late, late_id};
use super::route::Route;
use super::saga_type::SagaType;
use super::sending::Sending;
use super::step::{Failure, Outcome, Step, Takers, Task, log_of, moment_of};
use super::window::{Phase, Window, distinct};
use crate::clock::Micros;
use crate::error::Error;
use crate::feed::EventBatch;
use crate::message::Position;
use crate::processor::letters::Letter;
use crate::processor::worker::{Next, Worker};
use crate::processor::{Checkpoint, Dispatcher, WorkError};
use crate::store::Stored;
use crate::work::timers::AT_ONCE;
use crate::work::{Item, Timer, Work};

/// The most events or timers whose records are read together.
const WINDOW: usize = 1024;
/// The same on a store that reads its slots one by one.
const SMALL_WINDOW: usize = 32;
/// Steps wait about this long for others to share their commit.
pub(super) const WINDOW_TIME: Duration = Duration::from_millis(50);

/// An event or a timer that the router is to take.
pub(super) struct Input {
    /// For an event, the sequence is empty: each of its records makes a piece of work of its own.
    pub work: Work,
    pub route: Arc<Route>,
    pub source: Source,
}

pub(super) enum Source {
    /// The log, with the checkpoint after the event.
    Log(Checkpoint),
    /// The timer with this key.
    Timer(String),
    /// The timer with this key, which a discarded letter has left.
    Discard(String),
}

/// Work that is not finished until its record's outbox is sent.
#[derive(Clone)]
pub(super) struct Pending {
    pub work: Work,
    pub route: Arc<Route>,
    pub timer: Option<String>,
    /// Set if the work is a letter's: how many of its attempts have failed.
    pub attempts: Option<u32>,
}

/// What a step that ran ahead of its turn was decided on.
#[derive(PartialEq)]
pub(super) struct Basis {
    pub stamp: u64,
    pub takers: Vec<Takers>,
}

/// How far a router has got.
#[derive(Clone, Default)]
pub(super) struct Routed {
    pub checkpoint: Checkpoint,
    /// The position of the last event that the saga type has a handler for.
    pub last_event: Position,
}

pub(super) struct Router<'a> {
    pub sagas: &'a SagaType,
    pub worker: &'a Worker,
    pub window: Window<'a>,
    /// How far events have been given to their records, in memory.
    pub routed: Routed,
    /// How far their effects have all been sent too. The worker's checkpoint gets there once the
    /// records say so.
    pub sent_to: Routed,
    pub sending: Option<Sending>,
    /// The keys of the records whose outboxes are to be sent, in order.
    pub unsent: Vec<String>,
    /// For each of those records, the work that filled its outbox. There is none if that work's
    /// letter was discarded.
    pub senders: HashMap<String, Vec<Pending>>,
    /// Set if the outcomes of a sending were not all taken in. No checkpoint may pass them then.
    pub has_lost_track: bool,
    /// When the first step that is not stored was taken.
    pub first_step_at: Option<Instant>,
    /// The outcomes of steps that ran ahead of their turn, by the ids that their letters would have.
    pub early: HashMap<Uuid, (Basis, Result<Outcome, WorkError>)>,
    pub event_index: EventIndex,
    /// The key in the index from which tidying goes on.
    pub tidy_from: String,
}

impl<'a> Router<'a> {
    pub(super) async fn take_over(sagas: &'a SagaType, worker: &'a Worker) -> Result<Self, Error> {
        Ok(Self {
            sagas,
            worker,
            window: Window::take_over(sagas, worker).await?,
            routed: Routed { checkpoint: worker.checkpoint(), last_event: Position::START },
            sent_to: Routed::default(),
            sending: None,
            unsent: Vec::new(),
            senders: HashMap::default(),
            has_lost_track: false,
            first_step_at: None,
            early: HashMap::default(),
            event_index: EventIndex::default(),
            tidy_from: String::new(),
        })
    }

    /// Whether each step is stored, and its effects are sent, before the next is taken.
    fn is_stepwise(&self) -> bool {
        self.window.fence.is_none() || self.worker.runner.services.observer.needs_fixed_order()
    }

    /// Waits until no other router of this type on this node has a window open.
    pub(super) async fn turn(&self) -> Result<impl Send + use<'a>, WorkError> {
        let Some(turn) = &self.sagas.turn else { return Ok(None) };
        self.worker.stop.run_until_cancelled(turn.lock()).await.map(Some).ok_or(WorkError::Stopped)
    }

    /// Takes the inputs. If the worker is stopped meanwhile, the steps so far are still stored.
    async fn take_all(&mut self, mut inputs: &[Input]) -> Result<(), WorkError> {
        while !inputs.is_empty() {
            match self.take_window(inputs).await {
                Ok(count) => inputs = &inputs[count..],
                Err(WorkError::Stopped) if !self.has_lost_track => {
                    return self.store_all().await.and(Err(WorkError::Stopped));
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Takes the first inputs, and says how many.
    async fn take_window(&mut self, inputs: &[Input]) -> Result<usize, WorkError> {
        while self.is_full() {
            self.store_all().await?;
            self.worker.pause_while_full().await?;
            self.retry_due_letters().await?;
        }
        let _turn = self.turn().await?;
        let size = if self.window.fence.is_some() { WINDOW } else { SMALL_WINDOW };
        let inputs = &inputs[..inputs.len().min(size)];
        let last = inputs.iter().rfind(|input| input.work.event().is_some());
        self.window.reach(last.map(|input| input.work.position).unwrap_or_default()).await?;
        let values = inputs.iter().flat_map(|input| input.route.keys()).cloned().collect();
        let timers = inputs.iter().filter(|input| input.work.event().is_none());
        self.window.open(values, timers.map(|input| input.work.sequence.clone()).collect()).await?;
        let mut count = 0;
        while count < inputs.len() && (count == 0 || !self.is_full()) {
            self.take(&inputs[count], &inputs[count + 1..]).await?;
            count += 1;
        }
        self.early.clear();
        if self.window.is_sole_writer() {
            self.start_sending().await?;
        } else {
            self.store_all().await?;
        }
        self.worker.report(None);
        Ok(count)
    }

    /// Any work may have to be parked, so none is begun without room for its letter. Events before
    /// the last letter were taken once already, and letters wait until they have come again.
    fn is_full(&self) -> bool {
        self.worker.free_letters() == 0 && !self.is_behind_letters()
    }

    /// Whether there is a letter for an event that the router has yet to come to, as after a crash.
    pub(super) fn is_behind_letters(&self) -> bool {
        let last = self.worker.parked.lock().last_position();
        self.routed.checkpoint.position < last && last <= self.worker.runner.source.feed.head()
    }

    async fn take(&mut self, input: &Input, ahead: &[Input]) -> Result<(), WorkError> {
        let Input { work, route, source } = input;
        let timer = match source {
            Source::Log(checkpoint) => {
                self.take_event(input, ahead).await?;
                self.routed.checkpoint.raise(checkpoint);
                self.routed.last_event = work.position;
                return Ok(());
            }
            Source::Timer(timer) => timer,
            Source::Discard(timer) => {
                self.window.remove_letter(work.id);
                // Any later letter sends the outbox itself, or leaves a timer like this one.
                if self.worker.parked.lock().holds(&work.sequence) {
                    self.remove_timer(timer.clone());
                    return Ok(());
                }
                timer
            }
        };
        let work = Work { position: self.routed.checkpoint.whole(), ..work.clone() };
        let pending =
            Pending { work, route: Arc::clone(route), timer: Some(timer.clone()), attempts: None };
        self.take_step(pending, Origin::Timer(timer), None, ahead).await
    }

    async fn take_event(&mut self, input: &Input, ahead: &[Input]) -> Result<(), WorkError> {
        let route = &input.route;
        let parked_by = self.worker.parked.lock().routed_otherwise(&input.work, route.keys());
        if parked_by.is_some() {
            // Another program has parked the event by other values. The letter's retry routes it afresh.
            return Ok(());
        }
        for value in route.keys() {
            self.window.complete_index(value).await?;
        }
        let mut keys = self.candidates(route).unwrap_or_default();
        let mut were_held = Vec::new();
        if route.may_start() {
            // A refusal may end the saga that has the value, so the outboxes go first.
            for key in &keys {
                self.send_earlier(&self.pending_event(input, key)).await?;
            }
        }
        if route.may_start() && route.matches.len() > 1 {
            let moment = moment_of(self.worker, &input.work);
            for found in &route.matches {
                while let Start::Load(key) = self.window.start(found, &moment) {
                    self.window.load(&key).await?;
                }
                were_held.push(matches!(self.window.start(found, &moment), Start::No));
            }
        }
        let mut done = 0;
        while done < keys.len() {
            let pending = self.pending_event(input, &keys[done]);
            done += 1;
            let others = Others { input, keys: &keys[done..] };
            self.take_step(pending, Origin::Log(&were_held), Some(others), ahead).await?;
            if done == keys.len() {
                // A rejection handler may have given another saga one of the values meanwhile.
                let seen: HashSet<_> = keys.iter().collect();
                let mut more = self.candidates(route).unwrap_or_default();
                more.retain(|key| !seen.contains(key));
                keys.extend(more);
            }
        }
        Ok(())
    }

    /// The keys of the records that may take an event, with those that it would start first. `None`
    /// if the index has not been read far enough.
    pub(super) fn candidates(&self, route: &Route) -> Option<Vec<String>> {
        let mut keys: Vec<_> = route.keys().cloned().collect();
        for value in route.keys() {
            keys.extend_from_slice(self.window.hinted(value)?);
        }
        Some(if keys.len() > 1 { distinct(keys) } else { keys })
    }

    pub(super) fn pending_event(&self, input: &Input, key: &str) -> Pending {
        let work = match input.work.event() {
            Some(event) => self.worker.runner.work_for(&self.worker.segment, event, key.to_owned()),
            None => input.work.clone(),
        };
        Pending { work, route: Arc::clone(&input.route), timer: None, attempts: None }
    }

    /// Does one piece of work in one record, as far as that goes in memory.
    pub(super) async fn take_step(
        &mut self,
        pending: Pending,
        origin: Origin<'_>,
        others: Option<Others<'_>>,
        ahead: &[Input],
    ) -> Result<(), WorkError> {
        let Pending { work, route, .. } = &pending;
        let key = work.sequence.clone();
        let outcome = loop {
            self.send_earlier(&pending).await?;
            if pending.attempts.is_some()
                && self.worker.parked.lock().holds_before(&key, work.place())
            {
                // A rejection handler has just queued earlier events, which go first.
                return Ok(());
            }
            let task = match self.window.plan(work, route, origin) {
                Plan::Load(key) => {
                    self.window.load(&key).await?;
                    continue;
                }
                Plan::Run(task) => task,
                plan => return self.follow(plan, pending, origin).await,
            };
            let step = self.step(work, task)?;
            if let Some(outcome) = self.run(step, pending.attempts, others, ahead).await? {
                break outcome;
            }
        };
        match outcome {
            Ok(draft) => {
                let moment = moment_of(self.worker, work);
                self.queue_missed_for(&key, &draft, &moment).await?;
                self.window.apply(&key, draft, &moment)?;
                self.mark_done(work)?;
                if self.window.entry(&key)?.record.outbox.is_empty() {
                    self.finish(pending);
                } else {
                    self.senders_of(&key).push(pending);
                }
            }
            Err(failure) => self.park(pending, failure).await?,
        }
        self.end_step().await
    }

    pub(super) fn step(&self, work: &Work, task: Task) -> Result<Step<'a>, Error> {
        let entry = self.window.entry(&work.sequence)?;
        Ok(Step {
            sagas: self.sagas,
            worker: self.worker,
            record: Arc::clone(&entry.record),
            size: entry.size,
            work: work.clone(),
            task,
        })
    }

    /// Follows a plan that runs no handler.
    async fn follow(
        &mut self,
        plan: Plan,
        pending: Pending,
        origin: Origin<'_>,
    ) -> Result<(), WorkError> {
        let work = &pending.work;
        let key = &work.sequence;
        match plan {
            Plan::Queue(waits_for) => {
                self.queue(pending, waits_for).await?;
                return self.end_step().await;
            }
            Plan::Note => self.mark_done(work)?,
            Plan::Sweep => self.window.sweep(key)?,
            Plan::Stale => {
                let record = Arc::clone(&self.window.entry(key)?.record);
                if let (Origin::Letter(_), Some((_, early))) = (origin, record.deadline(work.id)) {
                    // This node's clock is behind that of the node which made the letter.
                    self.window.put_timer(&early.timer(key))?;
                }
                // Another log's router may have stored this timer, and be about to store the record.
                // Its write fails now, and its next attempt makes a new timer.
                if self.sagas.turn.is_some() {
                    self.window.touch(key)?;
                }
            }
            Plan::Nothing | Plan::Load(_) | Plan::Run(_) => {}
        }
        match self.senders.get_mut(key) {
            // A timer or a letter stays until the outbox is sent, to lead back here after a crash.
            Some(senders) if !matches!(origin, Origin::Log(_)) => senders.push(pending),
            _ => self.finish(pending),
        }
        self.end_step().await
    }

    /// Notes in the record that it has done this work.
    fn mark_done(&mut self, work: &Work) -> Result<(), Error> {
        let log = log_of(self.worker).to_owned();
        let record = self.window.edit_for_step(&work.sequence)?;
        if is_late(work) {
            record.late.push(late_id(work));
            return Ok(());
        }
        record.last_work = work.id;
        let handled = record.handled.entry(log).or_default();
        match &work.item {
            Item::Event(event) => handled.include(event),
            _ => {
                handled.raise(&Checkpoint::at(work.position));
                self.worker.runner.services.observer.deadline_fired(work.name());
            }
        }
        Ok(())
    }

    /// Stores and sends the steps so far, unless they can wait for more.
    async fn end_step(&mut self) -> Result<(), WorkError> {
        if self.is_stepwise() || self.window.is_full() {
            self.store_all().await?;
        } else if self.window.has_steps
            && self.first_step_at.get_or_insert_with(Instant::now).elapsed() > WINDOW_TIME
        {
            self.start_sending().await?;
        }
        if self.window.is_full() {
            self.window.forget_records();
        }
        Ok(())
    }

    /// Removes the timer or the letter of work that is done or skipped.
    pub(super) fn finish(&mut self, pending: Pending) {
        pending.timer.into_iter().for_each(|timer| self.remove_timer(timer));
        if pending.attempts.is_some() {
            self.window.remove_letter(pending.work.letter_id());
        }
    }

    fn remove_timer(&mut self, key: String) {
        self.window.change(Phase::AfterRecords, self.worker.runner.timers.slots.removing(key));
    }

    /// Makes failed work a letter, or stores its letter's new failure.
    pub(super) async fn park(
        &mut self,
        pending: Pending,
        failure: Failure,
    ) -> Result<(), WorkError> {
        let Failure { error, attempts, next } = failure;
        if matches!(next, Next::Skip) {
            self.finish(pending);
            return Ok(());
        }
        let Pending { work, .. } = &pending;
        if pending.attempts.is_none() {
            let letter = self.worker.letter_for(routed(&pending), &error, attempts, next);
            return self.add_letter(letter, pending).await;
        }
        let Some(mut stored) = self.worker.read_letter(work.letter_id()).await? else {
            return Ok(());
        };
        stored.value.attempts = attempts;
        self.worker.note_failure(&mut stored.value, &error, next);
        Ok(self.window.put_letter(&stored.value, Some(stored.version))?)
    }

    /// Makes work wait as a letter, though it has not failed.
    async fn queue(
        &mut self,
        pending: Pending,
        waits_for: Option<String>,
    ) -> Result<(), WorkError> {
        let mut letter = self.worker.letter_behind(routed(&pending));
        if let Some(other) = &waits_for {
            letter.error = format!(
                "whether it starts a saga depends on an earlier letter, of the sequence {other}"
            );
        }
        letter.waits_for = waits_for;
        if pending.attempts.is_none() {
            return self.add_letter(letter, pending).await;
        }
        let Some(stored) = self.worker.read_letter(letter.work.letter_id()).await? else {
            return Ok(());
        };
        let Letter { order, attempts, parked_at, .. } = stored.value;
        let letter = Letter { order, attempts, parked_at, ..letter };
        Ok(self.window.put_letter(&letter, Some(stored.version))?)
    }

    async fn add_letter(&mut self, mut letter: Letter, pending: Pending) -> Result<(), WorkError> {
        let Pending { work, route, .. } = &pending;
        if self.window.fence.is_none() && !self.worker.parked.lock().holds(&work.sequence) {
            // With no fence, only the record's version keeps out a frozen router's try at this work.
            self.window.touch(&work.sequence)?;
        }
        let is_guess = route.error.is_some();
        let may_be_handled = is_guess && work.position <= self.window.reached_before;
        self.finish(pending);
        let mut version = None;
        if is_guess && !may_be_handled && self.window.fence.is_none() {
            // If this node is frozen, its letter may land after a successor has handled the event.
            // So the letter claims otherwise only in a second write, which follows a look at the lease.
            letter.work.routing.iter_mut().for_each(|routing| routing.may_be_handled = true);
            self.window.put_letter(&letter, None)?;
            self.window.commit().await?;
            let Some(stored) = self.worker.read_letter(letter.work.letter_id()).await? else {
                return Ok(());
            };
            version = Some(stored.version);
        }
        letter.work.routing.iter_mut().for_each(|routing| routing.may_be_handled = may_be_handled);
        Ok(self.window.put_letter(&letter, version)?)
    }
}

/// The records that an event has yet to be given to.
#[derive(Clone, Copy)]
pub(super) struct Others<'a> {
    pub input: &'a Input,
    pub keys: &'a [String],
}

/// The work as its letter keeps it.
fn routed(pending: &Pending) -> Work {
    let Pending { work, route, .. } = pending;
    Work { routing: work.event().map(|_| route.routing(is_late(work))), ..work.clone() }
}

#[async_trait]
impl Dispatcher for Router<'_> {
    async fn handle_batch(&mut self, batch: &EventBatch) -> Result<(), WorkError> {
        let mut checkpoint = self.routed.checkpoint.clone();
        let mut inputs = Vec::new();
        for (index, event) in batch.events.iter().enumerate() {
            if checkpoint.covers(event) || !self.worker.runner.wants(event) {
                continue;
            }
            checkpoint.pass(event, batch.events.get(index + 1));
            inputs.push(Input {
                work: Work::of_event(event, String::new(), false),
                route: Arc::new(self.sagas.route(event)),
                source: Source::Log(checkpoint.clone()),
            });
        }
        self.take_all(&inputs).await?;
        self.routed.checkpoint.raise(&Checkpoint::at(batch.next));
        // On a log that is busy with other events, no next window may come for a long time.
        if inputs.is_empty() { self.store_all().await } else { Ok(()) }
    }

    async fn fire_timers(&mut self, now: Micros) -> Result<(), WorkError> {
        let timers = self.worker.due_timers(now).await?;
        if timers.is_empty() {
            return Ok(());
        }
        // A record may be swept, so the checkpoint is saved first. Otherwise a crash would repeat
        // that record's start event.
        self.store_all().await?;
        self.worker.save().await?;
        let route = Arc::<Route>::default();
        let input = |Stored { key, value: timer, .. }: Stored<Timer>| Input {
            source: match timer.work.item {
                Item::Sweep if timer.due == AT_ONCE => Source::Discard(key),
                _ => Source::Timer(key),
            },
            work: timer.work,
            route: Arc::clone(&route),
        };
        self.take_all(&timers.into_iter().map(input).collect::<Vec<_>>()).await?;
        self.store_all().await
    }

    async fn retry_letters(&mut self) -> Result<(), WorkError> {
        self.retry_due_letters().await
    }

    async fn flush(&mut self) -> Result<(), WorkError> {
        self.send_all().await?;
        // What was just sent has often caused events, and their window makes the next commit.
        let has_more = self.worker.runner.reads_log()
            && self.worker.runner.source.feed.head() > self.routed.checkpoint.position;
        if !has_more || self.worker.stop.is_cancelled() {
            self.store_all().await?;
            self.window.forget_records();
        }
        Ok(())
    }

    async fn tidy(&mut self) -> Result<(), WorkError> {
        self.remove_stale_hints().await
    }
}
