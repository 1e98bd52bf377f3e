//! One consumer's place in the log.

use std::sync::Arc;
use std::time::Duration;

use super::commands::start_of_last;
use super::{Feed, Scan};
use crate::backoff::Backoff;
use crate::error::Error;
use crate::message::{AnyEvent, Catalog, Position};
use crate::store::{Filter, Page};

/// The first pause after a read that finds nothing.
const LAG_PAUSE: Duration = Duration::from_millis(20);
/// How often other tasks get to fill a gap in the recent events before the store is read.
const GAP_YIELDS: u32 = 8;

/// Consecutive events. They may include some that the consumer did not ask for.
#[derive(Default)]
pub(crate) struct EventBatch {
    pub events: Vec<AnyEvent>,
    /// Where the next batch starts.
    pub next: Position,
    pub is_last: bool,
    /// Whether this node has written all of the events, and none lies between them.
    pub is_local: bool,
}

impl EventBatch {
    /// Its events lack their keys; see [`Feed::batch_of`].
    pub(crate) fn of(page: Page, catalog: &Arc<Catalog>) -> Self {
        let events = page.events.into_iter().map(|event| AnyEvent::read(event, catalog)).collect();
        Self { events, next: page.next, is_last: page.is_last, is_local: false }
    }
}

pub(crate) struct Cursor {
    feed: Arc<Feed>,
    filter: Arc<Filter>,
    /// Everything up to here has been handed out.
    position: Position,
    /// Where the next read starts. It is ahead of `position` only while events are held back.
    read_to: Position,
    keeps_commands_whole: bool,
    /// The events of a command that may go on after `read_to`.
    held: Vec<AnyEvent>,
    /// The scan of the store, which is held only while the cursor is catching up.
    scan: Option<Arc<Scan>>,
    /// Paces the reads while they find nothing.
    lag: Option<Backoff>,
    /// The longest of those pauses.
    pub longest_pause: Duration,
}

impl Cursor {
    /// A cursor after `position`. `scan`, if given, must match every event that `filter` matches.
    pub(crate) fn new(
        feed: &Arc<Feed>,
        filter: Arc<Filter>,
        position: Position,
        scan: Option<Arc<Scan>>,
    ) -> Self {
        feed.recent.lock().cursors += 1;
        Self {
            feed: Arc::clone(feed),
            filter,
            position,
            read_to: position,
            keeps_commands_whole: false,
            held: Vec::new(),
            scan,
            lag: None,
            longest_pause: LAG_PAUSE,
        }
    }

    /// Makes every batch end where a command ends, so a batch may be larger than a page.
    pub(crate) fn in_whole_commands(mut self) -> Self {
        self.keeps_commands_whole = true;
        self
    }

    pub(crate) fn position(&self) -> Position {
        self.position
    }

    /// Passes over everything up to `position`.
    pub(crate) fn skip_to(&mut self, position: Position) {
        self.position = self.position.max(position);
        self.held.retain(|event| event.position() > position);
        if position > self.read_to {
            self.read_to = position;
            self.scan = None;
        }
    }

    /// The events that follow. Call this once the log is known to reach further, since a read that
    /// finds nothing ends in a pause. After an error, or if the future is dropped, the cursor has
    /// not moved.
    pub(crate) async fn next(&mut self) -> Result<Arc<EventBatch>, Error> {
        loop {
            let page = self.read().await?;
            let batch = if page.next > self.read_to {
                self.read_to = page.next;
                let Some(batch) = self.hand_out(page) else { continue };
                batch
            } else if self.read_to > self.position {
                // A command is stored all at once, so the held one is whole if nothing follows it.
                let events = std::mem::take(&mut self.held);
                let is_last = page.is_last;
                Arc::new(EventBatch { events, next: self.read_to, is_last, is_local: false })
            } else {
                // A replica may lag behind a position that is known to exist, and asking again at
                // once would spin.
                self.lag.get_or_insert(Backoff::new(LAG_PAUSE, self.longest_pause)).pause().await;
                return Ok(Arc::new(EventBatch { next: self.position, ..EventBatch::default() }));
            };
            self.position = batch.next;
            self.lag = None;
            return Ok(batch);
        }
    }

    async fn read(&mut self) -> Result<Arc<EventBatch>, Error> {
        // The cells of one commit hand over their events in any order, so a gap is likely to close.
        for _ in 0..GAP_YIELDS {
            if self.scan.is_some() || !self.feed.recent.lock().has_gap_after(self.read_to) {
                break;
            }
            tokio::task::yield_now().await;
        }
        let events = self.feed.recent_after(self.read_to, usize::MAX);
        if let Some(next) = events.last().map(AnyEvent::position) {
            self.scan = None;
            return Ok(Arc::new(EventBatch { events, next, is_last: false, is_local: true }));
        }
        let scan = self.scan.get_or_insert_with(|| Scan::new(&self.feed, Arc::clone(&self.filter)));
        let page = scan.page_after(self.read_to).await;
        // A shared scan may fail on a row that this consumer does not need, so the next try uses a
        // scan of its own.
        let page = page.inspect_err(|_| self.scan = None)?;
        if page.is_last {
            self.scan = None;
        }
        Ok(page)
    }

    /// The held events and `page`, less a last command that may go on. `None` if that leaves nothing.
    fn hand_out(&mut self, page: Arc<EventBatch>) -> Option<Arc<EventBatch>> {
        // Ending at the feed's head proves nothing, since a scan raises the head to each page's end.
        let ends_whole = !self.keeps_commands_whole || page.is_last || page.is_local;
        if self.held.is_empty() && (ends_whole || page.events.is_empty()) {
            return Some(page);
        }
        self.held.extend_from_slice(&page.events);
        let whole = if ends_whole { self.held.len() } else { start_of_last(&self.held) };
        let last = self.held[..whole].last()?;
        let next = if ends_whole { page.next } else { last.position() };
        let rest = self.held.split_off(whole);
        let events = std::mem::replace(&mut self.held, rest);
        Some(Arc::new(EventBatch { events, next, is_last: page.is_last, is_local: false }))
    }
}

impl Drop for Cursor {
    fn drop(&mut self) {
        self.feed.recent.lock().cursors -= 1;
    }
}
