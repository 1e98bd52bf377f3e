//! The handle through which a processor is watched and controlled.

use std::collections::BTreeSet;
use std::fmt;
use std::sync::Arc;
use std::time::SystemTime;

use futures_util::stream::{self, StreamExt, TryStreamExt};
use serde::Serialize;
use uuid::Uuid;

use super::answers::Answers;
use super::dewdrop::Dewdrop;
use super::tenant_access::{Destination, TenantAccess};
use crate::engine::processors::ProcessorGroup;
use crate::error::{Error, ErrorKind};
use crate::handler::Host;
use crate::message::Position;
use crate::processor::control::{Resegment, Rewind};
use crate::processor::definition::text_of;
use crate::processor::{DeadLetter, ProcessorStatus, Runner};
use crate::saga::record::RunningSaga;

/// How many runners a call works on at a time, when it covers many tenants.
const CONCURRENT_RUNNERS: usize = 8;

/// An event processor, a saga, a stored view or a SQL read model, on all the nodes that run it.
#[derive(Clone)]
pub struct Processor {
    app: Dewdrop,
    name: String,
}

/// The processor in one tenant.
struct TenantProcessor {
    host: Arc<dyn Host>,
    group: Arc<ProcessorGroup>,
}

impl Dewdrop {
    /// The processor, saga, stored view or SQL read model of this name, which by default is its struct's name.
    /// With tenants, `name` means the processor in every tenant at once, and `name@tenant` in one.
    ///
    /// # Errors
    /// With [`ErrorKind::NotFound`] if there is none.
    pub fn processor(&self, name: impl AsRef<str>) -> Result<Processor, Error> {
        let name = name.as_ref();
        let app = name
            .split_once('@')
            .map_or_else(|| Ok(self.clone()), |(_, tenant)| self.tenant(tenant))?;
        let processor = Processor { app, name: name.to_owned() };
        let names: BTreeSet<_> =
            processor.app.access.destinations().iter().flat_map(names_in).collect();
        if names.contains(processor.bare_name()) {
            return Ok(processor);
        }
        let message = format!("there is no processor {name:?}; there are {names:?}");
        Err(Error::new(ErrorKind::NotFound, message))
    }

    /// Every processor, saga, stored view and SQL read model, and `dewdrop-outbox`, which sends command
    /// handlers' follow-ups and scheduled messages. Each tenant's processors are listed separately.
    #[must_use]
    pub fn processors(&self) -> Vec<Processor> {
        let mut all = Vec::new();
        for destination in self.access.destinations() {
            let (app, suffix) = match (&self.access, &destination) {
                (TenantAccess::All(_), Destination::Tenant(one)) => {
                    (self.tenant(&one.name), format!("@{}", one.name))
                }
                _ => (Ok(self.clone()), String::new()),
            };
            let Ok(app) = app else { continue };
            let named = |name: String| Processor { app: app.clone(), name: name + &suffix };
            all.extend(names_in(&destination).into_iter().map(named));
        }
        all
    }
}

fn names_in(destination: &Destination) -> Vec<String> {
    match (destination.opened(), destination) {
        (Some(handle), _) => handle.engine.groups().map(|group| group.name.to_string()).collect(),
        (None, Destination::Tenant(tenant)) => tenant.processors(),
        (None, Destination::Engine(_)) => Vec::new(),
    }
}

impl Processor {
    /// The processor's name.
    #[must_use]
    pub fn name(&self) -> &str {
        &self.name
    }

    fn bare_name(&self) -> &str {
        self.name.split('@').next().unwrap_or_default()
    }

    async fn per_tenant(&self) -> Result<Vec<TenantProcessor>, Error> {
        let mut per_tenant = Vec::new();
        let name = self.bare_name();
        for destination in self.app.access.destinations() {
            // Looking at a tenant does not make it active; work that results from the call does.
            if !names_in(&destination).iter().any(|known| known == name) {
                continue;
            }
            let handle = destination.peek().await?;
            let group = handle.engine.groups().find(|group| *group.name == *name);
            per_tenant.extend(group.map(|group| TenantProcessor { host: handle, group }));
        }
        Ok(per_tenant)
    }

    /// Calls `action` for each of the processor's runners, in every tenant that the handle reaches.
    async fn each<T, F: Future<Output = Result<T, Error>>>(
        &self,
        action: impl Fn(Arc<Runner>, Arc<dyn Host>) -> F,
    ) -> Result<Vec<T>, Error> {
        let mut calls = Vec::new();
        for TenantProcessor { host, group } in self.per_tenant().await? {
            calls.extend(
                group.runners.iter().map(|runner| action(Arc::clone(runner), Arc::clone(&host))),
            );
        }
        stream::iter(calls).buffered(CONCURRENT_RUNNERS).try_collect().await
    }

