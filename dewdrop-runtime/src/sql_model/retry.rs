//! Retries an inline model's dead letters.
//!
//! Such a letter holds nothing up, so later events of its sequence may have been applied. It is then
//! never applied: a sign-up that came after its own closing would leave a row that nothing removes.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use uuid::Uuid;

use super::catch_up::{PageError, letter_for};
use super::model::SqlModel;
use crate::error::{Error, ErrorKind};
use crate::feed::EventBatch;
use crate::handler::Host;
use crate::limits::PAGE_EVENTS;
use crate::message::Position;
use crate::processor::Runner;
use crate::processor::letters::Letter;
use crate::store::slots::unless_changed;
use crate::store::{Access, LogRead, Session, Stored};
use crate::work::Work;

/// How far the model has got in the sequences of the letters, as one reading of the log finds it.
struct Applied {
    /// The events that have letters, and so have not been applied.
    parked: BTreeSet<Uuid>,
    last_by_sequence: BTreeMap<String, Position>,
    read_to: Position,
}

impl Applied {
    /// Whether an event after `work`, in its sequence and up to `checkpoint`, has no letter.
    async fn has_overtaken(
        &mut self,
        runner: &Runner,
        session: &mut dyn Session,
        work: &Work,
        checkpoint: Position,
    ) -> Result<bool, Error> {
        while self.read_to < checkpoint {
            let read = LogRead::forward(self.read_to, Arc::clone(&runner.filter), PAGE_EVENTS);
            let batch = EventBatch::of(session.read_log(read).await?, &runner.services.catalog);
            runner.services.keyring.attach_within(&*runner.services.store, &batch.events).await?;
            for event in batch.events.iter().filter(|event| event.position() <= checkpoint) {
                if runner.wants(event)
                    && !self.parked.contains(&event.id())
                    && let Some(last) = self.last_by_sequence.get_mut(&runner.sequence_of(event))
                {
                    *last = event.position();
                }
            }
            self.read_to = if batch.is_last { checkpoint } else { batch.next.min(checkpoint) };
        }
        Ok(self.last_by_sequence.get(&work.sequence).is_some_and(|last| *last > work.position))
    }
}

impl SqlModel {
    /// Makes one attempt at each letter that has one of `events`, in the log's order.
    pub(super) async fn retry_letters(
        &self,
        host: &Arc<dyn Host>,
        runner: &Runner,
        events: &BTreeSet<Uuid>,
    ) -> Result<(), Error> {
        let mut entries = runner.letter_entries(|_| true).await?;
        let parked = entries.iter().map(|entry| entry.work).collect();
        entries.retain(|entry| events.contains(&entry.work));
        let mut applied = Applied {
            parked,
            last_by_sequence: entries
                .iter()
                .map(|one| (one.queue.clone(), Position::START))
                .collect(),
            read_to: entries.first().map_or(Position::START, |first| first.position),
        };
        for entry in &entries {
            let Some(letter) = runner.letter(entry).await? else { continue };
            runner.pass_over_letter(&letter.value).await?;
            self.retry(host, runner, letter, &mut applied).await?;
        }
        Ok(())
    }

    /// Makes one attempt at a letter, and then deletes it or stores its failure.
    async fn retry(
        &self,
        host: &Arc<dyn Host>,
        runner: &Runner,
        Stored { key, version, value: letter }: Stored<Letter>,
        applied: &mut Applied,
    ) -> Result<(), Error> {
        let mut session = self.begin(Access::Write, runner.services.settings.lease).await?;
        let checkpoint = runner.state.lock(&mut *session).await?.value.position();
        let current = session.lock_slot(runner.letters.kind(), &key).await?;
        if current.is_none_or(|slot| slot.version != version) {
            // Another call has retried or discarded it meanwhile.
            return Ok(session.roll_back().await?);
        }
        let work = &letter.work;
        let is_handled = work.event().is_some_and(|event| runner.consumer.handles(event));
        let outcome = match is_handled
            && applied.has_overtaken(runner, &mut *session, work, checkpoint).await?
        {
            true => Err(too_late(runner, work)),
            false => {
                self.apply_inline(runner, host, &mut *session, std::slice::from_ref(work)).await
            }
        };
        let error = match outcome {
            Ok(()) => {
                session.change_slots(vec![runner.letters.deleting(key.clone(), version)]).await?;
                match session.commit().await.map_err(Error::from) {
                    Err(error) if error.kind() == ErrorKind::Refused => error,
                    outcome => return outcome,
                }
            }
            Err(PageError::Event { error, .. }) => session.roll_back().await.map(|()| error)?,
            Err(PageError::Store(error)) => return Err(error),
        };
        let attempts = letter.attempts.saturating_add(1);
        let parked_at = letter.parked_at;
        let failed = Letter { attempts, parked_at, ..letter_for(runner, letter.work, &error) };
        unless_changed(runner.letters.write(&key, Some(version), &failed).await).map(drop)
    }
}

fn too_late(runner: &Runner, work: &Work) -> PageError {
    let message = format!(
        "`{}` has applied later events of this letter's sequence, so it would come out of order; \
         discard it, and then reset the model or make up for the event by hand",
        runner.name
    );
    tracing::warn!(position = %work.position, "{message}");
    let error = Error::new(ErrorKind::Handler, message);
    PageError::Event { work: work.clone().into(), before: 0, error }
}
