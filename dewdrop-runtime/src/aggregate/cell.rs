//! The cell: one aggregate id's task, which loads, decides, appends, and retries on a conflict.

use std::collections::VecDeque;
use std::pin::pin;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::future::{join_all, poll_immediate};
use tokio::time::Instant;
use tracing::Instrument;

use super::batch::{Accepted, CommandBatch, FlushError, rejection_in};
use super::cells::{CachedState, Cells, Queue};
use super::command::Precondition;
use super::job::{Answer, Job, Refusal};
use super::outcome::CommandError;
use super::repository::{Repository, State, UpTo};
use crate::backoff::Backoff;
use crate::error::{Error, ErrorKind};
use crate::handler::MaybeAsync;
use crate::message::Verdict;
use crate::panics;
use crate::telemetry::ActiveHandler;
use crate::work::Rejection;

/// Commands fail with a conflict once other nodes have won this many times in a row.
const ATTEMPTS: usize = 200;
/// A batch is stored after about this long even if more commands are queued, so that a slow handler
/// does not hold back the answers to commands that are already decided.
const BATCH_TIME: Duration = Duration::from_millis(50);

pub(super) struct Cell {
    cells: Arc<Cells>,
    stream: Arc<str>,
    cached: Option<CachedState>,
    jobs: VecDeque<Box<Job>>,
}

impl Cell {
    pub(super) fn new(
        cells: Arc<Cells>,
        stream: Arc<str>,
        cached: Option<CachedState>,
        first: Box<Job>,
    ) -> Self {
        Self { cells, stream, cached, jobs: VecDeque::from([first]) }
    }

    pub(super) async fn run(mut self, mut queue: Queue) {
        loop {
            Cells::take_waiting(&mut queue, &mut self.jobs);
            let name = self.cells.repository.definition.name;
            let busy = ActiveHandler::new(name);
            metrics::histogram!("dewdrop_command_batch_size", "aggregate" => name)
                .record(self.jobs.len() as f64);
            self.answer_jobs().await;
            drop(busy);
            if self.cells.try_retire(&self.stream, &mut queue, &mut self.cached) {
                return;
            }
        }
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
            metrics::counter!("dewdrop_conflicts_total", "aggregate" => self.cells.repository.definition.name).increment(1);
            jobs.into_iter().rev().for_each(|job| self.jobs.push_front(job));
            conflicts = if self.jobs.len() < waiting { 1 } else { conflicts + 1 };
            if conflicts == ATTEMPTS {
                let stream = self.stream.to_string();
                let conflict =
                    || CommandError::Conflict { stream: stream.clone(), expected, actual };
                self.refuse_all(conflict);
            } else if conflicts > 1 {
                backoff.pause().await;
            }
        }
    }

    /// Decides as many jobs as one state can serve, and stores their events.
    async fn round(&mut self, is_retry: bool) -> Result<(), FlushError> {
        let (mut state, is_confirmed) = match self.current_state(is_retry).await {
            Ok(current) => current,
            Err(error) => {
                self.refuse_all(|| CommandError::failed(error.clone()));
                return Err(FlushError::Failed);
            }
        };
        let cells = Arc::clone(&self.cells);
        let mut round = Round {
            repository: &cells.repository,
            stream: &self.stream,
            is_retry,
            batch: CommandBatch::after(&state, is_confirmed),
        };
        match round.decide_all(&mut state, &mut self.jobs).await {
            Ok(Condition::Sound) => {
                round.batch.place(&mut state);
                cells.repository.snapshot_if_due(&self.stream, &mut state);
                // A retry suggests that another node writes this stream too. Catching up before the
                // next round is cheaper than another conflict, which forces a full load.
                self.cached = Some(CachedState { state, is_behind: is_retry });
                Ok(())
            }
            Ok(Condition::Torn) => Ok(()),
            Err(error) => {
                if matches!(error, FlushError::Outdated { is_state_clean: true, .. }) {
                    self.cached = Some(CachedState { state, is_behind: true });
                }
                Err(error)
            }
        }
    }

    /// The state, and whether it was read from the store just now.
    async fn current_state(&mut self, is_retry: bool) -> Result<(State, bool), Error> {
        let repository = &self.cells.repository;
        let job = self.jobs.front().ok_or_else(Error::mismatch::<Job>)?;
        let handler = &repository.definition.command_handlers[job.handler];
        let host = &job.context.message.host;
        let outcome = if self.cached.is_some() { "hit" } else { "miss" };
        metrics::counter!("dewdrop_aggregate_cache_total", "aggregate" => repository.definition.name, "outcome" => outcome).increment(1);
        match self.cached.take() {
            Some(CachedState { state, is_behind: false }) => Ok((state, false)),
            Some(CachedState { mut state, is_behind: true }) => {
                Box::pin(repository.catch_up(host, &self.stream, &mut state, UpTo::default()))
                    .await?;
                Ok((state, true))
            }
            // An `init` command's id is nearly always unused, so the load is skipped and the append
            // checks the guess. An `async` handler may have side effects, so it is never run on a
            // guess.
            None if handler.precondition == Precondition::New
                && !is_retry
                && self.jobs.len() == 1
                && !handler.is_async =>
            {
                Ok((repository.blank(&job.target)?, false))
            }
            None => Ok((
                Box::pin(repository.load(host, &self.stream, &job.target, UpTo::default())).await?,
                true,
            )),
        }
    }

    fn refuse_all(&mut self, refusal: impl Fn() -> Refusal) {
        self.jobs.drain(..).for_each(|job| job.answer(Err(refusal())));
    }
}

