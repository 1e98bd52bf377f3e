//! Routes events to the entries of a keyed cache.

use std::collections::BTreeMap;
use std::marker::PhantomData;

use foldhash::{HashMap, HashSet};

use super::cache::{CacheKey, Cached, Entry, Handlers, Map, Projector, run};
use super::join::{ForeignKey, KeptEvent};
use crate::error::Error;
use crate::handler::Delivery;
use crate::message::fields::key_in;
use crate::message::{Erased, downcast_mut};

pub(super) struct KeyedCache<K, V, M> {
    handlers: Handlers,
    foreign_keys: Vec<ForeignKey<K, V>>,
    /// Events that arrived before their entry was created, by primary key.
    early: HashMap<K, Vec<KeptEvent>>,
    sequence: u64,
    map: PhantomData<fn(M)>,
}

/// The past events still to be applied to one entry, by sequence number. Each has a bit for every
/// foreign key through which it reaches the entry, or [`OWN`].
type PendingEvents = BTreeMap<u64, (KeptEvent, u128)>;

/// The bit of an event that reaches the entry through its primary key.
const OWN: u128 = 1 << 64;

impl<K: CacheKey, V: Cached, M: Map<K, V>> KeyedCache<K, V, M> {
    pub(super) fn new(handlers: Handlers) -> Self {
        Self {
            handlers,
            foreign_keys: V::foreign_keys(),
            early: HashMap::default(),
            sequence: 0,
            map: PhantomData,
        }
    }

    fn see(&mut self, delivery: Delivery<'_>) -> KeptEvent {
        self.sequence += 1;
        KeptEvent {
            sequence: self.sequence,
            event: delivery.event.clone(),
            is_replay: delivery.is_replay,
        }
    }

    /// Applies `delivery` to one entry, then `owed` and the past events of every foreign key value
    /// that the entry takes on meanwhile.
    fn settle(
        &mut self,
        map: &mut M,
        key: &K,
        delivery: Delivery<'_>,
        mut owed: PendingEvents,
    ) -> Result<(), Error> {
        let Some(entry) = map.find(key) else { return Ok(()) };
        // Events may move an entry back and forth between two values. To end that loop, each event
        // is brought only once through each foreign key.
        let mut brought = HashSet::default();
        let mut past: Option<KeptEvent> = None;
        loop {
            let delivery = past.as_ref().map_or(delivery, |seen| Delivery {
                event: &seen.event,
                position: seen.event.position(),
                is_replay: seen.is_replay,
                added_metadata: None,
                ..delivery
            });
            let handlers = self.handlers.get(delivery.event.kind()).map_or(&[][..], Vec::as_slice);
            if run(handlers, entry, delivery)? == Entry::Removed {
                map.discard(key);
                self.release(key);
                return Ok(());
            }
            for (index, foreign_key) in self.foreign_keys.iter_mut().enumerate() {
                let Some(new_past) = foreign_key.0.follow(key, entry) else { continue };
                let bit = 1 << index;
                owed.retain(|_, (_, comes_by)| {
                    *comes_by &= !bit;
                    *comes_by != 0
                });
                for seen in new_past.iter().filter(|seen| brought.insert((seen.sequence, index))) {
                    owed.entry(seen.sequence).or_insert_with(|| (seen.clone(), 0)).1 |= bit;
                }
            }
            match owed.pop_first() {
                Some((_, (seen, _))) => past = Some(seen),
                None => return Ok(()),
            }
        }
    }

    fn release(&mut self, key: &K) {
        self.foreign_keys.iter_mut().for_each(|foreign_key| foreign_key.0.release(key));
    }
}

impl<K: CacheKey, V: Cached, M: Map<K, V>> Projector for KeyedCache<K, V, M> {
    fn apply(&mut self, cache: &mut Erased, delivery: Delivery<'_>) -> Result<(), Error> {
        let Some(handlers @ [first, ..]) =
            self.handlers.get(delivery.event.kind()).map(Vec::as_slice)
        else {
            return Ok(());
        };
        let map = downcast_mut::<M>(cache)?;
        let route = first.route;
        let field = (first.key_field)(delivery.event.value()?)?;
        if route.foreign_keys != 0 {
            let seen = self.see(delivery);
            let mut reached = Vec::new();
            for (index, foreign_key) in self.foreign_keys.iter_mut().enumerate() {
                if route.foreign_keys & (1 << index) != 0 {
                    foreign_key.0.record(field, &seen, &mut reached);
                }
            }
            // An entry that holds the value in two keys gets the event once.
            let reached: HashSet<_> = reached.into_iter().collect();
            return reached
                .iter()
                .try_for_each(|key| self.settle(map, key, delivery, PendingEvents::new()));
        }
        let Some(key) = key_in::<K>(field) else { return Ok(()) };
        match map.find(key) {
            Some(entry) if self.foreign_keys.is_empty() => {
                if run(handlers, entry, delivery)? == Entry::Removed {
                    map.discard(key);
                }
                Ok(())
            }
            Some(_) => self.settle(map, key, delivery, PendingEvents::new()),
            None if route.creates => {
                let mut entry = V::blank();
                entry.set_primary_key(field);
                map.add(key.clone(), entry);
                // The model's own handlers may have removed an earlier entry with this key from the
                // map, which leaves it in the join indexes.
                self.release(key);
                let early = self.early.remove(key).into_iter().flatten();
                let owed = early.map(|seen| (seen.sequence, (seen, OWN))).collect();
                self.settle(map, key, delivery, owed)
            }
            None => {
                let seen = self.see(delivery);
                self.early.entry(key.clone()).or_default().push(seen);
                Ok(())
            }
        }
    }
}
