//! Dead letters: their stored form, what users see of them, and retrying or discarding them.

use std::collections::BTreeSet;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::progress::Watch;
use super::runner::Runner;
use crate::clock::{Micros, from_micros};
use crate::error::Error;
use crate::message::any_event::AnyEvent;
use crate::store::SlotVersion;
use crate::store::shelf::{Stored, unless_changed};
use crate::work::effect::{Action, derived_id};
use crate::work::item::{Item, Work};

/// The retry time of a letter that is to run as soon as it is first in its sequence.
pub(crate) const AT_ITS_TURN: Micros = 0;

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Letter {
    pub work: Work,
    /// Within its sequence.
    pub order: u64,
    pub error: String,
    pub attempts: u32,
    pub parked_at: Micros,
    /// `None` while it waits to be retried by hand.
    pub retry_at: Option<Micros>,
    /// It holds up nothing: a refused command, or an event that a replay would not deliver.
    pub is_aside: bool,
}

impl Letter {
    pub(crate) fn key(&self) -> String {
        self.work.letter_id().to_string()
    }

    /// Letters with the same queue run in order.
    pub(crate) fn queue(&self) -> String {
        if self.is_aside { self.key() } else { self.work.sequence.clone() }
    }
}

/// A stored letter without its content.
pub(crate) struct LetterEntry {
    pub key: String,
    pub version: SlotVersion,
    queue: String,
    position: crate::Position,
    order: u64,
    retry_at: Option<Micros>,
}

/// An event, a deadline or a command that a processor has put aside.
#[derive(Clone)]
pub struct DeadLetter(pub(crate) Letter);

impl DeadLetter {
    /// What `retry_dead_letter` and `discard_dead_letter` take.
    #[must_use]
    pub fn id(&self) -> Uuid {
        self.0.work.letter_id()
    }

    /// The stored name of its event's type, or the name of its command or deadline.
    #[must_use]
    pub fn event_type(&self) -> &str {
        self.0.work.name()
    }

    /// The event as it was stored, if it holds one.
    #[must_use]
    pub fn event(&self) -> Option<&AnyEvent> {
        self.0.work.event()
    }

    /// The JSON of its command, if it holds one.
    #[must_use]
    pub fn command(&self) -> Option<&str> {
        let Item::Effects(effects) = &self.0.work.item else { return None };
        let Action::Send(command) = &effects.first()?.action else { return None };
        Some(command.payload.get())
    }

    /// Why its last attempt failed.
    #[must_use]
    pub fn error(&self) -> &str {
        &self.0.error
    }

    /// How many attempts have failed; 0 for a letter that only waits behind another.
    #[must_use]
    pub fn attempts(&self) -> u32 {
        self.0.attempts
    }

    /// The stream, the `sequence_by` value or the saga whose order it keeps.
    #[must_use]
    pub fn sequence(&self) -> &str {
        &self.0.work.sequence
    }

    /// When it was parked.
    #[must_use]
    pub fn parked_at(&self) -> SystemTime {
        from_micros(self.0.parked_at)
    }

    /// When it is next retried by itself, if a time is set.
    #[must_use]
    pub fn retry_at(&self) -> Option<SystemTime> {
        self.0.retry_at.filter(|&time| time != AT_ITS_TURN).map(from_micros)
    }
}

impl std::fmt::Debug for DeadLetter {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("DeadLetter")
            .field("id", &self.id())
            .field("event_type", &self.event_type())
            .field("sequence", &self.sequence())
            .field("attempts", &self.attempts())
            .field("error", &self.error())
            .finish_non_exhaustive()
    }
}

impl Runner {
    pub(crate) async fn dead_letters(&self) -> Result<Vec<DeadLetter>, Error> {
        let mut letters = self.letters.list("").all().await?;
        letters.sort_by_key(|letter| (letter.value.work.position, letter.value.order));
        letters.iter_mut().for_each(|letter| letter.value.work.bind(&self.source.catalog));
        Ok(letters.into_iter().map(|letter| DeadLetter(letter.value)).collect())
    }

