//! The feed: one ordered, batched way to read the log from a position, catch up and stay live.
//!
//! Invariant: a [`Cursor`] gives every event that its filter matches, in log order and with no gap.
//! Readers pull, so a slow one holds up nobody and keeps only a few pages, or one command.

mod commands;
mod cursor;
mod outage;
mod recent;
mod scan;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;

pub(crate) use self::commands::next_boundary;
pub(crate) use self::cursor::{Cursor, EventBatch};
use self::outage::Outage;
use self::recent::Recent;
pub(crate) use self::scan::Scan;
use crate::backoff::Backoff;
use crate::error::{Error, ErrorKind};
use crate::keyring::Keyring;
use crate::message::{AnyEvent, Catalog, Position};
use crate::store::{Page, Store, TailGuard};

pub(crate) struct Feed {
    store: Arc<dyn Store>,
    catalog: Arc<Catalog>,
    keyring: Arc<Keyring>,
    /// How far the log is known to reach.
    head: watch::Sender<Position>,
    /// The position that a query must reflect: the log's end at start-up, or the furthest position
    /// that was acknowledged or shown since.
    acknowledged: AtomicU64,
    recent: Mutex<Recent>,
    pub guard: Arc<TailGuard>,
    outage: Outage,
}

impl Feed {
    pub(crate) fn new(
        store: Arc<dyn Store>,
        guard: Arc<TailGuard>,
        catalog: Arc<Catalog>,
        keyring: Arc<Keyring>,
        head: Position,
    ) -> Self {
        Self {
            store,
            catalog,
            keyring,
            head: watch::Sender::new(head),
            acknowledged: AtomicU64::new(head.into()),
            recent: Mutex::default(),
            guard,
            outage: Outage::default(),
        }
    }

    /// A page of the log, with this program's types and the keys of its personal values.
    pub(crate) async fn batch_of(&self, page: Page) -> Result<EventBatch, Error> {
        let batch = EventBatch::of(page, &self.catalog);
        self.keyring.attach(&batch.events).await.map(|()| batch)
    }

    /// Fails once the log has gone back, and so no longer has what this application remembers.
    pub(crate) fn check_intact(&self) -> Result<(), Error> {
        self.guard.loss().map_or(Ok(()), |loss| Err(Error::new(ErrorKind::ShutDown, loss)))
    }

    /// Like `check_intact`, for a query that is answered from memory. After a failed poll it first
    /// waits for another poll, which would notice a log that has gone back.
    pub(crate) async fn check_after_outage(&self) -> Result<(), Error> {
        if self.outage.has_failed() {
            Box::pin(self.outage.wait_for_poll()).await;
        }
        self.check_intact()
    }

    /// Takes this node's own events once they are durable, before their callers are told.
    pub(crate) fn committed(&self, events: &[AnyEvent]) {
        if let Some(last) = events.last() {
            self.recent.lock().add(events);
            self.acknowledge(last.position());
        }
    }

    /// Up to `limit` of this node's newest events, if they directly follow `position`.
    pub(crate) fn recent_after(&self, position: Position, limit: usize) -> Vec<AnyEvent> {
        self.recent.lock().following(position, limit)
    }

    /// Notes that the log reaches `position`, and that later queries have to reflect it.
    pub(crate) fn acknowledge(&self, position: Position) {
        self.raise_head(position);
        self.acknowledged.fetch_max(position.into(), Ordering::AcqRel);
    }

    /// Notes that a subscriber has seen `position`, so that later queries have to reflect it too.
    pub(crate) fn show(&self, position: Position) {
        self.acknowledged.fetch_max(position.into(), Ordering::AcqRel);
    }

    pub(crate) fn acknowledged(&self) -> Position {
        self.acknowledged.load(Ordering::Acquire).into()
    }

    pub(crate) fn head(&self) -> Position {
        *self.head.borrow()
    }

    /// Asks the store how far the log reaches now.
    pub(crate) async fn refresh_head(&self) -> Result<Position, Error> {
        self.raise_head(self.store.head().await?);
        Ok(self.head())
    }

    pub(crate) async fn wait_past(&self, position: Position) {
        // The sender lives as long as `self`, so the wait cannot fail.
        let _ = self.head.subscribe().wait_for(|&head| head > position).await;
    }

    /// Returns once the log is known to reach `position`, which another node may have written.
    pub(crate) async fn reach(&self, position: Position, patience: Duration) -> Result<(), Error> {
        if self.head() >= position || self.refresh_head().await? >= position {
            return Ok(());
        }
        let before = u64::from(position) - 1;
        tokio::time::timeout(patience, self.wait_past(before.into())).await.map_err(|_| {
            let head = self.head();
            let message = format!(
                "the log still ends at position {head} after {patience:?}, and the query asks for {position}; \
                 check that the position comes from this store"
            );
            Error::new(ErrorKind::TimedOut, message)
        })
    }

    /// Learns of other nodes' writes, from the store's hints and from a poll, until the log has
    /// gone back.
    pub(crate) async fn watch_store(&self, poll_interval: Duration) {
        let hints = async {
            loop {
                let hint = self.store.next_hint(self.head()).await;
                self.raise_head(hint);
                tokio::task::yield_now().await;
            }
        };
        let polls = async {
            let mut outage: Option<Backoff> = None;
            loop {
                match &mut outage {
                    Some(outage) => self.outage.pause(outage.next_pause()).await,
                    None => tokio::time::sleep(poll_interval).await,
                }
                match self.outage.poll(self.refresh_head()).await {
                    Ok(_) if outage.take().is_some() => {
                        tracing::info!("the store is reachable again")
                    }
                    Ok(_) => {}
                    Err(_) if self.guard.loss().is_some() => return,
                    // Queries may make the polls frequent, so only an outage's first failure is a
                    // warning.
                    Err(error) if outage.is_some() => {
                        tracing::debug!(%error, "the store is still away")
                    }
                    Err(error) => {
                        tracing::warn!(%error, "cannot poll the store, so other nodes' events are delayed");
                        outage = Some(Backoff::for_outage());
                    }
                }
            }
        };
        tokio::select! { _ = hints => {}, () = polls => {} }
    }

    fn raise_head(&self, position: Position) {
        self.head.send_if_modified(|head| position > std::mem::replace(head, position.max(*head)));
    }
}
