//! Finds or makes the keys with which subjects' new values are sealed.

use std::sync::Arc;

use super::work::key_failure;
use super::{Keyring, slots};
use crate::error::Error;
use crate::message::personal::cache::Ring;
use crate::message::personal::{Key, KeyId};
use crate::store::kinds::PERSONAL_SUBJECT;
use crate::store::singly::change_slot;
use crate::store::{SlotChange, SlotVersion, StoreError};

/// The most keys that one transaction makes.
const KEYS_AT_ONCE: usize = 512;

/// A subject with no key, or only an erased one. The version is that of its slot.
pub(super) type Keyless = (Arc<str>, Option<SlotVersion>);

/// A subject, and the key for its new values.
pub(super) type Keyed = (Arc<str>, Arc<Key>);

impl Keyring {
    /// The key that the subject's slot names, which may be erased, and the slot's version.
    pub(super) async fn named_for(
        &self,
        ring: &Ring,
        subjects: &[Arc<str>],
    ) -> Result<Vec<Option<(KeyId, SlotVersion)>>, Error> {
        let names: Vec<_> = subjects.iter().map(|subject| ring.subject_slot(subject)).collect();
        let stored = slots::read_all(&self.keys, PERSONAL_SUBJECT, &names).await;
        let named = |slot| Ok((slots::key_named_in(&slot)?, slot.version));
        stored.map_err(key_failure)?.into_iter().map(|slot| slot.map(named).transpose()).collect()
    }

    /// Sorts subjects by whether they have a key. It only reads.
    pub(super) async fn look_up(
        &self,
        subjects: impl IntoIterator<Item = Arc<str>>,
    ) -> Result<(Vec<Keyed>, Vec<Keyless>), Error> {
        let (mut keyed, mut unknown) = (Vec::new(), Vec::new());
        for subject in subjects {
            match self.cache.key_of(&subject) {
                Some(key) => keyed.push((subject, key)),
                None => unknown.push(subject),
            }
        }
        let Some(ring) = self.known_ring().filter(|_| !unknown.is_empty()) else {
            return Ok((keyed, unknown.into_iter().map(|subject| (subject, None)).collect()));
        };
        let named = self.named_for(ring, &unknown).await?;
        let found = self.fetch(named.iter().flatten().map(|&(id, _)| id).collect()).await?;
        // Another node's key may be visible before it is durable. In the log's own store, whatever
        // it seals becomes durable after it.
        if self.is_apart && !found.is_empty() {
            self.keys.confirm().await.map_err(key_failure)?;
        }
        let mut keyless = Vec::new();
        for (subject, named) in unknown.into_iter().zip(named) {
            match named.map(|(id, version)| (found.get(&id).ok_or(id), version)) {
                None => keyless.push((subject, None)),
                Some((Ok(key), version)) if key.is_erased() => {
                    keyless.push((subject, Some(version)))
                }
                Some((Ok(key), _)) => {
                    self.cache.use_for_subject(key);
                    keyed.push((subject, Arc::clone(key)));
                }
                // A second key would hide the first from an erasure, once that is restored.
                Some((Err(id), _)) => {
                    return Err(Error::decoding(format!(
                        "a subject has the key {id}, which the key store lacks; restore the keys, or \
                         erase the subject"
                    )));
                }
            }
        }
        Ok((keyed, keyless))
    }

    /// Makes a key for each subject. Where another node is first, its key is taken.
    pub(super) async fn create(&self, mut keyless: Vec<Keyless>) -> Result<Vec<Keyed>, Error> {
        let mut keyed = Vec::new();
        // With one order on all nodes, no two transactions wait for each other.
        keyless.sort_unstable_by(|one, other| one.0.cmp(&other.0));
        while !keyless.is_empty() {
            let ring = self.ring().await?;
            let count = if self.keys.is_transactional() { KEYS_AT_ONCE } else { 1 };
            let subjects = keyless.split_off(keyless.len().saturating_sub(count));
            let generation = self.cache.generation();
            let (mut made, mut changes) = (Vec::new(), Vec::new());
            for (subject, version) in &subjects {
                let (id, content, change) = slots::new_key(ring, subject)?;
                changes
                    .extend([change, slots::naming_key(ring.subject_slot(subject), *version, id)?]);
                made.push((id, content));
            }
            match self.store_keys(changes).await {
                Ok(()) => {
                    let keys =
                        made.into_iter().map(|(id, one)| self.cache.add(generation, id, Some(one)));
                    keys.flatten().for_each(|key| self.cache.use_for_subject(&key));
                }
                Err(StoreError::SlotChanged) => {}
                Err(error) => return Err(key_failure(error)),
            }
            let (found, rest) =
                self.look_up(subjects.into_iter().map(|(subject, _)| subject)).await?;
            keyed.extend(found);
            keyless.extend(rest);
        }
        Ok(keyed)
    }

    /// Each key is followed by the change to its subject's slot. With no transactions they are made
    /// in that order, so that no subject names a key that is missing.
    async fn store_keys(&self, changes: Vec<SlotChange>) -> Result<(), StoreError> {
        if self.keys.is_transactional() {
            return self.keys.change_slots(changes).await.map(drop);
        }
        for pair in changes.chunks_exact(2) {
            change_slot(&*self.keys, &pair[0]).await?;
            let named = change_slot(&*self.keys, &pair[1]).await;
            if named == Err(StoreError::SlotChanged) {
                change_slot(&*self.keys, &slots::tombstone(pair[0].key.clone(), None)).await?;
            }
            named?;
        }
        Ok(())
    }
}