    /// Stops the processor on every node, until [`Processor::start`]; a restart does not undo the
    /// stop. This returns once the handlers under way have ended.
    ///
    /// # Errors
    /// If the store fails, or the model is `inline`.
    pub async fn stop(&self) -> Result<(), Error> {
        self.each(async |runner, _| runner.set_stopped(true).await).await.map(drop)
    }

    /// Lets the processor go on from its checkpoint after a stop, or after a reset that did not
    /// finish.
    ///
    /// # Errors
    /// As [`Processor::stop`].
    pub async fn start(&self) -> Result<(), Error> {
        self.each(async |runner, _| runner.set_stopped(false).await).await.map(drop)
    }

    /// Runs the processor's `#[reset_handler]`, and has the processor handle the log again from the
    /// beginning. A stored view's tables are emptied. A stopped processor stays stopped.
    ///
    /// # Errors
    /// If the processor is a saga, or a SQL read model with no reset handler, or if the reset
    /// handler fails.
    pub async fn reset(&self) -> Result<(), Error> {
        self.reset_to(Position::START).await
    }

    /// As [`Processor::reset`], but the processor goes on after `position`.
    ///
    /// # Errors
    /// Also if the log does not reach that position, or the processor is a stored view.
    pub async fn reset_to(&self, position: Position) -> Result<(), Error> {
        self.rewind(Rewind::After(position), false).await
    }

    /// As [`Processor::reset`], but the processor goes on from the first event that is stamped
    /// with `time` or later. Finding that event takes a reading of the log up to there.
    ///
    /// # Errors
    /// As [`Processor::reset`].
    pub async fn reset_to_time(&self, time: SystemTime) -> Result<(), Error> {
        self.rewind(Rewind::Since(time), false).await
    }

    /// As [`Processor::reset_to`], also for a saga. Every running saga and its deadlines are
    /// dropped, and the handlers run again. What they sent the first time has no second effect,
    /// unless they now send it differently or to another aggregate.
    ///
    /// # Errors
    /// If the store fails, or the log does not reach that position.
    pub async fn force_reset_to(&self, position: Position) -> Result<(), Error> {
        self.rewind(Rewind::After(position), true).await
    }

    async fn rewind(&self, rewind: Rewind, is_forced: bool) -> Result<(), Error> {
        let name = &self.name;
        let per_tenant = self.per_tenant().await?;
        let runners = per_tenant.iter().flat_map(|one| &one.group.runners);
        match (runners.filter(|runner| runner.reads_log()).count(), rewind) {
            (0, _) => {
                return Err(Error::invalid(format!(
                    "`{name}` reads no log, so it has nothing to reset"
                )));
            }
            (2.., Rewind::After(position)) if position > Position::START => {
                return Err(Error::invalid(format!(
                    "`{name}` reads several logs, and a position belongs to one; reset it to a time"
                )));
            }
            _ => {}
        }
        for TenantProcessor { host, group } in per_tenant {
            if group.sagas.is_some() && !is_forced {
                return Err(Error::refused(format!(
                    "resetting the saga `{name}` would send everything again; use `force_reset_to` if you mean that"
                )));
            }
            if group.view.is_some() && !matches!(rewind, Rewind::After(Position::START)) {
                return Err(Error::invalid(format!(
                    "`{name}` is a stored view, whose rows need every event; use `reset()`"
                )));
            }
            let reset = Runner::reset(&group.runners, &host, rewind).await;
            reset.map_err(|error| error.during(format_args!("cannot reset `{name}`")))?;
        }
        Ok(())
    }

    /// Splits the segment with this index in two. The work pauses briefly.
    ///
    /// # Errors
    /// If there is no such segment, or there are 256 already.
    pub async fn split_segment(&self, index: usize) -> Result<(), Error> {
        self.each(async |runner, _| runner.resegment(Resegment::Split(index)).await).await.map(drop)
    }

    /// Merges the segment with this index and the next segment. The work pauses briefly.
    ///
    /// # Errors
    /// If there are no such segments.
    pub async fn merge_segment(&self, index: usize) -> Result<(), Error> {
        self.each(async |runner, _| runner.resegment(Resegment::Merge(index)).await).await.map(drop)
    }

    /// Returns once everything that was stored or due before this call is handled or parked.
    ///
    /// # Errors
    /// If the processor cannot catch up: it is stopped or full of dead letters, no node runs it, or
    /// a store keeps failing.
    pub async fn caught_up(&self) -> Result<(), Error> {
        let wait = async |runner: Arc<Runner>, host| {
            let now = runner.services.settings.clock.micros();
            runner.catch_up(&host, runner.source.feed.refresh_head().await?, now).await
        };
        self.each(wait).await.map(drop)
    }

