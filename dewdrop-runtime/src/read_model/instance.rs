//! One instance of a read model, as its queries see it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use super::lock::{ReadGuard, ShardedLock};
use super::state::{ApplyError, ModelState};
use crate::error::{Error, ErrorKind};
use crate::message::Position;
use crate::message::personal::{IS_ENABLED, Keys, KeysRead};

pub(super) struct Instance {
    /// The instance's name in errors and among waiting handlers.
    pub name: Arc<str>,
    pub state: Arc<ShardedLock<ModelState>>,
    /// One more than the position up to which the state is current; 0 while it cannot answer.
    serves_below: AtomicU64,
    last_applied: AtomicU64,
    /// The furthest position that a query waits for.
    demand: AtomicU64,
    pub demanded: Notify,
    progress: watch::Sender<InstanceStatus>,
    keys_read: Mutex<KeysRead>,
    /// Whether `keys_read` has any, so that other models' queries take no lock for it.
    has_read_keys: AtomicBool,
}

#[derive(Default)]
struct InstanceStatus {
    failure: Option<ApplyError>,
    failures: u64,
}

impl Instance {
    pub(super) fn new(name: Arc<str>, state: Arc<ShardedLock<ModelState>>) -> Self {
        Self {
            name,
            state,
            serves_below: AtomicU64::new(0),
            last_applied: AtomicU64::new(0),
            demand: AtomicU64::new(0),
            demanded: Notify::new(),
            progress: watch::Sender::default(),
            keys_read: Mutex::default(),
            has_read_keys: false.into(),
        }
    }

    /// Call this before a handler gets the event that has these keys.
    pub(super) fn note_keys(&self, keys: &Keys) {
        if !keys.as_slice().is_empty() {
            self.keys_read.lock().add(keys);
            self.has_read_keys.store(true, Ordering::Release);
        }
    }

    pub(super) fn has_read_keys(&self) -> bool {
        IS_ENABLED && self.has_read_keys.load(Ordering::Acquire)
    }

    pub(super) fn has_erased(&self) -> bool {
        self.has_read_keys() && self.keys_read.lock().has_erased()
    }

    pub(super) fn has_reached(&self, position: Position) -> bool {
        self.serves_below.load(Ordering::Acquire) > position.into()
    }

    #[cfg(feature = "edge")]
    pub(super) fn position(&self) -> Position {
        let served = self.serves_below.load(Ordering::Acquire).saturating_sub(1);
        served.max(self.last_applied.load(Ordering::Acquire)).into()
    }

    pub(super) fn is_broken(&self) -> bool {
        matches!(self.progress.borrow().failure, Some(ApplyError::Final(_)))
    }

    /// Why the instance has stopped or is retrying, if it is.
    pub(super) fn failure(&self) -> Option<ApplyError> {
        self.progress.borrow().failure.clone()
    }

    pub(super) fn demand(&self) -> Position {
        self.demand.load(Ordering::Acquire).into()
    }

    /// The state, if it has reached `position` and is free, without waiting.
    pub(super) fn try_read(&self, position: Position) -> Option<ReadGuard<'_, ModelState>> {
        self.has_reached(position).then(|| self.state.try_read()).flatten()
    }

    /// The state, once it has reached `position`. Waits as long as the model makes progress.
    pub(super) async fn read(
        &self,
        position: Position,
        patience: Duration,
    ) -> Result<ReadGuard<'_, ModelState>, Error> {
        let stuck = |_| {
            let message = format!(
                "the read model {} made no progress in {patience:?}; look for a handler that hangs",
                self.name
            );
            Error::new(ErrorKind::TimedOut, message)
        };
        let mut progress = self.progress.subscribe();
        // The cause of an earlier failure may have gone, so only a new failure fails this query.
        let old_failures = progress.borrow_and_update().failures;
        self.demand.fetch_max(position.into(), Ordering::AcqRel);
        self.demanded.notify_one();
        loop {
            match &*progress.borrow_and_update() {
                _ if self.has_reached(position) => break,
                InstanceStatus { failure: Some(ApplyError::Final(error)), .. } => {
                    return Err(error.clone());
                }
                InstanceStatus { failure: Some(ApplyError::Transient(error)), failures }
                    if *failures > old_failures =>
                {
                    return Err(error.clone());
                }
                _ => {}
            }
            // The sender lives as long as `self`, so only the time limit ends this wait badly.
            let _ = tokio::time::timeout(patience, progress.changed()).await.map_err(stuck)?;
        }
        tokio::time::timeout(patience, self.state.read()).await.map_err(stuck)
    }

    /// Returns once the instance has applied an event after `position`, or is failing.
    pub(super) async fn changed_after(&self, position: Position) {
        let has_changed = |progress: &InstanceStatus| {
            progress.failure.is_some()
                || self.last_applied.load(Ordering::Acquire) > position.into()
        };
        // The sender lives as long as `self`, so the wait cannot fail.
        let _ = self.progress.subscribe().wait_for(has_changed).await;
    }

    pub(super) fn note_applied(&self, position: Position) {
        self.last_applied.store(position.into(), Ordering::Release);
    }

    /// Reports that the state is current up to `position`, or with `None` only that work goes on.
    pub(super) fn report_progress(&self, position: Option<Position>) {
        if let Some(position) = position {
            self.serves_below.store(u64::from(position).saturating_add(1), Ordering::Release);
        }
        self.progress.send_modify(|progress| progress.failure = None);
    }

    /// Stops queries from being answered, since an event is applied only in part.
    pub(super) fn stop_serving(&self) {
        self.serves_below.store(0, Ordering::Release);
    }

    pub(super) fn report_failure(&self, failure: ApplyError) {
        self.progress.send_modify(|progress| {
            *progress = InstanceStatus { failure: Some(failure), failures: progress.failures + 1 }
        });
    }
}
