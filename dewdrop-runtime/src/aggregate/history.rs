//! Reads a page of one stream, from either end.

use std::collections::VecDeque;

use crate::limits::{PAGE_BYTES, PAGE_EVENTS};
use crate::store::{RecordedEvent, Store, StoreError};

/// A page of history ends early once it holds this much.
const HISTORY_BYTES: usize = 4 * PAGE_BYTES;

pub(crate) struct History<'a> {
    pub store: &'a dyn Store,
    pub stream: &'a str,
    pub limit: usize,
}

/// The events of a page, in its order, and whether others follow them.
pub(crate) type HistoryPage = (Vec<RecordedEvent>, bool);

impl History<'_> {
    /// The events from revision `from` on, oldest first.
    pub(crate) async fn from(&self, mut from: u64) -> Result<HistoryPage, StoreError> {
        let mut events = Vec::new();
        let mut bytes = 0;
        loop {
            // One event more than the page takes shows whether the page is the last.
            let wanted = PAGE_EVENTS.min(self.limit + 1 - events.len());
            let page = self.store.read_stream(self.stream, from, wanted).await?;
            let is_last = page.is_last || page.events.is_empty();
            for event in page.events {
                if events.len() == self.limit || bytes >= HISTORY_BYTES {
                    return Ok((events, true));
                }
                from = event.revision.saturating_add(1);
                bytes += event.data.size();
                events.push(event);
            }
            if is_last {
                return Ok((events, false));
            }
        }
    }

    /// The events before revision `end`, or with `None` the stream's last, newest first.
    pub(crate) async fn before(&self, end: Option<u64>) -> Result<HistoryPage, StoreError> {
        let end = match end {
            Some(end) => end,
            None => self.next_revision().await?,
        };
        let mut from = end.saturating_sub(self.limit as u64 + 1);
        let mut events = VecDeque::<RecordedEvent>::new();
        let mut bytes = 0;
        let mut has_more = false;
        while from < end {
            let wanted = usize::try_from(end - from).unwrap_or(usize::MAX).min(PAGE_EVENTS);
            let page = self.store.read_stream(self.stream, from, wanted).await?;
            let last = page.events.last().filter(|_| !page.is_last);
            from = last.map_or(end, |last| last.revision.saturating_add(1));
            for event in page.events.into_iter().filter(|event| event.revision < end) {
                bytes += event.data.size();
                events.push_back(event);
                while events.len() > self.limit || (bytes > HISTORY_BYTES && events.len() > 1) {
                    bytes -= events.pop_front().map_or(0, |oldest| oldest.data.size());
                    has_more = true;
                }
            }
        }
        Ok((events.into_iter().rev().collect(), has_more))
    }

    /// The revision after the stream's last. A store reads streams only forwards, so this takes
    /// growing steps and then halves them.
    pub(crate) async fn next_revision(&self) -> Result<u64, StoreError> {
        // The revision is at least `least`, and at most `most` once that is known.
        let mut least = 0_u64;
        let mut most = None;
        let mut step = 1_u64;
        while most.is_none_or(|most| least < most) {
            let probe = match most {
                Some(most) => least.midpoint(most),
                None => least.saturating_add(step - 1),
            };
            step = step.saturating_mul(4);
            let page = self.store.read_stream(self.stream, probe, 4).await?;
            match page.events.last().map(|last| last.revision.saturating_add(1)) {
                Some(next) if page.is_last => return Ok(next),
                Some(next) => least = next,
                None => most = Some(probe),
            }
        }
        Ok(least)
    }
}
