//! Routes events to the entries of a map in memory.

use std::marker::PhantomData;
use std::sync::Arc;
use std::task::Poll;

use foldhash::{HashMap, HashSet};

use super::cache::{CacheKey, Cached, Map, Projector};
use super::join::ForeignKey;
use super::routing::{
    Backlog, Entry, HandlerGroup, Handlers, Held, Histories, KeptEvent, Missing, first_after,
};
use crate::error::Error;
use crate::handler::Delivery;
use crate::message::{Erased, downcast, downcast_mut};

pub(super) struct KeyedCache<K, V, M> {
    handlers: Arc<Handlers>,
    state: State<K, V>,
    map: PhantomData<fn(M)>,
}

/// What a cache keeps besides its entries.
struct State<K, V> {
    foreign_keys: Vec<ForeignKey<K, V>>,
    /// The past events of each foreign key value that has any.
    pasts: Vec<Vec<KeptEvent>>,
    /// Events that arrived before their entry was created, by primary key.
    waiting: HashMap<K, Vec<KeptEvent>>,
    /// Keys that have had an entry. `None` if no event can wait, so that none is needed.
    used: Option<HashSet<K>>,
    /// Whether the model's own handlers can remove an entry unseen. A key then counts as used from
    /// its creation on, and not only from its removal.
    is_shared: bool,
    sequence: u64,
}

/// The histories that one entry can be brought.
struct EntryHistories<'a, K, V> {
    state: &'a mut State<K, V>,
    key: &'a K,
    waiting: Vec<KeptEvent>,
}

#[derive(Clone, PartialEq, Eq, Hash)]
enum History {
    Waiting,
    /// An index in `State::pasts`.
    Past(usize),
}

impl<K: CacheKey, V: Cached> Histories for EntryHistories<'_, K, V> {
    type Id = History;

    fn foreign_keys(&self) -> usize {
        self.state.foreign_keys.len()
    }

    fn follow(&mut self, foreign_key: usize, entry: &Erased) -> Result<Held<History>, Error> {
        Ok(match self.state.foreign_keys[foreign_key].0.follow(self.key, downcast(entry)?) {
            Held::Unchanged => Held::Unchanged,
            Held::Changed(past) => Held::Changed(past.map(History::Past)),
        })
    }

    fn next(&mut self, history: &History, after: u64) -> Poll<Option<KeptEvent>> {
        let events = match history {
            History::Waiting => &self.waiting,
            History::Past(index) => &self.state.pasts[*index],
        };
        Poll::Ready(first_after(events, after).cloned())
    }
}

/// One event on its way through one group of handlers.
#[derive(Clone, Copy)]
struct Step<'a> {
    handlers: &'a Handlers,
    group: &'a HandlerGroup,
    index: usize,
    delivery: Delivery<'a>,
}

impl<K: CacheKey, V: Cached> State<K, V> {
    fn keep(&mut self, Step { index, delivery, .. }: Step<'_>) -> KeptEvent {
        self.sequence += 1;
        let Delivery { event, is_replay, .. } = delivery;
        KeptEvent { sequence: self.sequence, event: event.detached(), group: index, is_replay }
    }

    fn by_foreign_keys(&mut self, map: &mut impl Map<K, V>, step: Step<'_>) -> Result<(), Error> {
        let [field, ..] = step.group.key_fields(step.delivery.event)?;
        let kept = self.keep(step);
        // An entry that holds the value in two keys gets the event once.
        let mut reached = HashSet::default();
        for index in step.group.route.each_foreign_key() {
            self.foreign_keys[index].0.record(field, &kept, &mut self.pasts, &mut reached);
        }
        for key in &reached {
            let Some(entry) = map.find(key) else { continue };
            if self.settle(entry, key, step, Vec::new())? == Entry::Removed {
                self.remove(map, key);
            }
        }
        Ok(())
    }

    fn by_primary_keys(&mut self, map: &mut impl Map<K, V>, step: Step<'_>) -> Result<(), Error> {
        let mut first = None;
        let mut others = HashSet::default();
        let mut outcome = Ok(());
        V::each_primary_key(&step.group.key_fields(step.delivery.event)?, &mut |key| {
            let Some(key) = key.downcast_ref::<K>() else { return };
            // Nearly every event has one key, and then needs no set.
            let is_new = match &first {
                None => first.replace(key.clone()).is_none(),
                Some(first) => first != key && others.insert(key.clone()),
            };
            if is_new && outcome.is_ok() {
                outcome = self.by_primary_key(map, key, step);
            }
        });
        outcome
    }

