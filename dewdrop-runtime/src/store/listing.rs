//! Listings of keys and streams, for tools.

use std::collections::BTreeMap;

use super::log_pages::LogPages;
use super::{Filter, KeyRecord, LogRead, Store, StoreError};
use crate::limits::PAGE_EVENTS;
use crate::message::Position;

/// The most keys in a page of a store that indexes them.
pub(super) const PAGE_KEYS: usize = 1024;

/// Some of a store's idempotency keys.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct KeyPage {
    /// Each key with its stream. Any page may be empty.
    pub keys: Vec<(String, KeyRecord)>,
    /// Where the next page starts, in a form of the store's own; `None` on the last.
    pub next: Option<String>,
}

impl KeyPage {
    /// A page with these parts.
    #[must_use]
    pub fn new(keys: Vec<(String, KeyRecord)>, next: Option<String>) -> Self {
        Self { keys, next }
    }

    /// A page of a listing sorted by stream and key. Such a listing ends with an empty page.
    pub(super) fn sorted(keys: Vec<(String, KeyRecord)>) -> Self {
        let next = keys.last().map(|(stream, record)| format!("{stream}\0{}", record.key));
        Self { keys, next }
    }

    /// The stream and the key after which a sorted listing resumes.
    pub(super) fn after(from: Option<&str>) -> (&str, &str) {
        from.and_then(|from| from.split_once('\0')).unwrap_or_default()
    }
}

/// Reads the whole log, and holds no more than `limit` names meanwhile.
pub(super) async fn streams_in_log(
    store: &(impl Store + ?Sized),
    from: &str,
    limit: usize,
) -> Result<Vec<(String, u64)>, StoreError> {
    let mut pages =
        LogPages::new(store, LogRead::forward(Position::START, Filter::all(), PAGE_EVENTS));
    let mut streams = BTreeMap::new();
    while let Some(page) = pages.next().await? {
        for event in page.events.into_iter().filter(|event| *event.stream >= *from) {
            streams.insert(event.stream, event.revision);
            if streams.len() > limit {
                streams.pop_last();
            }
        }
    }
    Ok(streams.into_iter().map(|(name, last)| (name.to_string(), last)).collect())
}
