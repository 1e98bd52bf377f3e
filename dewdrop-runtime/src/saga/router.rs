//! The router: it takes a saga type's events and timers in order, a window at a time.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use foldhash::{HashMap, HashSet};
use tokio::time::Instant;
use uuid::Uuid;

use super::event_index::EventIndex;
use super::plan::{Origin, Start};
use super::route::Route;
use super::saga_type::SagaType;
use super::sending::Sending;
use super::step::{StepResult, Takers, moment_of};
use super::window::{Window, distinct};
use crate::clock::Micros;
use crate::error::Error;
use crate::feed::EventBatch;
use crate::limits::PAGE_EVENTS;
use crate::message::Position;
use crate::processor::worker::Worker;
use crate::processor::{Checkpoint, Dispatcher, WorkError};
use crate::store::Stored;
use crate::work::timers::AT_ONCE;
use crate::work::{Item, Timer, Work};

/// The most events or timers whose records are read together.
pub(super) const WINDOW: usize = PAGE_EVENTS;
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
    /// False once it is known that no rejection handler takes what the work has sent.
    pub may_handle_refusal: bool,
}

impl Pending {
    pub(super) fn new(work: Work, route: Arc<Route>) -> Self {
        Self { work, route, timer: None, attempts: None, may_handle_refusal: true }
    }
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
    /// The outcomes of steps that ran ahead of their turn, by the ids that their letters would
    /// have.
    pub early: HashMap<Uuid, (Basis, Result<StepResult, WorkError>)>,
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
        // Format 1 may have left segments at different positions, and those ahead are passed over.
        let ahead = self.worker.segment.ahead.iter().map(|part| part.checkpoint.position);
        let last = ahead.fold(self.worker.parked.lock().last_position(), Position::max);
        self.routed.checkpoint.position < last && last <= self.worker.runner.source.feed.head()
    }

    async fn take(&mut self, input: &Input, ahead: &[Input]) -> Result<(), WorkError> {
        let Input { work, source, .. } = input;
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
                self.drop_deadline(&work.sequence, work.id).await?;
                // Any later letter sends the outbox itself, or leaves a timer like this one.
                if self.worker.parked.lock().holds(&work.sequence) {
                    self.remove_timer(timer.clone());
                    return Ok(());
                }
                timer
            }
        };
        self.take_timer(work, timer, ahead).await
    }

    /// Does the work of the timer with this key, at the router's place in the log.
    pub(super) async fn take_timer(
        &mut self,
        work: &Work,
        key: &str,
        ahead: &[Input],
    ) -> Result<(), WorkError> {
        let work = Work { position: self.routed.checkpoint.whole(), ..work.clone() };
        let pending = Pending { timer: Some(key.to_owned()), ..Pending::new(work, Arc::default()) };
        self.take_step(pending, Origin::Timer(key), None, ahead).await
    }

    async fn take_event(&mut self, input: &Input, ahead: &[Input]) -> Result<(), WorkError> {
        let route = &input.route;
        let parked_by = self.worker.parked.lock().routed_otherwise(&input.work, route.keys());
        if parked_by.is_some() {
            // Another program has parked the event by other values. The letter's retry routes it
            // afresh.
            return Ok(());
        }
        for value in route.keys() {
            self.window.complete_index(value).await?;
        }
        let mut keys = self.candidates(route).unwrap_or_default();
        let mut were_held = Vec::new();
        if route.may_start() {
            // A refusal or a deadline may end the saga that has the value, so those go first.
            for key in &keys {
                self.catch_record_up(&self.pending_event(input, key)).await?;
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
            // The records that can start nothing go first, so that a repeat after a crash knows
            // that too.
            let is_held =
                |key: &String| route.keys().zip(&were_held).any(|(own, held)| own == key && *held);
            keys.sort_by_key(|key| !is_held(key));
        }
        let mut done = 0;
        while done < keys.len() {
            let pending = self.pending_event(input, &keys[done]);
            if !route.may_start() {
                self.catch_record_up(&pending).await?;
            }
            done += 1;
            let others = Others { input, keys: &keys[done..] };
            self.take_step(pending, Origin::Log(&were_held), Some(others), ahead).await?;
            if done == keys.len() {
                // A refusal or a deadline may have given another saga one of the values meanwhile.
                let seen: HashSet<_> = keys.iter().collect();
                let mut more = self.candidates(route).unwrap_or_default();
                more.retain(|key| !seen.contains(key));
                keys.extend(more);
            }
        }
        Ok(())
    }

    /// The keys of the records that may take an event: for each value, its own and then the others.
    /// `None` if the index has not been read far enough.
    pub(super) fn candidates(&self, route: &Route) -> Option<Vec<String>> {
        let mut keys = Vec::new();
        for value in route.keys() {
            keys.push(value.clone());
            keys.extend_from_slice(self.window.hinted(value)?);
        }
        Some(if keys.len() > 1 { distinct(keys) } else { keys })
    }

    pub(super) fn pending_event(&self, input: &Input, key: &str) -> Pending {
        let work = match input.work.event() {
            Some(event) => self.worker.runner.work_for(&self.worker.segment, event, key.to_owned()),
            None => input.work.clone(),
        };
        Pending::new(work, Arc::clone(&input.route))
    }
}

/// The records that an event has yet to be given to.
#[derive(Clone, Copy)]
pub(super) struct Others<'a> {
    pub input: &'a Input,
    pub keys: &'a [String],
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
            self.worker.runner.check_key_of(event)?;
            checkpoint.pass(event, batch.events.get(index + 1));
            inputs.push(Input {
                work: Work::of_event(event, String::new(), false),
                route: Arc::new(self.sagas.route(&self.worker.runner, event)),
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
