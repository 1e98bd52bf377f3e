//! A subject's key in memory, and the lists of keys that events carry.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use parking_lot::RwLock;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::cache::KeyCache;
use super::cipher::Secret;
use crate::error::Error;

/// A keyring's random number, followed by a random one of the key's own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct KeyId(u128);

impl KeyId {
    /// How many characters its text has.
    pub(super) const DIGITS: usize = 32;

    pub(crate) fn new(ring: u64, own: u64) -> Self {
        Self(u128::from(ring) << 64 | u128::from(own))
    }

    pub(crate) fn ring(self) -> u64 {
        (self.0 >> 64) as u64
    }

    pub(crate) fn own(self) -> u64 {
        self.0 as u64
    }

    pub(crate) fn to_bytes(self) -> [u8; 16] {
        self.0.to_be_bytes()
    }

    /// Reads only what `Display` writes, so that no changed text names the same key.
    pub(crate) fn parse(text: &[u8]) -> Option<Self> {
        const DIGIT_VALUES: [u8; 256] = {
            let mut values = [u8::MAX; 256];
            let mut digit = 0;
            while digit < 16 {
                values[b"0123456789abcdef"[digit as usize] as usize] = digit;
                digit += 1;
            }
            values
        };
        let half = |text: &[u8]| {
            let values = text.iter().map(|&letter| DIGIT_VALUES[usize::from(letter)]);
            let add =
                |(number, all): (u64, u8), value| (number << 4 | u64::from(value), all | value);
            let (number, all) = values.fold((0, 0), add);
            (all < 16).then_some(number)
        };
        let (ring, own) = <&[u8; Self::DIGITS]>::try_from(text).ok()?.split_at(Self::DIGITS / 2);
        Some(Self::new(half(ring)?, half(own)?))
    }
}

impl fmt::Display for KeyId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

impl Serialize for KeyId {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for KeyId {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let id = Self::parse(String::deserialize(from)?.as_bytes());
        id.ok_or_else(|| serde::de::Error::custom("expected a key's id"))
    }
}

/// What erasure takes from a key.
#[derive(Clone)]
pub(crate) struct KeyContent {
    pub secret: Secret,
    pub subject: Arc<str>,
}

static CLOCK: AtomicU64 = AtomicU64::new(1);

/// Goes up whenever this process erases a key that it has in memory.
pub(crate) fn erasure_clock() -> u64 {
    CLOCK.load(Ordering::Acquire)
}

/// A node has one of these for each key, which every value that was read with the key shares. So
/// erasing it erases them all at once, wherever they are.
pub(crate) struct Key {
    pub id: KeyId,
    /// The [`erasure_clock`] just after it was erased, or 0.
    erased_at: AtomicU64,
    content: RwLock<Option<KeyContent>>,
    pub(super) cache: Weak<KeyCache>,
}

impl Key {
    pub(super) fn new(id: KeyId, content: Option<KeyContent>, cache: &Arc<KeyCache>) -> Self {
        let erased_at = u64::from(content.is_none()).into();
        Self { id, erased_at, content: RwLock::new(content), cache: Arc::downgrade(cache) }
    }

    /// A stand-in that belongs to no cache, with which values read as erased.
    #[cfg(feature = "edge")]
    pub(crate) fn erased(id: KeyId) -> Self {
        Self { id, erased_at: 1.into(), content: RwLock::new(None), cache: Weak::new() }
    }

    pub(crate) fn is_erased(&self) -> bool {
        self.erased_at() > 0
    }

    pub(super) fn erased_at(&self) -> u64 {
        self.erased_at.load(Ordering::Acquire)
    }

    /// Its cache, if the lease of that has run out.
    pub(super) fn stale_cache(&self) -> Option<Arc<KeyCache>> {
        self.cache.upgrade().filter(|cache| !cache.is_fresh())
    }

    pub(super) fn erase(&self) {
        if !self.is_erased() {
            self.erased_at.store(CLOCK.fetch_add(1, Ordering::AcqRel) + 1, Ordering::Release);
        }
        *self.content.write() = None;
    }

    /// `None` once the key is erased.
    pub(super) fn with_secret<T>(&self, call: impl FnOnce(&Secret) -> T) -> Option<T> {
        self.content.read().as_ref().map(|content| call(&content.secret))
    }

    /// `None` once the key is erased.
    pub(super) fn subject(&self) -> Option<Arc<str>> {
        self.content.read().as_ref().map(|content| Arc::clone(&content.subject))
    }
}

/// The keys that some stored bytes name, sorted by id. Clones are cheap.
#[derive(Clone, Default)]
pub(crate) enum Keys {
    #[default]
    None,
    One(Arc<Key>),
    Many(Arc<Vec<Arc<Key>>>),
}

impl Keys {
    pub(crate) fn as_slice(&self) -> &[Arc<Key>] {
        match self {
            Self::None => &[],
            Self::One(key) => std::slice::from_ref(key),
            Self::Many(keys) => keys,
        }
    }

    /// They are all of one ring, so the first speaks for the others.
    fn stale_cache(&self) -> Option<Arc<KeyCache>> {
        self.as_slice().first()?.stale_cache()
    }

    /// Whether another node may have erased one, unknown to this one.
    #[cfg(feature = "edge")]
    pub(crate) fn may_be_stale(&self) -> bool {
        self.stale_cache().is_some()
    }

    /// Learns of the erasures that had returned when this was called.
    pub(crate) async fn refresh(&self) -> Result<(), Error> {
        match self.stale_cache().and_then(|cache| cache.keyring.upgrade()) {
            Some(keyring) => keyring.refresh().await,
            None => Ok(()),
        }
    }

    pub(crate) fn find(&self, id: KeyId) -> Option<&Arc<Key>> {
        let keys = self.as_slice();
        keys.get(keys.binary_search_by_key(&id, |key| key.id).ok()?)
    }
}

impl FromIterator<Arc<Key>> for Keys {
    fn from_iter<I: IntoIterator<Item = Arc<Key>>>(keys: I) -> Self {
        let mut keys = keys.into_iter();
        let Some(first) = keys.next() else { return Self::None };
        let mut all: Vec<_> = keys.filter(|key| key.id != first.id).collect();
        if all.is_empty() {
            return Self::One(first);
        }
        all.push(first);
        all.sort_unstable_by_key(|key| key.id);
        all.dedup_by_key(|key| key.id);
        Self::Many(Arc::new(all))
    }
}

impl fmt::Debug for Keys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Keys").finish_non_exhaustive()
    }
}
