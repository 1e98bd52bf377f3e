//! How a keyring is stored. `docs/format.md` describes each slot.

use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::error::Error;
use crate::message::Naming;
use crate::message::personal::KeyId;
use crate::message::personal::cache::Ring;
use crate::message::personal::cipher::Secret;
use crate::message::personal::key::KeyContent;
use crate::store::kinds::{ERASURES, HASH_KEY, KEYRING, PERSONAL_KEY, PERSONAL_SUBJECT};
use crate::store::singly::change_each;
use crate::store::slots::SlotPages;
use crate::store::{ExpectedVersion, Slot, SlotChange, SlotVersion, Slots, Store, StoreError};

/// The kinds that a key store has. Each slot's key begins with its ring's id. The hash key is last,
/// since a store that has it is taken to have the whole ring.
pub(crate) const KINDS: [&str; 4] = [PERSONAL_KEY, PERSONAL_SUBJECT, ERASURES, HASH_KEY];

const TOMBSTONE: &[u8] = br#"{"erased":true}"#;
/// In place of a key that is on its way out of this store. Unlike a tombstone, it says nothing of the
/// subject.
const REMOVED: &[u8] = br#"{"removed":true}"#;
const PAGE: usize = 512;

/// In the log's store: which ring its personal values are sealed with.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Marker {
    pub ring: String,
    /// Set by an import, which has only the sealed values to go by.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_imported: bool,
}

pub(crate) fn markers(store: &Arc<dyn Store>) -> Slots<Marker> {
    Slots::new(store, KEYRING)
}

pub(crate) fn marker_key(naming: &Naming) -> String {
    naming.category("all")
}

pub(crate) fn ring_name(ring: u64) -> String {
    format!("{ring:016x}")
}

/// How many of the log's erasures are finished, and the id of the last one's event.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Finished {
    pub count: u64,
    pub last_event: Uuid,
}

#[derive(Serialize, Deserialize)]
struct StoredHashKey {
    secret: String,
}

#[derive(Serialize, Deserialize)]
struct StoredKey {
    secret: String,
    /// Sealed with the secret, which also shows whether that is whole.
    subject: String,
}

/// Serde's error is left out, since it may quote a secret.
fn decode<T: DeserializeOwned>(slot: &Slot) -> Option<T> {
    serde_json::from_slice(&slot.data).ok()
}

fn encode(value: &impl Serialize) -> Result<Vec<u8>, Error> {
    serde_json::to_vec(value).map_err(|cause| Error::encoding(cause.to_string()))
}

fn subject_context(id: KeyId) -> Vec<u8> {
    [&b"subject"[..], &id.to_bytes()].concat()
}

fn random_number() -> Result<u64, Error> {
    let [a, b, c, d, e, f, g, h, ..] = Secret::random().map_err(Error::store)?.hash(&[]);
    Ok(u64::from_be_bytes([a, b, c, d, e, f, g, h]))
}

impl Ring {
    /// What stands for a subject in the key store and in the log.
    pub(super) fn hash_of(&self, subject: &str) -> String {
        let hash = self.hash_key.hash(&[b"subject", subject.as_bytes()]);
        hash[..16].iter().map(|byte| format!("{byte:02x}")).collect()
    }

    pub(super) fn subject_slot(&self, subject: &str) -> String {
        format!("{}-{}", ring_name(self.id), self.hash_of(subject))
    }
}

/// Makes a ring that no log names yet.
pub(super) async fn create_ring(keys: &dyn Store) -> Result<Ring, Error> {
    let ring = Ring { id: random_number()?, hash_key: Secret::random().map_err(Error::store)? };
    let data = encode(&StoredHashKey { secret: ring.hash_key.to_text() })?;
    keys.write_slot(HASH_KEY, &ring_name(ring.id), None, &data).await?;
    Ok(ring)
}

pub(super) fn ring_in(slot: &Slot) -> Result<Ring, Error> {
    let ring = || {
        let hash_key = Secret::from_text(&decode::<StoredHashKey>(slot)?.secret)?;
        Some(Ring { id: u64::from_str_radix(&slot.key, 16).ok()?, hash_key })
    };
    let damaged = "the key store's hash key is damaged; restore it from a backup";
    ring().ok_or_else(|| Error::configuration(damaged))
}

/// A new key, and the change that stores it.
pub(super) fn new_key(
    ring: &Ring,
    subject: &Arc<str>,
) -> Result<(KeyId, KeyContent, SlotChange), Error> {
    let id = KeyId::new(ring.id, random_number()?);
    let secret = Secret::random().map_err(Error::store)?;
    let mut stored = StoredKey { secret: secret.to_text(), subject: String::new() };
    let sealed = secret.seal(&subject_context(id), subject.as_bytes(), &mut stored.subject);
    sealed.map_err(Error::store)?;
    let change =
        SlotChange::write(PERSONAL_KEY, id.to_string(), ExpectedVersion::NoSlot, encode(&stored)?);
    Ok((id, KeyContent { secret, subject: Arc::clone(subject) }, change))
}

