//! The cell: one aggregate id's task, which loads, decides, appends, and retries on a conflict.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::batch::{CommandBatch, FlushError};
use super::cells::{CachedState, Cells, Queue};
use super::repository::{State, UpTo};
use super::round::{Condition, KeyHistory, Round};
use super::turns::Turn;
use crate::backoff::Backoff;
use crate::commit::command::Precondition;
use crate::commit::job::{Job, Refusal};
use crate::commit::outcome::CommandError;
use crate::error::Error;
use crate::telemetry::ActiveHandler;

/// Commands fail with a conflict once other nodes have won this many times in a row.
const ATTEMPTS: usize = 200;

pub(super) struct Cell {
    cells: Arc<Cells>,
    stream: Arc<str>,
    cached: Option<CachedState>,
    keys: KeyHistory,
    jobs: VecDeque<Box<Job>>,
    turn: Option<Turn>,
}

/// Where a round's state has come from.
#[derive(Clone, Copy, PartialEq)]
enum StateOrigin {
    Cache,
    /// The cache, and then a read of the stream's newer events.
    CaughtUp,
    Loaded,
    /// The stream is taken to have no events.
    Guess,
}

impl Cell {
    pub(super) fn new(
        cells: Arc<Cells>,
        stream: Arc<str>,
        cached: Option<CachedState>,
        first: Box<Job>,
    ) -> Self {
        let keys = cached.as_ref().map(|cached| cached.keys).unwrap_or_default();
        Self { cells, stream, cached, keys, jobs: VecDeque::from([first]), turn: None }
    }

    pub(super) async fn run(mut self, mut queue: Queue) {
        loop {
            let last_round = self.cached.as_ref().and_then(|cached| cached.last_round);
            let turns = self.cells.turns.as_ref();
            if turns.is_some_and(|turns| turns.is_wanted(&self.stream, last_round)) {
                self.take_turn().await;
            }
            Cells::take_waiting(&mut queue, &mut self.jobs);
            let name = self.cells.repository.definition.name;
            let busy = ActiveHandler::new(name);
            metrics::histogram!("dewdrop_command_batch_size", "aggregate" => name)
                .record(self.jobs.len() as f64);
            self.answer_jobs().await;
            drop(busy);
            if let Some((turns, turn)) = self.cells.turns.as_ref().zip(self.turn.take()) {
                Box::pin(turns.give_back(turn)).await;
            }
            if self.cells.try_retire(&self.stream, &mut queue, &mut self.cached) {
                return;
            }
        }
    }

    /// Gives `false` if the store has no turns, or the cell has its turn already.
    async fn take_turn(&mut self) -> bool {
        let Some(turns) = self.cells.turns.as_ref().filter(|_| self.turn.is_none()) else {
            return false;
        };
        self.turn = Some(Box::pin(turns.take(&self.stream)).await);
        true
    }

    async fn answer_jobs(&mut self) {
        let mut backoff = Backoff::new(Duration::from_millis(1), Duration::from_millis(16));
        let mut conflicts = 0;
        while !self.jobs.is_empty() {
            let waiting = self.jobs.len();
            let Err(FlushError::Outdated { jobs, expected, actual, .. }) =
                self.round(conflicts > 0).await
            else {
                continue;
            };
            if actual == expected {
                self.keys.has_repeats = true;
            } else {
                metrics::counter!("dewdrop_conflicts_total", "aggregate" => self.cells.repository.definition.name).increment(1);
            }
            jobs.into_iter().rev().for_each(|job| self.jobs.push_front(job));
            conflicts = if self.jobs.len() < waiting { 1 } else { conflicts + 1 };
            if conflicts == ATTEMPTS {
                let stream = self.stream.to_string();
                let conflict =
                    || CommandError::Conflict { stream: stream.clone(), expected, actual };
                self.refuse_all(conflict);
            } else if conflicts > 1 && !self.take_turn().await {
                backoff.pause().await;
            }
        }
    }

