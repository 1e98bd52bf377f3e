//! One consumer's place in the log.

use std::sync::Arc;
use std::time::Duration;

use super::{Feed, Scan};
use crate::backoff::Backoff;
use crate::error::Error;
use crate::message::{AnyEvent, Catalog, Position};
use crate::store::{Filter, Page};

/// The first pause after a read that finds nothing.
const LAG_PAUSE: Duration = Duration::from_millis(20);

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
    pub(crate) fn of(page: Page, catalog: &Arc<Catalog>) -> Self {
        let events = page.events.into_iter().map(|event| AnyEvent::read(event, catalog)).collect();
        Self { events, next: page.next, is_last: page.is_last, is_local: false }
    }
}

pub(crate) struct Cursor {
    feed: Arc<Feed>,
    filter: Arc<Filter>,
    position: Position,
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
        Self { feed: Arc::clone(feed), filter, position, scan, lag: None, longest_pause: LAG_PAUSE }
    }

    pub(crate) fn position(&self) -> Position {
        self.position
    }

    /// Passes over everything up to `position`.
    pub(crate) fn skip_to(&mut self, position: Position) {
        if position > self.position {
            self.position = position;
            self.scan = None;
        }
    }

    /// The events that follow. Call this once the log is known to reach further, since a read that
    /// finds nothing ends in a pause. After an error the cursor has not moved.
    pub(crate) async fn next(&mut self) -> Result<Arc<EventBatch>, Error> {
        let events = self.feed.recent_after(self.position, usize::MAX);
        let batch = match events.last().map(AnyEvent::position) {
            Some(next) => {
                self.scan = None;
                Arc::new(EventBatch { events, next, is_last: false, is_local: true })
            }
            None => {
                let scan = self
                    .scan
                    .get_or_insert_with(|| Scan::new(&self.feed, Arc::clone(&self.filter)));
                // A shared scan may fail on a row that this consumer does not need, so the next try
                // uses a scan of its own.
                let page = scan.page_after(self.position).await;
                page.inspect_err(|_| self.scan = None)?
            }
        };
        if batch.is_last {
            self.scan = None;
        }
        if batch.next <= self.position {
            // A replica may lag behind a position that is known to exist, and asking again at once
            // would spin.
            self.lag.get_or_insert(Backoff::new(LAG_PAUSE, self.longest_pause)).pause().await;
            return Ok(Arc::new(EventBatch { next: self.position, ..EventBatch::default() }));
        }
        self.position = batch.next;
        self.lag = None;
        Ok(batch)
    }
}

impl Drop for Cursor {
    fn drop(&mut self) {
        self.feed.recent.lock().cursors -= 1;
    }
}
