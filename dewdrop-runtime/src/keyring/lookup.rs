//! Fetches keys by their ids, for values that have been stored.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::work::key_failure;
use super::{Keyring, slots};
use crate::error::Error;
use crate::message::AnyEvent;
use crate::message::personal::{IS_ENABLED, Key, KeyId, Keys};
use crate::store::kinds::PERSONAL_KEY;
use crate::store::reserve::with_reserve;

/// The most keys in one read.
const KEYS_AT_ONCE: usize = 2048;

pub(super) type Found = HashMap<KeyId, Arc<Key>>;

/// The key ids in some events, each with its event's index.
pub(super) struct Named(Vec<(usize, KeyId)>);

impl Named {
    pub(super) fn in_events(events: &[AnyEvent]) -> Self {
        let mut named = Vec::new();
        for (index, event) in events.iter().enumerate().filter(|_| IS_ENABLED) {
            event.for_each_key_id(|id| named.push((index, id)));
        }
        Self(named)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn ids(&self) -> HashSet<KeyId> {
        self.0.iter().map(|&(_, id)| id).collect()
    }

    pub(super) fn hand_out(self, events: &[AnyEvent], found: &Found) {
        for same in self.0.chunk_by(|one, other| one.0 == other.0) {
            let keys = same.iter().filter_map(|(_, id)| found.get(id).cloned());
            events[same[0].0].carry(keys.collect());
        }
    }
}

impl Keyring {
    /// Gives stored events the keys that decoding them takes. A key that the store lacks is left
    /// out, and fails only the decoding of its own event.
    pub(crate) async fn attach(&self, events: &[AnyEvent]) -> Result<(), Error> {
        Self::attach_from(&[self], events).await
    }

    /// As [`Self::attach`], for events from several tenants' logs.
    pub(crate) async fn attach_from(keyrings: &[&Self], events: &[AnyEvent]) -> Result<(), Error> {
        let named = Named::in_events(events);
        if !named.is_empty() {
            let mut found = Found::default();
            for keyring in keyrings {
                found.extend(Box::pin(keyring.fetch(named.ids())).await?);
            }
            named.hand_out(events, &found);
        }
        Ok(())
    }

    /// Those of these keys that the store has, erased or not.
    pub(crate) async fn keys(&self, ids: impl IntoIterator<Item = KeyId>) -> Result<Keys, Error> {
        let ids: HashSet<_> = ids.into_iter().collect();
        if ids.is_empty() {
            return Ok(Keys::None);
        }
        Ok(Box::pin(self.fetch(ids)).await?.into_values().collect())
    }

    /// The keys that are in memory, and the ids of this ring's others.
    pub(super) fn cached(&self, ids: impl IntoIterator<Item = KeyId>) -> (Found, Vec<KeyId>) {
        let mut found = Found::default();
        let mut others = Vec::new();
        for id in ids.into_iter().filter(|&id| self.cache.owns(id)) {
            match self.cache.key(id) {
                Some(key) => drop(found.insert(id, key)),
                None => others.push(id),
            }
        }
        (found, others)
    }

    pub(super) async fn fetch(&self, ids: HashSet<KeyId>) -> Result<Found, Error> {
        self.refresh_for_value().await?;
        let (mut found, mut due) = self.cached(ids);
        due.sort_unstable();
        while !due.is_empty() {
            let ids = due.split_off(due.len().saturating_sub(KEYS_AT_ONCE));
            let names: Vec<_> = ids.iter().map(KeyId::to_string).collect();
            let generation = self.cache.generation();
            let stored = with_reserve(slots::read_all(&self.keys, PERSONAL_KEY, &names)).await;
            for (id, slot) in ids.into_iter().zip(stored.map_err(key_failure)?) {
                let Some(slot) = slot else { continue };
                let Some(content) = slots::key_in(id, &slot) else {
                    tracing::error!(key_id = %id, "a key is damaged; restore the key store from a backup");
                    continue;
                };
                match self.cache.add(generation, id, content) {
                    Some(key) => drop(found.insert(id, key)),
                    None => due.push(id),
                }
            }
        }
        Ok(found)
    }
}
