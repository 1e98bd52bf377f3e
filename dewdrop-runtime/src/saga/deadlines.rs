//! A deadline's place among its saga's events, and its end if its letter is discarded.

use uuid::Uuid;

use super::record::{Deadline, SagaRecord};
use super::router::{Pending, Router};
use super::step::log_of;
use crate::clock::to_micros;
use crate::error::Error;
use crate::processor::WorkError;
use crate::work::{Timer, Work};

impl Router<'_> {
    /// The record's deadlines that fell due before the event of `work` happened. Only the router of
    /// the saga's own log fires deadlines.
    pub(super) fn overdue<'r>(&self, record: &'r SagaRecord, work: &Work) -> Vec<&'r Deadline> {
        let runner = &self.worker.runner;
        let Some(event) = work.event().filter(|_| runner.context.is_none()) else {
            return Vec::new();
        };
        let happened_at = to_micros(event.timestamp());
        let deadlines = record.sagas.iter().flat_map(|saga| &saga.deadlines);
        let mut overdue: Vec<_> = deadlines.filter(|deadline| deadline.due < happened_at).collect();
        if !overdue.is_empty() && record.has_passed(log_of(self.worker), event) {
            overdue.clear();
        }
        overdue.sort_by_key(|deadline| (deadline.due, deadline.order));
        overdue
    }

    /// Brings an event's record up to date: sends its outbox, and fires its overdue deadlines. So a
    /// backlog does not let an event cancel a deadline that it came too late for.
    pub(super) async fn catch_record_up(&mut self, event: &Pending) -> Result<(), WorkError> {
        let key = &event.work.sequence;
        self.send_earlier(event).await?;
        let overdue = self.overdue(&self.window.entry(key)?.record, &event.work).into_iter();
        let timers: Vec<_> = overdue.map(|deadline| deadline.timer(key)).collect();
        for timer in timers {
            if self.is_waiting(&timer).await? {
                self.take_timer(&timer.work, &timer.key(), &[]).await?;
                self.send_earlier(event).await?;
            }
        }
        Ok(())
    }

    /// Whether a timer is still to fire. A deadline with none is parked, or format 1 has discarded
    /// it.
    async fn is_waiting(&self, timer: &Timer) -> Result<bool, Error> {
        let slots = &self.sagas.timers.slots;
        match self.window.pending_change(&slots.removing(timer.key())) {
            Some(change) => Ok(change.data.is_some()),
            None => Ok(slots.read(&timer.key()).await?.is_some()),
        }
    }

    /// Takes from a record the deadline of the letter with this id, which is discarded or skipped.
    pub(super) async fn drop_deadline(&mut self, key: &str, letter: Uuid) -> Result<(), Error> {
        let is_it = |deadline: &Deadline| deadline.timer(key).work.letter_id() == letter;
        let record = &self.window.load(key).await?.record;
        if record.sagas.iter().flat_map(|saga| &saga.deadlines).any(is_it) {
            for saga in &mut self.window.edit_for_step(key)?.sagas {
                saga.deadlines.retain(|deadline| !is_it(deadline));
            }
        }
        Ok(())
    }
}
