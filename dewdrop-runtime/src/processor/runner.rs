//! One processor's reading of one log, as all its tasks on this node share it.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore, watch};
use tokio_util::sync::CancellationToken;

use super::consumer::{Consumer, Transactional};
use super::definition::ProcessorSpec;
use super::input_record::InputRecord;
use super::letters::Letter;
use super::releases::Releases;
use super::state::{ProcessorState, Segment};
use super::state_slot::StateSlot;
use super::worker::Worker;
use crate::clock::Micros;
use crate::config::ProcessorOptions;
use crate::error::Error;
use crate::handler::Services;
use crate::handler::context::Host;
use crate::message::{AnyEvent, Position};
use crate::store::guarded::is_in_log;
use crate::store::kinds::{LETTER, of_processor};
use crate::store::{Filter, Slots};
use crate::work::effect::Effect;
use crate::work::timers::OUTBOX;
use crate::work::{Rejection, Timers, Work};

pub(crate) struct Runner {
    pub name: Arc<str>,
    /// The processor's name in `Waits`, which finds handlers that wait for one another.
    pub actor: Arc<str>,
    pub services: Arc<Services>,
    /// The services of the tenant whose log this runner reads.
    pub source: Arc<Services>,
    /// The name of `source`, if it is another context.
    pub context: Option<String>,
    pub consumer: Arc<dyn Consumer>,
    pub timers: Arc<Timers>,
    pub is_inline: bool,
    /// Matches the events that this program handles. `other_inputs` has one for every release.
    pub(crate) filter: Arc<Filter>,
    pub(super) releases: Releases,
    pub(crate) options: ProcessorOptions,
    pub runs_here: bool,
    pub(crate) state: StateSlot,
    pub(crate) letters: Slots<Letter>,
    pub(super) segments: u32,
    pub(super) starts_at_end: bool,
    /// Whether the checkpoint has been found to belong to the log. From then on, the log's tail
    /// guard notices any loss.
    fits_log: AtomicBool,

    pub(super) workers: Mutex<Vec<Weak<Worker>>>,
    /// For an inline model, a position up to which its rows are known to reflect the log.
    pub(super) applied_to: AtomicU64,
    /// For a stored view: a position that a wait has reached, and what that wait found.
    pub(super) last_reached: Mutex<Option<(Position, Reached)>>,
    /// How often this node's workers have had to start over, and the last cause.
    pub(super) failures: Mutex<(u64, Option<Error>)>,
    /// Ends the pause of a stored view's worker after a failure.
    pub(super) retry_now: Notify,
    /// Set from start-up until the letters that have waited for this release are retried.
    pub(super) owes_letters: AtomicBool,
    pub(super) has_every_segment: AtomicBool,
    /// When this node's lease runs out.
    pub(super) leased_until: watch::Sender<Micros>,
    /// Limits how many attempts run at once on this node, to the `concurrency` option.
    pub(crate) permits: Semaphore,
    /// Asks the coordinator to synchronise with the stored state at once.
    pub(super) wake_coordinator: Notify,
    /// Tells waiters that a worker has run out of work, or that the stored state has changed.
    pub(crate) changed: watch::Sender<()>,
    /// Cancelled when the processor is detached, which ends its work on this node for good.
    pub(crate) detached: CancellationToken,
    /// The error for shutdown to report: a handler timed out while its worker was stopping, or the
    /// last checkpoint could not be saved.
    pub(crate) shutdown_error: Mutex<Option<Error>>,
}

/// What a runner is made of.
pub(crate) struct RunnerParts {
    pub name: Arc<str>,
    pub spec: ProcessorSpec,
    pub consumer: Arc<dyn Consumer>,
    pub filter: Filter,
    /// If the runner reads another context's log, that context's name and services.
    pub source: Option<(String, Arc<Services>)>,
    /// Set if something else adds timers too, as for sagas and the outbox. Otherwise the runner
    /// makes its own `Timers`.
    pub timers: Option<Arc<Timers>>,
    /// Set for the processor of a component.
    pub inputs: Option<InputRecord>,
}

/// The outcome of a wait for a stored view to reflect a position in the log.
#[derive(Clone, Copy)]
pub(crate) struct Reached {
    /// Rows that are stored with this checkpoint, or a later one, reflect that position. It may be
    /// before the position, since a checkpoint is not saved for events that no handler takes.
    pub checkpoint: Position,
    /// Where the replay ends that the wait has seen out, if there was one.
    pub(super) replay_end: Position,
    /// Whether this comes from an earlier wait, since when the view may have begun to fail.
    pub(super) is_remembered: bool,
}

