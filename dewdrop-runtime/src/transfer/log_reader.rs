//! Reads the log forward to its end, by page or by event.

use std::collections::VecDeque;

use crate::error::Error;
use crate::limits::PAGE_EVENTS;
use crate::message::Position;
use crate::store::{Filter, LogPages, LogRead, RecordedEvent, Store};

/// Reads the log a page at a time.
pub struct LogReader<'a> {
    pages: LogPages<'a>,
    unread: VecDeque<RecordedEvent>,
}

impl<'a> LogReader<'a> {
    /// A reader of the events after `after` that match `filter`.
    pub fn new(store: &'a dyn Store, after: Position, filter: Filter) -> Self {
        let read = LogRead::forward(after, filter, PAGE_EVENTS);
        Self { pages: LogPages::new(store, read), unread: VecDeque::new() }
    }

    /// Sizes the pages for a caller that wants about `events` events.
    pub(super) fn expecting(mut self, events: usize) -> Self {
        self.pages.read.limit = events.clamp(1, PAGE_EVENTS);
        self
    }

    /// Lets a reader that has reached the end look for more.
    pub fn resume(&mut self) {
        self.pages.is_at_end = false;
    }

    async fn fill(&mut self) -> Result<(), Error> {
        while self.unread.is_empty()
            && let Some(page) = self.pages.next().await?
        {
            self.unread = page.events.into();
        }
        Ok(())
    }

    /// The next events, or `None` at the end.
    ///
    /// # Errors
    /// If the store fails.
    pub async fn page(&mut self) -> Result<Option<Vec<RecordedEvent>>, Error> {
        self.fill().await?;
        Ok(Some(Vec::from(std::mem::take(&mut self.unread))).filter(|page| !page.is_empty()))
    }

    pub(super) async fn event(&mut self) -> Result<Option<RecordedEvent>, Error> {
        self.fill().await?;
        Ok(self.unread.pop_front())
    }
}

pub(super) async fn last_event(store: &dyn Store) -> Result<Option<RecordedEvent>, Error> {
    let read = LogRead::backward(store.head().await?, Filter::all(), 1);
    Ok(LogPages::new(store, read).find(|_| true).await?)
}
