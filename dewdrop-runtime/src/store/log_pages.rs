//! Reads the log page after page, to its end or its start.

use super::{LogRead, Page, RecordedEvent, Store, StoreError};
use crate::limits::PAGE_EVENTS;

/// Any page may be empty, since a store bounds how far it looks for events that match.
pub(crate) struct LogPages<'a, S: ?Sized = dyn Store> {
    store: &'a S,
    /// The request for the next page.
    pub read: LogRead,
    pub is_at_end: bool,
}

impl<'a, S: Store + ?Sized> LogPages<'a, S> {
    pub(crate) fn new(store: &'a S, read: LogRead) -> Self {
        Self { store, read, is_at_end: false }
    }

    pub(crate) async fn next(&mut self) -> Result<Option<Page>, StoreError> {
        if self.is_at_end {
            return Ok(None);
        }
        let page = self.store.read_log(&self.read).await?;
        self.read.from = page.next;
        self.is_at_end = page.is_last;
        Ok(Some(page))
    }

    /// The first event, in the direction of the read, for which `is_it` holds.
    pub(crate) async fn find(
        mut self,
        is_it: impl Fn(&RecordedEvent) -> bool,
    ) -> Result<Option<RecordedEvent>, StoreError> {
        while let Some(page) = self.next().await? {
            if let Some(event) = page.events.into_iter().find(&is_it) {
                return Ok(Some(event));
            }
        }
        Ok(None)
    }
}

/// Up to `count` events from revision `from` on, however many pages they take.
pub(crate) async fn read_events(
    store: &dyn Store,
    stream: &str,
    mut from: u64,
    count: usize,
) -> Result<Vec<RecordedEvent>, StoreError> {
    let mut events = Vec::new();
    while events.len() < count {
        let page = store.read_stream(stream, from, PAGE_EVENTS.min(count - events.len())).await?;
        events.extend(page.events);
        match events.last() {
            Some(last) if !page.is_last => from = last.revision.saturating_add(1),
            _ => break,
        }
    }
    Ok(events)
}
