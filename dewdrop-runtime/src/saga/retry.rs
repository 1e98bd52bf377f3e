//! Retries a saga type's dead letters in the order of the log, each as of its own place.

use std::sync::Arc;

use uuid::Uuid;

use super::associations::EndedAssociation;
use super::missed::NewLetters;
use super::plan::{Origin, delivery_name, holders_at, is_late};
use super::route::{Match, Route};
use super::router::{Pending, Router};
use super::step::{log_of, moment_of};
use super::window::distinct;
use crate::error::Error;
use crate::processor::letters::Letter;
use crate::processor::worker::Next;
use crate::processor::{Checkpoint, WorkError};
use crate::store::Stored;
use crate::work::effect::derived_id;
use crate::work::{Item, Routing, Work};

const TOO_LATE: &str = "the event's saga ended before the event could be given to it; make up for \
                        the event by hand, and discard the letter";
const NO_SAGA: &str = "no running saga has the event's value, though one may have had it when the \
                       event was stored; make up for the event by hand, and discard the letter";

const MAY_BE_HANDLED: &str = "a node that crashed may have given the event to its saga, which has gone \
                              on since; look at that saga, and discard the letter";

const MAY_HAVE_STARTED: &str = "release 0.1.0 has not stored whether the event started a saga; look \
                                for one with its value, and discard the letter";