/// Whether the state may be cached after a round. A failed handler may leave it half changed.
enum Condition {
    Sound,
    Torn,
}

/// One pass over the waiting jobs, which decides them against one state.
struct Round<'a> {
    repository: &'a Repository,
    stream: &'a Arc<str>,
    is_retry: bool,
    batch: CommandBatch,
}

impl Round<'_> {
    async fn decide_all(
        &mut self,
        state: &mut State,
        jobs: &mut VecDeque<Box<Job>>,
    ) -> Result<Condition, FlushError> {
        jobs.retain(|job| !job.caller.is_closed());
        let mut earlier = self.earlier_answers(jobs).await.into_iter();
        let mut keys: Vec<String> = Vec::new();
        let mut condition = Condition::Sound;
        // When the batch got its first command, if others were waiting.
        let mut opened = None;
        while let Some(mut job) = jobs.pop_front() {
            if let Some(answer) = earlier.next().flatten() {
                self.batch.hold(job, answer);
                continue;
            }
            if !job.start() {
                continue;
            }
            if let Some(key) = &job.key {
                // An earlier job of this round has the same key. This job waits for the next round,
                // which finds that job's receipt.
                if keys.iter().any(|other| other == key.stored_name()) {
                    jobs.push_front(job);
                    break;
                }
                keys.push(key.stored_name().to_owned());
            }
            let decision = match self.decide_timed(state, &job).await {
                Ok(decision) => decision,
                Err(error) => {
                    jobs.push_front(job);
                    return Err(error);
                }
            };
            if self.batch.is_empty() || opened.is_none() {
                opened = (!jobs.is_empty()).then(Instant::now);
            }
            let host = &job.context.message.host;
            let applied = decision.and_then(|accepted| {
                let apply = |event| self.repository.apply(host, state, event, false);
                let applied = accepted.events.iter().try_for_each(apply);
                applied
                    .inspect_err(|_| condition = Condition::Torn)
                    .map_err(CommandError::Failed)?;
                Ok(accepted)
            });
            match applied {
                Ok(accepted) if accepted.stands_alone => {
                    self.batch.accept(job, accepted);
                    self.flush().await?;
                }
                Ok(accepted) => self.batch.accept(job, accepted),
                Err(refusal) => {
                    // A handler that panicked or timed out may have changed the state through
                    // interior mutability, such as a lock.
                    if matches!(&refusal, CommandError::Failed(error) if matches!(error.kind(), ErrorKind::Handler | ErrorKind::TimedOut))
                    {
                        condition = Condition::Torn;
                    }
                    // A failure stores no key, so the store would not point out a repeat.
                    let must_look = self.skips_lookup(&job) && rejection_in(&refusal).is_none();
                    let earlier = if must_look {
                        earlier_answer(self.repository, self.stream, &mut job).await
                    } else {
                        None
                    };
                    match earlier {
                        Some(answer) => self.batch.hold(job, answer),
                        None => self.batch.refuse(&self.repository.services, job, refusal),
                    }
                }
            }
            if matches!(condition, Condition::Torn) {
                break;
            }
            if opened.take_if(|opened| opened.elapsed() > BATCH_TIME).is_some() {
                self.flush().await?;
                // Lets the answered callers run, even if the handlers never await.
                tokio::task::yield_now().await;
            }
        }
        match self.flush().await {
            Err(FlushError::Outdated { jobs, expected, actual, .. })
                if matches!(condition, Condition::Torn) =>
            {
                Err(FlushError::Outdated { jobs, expected, actual, is_state_clean: false })
            }
            outcome => outcome.map(|()| condition),
        }
    }

    /// For each job, the stored answer to its idempotency key, if any. The lookup comes after the
    /// load, so a key that is not found has no events in the state either.
    async fn earlier_answers(&mut self, jobs: &mut VecDeque<Box<Job>>) -> Vec<Option<Answer>> {
        if jobs.iter().all(|job| job.key.is_none() || self.skips_lookup(job)) {
            return Vec::new();
        }
        let repository = self.repository;
        let lookups = jobs.iter_mut().map(|job| earlier_answer(repository, self.stream, job));
        join_all(lookups.collect::<Vec<_>>()).await
    }

    /// Whether the job's key is left to the store's own check. Dewdrop seldom sends a command
    /// twice, and stores its key whether it is accepted or refused, so a repeat fails its append
    /// and is looked up in the retry. An `async` handler may have side effects, so it is never run
    /// on that guess.
    fn skips_lookup(&self, job: &Job) -> bool {
        job.key.as_ref().is_some_and(|key| key.is_for_effect())
            && !self.is_retry
            && !self.repository.definition.command_handlers[job.handler].is_async
            && self.repository.services.store.is_transactional()
    }

    /// As [`Self::decide`], and tells the job's backlog how long the decision took.
    async fn decide_timed(
        &mut self,
        state: &State,
        job: &Job,
    ) -> Result<Result<Accepted, Refusal>, FlushError> {
        let started = job.ticket.as_ref().map(|ticket| (ticket, Instant::now()));
        let decision = self.decide(state, job).instrument(job.span.clone()).await;
        started.inspect(|(ticket, started)| ticket.took(started.elapsed()));
        decision
    }

    /// Runs the job's handler. The batch of earlier commands is stored while the handler awaits, or
    /// afterwards if the job's events cannot share its append.
    async fn decide(
        &mut self,
        state: &State,
        job: &Job,
    ) -> Result<Result<Accepted, Refusal>, FlushError> {
        let repository = self.repository;
        let stream = self.stream;
        if let Err(refusal) = admit(repository, stream, state, job) {
            return Ok(Err(refusal));
        }
        let handler = &repository.definition.command_handlers[job.handler];
        let name = handler.info.name;
        job.context.outgoing.reopen();
        let decide = || (handler.decide)(&*state.value, &*job.command, &job.context);
        let verdict = match panics::catch(name, decide).flatten() {
            Err(error) => Err(error),
            Ok(MaybeAsync::Ready(verdict)) => Ok(verdict),
            Ok(MaybeAsync::Pending(call)) => {
                let mut call = pin!(repository.services.run_handler(stream, name, call));
                match poll_immediate(&mut call).await {
                    Some(verdict) => verdict,
                    None => {
                        let (verdict, flushed) = tokio::join!(call, self.flush());
                        flushed?;
                        verdict
                    }
                }
            }
        };
        let decision = verdict
            .map_err(CommandError::Failed)
            .and_then(|verdict| prepare(repository, stream, state, job, verdict));
        if decision.as_ref().is_ok_and(|accepted| !self.batch.has_room_for(accepted)) {
            self.flush().await?;
        }
        Ok(decision)
    }

    async fn flush(&mut self) -> Result<(), FlushError> {
        self.batch.flush(&self.repository.services, self.stream).await
    }
}

