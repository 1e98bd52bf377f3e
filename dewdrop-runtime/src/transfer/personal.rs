//! The keys of personal values, on stores with no application: erasing, and moving them.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::line::LogLine;
use super::slots::pages;
use crate::clock::Clock;
use crate::error::{Error, ErrorKind};
use crate::keyring::Keyring;
use crate::keyring::slots::{
    KINDS, Marker, RingPages, is_removed, is_tombstone, marker_key, markers, raise_schema_version,
    read_all, remove_ring, ring_name,
};
use crate::message::naming::OUTSIDE;
use crate::message::personal::sealed;
use crate::message::{Metadata, Naming};
use crate::store::kinds::{CONFIRMATION, ERASURES, HASH_KEY, KEYRING, PERSONAL_KEY};
use crate::store::singly::change_each;
use crate::store::{EventData, ExpectedVersion, Slot, SlotChange, Store};

/// As `Dewdrop::erase`, in the tenant with this stream prefix. Gives whether the subject had a key.
///
/// # Errors
/// As that call, or if only other prefixes have personal values.
pub async fn erase(
    log: &Arc<dyn Store>,
    key_store: Option<&Arc<dyn Store>>,
    prefix: &str,
    subject: &str,
) -> Result<bool, Error> {
    let naming = Naming::new(prefix)?;
    let others = markers(log).first_keys(10).await?;
    if !others.is_empty() && markers(log).read(&marker_key(&naming)).await?.is_none() {
        let prefixes: Vec<_> = others
            .iter()
            .map(|key| key.rsplit_once('.').map_or("", |(prefix, _)| prefix))
            .collect();
        return Err(Error::new(
            ErrorKind::NotFound,
            format!(
                "the stream prefix {prefix:?} has no personal values, and {prefixes:?} have; pass `--stream-prefix`"
            ),
        ));
    }
    Keyring::open(log, key_store, naming, Clock::default())
        .await?
        .erase(subject, &Metadata::default())
        .await
}

/// The ring of the first sealed value in one of the application's own events.
fn ring_in(event: &EventData) -> Option<u64> {
    let is_own =
        !event.event_type().starts_with(OUTSIDE) && !event.event_type().starts_with("dewdrop:");
    is_own.then(|| sealed::first_key_id(event.payload()))?.map(|id| id.ring())
}

/// Whether an event has a personal value, which its export holds without the key.
#[must_use]
pub fn has_sealed_value(event: &EventData) -> bool {
    ring_in(event).is_some()
}

/// Notes in an import's target which keys its events need, so that no application starts without.
#[derive(Default)]
pub struct ImportedRings {
    /// By its marker's key, the ring of each stream prefix's last personal value.
    rings: BTreeMap<String, u64>,
}

impl ImportedRings {
    /// Takes the next events of the import.
    pub fn add(&mut self, entries: &[LogLine]) {
        for entry in entries {
            let Some(ring) = ring_in(&entry.data) else { continue };
            // No application has a prefix that is not allowed.
            let Ok(naming) = Naming::new(entry.stream_prefix()) else { continue };
            self.rings.insert(marker_key(&naming), ring);
        }
    }

    /// To be called before the import is finished. An application that was once started on the empty
    /// target may have made a ring, which seals nothing and is replaced.
    ///
    /// # Errors
    /// If the store fails.
    pub async fn store(&self, target: &Arc<dyn Store>) -> Result<(), Error> {
        for (key, &ring) in &self.rings {
            raise_schema_version(&**target).await;
            let marker = Marker { ring: ring_name(ring), is_imported: true };
            let old = markers(target).read(key).await?;
            if old.as_ref().is_none_or(|old| old.value.ring != marker.ring) {
                markers(target).write(key, old.map(|old| old.version), &marker).await?;
            }
        }
        Ok(())
    }

    /// Whether any event had a personal value.
    #[must_use]
    pub fn needs_keys(&self) -> bool {
        !self.rings.is_empty()
    }
}

/// Lets applications start on an import whose keys no application has found, and gives whether there
/// was one. Its personal values then fail to decode.
///
/// # Errors
/// If the store fails.
pub async fn accept_missing_keys(store: &Arc<dyn Store>) -> Result<bool, Error> {
    let markers = markers(store);
    let mut has_accepted = false;
    for marker in markers.list("").all().await? {
        if marker.value.is_imported
            && store.read_slot(HASH_KEY, &marker.value.ring).await?.is_none()
        {
            markers.remove(&marker.key).await?;
            has_accepted = true;
        }
    }
    Ok(has_accepted)
}

