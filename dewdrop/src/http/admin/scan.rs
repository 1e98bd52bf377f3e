//! Reads a bounded part of the log for one request, and says where the next should start.

use std::time::SystemTime;

use super::page::Page;
use crate::__private::edge::Edge;
use crate::http::failure::Failure;
use crate::http::input::Parameters;
use crate::store::{self, LogRead, RecordedEvent};
use crate::{Error, Position};

/// A search reads the store in pages of this size.
pub(super) const READ_EVENTS: usize = 1000;
/// One request reads at most this many pages of the store, unless it asks for more.
pub(super) const READS: usize = 20;
/// How many events are fetched at once by their positions.
const FETCHED_EVENTS: usize = 64;

pub(super) struct Scan<'a> {
    pub edge: &'a Edge,
    pub read: LogRead,
    pub reads: usize,
    /// For a backward read: the ascending positions of the only events that may be wanted.
    pub candidates: Option<&'a [Position]>,
    /// A backward read ends at this position, or at an event that is stamped before this time.
    pub end: (Option<Position>, Option<SystemTime>),
}

impl<'a> Scan<'a> {
    pub(super) fn new(edge: &'a Edge, read: LogRead) -> Self {
        Self { edge, read, reads: READS, candidates: None, end: (None, None) }
    }

    /// Fills `page` with what `look` makes of the tenant's events, and gives the position to go on
    /// from unless the search has ended.
    pub(super) async fn fill(
        mut self,
        page: &mut Page,
        mut look: impl FnMut(RecordedEvent) -> Option<serde_json::Value>,
    ) -> Result<Option<Position>, Failure> {
        for _ in 0..self.reads {
            let stored = self.next_page().await.map_err(Failure::in_full)?;
            for event in stored.events {
                // Another tenant's event shows the end as well, and a quiet tenant may have none.
                let (position, time) = self.end;
                if Some(event.position) <= position || time > Some(event.data.timestamp()) {
                    return Ok(None);
                }
                if self.edge.owns(&event.stream) {
                    if page.is_full() {
                        return Ok(Some(event.position));
                    }
                    look(event).inspect(|item| page.push(item));
                }
            }
            if stored.is_last {
                return Ok(None);
            }
            (self.read.from, self.read.limit) = (stored.next, READ_EVENTS);
        }
        Ok(Some(self.read.from))
    }

    async fn next_page(&self) -> Result<store::Page, Error> {
        let Some(all) = self.candidates else {
            return Ok(self.edge.store().read_log(&self.read).await?);
        };
        let left = &all[..all.partition_point(|&position| position <= self.read.from)];
        let mut count = FETCHED_EVENTS.min(left.len());
        while count > 0 {
            let (earlier, wanted) = left.split_at(left.len() - count);
            let mut events = self.edge.read_at(wanted).await?;
            // Large events end an answer early, and it is the newest that are then missing.
            if events.len() < count && count > 1 {
                count /= 2;
                continue;
            }
            events.reverse();
            let next = earlier.last().copied();
            return Ok(store::Page::new(events, next.unwrap_or_default(), next.is_none()));
        }
        Ok(store::Page::new(Vec::new(), Position::START, true))
    }
}

/// The position in the parameter `name`, but at most the log's head, which is also the default.
pub(super) async fn position(
    edge: &Edge,
    parameters: &Parameters,
    name: &str,
) -> Result<Position, Failure> {
    let head = edge.store().head().await.map_err(|error| Failure::in_full(error.into()))?;
    Ok(parameters.parsed::<u64>(name)?.map_or(head, |given| head.min(given.into())))
}
