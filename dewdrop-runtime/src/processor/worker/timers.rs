//! A worker's timers: deadlines, schedules, and what handlers have sent.

use std::sync::atomic::Ordering;

use foldhash::{HashMap, HashSet};
use futures_util::future::join_all;

use super::{Completion, Worker};
use crate::clock::Micros;
use crate::error::{Error, ErrorKind};
use crate::limits::PAGE_BYTES;
use crate::processor::consumer::WorkError;
use crate::store::{SlotChange, Stored};
use crate::work::timers::{AT_ONCE, CommitGuard};
use crate::work::{Item, Timer, follow_up};

/// After this many timers, the worker handles new events before it fires more.
const TIMERS_PER_PASS: usize = 4096;

/// How many timers fire together on a store with no transactions, where events that are published
/// to one stream race one another.
const SMALL_GROUP: usize = 64;

impl Worker {
    pub(crate) async fn put_timer(&self, timer: &Timer) -> Result<(), Error> {
        self.runner.timers.put(timer).await?;
        self.note_due(timer.due);
        Ok(())
    }

    /// The first of this worker's timers that are due by `now`, in order.
    pub(crate) async fn due_timers(&self, now: Micros) -> Result<Vec<Stored<Timer>>, Error> {
        let mut timers = Vec::new();
        if self.next_timer.load(Ordering::Acquire) > now {
            return Ok(timers);
        }
        self.next_timer.store(Micros::MAX, Ordering::Release);
        let expected = self.last_fired.load(Ordering::Relaxed) * 2;
        let mut listing = self.runner.timers.slots.list("").expecting(expected);
        let begun = self.runner.services.settings.clock.micros();
        let mut held = HashSet::default();
        while let Some(timer) = listing.next().await? {
            let due = timer.value.due;
            let sequence = &timer.value.work.sequence;
            let is_full = timers.len() == TIMERS_PER_PASS
                || (!timers.is_empty() && listing.bytes_given() > 4 * PAGE_BYTES);
            if due > now || is_full {
                self.note_due(due);
                break;
            }
            if !self.segment.has(sequence) || held.contains(sequence) {
                continue;
            }
            // This follow-up is newer than the listing, which may have missed an earlier one of the
            // same aggregate. The sequence waits for the next pass, to keep its order.
            if let Some(time) = timer
                .value
                .guard
                .as_ref()
                .map(|guard| guard.written_at)
                .filter(|&time| time > begun)
            {
                self.note_due(time);
                held.insert(sequence.clone());
                continue;
            }
            timers.push(timer);
        }
        self.last_fired.store(timers.len(), Ordering::Relaxed);
        Ok(timers)
    }

    /// Fires the timers that are due by `now`. Schedules fire one by one, in order. The others fire
    /// in order within a sequence and together across sequences, so that their effects share
    /// commits.
    pub(super) async fn fire_timers(&self, now: Micros) -> Result<(), WorkError> {
        let mut timers = self.due_timers(now).await?.into_iter().peekable();
        if timers.peek().is_some() && self.runner.reads_log() {
            // A timer is deleted once it has fired, so the checkpoint is saved first. Otherwise a
            // crash would repeat the timer's event, and store the timer again.
            self.save().await?;
        }
        let is_transactional = self.runner.services.store.is_transactional();
        let most = if is_transactional { TIMERS_PER_PASS } else { SMALL_GROUP };
        let mut held = HashSet::default();
        while let Some(first) = timers.next() {
            self.wait_for_free_letter().await?;
            let room = if first.value.due == AT_ONCE { self.free_letters().min(most) } else { 1 };
            let others = std::iter::from_fn(|| timers.next_if(|timer| timer.value.due == AT_ONCE));
            let group = std::iter::once(first).chain(others).take(room);
            let chains =
                by_sequence(group.filter(|timer| !held.contains(&timer.value.work.sequence)));
            let mut deletions = Vec::new();
            let mut outcome = Ok(());
            for chain in join_all(chains.into_iter().map(|chain| self.fire_chain(chain))).await {
                deletions.extend(chain.deletions);
                outcome = outcome.and(chain.outcome.map(|waiting| held.extend(waiting)));
            }
            self.runner.timers.slots.change_each(deletions).await?;
            outcome?;
        }
        Ok(())
    }

