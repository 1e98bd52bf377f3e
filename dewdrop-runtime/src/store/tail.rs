//! Notices that a log has lost its newest events, as in a failover to an asynchronous standby or a
//! restore from a backup.
//!
//! An application's caches, read models and checkpoints depend on the events that it has seen.
//! Positions prove nothing, since other nodes soon reuse them for new events, so the store is asked
//! for the newest seen event by its id. Once that event is missing, every call to the store fails.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;
use uuid::Uuid;

use super::{RecordedEvent, StoreError};
use crate::message::Position;

/// An event's position and id, which are enough to check that a log still has the event.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct SeenEvent {
    pub position: Position,
    pub id: Uuid,
}

impl From<&RecordedEvent> for SeenEvent {
    fn from(event: &RecordedEvent) -> Self {
        Self { position: event.position, id: event.data.id() }
    }
}

/// Tells one run of a database server from every other. A store with no server uses the default.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct ServerId(pub i64);

/// The newest events that one store has shown to its applications, and whether any was lost.
#[derive(Debug, Default)]
pub struct TailGuard {
    /// The newest event from each server. Two servers' events are both kept until one log is found
    /// to hold both, since having the newer event does not prove that a log has the older.
    seen: Mutex<Vec<(ServerId, SeenEvent)>>,
    is_armed: AtomicBool,
    loss: OnceLock<String>,
    lost: CancellationToken,
    #[cfg(feature = "postgres")]
    primary: Mutex<Option<ServerId>>,
    server_changes: AtomicU64,
    has_standby: AtomicBool,
    /// How far the synchronous standby is known to have the log.
    #[cfg(feature = "postgres")]
    replicated: AtomicU64,
}

impl TailGuard {
    /// Makes any later loss final. A store that only a tool reads is never armed, and goes on with
    /// the log as it is.
    pub(crate) fn arm(&self) {
        self.is_armed.store(true, Ordering::Release);
    }

    pub(crate) fn is_armed(&self) -> bool {
        self.is_armed.load(Ordering::Acquire)
    }

    /// What has happened to the log, once it has gone back.
    pub(crate) fn loss(&self) -> Option<&str> {
        self.loss.get().map(String::as_str)
    }

    pub(crate) fn check(&self) -> Result<(), StoreError> {
        self.loss().map_or(Ok(()), |loss| Err(StoreError::Failed(loss.to_owned())))
    }

    /// Returns once the log has gone back.
    pub(crate) async fn lost(&self) {
        self.lost.cancelled().await;
    }

    /// The events that the log must still have.
    #[cfg(any(feature = "sqlite", feature = "postgres"))]
    pub(crate) fn seen(&self) -> Vec<SeenEvent> {
        let mut seen: Vec<_> = self.seen.lock().iter().map(|&(_, event)| event).collect();
        seen.sort_unstable();
        seen.dedup();
        seen
    }

    pub(crate) fn newest(&self) -> Option<SeenEvent> {
        self.seen.lock().iter().map(|&(_, event)| event).max()
    }

    /// Notes an event that is about to be shown, or has been stored.
    pub(crate) fn note(&self, server: ServerId, event: SeenEvent) {
        let mut seen = self.seen.lock();
        match seen.iter_mut().find(|(source, _)| *source == server) {
            Some((_, newest)) if newest.position < event.position => *newest = event,
            Some(_) => {}
            None => seen.push((server, event)),
        }
    }

    /// Notes that the log lacks an event that was seen. `place` names the store.
    pub(crate) fn missed(&self, place: &str) -> Result<(), StoreError> {
        let position = self.newest().map(|event| event.position).unwrap_or_default();
        self.missed_up_to(place, position)
    }

    /// As [`TailGuard::missed`], for a log that is known to have reached `position`.
    pub(crate) fn missed_up_to(&self, place: &str, position: Position) -> Result<(), StoreError> {
        self.lose(format!(
            "the log of {place} has gone back: it no longer has all that this node saw up to position \
             {position}, as after a restore or a failover to an asynchronous standby"
        ))
    }

    /// Fails this and every later call, if an application uses the store.
    pub(crate) fn lose(&self, what_happened: String) -> Result<(), StoreError> {
        if !self.is_armed() {
            self.seen.lock().clear();
            return Ok(());
        }
        self.loss.get_or_init(|| {
            format!(
                "{what_happened}. The application has stopped, since its memory holds what was \
                 lost; check that this is the right store, and restart the program"
            )
        });
        self.lost.cancel();
        self.check()
    }

    /// Whether commits wait for a synchronous standby, and so may be visible yet not durable.
    pub(crate) fn has_standby(&self) -> bool {
        self.has_standby.load(Ordering::Acquire)
    }

    /// How often another server has taken over. Slots written before a takeover may be lost, even
    /// if no event is.
    pub(crate) fn server_changes(&self) -> u64 {
        self.server_changes.load(Ordering::Acquire)
    }
}

#[cfg(feature = "postgres")]
impl TailGuard {
    /// Notes that the log of `server` has all of `checked`, so only the newest of them need be
    /// kept.
    pub(crate) fn found(&self, server: ServerId, checked: &[SeenEvent]) {
        if let Some(&newest) = checked.iter().max() {
            self.note(server, newest);
            self.seen
                .lock()
                .retain(|(source, event)| *source == server || !checked.contains(event));
        }
    }

    /// Notes which server takes the writes.
    pub(crate) fn meet_primary(&self, server: ServerId, has_standby: bool) {
        let mut primary = self.primary.lock();
        let had_standby = self.has_standby.swap(has_standby, Ordering::AcqRel);
        if primary.replace(server).is_some_and(|before| before != server) {
            self.server_changes.fetch_add(1, Ordering::AcqRel);
            if !had_standby {
                tracing::warn!(
                    "PostgreSQL has restarted or failed over; after a failover to an asynchronous \
                     standby, the last schedules, cancellations and other writes may be gone"
                );
            }
        }
    }

    pub(crate) fn replicated(&self) -> Position {
        self.replicated.load(Ordering::Acquire).into()
    }

    pub(crate) fn note_replicated(&self, position: Position) {
        self.replicated.fetch_max(position.into(), Ordering::AcqRel);
    }
}