impl Router<'_> {
    pub(super) async fn retry_due_letters(&mut self) -> Result<(), WorkError> {
        let worker = self.worker;
        let now = worker.runner.services.settings.clock.micros();
        if worker.has_stale_letters() {
            self.store_all().await?;
            worker.load_letters().await?;
        }
        if worker.parked.lock().earliest <= now {
            let feed = &worker.runner.source.feed;
            if worker.parked.lock().last_position() > feed.head() {
                feed.refresh_head().await?;
            }
            if self.is_behind_letters() {
                return Ok(());
            }
            let next_due = |last| worker.parked.lock().next_due(last, now);
            let mut last = None;
            while let Some(rank) = next_due(last) {
                if last.replace(rank).is_none() {
                    // After a crash, no event may come again whose letter has been retried.
                    self.store_all().await?;
                    worker.save().await?;
                }
                let _turn = self.turn().await?;
                self.retry(rank.id).await?;
                self.store_all().await?;
            }
            worker.end_retries();
        }
        self.forget_history().await
    }

    async fn retry(&mut self, id: Uuid) -> Result<(), WorkError> {
        let Some(stored) = self.worker.read_letter(id).await? else { return Ok(()) };
        if stored.value.is_aside {
            return self.retry_aside(stored).await;
        }
        let Letter { work, attempts, .. } = stored.value;
        let route = work.event().map(|event| self.sagas.route(&self.worker.runner, event));
        let route = Arc::new(route.unwrap_or_default());
        // An operator may have repaired a record since it was read.
        self.window.forget_records();
        self.window.open(route.keys().cloned().collect(), vec![work.sequence.clone()]).await?;
        for value in route.keys() {
            self.window.complete_index(value).await?;
        }
        let ended = self.ended_at(&route, work.place()).await?;
        if work.event().is_some() && route.error.is_none() {
            self.route_afresh(&work, &route, &ended).await?;
            self.keep_if_too_late(&work, &route, &ended).await?;
        }
        let pending = Pending { attempts: Some(attempts), ..Pending::new(work, route) };
        self.take_step(pending, Origin::Letter(&ended), None, &[]).await
    }

    async fn retry_aside(&mut self, mut stored: Stored<Letter>) -> Result<(), WorkError> {
        if matches!(stored.value.work.item, Item::Effects(_)) {
            return self.worker.retry_letter(stored).await;
        }
        // The event came too late for its saga, which no retry changes.
        stored.value.attempts = stored.value.attempts.saturating_add(1);
        stored.value.retry_at = None;
        Ok(self.window.put_letter(&stored.value, Some(stored.version))?)
    }

    /// If the event was parked by other values than it has now, as when it did not decode, gives a
    /// letter to each record that it is for.
    async fn route_afresh(
        &mut self,
        work: &Work,
        route: &Route,
        ended: &[Vec<EndedAssociation>],
    ) -> Result<(), WorkError> {
        let routed_by = match work.routing {
            Some(_) => self.worker.parked.lock().routed_otherwise(work, route.keys()),
            None => return self.route_old_letter(work, route, ended).await,
        };
        let Some(routed_by) = routed_by else { return Ok(()) };
        let mut letters = NewLetters::default();
        for (found, ended) in route.matches.iter().zip(ended) {
            if !routed_by.values.contains(&found.key) {
                self.queue_match(work, route, found, ended, &routed_by, &mut letters).await?;
            }
        }
        self.store_letters(&mut letters).await?;
        self.note_routing(work, route).await
    }

    /// Format 1 does not say how a letter was routed, so that is worked out from its record.
    async fn route_old_letter(
        &mut self,
        work: &Work,
        route: &Route,
        ended: &[Vec<EndedAssociation>],
    ) -> Result<(), WorkError> {
        let Some(event) = work.event() else { return Ok(()) };
        let key = &work.sequence;
        let entry = self.window.load(key).await?;
        let record = Arc::clone(&entry.record);
        let was_misrouted = entry.version.is_none();
        let is_taken = |found: &Match| record.holders(&found.association).next().is_some();
        if route.owns(key)
            || self.window.has_done(&record, work)
            || route.matches.iter().any(is_taken)
        {
            return Ok(());
        }
        let mut letters = NewLetters::default();
        for (found, ended) in route.matches.iter().zip(ended) {
            if was_misrouted {
                self.queue_match(work, route, found, ended, &Routing::default(), &mut letters)
                    .await?;
            } else if found.is_init {
                // The saga that had the value has ended or let it go, so the event may start one.
                let own = Arc::clone(&self.window.load(&found.key).await?.record);
                let handled =
                    own.handled.get(log_of(self.worker)).filter(|handled| handled.covers(event));
                let is_only_noted = |handled: &Checkpoint| {
                    own.last_work.is_nil() || handled.only.contains(&work.id)
                };
                if own.last_work == work.id {
                    continue;
                }
                if handled.is_some_and(|handled| !is_only_noted(handled)) {
                    self.keep_aside(work, MAY_HAVE_STARTED)?;
                    continue;
                }
                self.queue_missed(&found.key, std::slice::from_ref(&found.key), work.place())
                    .await?;
                self.queue_for(&found.key, event, route, Some(&[]), &mut letters).await?;
            }
        }
        self.store_letters(&mut letters).await?;
        self.note_routing(work, route).await
    }

    /// Queues the event of `work` for the records that had the value of `found` at its place.
    async fn queue_match(
        &mut self,
        work: &Work,
        route: &Route,
        found: &Match,
        ended: &[EndedAssociation],
        routed_by: &Routing,
        letters: &mut NewLetters,
    ) -> Result<(), WorkError> {
        let Some(event) = work.event() else { return Ok(()) };
        let moment = moment_of(self.worker, work);
        let own = &found.key;
        let hinted = self.window.hinted(own).unwrap_or_default().iter().cloned();
        let former = ended.iter().map(|ended| ended.record.clone());
        let settings = &self.worker.runner.services.settings;
        let age = settings.clock.now().duration_since(event.timestamp()).unwrap_or_default();
        let is_old = age >= settings.idempotency_lifetime;
        let mut is_taken = false;
        for key in distinct([own.clone()].into_iter().chain(hinted).chain(former)) {
            if self.window.is_full() {
                self.store_all().await?;
                self.window.forget_records();
            }
            let entry = self.window.load(&key).await?;
            let may_take = (key == *own && found.is_init)
                || entry.damage.is_some()
                || !holders_at(&entry.record, &key, found, &moment, ended).is_empty()
                || (key == *own && self.worker.parked.lock().holds_before(&key, moment.place));
            if !may_take {
                continue;
            }
            is_taken = true;
            let record = &entry.record;
            let may_be_swept = entry.version.is_none() && is_old;
            if routed_by.may_be_handled && (may_be_swept || record.has_passed(&moment.log, event)) {
                if record.last_work != work.id {
                    self.keep_aside(work, MAY_BE_HANDLED)?;
                }
                if !may_be_swept {
                    // The letter then only sends what the event's step may have left in the outbox.
                    self.queue_for(&key, event, route, None, letters).await?;
                }
            } else {
                self.queue_for(&key, event, route, Some(&routed_by.values), letters).await?;
            }
        }
        if found.is_init {
            // The saga that it starts gets the later events with its value, as a parked one would.
            self.queue_missed(own, std::slice::from_ref(own), moment.place).await?;
        }
        // Neither format 1 nor another log's router notes the associations that end.
        if !is_taken && (work.routing.is_none() || self.sagas.turn.is_some()) {
            self.keep_aside(work, NO_SAGA)?;
        }
        Ok(())
    }

    /// Stores in each letter of this event that it has been routed by its present values.
    async fn note_routing(&mut self, work: &Work, route: &Route) -> Result<(), WorkError> {
        let ids = self.worker.parked.lock().ids_of_event(work);
        // The first letter goes last, since it is the one that shows the others to be outdated.
        for id in ids.into_iter().rev() {
            let Some(mut stored) = self.worker.read_letter(id).await? else { continue };
            let letter = &mut stored.value;
            let routing = route.routing(is_late(&letter.work));
            if letter.work.routing.as_ref().is_none_or(|old| old.values != routing.values) {
                letter.work.routing = Some(routing);
                self.window.put_letter(letter, Some(stored.version))?;
                self.store_all().await?;
            }
        }
        Ok(())
    }

    /// Sets an event aside if a saga that it was for has ended since, so that it stays in view.
    async fn keep_if_too_late(
        &mut self,
        work: &Work,
        route: &Route,
        ended: &[Vec<EndedAssociation>],
    ) -> Result<(), Error> {
        let record = Arc::clone(&self.window.load(&work.sequence).await?.record);
        let is_owed = |found: &Match, ended: &EndedAssociation| {
            ended.record == work.sequence
                && record.saga(ended.saga).is_none_or(|saga| saga.has_ended)
                && !work.done.contains(&delivery_name(ended.saga, found))
        };
        let mut matches = route.matches.iter().zip(ended);
        let is_too_late = if is_late(work) {
            matches.any(|(found, ended)| ended.iter().any(|ended| is_owed(found, ended)))
        } else {
            // A letter holds its saga up only in its own log, so another log's step may have ended
            // it.
            self.sagas.turn.is_some()
                && record.sagas.is_empty()
                && !record.last_work.is_nil()
                && !record.did_last_step_in(log_of(self.worker))
                && !route.may_start()
        };
        if is_too_late && !self.window.has_done(&record, work) {
            self.keep_aside(work, TOO_LATE)?;
        }
        Ok(())
    }

    fn keep_aside(&mut self, work: &Work, why: &str) -> Result<(), Error> {
        let work = Work { id: derived_id(work.id, "too late"), routing: None, ..work.clone() };
        if self.worker.parked.lock().has(work.letter_id()) {
            return Ok(());
        }
        let letter = self.worker.letter_for(work, &Error::invalid(why), 1, Next::Park(None));
        self.window.put_letter(&Letter { is_aside: true, ..letter }, None)
    }
}