pub(crate) fn is_tombstone(slot: &Slot) -> bool {
    slot.data.trim_ascii_end() == TOMBSTONE
}

#[cfg(feature = "transfer")]
pub(crate) fn is_removed(slot: &Slot) -> bool {
    slot.data.trim_ascii_end() == REMOVED
}

/// The content of a key's slot: `Some(None)` for a tombstone, and `None` if it is damaged.
pub(super) fn key_in(id: KeyId, slot: &Slot) -> Option<Option<KeyContent>> {
    if is_tombstone(slot) {
        return Some(None);
    }
    let stored: StoredKey = decode(slot)?;
    let secret = Secret::from_text(&stored.secret)?;
    let subject = String::from_utf8(secret.open(&subject_context(id), &stored.subject)?).ok()?;
    Some(Some(KeyContent { secret, subject: subject.into() }))
}

/// The change that puts a tombstone in a key's place.
pub(super) fn tombstone(key: String, old: Option<&Slot>) -> SlotChange {
    overwriting(key, old, TOMBSTONE)
}

/// The text gets the key's length, so that SQLite writes it over the key.
fn overwriting(key: String, old: Option<&Slot>, text: &[u8]) -> SlotChange {
    let mut data = text.to_vec();
    data.resize(old.map_or(0, |old| old.data.len()).max(data.len()), b' ');
    SlotChange::write(PERSONAL_KEY, key, ExpectedVersion::Any, data)
}

/// The key that a subject's slot names.
pub(super) fn key_named_in(slot: &Slot) -> Result<KeyId, Error> {
    decode(slot).ok_or_else(|| {
        let key = &slot.key;
        Error::decoding(format!(
            "the key store's slot {key:?} is damaged; restore it from a backup"
        ))
    })
}

pub(super) fn naming_key(
    slot: String,
    old: Option<SlotVersion>,
    id: KeyId,
) -> Result<SlotChange, Error> {
    Ok(SlotChange::write(PERSONAL_SUBJECT, slot, old.into(), encode(&id)?))
}

/// The slots with these keys, however many reads that takes.
pub(crate) async fn read_all(
    store: &Arc<dyn Store>,
    kind: &str,
    keys: &[String],
) -> Result<Vec<Option<Slot>>, Error> {
    let slots = Slots::<()>::new(store, kind);
    let mut all = Vec::with_capacity(keys.len());
    while let Some(rest) = keys.get(all.len()..).filter(|rest| !rest.is_empty()) {
        all.extend(slots.read_some(rest).await?);
    }
    Ok(all)
}

/// One ring's slots of one kind, a page at a time.
pub(crate) struct RingPages<'a> {
    ring: &'a str,
    pages: SlotPages<'a>,
}

impl<'a> RingPages<'a> {
    pub(crate) fn new(store: &'a dyn Store, kind: &'a str, ring: &'a str) -> Self {
        Self { ring, pages: SlotPages { store, kind, from: Some(ring.to_owned()), size: PAGE } }
    }

    pub(crate) async fn next(&mut self) -> Result<Option<Vec<Slot>>, Error> {
        let mut page = self.pages.next().await?.unwrap_or_default();
        page.retain(|slot| slot.key.starts_with(self.ring));
        Ok(Some(page).filter(|page| !page.is_empty()))
    }
}

/// Takes a whole ring out of a key store. Its keys are first overwritten, as in an erasure.
pub(crate) async fn remove_ring(keys: &dyn Store, ring: &str) -> Result<(), Error> {
    let mut pages = RingPages::new(keys, PERSONAL_KEY, ring);
    while let Some(page) = pages.next().await? {
        let live = page.iter().filter(|slot| !is_tombstone(slot));
        let changes = live.map(|slot| overwriting(slot.key.clone(), Some(slot), REMOVED));
        change_each(keys, changes.collect()).await?;
    }
    for kind in KINDS {
        let mut pages = RingPages::new(keys, kind, ring);
        while let Some(page) = pages.next().await? {
            let deletions = page.into_iter().map(|slot| SlotChange::delete(kind, slot.key, None));
            change_each(keys, deletions.collect()).await?;
        }
    }
    Ok(wipe(keys).await?)
}

/// Clears a store's files of what has been overwritten, where the store can.
pub(super) async fn wipe(store: &dyn Store) -> Result<(), StoreError> {
    let Some(database) = store.database() else { return Ok(()) };
    database.wipe_overwritten().await
}

/// Keeps releases from before keys out of a store, since their `dewdrop copy` would leave the keys
/// behind. A role that may not do so can still work.
pub(crate) async fn raise_schema_version(store: &dyn Store) {
    let Some(database) = store.database() else { return };
    if let Err(error) = database.raise_schema_version().await {
        tracing::warn!(%error, "cannot raise the schema's version to 2, so older releases still open the store");
    }
}
