//! Copies slots, with their positions remapped and their leases cleared.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use futures_util::future::try_join_all;
use serde::Serialize;
use serde::de::DeserializeOwned;
use uuid::Uuid;

use super::copy::{Copied, Stage};
use super::log_writer::APPEND_BYTES;
use super::positions::Positions;
use super::slots::{self, Kinds, PLAIN, context_of};
use crate::error::Error;
use crate::message::Position;
use crate::processor::ProcessorState;
use crate::processor::letters::Letter;
use crate::saga::associations::EndedAssociation;
use crate::saga::record::SagaRecord;
use crate::store::kinds::{PROCESSOR, SNAPSHOT, TENANTS};
use crate::store::{Slot, Slots, Store, Stored};
use crate::work::timers::AT_ONCE;
use crate::work::{Timer, Work};

pub(super) struct SlotCopier<'a> {
    pub source: &'a Arc<dyn Store>,
    pub target: &'a dyn Store,
    pub positions: &'a Positions<'a>,
    pub progress: &'a (dyn Fn(Stage, u64) + Sync),
    pub seen: u64,
    /// False if events are being sealed, since a snapshot would keep their plain values.
    pub keeps_snapshots: bool,
}

impl SlotCopier<'_> {
    pub(super) async fn copy_all(&mut self, report: &mut Copied) -> Result<(), Error> {
        let states = Slots::<ProcessorState>::new(self.source, PROCESSOR);
        let mut listing = states.list("");
        while let Some(Stored { key, value, .. }) = listing.next().await? {
            self.copy_processor(&key, value, report).await?;
        }
        for kind in PLAIN {
            let count = self.copy_plain(kind, usize::MAX).await?;
            report.has_tenants |= kind == TENANTS && count > 0;
        }
        // A snapshot is only a cache, so one that KurrentDB might refuse as too large is skipped.
        let largest = if self.target.database().is_some() { usize::MAX } else { APPEND_BYTES };
        if self.keeps_snapshots {
            report.snapshots = self.copy_plain(SNAPSHOT, largest).await?;
        }
        Ok(())
    }

    async fn copy_processor(
        &mut self,
        key: &str,
        mut state: ProcessorState,
        report: &mut Copied,
    ) -> Result<(), Error> {
        if state.is_view {
            // A view makes its generation again when it finds none.
            report.rebuilt_views.push(key.to_owned());
            return Ok(());
        }
        let kinds = Kinds::of(key);
        let is_rebuilt = state.is_sql_model;
        if is_rebuilt && self.target.database().is_none() {
            // A SQL read model's slots belong beside its tables, and the target has no database.
            report.left_out.push(key.to_owned());
            return Ok(());
        }
        let positions = context_of(key).is_none().then_some(self.positions);
        if positions.is_none() {
            report.following_contexts.push(key.to_owned());
        }
        let letter = async |_: &mut String, letter: &mut Letter| {
            remap_work(positions, &mut letter.work).await?;
            // As in a reset, the letters of events that will come again are dropped.
            Ok(!is_rebuilt || !letter.comes_from_log())
        };
        report.dead_letters += self.copy_documents(&kinds.letters, letter).await?;
        let timer = async |key: &mut String, timer: &mut Timer| {
            // Effects that an event's handler sent are ordered by that event's position, so their
            // timer's key changes with it. Other timers are ordered by the clock.
            let is_by_position = timer.due == AT_ONCE
                && timer.guard.is_none()
                && timer.order == u64::from(timer.work.position);
            remap_work(positions, &mut timer.work).await?;
            if is_by_position {
                timer.order = timer.work.position.into();
                *key = timer.key();
            }
            Ok(true)
        };
        report.timers += self.copy_documents(&kinds.timers, timer).await?;
        let own_log = self.positions;
        let running = AtomicU64::new(0);
        let saga = async |_: &mut String, record: &mut SagaRecord| {
            if let Some(checkpoint) = record.handled.get_mut("") {
                own_log.remap(checkpoint).await?;
            }
            let moments = record.sagas.iter_mut().flat_map(|saga| saga.associations.moments_mut());
            for moment in moments.filter(|moment| moment.log.is_empty()).collect::<Vec<_>>() {
                moment.place = own_log.place(moment.place).await?;
            }
            let count = record.sagas.iter().filter(|saga| !saga.has_ended).count();
            running.fetch_add(count as u64, Ordering::Relaxed);
            Ok(true)
        };
        self.copy_documents(&kinds.sagas, saga).await?;
        report.sagas += running.into_inner();
        self.copy_plain(&kinds.associations, usize::MAX).await?;
        let ended = async |_: &mut String, ended: &mut EndedAssociation| {
            if let Some(positions) = positions {
                for place in ended.since.iter_mut().chain([&mut ended.until]) {
                    *place = positions.place(*place).await?;
                }
            }
            Ok(true)
        };
        self.copy_documents(&kinds.ended_associations, ended).await?;
        self.copy_plain(&kinds.cancelled, usize::MAX).await?;

        carry_over(&mut state, positions).await?;
        slots::put(self.target, PROCESSOR, key, &encode(&state)?).await?;
        report.processors += 1;
        report.rebuilt.extend(is_rebuilt.then(|| key.to_owned()));
        Ok(())
    }

    async fn copy_plain(&mut self, kind: &str, largest: usize) -> Result<u64, Error> {
        let unchanged = async |slot: Slot| Ok((slot.data.len() <= largest).then_some(slot));
        self.copy_kind(kind, unchanged).await
    }

    /// `change` may give a document another key, and says whether it is kept.
    async fn copy_documents<T: Serialize + DeserializeOwned>(
        &mut self,
        kind: &str,
        change: impl AsyncFn(&mut String, &mut T) -> Result<bool, Error>,
    ) -> Result<u64, Error> {
        let slots = Slots::<T>::new(self.source, kind);
        let convert = async |slot| {
            let Stored { mut key, version, mut value } = slots.decode(slot)?;
            let is_kept = change(&mut key, &mut value).await?;
            is_kept.then(|| Ok(Slot::new(key, version, encode(&value)?))).transpose()
        };
        self.copy_kind(kind, convert).await
    }

    async fn copy_kind(
        &mut self,
        kind: &str,
        convert: impl AsyncFn(Slot) -> Result<Option<Slot>, Error>,
    ) -> Result<u64, Error> {
        let mut pages = slots::pages(&**self.source, kind);
        let target = self.target;
        let mut count = 0;
        let copy = async |slot| match convert(slot).await? {
            Some(slot) => slots::put(target, kind, &slot.key, &slot.data).await.map(|()| 1),
            None => Ok(0),
        };
        while let Some(page) = pages.next().await? {
            self.seen += page.len() as u64;
            count += try_join_all(page.into_iter().map(&copy)).await?.into_iter().sum::<u64>();
            (self.progress)(Stage::Slots, self.seen);
        }
        Ok(count)
    }
}

