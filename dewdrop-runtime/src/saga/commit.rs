//! Stores a window's changes.
//!
//! On a store with transactions they are one change, which also replaces the router's fence. A
//! router replaces that slot when it starts too, so no commit of an earlier one lands afterwards.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::record::Hint;
use super::saga_type::SagaType;
use super::window::{Phase, Window};
use crate::clock::Micros;
use crate::error::Error;
use crate::message::Position;
use crate::processor::worker::Worker;
use crate::processor::{Runner, WorkError};
use crate::store::kinds::FENCE;
use crate::store::singly::{change_each, change_slot};
use crate::store::{ExpectedVersion, SlotChange, SlotVersion, Slots};
use crate::work::effect::derived_id;
use crate::work::{Item, Timer, Work};

/// The content of a fence.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Fence {
    /// No router has taken an event after this position.
    reached: Position,
}

pub(super) fn fences(runner: &Runner) -> Slots<Fence> {
    Slots::new(&runner.services.store, FENCE)
}

impl<'a> Window<'a> {
    /// An empty window. On a store with transactions, no earlier router can commit after this.
    pub(super) async fn take_over(sagas: &'a SagaType, worker: &'a Worker) -> Result<Self, Error> {
        let Runner { services, state, .. } = &*worker.runner;
        let fences = fences(&worker.runner);
        let (fence, version) =
            fences.read(&state.key).await?.map(|old| (old.value, old.version)).unzip();
        let fence = fence.unwrap_or_default();
        let mut window = Self::new(sagas, worker, fence.reached);
        if services.store.is_transactional() {
            window.fence = Some(fences.write(&state.key, version, &fence).await?);
        }
        Ok(window)
    }

    /// Notes that events up to `position` are about to be taken. The fence says so no later than
    /// their steps are stored.
    pub(super) async fn reach(&mut self, position: Position) -> Result<(), Error> {
        if position > self.reached {
            self.reached = position;
            if self.fence.is_none() {
                let change = self.fence_change(ExpectedVersion::Any)?;
                change_slot(&*self.worker.runner.services.store, &change).await?;
            }
        }
        Ok(())
    }

    fn fence_change(&self, expected: ExpectedVersion) -> Result<SlotChange, Error> {
        let runner = &self.worker.runner;
        fences(runner).writing(runner.state.key.clone(), expected, &Fence { reached: self.reached })
    }

    pub(super) async fn commit(&mut self) -> Result<(), WorkError> {
        if self.is_cut_short {
            return Err(WorkError::Stopped);
        }
        if self.is_clean() {
            return Ok(());
        }
        self.is_cut_short = true;
        self.worker.hold_lease().await?;
        let changed = std::mem::take(&mut self.changed);
        let mut records = Vec::with_capacity(changed.len());
        for key in &changed {
            records.extend(self.finish_record(key)?);
        }
        let written: Vec<_> = (records.iter())
            .filter_map(|change| Some((change.key.clone(), change.data.as_ref()?.len())))
            .collect();
        let others = std::mem::take(&mut self.changes).into_values();
        let versions = self.store(records, others).await?;
        for ((key, size), version) in written.into_iter().zip(versions) {
            let Some(entry) = self.entries.get_mut(&key) else { continue };
            entry.version = Some(version);
            entry.size = size;
            if entry.record.outbox.is_empty() && !entry.record.spent.is_empty() {
                Arc::make_mut(&mut entry.record).spent.clear();
            }
        }
        self.is_cut_short = false;
        self.has_steps = false;
        if std::mem::take(&mut self.has_letters) {
            self.worker.publish_letters();
        }
        let due = std::mem::replace(&mut self.next_due, Micros::MAX);
        if Arc::ptr_eq(&self.sagas.timers, &self.worker.runner.timers) {
            self.worker.note_due(due);
        } else if due < Micros::MAX {
            self.sagas.timers.added.notify_one();
        }
        Ok(())
    }

    /// Stores new letters ahead of the window's other changes.
    pub(super) async fn commit_apart(&mut self, letters: Vec<SlotChange>) -> Result<(), WorkError> {
        self.worker.hold_lease().await?;
        self.has_letters = true;
        let letters = letters.into_iter().map(|change| (Phase::BeforeRecords, change));
        self.store(Vec::new(), letters).await.map(drop)
    }

    /// Drops what a record no longer needs, and gives the change that stores it.
    fn finish_record(&mut self, key: &str) -> Result<Option<SlotChange>, Error> {
        let sagas = self.sagas;
        let settings = &self.worker.runner.services.settings;
        let Some(entry) = self.entries.get_mut(key) else { return Ok(None) };
        entry.is_changed = false;
        let record = Arc::make_mut(&mut entry.record);
        let mut spent = Vec::new();
        if record.outbox.is_empty() {
            record.sagas.retain(|saga| !saga.has_ended);
            // With no transaction, the stored record goes on naming its spent hints, so that they
            // are still deleted after a crash.
            spent = match self.fence {
                Some(_) => std::mem::take(&mut record.spent),
                None => record.spent.clone(),
            };
        }
        let mut sweep = None;
        if !record.sagas.is_empty() {
            record.expires_at = None;
        } else if !entry.is_swept && record.expires_at <= Some(settings.clock.micros()) {
            let due = settings.clock.after(settings.idempotency_lifetime);
            let id = derived_id(Uuid::nil(), key);
            let work = Work::new(id, key.to_owned(), Position::START, Item::Sweep);
            record.expires_at = Some(due);
            sweep = Some(Timer::new(due, 0, work));
        }
        let (change, phase) = if entry.is_swept {
            let version = entry.version.take();
            let deletion = version.map(|version| sagas.records.deleting(key.to_owned(), version));
            (deletion, Phase::BeforeRecords)
        } else {
            let write = sagas.records.writing_unlimited(key.to_owned(), entry.version, record)?;
            (Some(write), Phase::AfterRecords)
        };
        for hint in spent {
            let deletion = match hint {
                Hint::Association(key) => sagas.index.removing(key),
                Hint::Timer(key) => sagas.timers.slots.removing(key),
            };
            self.change(phase, deletion);
        }
        sweep.iter().try_for_each(|timer| self.put_timer(timer))?;
        Ok(change)
    }

    /// Gives the new versions of the records that it wrote, in order.
    async fn store(
        &mut self,
        mut records: Vec<SlotChange>,
        others: impl Iterator<Item = (Phase, SlotChange)>,
    ) -> Result<Vec<SlotVersion>, WorkError> {
        let store = &*self.worker.runner.services.store;
        if let Some(version) = self.fence {
            records.extend(others.map(|(_, change)| change));
            records.push(self.fence_change(ExpectedVersion::Exact(version))?);
            let writes = records.iter().filter(|change| change.data.is_some()).count();
            let mut versions = store.change_slots(records).await?;
            if versions.len() != writes {
                let problem = "the store's `change_slots` must give a version for each write";
                return Err(Error::store(problem).into());
            }
            self.fence = versions.pop();
            return Ok(versions);
        }
        if self.has_letters {
            // Saving fails if the segments have changed hands. Otherwise a router that was frozen
            // could leave a letter for work that its successor has done.
            self.worker.save().await?;
        }
        let mut before = Vec::new();
        let mut after = Vec::new();
        for (phase, change) in others {
            if phase == Phase::BeforeRecords { &mut before } else { &mut after }.push(change);
        }
        change_each(store, before).await?;
        let mut versions = Vec::new();
        for record in &records {
            versions.extend(change_slot(store, record).await?);
        }
        change_each(store, after).await?;
        Ok(versions)
    }
}
