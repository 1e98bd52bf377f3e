//! Finds the events that a record has missed, because it got an association after the router had
//! passed them, and queues them as letters.

use std::ops::Bound::{Excluded, Unbounded};
use std::sync::Arc;

use foldhash::HashSet;

use super::associations::{EndedAssociation, Moment};
use super::draft::Draft;
use super::event_index::read_after;
use super::plan::{START, delivery_name, holders_at};
use super::route::Route;
use super::router::Router;
use super::step::moment_of;
use crate::error::Error;
use crate::limits::{PAGE_BYTES, PAGE_EVENTS};
use crate::message::{AnyEvent, Position};
use crate::processor::WorkError;
use crate::store::SlotChange;
use crate::work::{Place, Work};

/// How many events are read at a position that the index gives.
const NEARBY_EVENTS: usize = 32;

/// New letters that are not stored yet.
#[derive(Default)]
pub(super) struct NewLetters {
    changes: Vec<SlotChange>,
    bytes: usize,
}

impl Router<'_> {
    /// Queues the events that a step's new associations would have found, had it run in its turn.
    /// They are stored before the step is, so that a crash in between loses none.
    pub(super) async fn queue_missed_for(
        &mut self,
        key: &str,
        draft: &Draft,
        moment: &Moment,
    ) -> Result<(), WorkError> {
        if moment.place >= Place::after(self.routed.checkpoint.position) {
            return Ok(());
        }
        let mut values = draft.added(&self.window.entry(key)?.record, moment);
        // A parked record gets every event with its own key anyway.
        values.retain(|value| value != key);
        self.queue_missed(key, &values, moment.place).await
    }

    /// Queues for a record the routed events after `place` that have one of these association keys.
    pub(super) async fn queue_missed(
        &mut self,
        key: &str,
        values: &[String],
        place: Place,
    ) -> Result<(), WorkError> {
        if values.is_empty() {
            return Ok(());
        }
        let before = |position: Position| Position::from(u64::from(position).saturating_sub(1));
        let end = self.routed.checkpoint.position;
        let mut from = before(place.position);
        let (positions, indexed_to) =
            self.event_index.find(self.sagas, self.worker, values, (from, end)).await?;
        let values: HashSet<_> = values.iter().collect();
        let mut letters = NewLetters::default();
        while from < end {
            let (after, limit) = match positions.range((Excluded(from), Unbounded)).next() {
                Some(&position) => (before(position), NEARBY_EVENTS),
                None if indexed_to < end => (from.max(indexed_to), PAGE_EVENTS),
                None => break,
            };
            let batch = read_after(self.worker, after, limit).await?;
            from = batch.next;
            for event in &batch.events {
                let route = self.sagas.route(&self.worker.runner, event);
                if Place::of(event) > place
                    && self.routed.checkpoint.covers(event)
                    && route.keys().any(|value| values.contains(value))
                {
                    let work = Work::of_event(event, String::new(), false);
                    let parked_by = self.worker.parked.lock().routed_otherwise(&work, route.keys());
                    let routed_by = parked_by.as_ref().map(|routing| &*routing.values);
                    self.queue_for(key, event, &route, routed_by, &mut letters).await?;
                }
            }
        }
        self.store_letters(&mut letters).await
    }

    /// Queues an event that the router has passed for one record, unless that has it already.
    /// `routed_by` has the association keys by which it was given out, if not by its `route`.
    pub(super) async fn queue_for(
        &mut self,
        key: &str,
        event: &AnyEvent,
        route: &Route,
        routed_by: Option<&[String]>,
        letters: &mut NewLetters,
    ) -> Result<(), WorkError> {
        let worker = self.worker;
        let mut work = worker.runner.work_for(&worker.segment, event, key.to_owned());
        if worker.parked.lock().has(work.letter_id()) {
            return Ok(());
        }
        let moment = moment_of(worker, &work);
        let record = Arc::clone(&self.window.load(key).await?.record);
        let ended = self.ended_at(route, moment.place).await?;
        // A record that has been swept no longer says how far it had got.
        let is_late = record.has_passed(&moment.log, event)
            || ended.iter().flatten().any(|ended| ended.record == key);
        if is_late {
            for (found, ended) in route.matches.iter().zip(ended) {
                if routed_by.is_some_and(|values| !values.contains(&found.key)) {
                    continue;
                }
                let sagas = holders_at(&record, key, found, &moment, &ended);
                if sagas.is_empty() && found.is_init && found.key == key {
                    work.done.push(START.to_owned());
                }
                work.done.extend(sagas.into_iter().map(|saga| delivery_name(saga, found)));
            }
        }
        work.routing = Some(route.routing(is_late));
        let letter = worker.letter_behind(work);
        let change = worker.runner.letters.putting(letter.key(), &letter)?;
        worker.parked.lock().put(&letter);
        letters.bytes += change.size();
        letters.changes.push(change);
        if letters.bytes > PAGE_BYTES {
            self.store_letters(letters).await?;
        }
        Ok(())
    }

    pub(super) async fn store_letters(
        &mut self,
        letters: &mut NewLetters,
    ) -> Result<(), WorkError> {
        let NewLetters { changes, .. } = std::mem::take(letters);
        if changes.is_empty() { Ok(()) } else { self.window.commit_apart(changes).await }
    }

    /// For each match, the ended associations that its value had at `place`.
    pub(super) async fn ended_at(
        &self,
        route: &Route,
        place: Place,
    ) -> Result<Vec<Vec<EndedAssociation>>, Error> {
        let mut all = Vec::new();
        for key in route.keys() {
            let mut covering = Vec::new();
            let mut listing = self.window.ended.list(key);
            while let Some(ended) = listing.next().await? {
                covering.extend(Some(ended.value).filter(|ended| ended.covers(place)));
            }
            all.push(covering);
        }
        Ok(all)
    }
}