pub(super) fn encode(value: &impl Serialize) -> Result<Vec<u8>, Error> {
    serde_json::to_vec(value).map_err(|cause| Error::encoding(cause.to_string()))
}

/// `positions` is `None` for work from another context's log.
async fn remap_work(positions: Option<&Positions<'_>>, work: &mut Work) -> Result<(), Error> {
    if let Some(positions) = positions {
        let own = work.event().map(|event| event.id());
        work.position = match own {
            Some(id) => positions.among(work.position, &[id]).await?,
            None => positions.at(work.position).await?,
        };
    }
    Ok(())
}

/// Adapts a processor's state to the target: clears its leases and remaps its checkpoints.
async fn carry_over(
    state: &mut ProcessorState,
    positions: Option<&Positions<'_>>,
) -> Result<(), Error> {
    state.nodes.clear();
    state.ranks.clear();
    (state.paused_until, state.paused_by) = (0, Uuid::nil());
    state.is_resetting &= !state.is_sql_model;
    for segment in &mut state.segments {
        segment.owner = None;
        segment.health.problem = None;
        if let Some(positions) = positions {
            positions.remap(&mut segment.checkpoint).await?;
            for part in segment.ahead.iter_mut().chain(&mut segment.replays) {
                positions.remap(&mut part.checkpoint).await?;
            }
        }
        if state.is_sql_model {
            // A SQL read model's rows are not copied, so it replays the log. As after a reset,
            // handlers with `replay = false` skip the events that they have had. If the state were
            // left out instead, they would send everything again.
            segment.rewind_to(Position::START);
        }
    }
    Ok(())
}
