//! One pass over a cell's waiting commands, which decides them against one state.

use std::collections::VecDeque;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{join_all, poll_immediate};
use tokio::time::Instant;
use tracing::Instrument;

use super::batch::{CommandBatch, FlushError};
use super::repository::{Repository, State};
use crate::commit::decided::Accepted;
use crate::commit::job::{Answer, Job, Refusal, rejection_in};
use crate::commit::outcome::CommandError;
use crate::error::ErrorKind;
use crate::handler::MaybeAsync;
use crate::handler::model::NO_MODELS;
use crate::message::Events;
use crate::message::fields::hash;
use crate::panics;

/// A batch is stored after about this long even if more commands are queued, so that a slow handler
/// does not hold back the answers to commands that are already decided.
const BATCH_TIME: Duration = Duration::from_millis(50);

/// What suggests that a caller's idempotency key is a repeat. A repeat that only the store notices
/// costs the cell its state, so such keys are looked up first.
#[derive(Clone, Copy, Default)]
pub(super) struct KeyHistory {
    /// The hash of the last key that the aggregate was given.
    last: u64,
    /// Whether the store has had to notice a repeat.
    pub has_repeats: bool,
}

/// Whether the state may be cached after a round. A failed handler may leave it half changed.
pub(super) enum Condition {
    Sound,
    Torn,
}

pub(super) struct Round<'a> {
    pub repository: &'a Repository,
    pub stream: &'a Arc<str>,
    pub is_retry: bool,
    /// Whether the state was loaded for this round, so that nothing is known of earlier keys.
    pub is_loaded: bool,
    pub keys: &'a mut KeyHistory,
    pub batch: CommandBatch,
}

impl Round<'_> {
    pub(super) async fn decide_all(
        &mut self,
        state: &mut State,
        jobs: &mut VecDeque<Box<Job>>,
    ) -> Result<Condition, FlushError> {
        jobs.retain(|job| !job.caller.is_closed());
        let mut earlier = Vec::new().into_iter();
        let has_keys = jobs.iter().any(|job| job.key.is_some());
        if has_keys && jobs.iter().any(|job| self.needs_lookup(job)) {
            earlier = self.earlier_answers(jobs.iter_mut()).await.into_iter();
        }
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
                self.keys.last = hash(key.stored_name().as_bytes());
                if !jobs.is_empty() {
                    keys.push(key.stored_name().to_owned());
                }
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
            // A handler that panicked or timed out may have changed the state through interior
            // mutability, such as a lock.
            if matches!(&applied, Err(CommandError::Failed(error)) if matches!(error.kind(), ErrorKind::Handler | ErrorKind::TimedOut))
            {
                condition = Condition::Torn;
            }
            let mut repeat = None;
            if is_key_unchecked(&job, &applied) {
                let all = std::iter::once(&mut job).chain(jobs.iter_mut());
                earlier = self.earlier_answers(all).await.into_iter();
                repeat = earlier.next().flatten();
            }
            match (repeat, applied) {
                (Some(answer), _) => self.batch.hold(job, answer),
                (None, Ok(accepted)) if accepted.stands_alone => {
                    self.batch.accept(job, accepted);
                    self.flush().await?;
                }
                (None, Ok(accepted)) => self.batch.accept(job, accepted),
                (None, Err(refusal)) => self.batch.refuse(&self.repository.services, job, refusal),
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
    async fn earlier_answers(
        &mut self,
        jobs: impl Iterator<Item = &mut Box<Job>>,
    ) -> Vec<Option<Answer>> {
        let repository = self.repository;
        let lookups = jobs.map(|job| job.earlier_answer(&repository.services, self.stream));
        join_all(lookups.collect::<Vec<_>>()).await
    }

    /// Whether this job makes the round look its keys up. Few keys are repeats, so most are left to
    /// the store's own check: a repeat then fails its append, and is looked up in the retry. An
    /// `async` handler may have side effects, so it never runs on a state that rests on that guess.
    fn needs_lookup(&self, job: &Job) -> bool {
        let is_async = self.repository.definition.command_handlers[job.handler].is_async;
        let Some(key) = &job.key else { return is_async };
        let may_repeat = || {
            self.is_loaded
                || self.keys.has_repeats
                || self.keys.last == hash(key.stored_name().as_bytes())
        };
        self.is_retry
            || key.was_looked_up()
            || is_async
            || !key.is_checked_by(&*self.repository.services.store)
            || (!key.is_for_effect() && may_repeat())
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
        if let Err(refusal) = repository.admit(stream, state, job) {
            return Ok(Err(refusal));
        }
        let handler = &repository.definition.command_handlers[job.handler];
        let name = handler.info.name;
        job.context.outgoing.reopen();
        let decide = || (handler.decide)(&*state.value, &*job.command, &job.context, &NO_MODELS);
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
        let revision = state.next_revision;
        let encode = |events: &Events| repository.encode(stream, revision, events, &job.context);
        let decision = match verdict {
            Ok(verdict) => {
                let aggregate = Some((&**stream, revision));
                Accepted::of(&repository.services, job, aggregate, verdict, encode, || ()).await
            }
            Err(error) => Err(CommandError::Failed(error)),
        };
        if decision.as_ref().is_ok_and(|accepted| !self.batch.has_room_for(accepted)) {
            self.flush().await?;
        }
        Ok(decision)
    }

    async fn flush(&mut self) -> Result<(), FlushError> {
        self.batch.flush(&self.repository.services, self.stream).await
    }
}

/// Whether the job has a key that was not looked up and will not be stored, so that the store would
/// not point out a repeat. The key of a command that Dewdrop sent is stored with its refusal too.
fn is_key_unchecked(job: &Job, decision: &Result<Accepted, Refusal>) -> bool {
    job.key.as_ref().filter(|key| !key.was_looked_up()).is_some_and(|key| match decision {
        Ok(accepted) => accepted.key.is_none(),
        Err(refusal) => !key.is_for_effect() || rejection_in(refusal).is_none(),
    })
}
