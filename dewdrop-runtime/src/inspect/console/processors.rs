//! Each processor's state on all nodes, and what an operator can do to it.

use std::collections::BTreeSet;
use std::time::Duration;

use futures_util::future::join_all;
use serde::Serialize;
use serde_json::{Value, json};

use super::{AsText, iso_of, seconds_between, within};
use crate::clock::{Micros, to_micros};
use crate::edge::Edge;
use crate::engine::processors::ProcessorGroup;
use crate::error::Error;
use crate::processor::status::{MOST_COUNTED, SegmentStatus};
use crate::processor::{ProcessorState, ProcessorStatus, Runner};
use crate::view::model::View;
use crate::work::Item;
use crate::work::timers::{AT_ONCE, OUTBOX};

/// How many processors' states are read at a time. Each reading may hold a page of events.
const AT_A_TIME: usize = 4;
/// Work that has waited for longer than this is behind.
pub(super) const BEHIND_SECONDS: f64 = 30.0;

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) enum State {
    /// Its status cannot be read.
    Unknown,
    Stopped,
    Failing,
    /// No node is willing to run it.
    Unowned,
    Rebuilding,
    Behind,
    Running,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct ProcessorReport {
    pub name: String,
    pub kind: &'static str,
    pub state: State,
    pub error: Option<String>,
    /// What `reset` takes: `start`, `time` or `position`, each with those before it.
    reset: Option<&'static str>,
    /// Why there is no `reset`.
    why_no_reset: Option<&'static str>,
    can_stop: bool,
    pub segments: Vec<SegmentReport>,
    #[serde(flatten)]
    pub figures: Option<Figures>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Figures {
    is_stopped: bool,
    is_replaying: bool,
    pub lag: u64,
    /// Whether counting stopped before the log's end.
    pub has_more_lag: bool,
    /// How long its oldest event, or its first timer that is due, has waited.
    pub lag_seconds: f64,
    /// How much of a replay is done, from 0 to 1.
    pub progress: Option<f64>,
    pub dead_letters: usize,
    can_retry: bool,
    /// The nodes with a lease, in any generation.
    pub nodes: BTreeSet<String>,
    pub generations: Vec<GenerationReport>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct GenerationReport {
    id: String,
    pub is_own: bool,
    pub is_in_use: bool,
    pub is_stopped: bool,
    pub error: Option<String>,
    tables: Vec<String>,
    position: AsText,
    replay_until: Option<AsText>,
    nodes: Vec<String>,
    last_run: String,
    dropped_after: String,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct SegmentReport {
    index: usize,
    context: Option<String>,
    pub owner: Option<String>,
    position: AsText,
    lag: u64,
    lag_seconds: f64,
    replay_until: Option<AsText>,
    error: Option<String>,
}

impl Edge {
    /// Every processor's status. One that takes longer than `patience` to read has only an error.
    pub async fn processors(&self, patience: Duration) -> Value {
        json!(self.processor_reports(patience).await)
    }

    pub(super) async fn processor_reports(&self, patience: Duration) -> Vec<ProcessorReport> {
        // All share one deadline, so a store that hangs costs `patience` once.
        let turns = tokio::sync::Semaphore::new(AT_A_TIME);
        let groups: Vec<_> = self.handle.engine.groups().collect();
        let now = self.handle.engine.services.settings.clock.micros();
        let report = async |group: &ProcessorGroup| {
            let read = async {
                let _turn = turns.acquire().await;
                read(group, now).await
            };
            let blank = blank_report(group);
            match within(patience, read).await {
                Ok(reading) => reading.into_report(group, blank, now),
                Err(error) => ProcessorReport { error: Some(error.to_string()), ..blank },
            }
        };
        let reports: Vec<_> = groups.iter().map(|group| report(group)).collect();
        join_all(reports).await
    }
}

/// What the program alone says of a processor.
fn blank_report(group: &ProcessorGroup) -> ProcessorReport {
    let is_inline = group.runners.iter().any(|runner| runner.is_inline);
    let kind = match group {
        ProcessorGroup { sagas: Some(_), .. } => "saga",
        ProcessorGroup { view: Some(_), .. } => "stored view",
        ProcessorGroup { sql_model: Some(_), .. } if is_inline => "inline SQL model",
        ProcessorGroup { sql_model: Some(_), .. } => "SQL model",
        _ if *group.name == *OUTBOX => "outbox",
        _ => "processor",
    };
    let logs = group.runners.iter().filter(|runner| runner.reads_log()).count();
    let mut models = group.runners.iter().filter_map(|runner| runner.consumer.transactional());
    let reset = match logs {
        0 => Err("It reads no log, so it has nothing to handle again."),
        _ if group.sagas.is_some() => Err("A saga would send everything again."),
        _ if models.any(|model| !model.can_reset()) => Err("It has no `#[reset_handler]`."),
        _ if group.view.is_some() => Ok("start"),
        1 => Ok("position"),
        _ => Ok("time"),
    };
    ProcessorReport {
        name: group.name.to_string(),
        kind,
        state: State::Unknown,
        error: None,
        reset: reset.ok(),
        why_no_reset: reset.err(),
        can_stop: !is_inline,
        segments: Vec::new(),
        figures: None,
    }
}

/// What the store says of a processor.
#[derive(Default)]
struct Reading {
    statuses: Vec<ProcessorStatus>,
    /// When its first timer fell due, if one has.
    due_since: Option<Micros>,
    nodes: BTreeSet<String>,
    has_node: bool,
    generations: Vec<GenerationReport>,
    /// Why its timers or its generations cannot be read, which must not hide its status.
    error: Option<Error>,
}

async fn read(group: &ProcessorGroup, now: Micros) -> Result<Reading, Error> {
    let mut reading = Reading::default();
    for runner in &group.runners {
        reading.statuses.push(runner.status().await?);
        match due_since(runner, now).await {
            Ok(since) => reading.due_since = reading.due_since.into_iter().chain(since).min(),
            Err(error) => reading.error = Some(error),
        }
        let state = runner.state.read().await?;
        reading.nodes.extend(live_nodes(&state, now));
        reading.has_node |= runner.runs_here || runner.is_inline || !reading.nodes.is_empty();
    }
    if let Some(view) = &group.view {
        reading.error = reading.add_generations(view, now).await.err().or(reading.error);
    }
    Ok(reading)
}

fn live_nodes(state: &ProcessorState, now: Micros) -> Vec<String> {
    state.nodes.keys().filter(|node| state.is_live(node, now)).cloned().collect()
}

async fn due_since(runner: &Runner, now: Micros) -> Result<Option<Micros>, Error> {
    let Some(timer) = runner.timers.slots.first().await? else { return Ok(None) };
    let due = match (timer.value.due, &timer.value.work.item) {
        (AT_ONCE, Item::Effects(effects)) => effects.first().map(|effect| effect.decided_at),
        (AT_ONCE, _) => None,
        (due, _) => Some(due),
    };
    Ok(due.filter(|&due| due <= now))
}

impl Reading {
    async fn add_generations(&mut self, view: &View, now: Micros) -> Result<(), Error> {
        for generation in view.generations().await? {
            let state = &generation.state;
            let nodes = live_nodes(state, now);
            let position = state.position();
            let built_at = crate::processor::state::replay_end(state.segments.first());
            self.nodes.extend(nodes.clone());
            let mut problems = state.segments.iter().filter_map(|one| one.health.problem.as_ref());
            self.generations.push(GenerationReport {
                is_own: generation.is_own,
                is_in_use: generation.is_own || generation.is_kept || !nodes.is_empty(),
                is_stopped: state.is_stopped,
                error: problems.next().map(|problem| problem.text().to_owned()),
                position: AsText(position),
                replay_until: (position < built_at).then_some(AsText(built_at)),
                nodes,
                last_run: iso_of(generation.last_run),
                dropped_after: iso_of(generation.dropped_after),
                id: generation.id,
                tables: generation.tables,
            });
        }
        Ok(())
    }

    fn into_report(
        self,
        group: &ProcessorGroup,
        blank: ProcessorReport,
        now: Micros,
    ) -> ProcessorReport {
        let Self { statuses, due_since, nodes, has_node, generations, error } = self;
        let status = ProcessorStatus::joined(statuses);
        let error = status.error().map(str::to_owned).or(error.map(|error| error.to_string()));
        let waited = |since: Option<Micros>| since.map_or(0.0, |since| seconds_between(since, now));
        let segment = |segment: &SegmentStatus| SegmentReport {
            index: segment.index(),
            context: segment.context().map(str::to_owned),
            owner: segment.owner().map(str::to_owned),
            position: AsText(segment.position()),
            lag: segment.lag(),
            lag_seconds: waited(segment.waiting_since().map(to_micros)),
            replay_until: segment.replay_until().map(AsText),
            error: segment.error().map(str::to_owned),
        };
        let segments: Vec<_> = status.segments().iter().map(segment).collect();
        let lag_seconds =
            segments.iter().map(|segment| segment.lag_seconds).fold(waited(due_since), f64::max);
        let replays = segments.iter().filter_map(|segment| {
            Some(u64::from(segment.position.0) as f64 / u64::from(segment.replay_until?.0) as f64)
        });
        // The outbox, and a tenant's processors, have a node only while they have work.
        let mut runners = group.runners.iter();
        let may_idle =
            runners.any(|runner| runner.is_on_demand() || runner.services.tenant.is_some());
        let is_waiting_for_node = !may_idle || lag_seconds > BEHIND_SECONDS;
        let state = match &status {
            status if status.is_stopped() => State::Stopped,
            _ if !has_node && is_waiting_for_node => State::Unowned,
            _ if error.is_some() => State::Failing,
            status if status.is_replaying() => State::Rebuilding,
            // An inline model, which cannot be stopped, catches up when it is next used.
            _ if lag_seconds > BEHIND_SECONDS && blank.can_stop => State::Behind,
            _ => State::Running,
        };
        let figures = Figures {
            is_stopped: status.is_stopped(),
            is_replaying: status.is_replaying(),
            lag: status.lag(),
            has_more_lag: status.lag() >= MOST_COUNTED as u64,
            lag_seconds,
            progress: replays.reduce(f64::min),
            dead_letters: status.dead_letters(),
            can_retry: ![State::Stopped, State::Unowned].contains(&state),
            nodes,
            generations,
        };
        ProcessorReport { state, error, segments, figures: Some(figures), ..blank }
    }
}