    /// The processor's current status.
    ///
    /// # Errors
    /// If the store fails.
    pub async fn status(&self) -> Result<ProcessorStatus, Error> {
        self.each(async |runner, _| runner.status().await).await.map(ProcessorStatus::joined)
    }

    /// The processor's status now, and again each time that it differs, as seen at each poll of the
    /// store. The stream ends when the application shuts down.
    pub fn watch_status(&self) -> Answers<ProcessorStatus> {
        let next =
            async |(processor, mut last): (Self, Option<Result<ProcessorStatus, String>>)| loop {
                if last.is_some() {
                    tokio::time::sleep(processor.app.access.settings().poll_interval).await;
                }
                let status = processor.status().await;
                if status.as_ref().is_err_and(|error| {
                    matches!(error.kind(), ErrorKind::ShutDown | ErrorKind::NotFound)
                }) {
                    return None;
                }
                let latest = status.clone().map_err(|error| error.to_string());
                if last.replace(latest.clone()) != Some(latest) {
                    return Some((status, (processor, last)));
                }
            };
        Answers(stream::unfold((self.clone(), None), next).fuse().boxed())
    }

    /// The processor's dead letters, oldest first.
    ///
    /// # Errors
    /// If the store fails.
    pub async fn dead_letters(&self) -> Result<Vec<DeadLetter>, Error> {
        Ok(self.each(async |runner, _| runner.dead_letters().await).await?.concat())
    }

    /// Retries a dead letter, after the earlier letters of its sequence and before the later ones.
    /// This returns once the letters are handled or parked again.
    ///
    /// # Errors
    /// If there is no such letter, or the processor is not running.
    pub async fn retry_dead_letter(&self, id: Uuid) -> Result<(), Error> {
        match self.retry(&|letter| letter.id() == id).await? {
            0 => Err(self.no_letter(id)),
            _ => Ok(()),
        }
    }

    /// As [`Processor::retry_dead_letter`], for every letter.
    ///
    /// # Errors
    /// If the processor is not running.
    pub async fn retry_dead_letters(&self) -> Result<(), Error> {
        self.retry_dead_letters_matching(|_| true).await
    }

    /// As [`Processor::retry_dead_letter`], for each letter for which `predicate` holds.
    ///
    /// # Errors
    /// If the processor is not running.
    pub async fn retry_dead_letters_matching(
        &self,
        predicate: impl Fn(&DeadLetter) -> bool + Send + Sync,
    ) -> Result<(), Error> {
        self.retry(&predicate).await.map(drop)
    }

    async fn retry(
        &self,
        predicate: &(dyn Fn(&DeadLetter) -> bool + Sync),
    ) -> Result<usize, Error> {
        let retry = |runner: Arc<Runner>, host| async move {
            let letters = runner.letter_entries(predicate).await?;
            runner.retry(&host, &letters).await.map(|()| letters.len())
        };
        Ok(self.each(retry).await?.into_iter().sum())
    }

    /// Drops a dead letter for good. The letters behind it in its sequence then run.
    ///
    /// # Errors
    /// If there is no such letter.
    pub async fn discard_dead_letter(&self, id: Uuid) -> Result<(), Error> {
        let found = self.each(async |runner, _| runner.discard(id).await).await?;
        if found.contains(&true) { Ok(()) } else { Err(self.no_letter(id)) }
    }

    fn no_letter(&self, id: Uuid) -> Error {
        let message = format!("`{}` has no dead letter {id}; it may have been handled", self.name);
        Error::new(ErrorKind::NotFound, message)
    }

    /// Up to `limit` running sagas, in the order of their ids, starting after the id `after`. A
    /// processor that is not a saga has none.
    ///
    /// # Errors
    /// If the store fails.
    pub async fn sagas(
        &self,
        after: Option<&str>,
        limit: usize,
    ) -> Result<Vec<RunningSaga>, Error> {
        let mut all = Vec::new();
        for sagas in self.per_tenant().await?.into_iter().filter_map(|one| one.group.sagas.clone())
        {
            all.extend(sagas.list(after.unwrap_or_default(), limit).await?);
            all.sort_by(|a, b| a.id().cmp(b.id()));
            all.truncate(limit);
        }
        Ok(all)
    }

    /// The running sagas that have this association.
    ///
    /// # Errors
    /// If the store fails.
    pub async fn find_sagas(
        &self,
        property: &str,
        value: impl Serialize,
    ) -> Result<Vec<RunningSaga>, Error> {
        let mut all = Vec::new();
        let value = text_of(&value)?;
        for sagas in self.per_tenant().await?.into_iter().filter_map(|one| one.group.sagas.clone())
        {
            if let Some(value) = &value {
                all.extend(sagas.find(property, value).await?);
            }
        }
        Ok(all)
    }
}

impl fmt::Debug for Processor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Processor").field(&self.name).finish()
    }
}
