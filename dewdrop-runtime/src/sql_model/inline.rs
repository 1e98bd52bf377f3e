//! Runs SQL read models inside the transaction that stores their events.
//!
//! An inline model still has a checkpoint, and applies every event after it. So the model also gets
//! the history from before it was added, and the events of programs that do not have the model.

use std::sync::Arc;

use async_trait::async_trait;

use super::catch_up::{LeftOut, Page, PageError};
use super::model::SqlModel;
use super::refusal;
use crate::error::{Error, ErrorKind};
use crate::handler::{Host, Inline};
use crate::keyring::Keyring;
use crate::processor::Runner;
use crate::store::error::InlineError;
use crate::store::{Access, Append, Appended, Session, StoreError};

/// How often an append is tried while other programs keep storing events that a model refuses.
const ATTEMPTS: usize = 8;

type Model = (Arc<SqlModel>, Arc<Runner>);

pub(crate) struct InlineModels {
    /// Sorted by name, so that every node locks the models in the same order.
    pub models: Vec<Model>,
    pub host: Arc<dyn Host>,
}

/// An append that failed.
struct Failure {
    error: StoreError,
    /// Whether an event that was stored before may be the cause.
    may_be_earlier: bool,
}

impl From<StoreError> for Failure {
    fn from(error: StoreError) -> Self {
        Self { error, may_be_earlier: false }
    }
}

#[async_trait]
impl Inline for InlineModels {
    fn follows(&self, stream: &str, event_type: &str) -> bool {
        self.models.iter().any(|(_, runner)| runner.filter.matches(stream, event_type))
    }

    async fn append(
        &self,
        append: Arc<Append>,
        mut begun: Option<Box<dyn Session>>,
    ) -> Result<Appended, StoreError> {
        let models: Vec<_> = self.models.iter().filter(|one| one.1.reads_any_of(&append)).collect();
        for (_, runner) in &models {
            runner.recent_other_inputs().await.map_err(to_store_error)?;
        }
        let mut attempts = 1;
        let appended = loop {
            match self.try_append(&models, &append, begun.take()).await {
                Err(failure) if failure.may_be_earlier && attempts < ATTEMPTS => attempts += 1,
                outcome => break outcome.map_err(|failure| failure.error)?,
            }
            for (model, runner) in &models {
                model.catch_up(&self.host, runner).await.map_err(to_store_error)?;
            }
        };
        if let Some(&last) = appended.positions.last() {
            models.iter().for_each(|(_, runner)| runner.note_applied(last));
        }
        Ok(appended)
    }
}

impl InlineModels {
    async fn try_append(
        &self,
        models: &[&Model],
        append: &Arc<Append>,
        begun: Option<Box<dyn Session>>,
    ) -> Result<Appended, Failure> {
        let services = self.host.services();
        let missing = || StoreError::Failed("the store has no SQL database".to_owned());
        let database = services.store.database().ok_or_else(missing)?;
        let mut session = match begun {
            Some(session) => session,
            None => database.begin(Access::Write, services.settings.lease).await?,
        };
        match self.apply_in(&mut *session, models, append).await {
            Ok((appended, pages)) => {
                if let Err(error) = session.commit().await {
                    // A deferred constraint does not say which event has broken it.
                    let is_earlier = |(_, page): &(_, Page)| page.starts_before(&appended);
                    let may_be_earlier =
                        matches!(error, StoreError::Refused(_)) && pages.iter().any(is_earlier);
                    return Err(Failure { error, may_be_earlier });
                }
                for (runner, page) in &pages {
                    page.report_missed(runner).await;
                }
                Ok(appended)
            }
            // The connection is closed, so there is nothing to roll back. The caller finds out
            // whether the append was stored.
            Err(failure @ Failure { error: StoreError::OutcomeUnknown(_), .. }) => Err(failure),
            Err(failure) => {
                session.roll_back().await?;
                Err(failure)
            }
        }
    }

    /// Appends, and brings each model up to the log's new end.
    async fn apply_in<'a>(
        &self,
        session: &mut dyn Session,
        models: &[&'a Model],
        append: &Arc<Append>,
    ) -> Result<(Appended, Vec<(&'a Runner, Page)>), Failure> {
        let appended = session.append(Arc::clone(append)).await?;
        let mut pages = Vec::new();
        for (model, runner) in models.iter().copied() {
            let applied = model.apply_rest(runner, &self.host, session, &LeftOut::new()).await;
            pages.push((&**runner, applied.map_err(|error| blame(error, runner, &appended))?));
        }
        Ok((appended, pages))
    }
}

/// A failure at one of the append's own events refuses the append.
fn blame(error: PageError, runner: &Runner, appended: &Appended) -> Failure {
    let (work, error) = match error {
        PageError::Store(error) => {
            return Failure {
                may_be_earlier: Keyring::can_supply(&error),
                error: to_store_error(error),
            };
        }
        PageError::Event { work, error, .. } => (work, error),
    };
    let name = &runner.name;
    if appended.positions.first().is_some_and(|&own| work.position >= own) {
        return StoreError::Inline(InlineError(refusal::for_caller(name, &error))).into();
    }
    let problem = format!(
        "the inline read model `{name}` cannot apply what another program keeps storing: {error}"
    );
    Failure { error: StoreError::Failed(problem), may_be_earlier: true }
}

fn to_store_error(error: Error) -> StoreError {
    match error.kind() {
        ErrorKind::Refused => StoreError::Refused(error.to_string()),
        _ => StoreError::Failed(error.to_string()),
    }
}

impl Runner {
    fn reads_any_of(&self, append: &Append) -> bool {
        append
            .all_events()
            .any(|(stream, event, _)| self.filter.matches(stream, event.event_type()))
    }
}
