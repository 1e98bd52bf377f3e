//! Sends the records' outboxes: in order within a record, and together across records.

use std::sync::Arc;

use futures_util::future::join_all;

use super::associations::Moment;
use super::plan::mark_of;
use super::record::SagaRecord;
use super::router::{Pending, Router};
use super::step::{Failure, Task, Tries, log_of};
use crate::config::Retry;
use crate::error::Error;
use crate::processor::WorkError;
use crate::processor::worker::{Next, Worker};
use crate::work::{Effect, Item, Place, Rejection, Work};

/// A record with more associations and deadlines than this is too costly to write for each step.
const LARGE_RECORD: usize = 64;

/// What came of one outbox.
#[derive(Default)]
struct Delivery {
    /// For each effect up to the first that failed, its rejection if it was refused.
    outcomes: Vec<Option<Rejection>>,
    failure: Option<Error>,
}

async fn deliver(worker: &Worker, record: Arc<SagaRecord>) -> Delivery {
    let mut delivery = Delivery::default();
    for (_, effect) in &record.outbox {
        match worker.deliver(effect).await {
            Ok(outcome) => delivery.outcomes.push(outcome),
            Err(error) => return Delivery { failure: Some(error), ..delivery },
        }
    }
    delivery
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
        let is_repeat = self.window.has_done(record, work);
        let can_wait = is_repeat || self.can_share_commit(key, record, pending);
        let senders = self.senders_of(key);
        if is_repeat && senders.is_empty() && work.event().is_some() && attempts.is_none() {
            // The event has come again after a crash, and takes the blame if the sending fails.
            senders.push(pending.clone());
        }
        if !can_wait {
            self.send_all().await?;
        }
        Ok(())
    }

    /// Whether a step of a large record may be taken before the outbox is sent, which keeps a saga
    /// with thousands of associations from being written for each of their events. No handler can
    /// tell, if none takes a refusal of those effects.
    fn can_share_commit(&self, key: &str, record: &SagaRecord, pending: &Pending) -> bool {
        let sizes = record.sagas.iter().map(|saga| saga.associations.len() + saga.deadlines.len());
        let takes_refusal =
            |(_, effect): &(_, Effect)| self.sagas.rejection_handler(effect).is_some();
        sizes.sum::<usize>() > LARGE_RECORD
            && !matches!(pending.work.item, Item::Sweep)
            && self.senders.get(key).is_some_and(|senders| !senders.is_empty())
            && !record.outbox.iter().any(takes_refusal)
    }

    /// Sends every outbox once. The records must have been committed. An effect's id is its
    /// idempotency key, so sending it again after a crash changes nothing.
    pub(super) async fn send_outboxes(&mut self) -> Result<(), WorkError> {
        let keys = std::mem::take(&mut self.unsent);
        let mut deliveries = Vec::with_capacity(keys.len());
        for key in &keys {
            deliveries.push(deliver(self.worker, Arc::clone(&self.window.entry(key)?.record)));
        }
        for (key, delivery) in keys.iter().zip(join_all(deliveries).await) {
            let mut senders = self.senders.remove(key).unwrap_or_default();
            let failure = self.take_delivery(key, delivery, senders.first()).await?;
            if let Some(failure) = failure {
                let first = senders.remove(0);
                self.park(first, failure).await?;
            } else if !self.window.entry(key)?.record.outbox.is_empty() {
                *self.senders_of(key) = senders;
                continue;
            }
            senders.into_iter().for_each(|sender| self.finish(sender));
        }
        Ok(())
    }

    /// Takes the delivered effects out of the outbox, and runs the handlers of their refusals. Gives
    /// the failure for which `sender` is to be parked. With no sender to park, the failing effect
    /// is set aside, so that the saga can go on.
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
        let record = &self.window.entry(key)?.record;
        let Some((saga, effect)) = record.outbox.front().cloned() else { return Ok(None) };
        let Some(handler) = record.saga(saga).and(self.sagas.rejection_handler(&effect)) else {
            self.set_aside(key, effect.renewed(), &rejection.into())?;
            return Ok(None);
        };
        let log = log_of(self.worker).to_owned();
        let handled = record.handled.get(&log).map(|handled| handled.position).unwrap_or_default();
        let (work, tries) = match sender {
            Some(Pending { work, attempts, .. }) => {
                (work.clone(), attempts.map_or(Tries::InPlace, Tries::OnceAfter))
            }
            None => {
                let item = Item::Effects(vec![effect.clone()]);
                (Work::new(effect.id, key.to_owned(), handled, item), Tries::OnceAfter(0))
            }
        };
        // The refusal comes directly after the record's last step.
        let is_last = work.event().is_some() && record.last_work == mark_of(&work);
        let moment =
            Moment { log, place: if is_last { work.place() } else { Place::after(handled) } };
        let step = self.step(&work, Task::Rejection { saga, handler, effect, rejection })?;
        let draft = match step.run(tries).await? {
            Ok(draft) => draft,
            Err(failure) => return Ok(Some(failure)),
        };
        self.queue_missed_for(key, &draft, &moment).await?;
        self.window.apply(key, draft, &moment)?;
        Ok(None)
    }

    fn set_aside(&mut self, key: &str, effect: Effect, error: &Error) -> Result<(), Error> {
        let letter = self.worker.letter_aside(key, effect, error);
        if self.worker.parked.lock().has(letter.work.letter_id()) {
            return Ok(());
        }
        self.window.put_letter(&letter, None)
    }
}
