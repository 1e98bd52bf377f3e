//! Lists, retries and discards dead letters.

use std::collections::BTreeSet;

use uuid::Uuid;

use super::letters::{DeadLetter, Letter, WHEN_FIRST};
use super::progress::Waiter;
use super::runner::Runner;
use super::state::ProcessorState;
use crate::clock::Micros;
use crate::error::Error;
use crate::message::Position;
use crate::store::slots::unless_changed;
use crate::store::{SlotVersion, Stored};
use crate::work::effect::derived_id;

/// A stored letter without its content.
pub(crate) struct LetterEntry {
    pub key: String,
    pub version: SlotVersion,
    queue: String,
    position: Position,
    order: u64,
    retry_at: Option<Micros>,
}

impl Runner {
    pub(crate) async fn dead_letters(&self) -> Result<Vec<DeadLetter>, Error> {
        let mut letters = self.letters.list("").all().await?;
        letters.sort_by_key(|letter| (letter.value.work.position, letter.value.order));
        letters.iter_mut().for_each(|letter| letter.value.work.bind(&self.source.catalog));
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
            value.work.bind(&self.source.catalog);
            let Letter { order, retry_at, .. } = value;
            let position = value.work.position;
            let queue = value.queue();
            if is_wanted(&DeadLetter(value)) {
                entries.push(LetterEntry { key, version, queue, position, order, retry_at });
            }
        }
        entries.sort_by_key(|entry| (entry.position, entry.order));
        Ok(entries)
    }

    /// An entry's letter, unless the letter has been removed meanwhile.
    pub(crate) async fn letter(
        &self,
        entry: &LetterEntry,
    ) -> Result<Option<Stored<Letter>>, Error> {
        let mut letter = self.letters.read(&entry.key).await?;
        letter.iter_mut().for_each(|letter| letter.value.work.bind(&self.source.catalog));
        Ok(letter)
    }

    /// The first letter of each of these queues.
    async fn heads(&self, queues: &BTreeSet<String>) -> Result<Vec<LetterEntry>, Error> {
        let mut entries = self.letter_entries(|letter| queues.contains(&letter.0.queue())).await?;
        entries.sort_by(|a, b| (&a.queue, a.order).cmp(&(&b.queue, b.order)));
        entries.dedup_by(|later, first| later.queue == first.queue);
        Ok(entries)
    }

    /// Has the sequences of these letters tried again, each from its first letter.
    pub(crate) async fn retry(&self, letters: &[LetterEntry]) -> Result<(), Error> {
        let queues: BTreeSet<_> = letters.iter().map(|entry| entry.queue.clone()).collect();
        if queues.is_empty() {
            return Ok(());
        }
        let mut waiter = Waiter::new(self, "retry the dead letters of")?;
        waiter.check(&self.state.read().await?, false)?;
        for head in self.heads(&queues).await? {
            let Some(Stored { key, version, value }) = self.letter(&head).await? else { continue };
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
        self.letters.remove(&letter.key).await?;
        self.note_letter_change().await?;
        let queues = BTreeSet::from([letter.value.queue()]);
        let retries =
            async { self.wait_for_retries(&queues, Waiter::new(self, "go on with")?).await };
        if let Err(error) = retries.await {
            tracing::info!(%error, "the letters behind a discarded one will run later");
        }
        Ok(true)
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
        let is_waiting = |head: &LetterEntry| head.retry_at == Some(WHEN_FIRST);
        while self.heads(queues).await?.iter().any(is_waiting) {
            waiter.check(&self.state.read().await?, false)?;
            waiter.pause().await;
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
