//! What an event does to one entry of a keyed cache, whether that is in a map or in a table.
//!
//! Invariant: an entry depends only on the events of its own key and of the foreign key values that
//! it holds, never on another entry. So a table may take its entries one at a time, and in any order.

use std::hash::Hash;
use std::task::Poll;

use foldhash::HashSet;

use super::cache::CacheHandler;
use super::key_field::KeyFields;
use super::route::Route;
use crate::error::Error;
use crate::handler::Delivery;
use crate::message::{AnyEvent, ByKind, Catalog, Erased};

/// Handlers of one event type that run one after another, and have the same route.
pub(crate) struct HandlerGroup {
    pub route: Route,
    handlers: Vec<CacheHandler>,
}

/// A cache's handlers, for each event type in the order in which they run.
pub(crate) struct Handlers {
    pub by_kind: ByKind<Vec<HandlerGroup>>,
    can_wait: bool,
    /// One bit for each foreign key that routes an event.
    foreign_keys: u64,
}

/// An event that a cache keeps, to apply later.
#[derive(Clone)]
pub(crate) struct KeptEvent {
    /// Counts the kept events from 1, in the order in which they reached the cache.
    pub sequence: u64,
    pub event: AnyEvent,
    /// The index of the group that is to handle it.
    pub group: usize,
    pub is_replay: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Entry {
    Kept,
    Removed,
}

/// What an event that goes by the primary key does if there is no entry.
pub(crate) enum Missing {
    /// It makes the entry, which then gets the events that have waited for it.
    Create,
    Wait,
    /// It belongs to an entry that was removed, and must not touch a later one.
    Discard,
}

impl Handlers {
    pub(crate) fn new(mut handlers: Vec<CacheHandler>, catalog: &Catalog) -> Self {
        handlers.sort_by_key(|cached| cached.handler.priority);
        let routes = || handlers.iter().map(|cached| cached.route);
        let can_wait = routes().any(|route| route.foreign_keys == 0 && !route.creates);
        let foreign_keys = routes().fold(0, |bits, route| bits | route.foreign_keys);
        let mut by_kind = ByKind::<Vec<HandlerGroup>>::default();
        for cached in handlers {
            let Some(kind) = catalog.kind_of(cached.handler.event.id) else { continue };
            let groups = by_kind.entry(kind).get_or_insert_default();
            match groups.last_mut().filter(|last| last.route == cached.route) {
                Some(last) => last.handlers.push(cached),
                None => groups.push(HandlerGroup { route: cached.route, handlers: vec![cached] }),
            }
        }
        Self { by_kind, can_wait, foreign_keys }
    }

    pub(crate) fn of(&self, event: &AnyEvent) -> &[HandlerGroup] {
        self.by_kind.get(event.kind()).map_or(&[], Vec::as_slice)
    }

    pub(crate) fn for_kept(&self, kept: &KeptEvent) -> Result<&HandlerGroup, Error> {
        self.of(&kept.event).get(kept.group).ok_or_else(|| {
            Error::decoding(format!("no handler takes the kept {}; reset the view", kept.event))
        })
    }

    /// Whether any event can come before its entry, and so has to wait.
    pub(crate) fn can_wait(&self) -> bool {
        self.can_wait
    }

    /// Whether any event goes by this foreign key.
    pub(crate) fn goes_by(&self, foreign_key: usize) -> bool {
        self.foreign_keys & (1 << foreign_key) != 0
    }

    /// Whether any event is kept for later.
    pub(crate) fn keep_events(&self) -> bool {
        self.can_wait || self.foreign_keys != 0
    }
}

impl HandlerGroup {
    pub(crate) fn key_fields<'a>(&self, event: &'a AnyEvent) -> Result<KeyFields<'a>, Error> {
        let first = self.handlers.first().ok_or_else(Error::mismatch::<Self>)?;
        (first.key_fields)(event.value()?)
    }

    pub(crate) fn run(&self, entry: &mut Erased, delivery: Delivery<'_>) -> Result<Entry, Error> {
        let mut outcome = Entry::Kept;
        for CacheHandler { handler, .. } in &self.handlers {
            handler.call_now(entry, delivery)?;
            if handler.removes {
                outcome = Entry::Removed;
            }
        }
        Ok(outcome)
    }

    pub(crate) fn if_missing(&self, was_removed: bool) -> Missing {
        match (self.route.creates, was_removed) {
            (true, _) => Missing::Create,
            (false, true) => Missing::Discard,
            (false, false) => Missing::Wait,
        }
    }
}

