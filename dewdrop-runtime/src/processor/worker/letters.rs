//! How a worker parks work as dead letters, and retries them.

use std::sync::atomic::Ordering;

use uuid::Uuid;

use super::attempt::{Next, described};
use super::{Completion, Worker};
use crate::clock::Micros;
use crate::error::Error;
use crate::processor::consumer::WorkError;
use crate::processor::letters::{Letter, WHEN_FIRST};
use crate::processor::state::Problem;
use crate::store::Stored;
use crate::work::effect::storable_text;
use crate::work::timers::AT_ONCE;
use crate::work::{Effect, Item, Work};

impl Worker {
    /// How many more dead letters the worker may have.
    pub(crate) fn free_letters(&self) -> usize {
        self.letter_limit.saturating_sub(self.parked.lock().count())
    }

    /// Any work may have to be parked, so none is begun without room for its letter.
    pub(super) async fn wait_for_free_letter(&self) -> Result<(), WorkError> {
        while self.free_letters() == 0 {
            self.pause_while_full().await?;
            self.retry_letters().await?;
        }
        Ok(())
    }

    /// Reports that the worker is at its limit of letters, and returns once some may be due or
    /// gone.
    pub(crate) async fn pause_while_full(&self) -> Result<(), WorkError> {
        self.report(Some(Problem::Full(format!(
            "it is paused at its limit of {} dead letters; retry or discard some",
            self.letter_limit
        ))));
        let due = self.parked.lock().earliest;
        tokio::select! {
            () = self.stop.cancelled() => Err(WorkError::Stopped),
            () = self.wake.notified() => Ok(()),
            () = self.runner.services.settings.clock.wait_until(due) => Ok(()),
        }
    }

    fn letter(&self, work: Work, error: String, attempts: u32, retry_at: Option<Micros>) -> Letter {
        let order = self.parked.lock().next_order();
        let now = self.runner.services.settings.clock.micros();
        Letter { attempts, retry_at, ..Letter::new(work, order, error, now) }
    }

    /// The letter of work that has not failed itself, and runs once it is first in its sequence.
    pub(crate) fn letter_behind(&self, work: Work) -> Letter {
        let error = "it waits behind an earlier letter of its sequence".to_owned();
        self.letter(work, error, 0, Some(WHEN_FIRST))
    }

    /// The letter of work whose last attempt failed with `error`.
    pub(crate) fn letter_for(
        &self,
        work: Work,
        error: &Error,
        attempts: u32,
        next: Next,
    ) -> Letter {
        let processor = &*self.runner.name;
        if !matches!(next, Next::Retry(_)) {
            tracing::error!(processor, work = described(&work), %error, "parked as a dead letter");
        }
        let mut letter = self.letter(work, String::new(), attempts, None);
        self.note_failure(&mut letter, error, next);
        letter.is_retrying = matches!(next, Next::Retry(_));
        letter
    }

    /// Gives a letter the error of its last attempt, and the time of its next.
    pub(crate) fn note_failure(&self, letter: &mut Letter, error: &Error, next: Next) {
        let pause = match next {
            Next::Retry(pause) | Next::Park(Some(pause)) if !letter.is_aside => Some(pause),
            _ => None,
        };
        letter.retry_at = pause.map(|pause| self.runner.services.settings.clock.after(pause));
        letter.error = storable_text(error);
        letter.waits_for = None;
        letter.is_unknown = letter.work.event().is_some_and(|one| self.runner.lacks_type_of(one));
        if letter.is_retrying && !matches!(next, Next::Retry(_)) {
            letter.is_retrying = false;
            let processor = &*self.runner.name;
            let work = described(&letter.work);
            tracing::error!(processor, work, %error, "parked as a dead letter");
        }
    }

    /// The letter of a refused or failing effect, which does not hold up its sequence.
    pub(crate) fn letter_aside(&self, sequence: &str, effect: Effect, error: &Error) -> Letter {
        let processor = &*self.runner.name;
        let command = effect.action.name();
        tracing::error!(processor, command, %error, "a command is parked as a dead letter");
        let position = self.checkpoint().position;
        let work = Work::new(effect.id, sequence.to_owned(), position, Item::Effects(vec![effect]));
        Letter { is_aside: true, ..self.letter(work, storable_text(error), 1, None) }
    }

    pub(super) async fn set_aside(
        &self,
        sequence: &str,
        effect: Effect,
        error: &Error,
    ) -> Result<(), WorkError> {
        let letter = self.letter_aside(sequence, effect, error);
        if self.runner.letters.create(&letter.key(), &letter).await? {
            self.note_letter(&letter);
        }
        Ok(())
    }

