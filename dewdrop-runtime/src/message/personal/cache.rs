//! The keys of one keyring that a node has in memory.
//!
//! Invariant: a key that is known to be erased never comes back, even from a read of the key store
//! that began before the erasure.

use std::num::NonZeroUsize;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use async_trait::async_trait;
use foldhash::{HashMap, HashSet};
use lru::LruCache;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::cipher::Secret;
use super::key::{Key, KeyContent, KeyId};
use crate::error::Error;

/// A node uses its keys for this long after it last looked for erasures. An erasure waits as long
/// before it returns, so from then on no node opens or seals a value with the old key.
pub(crate) const KEY_LEASE: Duration = Duration::from_millis(100);

/// How many keys stay in memory for reading while no value holds them, and as many for sealing.
const CACHED_KEYS: NonZeroUsize = NonZeroUsize::new(20_000).unwrap();
/// Past this many, the ids of finished erasures are forgotten.
const REMEMBERED_ERASURES: usize = 4096;

/// What all keys of one tenant share.
#[derive(Clone)]
pub(crate) struct Ring {
    pub id: u64,
    /// Hashes subjects, tags and indexed values.
    pub hash_key: Secret,
}

/// The keyring that fills a cache.
#[async_trait]
pub(crate) trait Refresh: Send + Sync {
    /// Learns of the erasures that had returned when this was called.
    async fn refresh(&self) -> Result<(), Error>;
}

pub(crate) struct KeyCache {
    /// Unset until a ring has been found or made.
    pub ring: OnceLock<Ring>,
    pub(crate) keyring: Weak<dyn Refresh>,
    /// Goes up after keys have been erased.
    erasures: AtomicU64,
    entries: Mutex<Entries>,
}

struct Entries {
    /// Every key that anything still holds.
    held: HashMap<KeyId, Weak<Key>>,
    /// The size at which `held` is next cleared of keys that nothing holds.
    sweep_at: usize,
    recent: LruCache<KeyId, Arc<Key>>,
    by_subject: LruCache<Arc<str>, Arc<Key>>,
    /// Erased keys, which the key store may still give.
    erased: HashSet<KeyId>,
    /// Changes when `erased` is emptied, which voids the reads that are under way.
    generation: u64,
    /// When the last look for erasures began.
    checked_at: Option<Instant>,
}

impl KeyCache {
    pub(crate) fn new(keyring: Weak<dyn Refresh>) -> Arc<Self> {
        let entries = Entries {
            held: HashMap::default(),
            sweep_at: 0,
            recent: LruCache::sparse(CACHED_KEYS),
            by_subject: LruCache::sparse(CACHED_KEYS),
            erased: HashSet::default(),
            generation: 0,
            checked_at: None,
        };
        Arc::new(Self {
            ring: OnceLock::new(),
            keyring,
            erasures: 0.into(),
            entries: entries.into(),
        })
    }

    pub(crate) fn owns(&self, id: KeyId) -> bool {
        self.ring.get().is_some_and(|ring| ring.id == id.ring())
    }

    pub(crate) fn erasures(&self) -> u64 {
        self.erasures.load(Ordering::Acquire)
    }

    /// Whether a look for erasures has begun at `since` or later.
    pub(crate) fn was_checked_since(&self, since: Instant) -> bool {
        self.entries.lock().checked_at >= Some(since)
    }

    /// Whether the lease on its keys still runs.
    pub(crate) fn is_fresh(&self) -> bool {
        self.ring.get().is_some()
            && self.entries.lock().checked_at.is_some_and(|at| at.elapsed() < KEY_LEASE)
    }

    pub(crate) fn note_checked(&self, began: Instant) {
        self.entries.lock().checked_at = Some(began);
    }

    pub(crate) fn key(&self, id: KeyId) -> Option<Arc<Key>> {
        let mut entries = self.entries.lock();
        entries.recent.get(&id).cloned().or_else(|| entries.held.get(&id)?.upgrade())
    }

    /// The subject's key, unless it is erased.
    pub(crate) fn key_of(&self, subject: &str) -> Option<Arc<Key>> {
        self.entries.lock().by_subject.get(subject).filter(|key| !key.is_erased()).cloned()
    }

    /// To be read before the key store is, and given to [`Self::add`].
    pub(crate) fn generation(&self) -> u64 {
        self.entries.lock().generation
    }

    /// Takes what the key store has said of a key; no `content` is a tombstone. Gives `None` if that
    /// may be out of date, and has to be read again.
    pub(crate) fn add(
        self: &Arc<Self>,
        generation: u64,
        id: KeyId,
        content: Option<KeyContent>,
    ) -> Option<Arc<Key>> {
        let entries = &mut *self.entries.lock();
        if generation != entries.generation {
            return None;
        }
        let key = entries.held.get(&id).and_then(Weak::upgrade).unwrap_or_else(|| {
            if entries.held.len() >= entries.sweep_at {
                entries.held.retain(|_, key| key.strong_count() > 0);
                entries.sweep_at = (entries.held.len() * 2).max(1024);
            }
            let content = content.filter(|_| !entries.erased.contains(&id));
            let key = Arc::new(Key::new(id, content, self));
            entries.held.insert(id, Arc::downgrade(&key));
            key
        });
        entries.recent.put(id, Arc::clone(&key));
        Some(key)
    }

    /// Notes that `key` is the one with which its subject's new values are sealed.
    pub(crate) fn use_for_subject(&self, key: &Arc<Key>) {
        let mut entries = self.entries.lock();
        if let Some(subject) = key.subject() {
            entries.by_subject.put(subject, Arc::clone(key));
        }
    }

    pub(crate) fn erase(&self, id: KeyId) {
        let mut entries = self.entries.lock();
        entries.erased.insert(id);
        if let Some(key) = entries.held.get(&id).and_then(Weak::upgrade) {
            let subject = key.subject();
            subject.and_then(|subject| entries.by_subject.pop(&subject));
            key.erase();
        }
        self.erasures.fetch_add(1, Ordering::AcqRel);
    }

    /// Notes that the key store has a tombstone for every key that has been erased here.
    pub(crate) fn note_all_destroyed(&self) {
        let mut entries = self.entries.lock();
        if entries.erased.len() > REMEMBERED_ERASURES {
            entries.erased = HashSet::default();
            entries.generation += 1;
        }
    }
}
