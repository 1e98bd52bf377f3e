//! Does one piece of work in one record: plans it, runs it, and applies the outcome to the window.

use std::sync::Arc;

use tokio::time::Instant;

use super::plan::{Origin, Plan, is_late, late_id};
use super::record::Deadline;
use super::router::{Input, Others, Pending, Router, WINDOW_TIME};
use super::step::{Step, Task, log_of, moment_of};
use crate::error::Error;
use crate::processor::{Checkpoint, WorkError};
use crate::work::{Item, Work};

impl<'a> Router<'a> {
    /// Does one piece of work in one record, as far as that goes in memory.
    pub(super) async fn take_step(
        &mut self,
        pending: Pending,
        origin: Origin<'_>,
        others: Option<Others<'_>>,
        ahead: &[Input],
    ) -> Result<(), WorkError> {
        let Pending { work, route, .. } = &pending;
        let key = work.sequence.clone();
        let outcome = loop {
            self.send_earlier(&pending).await?;
            if pending.attempts.is_some()
                && self.worker.parked.lock().holds_before(&key, work.place())
            {
                // A rejection handler has just queued earlier events, which go first.
                return Ok(());
            }
            let task = match self.window.plan(work, route, origin) {
                Plan::Load(key) => {
                    self.window.load(&key).await?;
                    continue;
                }
                Plan::Run(task) => task,
                plan => return self.follow(plan, pending, origin).await,
            };
            let step = self.step(work, task)?;
            if let Some(outcome) = self.run(step, pending.attempts, others, ahead).await? {
                break outcome;
            }
        };
        match outcome {
            Ok(draft) => {
                let moment = moment_of(self.worker, work);
                self.queue_missed_for(&key, &draft, &moment).await?;
                let mut effects = draft.effects.iter();
                let may_handle_refusal =
                    effects.any(|(_, effect)| self.sagas.rejection_handler(effect).is_some());
                self.window.apply(&key, draft, &moment)?;
                self.mark_done(work)?;
                if self.window.entry(&key)?.record.outbox.is_empty() {
                    self.finish(pending);
                } else {
                    self.senders_of(&key).push(Pending { may_handle_refusal, ..pending });
                }
            }
            Err(failure) => self.park(pending, failure).await?,
        }
        self.end_step().await
    }

    pub(super) fn step(&self, work: &Work, task: Task) -> Result<Step<'a>, Error> {
        let entry = self.window.entry(&work.sequence)?;
        Ok(Step {
            sagas: self.sagas,
            worker: self.worker,
            record: Arc::clone(&entry.record),
            size: entry.size,
            work: work.clone(),
            task,
        })
    }

    /// Follows a plan that runs no handler.
    async fn follow(
        &mut self,
        plan: Plan,
        mut pending: Pending,
        origin: Origin<'_>,
    ) -> Result<(), WorkError> {
        let work = &pending.work;
        let key = &work.sequence;
        match plan {
            Plan::Queue(waits_for) => {
                self.queue(pending, waits_for).await?;
                return self.end_step().await;
            }
            Plan::Note => self.mark_done(work)?,
            Plan::Sweep => self.window.sweep(key)?,
            Plan::Stale => {
                let record = Arc::clone(&self.window.entry(key)?.record);
                let is_its_timer = |deadline: &&Deadline| {
                    pending.timer.as_ref().is_none_or(|timer| *timer == deadline.timer_key())
                };
                if let Some(early) =
                    record.deadline(work.id).map(|(_, deadline)| deadline).filter(is_its_timer)
                {
                    // The clock has gone back, or is behind that of the node which made the letter.
                    self.window.put_timer(&early.timer(key))?;
                    pending.timer = None;
                }
                // Another log's router may have stored this timer, and be about to store the
                // record. Its write fails now, and its next attempt makes a new timer.
                if self.sagas.turn.is_some() {
                    self.window.touch(key)?;
                }
            }
            Plan::Nothing | Plan::Load(_) | Plan::Run(_) => {}
        }
        match self.senders.get_mut(key) {
            // A timer or a letter stays until the outbox is sent, to lead back here after a crash.
            Some(senders) if !matches!(origin, Origin::Log(_)) => senders.push(pending),
            _ => self.finish(pending),
        }
        self.end_step().await
    }

    /// Notes in the record that it has done this work.
    fn mark_done(&mut self, work: &Work) -> Result<(), Error> {
        let log = log_of(self.worker).to_owned();
        let record = self.window.edit_for_step(&work.sequence)?;
        if is_late(work) {
            record.late.push(late_id(work));
            return Ok(());
        }
        record.last_work = work.id;
        let handled = record.handled.entry(log).or_default();
        match &work.item {
            Item::Event(event) => handled.include(event),
            _ => {
                handled.raise(&Checkpoint::at(work.position));
                self.worker.runner.services.observer.deadline_fired(work.name());
            }
        }
        Ok(())
    }

    /// Stores and sends the steps so far, unless they can wait for more.
    async fn end_step(&mut self) -> Result<(), WorkError> {
        if self.is_stepwise() || self.window.is_full() {
            self.store_all().await?;
        } else if self.window.has_steps
            && self.first_step_at.get_or_insert_with(Instant::now).elapsed() > WINDOW_TIME
        {
            self.start_sending().await?;
        }
        if self.window.is_full() {
            self.window.forget_records();
        }
        Ok(())
    }

    /// Whether each step is stored, and its effects are sent, before the next is taken.
    fn is_stepwise(&self) -> bool {
        self.window.fence.is_none() || self.worker.runner.services.observer.needs_fixed_order()
    }
}
