//! What is kept in memory of a processor's dead letters: their order, and which can run.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound::{Excluded, Unbounded};

use foldhash::HashMap;
use uuid::Uuid;

use super::letters::{Letter, WHEN_FIRST};
use crate::clock::Micros;
use crate::message::Position;
use crate::work::{Item, Place, Routing, Work};

/// Orders letters.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Rank {
    /// The same for all letters, unless they are a saga's, which can be added out of turn.
    place: Place,
    order: u64,
    pub id: Uuid,
}

/// A letter without its content.
struct LetterRef {
    queue: String,
    work: Uuid,
    position: Position,
    /// Whether the letter holds an event.
    has_event: bool,
    /// A fed event's position is only the checkpoint of its arrival. After a reset, that would make
    /// replayed events look handled.
    is_fed: bool,
    is_aside: bool,
    is_retrying: bool,
    retry_at: Option<Micros>,
    waits_for: Option<String>,
    routing: Option<Box<Routing>>,
}

pub(crate) struct Parked {
    is_by_place: bool,
    letters: BTreeMap<Rank, LetterRef>,
    ranks: HashMap<Uuid, Rank>,
    queues: HashMap<String, BTreeSet<Rank>>,
    /// How many letters are set aside.
    aside: usize,
    next_order: u64,
    /// No letter is due before this.
    pub earliest: Micros,
    /// The event types that letters have waited for a program to know, since they were listed.
    pub unknown_types: BTreeSet<String>,
}

impl Parked {
    pub(crate) fn new(is_by_place: bool) -> Self {
        Self {
            is_by_place,
            letters: BTreeMap::new(),
            ranks: HashMap::default(),
            queues: HashMap::default(),
            aside: 0,
            next_order: 0,
            earliest: Micros::MAX,
            unknown_types: BTreeSet::new(),
        }
    }

    pub(crate) fn count(&self) -> usize {
        self.letters.len()
    }

    pub(crate) fn next_order(&self) -> u64 {
        self.next_order
    }

    pub(crate) fn has(&self, id: Uuid) -> bool {
        self.ranks.contains_key(&id)
    }

    pub(crate) fn ids(&self) -> impl Iterator<Item = Uuid> {
        self.letters.keys().map(|rank| rank.id)
    }

    pub(crate) fn holds(&self, sequence: &str) -> bool {
        self.queues.contains_key(sequence)
    }

    pub(crate) fn holds_any(&self) -> bool {
        self.letters.len() > self.aside
    }

    /// Whether a saga's sequence has a letter from before `place`.
    pub(crate) fn holds_before(&self, sequence: &str, place: Place) -> bool {
        self.head_of(sequence).is_some_and(|head| head.place < place)
    }

    /// The position of a saga's last letter that is not set aside.
    pub(crate) fn last_position(&self) -> Position {
        let last = self.letters.values().rfind(|letter| !letter.is_aside);
        last.map(|letter| letter.position).unwrap_or_default()
    }

    fn head_of(&self, queue: &str) -> Option<Rank> {
        self.queues.get(queue)?.first().copied()
    }

    /// The letters of a queue, from the last to the first.
    fn backwards(&self, queue: &str) -> impl Iterator<Item = &LetterRef> {
        self.queues.get(queue).into_iter().flatten().rev().filter_map(|rank| self.letters.get(rank))
    }

    /// Whether `work` has to queue behind a letter of its sequence. The effects of an event's
    /// handler do not wait for the letter of a later event.
    pub(crate) fn holds_up(&self, work: &Work) -> bool {
        let is_sent = matches!(work.item, Item::Effects(_));
        let is_earlier =
            |letter: &LetterRef| !is_sent || !letter.has_event || letter.position <= work.position;
        self.backwards(&work.sequence).any(is_earlier)
    }

    /// Whether this work is parked already, or came before work that is. The stored checkpoint can
    /// be older than a letter, so such work may be read again.
    pub(crate) fn has_passed(&self, work: &Work) -> bool {
        let is_from_log = |letter: &&LetterRef| letter.has_event && !letter.is_fed;
        let is_before_last = || {
            let last = self.backwards(&work.sequence).find(is_from_log);
            last.is_some_and(|last| last.position > work.position)
        };
        self.holds(&work.sequence)
            && (self.has(work.letter_id()) || (work.event().is_some() && is_before_last()))
    }

    /// The letters of a saga's event, other than those set aside.
    fn of_event(&self, work: &Work) -> impl Iterator<Item = (&Rank, &LetterRef)> {
        let place = work.place();
        let from = self.letters.range(Rank { place, ..Rank::default() }..);
        let here = from.take_while(move |(rank, _)| rank.place == place);
        here.filter(|(_, letter)| letter.work == work.id && !letter.is_aside)
    }

