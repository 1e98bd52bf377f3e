//! What becomes of work that is done, has failed or has to wait: its letter and its timer.

use super::plan::is_late;
use super::router::{Pending, Router};
use super::step::Failure;
use super::window::Phase;
use crate::processor::WorkError;
use crate::processor::letters::Letter;
use crate::processor::worker::Next;
use crate::work::Work;
use crate::work::item::Item;

impl Router<'_> {
    /// Removes the timer or the letter of work that is done or skipped.
    pub(super) fn finish(&mut self, pending: Pending) {
        pending.timer.into_iter().for_each(|timer| self.remove_timer(timer));
        if pending.attempts.is_some() {
            self.window.remove_letter(pending.work.letter_id());
        }
    }

    pub(super) fn remove_timer(&mut self, key: String) {
        self.window.change(Phase::AfterRecords, self.worker.runner.timers.slots.removing(key));
    }

    /// Makes failed work a letter, or stores its letter's new failure.
    pub(super) async fn park(
        &mut self,
        pending: Pending,
        failure: Failure,
    ) -> Result<(), WorkError> {
        let Failure { error, attempts, next } = failure;
        if matches!(next, Next::Skip) {
            if matches!(pending.work.item, Item::Deadline(_)) {
                self.drop_deadline(&pending.work.sequence, pending.work.letter_id()).await?;
            }

            self.finish(pending);
            return Ok(());
        }
        let Pending { work, .. } = &pending;
        if pending.attempts.is_none() {
            let letter = self.worker.letter_for(routed(&pending), &error, attempts, next);
            return self.add_letter(letter, pending).await;
        }
        let Some(mut stored) = self.worker.read_letter(work.letter_id()).await? else {
            return Ok(());
        };
        stored.value.attempts = attempts;
        self.worker.note_failure(&mut stored.value, &error, next);
        Ok(self.window.put_letter(&stored.value, Some(stored.version))?)
    }

    /// Makes work wait as a letter, though it has not failed.
    pub(super) async fn queue(
        &mut self,
        pending: Pending,
        waits_for: Option<String>,
    ) -> Result<(), WorkError> {
        let mut letter = self.worker.letter_behind(routed(&pending));
        if let Some(other) = &waits_for {
            letter.error = format!(
                "whether it starts a saga depends on an earlier letter, of the sequence {other}"
            );
        }
        letter.waits_for = waits_for;
        if pending.attempts.is_none() {
            return self.add_letter(letter, pending).await;
        }
        let Some(stored) = self.worker.read_letter(letter.work.letter_id()).await? else {
            return Ok(());
        };
        let Letter { order, attempts, parked_at, .. } = stored.value;
        let letter = Letter { order, attempts, parked_at, ..letter };
        Ok(self.window.put_letter(&letter, Some(stored.version))?)
    }

    async fn add_letter(&mut self, mut letter: Letter, pending: Pending) -> Result<(), WorkError> {
        let Pending { work, route, .. } = &pending;
        if self.window.fence.is_none() && !self.worker.parked.lock().holds(&work.sequence) {
            // With no fence, only the record's version keeps out a frozen router's try at this
            // work.
            self.window.touch(&work.sequence)?;
        }
        let is_guess = route.error.is_some();
        let may_be_handled = is_guess && work.position <= self.window.reached_before;
        self.finish(pending);
        let mut version = None;
        if is_guess && !may_be_handled && self.window.fence.is_none() {
            // If this node is frozen, its letter may land after a successor has handled the event.
            // So the letter claims otherwise only in a second write, which follows a look at the
            // lease.
            letter.work.routing.iter_mut().for_each(|routing| routing.may_be_handled = true);
            self.window.put_letter(&letter, None)?;
            self.window.commit().await?;
            let Some(stored) = self.worker.read_letter(letter.work.letter_id()).await? else {
                return Ok(());
            };
            version = Some(stored.version);
        }
        letter.work.routing.iter_mut().for_each(|routing| routing.may_be_handled = may_be_handled);
        Ok(self.window.put_letter(&letter, version)?)
    }
}

/// The work as its letter keeps it.
fn routed(pending: &Pending) -> Work {
    let Pending { work, route, .. } = pending;
    Work { routing: work.event().map(|_| route.routing(is_late(work))), ..work.clone() }
}
