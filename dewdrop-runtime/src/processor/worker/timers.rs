//! A worker's timers: deadlines, schedules, and what handlers have sent.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use futures_util::future::join_all;

use super::{Completion, Worker};
use crate::clock::Micros;
use crate::error::{Error, ErrorKind};
use crate::processor::consumer::WorkError;
use crate::store::Stored;
use crate::work::timers::AT_ONCE;
use crate::work::{Item, Timer, Timers, follow_up};

/// Up to this many timers of different sequences fire together, so that their effects share
/// commits.
const GROUP_SIZE: usize = 64;
/// After this many timers, the worker handles new events before it fires more.
const TIMERS_PER_PASS: usize = 1024;

impl Worker {
    pub(crate) async fn put_timer(&self, timers: &Arc<Timers>, timer: &Timer) -> Result<(), Error> {
        timers.put(timer).await?;
        if Arc::ptr_eq(timers, &self.runner.timers) {
            self.note_due(timer.due);
        } else {
            timers.added.notify_one();
        }
        Ok(())
    }

    /// Fires this segment's timers that are due by `now`, in order.
    pub(super) async fn fire_timers(&self, now: Micros) -> Result<(), WorkError> {
        if self.next_timer.load(Ordering::Acquire) > now {
            return Ok(());
        }
        self.next_timer.store(Micros::MAX, Ordering::Release);
        let mut listing = self.runner.timers.slots.list("");
        let begun = self.runner.services.settings.clock.micros();
        let mut group = Vec::<Stored<Timer>>::new();
        let mut held = Vec::new();
        let mut fired = 0;
        while let Some(timer) = listing.next().await? {
            let due = timer.value.due;
            let sequence = &timer.value.work.sequence;
            if due > now || fired == TIMERS_PER_PASS {
                self.note_due(due);
                break;
            }
            if !self.segment.has(sequence) {
                continue;
            }
            // This follow-up is newer than the listing, which may have missed an earlier one of the
            // same aggregate. The sequence waits for the next pass, to keep its order.
            if let Some(guard) = timer.value.guard.as_ref().filter(|guard| guard.written_at > begun)
            {
                self.note_due(guard.written_at);
                held.push(sequence.clone());
                continue;
            }
            if fired == 0 && self.runner.reads_log() {
                // A timer is deleted once it has fired, so the checkpoint is saved first. Otherwise
                // a crash would repeat the timer's event, and store the timer again.
                self.save().await?;
            }
            let is_in_group = group.iter().any(|other| other.value.work.sequence == *sequence);
            if due != AT_ONCE || is_in_group || group.len() >= GROUP_SIZE.min(self.free_letters()) {
                self.fire_group(&mut group, &mut held).await?;
            }
            if !held.contains(sequence) {
                group.push(timer);
                fired += 1;
            }
        }
        self.fire_group(&mut group, &mut held).await
    }

    /// Fires the timers of `group` together, and adds to `held` the sequences that have to wait.
    async fn fire_group(
        &self,
        group: &mut Vec<Stored<Timer>>,
        held: &mut Vec<String>,
    ) -> Result<(), WorkError> {
        if !group.is_empty() {
            self.wait_for_free_letter().await?;
        }
        for outcome in join_all(group.drain(..).map(|timer| self.fire(timer))).await {
            held.extend(outcome?);
        }
        Ok(())
    }

    /// Fires one timer. Gives its sequence instead, if the timer holds follow-ups whose commit may
    /// still be on its way.
    async fn fire(&self, stored: Stored<Timer>) -> Result<Option<String>, WorkError> {
        let Stored { key, mut version, value: mut timer } = stored;
        let slots = &self.runner.timers.slots;
        let is_committed = match &timer.guard {
            Some(guard) => {
                let services = &self.runner.services;
                let is_shared = services.shares_with_java(&guard.stream);
                follow_up::is_committed(&*services.store, guard, is_shared, &services.settings)
                    .await?
            }
            None => Some(true),
        };
        let Some(is_committed) = is_committed else { return Ok(Some(timer.work.sequence)) };
        if timer.due != AT_ONCE && matches!(timer.work.item, Item::Effects(_)) && !timer.is_firing {
            timer.is_firing = true;
            version = match slots.write(&key, Some(version), &timer).await {
                Err(cancelled) if cancelled.kind() == ErrorKind::Conflict => return Ok(None),
                outcome => outcome?,
            };
        }
        let completion = Completion::of(slots.deleting(key, version));
        let mut work = timer.work;
        work.bind(&self.runner.source.catalog);
        if !matches!(work.item, Item::Effects(_)) {
            work.position = self.checkpoint().whole();
            // Only a fed event is ever stored as a timer.
            work.is_fed = work.event().is_some();
        }
        if !is_committed || self.parked.lock().has_passed(&work) {
            self.commit(&mut [], &completion).await?;
        } else {
            self.process(work, completion).await?;
        }
        Ok(None)
    }
}