    /// Decides as many jobs as one state can serve, and stores their events.
    async fn round(&mut self, is_retry: bool) -> Result<(), FlushError> {
        let (mut state, origin) = match self.current_state(is_retry).await {
            Ok(current) => current,
            Err(error) => {
                self.refuse_all(|| CommandError::failed(error.clone()));
                return Err(FlushError::Failed);
            }
        };
        let cells = Arc::clone(&self.cells);
        let is_confirmed = matches!(origin, StateOrigin::CaughtUp | StateOrigin::Loaded);
        let mut round = Round {
            repository: &cells.repository,
            stream: &self.stream,
            is_retry,
            is_loaded: origin == StateOrigin::Loaded,
            keys: &mut self.keys,
            batch: CommandBatch::after(&state, is_confirmed),
        };
        let outcome = round.decide_all(&mut state, &mut self.jobs).await;
        if origin == StateOrigin::Cache {
            cells.staleness.note(
                matches!(&outcome, Err(FlushError::Outdated { expected, actual, .. }) if expected != actual),
            );
        }
        let is_behind = match &outcome {
            Ok(Condition::Sound) => {
                round.batch.place(&mut state);
                cells.repository.snapshot_if_due(&self.stream, &mut state);
                // A retry or a turn suggests that another node writes this stream too. Catching up
                // before the next round is cheaper than a conflict, which forces a full load.
                is_retry || self.turn.is_some()
            }
            Err(FlushError::Outdated { is_state_clean: true, .. }) => true,
            Ok(Condition::Torn) | Err(_) => return outcome.map(drop),
        };
        let last_round = Some(Instant::now());
        self.cached = Some(CachedState { state, is_behind, keys: self.keys, last_round });
        outcome.map(drop)
    }

    async fn current_state(&mut self, is_retry: bool) -> Result<(State, StateOrigin), Error> {
        let Cells { repository, staleness, .. } = &*self.cells;
        let job = self.jobs.front().ok_or_else(Error::mismatch::<Job>)?;
        let handler = &repository.definition.command_handlers[job.handler];
        let host = &job.context.message.host;
        if self.cached.as_ref().is_some_and(|cached| !cached.state.keys_read.is_empty()) {
            repository.services.keyring.refresh().await?;
            self.cached.take_if(|cached| cached.state.has_erased());
        }
        let outcome = if self.cached.is_some() { "hit" } else { "miss" };
        metrics::counter!("dewdrop_aggregate_cache_total", "aggregate" => repository.definition.name, "outcome" => outcome).increment(1);
        match self.cached.take() {
            Some(CachedState { mut state, is_behind, .. })
                if is_behind || self.turn.is_some() || staleness.is_common() =>
            {
                let before = state.next_revision;
                Box::pin(repository.catch_up(host, &self.stream, &mut state, UpTo::default()))
                    .await?;
                // A stream that is known to be contended says nothing of the others.
                if !is_behind && self.turn.is_none() {
                    staleness.note(state.next_revision > before);
                }
                Ok((state, StateOrigin::CaughtUp))
            }
            Some(CachedState { state, .. }) => Ok((state, StateOrigin::Cache)),
            // An `init` command's id is nearly always unused, so the load is skipped and the append
            // checks the guess. An `async` handler may have side effects, so it is never run on a
            // guess.
            None if handler.precondition == Precondition::New
                && !is_retry
                && self.jobs.len() == 1
                && !handler.is_async =>
            {
                Ok((repository.blank(job.target()?)?, StateOrigin::Guess))
            }
            None => Ok((
                Box::pin(repository.load(host, &self.stream, job.target()?, UpTo::default()))
                    .await?,
                StateOrigin::Loaded,
            )),
        }
    }

    fn refuse_all(&mut self, refusal: impl Fn() -> Refusal) {
        self.jobs.drain(..).for_each(|job| job.answer(Err(refusal())));
    }
}