    /// The letters that are wanted, in order. Each may be large, so only its entry is kept.
    pub(crate) async fn letter_entries(
        &self,
        is_wanted: impl Fn(&DeadLetter) -> bool,
    ) -> Result<Vec<LetterEntry>, Error> {
        let (mut listing, mut entries) = (self.letters.list(""), Vec::new());
        while let Some(Stored { key, version, mut value }) = listing.next().await? {
            value.work.bind(&self.source.catalog);
            let Letter { order, retry_at, .. } = value;
            let (position, queue) = (value.work.position, value.queue());
            if is_wanted(&DeadLetter(value)) {
                entries.push(LetterEntry { key, version, queue, position, order, retry_at });
            }
        }
        entries.sort_by_key(|entry| (entry.position, entry.order));
        Ok(entries)
    }

    /// An entry's letter, unless that has gone meanwhile.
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
        let mut watch = Watch::new(self, "retry the dead letters of")?;
        watch.check(&self.ledger.read().await?, false)?;
        for head in self.heads(&queues).await? {
            let Some(Stored { key, version, value }) = self.letter(&head).await? else { continue };
            let letter = Letter { retry_at: Some(AT_ITS_TURN), ..value };
            // If it has changed, it has just been tried.
            unless_changed(self.letters.write(&key, Some(version), &letter).await)?;
        }
        self.note_letter_change().await?;
        self.wait_for_turns(&queues, watch).await
    }

    /// Gives whether there was such a letter.
    pub(crate) async fn discard(&self, id: Uuid) -> Result<bool, Error> {
        let Some(letter) = self.letters.read(&id.to_string()).await? else {
            // An earlier try of this very call may be why.
            return self.letters.confirm().await.map(|()| false);
        };
        self.letters.remove(&letter.key).await?;
        self.note_letter_change().await?;
        let queues = BTreeSet::from([letter.value.queue()]);
        let turns = async { self.wait_for_turns(&queues, Watch::new(self, "go on with")?).await };
        if let Err(error) = turns.await {
            tracing::info!(%error, "the letters behind a discarded one will run later");
        }
        Ok(true)
    }

    async fn note_letter_change(&self) -> Result<(), Error> {
        let note = |ledger: &mut super::ledger::Ledger| {
            ledger.letter_changes += 1;
            for segment in &mut ledger.segments {
                segment.health.wake_at = Some(AT_ITS_TURN);
            }
        };
        self.ledger.update(note).await?;
        self.announce();
        Ok(())
    }

    async fn wait_for_turns(
        &self,
        queues: &BTreeSet<String>,
        mut watch: Watch<'_>,
    ) -> Result<(), Error> {
        let is_waiting = |head: &LetterEntry| head.retry_at == Some(AT_ITS_TURN);
        while self.heads(queues).await?.iter().any(is_waiting) {
            watch.check(&self.ledger.read().await?, false)?;
            watch.pause().await;
        }
        Ok(())
    }

    /// Removes the letters that a reset to `position` delivers again. What a handler with
    /// `replay = false` is still owed stays, as a letter that holds up nothing.
    pub(crate) async fn clear_letters_after(&self, position: crate::Position) -> Result<(), Error> {
        for entry in self.letters_after(Some(position)).await? {
            let Some(Stored { key, value: mut letter, .. }) = self.letter(&entry).await? else {
                continue;
            };
            // One that came from a queue is in no log, so nothing would deliver it again.
            if letter.work.event().is_some_and(|event| event.position() == crate::Position::START) {
                continue;
            }
            if self.consumer.keep_for_replay(&mut letter.work) {
                (letter.work.id, letter.is_aside) = (derived_id(letter.work.id, "owed"), true);
                letter.retry_at = None;
                self.letters.create(&letter.key(), &letter).await?;
            }
            self.letters.remove(&key).await?;
        }
        Ok(())
    }

    /// The letters of events after `position`, which a reset delivers again.
    pub(crate) async fn letters_after(
        &self,
        position: Option<crate::Position>,
    ) -> Result<Vec<LetterEntry>, Error> {
        self.letter_entries(|DeadLetter(Letter { work, is_aside, .. })| {
            !is_aside
                && !matches!(work.item, Item::Effects(_))
                && position.is_none_or(|position| work.position > position)
        })
        .await
    }
}
