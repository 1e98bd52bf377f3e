//! Sends the records' outboxes: in order within a record, and together across records.

use std::sync::Arc;

use futures_util::future::join_all;
use tokio::sync::Semaphore;
use tokio_util::task::AbortOnDropHandle;

use super::associations::Moment;
use super::event_index::read_after;
use super::plan::is_late;
use super::record::SagaRecord;
use super::router::{Pending, Routed, Router, WINDOW};
use super::step::{Failure, Task, Tries, log_of};
use crate::config::Retry;
use crate::error::Error;
use crate::handler::Host;
use crate::processor::worker::Next;
use crate::processor::{Checkpoint, Runner, WorkError};
use crate::work::{Effect, Item, Place, Rejection, Work};

/// A record with more associations and deadlines than this is too costly to write for each step.
const LARGE_RECORD: usize = 64;

/// Enough to fill the store's commits, and few enough not to time out in the queue for a
/// connection.
const OUTBOXES_AT_ONCE: usize = 1024;

/// What came of one outbox.
#[derive(Default)]
struct Delivery {
    /// For each effect up to the first that failed, its rejection if it was refused.
    outcomes: Vec<Option<Rejection>>,
    failure: Option<Error>,
}

async fn deliver(runner: &Runner, host: &Arc<dyn Host>, record: &SagaRecord) -> Delivery {
    // The semaphore is never closed.
    let _permit = runner.permits.acquire().await;
    let mut delivery = Delivery::default();
    for (_, effect) in &record.outbox {
        match runner.deliver(host, effect).await {
            Ok(outcome) => delivery.outcomes.push(outcome),
            Err(error) => return Delivery { failure: Some(error), ..delivery },
        }
    }
    delivery
}

/// The outboxes of one commit, while a task of their own sends them.
pub(super) struct Sending {
    keys: Vec<String>,
    deliveries: AbortOnDropHandle<Vec<Delivery>>,
    /// How far events had been routed at that commit.
    up_to: Routed,
}