impl KeptEvent {
    /// This event's delivery, in the course of `current`.
    pub(crate) fn delivery<'a>(&'a self, current: Delivery<'a>) -> Delivery<'a> {
        Delivery {
            event: &self.event,
            position: self.event.position(),
            is_replay: self.is_replay,
            added_metadata: None,
            ..current
        }
    }
}

/// The first of `events`, which are in order, that comes after the sequence number `after`.
pub(crate) fn first_after(events: &[KeptEvent], after: u64) -> Option<&KeptEvent> {
    events.get(events.partition_point(|kept| kept.sequence <= after))
}

/// The kept events that one entry can be brought. A history is the past of one foreign key's value,
/// or the events that wait for the entry.
pub(crate) trait Histories {
    /// Names a history.
    type Id: Clone + Eq + Hash;

    fn foreign_keys(&self) -> usize;

    /// Notes the value that `entry` has in a foreign key.
    fn follow(&mut self, foreign_key: usize, entry: &Erased) -> Result<Held<Self::Id>, Error>;

    /// A history's first event after the sequence number `after`, up to the event that is being
    /// applied. It is pending while that has to be read from a store.
    fn next(&mut self, history: &Self::Id, after: u64) -> Poll<Option<KeptEvent>>;
}

pub(crate) enum Held<Id> {
    Unchanged,
    /// With the new value's history, unless it is known to have none.
    Changed(Option<Id>),
}

/// The past events that are still to be applied to one entry, because of one event.
pub(crate) struct Backlog<Id> {
    places: Vec<Place<Id>>,
    /// Events may move an entry back and forth between two values. To end that loop, each history is
    /// brought only once.
    brought: HashSet<Id>,
}

/// How far an entry has got in one history.
struct Place<Id> {
    /// `None` for the events that have waited for the entry.
    foreign_key: Option<usize>,
    history: Id,
    after: u64,
    next: Option<KeptEvent>,
}

impl<Id: Clone + Eq + Hash> Backlog<Id> {
    /// `waiting` is the history of the events that came before the entry.
    pub(crate) fn new(waiting: Option<Id>) -> Self {
        let place = |history| Place { foreign_key: None, history, after: 0, next: None };
        Self { places: waiting.map(place).into_iter().collect(), brought: HashSet::default() }
    }

    /// Applies one event. For each foreign key that it changes, the new value's past takes the place
    /// of the old one's.
    pub(crate) fn apply(
        &mut self,
        entry: &mut Erased,
        group: &HandlerGroup,
        delivery: Delivery<'_>,
        histories: &mut impl Histories<Id = Id>,
    ) -> Result<Entry, Error> {
        if group.run(entry, delivery)? == Entry::Removed {
            return Ok(Entry::Removed);
        }
        for index in 0..histories.foreign_keys() {
            let Held::Changed(history) = histories.follow(index, entry)? else { continue };
            let foreign_key = Some(index);
            self.places.retain(|place| place.foreign_key != foreign_key);
            if let Some(history) = history.filter(|history| self.brought.insert(history.clone())) {
                self.places.push(Place { foreign_key, history, after: 0, next: None });
            }
        }
        Ok(Entry::Kept)
    }

    /// Applies the past events in order. If it is pending, it goes on where it was when it is called
    /// again.
    pub(crate) fn settle(
        &mut self,
        entry: &mut Erased,
        handlers: &Handlers,
        current: Delivery<'_>,
        histories: &mut impl Histories<Id = Id>,
    ) -> Result<Poll<Entry>, Error> {
        loop {
            let mut is_pending = false;
            // Every history is asked, so that those which are missing can be read together.
            self.places.retain_mut(|place| {
                if place.next.is_none() {
                    match histories.next(&place.history, place.after) {
                        Poll::Ready(None) => return false,
                        Poll::Ready(next) => place.next = next,
                        Poll::Pending => is_pending = true,
                    }
                }
                true
            });
            if is_pending {
                return Ok(Poll::Pending);
            }
            let next = self.places.iter().filter_map(|place| place.next.as_ref());
            let Some(kept) = next.min_by_key(|kept| kept.sequence).cloned() else {
                return Ok(Poll::Ready(Entry::Kept));
            };
            // An event that is in the past of two keys is applied once.
            for place in &mut self.places {
                if place.next.take_if(|next| next.sequence == kept.sequence).is_some() {
                    place.after = kept.sequence;
                }
            }
            let group = handlers.for_kept(&kept)?;
            if self.apply(entry, group, kept.delivery(current), histories)? == Entry::Removed {
                return Ok(Poll::Ready(Entry::Removed));
            }
        }
    }
}
