//! Batches on a store that takes one slot or key at a time.

use std::ops::Range;

use futures_util::future::try_join_all;

use super::{
    ExpectedVersion, KeyLookup, KeyRecord, Slot, SlotChange, SlotVersion, Store, StoreError,
};
use crate::limits::PAGE_BYTES;

/// How many calls are under way together. More could time out in the queue for a connection.
const CALLS_AT_ONCE: usize = 16;

pub(super) async fn read_slots(
    store: &(impl Store + ?Sized),
    kind: &str,
    keys: &[String],
) -> Result<Vec<Option<Slot>>, StoreError> {
    let mut slots = Vec::new();
    let mut size = 0;
    for keys in keys.chunks(CALLS_AT_ONCE) {
        let found = try_join_all(keys.iter().map(|key| store.read_slot(kind, key))).await?;
        size += found.iter().flatten().map(|slot| slot.data.len()).sum::<usize>();
        slots.extend(found);
        if size >= PAGE_BYTES {
            break;
        }
    }
    Ok(slots)
}

pub(super) async fn list_ranges(
    store: &(impl Store + ?Sized),
    kind: &str,
    ranges: &[Range<String>],
    limit: usize,
) -> Result<Vec<Vec<Slot>>, StoreError> {
    let mut lists = Vec::new();
    for ranges in ranges.chunks(CALLS_AT_ONCE) {
        let calls = ranges.iter().map(|range| store.list_slots(kind, &range.start, limit));
        for (mut slots, range) in try_join_all(calls).await?.into_iter().zip(ranges) {
            slots.retain(|slot| slot.key < range.end);
            lists.push(slots);
        }
    }
    Ok(lists)
}

pub(super) async fn find_keys(
    store: &(impl Store + ?Sized),
    lookups: &[KeyLookup],
) -> Result<Vec<Option<KeyRecord>>, StoreError> {
    let mut records = Vec::new();
    for lookups in lookups.chunks(CALLS_AT_ONCE) {
        records.extend(try_join_all(lookups.iter().map(|lookup| store.find_key(lookup))).await?);
    }
    Ok(records)
}

/// Makes one change, and gives the new version of a slot that it wrote.
pub(crate) async fn change_slot(
    store: &dyn Store,
    change: &SlotChange,
) -> Result<Option<SlotVersion>, StoreError> {
    let SlotChange { kind, key, expected, data } = change;
    // A write that expects any version nearly always makes a new slot.
    let mut must_read = *expected == ExpectedVersion::Any && data.is_none();
    loop {
        let version = match expected {
            ExpectedVersion::Exact(version) => Some(*version),
            _ if must_read => store.read_slot(kind, key).await?.map(|slot| slot.version),
            _ => None,
        };
        let outcome = match (data, version) {
            (Some(data), _) => store.write_slot(kind, key, version, data).await.map(Some),
            (None, Some(version)) => store.delete_slot(kind, key, version).await.map(|()| None),
            (None, None) => Ok(None),
        };
        match outcome {
            Err(StoreError::SlotChanged) if *expected == ExpectedVersion::Any => must_read = true,
            outcome => return outcome,
        }
    }
}

/// Makes changes in any order, and atomically only if the store can.
pub(crate) async fn change_each(
    store: &dyn Store,
    changes: Vec<SlotChange>,
) -> Result<(), StoreError> {
    if store.is_transactional() && !changes.is_empty() {
        return store.change_slots(changes).await.map(drop);
    }
    for changes in changes.chunks(CALLS_AT_ONCE) {
        try_join_all(changes.iter().map(|change| change_slot(store, change))).await?;
    }
    Ok(())
}
