//! Decided commands that wait to be stored in one append. None is answered until the append ends.

use std::collections::VecDeque;
use std::sync::Arc;

use super::repository::State;
use crate::commit::append::{self, Extras};
use crate::commit::decided::{Accepted, Decided};
use crate::commit::job::{Answer, Job, Refusal};
use crate::commit::outcome::{Committed, Receipt};
use crate::error::Error;
use crate::handler::Services;
use crate::message::{AnyEvent, Position};
use crate::store::{ExpectedRevision, StoreError};
use crate::work::{Effect, follow_up};

/// Why a batch was not stored.
pub(super) enum FlushError {
    /// The state was behind the store, so these jobs must be decided again.
    Outdated {
        jobs: VecDeque<Box<Job>>,
        expected: Option<u64>,
        /// The same as `expected` if it was a key that the store had already.
        actual: Option<u64>,
        /// The state holds no unstored events, so it can catch up instead of being loaded again.
        is_state_clean: bool,
    },
    /// The store failed, and the jobs have been answered with the error.
    Failed,
}

pub(super) struct CommandBatch {
    /// The stream's last stored revision and position.
    revision: Option<u64>,
    position: Position,
    /// Whether the store has confirmed that revision since these jobs were queued.
    is_confirmed: bool,
    decided: Vec<(Box<Job>, Decided)>,
    events: Vec<AnyEvent>,
    extras: Extras,
    follow_ups: Vec<Effect>,
    size: usize,
}

impl CommandBatch {
    pub(super) fn after(state: &State, is_confirmed: bool) -> Self {
        Self {
            revision: state.revision(),
            position: state.position,
            is_confirmed,
            decided: Vec::new(),
            events: Vec::new(),
            extras: Extras::default(),
            follow_ups: Vec::new(),
            size: 0,
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.decided.is_empty()
    }

    pub(super) fn has_room_for(&self, accepted: &Accepted) -> bool {
        self.is_empty() || accepted.can_join(self.size)
    }

    pub(super) fn accept(&mut self, job: Box<Job>, accepted: Accepted) {
        self.size += accepted.size();
        let first = self.events.len();
        self.events.extend(accepted.events);
        let now = accepted.key.as_ref().map(|key| key.stored_at);
        self.extras.unused_keys.extend(accepted.unused_key.zip(now));
        self.extras.keys.extend(accepted.key);
        let events = first..self.events.len();
        let has_follow_ups = !accepted.follow_ups.is_empty();
        self.follow_ups.extend(accepted.follow_ups);
        self.decided
            .push((job, Decided::Accepted { reply: accepted.reply, events, has_follow_ups }));
    }

    pub(super) fn refuse(&mut self, services: &Services, job: Box<Job>, refusal: Refusal) {
        let (decided, key) = Decided::refused(services, &job, refusal);
        self.extras.keys.extend(key);
        self.decided.push((job, decided));
    }

    /// Holds an answer that stores nothing. It waits for the batch, because it may depend on the
    /// batch's events.
    pub(super) fn hold(&mut self, job: Box<Job>, answer: Answer) {
        self.decided.push((job, Decided::Other(answer)));
    }

    /// Sets the revision and position of `state` to those of the last stored event.
    pub(super) fn place(&self, state: &mut State) {
        if let Some(revision) = self.revision {
            state.reach(revision, self.position);
        }
    }

    /// Stores the batch and answers its jobs, leaving it empty.
    pub(super) async fn flush(
        &mut self,
        services: &Services,
        stream: &Arc<str>,
    ) -> Result<(), FlushError> {
        if self.is_empty() {
            return Ok(());
        }
        let events = std::mem::take(&mut self.events);
        let extras = std::mem::take(&mut self.extras);
        self.size = 0;
        let outcome = if !self.follow_ups.is_empty() {
            Box::pin(self.commit_with_follow_ups(services, stream, &events, extras)).await
        } else if events.is_empty() && extras.keys.is_empty() {
            self.confirm(services, stream).await
        } else {
            let expected = ExpectedRevision::at(self.revision);
            append::commit(services, stream, expected, &events, extras).await
        };
        let actual = match outcome {
            Ok(()) => {
                self.is_confirmed = true;
                self.acknowledge(services, &events);
                return Ok(());
            }
            Err(StoreError::WrongRevision { actual }) => actual,
            Err(StoreError::DuplicateKey) => self.revision,
            Err(error) => {
                self.fail(error.into());
                return Err(FlushError::Failed);
            }
        };
        let jobs = self.decided.drain(..).map(|(job, _)| job).collect();
        Err(FlushError::Outdated {
            jobs,
            expected: self.revision,
            actual,
            is_state_clean: events.is_empty(),
        })
    }

    async fn commit_with_follow_ups(
        &mut self,
        services: &Services,
        stream: &Arc<str>,
        events: &[AnyEvent],
        mut extras: Extras,
    ) -> Result<(), StoreError> {
        let effects = std::mem::take(&mut self.follow_ups);
        let Services { outbox, feed, .. } = services;
        let expected = ExpectedRevision::at(self.revision);
        if services.store.is_transactional() {
            let (slot, key) = services.follow_up_slot(stream, self.revision, effects).await?;
            // With no event, only a key can show whether an append with a lost reply was stored.
            extras.keys.extend(events.is_empty().then_some(key));
            extras.slots.push(slot);
            let outcome = append::commit(services, stream, expected, events, extras).await;
            outbox.added.notify_one();
            return outcome;
        }
        let now = services.settings.clock.micros();
        let (timer, key) =
            follow_up::prepare(outbox, now, feed.head(), stream, self.revision, effects);
        extras.keys.push(key);
        let outcome = match outbox.put(&timer).await {
            Ok(()) => append::commit(services, stream, expected, events, extras).await,
            Err(error) => {
                Err(StoreError::Failed(format!("nothing was stored in {stream:?}: {error}")))
            }
        };
        if !matches!(outcome, Ok(()) | Err(StoreError::OutcomeUnknown(_))) {
            follow_up::withdraw(outbox, &timer).await;
        }
        outbox.added.notify_one();
        outcome
    }

    /// Checks that the state was current. With nothing to append, only a read shows whether another
    /// node has added events.
    async fn confirm(&mut self, services: &Services, stream: &str) -> Result<(), StoreError> {
        if self.is_confirmed {
            return Ok(());
        }
        let next = self.revision.map_or(0, |revision| revision.saturating_add(1));
        match services.store.read_stream(stream, next, 1).await?.events.first() {
            Some(event) => Err(StoreError::WrongRevision { actual: Some(event.revision) }),
            None => Ok(()),
        }
    }

    fn acknowledge(&mut self, services: &Services, stored: &[AnyEvent]) {
        for (job, outcome) in self.decided.drain(..) {
            let answer = match outcome {
                Decided::Other(answer) => answer,
                Decided::Accepted { reply, events, .. } => {
                    let events = stored[events].to_vec();
                    match events.last() {
                        Some(last) => {
                            (self.revision, self.position) =
                                (Some(last.revision()), last.position())
                        }
                        None => services.feed.acknowledge(self.position),
                    }
                    let message = job.context.as_cause(&services.settings.correlated_keys);
                    let receipt = Receipt {
                        position: self.position,
                        revision: self.revision,
                        events,
                        message,
                        is_duplicate: false,
                    };
                    Ok(Committed { receipt, reply })
                }
            };
            job.answer(answer);
        }
    }

    fn fail(&mut self, error: Error) {
        for (job, outcome) in self.decided.drain(..) {
            job.answer(outcome.after_failure(&error));
        }
    }
}
