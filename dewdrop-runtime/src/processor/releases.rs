//! How a runner treats the events that only another release of the program handles.
//!
//! Invariant: a checkpoint passes such an event only after it is parked, if this program does not
//! know its type, or after a warning, if it does. A node that handles more takes the lease, which
//! keeps both rare.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::consumer::WorkError;
use super::input::{Input, stored_field};
use super::input_record::{COPY_LASTS, InputRecord};
use super::letters::Letter;
use super::runner::Runner;
use super::state::{ProcessorState, Rank};
use crate::clock::later;
use crate::config::Retry;
use crate::error::Error;
use crate::message::{AnyEvent, Position};
use crate::store::Filter;
use crate::work::Work;

/// This node's copy of what the other releases handle.
#[derive(PartialEq)]
pub(crate) struct OtherInputs {
    inputs: Vec<Input>,
    /// Matches the events of every release.
    pub filter: Arc<Filter>,
    pub rank: Rank,
}

pub(super) struct Releases {
    /// `None` for the outbox and for attached processors, whose inputs no program decides.
    record: Option<InputRecord>,
    /// How many deadline handlers this program has, which count towards its rank.
    deadlines: usize,
    /// The copy, and when the read that gave it began.
    copy: Mutex<(Arc<OtherInputs>, Option<Instant>)>,
}

impl Releases {
    pub(super) fn new(record: Option<InputRecord>, deadlines: usize, filter: &Arc<Filter>) -> Self {
        let filter = Arc::clone(filter);
        let others = OtherInputs { inputs: Vec::new(), filter, rank: Rank::default() };
        Self { record, deadlines, copy: Mutex::new((Arc::new(others), None)) }
    }
}

impl Runner {
    pub(crate) fn other_inputs(&self) -> Arc<OtherInputs> {
        Arc::clone(&self.releases.copy.lock().0)
    }

    /// Whether any release has a handler that this program lacks.
    fn has_other_inputs(&self) -> bool {
        !self.releases.copy.lock().0.inputs.is_empty()
    }

    /// `None` for a processor that is the same in every release.
    pub(super) fn rank(&self) -> Option<Rank> {
        self.releases.record.as_ref().map(|_| self.releases.copy.lock().0.rank)
    }

    /// As `read_other_inputs`, for events that this node has written itself.
    pub(crate) async fn recent_other_inputs(&self) -> Result<Arc<OtherInputs>, Error> {
        let (others, read_at) = self.releases.copy.lock().clone();
        if read_at.is_some_and(|time| time.elapsed() < COPY_LASTS) {
            return Ok(others);
        }
        self.read_other_inputs().await
    }

    /// Reads the record again. The result is the same `Arc` for as long as nothing changes.
    pub(crate) async fn read_other_inputs(&self) -> Result<Arc<OtherInputs>, Error> {
        let Some(record) = &self.releases.record else { return Ok(self.other_inputs()) };
        let started = Instant::now();
        let mut inputs = record.read().await?.inputs;
        let is_known = |input: &&Input| {
            input.takes_any || input.event_type.as_deref().is_none_or(|name| self.knows(name))
        };
        // Dropped inputs count too. A rank then never falls as the record grows, so a node whose
        // copy is old outranks no node of its own release.
        let rank = Rank {
            known: inputs.iter().filter(is_known).count(),
            handled: record.own.len() + self.releases.deadlines,
        };
        let retired = &self.services.settings.retired;
        let is_retired = |input: &Input| {
            [&input.event_type, &input.category].into_iter().flatten().any(|n| retired.contains(n))
        };
        inputs.retain(|input| !input.is_dropped && !record.is_own(input) && !is_retired(input));
        let filters: Vec<_> = inputs.iter().map(|one| one.filter(&self.source.naming)).collect();
        let filter = Arc::new(Filter::union(filters.iter().chain([&*self.filter])));
        let others = OtherInputs { inputs, filter, rank };
        let mut copy = self.releases.copy.lock();
        if copy.1 <= Some(started) {
            copy.1 = Some(started);
            if *copy.0 != others {
                copy.0 = Arc::new(others);
            }
        }
        Ok(Arc::clone(&copy.0))
    }

    /// Stores this program's inputs at start-up, and asks for the lease if its holder handles less.
    pub(super) async fn declare_inputs(&self, state: &ProcessorState) -> Result<(), Error> {
        let Some(record) = &self.releases.record else { return Ok(()) };
        let passed = if self.starts_at_end { Position::START } else { state.furthest() };
        let has_added = record.declare(passed).await?;
        self.owes_letters.store(self.has_letters_to_take_up(state), Ordering::Release);
        let settings = &self.services.settings;
        let now = settings.clock.micros();
        let has_other_nodes = state.nodes.values().any(|&until| until > now);
        if has_other_nodes && self.runs_here && !state.ranks.is_empty() {
            let rank = self.read_other_inputs().await?.rank;
            let node = &self.services.node_id;
            // Before `start` returns, so that the holder passes nothing that is stored afterwards.
            let ask = |state: &mut ProcessorState| {
                if state.has_lower_rank(rank, now) {
                    state.nodes.insert(node.clone(), later(now, settings.lease));
                    state.ranks.insert(node.clone(), rank);
                }
            };
            if state.has_lower_rank(rank, now) {
                self.state.update(ask).await?;
            }
        }
        if has_added && (has_other_nodes || self.is_inline) {
            tokio::time::sleep(COPY_LASTS).await;
        }
        Ok(())
    }

    /// Whether this program has the event type, or has retired it.
    pub(super) fn knows(&self, event_type: &str) -> bool {
        self.source.catalog.kind_named(event_type).is_some()
            || self.services.settings.retired.contains(event_type)
    }