async fn rings_in(store: &dyn Store) -> Result<Vec<Slot>, Error> {
    let mut pages = pages(store, HASH_KEY);
    let mut rings = Vec::new();
    while let Some(page) = pages.next().await? {
        rings.extend(page);
    }
    Ok(rings)
}

/// Copies every keyring, and gives how many keys that are not erased they have. What the target has
/// already stays, unless the source has erased it.
///
/// # Errors
/// If the source has no keys, both are one store, or either fails.
pub async fn copy_keys(
    source: &Arc<dyn Store>,
    target: &Arc<dyn Store>,
    removes: bool,
) -> Result<u64, Error> {
    if removes {
        super::copy::check_is_idle(source, "source").await?;
    }
    let rings = rings_in(&**source).await?;
    if rings.is_empty() {
        return Err(Error::new(
            ErrorKind::NotFound,
            "the source has no keys; if its application has a `key_store`, name that with `--store`",
        ));
    }
    if is_one_store(&**source, &**target).await? {
        return Err(Error::conflict(
            "the source and the target are the same store; name another target",
        ));
    }
    let mut count = 0;
    for ring in &rings {
        count += copy_ring(&**source, target, &ring.key, false).await?;
    }
    for ring in rings.iter().filter(|_| removes) {
        remove_ring(&**source, &ring.key).await?;
    }
    Ok(count)
}

/// Two URLs may name one store, and then a slot that is written to one shows in the other.
async fn is_one_store(source: &dyn Store, target: &dyn Store) -> Result<bool, Error> {
    let key = crate::random::id().to_string();
    let version = target.write_slot(CONFIRMATION, &key, None, b"null").await?;
    let shown = source.read_slot(CONFIRMATION, &key).await;
    target.delete_slot(CONFIRMATION, &key, version).await?;
    Ok(shown?.is_some())
}

/// Copies a ring, and gives how many keys that are not erased it has. Unless it `replaces` them, the
/// target's own slots stay.
async fn copy_ring(
    source: &dyn Store,
    target: &Arc<dyn Store>,
    ring: &str,
    replaces: bool,
) -> Result<u64, Error> {
    let mut count = 0;
    // The target finishes the log's erasures again, so it needs no count of them.
    for kind in KINDS.into_iter().filter(|&kind| kind != ERASURES) {
        let mut pages = RingPages::new(source, kind, ring);
        while let Some(page) = pages.next().await? {
            let names: Vec<_> = page.iter().map(|slot| slot.key.clone()).collect();
            let present = read_all(target, kind, &names).await?;
            if page.iter().zip(&present).any(|(slot, old)| is_removed(slot) && old.is_none()) {
                return Err(Error::conflict(
                    "the source's keys were being moved to another store; finish that `copy-keys --remove`",
                ));
            }
            count += page.iter().filter(|slot| kind == PERSONAL_KEY && !is_tombstone(slot)).count()
                as u64;
            let is_due = |(slot, old): &(Slot, Option<Slot>)| match old {
                None => true,
                Some(_) if is_removed(slot) => false,
                Some(old) => {
                    old.data != slot.data && !is_tombstone(old) && (replaces || is_tombstone(slot))
                }
            };
            let write = |(slot, _): (Slot, _)| {
                SlotChange::write(kind, slot.key, ExpectedVersion::Any, slot.data)
            };
            change_each(
                &**target,
                page.into_iter().zip(present).filter(is_due).map(write).collect(),
            )
            .await?;
        }
    }
    Ok(count)
}

/// What a copy of a whole store has done about keys.
#[derive(Clone, Copy, Debug, Default, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct CopiedKeys {
    /// The keys of personal values, without those that are erased.
    pub personal_keys: u64,
    /// Whether the source has personal values whose keys are in another store.
    pub needs_key_store: bool,
}

/// Copies which rings a log uses, and those that its own store has.
pub(super) async fn copy_keyrings(
    source: &Arc<dyn Store>,
    target: &Arc<dyn Store>,
) -> Result<CopiedKeys, Error> {
    let mut copied = CopiedKeys::default();
    let rings = rings_in(&**source).await?;
    for ring in &rings {
        copied.personal_keys += copy_ring(&**source, target, &ring.key, true).await?;
    }
    for marker in markers(source).list("").all().await? {
        copied.needs_key_store |= rings.iter().all(|ring| ring.key != marker.value.ring);
        raise_schema_version(&**target).await;
        change_each(&**target, vec![markers(target).putting(marker.key, &marker.value)?]).await?;
    }
    Ok(copied)
}

/// The kinds whose changes make a copy out of date. An erasure shows in the log.
pub(super) const FINGERPRINTED: [&str; 2] = [KEYRING, PERSONAL_KEY];