/// The stored answer to the job's idempotency key, if it has one.
async fn earlier_answer(
    repository: &Repository,
    stream: &Arc<str>,
    job: &mut Job,
) -> Option<Answer> {
    let earlier =
        job.key.as_mut()?.earlier_answer(&repository.services, stream, &job.context).await;
    earlier.unwrap_or_else(|error| Some(Err(CommandError::failed(error))))
}

/// Checks the command's precondition and expected revision against the state.
fn admit(repository: &Repository, stream: &str, state: &State, job: &Job) -> Result<(), Refusal> {
    if let Some(refusal) = &job.refusal {
        return Err(CommandError::Rejected(Box::<Rejection>::clone(refusal)));
    }
    let is_missing = match repository.definition.command_handlers[job.handler].precondition {
        Precondition::New if state.exists => {
            return Err(CommandError::AlreadyExists { stream: stream.to_owned() });
        }
        Precondition::Existing => repository.has_init && !state.exists,
        Precondition::New | Precondition::Either => false,
    };
    if is_missing || state.is_deleted {
        return Err(CommandError::NotFound { stream: stream.to_owned(), entity: None });
    }
    if job.expected_revision.is_some() && job.expected_revision != state.revision() {
        return Err(CommandError::Conflict {
            stream: stream.to_owned(),
            expected: job.expected_revision,
            actual: state.revision(),
        });
    }
    Ok(())
}

/// Encodes what a handler decided.
fn prepare(
    repository: &Repository,
    stream: &Arc<str>,
    state: &State,
    job: &Job,
    verdict: Verdict,
) -> Result<Accepted, Refusal> {
    let follow_ups = job.context.outgoing.close();
    let (reply, events) = match verdict {
        Verdict::Accepted(reply, events) => (reply, events),
        Verdict::Rejected(error) => return Err(CommandError::Rejected(error)),
        Verdict::NoEntity(entity) => {
            let stream = stream.to_string();
            return Err(CommandError::NotFound { stream, entity: Some(entity) });
        }
    };
    let events = repository.encode(stream, state.next_revision, &events, &job.context);
    let events = events.map_err(CommandError::Failed)?;
    let follow_ups = follow_ups.map_err(CommandError::Failed)?;
    let stores_nothing = events.is_empty() && follow_ups.is_empty();
    let key = job.key.as_ref().filter(|key| !stores_nothing || key.is_for_effect());
    let key = key.map(|key| {
        key.record(&repository.services, &job.context, state.next_revision, events.len(), &*reply)
    });
    let key = key.transpose().map_err(CommandError::Failed)?;
    let inline = repository.services.inline.get().and_then(Weak::upgrade);
    let stands_alone = inline.is_some_and(|inline| {
        events.iter().any(|event| inline.follows(stream, event.event_type()))
    });
    Ok(Accepted { key, reply, events, follow_ups, stands_alone })
}
