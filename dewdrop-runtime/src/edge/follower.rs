//! Follows the log for a reader that keeps nothing between reads but a position.
//!
//! Reading through a cursor keeps a page and prefetches the next, which would take too much memory
//! with a thousand stalled readers.

use std::sync::Arc;

use super::Edge;
use crate::api::tenant_access::Listening;
use crate::backoff::Backoff;
use crate::error::Error;
use crate::feed::Cursor;
use crate::message::{AnyEvent, Position};
use crate::store::{Filter, LogRead};
use crate::tenant::addressed::Addressed;

/// Reads the events that one filter matches.
pub struct Follower {
    edge: Edge,
    filter: Arc<Filter>,
    outage: Option<Backoff>,
    /// The feed keeps recent events only while a cursor is open.
    _cursor: Cursor,
    _listening: Listening,
}

/// Some events in log order, and the position that the next read starts after.
pub type Followed = (Vec<AnyEvent>, Position);

impl Edge {
    /// A follower of the events that `filter` matches.
    pub fn follow(&self, filter: Filter) -> Result<Follower, Error> {
        let destination = self.access.clone().destination(Addressed::to::<Self>())?;
        let engine = &self.handle.engine;
        let filter = Arc::new(filter);
        engine.watch_store();
        Ok(Follower {
            edge: self.clone(),
            outage: None,
            _cursor: Cursor::new(&engine.services.feed, Arc::clone(&filter), Position::START, None),
            _listening: Listening::to(self.access.clone(), &destination),
            filter,
        })
    }
}

impl Follower {
    /// Waits until the log reaches past `position`. Gives `false` once the application has shut
    /// down, and fails if the log has lost events.
    pub async fn wait_past(&mut self, position: Position) -> Result<bool, Error> {
        let engine = &self.edge.handle.engine;
        let wait = async {
            if let Some(outage) = &mut self.outage {
                outage.pause().await;
            }
            engine.services.feed.wait_past(position).await;
        };
        let is_running = engine.services.stop.run_until_cancelled(wait).await.is_some();
        engine.check_intact().map(|()| is_running)
    }

    /// Up to `limit` events after `position`, if this node has just stored them and still has them.
    pub fn recent(&mut self, position: Position, limit: usize) -> Option<Followed> {
        let events = self.edge.handle.engine.services.feed.recent_after(position, limit);
        let next = events.last()?.position();
        if events.iter().any(|event| event.keys().may_be_stale()) {
            return None;
        }
        self.outage = None;
        Some(self.matching(events, next))
    }

    /// Up to `limit` events after `position`, from one page of the store.
    pub async fn read(&mut self, position: Position, limit: usize) -> Result<Followed, Error> {
        let read = LogRead::forward(position, Arc::clone(&self.filter), limit);
        let page = self.edge.store().read_log(&read).await;
        // A replica may lag behind a position that is known to exist, so a read that makes no
        // progress backs off as a failed read does.
        if page.as_ref().is_ok_and(|page| page.next > position) {
            self.outage = None;
        } else {
            self.outage.get_or_insert_with(Backoff::for_outage);
        }
        let page = page?;
        let events = self.edge.handle.engine.services.readable(page.events).await?;
        Ok(self.matching(events, page.next.max(position)))
    }

    fn matching(&self, mut events: Vec<AnyEvent>, next: Position) -> Followed {
        events.retain(|event| {
            self.filter.matches(event.stream(), event.event_type())
                && self.edge.owns(event.stream())
        });
        if let Some(last) = events.last() {
            self.edge.handle.engine.services.feed.acknowledge(last.position());
        }
        (events, next)
    }
}