impl Router<'_> {
    /// Has a record's outbox sent, and gives the work that waits for that.
    pub(super) fn senders_of(&mut self, key: &str) -> &mut Vec<Pending> {
        self.senders.entry(key.to_owned()).or_insert_with(|| {
            self.unsent.push(key.to_owned());
            Vec::new()
        })
    }

    /// Loads the record of `pending`, and sends what earlier steps have left in its outbox, since a
    /// refusal may change the saga. The outbox of a parked record is left to its letters.
    pub(super) async fn send_earlier(&mut self, pending: &Pending) -> Result<(), WorkError> {
        let Pending { work, attempts, .. } = pending;
        let key = &work.sequence;
        if self.window.is_full() && !self.window.entries.contains_key(key) {
            self.store_all().await?;
            self.window.forget_records();
        }
        self.window.load(key).await?;
        let record = &self.window.entry(key)?.record;
        if record.outbox.is_empty() || (attempts.is_none() && self.worker.parked.lock().holds(key))
        {
            return Ok(());
        }
        let has_fired =
            matches!(work.item, Item::Deadline(_)) && record.deadline(work.id).is_none();
        let is_repeat = self.window.has_done(record, work) || (has_fired && attempts.is_some());
        // A late event goes before the letters behind it, whose effects these may be.
        let can_wait = is_repeat || is_late(work) || self.can_share_commit(key, record, pending);
        let senders = self.senders_of(key);
        if is_repeat && senders.is_empty() && work.event().is_some() && attempts.is_none() {
            // The event has come again after a crash, and takes the blame if the sending fails.
            senders.push(pending.clone());
        }
        if !can_wait {
            self.finish_sending().await?;
            if self.senders.contains_key(key) {
                self.send_all().await?;
            }
        }
        Ok(())
    }

    /// Whether a step of a large record may be taken before the outbox is sent, which keeps a saga
    /// with thousands of associations from being written for each of their events. No handler can
    /// tell, if none takes a refusal of those effects.
    fn can_share_commit(&self, key: &str, record: &SagaRecord, pending: &Pending) -> bool {
        let sizes = record.sagas.iter().map(|saga| saga.associations.len() + saga.deadlines.len());
        let can_share = |senders: &Vec<Pending>| {
            (1..WINDOW).contains(&senders.len())
                && !senders.iter().any(|sender| sender.may_handle_refusal)
        };
        sizes.sum::<usize>() > LARGE_RECORD
            && !matches!(pending.work.item, Item::Sweep)
            && self.senders.get(key).is_some_and(can_share)
    }

    /// Commits the steps so far, and starts to send their effects. The router can take the next
    /// steps meanwhile, in other records.
    pub(super) async fn start_sending(&mut self) -> Result<(), WorkError> {
        self.commit_steps().await?;
        self.finish_sending().await?;
        self.commit_steps().await?;
        if self.unsent.is_empty() {
            self.sent_to = self.routed.clone();
            return if self.window.is_clean() { self.commit().await } else { Ok(()) };
        }
        let keys = std::mem::take(&mut self.unsent);
        let mut records = Vec::with_capacity(keys.len());
        for key in &keys {
            records.push(Arc::clone(&self.window.load(key).await?.record));
        }
        let runner = Arc::clone(&self.worker.runner);
        let host = Arc::clone(&self.worker.host);
        let task = tokio::spawn(async move {
            let turns = Semaphore::new(OUTBOXES_AT_ONCE);
            let send = async |record: &Arc<SagaRecord>| {
                let _turn = turns.acquire().await;
                deliver(&runner, &host, record).await
            };
            let all: Vec<_> = records.iter().map(send).collect();
            join_all(all).await
        });
        let deliveries = AbortOnDropHandle::new(task);
        self.sending = Some(Sending { keys, deliveries, up_to: self.routed.clone() });
        Ok(())
    }

    /// Commits the steps so far, and sends every outbox. The records are left for the next commit
    /// to store as empty, since the next steps often change them anyway.
    pub(super) async fn send_all(&mut self) -> Result<(), WorkError> {
        loop {
            self.start_sending().await?;
            if self.sending.is_none() {
                return Ok(());
            }
        }
    }

    /// As [`Self::send_all`], and leaves nothing for the next commit.
    pub(super) async fn store_all(&mut self) -> Result<(), WorkError> {
        self.send_all().await?;
        self.commit().await
    }

    async fn commit_steps(&mut self) -> Result<(), WorkError> {
        if self.window.has_steps { self.commit().await } else { Ok(()) }
    }

    async fn commit(&mut self) -> Result<(), WorkError> {
        self.window.commit().await?;
        self.first_step_at = None;
        self.worker.pass(&self.sent_to.checkpoint, self.sent_to.last_event);
        Ok(())
    }

    /// Waits for the outboxes that are being sent, and takes in what came of them. An effect's id
    /// is its idempotency key, so sending it again after a crash changes nothing.
    async fn finish_sending(&mut self) -> Result<(), WorkError> {
        let Some(Sending { keys, deliveries, up_to }) = self.sending.take() else { return Ok(()) };
        self.has_lost_track = true;
        let deliveries = deliveries.await.map_err(|cause| {
            WorkError::Outage(Error::store(format!("the sending of commands broke off: {cause}")))
        })?;
        let mut is_all_sent = true;
        for (key, delivery) in keys.iter().zip(deliveries) {
            self.window.load(key).await?;
            let mut senders = self.senders.remove(key).unwrap_or_default();
            let failure = self.take_delivery(key, delivery, senders.first()).await?;
            if let Some(failure) = failure {
                let first = senders.remove(0);
                self.park(first, failure).await?;
            } else if !self.window.entry(key)?.record.outbox.is_empty() {
                *self.senders_of(key) = senders;
                is_all_sent = false;
                continue;
            }
            senders.into_iter().for_each(|sender| self.finish(sender));
        }
        if is_all_sent {
            self.sent_to = up_to;
        }
        self.has_lost_track = false;
        Ok(())
    }

    /// Takes the delivered effects out of the outbox, and runs the handlers of their refusals.
    /// Gives the failure for which `sender` is to be parked. With no sender to park, the failing
    /// effect is set aside, so that the saga can go on.
    async fn take_delivery(
        &mut self,
        key: &str,
        delivery: Delivery,
        sender: Option<&Pending>,
    ) -> Result<Option<Failure>, WorkError> {
        let refusals = delivery.outcomes.into_iter().map(Ok);
        for outcome in refusals.chain(delivery.failure.map(Err)) {
            let failure = match outcome {
                Ok(None) => None,
                Ok(Some(rejection)) => self.take_refusal(key, rejection, sender).await?,
                Err(error) if error.is_outage() => return Err(WorkError::Outage(error)),
                Err(error) => {
                    let attempts =
                        sender.and_then(|sender| sender.attempts).unwrap_or(0).saturating_add(1);
                    let next = match sender {
                        Some(Pending { work, .. }) => {
                            self.worker.after_failure(work, &error, attempts, Retry::default())?
                        }
                        None => Next::Skip,
                    };
                    Some(Failure { error, attempts, next })
                }
            };
            let error = match failure {
                Some(failure) if sender.is_some() && !matches!(failure.next, Next::Skip) => {
                    return Ok(Some(failure));
                }
                failure => failure.map(|failure| failure.error),
            };
            let effect = self.window.edit(key)?.outbox.pop_front();
            if let Some(((_, effect), error)) = effect.zip(error) {
                self.set_aside(key, effect, &error)?;
            }
        }
        Ok(None)
    }

    /// Runs the rejection handler for the outbox's first effect, or else sets that effect aside.
    async fn take_refusal(
        &mut self,
        key: &str,
        rejection: Rejection,
        sender: Option<&Pending>,
    ) -> Result<Option<Failure>, WorkError> {
        let record = Arc::clone(&self.window.entry(key)?.record);
        let Some((saga, effect)) = record.outbox.front().cloned() else { return Ok(None) };
        let Some(handler) = record.saga(saga).and(self.sagas.rejection_handler(&effect)) else {
            self.set_aside(key, effect.renewed(), &rejection.into())?;
            return Ok(None);
        };
        let log = log_of(self.worker).to_owned();
        let handled = record.handled.get(&log).cloned().unwrap_or_default();
        let (work, tries) = match sender {
            Some(Pending { work, attempts, .. }) => {
                (work.clone(), attempts.map_or(Tries::InPlace, Tries::OnceAfter))
            }
            None => {
                let item = Item::Effects(vec![effect.clone()]);
                (Work::new(effect.id, key.to_owned(), handled.position, item), Tries::OnceAfter(0))
            }
        };
        // The refusal comes directly after the record's last step.
        let place = if record.last_work == work.id && !is_late(&work) {
            work.place()
        } else if self.sagas.turn.is_some() && !record.did_last_step_in(&log) {
            // That step has no place in this log, so the refusal comes now.
            Place::after(self.routed.checkpoint.position)
        } else {
            self.place_of(&handled).await?
        };
        let moment = Moment { log, place };
        drop(record);
        let step = self.step(
            &work,
            Task::Rejection { saga, handler, effect, rejection: Box::new(rejection) },
        )?;
        let draft = match step.run(tries).await? {
            Ok(draft) => draft,
            Err(failure) => return Ok(Some(failure)),
        };
        self.queue_missed_for(key, &draft, &moment).await?;
        self.window.apply(key, draft, &moment)?;
        Ok(None)
    }

    /// The place of the last event that a record has handled.
    async fn place_of(&self, handled: &Checkpoint) -> Result<Place, WorkError> {
        let Some(&id) = handled.only.last() else { return Ok(Place::after(handled.position)) };
        let batch = read_after(self.worker, handled.whole(), 1).await?;
        let last = batch.events.iter().find(|event| event.id() == id);
        Ok(last.map_or(Place::after(handled.position), Place::of))
    }

    fn set_aside(&mut self, key: &str, effect: Effect, error: &Error) -> Result<(), Error> {
        let letter = self.worker.letter_aside(key, effect, error);
        if self.worker.parked.lock().has(letter.work.letter_id()) {
            return Ok(());
        }
        self.window.put_letter(&letter, None)
    }
}