    /// Fires the timers of one sequence, up to the first that has to wait or meets an error.
    async fn fire_chain(&self, timers: Vec<Stored<Timer>>) -> FiredChain {
        let mut deletions = Vec::new();
        let mut outcome = Ok(None);
        for timer in timers {
            outcome = self.fire(timer, &mut deletions).await;
            if !matches!(outcome, Ok(None)) {
                break;
            }
        }
        FiredChain { deletions, outcome }
    }

    /// Fires one timer, and deletes it or adds to `deletions`. Gives its sequence instead, if the
    /// timer holds follow-ups whose commit may still be on its way.
    async fn fire(
        &self,
        stored: Stored<Timer>,
        deletions: &mut Vec<SlotChange>,
    ) -> Result<Option<String>, WorkError> {
        let Stored { key, mut version, value: mut timer } = stored;
        let services = &self.runner.services;
        let timers = &self.runner.timers;
        let is_committed = match &timer.guard {
            Some(guard) if guard.key != CommitGuard::SHARED_KEY => {
                let is_shared = services.shares_with_java(&guard.stream);
                let store = &*services.store;
                follow_up::is_committed(
                    store,
                    &services.key_finder,
                    guard,
                    is_shared,
                    &services.settings,
                )
                .await?
            }
            _ => Some(true),
        };
        let Some(mut must_run) = is_committed else { return Ok(Some(timer.work.sequence)) };
        if matches!(&timer.work.item, Item::Effects(effects) if effects.is_empty()) {
            timers.keep_cancelled(timer.work.id).await?;
        } else if timer.is_schedule() && timers.was_cancelled(timer.work.id).await? {
            must_run = false;
        } else if timer.is_schedule() && !timer.is_firing {
            timer.is_firing = true;
            version = match timers.slots.write(&key, Some(version), &timer).await {
                Err(cancelled) if cancelled.kind() == ErrorKind::Conflict => return Ok(None),
                outcome => outcome?,
            };
        }
        let mut work = timer.work;
        self.runner.bind(&mut work).await?;
        let is_sent = matches!(work.item, Item::Effects(_));
        if !is_sent {
            work.position = self.checkpoint().whole();
            // Only a fed event is ever stored as a timer.
            work.is_fed = work.event().is_some();
        }
        // Effects may be delivered twice, so their timers can wait to be deleted together.
        let is_deleted_later = is_sent && timer.due == AT_ONCE;
        let completion = match is_deleted_later {
            true => Completion::default(),
            false => Completion::of(timers.slots.deleting(key.clone(), version)),
        };
        if !must_run || self.parked.lock().has_passed(&work) {
            self.commit(&mut [], &completion).await?;
        } else {
            self.process(work, completion).await?;
        }
        deletions.extend(is_deleted_later.then(|| timers.slots.removing(key)));
        Ok(None)
    }
}

struct FiredChain {
    deletions: Vec<SlotChange>,
    /// The chain's sequence, if the rest of it has to wait.
    outcome: Result<Option<String>, WorkError>,
}

/// Splits timers by sequence, and keeps their order.
fn by_sequence(timers: impl Iterator<Item = Stored<Timer>>) -> Vec<Vec<Stored<Timer>>> {
    let mut indexes = HashMap::default();
    let mut chains = Vec::new();
    for timer in timers {
        let index = *indexes.entry(timer.value.work.sequence.clone()).or_insert(chains.len());
        if index == chains.len() {
            chains.push(Vec::new());
        }
        chains[index].push(timer);
    }
    chains
}
