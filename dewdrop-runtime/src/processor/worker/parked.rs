//! A worker's dead letters: which sequences they hold up, and their retries.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::Ordering;
use std::time::Duration;

use uuid::Uuid;

use super::attempt::{Next, described};
use super::{Completion, Worker};
use crate::clock::Micros;
use crate::error::Error;
use crate::message::Position;
use crate::processor::consumer::WorkError;
use crate::processor::letters::{Letter, WHEN_FIRST};
use crate::processor::state::Problem;
use crate::store::Stored;
use crate::work::effect::storable_text;
use crate::work::{Effect, Item, Work};

/// What is kept in memory of a segment's letters.
pub(crate) struct Parked {
    queues: BTreeMap<String, VecDeque<LetterRef>>,
    count: usize,
    next_order: u64,
    /// No letter is due before this.
    pub earliest: Micros,
}

#[derive(Clone, Copy)]
struct LetterRef {
    id: Uuid,
    /// The position of the letter's event, if it holds one.
    position: Option<Position>,
    /// A fed event's position is only the checkpoint of its arrival. After a reset, that would make
    /// replayed events look handled.
    is_fed: bool,
    retry_at: Option<Micros>,
}

impl Default for Parked {
    fn default() -> Self {
        Self { queues: BTreeMap::new(), count: 0, next_order: 0, earliest: Micros::MAX }
    }
}

impl Parked {
    pub(crate) fn holds(&self, sequence: &str) -> bool {
        self.queues.contains_key(sequence)
    }

    /// Whether `work` has to queue behind a letter of its sequence. The effects of an event's
    /// handler do not wait for the letter of a later event.
    pub(super) fn holds_up(&self, work: &Work) -> bool {
        let is_sent = matches!(work.item, Item::Effects(_));
        let is_earlier = |letter: &LetterRef| !is_sent || letter.position <= Some(work.position);
        self.queues.get(&work.sequence).is_some_and(|queue| queue.iter().any(is_earlier))
    }

    /// Whether this work is parked already, or came before work that is. The stored checkpoint can
    /// be older than a letter, so such work may be read again.
    pub(super) fn has_passed(&self, work: &Work) -> bool {
        self.queues.get(&work.sequence).is_some_and(|queue| {
            let id = work.letter_id();
            let position = work.event().map(|_| work.position);
            let is_later = |letter: &LetterRef| {
                position.is_some() && !letter.is_fed && letter.position > position
            };
            queue.iter().any(|letter| letter.id == id || is_later(letter))
        })
    }

    fn add(&mut self, queue: String, letter: LetterRef, order: u64) {
        let queue = self.queues.entry(queue).or_default();
        if queue.is_empty() {
            self.earliest = self.earliest.min(letter.retry_at.unwrap_or(Micros::MAX));
        }
        queue.push_back(letter);
        (self.count, self.next_order) = (self.count + 1, self.next_order.max(order + 1));
    }

    fn due_head(&self, queue: &str, now: Micros) -> Option<Uuid> {
        let head = self.queues.get(queue)?.front()?;
        (head.retry_at? <= now).then_some(head.id)
    }

    /// Removes a queue's first letter if `retry_at` is `None`, and otherwise sets its retry time.
    fn settle_head(&mut self, name: &str, retry_at: Option<Option<Micros>>) {
        let Some(queue) = self.queues.get_mut(name) else { return };
        match (retry_at, queue.front_mut()) {
            (Some(retry_at), Some(head)) => head.retry_at = retry_at,
            _ => self.count -= usize::from(queue.pop_front().is_some()),
        }
        if queue.is_empty() {
            self.queues.remove(name);
        }
    }
}

fn reference_to(letter: &Letter) -> LetterRef {
    let Letter { work, retry_at, .. } = letter;
    LetterRef {
        id: work.letter_id(),
        position: work.event().map(|_| work.position),
        is_fed: work.is_fed,
        retry_at: *retry_at,
    }
}

impl Worker {
    /// How many more dead letters the segment may have.
    pub(crate) fn free_letters(&self) -> usize {
        self.runner.options.letter_limit().saturating_sub(self.parked.lock().count)
    }

    /// Any work may have to be parked, so none is begun without room for its letter.
    pub(super) async fn wait_for_free_letter(&self) -> Result<(), WorkError> {
        while self.free_letters() == 0 {
            self.report(Some(Problem::Full(format!(
                "it is paused at its limit of {} dead letters; retry or discard some",
                self.runner.options.letter_limit()
            ))));
            let due = self.parked.lock().earliest;
            tokio::select! {
                () = self.stop.cancelled() => return Err(WorkError::Stopped),
                () = self.wake.notified() => {}
                () = self.runner.services.settings.clock.wait_until(due) => {}
            }
            self.retry_letters().await?;
        }
        Ok(())
    }

    pub(super) async fn queue_behind(
        &self,
        work: Work,
        completion: Completion,
    ) -> Result<(), WorkError> {
        let error = "it waits behind an earlier letter of its sequence".to_owned();
        self.add_letter(self.letter(work, error, 0, Some(WHEN_FIRST)), completion).await
    }

    pub(super) async fn park(
        &self,
        work: Work,
        error: &Error,
        attempts: u32,
        pause: Option<Duration>,
        completion: Completion,
    ) -> Result<(), WorkError> {
        let processor = &*self.runner.name;
        let clock = &self.runner.services.settings.clock;
        tracing::error!(processor, work = described(&work), %error, "parked as a dead letter");
        let retry_at = pause.map(|pause| clock.after(pause));
        self.add_letter(self.letter(work, storable_text(error), attempts, retry_at), completion)
            .await
    }

