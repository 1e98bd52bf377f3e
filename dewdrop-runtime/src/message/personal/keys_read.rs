//! The keys of the events that a state was built from.

use std::sync::Arc;

use foldhash::HashMap;

use super::cache::KeyCache;
use super::key::{Key, KeyId, Keys};
use crate::limits::TRACKED_SUBJECTS;

/// A handler may have copied any value that it was shown, so a state is dropped once one of these
/// keys is erased. They are all of one keyring.
#[derive(Default)]
pub(crate) struct KeysRead(Option<Box<Tracked>>);

struct Tracked {
    cache: Arc<KeyCache>,
    /// `None` once there are too many. Any erasure then counts.
    keys: Option<HashMap<KeyId, Arc<Key>>>,
    /// The cache's count of erasures when none of the keys was erased.
    erasures: u64,
}

impl KeysRead {
    /// Call this before a handler gets the event, since a key that is erased by now is left out.
    pub(crate) fn add(&mut self, keys: &Keys) {
        for key in keys.as_slice() {
            if self.0.is_none() {
                self.0 = key.cache.upgrade().map(|cache| {
                    let erasures = cache.erasures();
                    Box::new(Tracked { cache, keys: Some(HashMap::default()), erasures })
                });
            }
            let Some(tracked) = &mut self.0 else { return };
            if let Some(keys) = tracked.keys.as_mut().filter(|_| !key.is_erased()) {
                keys.entry(key.id).or_insert_with(|| Arc::clone(key));
            }
            tracked.keys.take_if(|keys| keys.len() > TRACKED_SUBJECTS);
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    /// Whether the state may hold a value that is erased, as far as the keyring knows.
    pub(crate) fn has_erased(&mut self) -> bool {
        let Some(tracked) = &mut self.0 else { return false };
        let erasures = tracked.cache.erasures();
        if erasures == tracked.erasures {
            return false;
        }
        if tracked.keys.as_ref().is_none_or(|keys| keys.values().any(|key| key.is_erased())) {
            return true;
        }
        tracked.erasures = erasures;
        false
    }

    /// `None` if there are too many to list.
    pub(crate) fn list(&self) -> Option<Vec<Arc<Key>>> {
        let Some(tracked) = &self.0 else { return Some(Vec::new()) };
        Some(tracked.keys.as_ref()?.values().cloned().collect())
    }
}
