//! A step: the handlers that one event, deadline or refusal runs in one record.

use std::sync::Arc;

use uuid::Uuid;

use super::associations::{Association, Moment};
use super::context::{Change, SagaContext};
use super::definition::{SagaCall, SagaHandler, Trigger};
use super::draft::{Draft, Edit};
use super::record::{Deadline, SagaRecord};
use super::route::Route;
use super::saga_type::SagaType;
use crate::config::Retry;
use crate::error::Error;
use crate::handler::{EventContext, MessageContext, Outgoing, Services};
use crate::keyring::is_key_outage;
use crate::limits::SLOT_BYTES;
use crate::message::{AnyEvent, Cause};
use crate::processor::WorkError;
use crate::processor::handlers::{failed, intercepted};
use crate::processor::worker::{Next, Worker};
use crate::work::effect::derived_id;
use crate::work::{Action, Effect, Rejection, Work};

/// JSON takes at most this many bytes for one byte of text.
const ESCAPED_BYTES: usize = 6;

/// Who gets an event through one of its matches.
#[derive(Clone, PartialEq)]
pub(super) struct Takers {
    pub sagas: Vec<Uuid>,
    /// Whether a saga starts if none has the association.
    pub may_start: bool,
}

pub(super) enum Task {
    /// The takers are in the order of the route's matches.
    Event(Arc<Route>, Vec<Takers>),
    Deadline {
        saga: Uuid,
        deadline: Deadline,
    },
    Rejection {
        saga: Uuid,
        handler: usize,
        effect: Effect,
        rejection: Box<Rejection>,
    },
    /// The event or the record cannot be read.
    Unreadable(Error, Retry),
}

/// How often a step is tried before it counts as failed.
#[derive(Clone, Copy)]
pub(super) enum Tries {
    /// As the retry settings say, with the pauses in place. A handler may associate any value, so
    /// only waiting for it keeps the routing of later events exact.
    InPlace,
    /// Once, after this many failed attempts.
    OnceAfter(u32),
}

pub(super) struct Failure {
    pub error: Error,
    pub attempts: u32,
    pub next: Next,
}

pub(super) type StepResult = Result<Draft, Failure>;

/// A step has its own handle on the record, so that it can run while others are stored.
pub(super) struct Step<'a> {
    pub sagas: &'a SagaType,
    pub worker: &'a Worker,
    pub record: Arc<SagaRecord>,
    /// About how many bytes the record has.
    pub size: usize,
    pub work: Work,
    pub task: Task,
}