    /// Keeps a refused or failing effect as a dead letter that does not hold up its sequence.
    pub(crate) async fn set_aside(
        &self,
        sequence: &str,
        effect: Effect,
        error: &Error,
    ) -> Result<(), WorkError> {
        let processor = &*self.runner.name;
        let command = effect.action.name();
        tracing::error!(processor, command, %error, "a command is parked as a dead letter");
        let position = self.checkpoint().position;
        let work = Work::new(effect.id, sequence.to_owned(), position, Item::Effects(vec![effect]));
        let letter = Letter { is_aside: true, ..self.letter(work, storable_text(error), 1, None) };
        if self.runner.letters.create(&letter.key(), &letter).await? {
            self.note_letter(&letter);
        }
        Ok(())
    }

    fn letter(&self, work: Work, error: String, attempts: u32, retry_at: Option<Micros>) -> Letter {
        let order = self.parked.lock().next_order;
        let parked_at = self.runner.services.settings.clock.micros();
        Letter { work, order, error, attempts, parked_at, retry_at, is_aside: false }
    }

    async fn add_letter(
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
        self.parked.lock().add(letter.queue(), reference_to(letter), letter.order);
        self.publish_letters();
    }

    /// Copies the letters' count and next retry time into the progress that the coordinator saves.
    fn publish_letters(&self) {
        let parked = self.parked.lock();
        let mut progress = self.progress.lock();
        progress.health.letters = parked.count;
        progress.health.wake_at = Some(parked.earliest).filter(|&time| time < Micros::MAX);
    }

    async fn load_letters(&self) -> Result<(), WorkError> {
        let changes = self.letter_changes.load(Ordering::Acquire);
        if self.progress.lock().letter_changes == Some(changes) {
            return Ok(());
        }
        let mut listing = self.runner.letters.list("");
        let mut references = Vec::new();
        while let Some(Stored { value: letter, .. }) = listing.next().await? {
            if self.segment.has(&letter.work.sequence) {
                references.push((letter.order, letter.queue(), reference_to(&letter)));
            }
        }
        references.sort_unstable_by_key(|&(order, ..)| order);
        let mut parked = Parked::default();
        references.into_iter().for_each(|(order, queue, letter)| parked.add(queue, letter, order));
        *self.parked.lock() = parked;
        self.publish_letters();
        self.progress.lock().letter_changes = Some(changes);
        Ok(())
    }

    /// Retries the first letter of each sequence if it is due, and goes on while they succeed.
    pub(super) async fn retry_letters(&self) -> Result<(), WorkError> {
        self.load_letters().await?;
        let now = self.runner.services.settings.clock.micros();
        if self.parked.lock().earliest > now {
            return Ok(());
        }
        let queues: Vec<_> = self.parked.lock().queues.keys().cloned().collect();
        for queue in queues {
            let due = || self.parked.lock().due_head(&queue, now);
            while let Some(id) = due() {
                let retry_at = self.retry_letter(id).await?;
                self.parked.lock().settle_head(&queue, retry_at);
                if retry_at.is_some() {
                    break;
                }
            }
        }
        {
            let mut parked = self.parked.lock();
            let heads = parked.queues.values().filter_map(|queue| queue.front()?.retry_at);
            parked.earliest = heads.min().unwrap_or(Micros::MAX);
        }
        self.publish_letters();
        self.runner.announce();
        Ok(())
    }

    /// Gives `None` once the letter is gone, and otherwise the letter's new `retry_at`.
    async fn retry_letter(&self, id: Uuid) -> Result<Option<Option<Micros>>, WorkError> {
        let letters = &self.runner.letters;
        let services = &self.runner.services;
        let Some(Stored { key, version, value: mut letter }) =
            letters.read(&id.to_string()).await?
        else {
            return Ok(None);
        };
        letter.work.bind(&self.runner.source.catalog);
        letter.attempts = letter.attempts.saturating_add(1);
        let done = Completion::of(letters.deleting(key.clone(), version));
        let outcome = match &mut letter.work.item {
            Item::Effects(effects) if letter.is_aside => self.resend(effects, &done).await,
            _ => self.commit(std::slice::from_mut(&mut letter.work), &done).await,
        };
        let Err(WorkError::Failed { error, retry, .. }) = outcome else {
            return outcome.map(|()| None);
        };
        let pause = match self.after_failure(&letter.work, &error, letter.attempts, retry)? {
            Next::Skip => return self.commit(&mut [], &done).await.map(|()| None),
            _ if letter.is_aside => None,
            Next::Retry(pause) => Some(pause),
            Next::Park(pause) => pause,
        };
        letter.retry_at = pause.map(|pause| services.settings.clock.after(pause));
        letter.error = storable_text(error);
        self.commit(&mut [], &Completion::of(letters.writing(key, Some(version), &letter)?))
            .await?;
        Ok(Some(letter.retry_at))
    }

    /// Delivers the effects of a letter that was set aside. An effect that is rejected again gets a
    /// new id for the next try.
    async fn resend(&self, effects: &mut [Effect], done: &Completion) -> Result<(), WorkError> {
        let Some((at, outcome)) = self.deliver(effects, |effect| effect).await else {
            return self.commit(&mut [], done).await;
        };
        let rejection = outcome?;
        effects[at] = effects[at].renewed();
        Err(Error::from(rejection).into())
    }
}
