//! One call of a handler, with its models lent to it.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;

use super::batch::Basis;
use super::destination::Streams;
use super::held::{Held, HeldModels};
use super::kind::{ModelKey, Wanted};
use super::lanes::LaneId;
use super::reading::Log;
use super::request::Request;
use crate::commit::decided::Accepted;
use crate::commit::job::Refusal;
use crate::commit::{CommandError, CommandHandler};
use crate::error::{Error, ErrorKind};
use crate::handler::MaybeAsync;
use crate::handler::model::{Arity, Models};
use crate::limits::MODEL_REPEATS;
use crate::message::{AnyEvent, Erased, Events, Verdict};
use crate::panics;
use crate::work::Rejection;

/// An `async` handler that takes longer gives up the log's lock, if its round has that.
const LOCKED_HANDLER: Duration = Duration::from_millis(50);

/// Why a command has no verdict.
pub(super) enum Stop {
    Refused(Refusal),
    /// Another lane has this model.
    Blocked(u64),
    /// The round has given up the log's lock for a long read, so the command had better start again.
    Unlocked,
    /// The whole round has failed. Unlike a refusal, that is not checked against the store.
    Failed(Error),
}

impl From<Refusal> for Stop {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

fn failed(error: Error) -> Stop {
    Stop::Refused(CommandError::Failed(error))
}

/// The held models of one command.
#[derive(Default)]
pub(super) struct Uses {
    /// The handler's own aggregate.
    pub own: Option<usize>,
    /// By parameter. `None` for one whose models depend on others.
    parameters: Vec<Option<Vec<usize>>>,
    /// How often each model has been named.
    counts: HashMap<ModelKey, usize>,
    total: usize,
}

impl Uses {
    /// Holds the aggregate, and the models that follow from the command alone.
    pub(super) fn hold(
        held: &mut HeldModels<'_>,
        lane: LaneId,
        request: &mut Request,
    ) -> Result<Self, Stop> {
        let decider = held.decider;
        let mut uses = Self::default();
        let selection = match request.selection.take() {
            Some(selection) => selection,
            None => decider.select_independent(request)?,
        };
        let own = decider.own_key(request).map_err(failed)?;
        if let Some((key, cells)) = own.zip(request.aggregate.as_ref()) {
            uses.counts.insert(key.clone(), 1);
            let blank = || Ok(cells.repository.blank(request.job.target()?)?.value);
            uses.own = Some(held.hold(key, 0, blank).map_err(failed)?);
        }
        for wanted in selection {
            let indexes = wanted.map(|wanted| uses.add(held, lane, request, wanted)).transpose()?;
            uses.parameters.push(indexes);
        }
        Ok(uses)
    }

    fn add(
        &mut self,
        held: &mut HeldModels<'_>,
        lane: LaneId,
        request: &Request,
        wanted: Vec<Wanted>,
    ) -> Result<Vec<usize>, Stop> {
        self.total += wanted.len();
        let hold = |Wanted { key, blank }| {
            if !held.has(&key) && !held.decider.lanes.lock().try_add(lane, key.lock(), request) {
                return Err(Stop::Blocked(key.lock()));
            }
            let count = self.counts.entry(key.clone()).or_default();
            *count += 1;
            if *count > MODEL_REPEATS {
                return Err(failed(Error::invalid(format!(
                    "`{}` would take the same model more than {MODEL_REPEATS} times; remove the repeats",
                    request.name
                ))));
            }
            held.hold(key, *count - 1, || Ok(blank)).map_err(failed)
        };
        wanted.into_iter().map(hold).collect()
    }

    fn all(&self) -> impl Iterator<Item = usize> {
        self.own.into_iter().chain(self.parameters.iter().flatten().flatten().copied())
    }

    /// To be called once the command's events are applied.
    pub(super) fn basis(&self, held: &HeldModels<'_>) -> Basis {
        let seen = || self.all().filter(|&at| self.own.is_none_or(|own| own == at));
        Basis {
            revision: self.own.and_then(|own| held.all[own].model.state.revision()),
            position: seen().map(|at| held.all[at].model.state.position).max().unwrap_or_default(),
            last_new: seen().filter_map(|at| held.all[at].last_applied).max(),
        }
    }
}

pub(super) struct Call<'a, 'd> {
    pub held: &'a mut HeldModels<'d>,
    pub log: &'a mut Log<'d>,
    pub lane: LaneId,
    pub request: &'a Request,
    pub uses: &'a mut Uses,
}

impl Call<'_, '_> {
    /// Runs the handler on the models as they are after the round's `new_events`, and encodes what
    /// it decided. `own` is the stream for a decision's own events, with its next revision.
    pub(super) async fn decide(
        mut self,
        new_events: &[AnyEvent],
        own: (Arc<str>, u64),
    ) -> Result<Accepted, Stop> {
        let handler = self.held.decider.handler_of(self.request);
        let mut models = Models(Vec::with_capacity(handler.models.len()));
        let verdict = self.lend_and_run(handler, &mut models, new_events).await;
        let lent = models.0.into_iter().zip(&handler.models).zip(&self.uses.parameters);
        for ((value, parameter), indexes) in lent {
            let values = match (parameter.arity, value) {
                (Arity::Slice { unpack, .. }, Some(list)) => unpack(list),
                (_, value) => value.into_iter().collect(),
            };
            for (value, &at) in values.into_iter().zip(indexes.iter().flatten()) {
                self.held.all[at].swap_value(value);
            }
        }
        // A handler that panicked or timed out may have changed a state through interior mutability.
        if matches!(&verdict, Err(Stop::Refused(CommandError::Failed(error))) if matches!(error.kind(), ErrorKind::Handler | ErrorKind::TimedOut))
        {
            self.uses.all().for_each(|at| self.held.all[at].is_torn = true);
        }
        Ok(self.encode(handler, verdict?, own).await?)
    }