impl Runner {
    pub(crate) fn new(services: &Arc<Services>, parts: RunnerParts) -> Arc<Self> {
        let RunnerParts { name, spec, consumer, filter, source, timers, inputs } = parts;
        let filter = Arc::new(filter);
        let settings = &services.settings;
        let options = settings.processors.get(&*name).cloned().unwrap_or_default();
        let (context, source) = source.unzip();
        let mut key = consumer
            .view()
            .map_or_else(|| services.naming.category(&name), |view| view.key.to_owned());
        key.extend(context.iter().flat_map(|context| ["<", context]));
        let model = consumer.row_store();
        let state_store = model.unwrap_or(&services.store);
        let source = source.unwrap_or_else(|| Arc::clone(services));
        let other_log =
            (!Arc::ptr_eq(state_store, &source.store)).then(|| Arc::clone(&source.feed.guard));
        let concurrency =
            options.concurrency.map_or(Semaphore::MAX_PERMITS, |count| count as usize);
        Arc::new(Self {
            actor: actor_named(&name),
            name,
            services: Arc::clone(services),
            source,
            context,
            timers: timers.unwrap_or_else(|| Timers::new(state_store, &key)),
            letters: Slots::new(state_store, of_processor(LETTER, &key)),
            state: StateSlot::new(state_store, key, model.map(|_| settings.lease), other_log),
            is_inline: spec.is_inline,
            releases: Releases::new(inputs, consumer.deadline_handlers(), &filter),
            filter,
            runs_here: options.runs_here.unwrap_or(settings.runs_processors),
            segments: options.segments.filter(|_| !spec.is_inline).unwrap_or(spec.segments),
            starts_at_end: spec.starts_at_end,
            fits_log: false.into(),
            options,
            consumer,
            workers: Mutex::default(),
            applied_to: 0.into(),
            last_reached: Mutex::default(),
            failures: Mutex::default(),
            retry_now: Notify::new(),
            owes_letters: false.into(),
            has_every_segment: false.into(),
            leased_until: watch::Sender::new(Micros::MIN),
            permits: Semaphore::new(concurrency),
            wake_coordinator: Notify::new(),
            changed: watch::Sender::new(()),
            detached: CancellationToken::new(),
            shutdown_error: Mutex::default(),
        })
    }

    pub(super) async fn is_past_the_end(&self, position: Position) -> Result<bool, Error> {
        let feed = &self.source.feed;
        Ok(position > feed.head() && position > feed.refresh_head().await?)
    }

    /// Fails if the checkpoint covers events that the log no longer has.
    pub(super) async fn check_fits_log(&self, state: &ProcessorState) -> Result<(), Error> {
        let seen = state.last_seen.map_or(Position::START, |seen| seen.position);
        let mut fits = !self.is_past_the_end(state.furthest().max(seen)).await?;
        if let Some(seen) = state.last_seen.filter(|_| fits) {
            fits = is_in_log(&*self.source.store, seen).await?;
        }
        self.fits_log.store(fits, Ordering::Release);
        if fits {
            return Ok(());
        }
        let message = format!(
            "`{}` has handled events that the log no longer has, as after a restore or a failover; reset it",
            self.name
        );
        Err(Error::store(message))
    }

    /// Whether the runner's checkpoint is in another store than the log that it reads.
    pub(crate) fn is_apart_from_log(&self) -> bool {
        self.state.other_log.is_some()
    }

    pub(super) fn is_known_to_fit_log(&self) -> bool {
        self.fits_log.load(Ordering::Acquire)
    }

    /// How often another server has taken over the store that has the checkpoint.
    pub(crate) fn server_changes(&self) -> u64 {
        self.state.server_changes()
    }

    /// Removes the runner's dead letters, timers and state from the store.
    #[cfg(feature = "edge")]
    pub(crate) async fn forget(&self) -> Result<(), Error> {
        self.letters.clear().await?;
        self.timers.slots.clear().await?;
        self.state.slots.remove(&self.state.key).await
    }

    pub(super) fn inline_model(&self) -> Option<&dyn Transactional> {
        self.consumer.transactional().filter(|_| self.is_inline)
    }

    pub(crate) fn reads_log(&self) -> bool {
        *self.filter != Filter::default()
    }

    /// Whether the runner reads events of this type, whichever stream they are in.
    pub(crate) fn reads_type(&self, name: &str) -> bool {
        self.filter.matches("", name)
    }

    /// The outbox takes a lease only while it has work, so that an application which sends nothing
    /// writes nothing.
    pub(crate) fn is_on_demand(&self) -> bool {
        *self.name == *OUTBOX
    }

    /// How many of the stored segments one worker holds.
    pub(super) fn segments_per_worker(&self, state: &ProcessorState) -> usize {
        if self.consumer.holds_every_segment() { state.segments.len() } else { 1 }
    }

    /// Whether the event is to be handled, or to be parked for a release that knows its type.
    pub(crate) fn wants(&self, event: &AnyEvent) -> bool {
        let is_handled = self.consumer.handles(event)
            && self.filter.matches(event.stream(), event.event_type())
            && self.source.naming.owns(event.stream());
        is_handled || !self.inputs_of_unknown(event).is_empty()
    }

    pub(crate) fn work_for(&self, segment: &Segment, event: &AnyEvent, sequence: String) -> Work {
        let is_replay = segment.is_replay(&sequence, event)
            || self.source.observer.is_history(event.position());
        Work::of_event(event, sequence, is_replay)
    }

    /// Makes the event of a letter or a timer readable, with its personal values.
    pub(crate) async fn bind(&self, work: &mut Work) -> Result<(), Error> {
        work.bind(&self.source.catalog);
        self.source.keyring.attach(work.event().map_or(&[], std::slice::from_ref)).await
    }

    /// Delivers an effect, and gives its rejection if it was refused.
    pub(crate) async fn deliver(
        &self,
        host: &Arc<dyn Host>,
        effect: &Effect,
    ) -> Result<Option<Rejection>, Error> {
        self.services.waits.run_as(&self.actor, Arc::clone(host).deliver(effect)).await
    }

    pub(super) fn local_workers(&self) -> Vec<Arc<Worker>> {
        self.workers.lock().iter().filter_map(Weak::upgrade).collect()
    }

    /// Wakes the coordinator, and whoever waits for the processor's state to change.
    pub(crate) fn announce(&self) {
        self.wake_coordinator.notify_one();
        self.changed.send_replace(());
    }
}

pub(super) fn actor_named(processor: &str) -> Arc<str> {
    format!("the processor `{processor}`").into()
}
