//! Copies idempotency keys, in appends that hold no events.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::SystemTime;

use futures_util::future::try_join_all;

use super::log_writer::{APPEND_BYTES, RECORD_BYTES};
use crate::error::Error;
use crate::store::{
    Append, ExpectedRevision, KeyLookup, KeyPage, KeyRecord, Store, StoreError, category_of,
};

/// This many appends share a commit.
const AT_ONCE: usize = 128;

pub(super) async fn page(source: &dyn Store, from: Option<&str>) -> Result<KeyPage, Error> {
    source.list_keys(from).await?.ok_or_else(|| {
        Error::configuration(
            "the source cannot list its idempotency keys, so commands could take effect twice; \
             implement `Store::list_keys` for it",
        )
    })
}

/// Stores the keys that have not expired, and says how many they are.
pub(super) async fn store(
    target: &dyn Store,
    mut keys: Vec<(String, KeyRecord)>,
    java_categories: &BTreeSet<String>,
) -> Result<u64, Error> {
    let now = SystemTime::now();
    keys.retain(|(_, record)| record.expires_at > now);
    keys.sort_by(|a, b| a.0.cmp(&b.0));
    let count = keys.len() as u64;
    let mut appends = Vec::<Append>::new();
    let mut size = 0;
    for (stream, record) in keys {
        // An outcome is stored as a JSON string, which can double it.
        let own = 2 * (record.key.len() + record.outcome.len()) + RECORD_BYTES;
        size += own;
        match appends.last_mut().filter(|last| *last.stream == *stream && size <= APPEND_BYTES) {
            Some(last) => last.keys.push(record),
            None => {
                size = own;
                let is_shared = java_categories.contains(category_of(&stream));
                let append = Append::new(stream, ExpectedRevision::Any, Vec::new());
                appends.push(Append { is_shared, ..append }.with_key(record));
            }
        }
    }
    let appends: Vec<_> = appends.into_iter().map(Arc::new).collect();
    for group in appends.chunks(AT_ONCE) {
        try_join_all(group.iter().map(|append| add(target, append, now))).await?;
    }
    Ok(count)
}

/// Stores the append's keys, except those that an interrupted run has stored already.
async fn add(target: &dyn Store, append: &Arc<Append>, now: SystemTime) -> Result<(), StoreError> {
    match target.append(Arc::clone(append)).await {
        Err(StoreError::DuplicateKey) => {}
        outcome => return outcome.map(drop),
    }
    let mut missing = Append { keys: Vec::new(), ..Append::clone(append) };
    for record in &append.keys {
        let lookup = KeyLookup::new(Arc::clone(&append.stream), &record.key, record.stored_at, now);
        let lookup = KeyLookup { is_shared: append.is_shared, ..lookup };
        if target.find_key(&lookup).await?.is_none() {
            missing.keys.push(record.clone());
        }
    }
    if !missing.keys.is_empty() {
        target.append(Arc::new(missing)).await?;
    }
    Ok(())
}