    /// The inputs by which another release handles `event`, if this program does not know its type.
    pub(crate) fn inputs_of_unknown(&self, event: &AnyEvent) -> Vec<Input> {
        if event.kind().is_some() || !self.has_other_inputs() {
            return Vec::new();
        }
        let is_it = |input: &&Input| !input.takes_any && input.has(event, &self.source.naming);
        self.other_inputs().inputs.iter().filter(is_it).cloned().collect()
    }

    /// Whether work on `event` has to wait for a release that knows its type.
    pub(crate) fn lacks_type_of(&self, event: &AnyEvent) -> bool {
        event.kind().is_none()
            && self.releases.record.is_some()
            && !self.knows(event.event_type())
            && (!self.consumer.handles(event) || !self.inputs_of_unknown(event).is_empty())
    }

    /// Fails if work on `event` has to wait for a release that knows its type.
    pub(crate) fn check_type_of(&self, event: &AnyEvent) -> Result<(), Error> {
        if !self.lacks_type_of(event) {
            return Ok(());
        }
        let name = event.event_type();
        Err(Error::decoding(format!(
            "this program does not know the {event}, which another release of `{}` handles; a \
             release that knows the type retries it by itself. If the type is gone for good, add \
             `.retired([{name:?}])` to the builder",
            self.name
        )))
    }

    /// As `check_type_of`, for a batch of work.
    pub(crate) fn check_types(&self, works: &[Work]) -> Result<(), WorkError> {
        let mut events = works.iter().enumerate().filter_map(|(at, one)| Some((at, one.event()?)));
        events.try_for_each(|(at, event)| {
            let failed = |error| WorkError::Failed { error, retry: Retry::default(), at };
            self.check_type_of(event).map_err(failed)
        })
    }

    /// Fails if `event` cannot be parked, since this program can tell neither its type nor its
    /// sequence. With a guess, later events of that sequence would overtake it, and two segments
    /// could each leave it to the other.
    pub(crate) fn check_key_of(&self, event: &AnyEvent) -> Result<(), WorkError> {
        if self.inputs_of_unknown(event).iter().all(|input| input.shows_key_of(event)) {
            return Ok(());
        }
        let waits = |error: Error| error.during("it waits, since it cannot read an event's key");
        self.check_type_of(event).map_err(waits).map_err(WorkError::Outage)
    }

    /// The sequence of an event. For a type that this program does not know, it is read from the
    /// field that the other release has named.
    pub(crate) fn sequence_of(&self, event: &AnyEvent) -> String {
        match self.inputs_of_unknown(event).into_iter().find_map(|input| input.field) {
            Some(field) => {
                stored_field(event, &field).unwrap_or_else(|| event.sequence().to_owned())
            }
            None => self.consumer.sequence(event),
        }
    }

    /// The inputs of other releases that have one of `events`, each with the first such event.
    pub(crate) fn missed_inputs<'a>(
        &self,
        others: &'a OtherInputs,
        events: impl Iterator<Item = &'a AnyEvent> + Clone,
    ) -> Vec<(&'a Input, &'a AnyEvent)> {
        let first = |input: &'a Input| {
            Some((input, events.clone().find(|event| input.has(event, &self.source.naming))?))
        };
        others.inputs.iter().filter_map(first).collect()
    }

    /// Warns of the inputs whose events are about to be passed over and not parked, and stores that
    /// they are. The warning thus comes once, and again when a release that has them starts.
    pub(crate) async fn pass_over(&self, missed: &[(&Input, &AnyEvent)]) -> Result<(), Error> {
        let Some(record) = &self.releases.record else { return Ok(()) };
        let passed =
            missed.iter().filter(|(input, event)| input.takes_any || event.kind().is_some());
        let (inputs, events): (Vec<_>, Vec<_>) = passed.copied().unzip();
        let Some(first) = events.iter().min_by_key(|event| event.position()) else { return Ok(()) };
        let types: BTreeSet<_> = events.iter().map(|e| e.event_type()).collect();
        tracing::warn!(
            "`{}` passes over events of the types {types:?} from position {} on, which another \
             release has a handler for; if that handler was not removed on purpose, deploy that \
             release and reset `{0}`",
            self.name,
            first.position()
        );
        record.drop_inputs(&inputs).await?;
        self.read_other_inputs().await.map(drop)
    }

    /// As `pass_over`, for a letter that is about to be retried.
    pub(crate) async fn pass_over_letter(&self, letter: &Letter) -> Result<(), Error> {
        let others = self.other_inputs();
        let missed = self.missed_inputs(&others, letter.work.event().into_iter());
        self.pass_over(&missed).await
    }

    /// Whether the stored state counts letters that wait for a type which this program knows.
    pub(super) fn has_letters_to_take_up(&self, state: &ProcessorState) -> bool {
        let mut unknown = state.segments.iter().flat_map(|segment| &segment.health.unknown_types);
        unknown.any(|event_type| self.knows(event_type))
    }

    /// Whether this node leaves the segments to a node whose release handles more.
    pub(super) fn is_outranked(&self, state: &ProcessorState) -> bool {
        let now = self.services.settings.clock.micros();
        self.rank().is_some_and(|rank| state.has_higher_rank(&self.services.node_id, rank, now))
    }

    /// Whether this node has all segments, or will have once their holders have given way.
    pub(super) fn is_to_run_here(&self, state: &ProcessorState) -> bool {
        let now = self.services.settings.clock.micros();
        self.runs_here
            && !self.is_outranked(state)
            && !state.is_held_against(&self.services.node_id, self.rank(), now)
    }
}
