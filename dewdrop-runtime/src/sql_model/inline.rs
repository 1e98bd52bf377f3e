//! SQL read models that run inside the transaction which stores their events.
//!
//! An inline model still has a checkpoint, and applies every event after it. So the model also gets
//! the history from before it was added, and the events of programs that do not have the model.

use std::sync::Arc;

use async_trait::async_trait;

use super::model::SqlModel;
use crate::error::{Error, ErrorKind};
use crate::feed::EventBatch;
use crate::handler::{Host, Inline};
use crate::message::Position;
use crate::processor::{Checkpoint, Runner, Segment, WorkError};
use crate::store::{Access, Append, Appended, LogRead, Session, StoreError};
use crate::work::Work;

const PAGE_EVENTS: usize = 256;

pub(crate) struct InlineModels {
    /// Sorted by name, so that every node locks the models in the same order.
    pub models: Vec<(Arc<SqlModel>, Arc<Runner>)>,
    pub host: Arc<dyn Host>,
}

#[async_trait]
impl Inline for InlineModels {
    fn follows(&self, append: &Append) -> bool {
        self.models.iter().any(|(_, runner)| runner.reads_any_of(append))
    }

    async fn append(&self, append: Arc<Append>) -> Result<Appended, StoreError> {
        let services = self.host.services();
        let missing = || StoreError::Failed("the store has no SQL database".to_owned());
        let database = services.store.database().ok_or_else(missing)?;
        let mut session = database.begin(Access::Write, services.settings.lease).await?;
        let outcome = async {
            let appended = session.append(Arc::clone(&append)).await?;
            let own = appended.positions.first().copied();
            for (model, runner) in self.models.iter().filter(|(_, one)| one.reads_any_of(&append)) {
                let host = &self.host;
                while !model
                    .apply_page(runner, host, &mut *session, own)
                    .await
                    .map_err(to_store_error)?
                {}
            }
            Ok(appended)
        };
        let outcome = outcome.await;
        match outcome {
            Ok(_) => session.commit().await?,
            // The connection is closed, so there is nothing to roll back. The caller finds out
            // whether the append was stored.
            Err(StoreError::OutcomeUnknown(_)) => {}
            Err(_) => session.roll_back().await?,
        }
        outcome
    }
}

fn to_store_error(error: Error) -> StoreError {
    match error.kind() {
        ErrorKind::Refused => StoreError::Refused(error.to_string()),
        _ => StoreError::Failed(error.to_string()),
    }
}

impl Runner {
    fn reads_any_of(&self, append: &Append) -> bool {
        append.events.iter().any(|event| self.filter.matches(&append.stream, event.event_type()))
    }
}

impl SqlModel {
    /// Applies the next page of events after the checkpoint, and gives whether it was the last.
    /// `own` is the position of the running command's first event: a failure from there on refuses
    /// the command.
    pub(super) async fn apply_page(
        &self,
        runner: &Runner,
        host: &Arc<dyn Host>,
        session: &mut dyn Session,
        own: Option<Position>,
    ) -> Result<bool, Error> {
        let mut state = runner.state.lock(session).await?;
        let segment = state.value.segments.first_mut().ok_or_else(Error::mismatch::<Segment>)?;
        let read =
            LogRead::forward(segment.checkpoint.position, Arc::clone(&runner.filter), PAGE_EVENTS);
        let batch = EventBatch::of(session.read_log(read).await?, &runner.services.catalog);
        let wanted = batch.events.iter().filter(|event| runner.wants(event));
        let works =
            wanted.map(|event| runner.work_for(segment, event, runner.consumer.sequence(event)));
        let is_new =
            |work: &Work| work.event().is_some_and(|event| segment.takes(&work.sequence, event));
        let works: Vec<_> = works.filter(is_new).collect();
        let name = &runner.name;
        self.apply(host, session, &works).await.map_err(|failure| {
            let WorkError::Failed { error, at, .. } = failure else {
                return Error::store(failure.to_string());
            };
            match works.get(at).and_then(Work::event) {
                Some(event) if own.is_none_or(|own| event.position() < own) => Error::new(
                    ErrorKind::Handler,
                    format!(
                        "the inline read model `{name}` cannot apply the stored {event}: {error}"
                    ),
                ),
                _ => Error::refused(format!("the inline read model `{name}` refused it: {error}")),
            }
        })?;
        if !batch.events.is_empty() {
            segment.advance(&Checkpoint::at(batch.next));
            let change =
                runner.state.slots.writing(state.key, Some(state.version), &state.value)?;
            session.change_slots(vec![change]).await?;
        }
        Ok(batch.is_last)
    }
}