    fn by_primary_key(
        &mut self,
        map: &mut impl Map<K, V>,
        key: &K,
        step: Step<'_>,
    ) -> Result<(), Error> {
        let outcome = match map.find(key) {
            Some(entry) if self.foreign_keys.is_empty() => step.group.run(entry, step.delivery)?,
            Some(entry) => self.settle(entry, key, step, Vec::new())?,
            None => {
                let was_removed = self.used.as_ref().is_some_and(|used| used.contains(key));
                match step.group.if_missing(was_removed) {
                    Missing::Create => return self.create(map, key, step),
                    Missing::Wait => {
                        let kept = self.keep(step);
                        self.waiting.entry(key.clone()).or_default().push(kept);
                    }
                    Missing::Discard => {}
                }
                return Ok(());
            }
        };
        if outcome == Entry::Removed {
            self.remove(map, key);
        }
        Ok(())
    }

    fn create(&mut self, map: &mut impl Map<K, V>, key: &K, step: Step<'_>) -> Result<(), Error> {
        let mut entry = V::blank();
        entry.set_primary_key(key);
        if self.is_shared {
            // An earlier entry that the model's own handlers have removed is still in the joins.
            self.forget(key);
        }
        let waiting = self.waiting.remove(key).unwrap_or_default();
        match self.settle(&mut entry, key, step, waiting)? {
            Entry::Kept => map.add(key.clone(), entry),
            Entry::Removed => self.forget(key),
        }
        Ok(())
    }

    /// Applies an event to one entry, and then the past events that this brings.
    fn settle(
        &mut self,
        entry: &mut V,
        key: &K,
        Step { handlers, group, delivery, .. }: Step<'_>,
        waiting: Vec<KeptEvent>,
    ) -> Result<Entry, Error> {
        let mut backlog = Backlog::new((!waiting.is_empty()).then_some(History::Waiting));
        let histories = &mut EntryHistories { state: self, key, waiting };
        if backlog.apply(entry, group, delivery, histories)? == Entry::Removed {
            return Ok(Entry::Removed);
        }
        match backlog.settle(entry, handlers, delivery, histories)? {
            Poll::Ready(outcome) => Ok(outcome),
            Poll::Pending => Err(Error::mismatch::<V>()),
        }
    }

    fn remove(&mut self, map: &mut impl Map<K, V>, key: &K) {
        map.discard(key);
        self.waiting.remove(key);
        self.forget(key);
    }

    /// Takes a key out of the joins, and notes that it has been used.
    fn forget(&mut self, key: &K) {
        self.foreign_keys.iter_mut().for_each(|foreign_key| foreign_key.0.release(key));
        if let Some(used) = &mut self.used {
            used.insert(key.clone());
        }
    }
}

impl<K: CacheKey, V: Cached, M: Map<K, V>> KeyedCache<K, V, M> {
    pub(super) fn new(handlers: Arc<Handlers>, is_shared: bool) -> Self {
        let state = State {
            foreign_keys: V::foreign_keys(),
            pasts: Vec::new(),
            waiting: HashMap::default(),
            used: handlers.can_wait().then(HashSet::default),
            is_shared,
            sequence: 0,
        };
        Self { handlers, state, map: PhantomData }
    }
}

impl<K: CacheKey, V: Cached, M: Map<K, V>> Projector for KeyedCache<K, V, M> {
    fn apply(&mut self, cache: &mut Erased, delivery: Delivery<'_>) -> Result<(), Error> {
        let handlers = &*self.handlers;
        for (index, group) in handlers.of(delivery.event).iter().enumerate() {
            let map = downcast_mut::<M>(cache)?;
            let step = Step { handlers, group, index, delivery };
            match group.route.foreign_keys {
                0 => self.state.by_primary_keys(map, step)?,
                _ => self.state.by_foreign_keys(map, step)?,
            }
        }
        Ok(())
    }
}
