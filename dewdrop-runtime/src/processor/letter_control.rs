//! Lists, retries and discards dead letters.

use std::collections::BTreeSet;
use std::sync::Arc;

use tokio::time::Instant;
use uuid::Uuid;

use super::letters::{DeadLetter, Letter, WHEN_FIRST};
use super::parked::Parked;
use super::progress::Waiter;
use super::runner::Runner;
use super::state::ProcessorState;
use crate::error::Error;
use crate::handler::Host;
use crate::message::Position;
use crate::store::slots::unless_changed;
use crate::store::{SlotVersion, Stored};
use crate::work::Timer;
use crate::work::effect::derived_id;

/// A stored letter without its content.
pub(crate) struct LetterEntry {
    pub key: String,
    pub version: SlotVersion,
    /// The id of the letter's event, or of its other work.
    pub work: Uuid,
    pub queue: String,
    pub position: Position,
    order: u64,
}

impl LetterEntry {
    fn rank(&self) -> (Position, u64) {
        (self.position, self.order)
    }
}

impl Runner {
    pub(crate) async fn dead_letters(&self) -> Result<Vec<DeadLetter>, Error> {
        let mut letters = self.letters.list("").all().await?;
        letters.sort_by_key(|letter| (letter.value.work.position, letter.value.order));
        for letter in &mut letters {
            self.bind(&mut letter.value.work).await?;
        }
        Ok(letters.into_iter().map(|letter| DeadLetter(letter.value)).collect())
    }

    /// The entries of the letters that `is_wanted` accepts, in order. A letter may be large, so its
    /// content is not kept.
    pub(crate) async fn letter_entries(
        &self,
        is_wanted: impl Fn(&DeadLetter) -> bool,
    ) -> Result<Vec<LetterEntry>, Error> {
        let mut listing = self.letters.list("");
        let mut entries = Vec::new();
        while let Some(Stored { key, version, mut value }) = listing.next().await? {
            self.bind(&mut value.work).await?;
            let order = value.order;
            let position = value.work.position;
            let queue = value.queue();
            let work = value.work.id;
            if is_wanted(&DeadLetter(value)) {
                entries.push(LetterEntry { key, version, work, queue, position, order });
            }
        }
        entries.sort_by_key(LetterEntry::rank);
        Ok(entries)
    }

    /// An entry's letter, unless the letter has been removed meanwhile.
    pub(crate) async fn letter(
        &self,
        entry: &LetterEntry,
    ) -> Result<Option<Stored<Letter>>, Error> {
        let mut letter = self.letters.read(&entry.key).await?;
        if let Some(letter) = &mut letter {
            self.bind(&mut letter.value.work).await?;
        }
        Ok(letter)
    }

    /// Lists the letters that `is_wanted` accepts, and keeps only what orders them. If
    /// `are_run_here`, those that wait for a type which this program knows are due.
    pub(super) async fn parked(
        &self,
        are_run_here: bool,
        is_wanted: impl Fn(&Letter) -> bool,
    ) -> Result<Parked, Error> {
        let mut parked = Parked::new(self.consumer.holds_every_segment());
        let mut listing = self.letters.list("");
        while let Some(Stored { value: mut letter, .. }) = listing.next().await? {
            if are_run_here && self.has_become_known(&letter) {
                (letter.retry_at, letter.is_unknown) = (Some(WHEN_FIRST), false);
            }
            if is_wanted(&letter) {
                parked.put(&letter);
            }
        }
        parked.find_earliest();
        Ok(parked)
    }

    /// Whether the letter waits for its event's type, and this program knows that type.
    pub(super) fn has_become_known(&self, letter: &Letter) -> bool {
        letter.is_unknown && self.knows(letter.work.name())
    }

    /// All letters, at a time when none is being replaced by others. The retry of a saga's letter
    /// may add letters, and a listing in pages could miss both the old one and the new.
    pub(super) async fn steady_letters(&self, are_run_here: bool) -> Result<Parked, Error> {
        let mut parked = self.parked(are_run_here, |_| true).await?;
        while self.consumer.holds_every_segment() && parked.count() > 0 {
            let again = self.parked(are_run_here, |_| true).await?;
            let is_steady =
                again.is_trying(u64::MAX.into()) || parked.ids().all(|id| again.has(id));
            parked = again;
            if is_steady {
                break;
            }
        }
        Ok(parked)
    }

    /// Has the sequences of these letters tried again, each from its first letter.
    pub(crate) async fn retry(
        &self,
        host: &Arc<dyn Host>,
        letters: &[LetterEntry],
    ) -> Result<(), Error> {
        if let Some(model) = self.inline_model().filter(|_| !letters.is_empty()) {
            self.read_other_inputs().await?;
            model.retry_inline(host, self, letters.iter().map(|one| one.work).collect()).await?;
            return self.count_inline_letters().await;
        }
        let queues: BTreeSet<_> = letters.iter().map(|entry| entry.queue.clone()).collect();
        if queues.is_empty() {
            return Ok(());
        }
        let mut waiter = Waiter::new(self, "retry the dead letters of")?;
        waiter.check(&self.state.read().await?, false)?;
        let parked = self.parked(false, |letter| queues.contains(&letter.queue())).await?;
        for id in queues.iter().filter_map(|queue| parked.first_in(queue)) {
            let head = self.letters.read(&id.to_string()).await?;
            let Some(Stored { key, version, value }) = head else { continue };
            let letter = Letter { retry_at: Some(WHEN_FIRST), ..value };
            // A letter that has changed meanwhile has just been retried, so a conflict is ignored.
            unless_changed(self.letters.write(&key, Some(version), &letter).await)?;
        }
        self.note_letter_change().await?;
        self.wait_for_retries(&queues, waiter).await
    }

