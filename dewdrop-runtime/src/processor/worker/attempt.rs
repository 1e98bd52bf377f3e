//! One piece of work, from its first attempt until it is done, parked or skipped.

use std::sync::Arc;
use std::time::Duration;

use super::Worker;
use crate::config::{Failure, FailureAction, Retry};
use crate::error::{Error, ErrorKind};
use crate::panics;
use crate::processor::consumer::WorkError;
use crate::processor::state::{Checkpoint, Problem};
use crate::store::singly::change_slot;
use crate::store::{ExpectedVersion, SlotChange, StoreError};
use crate::telemetry::ActiveHandler;
use crate::work::effect::storable_text;
use crate::work::{Effect, Item, Work};

/// With no retry limit set, work is parked after this many tries, so that other sequences go on.
const TRIES_IN_PLACE: u32 = 5;

/// The new checkpoint and the slot changes that record work as done. A SQL read model stores them
/// in the work's transaction.
#[derive(Clone, Default)]
pub(crate) struct Completion {
    pub checkpoint: Option<Checkpoint>,
    pub changes: Vec<SlotChange>,
}

impl Completion {
    pub(super) fn reaching(checkpoint: &Checkpoint) -> Self {
        Self { checkpoint: Some(checkpoint.clone()), changes: Vec::new() }
    }

    pub(crate) fn of(change: SlotChange) -> Self {
        Self { checkpoint: None, changes: vec![change] }
    }
}

/// What follows a failure.
#[derive(Clone, Copy)]
pub(crate) enum Next {
    Retry(Duration),
    /// Parks the work, with the pause before its dead letter is retried. With `None`, the letter
    /// waits to be retried by hand.
    Park(Option<Duration>),
    Skip,
}

impl Worker {
    pub(super) async fn process(
        &self,
        mut work: Work,
        completion: Completion,
    ) -> Result<(), WorkError> {
        if self.parked.lock().holds_up(&work) {
            return self.add_letter(self.letter_behind(work), completion).await;
        }
        for attempts in 1..=u32::MAX {
            let (error, retry) =
                match self.commit(std::slice::from_mut(&mut work), &completion).await {
                    Err(WorkError::Failed { error, retry, .. }) => (error, retry),
                    outcome => return outcome,
                };
            match self.after_failure(&work, &error, attempts, retry)? {
                Next::Skip => break,
                // What was sent waits for its retries as a letter, so that other sequences go on.
                Next::Retry(pause) if !matches!(work.item, Item::Effects(_)) => {
                    self.pause_before_retry(&work, &error, attempts, pause).await?;
                }
                next => {
                    let letter = self.letter_for(work, &error, attempts, next);
                    return self.add_letter(letter, completion).await;
                }
            }
        }
        self.commit(&mut [], &completion).await
    }

    pub(crate) async fn pause_before_retry(
        &self,
        work: &Work,
        error: &Error,
        attempts: u32,
        pause: Duration,
    ) -> Result<(), WorkError> {
        let text = format!("attempt {attempts} at {} failed: {error}", described(work));
        self.report(Some(Problem::Retrying(storable_text(text))));
        self.pause(pause).await
    }

