//! What a store shows of its processors, without their code.

use std::fmt;
use std::sync::Arc;

use serde::Serialize;
use uuid::Uuid;

use super::log_reader::{LogReader, last_event};
use super::slots::{Kinds, context_of};
use super::time::time_text;
use crate::clock::Clock;
use crate::error::Error;
use crate::message::{Naming, Position};
use crate::processor::ProcessorState;
use crate::processor::input_record::Inputs;
use crate::processor::letters::Letter;
use crate::saga::record::SagaRecord;
use crate::store::kinds::{INPUTS, PROCESSOR};
use crate::store::{Filter, RecordedEvent, Slots, Store, Stored};
use crate::work::Timer;
use crate::work::timers::OUTBOX;

const MOST_COUNTED: u64 = 10_000;
const LETTERS_SHOWN: usize = 5;

/// The end of the log, and every processor.
#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Status {
    /// The position of the last event, or 0.
    pub head: Position,
    /// When the last event happened.
    pub last_event_at: Option<String>,
    /// A copy or an import into this store has begun and not ended.
    pub is_unfinished_copy: bool,
    /// Every processor, in the order of their names.
    pub processors: Vec<ProcessorSummary>,
}

/// One processor's reading of one log.
#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct ProcessorSummary {
    /// `[prefix.]name[#generation][<context]`.
    pub name: String,
    /// `stopped`, `resetting`, `failing`, `running`, or `idle` while no node has a lease.
    pub state: &'static str,
    /// The least checkpoint of its segments. The outbox reads no log, and has none.
    pub position: Option<Position>,
    /// How many events that it handles follow `position`, if the processor reads this store's log.
    pub behind: Option<Count>,
    /// How many segments the processor has.
    pub segments: usize,
    /// The nodes with a lease.
    pub nodes: Vec<String>,
    /// The error that holds the processor up.
    pub error: Option<String>,
    /// Running sagas.
    pub sagas: Count,
    /// Deadlines, schedules and unsent commands.
    pub timers: Count,
    /// Dead letters.
    pub dead_letters: Count,
    /// The oldest dead letters that have themselves failed, and do not just wait behind another.
    pub failures: Vec<LetterSummary>,
}

/// A dead letter.
#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct LetterSummary {
    /// The id by which the letter is retried or discarded.
    pub id: Uuid,
    /// The type of the letter's event, or the name of its command or deadline.
    pub name: String,
    /// The stream or the saga that the letter holds up.
    pub sequence: String,
    /// The position of the letter's event, or else how far the log had been read.
    pub position: Position,
    /// How often the work has failed.
    pub attempts: u32,
    /// Why the work last failed.
    pub error: String,
}

/// A number that is counted up to 10,000.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Count(u64);

impl Count {
    fn has_room(self) -> bool {
        self.0 < MOST_COUNTED
    }

    fn add(&mut self, more: usize) {
        self.0 = MOST_COUNTED.min(self.0 + more as u64);
    }
}

impl fmt::Display for Count {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.0, if self.has_room() { "" } else { "+" })
    }
}

/// Reads the status of `store`.
///
/// # Errors
/// If the store fails, or a slot is damaged.
pub async fn status(store: &Arc<dyn Store>) -> Result<Status, Error> {
    let states = Slots::new(store, PROCESSOR);
    let mut processors = Vec::new();
    for Stored { key, value, .. } in states.list("").all().await? {
        processors.push(summary(store, key, value).await?);
    }
    let last = last_event(&**store).await?;
    Ok(Status {
        head: last.as_ref().map(|event| event.position).unwrap_or_default(),
        last_event_at: last.map(|event| time_text(event.data.timestamp())),
        is_unfinished_copy: crate::store::unfinished::transfer_into(&**store).await?.is_some(),
        processors,
    })
}

async fn summary(
    store: &Arc<dyn Store>,
    name: String,
    mut state: ProcessorState,
) -> Result<ProcessorSummary, Error> {
    state.expire(Clock::default().micros());
    let problem = state.segments.iter().find_map(|segment| segment.health.problem.as_ref());
    let error = problem.map(|problem| problem.text().to_owned());
    let activity = match &state {
        ProcessorState { is_stopped: true, .. } => "stopped",
        ProcessorState { is_resetting: true, .. } => "resetting",
        ProcessorState { nodes, .. } if nodes.is_empty() => "idle",
        _ if error.is_some() => "failing",
        _ => "running",
    };
    let position = (name.rsplit('.').next() != Some(OUTBOX)).then(|| state.position());
    let behind = match position.filter(|_| context_of(&name).is_none()) {
        Some(position) => Some(waiting(store, &name, position).await?),
        None => None,
    };
    let kinds = Kinds::of(&name);
    let running = |record: SagaRecord| record.sagas.iter().filter(|saga| !saga.has_ended).count();
    let sagas = count(Slots::new(store, kinds.sagas), running).await?;
    let timers =
        count(Slots::new(store, kinds.timers), |timer: Timer| timer.is_listed().into()).await?;
    let mut failures = Vec::new();
    let note = |Letter { work, attempts, error, .. }| {
        if attempts > 0 {
            let id = work.letter_id();
            let name = work.name().to_owned();
            let sequence = work.sequence;
            let position = work.position;
            failures.push(LetterSummary { id, name, sequence, position, attempts, error });
            failures.sort_by_key(|letter| letter.position);
            failures.truncate(LETTERS_SHOWN);
        }
        1
    };
    let dead_letters = count(Slots::new(store, kinds.letters), note).await?;
    let segments = state.segments.len();
    let nodes = state.nodes.into_keys().collect();
    Ok(ProcessorSummary {
        name,
        state: activity,
        position,
        behind,
        segments,
        nodes,
        error,
        sagas,
        timers,
        dead_letters,
        failures,
    })
}

/// Counts the events after `position` that the processor `name` handles. Which those are is not stored
/// for an edge's processor, nor by format 1, so there every event counts.
async fn waiting(store: &Arc<dyn Store>, name: &str, position: Position) -> Result<Count, Error> {
    let name = name.split_once('#').map_or(name, |(name, _generation)| name);
    let Some(stored) = Slots::<Inputs>::new(store, INPUTS).read(name).await? else {
        return count_events(LogReader::new(&**store, position, Filter::all()), |_| true).await;
    };
    let naming = Naming::new(name.rsplit_once('.').map_or("", |(prefix, _)| prefix))?;
    let mut inputs = stored.value.inputs;
    inputs.retain(|input| !input.is_dropped);
    let filter = Filter::union(&inputs.iter().map(|one| one.filter(&naming)).collect::<Vec<_>>());
    count_events(LogReader::new(&**store, position, filter), |event| {
        inputs.iter().any(|input| input.matches(&event.stream, event.data.event_type(), &naming))
    })
    .await
}

async fn count_events(
    mut log: LogReader<'_>,
    counts: impl Fn(&RecordedEvent) -> bool,
) -> Result<Count, Error> {
    let mut count = Count::default();
    while count.has_room()
        && let Some(page) = log.page().await?
    {
        count.add(page.iter().filter(|event| counts(event)).count());
    }
    Ok(count)
}

async fn count<T: Serialize + serde::de::DeserializeOwned>(
    slots: Slots<T>,
    mut weigh: impl FnMut(T) -> usize,
) -> Result<Count, Error> {
    let mut listing = slots.list("");
    let mut count = Count::default();
    while count.has_room()
        && let Some(stored) = listing.next().await?
    {
        count.add(weigh(stored.value));
    }
    Ok(count)
}