    /// Gives whether there was such a letter.
    pub(crate) async fn discard(&self, id: Uuid) -> Result<bool, Error> {
        let Some(letter) = self.letters.read(&id.to_string()).await? else {
            // An earlier try of this call may have removed the letter, and that must be durable.
            return self.letters.confirm().await.map(|()| false);
        };
        // The timer comes first, so that a crash cannot leave the work half done with no letter.
        let timer = self.consumer.timer_for_discarded(&letter.value);
        if let Some(timer) = &timer {
            self.timers.put(timer).await?;
        }
        self.letters.remove(&letter.key).await?;
        if self.is_inline {
            return self.count_inline_letters().await.map(|()| true);
        }
        self.note_letter_change().await?;
        let queues = BTreeSet::from([letter.value.queue()]);
        let retries = async {
            if let Some(timer) = &timer {
                self.wait_briefly_for(timer).await?;
            }
            self.wait_for_retries(&queues, Waiter::new(self, "go on with")?).await
        };
        if let Err(error) = retries.await {
            tracing::info!(%error, "the letters behind a discarded one will run later");
        }
        Ok(true)
    }

    /// Waits until a timer has fired, unless its worker is held up by other work.
    async fn wait_briefly_for(&self, timer: &Timer) -> Result<(), Error> {
        let mut waiter = Waiter::new(self, "go on with")?;
        let started = Instant::now();
        while started.elapsed() < self.services.settings.lease
            && self.timers.slots.read(&timer.key()).await?.is_some()
        {
            let state = self.state.read().await?;
            waiter.check(&state, false)?;
            if state.segments.iter().any(|segment| segment.health.problem.is_some()) {
                break;
            }
            waiter.pause().await;
        }
        Ok(())
    }

    /// Stores how many letters an inline model has, which no worker does for it.
    async fn count_inline_letters(&self) -> Result<(), Error> {
        let count = self.parked(false, |_| true).await?.count();
        let store = |state: &mut ProcessorState| {
            state.segments.iter_mut().take(1).for_each(|segment| segment.health.letters = count);
        };
        self.state.update(store).await.map(drop)
    }

    /// Tells the workers on every node to reload their letters.
    async fn note_letter_change(&self) -> Result<(), Error> {
        let note = |state: &mut ProcessorState| {
            state.letter_changes += 1;
            for segment in &mut state.segments {
                segment.health.wake_at = Some(WHEN_FIRST);
            }
        };
        self.state.update(note).await?;
        self.announce();
        Ok(())
    }

    /// Returns once none of `queues` begins with a letter that is waiting to run at once.
    async fn wait_for_retries(
        &self,
        queues: &BTreeSet<String>,
        mut waiter: Waiter<'_>,
    ) -> Result<(), Error> {
        // A saga's letter may lead to letters in any other queue.
        let is_awaited =
            |queue: &str| self.consumer.holds_every_segment() || queues.contains(queue);
        while self.steady_letters(false).await?.running_queues().any(is_awaited) {
            waiter.check(&self.state.read().await?, false)?;
            waiter.pause().await;
        }
        Ok(())
    }

    /// Fails if a reset would replace a letter whose type this program lacks. Its event would come
    /// back as a replay, which a handler with `replay = false` never gets.
    pub(super) async fn refuse_reset_of_unknown(&self, position: Position) -> Result<(), Error> {
        self.read_other_inputs().await?;
        // A SQL read model's reset removes its letters from before `position` too.
        let after = self.consumer.transactional().is_none().then_some(position);
        for entry in self.letters_after(after).await? {
            let Some(Stored { value: Letter { work, .. }, .. }) = self.letter(&entry).await? else {
                continue;
            };
            if !work.is_replay && work.event().is_some_and(|event| self.lacks_type_of(event)) {
                return Err(Error::invalid(format!(
                    "`{}` has a dead letter of the type `{}`, which this program does not know; \
                     reset it from a release that does, or discard the letter first",
                    self.name,
                    work.name()
                )));
            }
        }
        Ok(())
    }

    /// Removes the letters whose events a reset to `position` delivers again. If a handler with
    /// `replay = false` has still to get the event, the letter is set aside instead.
    pub(super) async fn clear_letters_after(&self, position: Position) -> Result<(), Error> {
        for entry in self.letters_after(Some(position)).await? {
            let Some(Stored { key, value: mut letter, .. }) = self.letter(&entry).await? else {
                continue;
            };
            if self.consumer.keep_for_replay(&mut letter.work) {
                (letter.work.id, letter.is_aside) = (derived_id(letter.work.id, "owed"), true);
                letter.retry_at = None;
                self.letters.create(&letter.key(), &letter).await?;
            }
            self.letters.remove(&key).await?;
        }
        Ok(())
    }

    /// The letters of events after `position`, which a reset delivers again. With `None`, every
    /// letter that is not set aside and holds neither effects nor a fed event.
    pub(crate) async fn letters_after(
        &self,
        position: Option<Position>,
    ) -> Result<Vec<LetterEntry>, Error> {
        self.letter_entries(|DeadLetter(letter)| {
            letter.comes_from_log()
                && position.is_none_or(|position| letter.work.position > position)
        })
        .await
    }
}