impl Step<'_> {
    pub(super) async fn run(self, tries: Tries) -> Result<StepResult, WorkError> {
        let mut attempts = if let Tries::OnceAfter(before) = tries { before } else { 0 };
        loop {
            attempts = attempts.saturating_add(1);
            let (error, retry) = match self.attempt().await {
                Err(WorkError::Failed { error, retry, .. }) => (error, retry),
                outcome => return outcome.map(Ok),
            };
            match (self.worker.after_failure(&self.work, &error, attempts, retry)?, tries) {
                (Next::Retry(pause), Tries::InPlace) => {
                    self.worker.pause_before_retry(&self.work, &error, attempts, pause).await?;
                }
                (next, _) => return Ok(Err(Failure { error, attempts, next })),
            }
        }
    }

    fn services(&self) -> &Services {
        &self.worker.runner.services
    }

    async fn attempt(&self) -> Result<Draft, WorkError> {
        let _attempt = self.worker.begin_attempt().await?;
        let handlers = &self.sagas.definition.handlers;
        let host = &self.worker.host;
        let mut draft = Draft::default();
        match &self.task {
            Task::Unreadable(error, retry) => {
                return Err(WorkError::of_handler(error.clone(), *retry));
            }
            Task::Event(route, takers) => {
                let event = self.work.event().ok_or_else(Error::mismatch::<AnyEvent>)?;
                event.keys().refresh().await?;
                let retry = self.sagas.retry_of(route);
                let deliver = |message| self.deliver(event, route, takers, message);
                let actor = &self.worker.runner.actor;
                draft = intercepted(host, actor, event, retry, deliver).await?;
            }
            Task::Deadline { saga, deadline } => {
                let Deadline { id, name, cause, .. } = deadline;
                let handler = self.sagas.deadline_handler(name)?;
                draft.saga(&self.record, *saga)?.push(Edit::Fire(*id));
                let message = MessageContext::of_stored(*id, Arc::clone(host), Some(cause));
                let call = SagaCall { message, event: None, refused: None };
                self.call(&mut draft, *saga, handler, call).await?;
            }
            Task::Rejection { saga, handler, effect, rejection } => {
                let handler = &handlers[*handler];
                let (Trigger::Rejection(taken), Action::Send(sent)) =
                    (&handler.trigger, &effect.action)
                else {
                    return Err(Error::mismatch::<Rejection>().into());
                };
                let decode = || taken.decode(sent.payload.get().as_bytes());
                let refused = Some((
                    self.services().keyring.with_keys(decode).await??,
                    Rejection::clone(rejection),
                ));
                let message =
                    MessageContext::of_stored(effect.id, Arc::clone(host), sent.cause.as_ref());
                self.call(&mut draft, *saga, handler, SagaCall { message, event: None, refused })
                    .await?;
            }
        }
        self.check_size(&draft)?;
        Ok(draft)
    }

    async fn deliver(
        &self,
        event: &AnyEvent,
        route: &Route,
        takers: &[Takers],
        message: MessageContext,
    ) -> Result<Draft, WorkError> {
        let definition = &self.sagas.definition;
        let context = EventContext {
            message: message.clone(),
            event: event.clone(),
            position: event.position(),
            is_replay: self.work.is_replay,
            outgoing: None,
        };
        let mut draft = Draft::default();
        for (found, takers) in route.matches.iter().zip(takers) {
            let handler = self.sagas.handler_of(found).ok_or_else(Error::mismatch::<Route>)?;
            let association = &found.association;
            let mut sagas = draft.holders(association, takers.sagas.clone());
            if sagas.is_empty() && takers.may_start {
                let name = definition.spec.name;
                let id = derived_id(event.id(), format_args!("{name} {}", association.property));
                let state = self.services().keyring.with_keys(|| self.sagas.new_state()).await??;
                draft.start(
                    id,
                    self.services().settings.clock.micros(),
                    state,
                    association.clone(),
                );
                sagas.push(id);
            }
            for saga in sagas {
                let event = Some(context.clone());
                let call = SagaCall { message: message.clone(), event, refused: None };
                self.call(&mut draft, saga, handler, call).await?;
            }
        }
        Ok(draft)
    }

    async fn call(
        &self,
        draft: &mut Draft,
        saga: Uuid,
        handler: &SagaHandler,
        call: SagaCall,
    ) -> Result<(), WorkError> {
        let outcome = self.try_call(draft, saga, handler, call).await;
        outcome.map_err(|error| match is_key_outage(&error) {
            true => WorkError::Outage(error),
            false => WorkError::of_handler(failed(handler.info.name, &error), handler.retry),
        })
    }

    async fn try_call(
        &self,
        draft: &mut Draft,
        id: Uuid,
        handler: &SagaHandler,
        mut call: SagaCall,
    ) -> Result<(), Error> {
        let saga = draft.saga(&self.record, id)?;
        let keyring = &self.services().keyring;
        let decode = || self.sagas.decode_state(&saga.state, &self.work.sequence);
        let mut state = keyring.with_keys(decode).await??;

        let seed = derived_id(id, format_args!("{} {}", call.message_id(), handler.info.method()));
        let outgoing = Outgoing::of(seed, ["", ""]);
        call.event.iter_mut().for_each(|event| event.outgoing = Some(Arc::clone(&outgoing)));
        let mut context =
            SagaContext { message: call.message.clone(), outgoing, changes: Vec::new() };
        let actor = &self.worker.runner.actor;
        self.services()
            .call_handler(actor, handler.info.name, || {
                (handler.call)(&mut *state.value, &call, &mut context)
            })
            .await?;

        let mut sent = context.outgoing.close();
        let encode = || sent.encode().and_then(|()| self.sagas.encode_state(&state, &saga.state));
        saga.state = keyring.with_keys(encode).await??;
        let changes = context.changes.into_iter().chain(handler.ends.then_some(Change::End));
        for (number, change) in changes.enumerate() {
            // A saga that has ended has no use for a change, and so no fault with it.
            if saga.has_ended() {
                break;
            }
            let id = || derived_id(seed, format_args!("change {number}"));
            self.edit_for(change, id, || call.cause())?
                .into_iter()
                .for_each(|edit| saga.push(edit));
        }
        saga.check_limits(&self.record)?;
        // A deadline has no position in the log, so it counts as history only while every position
        // does.
        let position = self.work.event().map_or(u64::MAX.into(), AnyEvent::position);
        if !self.services().observer.is_history(position) {
            draft.effects.extend(sent.into_effects().into_iter().map(|effect| (id, effect)));
        }
        Ok(())
    }

    /// `None` for a change that names no value.
    fn edit_for(
        &self,
        change: Change,
        id: impl Fn() -> Uuid,
        cause: impl Fn() -> Cause,
    ) -> Result<Option<Edit>, Error> {
        Ok(match change {
            Change::Associate(property, value) => {
                value?.map(|value| Edit::Associate(Association { property, value }, id()))
            }
            Change::Dissociate(property, value) => {
                value?.map(|value| Edit::Dissociate(Association { property, value }))
            }
            Change::Schedule(name, due) => {
                self.sagas.deadline_handler(&name)?;
                let order = self.sagas.timers.next_order(self.services().settings.clock.micros());
                Some(Edit::Schedule(Deadline { id: id(), name, due, order, cause: cause() }))
            }
            Change::Cancel(name) => {
                if let Err(error) = self.sagas.deadline_handler(&name) {
                    tracing::warn!(%error, "a saga cancels a deadline that has no handler; check its name");
                }
                Some(Edit::Cancel(name))
            }
            Change::End => Some(Edit::End),
        })
    }

    /// Fails if the draft would make its record too large to store. A commit has many steps, so it
    /// could not say which one is to blame.
    fn check_size(&self, draft: &Draft) -> Result<(), Error> {
        if (self.size + draft.growth(&self.record)).saturating_mul(ESCAPED_BYTES) <= SLOT_BYTES {
            return Ok(());
        }
        let key = &self.work.sequence;
        let mut record = SagaRecord::clone(&self.record);
        draft.clone().apply(&mut record, key, &moment_of(self.worker, &self.work), true);
        self.sagas.records.putting(key.clone(), &record).map(drop)
    }
}

/// The name of the worker's log, as records have it.
pub(super) fn log_of(worker: &Worker) -> &str {
    worker.runner.context.as_deref().unwrap_or_default()
}

pub(super) fn moment_of(worker: &Worker, work: &Work) -> Moment {
    Moment { log: log_of(worker).to_owned(), place: work.place() }
}
