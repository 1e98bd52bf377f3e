//! Timers: a processor's stored work with a due time. Keys sort by that time, so finding what is
//! due reads nothing else.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use uuid::Uuid;

use super::effect::{Action, Effect, ScheduleToken, derived_id};
use super::item::{Item, Work};
use crate::clock::Micros;
use crate::error::Error;
use crate::message::Position;
use crate::store::kinds::{CANCELLED, TIMER, of_processor};
use crate::store::slots::unless_changed;
use crate::store::{Slots, Store};

/// The processor that sends follow-ups and scheduled messages.
pub(crate) const OUTBOX: &str = "dewdrop-outbox";
/// The due time of work that runs as soon as a worker gets to it.
pub(crate) const AT_ONCE: Micros = 0;

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Timer {
    pub due: Micros,
    /// Orders the timers that have the same due time.
    pub order: u64,
    pub work: Work,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub guard: Option<CommitGuard>,
    /// Set before a schedule fires, so that it can no longer be cancelled.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_firing: bool,
}

impl Timer {
    /// Whether operators are shown it. The others only tidy up after a saga, or send nothing.
    #[cfg(any(feature = "edge", feature = "transfer"))]
    pub(crate) fn is_listed(&self) -> bool {
        !matches!(self.work.item, Item::Sweep) && !self.work.name().is_empty()
    }
}

/// Ties follow-ups to their command's commit: they are delivered only if `key` is stored.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct CommitGuard {
    pub stream: String,
    pub key: String,
    /// The revision that the commit expects.
    pub revision: Option<u64>,
    pub written_at: Micros,
}

impl CommitGuard {
    /// The key's outcome if the commit stored it.
    pub(crate) const COMMITTED: &str = "true";
    /// The key's outcome if the outbox stored it, to keep a late commit out.
    pub(crate) const VOID: &str = "false";
    /// The key of all follow-ups that were stored in their command's own transaction. Only format 1
    /// looks it up, which needs a guard to keep follow-ups in order.
    pub(crate) const SHARED_KEY: &str = "dewdrop:committed";
}

impl Timer {
    pub(crate) fn new(due: Micros, order: u64, work: Work) -> Self {
        Self { due, order, work, guard: None, is_firing: false }
    }

    pub(crate) fn key(&self) -> String {
        key(self.due, self.order, self.work.id)
    }

    /// Whether the timer holds a scheduled message, or stands in for one that was cancelled.
    pub(crate) fn is_schedule(&self) -> bool {
        self.due != AT_ONCE && matches!(self.work.item, Item::Effects(_))
    }
}

pub(crate) fn key(due: Micros, order: u64, id: Uuid) -> String {
    format!("{due:019}-{order:020}-{}", id.simple())
}

pub(crate) struct Timers {
    pub slots: Slots<Timer>,
    /// The ids of the handlers' schedules that were cancelled. They stay for good, since a dead
    /// letter or a replay may store such a schedule again at any time.
    cancelled: Slots<()>,
    /// Notified for a timer that the processor's own workers did not add.
    pub added: Notify,
    last_order: AtomicU64,
}

impl Timers {
    /// `processor` is the processor's name with the stream prefix.
    pub(crate) fn new(store: &Arc<dyn Store>, processor: &str) -> Arc<Self> {
        Arc::new(Self {
            slots: Slots::new(store, of_processor(TIMER, processor)),
            cancelled: Slots::new(store, of_processor(CANCELLED, processor)),
            added: Notify::new(),
            last_order: 0.into(),
        })
    }

    pub(crate) async fn put(&self, timer: &Timer) -> Result<(), Error> {
        self.slots.create(&timer.key(), timer).await.map(drop)
    }

    /// When the first timer is due, or else `Micros::MAX`.
    pub(crate) async fn next_due(&self) -> Result<Micros, Error> {
        Ok(self.slots.first().await?.map_or(Micros::MAX, |timer| timer.value.due))
    }

    /// A value for `Timer::order` that follows the clock, and never repeats on this node.
    pub(crate) fn next_order(&self, now: Micros) -> u64 {
        self.last_order.fetch_max(now.max(0).unsigned_abs(), Ordering::AcqRel);
        self.last_order.fetch_add(1, Ordering::AcqRel)
    }

    pub(crate) async fn schedule(
        &self,
        token: ScheduleToken,
        action: Action,
        now: Micros,
    ) -> Result<(), Error> {
        let effect =
            Effect { id: derived_id(token.id, "due"), decided_at: token.due.max(now), action };
        let item = Item::Effects(vec![effect]);
        let work = Work::new(token.id, token.id.to_string(), Position::START, item);
        self.put(&Timer::new(token.due, 0, work)).await?;
        self.added.notify_one();
        Ok(())
    }

    /// Cancels a schedule. Gives `false` if the schedule has fired, or was cancelled before.
    ///
    /// The schedule's timer is replaced with an empty one, not deleted, since a handler's schedule
    /// may not be stored yet, or may be stored again after a crash.
    pub(crate) async fn cancel(&self, token: ScheduleToken, now: Micros) -> Result<bool, Error> {
        let work =
            Work::new(token.id, token.id.to_string(), Position::START, Item::Effects(Vec::new()));
        let empty = Timer { is_firing: true, ..Timer::new(token.due, 0, work) };
        loop {
            let expected = match self.slots.read(&empty.key()).await? {
                Some(timer) if !timer.value.is_firing => Some(timer.version),
                None if token.due > now => None,
                // An earlier try of this call may have cancelled the schedule, and that must be
                // durable.
                _ => return self.slots.confirm().await.map(|()| false),
            };
            if unless_changed(self.slots.write(&empty.key(), expected, &empty).await)? {
                return self.keep_cancelled(token.id).await.map(|()| true);
            }
        }
    }

    /// Makes a cancellation outlast its empty timer. Whoever deletes that timer calls this first.
    pub(crate) async fn keep_cancelled(&self, id: Uuid) -> Result<(), Error> {
        if can_be_stored_again(id) {
            self.cancelled.create(&id.to_string(), &()).await?;
        }
        Ok(())
    }

    /// Whether the schedule with this id was cancelled, and has been stored again since.
    pub(crate) async fn was_cancelled(&self, id: Uuid) -> Result<bool, Error> {
        Ok(can_be_stored_again(id) && self.cancelled.read(&id.to_string()).await?.is_some())
    }
}

/// A handler's schedule is an effect, with a derived id. Any other is stored only once.
fn can_be_stored_again(schedule: Uuid) -> bool {
    schedule.get_version() == Some(uuid::Version::Sha1)
}