    pub(crate) fn after_failure(
        &self,
        work: &Work,
        error: &Error,
        attempts: u32,
        retry: Retry,
    ) -> Result<Next, WorkError> {
        let runner = &self.runner;
        let what = described(work);
        let processor = &*runner.name;
        tracing::warn!(processor, work = what, attempts, %error, "a handler failed");
        if self.stop.is_cancelled() {
            // The stop itself may have caused the failure, so the work is left to the next owner.
            if error.kind() == ErrorKind::TimedOut {
                runner.shutdown_error.lock().get_or_insert_with(|| error.clone());
            }
            return Err(WorkError::Stopped);
        }
        if work.event().is_some_and(|event| runner.lacks_type_of(event)) {
            // No handler has failed, so the failure policy has no say.
            return Ok(Next::Park(None));
        }
        let failure = Failure { error, event: work.event(), attempts };
        let ask = |policy: &Arc<dyn Fn(&Failure<'_>) -> FailureAction + Send + Sync>| {
            panics::catch("the failure policy", || policy(&failure)).unwrap_or_else(|error| {
                tracing::error!(processor, %error, "the failure policy is ignored");
                FailureAction::Default
            })
        };
        let action = runner.options.policy.as_ref().map_or(FailureAction::Default, ask);
        let explained = || error.during(format_args!("`{processor}` cannot handle {what}"));
        if action != FailureAction::Skip && runner.services.observer.takes_failure(&explained) {
            return Ok(Next::Park(None));
        }
        let retry = runner.options.retry.over(retry);
        let pause = retry.pause_after(attempts);
        // Only a changed program cures a decoding error, or the lack of a handler for a stored
        // command or deadline.
        let names_handlers = work.event().is_none() || runner.consumer.holds_every_segment();
        let is_hopeless = error.kind() == ErrorKind::Decoding
            || (error.kind() == ErrorKind::Configuration && names_handlers);
        Ok(match (action, retry.limit) {
            (FailureAction::Skip, _) => {
                tracing::warn!(processor, work = what, "the failure policy skips it");
                Next::Skip
            }
            (FailureAction::Park, _) => Next::Park(None),
            (FailureAction::Default, Some(limit)) if is_hopeless || attempts > limit => {
                Next::Park(None)
            }
            (FailureAction::Default, None) if is_hopeless || attempts >= TRIES_IN_PLACE => {
                Next::Park(Some(pause))
            }
            _ => Next::Retry(pause),
        })
    }

    /// Waits for room under `concurrency` and for the lease. The attempt lasts until the result is
    /// dropped.
    pub(crate) async fn begin_attempt(&self) -> Result<impl Send + use<'_>, WorkError> {
        let runner = &self.runner;
        let permit = self.stop.run_until_cancelled(runner.permits.acquire()).await;
        let permit = permit.ok_or(WorkError::Stopped)?;
        self.hold_lease().await?;
        if self.stop.is_cancelled() {
            return Err(WorkError::Stopped);
        }
        Ok((permit, ActiveHandler::new(Arc::clone(&runner.name))))
    }

    /// Makes one attempt at `works`, and records `completion` if it succeeds.
    pub(super) async fn commit(
        &self,
        works: &mut [Work],
        completion: &Completion,
    ) -> Result<(), WorkError> {
        let runner = &self.runner;
        let _attempt = self.begin_attempt().await?;
        let model = runner.consumer.transactional();
        runner.check_types(works)?;
        for work in &mut *works {
            match &work.item {
                Item::Effects(effects) => self.deliver_all(&work.sequence, effects).await?,
                _ if model.is_some() => {}
                _ => runner.consumer.handle(self, work).await?,
            }
        }
        match model {
            Some(model) => model.commit(self, works, completion).await?,
            None => self.record(completion).await?,
        }
        completion.checkpoint.iter().for_each(|checkpoint| self.advance(checkpoint));
        self.report(None);
        Ok(())
    }

    /// Delivers effects in order. A rejected effect is set aside as a dead letter, and the rest go
    /// on.
    async fn deliver_all(&self, sequence: &str, effects: &[Effect]) -> Result<(), WorkError> {
        for effect in effects {
            if let Some(rejection) = self.runner.deliver(&self.host, effect).await? {
                self.set_aside(sequence, effect.renewed(), &rejection.into()).await?;
            }
        }
        Ok(())
    }

    async fn record(&self, completion: &Completion) -> Result<(), WorkError> {
        let store = &*self.runner.services.store;
        for change in &completion.changes {
            if change.data.is_some() {
                // Saving fails if the segment has changed hands. Otherwise an owner that was frozen
                // could leave a letter for work that its successor has done.
                self.save().await?;
            }
            match change_slot(store, change).await {
                // The work is done, so its letter or timer is deleted even if the slot has changed.
                Err(StoreError::SlotChanged) if change.data.is_none() => {
                    change_slot(
                        store,
                        &SlotChange { expected: ExpectedVersion::Any, ..change.clone() },
                    )
                    .await?;
                }
                outcome => drop(outcome?),
            }
        }
        Ok(())
    }
}

pub(super) fn described(work: &Work) -> String {
    match &work.item {
        Item::Event(event) => format!("the {event}"),
        Item::Effects(_) => format!("the sending of `{}`", work.name()),
        Item::Deadline(name) => format!("the deadline {name:?}"),
        Item::Sweep => "the removal of ended sagas".to_owned(),
    }
}
