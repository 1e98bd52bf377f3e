//! The keys of one piece of work that encodes or decodes personal values.
//!
//! Serde cannot wait for a key. So the work runs with the keys that are at hand, notes which others
//! it wants, and is run again once those are fetched.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::cache::KeyCache;
use super::key::{Key, KeyId, Keys};

/// What has to be fetched.
#[derive(Clone, Default)]
pub(crate) struct Wants {
    pub ids: HashSet<KeyId>,
    pub subjects: HashSet<Arc<str>>,
    /// Other tenants' keyrings, whose values are being copied, and which have to look for erasures.
    pub others: Vec<Arc<KeyCache>>,
}

impl Wants {
    pub(crate) fn is_empty(&self) -> bool {
        self.ids.is_empty() && self.subjects.is_empty() && self.others.is_empty()
    }
}

/// The answer to a request for a key.
pub(super) enum Lookup {
    Found(Arc<Key>),
    /// The key is noted as wanted, so whatever this run makes is thrown away.
    Wanted,
    /// The keyring has no such key. It may be another tenant's.
    Missing,
}

pub(crate) struct Gathering {
    pub(super) cache: Arc<KeyCache>,
    /// Whether the cache knows of the erasures that had returned when the work began.
    pub is_checked: bool,
    /// The other keyrings of which the same holds.
    pub checked_others: Vec<Arc<KeyCache>>,
    /// The keys that the work has asked for. They are held here, so a cache that is too small for
    /// them all cannot keep the work from ending.
    pub by_id: HashMap<KeyId, Option<Arc<Key>>>,
    pub by_subject: HashMap<Arc<str>, Arc<Key>>,
    pub wants: Wants,
}

impl Gathering {
    pub(crate) fn new(cache: &Arc<KeyCache>, is_checked: bool) -> Self {
        Self {
            cache: Arc::clone(cache),
            is_checked,
            checked_others: Vec::new(),
            by_id: HashMap::default(),
            by_subject: HashMap::default(),
            wants: Wants::default(),
        }
    }

    fn may_use_cache(&mut self) -> bool {
        self.is_checked = self.is_checked || self.cache.is_fresh();
        self.is_checked
    }

    pub(super) fn key(&mut self, id: KeyId) -> Lookup {
        if let Some(known) = self.by_id.get(&id) {
            return known.clone().map_or(Lookup::Missing, Lookup::Found);
        }
        if self.cache.ring.get().is_some() && !self.cache.owns(id) {
            return Lookup::Missing;
        }
        let Some(key) = self.may_use_cache().then(|| self.cache.key(id)).flatten() else {
            self.wants.ids.insert(id);
            return Lookup::Wanted;
        };
        self.by_id.insert(id, Some(Arc::clone(&key)));
        Lookup::Found(key)
    }

    /// The key for a subject's new values. `None` if it is noted as wanted.
    pub(super) fn key_of(&mut self, subject: &Arc<str>) -> Option<Arc<Key>> {
        let held = self.by_subject.get(subject).filter(|key| !key.is_erased()).cloned();
        let key = held.or_else(|| self.may_use_cache().then(|| self.cache.key_of(subject))?);
        match &key {
            Some(key) => drop(self.by_id.insert(key.id, Some(Arc::clone(key)))),
            None => drop(self.wants.subjects.insert(Arc::clone(subject))),
        }
        key
    }

    /// Has the keyring of another tenant's key look for erasures, before its value is copied here.
    pub(super) fn check_other(&mut self, key: &Key) {
        let Some(other) = key.stale_cache() else { return };
        let mut known = self.checked_others.iter().chain(&self.wants.others);
        if !known.any(|known| Arc::ptr_eq(known, &other)) {
            self.wants.others.push(other);
        }
    }

    /// Every key that the work has asked for.
    pub(crate) fn keys(&self) -> Keys {
        self.by_id.values().flatten().cloned().collect()
    }
}