    async fn lend_and_run(
        &mut self,
        handler: &CommandHandler,
        models: &mut Models,
        new_events: &[AnyEvent],
    ) -> Result<Verdict, Stop> {
        let Request { job, aggregate, stream, .. } = self.request;
        if let Some(refusal) = &job.refusal {
            return Err(CommandError::Rejected(Box::<Rejection>::clone(refusal) as _).into());
        }
        if let Some((own, cells)) = self.uses.own.zip(aggregate.as_ref()) {
            self.held.all[own].failure.clone().map(failed).map_or(Ok(()), Err)?;
            cells.repository.admit(stream, &self.held.all[own].model.state, job)?;
        }
        for (number, parameter) in handler.models.iter().enumerate() {
            if self.uses.parameters[number].is_none() {
                let earlier = (own_state(self.held, self.uses), &*models);
                let decider = self.held.decider;
                let wanted = decider.select(self.request, parameter, earlier, self.uses.total)?;
                let indexes = self.uses.add(self.held, self.lane, self.request, wanted)?;
                self.uses.parameters[number] = Some(indexes);
                let host = &job.context.message.host;
                let was_locked = self.log.lock.is_some();
                self.held.read(self.log, host, new_events).await.map_err(Stop::Failed)?;
                if was_locked && self.log.lock.is_none() && !self.request.has_restarted {
                    return Err(Stop::Unlocked);
                }
            }
            let indexes = self.uses.parameters[number].as_deref().unwrap_or_default();
            models.0.push(lend(self.held, parameter.arity, indexes)?);
        }
        job.context.outgoing.reopen();
        let name = handler.info.name;
        let state = own_state(self.held, self.uses);
        let decide = || (handler.decide)(state, &*job.command, &job.context, models);
        let call = match panics::catch(name, decide).flatten().map_err(failed)? {
            MaybeAsync::Ready(verdict) => return Ok(verdict),
            MaybeAsync::Pending(call) => call,
        };
        let actor = self.request.actor();
        let services = &self.held.decider.services;
        let mut call = pin!(services.waits.noting_stored(services.run_handler(&actor, name, call)));
        let early = match self.log.lock {
            Some(_) => tokio::time::timeout(LOCKED_HANDLER, &mut call).await.ok(),
            None => None,
        };
        let (verdict, stored) = match early {
            Some(outcome) => outcome,
            None => {
                self.log.lock = None;
                call.await
            }
        };
        check_stored(self.held, self.uses, name, &stored).map_err(Stop::Failed)?;
        verdict.map_err(failed)
    }

    async fn encode(
        &mut self,
        handler: &CommandHandler,
        verdict: Verdict,
        own: (Arc<str>, u64),
    ) -> Result<Accepted, Refusal> {
        let Request { job, aggregate, stream, .. } = self.request;
        let services = &*self.held.decider.services;
        let unlock = || self.log.lock = None;
        if let Some((own, cells)) = self.uses.own.zip(aggregate.as_ref()) {
            let revision = self.held.all[own].model.state.next_revision;
            let encode =
                |events: &Events| cells.repository.encode(stream, revision, events, &job.context);
            return Accepted::of(services, job, Some((stream, revision)), verdict, encode, unlock)
                .await;
        }
        let models = self.uses.all().map(|at| &self.held.all[at]).filter(|held| !held.is_missing());
        let aggregates = models.filter_map(|held| {
            let next = (&held.kind.cells()?.repository, held.model.state.next_revision);
            Some((Arc::clone(&held.key.1), next))
        });
        let streams = Streams { own, aggregates: aggregates.collect() };
        let encode =
            |events: &Events| streams.encode(services, handler.info.name, events, &job.context);
        Accepted::of(services, job, None, verdict, encode, unlock).await
    }
}

/// Fails if a handler has itself stored an event that one of its models folds. Its append would
/// conflict with that event, and each further run would store another.
fn check_stored(
    held: &HeldModels<'_>,
    uses: &Uses,
    name: &str,
    stored: &[AnyEvent],
) -> Result<(), Error> {
    for event in stored {
        for Held { kind, key, model, .. } in uses.all().map(|at| &held.all[at]) {
            if kind.matches(key, model, event)? {
                return Err(Error::new(
                    ErrorKind::Cycle,
                    format!(
                        "`{name}` has stored the {event} through another call, and its own model `{}` \
                         folds that, so nothing more was stored; return the event instead",
                        kind.name
                    ),
                ));
            }
        }
    }
    Ok(())
}

fn own_state<'a>(held: &'a HeldModels<'_>, uses: &Uses) -> &'a Erased {
    uses.own.map_or(&(), |own| &*held.all[own].model.state.value)
}

/// The argument for one parameter. Its models have no values until they are given back.
fn lend(
    held: &mut HeldModels<'_>,
    arity: Arity,
    indexes: &[usize],
) -> Result<Option<Box<Erased>>, Refusal> {
    for model in indexes.iter().map(|&at| &held.all[at]) {
        match (&model.failure, arity) {
            (Some(error), _) => return Err(CommandError::Failed(error.clone())),
            (None, _) if !model.is_missing() => {}
            (None, Arity::Optional) => return Ok(None),
            (None, _) => {
                let stream = model.key.1.to_string();
                return Err(CommandError::NotFound { stream, entity: None });
            }
        }
    }
    let mut values = indexes.iter().map(|&at| held.all[at].swap_value(Box::new(())));
    Ok(match arity {
        Arity::One | Arity::Optional => values.next(),
        Arity::Slice { pack, .. } => Some(pack(values.collect())),
    })
}