    pub(super) async fn add_letter(
        &self,
        letter: Letter,
        mut completion: Completion,
    ) -> Result<(), WorkError> {
        completion.changes.insert(0, self.runner.letters.writing(letter.key(), None, &letter)?);
        self.commit(&mut [], &completion).await?;
        self.note_letter(&letter);
        Ok(())
    }

    fn note_letter(&self, letter: &Letter) {
        self.parked.lock().put(letter);
        self.publish_letters();
    }

    /// Copies the letters' count and next retry time into the progress that the coordinator saves.
    pub(crate) fn publish_letters(&self) {
        let parked = self.parked.lock();
        let mut progress = self.progress.lock();
        progress.health.letters = parked.count();
        progress.health.unknown_types.clone_from(&parked.unknown_types);
        progress.health.wake_at = Some(parked.earliest).filter(|&time| time < Micros::MAX);
    }

    /// Whether the letters in memory may differ from the stored ones.
    pub(crate) fn has_stale_letters(&self) -> bool {
        self.progress.lock().letter_changes != Some(self.letter_changes.load(Ordering::Acquire))
    }

    pub(crate) async fn load_letters(&self) -> Result<(), WorkError> {
        if !self.has_stale_letters() {
            return Ok(());
        }
        let changes = self.letter_changes.load(Ordering::Acquire);
        let is_own = |letter: &Letter| self.segment.has(&letter.work.sequence);
        let parked = self.runner.parked(true, is_own).await?;
        *self.parked.lock() = parked;
        self.publish_letters();
        self.progress.lock().letter_changes = Some(changes);
        // The discarding of a saga's letter leaves a timer, perhaps from another node.
        self.note_due(AT_ONCE);
        Ok(())
    }

    /// Retries the first letter of each sequence if it is due, and goes on while they succeed.
    pub(crate) async fn retry_letters(&self) -> Result<(), WorkError> {
        self.load_letters().await?;
        let now = self.runner.services.settings.clock.micros();
        if self.parked.lock().earliest > now {
            return Ok(());
        }
        let next_due = |last| self.parked.lock().next_due(last, now);
        let mut last = None;
        while let Some(rank) = next_due(last) {
            if let Some(letter) = self.read_letter(rank.id).await? {
                self.retry_letter(letter).await?;
            }
            last = Some(rank);
        }
        self.end_retries();
        Ok(())
    }

    /// Tells the coordinator and any waiter what a pass over the due letters has left.
    pub(crate) fn end_retries(&self) {
        self.parked.lock().find_earliest();
        self.publish_letters();
        self.runner.announce();
    }

    /// Reads a letter to retry it. One that is gone is forgotten.
    pub(crate) async fn read_letter(&self, id: Uuid) -> Result<Option<Stored<Letter>>, Error> {
        let mut letter = self.runner.letters.read(&id.to_string()).await?;
        match &mut letter {
            Some(letter) => {
                self.runner.bind(&mut letter.value.work).await?;
                self.runner.pass_over_letter(&letter.value).await?;
            }
            None => self.parked.lock().remove(id),
        }
        Ok(letter)
    }

    /// Makes one attempt at a letter, and then deletes it or stores its failure.
    pub(crate) async fn retry_letter(&self, stored: Stored<Letter>) -> Result<(), WorkError> {
        let letters = &self.runner.letters;
        let Stored { key, version, value: mut letter } = stored;
        letter.attempts = letter.attempts.saturating_add(1);
        let done = Completion::of(letters.deleting(key.clone(), version));
        let outcome = match &mut letter.work.item {
            Item::Effects(effects) if letter.is_aside => self.resend(effects, &done).await,
            _ => self.commit(std::slice::from_mut(&mut letter.work), &done).await,
        };
        match outcome {
            Err(WorkError::Failed { error, retry, .. }) => {
                let next = self.after_failure(&letter.work, &error, letter.attempts, retry)?;
                if !matches!(next, Next::Skip) {
                    self.note_failure(&mut letter, &error, next);
                    let failed = Completion::of(letters.writing(key, Some(version), &letter)?);
                    self.commit(&mut [], &failed).await?;
                    self.parked.lock().put(&letter);
                    return Ok(());
                }
                self.commit(&mut [], &done).await?;
            }
            outcome => outcome?,
        }
        self.parked.lock().remove(letter.work.letter_id());
        Ok(())
    }

    /// Delivers the effects of a letter that was set aside. An effect that is rejected again gets a
    /// new id for the next try.
    async fn resend(&self, effects: &mut [Effect], done: &Completion) -> Result<(), WorkError> {
        for effect in effects {
            if let Some(rejection) = self.runner.deliver(&self.host, effect).await? {
                *effect = effect.renewed();
                return Err(Error::from(rejection).into());
            }
        }
        self.commit(&mut [], done).await
    }
}
