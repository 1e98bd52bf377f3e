//! A SQL read model's transactions: a batch with its checkpoint, and its set-up.

use std::collections::BTreeSet;
use std::sync::Arc;

use async_trait::async_trait;
use uuid::Uuid;

use super::model::{SqlModel, classify_failure};
use crate::error::Error;
use crate::handler::Host;
use crate::message::{AnyEvent, Position};
use crate::processor::worker::{Completion, Worker};
use crate::processor::{Consumer, Runner, Transactional, WorkError};
use crate::store::kinds::SETUP;
use crate::store::{Access, Session, Slots, Store};
use crate::work::Work;
use crate::work::timers::{AT_ONCE, Timer};

impl SqlModel {
    /// Applies `works` and records `completion` in `session`. Gives whether a handler sent
    /// anything.
    async fn write(
        &self,
        worker: &Worker,
        session: &mut dyn Session,
        works: &[Work],
        completion: &Completion,
    ) -> Result<bool, WorkError> {
        let runner = &worker.runner;
        let timers = self.apply(&worker.host, session, works).await?;
        let saved = worker.save_in(session, completion.checkpoint.as_ref()).await;
        saved.map_err(|error| classify_failure(works, error))??;
        let writing = |timer: &Timer| runner.timers.slots.writing(timer.key(), None, timer);
        let mut changes = timers.iter().map(writing).collect::<Result<Vec<_>, _>>()?;
        changes.extend_from_slice(&completion.changes);
        if !changes.is_empty() {
            session.change_slots(changes).await?;
        }
        Ok(!timers.is_empty())
    }
}

#[async_trait]
impl Consumer for SqlModel {
    fn handles(&self, event: &AnyEvent) -> bool {
        self.handlers.handles(event)
    }

    fn sequence(&self, event: &AnyEvent) -> String {
        self.handlers.sequence(event)
    }

    fn transactional(&self) -> Option<&dyn Transactional> {
        Some(self)
    }
}

#[async_trait]
impl Transactional for SqlModel {
    fn store(&self) -> &Arc<dyn Store> {
        &self.store
    }

    async fn set_up(&self, host: &Arc<dyn Host>, checkpoint: Position) -> Result<(), Error> {
        if self.definition().setups.is_empty() {
            return Ok(());
        }
        // Nodes that start together take turns, by locking a slot of its own. Locking the
        // processor's state could deadlock: workers lock that after their tables, and a set-up may
        // wait for those tables.
        if self.store.read_slot(SETUP, SETUP).await?.is_none() {
            Slots::new(&self.store, SETUP).create(SETUP, &()).await?;
        }
        let mut session = self.begin(Access::Write, host.services().settings.lease).await?;
        session.lock_slot(SETUP, SETUP).await?;
        let before = session.table_names().await?;
        self.run_lifecycle_handlers(host, &mut *session, &self.definition().setups).await?;
        let mut tables = session.table_names().await?;
        tables.retain(|name| !before.contains(name));
        session.check_new_tables().await?;
        if !tables.is_empty() && checkpoint > Position::START {
            tracing::warn!(
                model = self.definition().spec.name,
                ?tables,
                %checkpoint,
                "these tables are new, and get no event from before the checkpoint; if a restore left \
                 them out, or they need those events, reset the model"
            );
        }
        Ok(session.commit().await?)
    }

    async fn commit(
        &self,
        worker: &Worker,
        works: &[Work],
        completion: &Completion,
    ) -> Result<(), WorkError> {
        let mut session = self.begin(Access::Write, worker.runner.services.settings.lease).await?;
        match self.write(worker, &mut *session, works, completion).await {
            Ok(has_sent) => {
                session.commit().await.map_err(|error| classify_failure(works, error.into()))?;
                completion.checkpoint.iter().for_each(|checkpoint| worker.note_saved(checkpoint));
                if has_sent {
                    worker.note_due(AT_ONCE);
                }
                Ok(())
            }
            Err(failure) => {
                session.roll_back().await?;
                Err(failure)
            }
        }
    }

    async fn rewind(&self, host: &Arc<dyn Host>, to: &[(&Runner, Position)]) -> Result<(), Error> {
        self.reset_to(host, to).await
    }

    fn can_reset(&self) -> bool {
        !self.definition().resets.is_empty()
    }

    async fn reset_before_first_build(
        &self,
        host: &Arc<dyn Host>,
        runner: &Runner,
    ) -> Result<(), Error> {
        self.empty_once(host, runner).await
    }

    async fn catch_up_inline(&self, host: &Arc<dyn Host>, runner: &Runner) -> Result<(), Error> {
        self.catch_up(host, runner).await
    }

    async fn retry_inline(
        &self,
        host: &Arc<dyn Host>,
        runner: &Runner,
        events: BTreeSet<Uuid>,
    ) -> Result<(), Error> {
        self.retry_letters(host, runner, &events).await
    }
}
