//! Reads and changes the slot that holds a processor's state.

use std::sync::Arc;
use std::time::Duration;

use super::state::ProcessorState;
use crate::backoff::Backoff;
use crate::error::{Error, ErrorKind};
use crate::store::kinds::PROCESSOR;
use crate::store::tables::Purpose;
use crate::store::{SlotVersion, Slots, Store, Stored, TailGuard, Transaction};

/// A write that keeps losing to other nodes gives up after this many tries.
const ATTEMPTS: usize = 100;

/// The slot that holds one runner's `ProcessorState`.
pub(crate) struct StateSlot {
    pub slots: Slots<ProcessorState>,
    pub key: String,
    /// For a model with rows: the store in which to lock the slot, and the transaction's idle limit.
    /// The model's transactions change the state so often that a compare-and-swap would starve.
    locked_in: Option<(Arc<dyn Store>, Duration)>,
    /// The tail guard of the store that has the slot.
    guard: Option<Arc<TailGuard>>,
    /// The log's tail guard, if the log is in another store and so may go back while the slot does
    /// not.
    pub other_log: Option<Arc<TailGuard>>,
}

impl StateSlot {
    pub(crate) fn new(
        store: &Arc<dyn Store>,
        key: String,
        patience: Option<Duration>,
        other_log: Option<Arc<TailGuard>>,
    ) -> Self {
        let locked_in = patience.map(|patience| (Arc::clone(store), patience));
        let guard = store.tail_guard().cloned();
        Self { slots: Slots::new(store, PROCESSOR), key, locked_in, guard, other_log }
    }

    /// How often another server has taken over the slot's store.
    pub(crate) fn server_changes(&self) -> u64 {
        self.guard.as_ref().map_or(0, |guard| guard.server_changes())
    }

    /// The state after `change`, with `last_seen` renewed if the furthest checkpoint has advanced.
    pub(super) fn changed(
        &self,
        before: &ProcessorState,
        change: impl FnOnce(&mut ProcessorState),
    ) -> ProcessorState {
        let mut state = before.clone();
        change(&mut state);
        if let Some(log) = self.other_log.as_ref().filter(|_| state.furthest() > before.furthest())
        {
            state.last_seen = state.last_seen.max(log.newest());
        }
        state
    }

    fn checked(
        &self,
        found: Option<Stored<ProcessorState>>,
    ) -> Result<Stored<ProcessorState>, Error> {
        found.filter(|stored| stored.value.is_whole()).ok_or_else(|| {
            let message = format!(
                "the checkpoint of {:?} is gone or damaged; restore it from a backup",
                self.key
            );
            Error::decoding(message)
        })
    }

    pub(crate) async fn read(&self) -> Result<ProcessorState, Error> {
        Ok(self.read_with_version().await?.1)
    }

    pub(super) async fn read_with_version(&self) -> Result<(SlotVersion, ProcessorState), Error> {
        let Stored { version, value, .. } = self.checked(self.slots.read(&self.key).await?)?;
        Ok((version, value))
    }

    /// Applies `change`, perhaps more than once, and gives the state as it is then stored.
    pub(crate) async fn update(
        &self,
        mut change: impl FnMut(&mut ProcessorState) + Send,
    ) -> Result<ProcessorState, Error> {
        if let Some((store, patience)) = &self.locked_in
            && let Some(tables) = store.tables()
        {
            let mut session = tables.begin_on_tables(Purpose::Write, *patience).await?;
            let state = self.update_in(&mut *session, change).await?;
            session.commit().await?;
            return Ok(state);
        }
        let mut backoff = Backoff::new(Duration::from_millis(1), Duration::from_millis(16));
        let mut attempts = 0;
        loop {
            let stored = self.checked(self.slots.read(&self.key).await?)?;
            let state = self.changed(&stored.value, &mut change);
            if state == stored.value {
                // An earlier try with an unknown outcome may have made the change, which is then
                // visible but perhaps not durable.
                return self.slots.confirm().await.map(|()| state);
            }
            match self.slots.write(&self.key, Some(stored.version), &state).await {
                Err(error) if error.kind() == ErrorKind::Conflict && attempts < ATTEMPTS => {}
                outcome => return outcome.map(|_| state),
            }
            attempts += 1;
            if attempts > 1 {
                backoff.pause().await;
            }
        }
    }

    /// Reads the state, which nobody else can then change until the transaction ends.
    pub(crate) async fn lock(
        &self,
        session: &mut dyn Transaction,
    ) -> Result<Stored<ProcessorState>, Error> {
        let slot = session.lock_slot(PROCESSOR, &self.key).await?;
        self.checked(slot.map(|slot| self.slots.decode(slot)).transpose()?)
    }

    pub(crate) async fn update_in(
        &self,
        session: &mut dyn Transaction,
        change: impl FnOnce(&mut ProcessorState) + Send,
    ) -> Result<ProcessorState, Error> {
        let Stored { key, version, value: before } = self.lock(session).await?;
        let state = self.changed(&before, change);
        if state != before {
            session.change_slots(vec![self.slots.writing(key, Some(version), &state)?]).await?;
        }
        Ok(state)
    }
}