    /// The ids of the letters that hold the same event of a saga as `work`.
    pub(crate) fn ids_of_event(&self, work: &Work) -> Vec<Uuid> {
        self.of_event(work).map(|(rank, _)| rank.id).collect()
    }

    /// How the event of `work` was routed when it was parked, if that was not by these values.
    pub(crate) fn routed_otherwise<'a>(
        &self,
        work: &Work,
        values: impl Iterator<Item = &'a String>,
    ) -> Option<Routing> {
        // The letters that the event was parked as are all alike, and come before any added since.
        let (_, first) = self.of_event(work).next()?;
        first.routing.as_deref().filter(|routing| !routing.values.iter().eq(values)).cloned()
    }

    /// Adds a letter, or replaces the one with its id.
    pub(crate) fn put(&mut self, letter: &Letter) {
        let Letter { work, order, retry_at, is_aside, is_retrying, .. } = letter;
        let place = if self.is_by_place { work.place() } else { Place::default() };
        let rank = Rank { place, order: *order, id: work.letter_id() };
        self.remove(rank.id);
        let reference = LetterRef {
            queue: letter.queue(),
            work: work.id,
            position: work.position,
            has_event: work.event().is_some(),
            is_fed: work.is_fed,
            is_aside: *is_aside,
            is_retrying: *is_retrying,
            retry_at: *retry_at,
            waits_for: letter.waits_for.clone(),
            routing: work.routing.clone(),
        };
        let queue = self.queues.entry(letter.queue()).or_default();
        queue.insert(rank);
        if queue.first() == Some(&rank) {
            self.earliest = self.earliest.min(retry_at.unwrap_or(Micros::MAX));
        }
        self.letters.insert(rank, reference);
        self.ranks.insert(rank.id, rank);
        self.unknown_types.extend(letter.is_unknown.then(|| work.name().to_owned()));
        self.aside += usize::from(*is_aside);
        self.next_order = self.next_order.max(order.saturating_add(1));
    }

    pub(crate) fn remove(&mut self, id: Uuid) {
        let Some(rank) = self.ranks.remove(&id) else { return };
        let Some(letter) = self.letters.remove(&rank) else { return };
        self.aside -= usize::from(letter.is_aside);
        if let Some(queue) = self.queues.get_mut(&letter.queue)
            && queue.remove(&rank)
            && queue.is_empty()
        {
            self.queues.remove(&letter.queue);
        }
        // The letters that waited for this one may be due now.
        if self.holds_any() {
            self.earliest = WHEN_FIRST;
        }
    }

    /// The letters after `last` that wait for no other letter.
    fn heads(&self, last: Option<Rank>) -> impl Iterator<Item = (&Rank, &LetterRef)> {
        let letters = self.letters.range((last.map_or(Unbounded, Excluded), Unbounded));
        letters.filter(|&(rank, letter)| {
            self.head_of(&letter.queue) == Some(*rank)
                && letter
                    .waits_for
                    .as_ref()
                    .is_none_or(|other| !self.holds_before(other, rank.place))
        })
    }

    /// The first letter after `last` that can run at `now`.
    pub(crate) fn next_due(&self, last: Option<Rank>, now: Micros) -> Option<Rank> {
        let due = self.heads(last).find(|(_, letter)| letter.retry_at.is_some_and(|at| at <= now));
        due.map(|(rank, _)| *rank)
    }

    /// Makes `earliest` exact.
    pub(crate) fn find_earliest(&mut self) {
        let times = self.heads(None).filter_map(|(_, letter)| letter.retry_at);
        self.earliest = times.min().unwrap_or(Micros::MAX);
    }

    /// The id of the first letter of a queue.
    pub(super) fn first_in(&self, queue: &str) -> Option<Uuid> {
        self.head_of(queue).map(|rank| rank.id)
    }

    /// The queues whose first letter is to run at once.
    pub(super) fn running_queues(&self) -> impl Iterator<Item = &str> {
        let heads = self.heads(None).filter(|(_, letter)| letter.retry_at == Some(WHEN_FIRST));
        heads.map(|(_, letter)| &*letter.queue)
    }

    /// Whether work up to `target` is about to run, or still has its first tries.
    pub(super) fn is_trying(&self, target: Position) -> bool {
        self.heads(None).any(|(_, letter)| {
            letter.position <= target && (letter.is_retrying || letter.retry_at == Some(WHEN_FIRST))
        })
    }
}
