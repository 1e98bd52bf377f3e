//! The handlers of an event processor or a SQL read model, and the event processor's consumer.

use std::sync::Arc;
use std::time::Instant;

use async_trait::async_trait;
use tracing::Instrument;
use uuid::Uuid;

use super::consumer::{Consumer, WorkError};
use super::definition::{LifecycleHandler, ProcessorDefinition, ProcessorHandler};
use super::input::stored_field;
use super::runner::{Runner, actor_named};
use super::worker::Worker;
use crate::config::Retry;
use crate::error::{Error, ErrorKind};
use crate::handler::outgoing::Sent;
use crate::handler::{
    EventContext, Host, MessageContext, MessageKind, Outgoing, QueryContext, Services, Subject,
};
use crate::message::personal::NOT_A_KEY;
use crate::message::{AnyEvent, ByKind, Catalog, Erased, Metadata};
use crate::work::effect::derived_id;
use crate::work::timers::AT_ONCE;
use crate::work::{Item, Timer, Work};
use crate::{panics, telemetry};

pub(crate) struct HandlerSet {
    pub definition: Arc<ProcessorDefinition>,
    /// The processor's name in `Waits`, which finds handlers that wait for one another.
    pub actor: Arc<str>,
    pub component: Box<Erased>,
    /// For each kind of event, indexes into `definition.event_handlers`, by priority.
    by_kind: ByKind<Vec<usize>>,
    /// The handlers that take `&AnyEvent`, for events that have no entry in `by_kind`.
    of_any: Vec<usize>,
}

impl HandlerSet {
    pub(crate) fn new(
        definition: &Arc<ProcessorDefinition>,
        catalog: &Catalog,
    ) -> Result<Self, Error> {
        let handlers = &definition.event_handlers;
        let matching = |event| {
            let takes =
                |index: &usize| handlers[*index].event.is_none_or(|taken| Some(taken.id) == event);
            let mut indexes: Vec<_> = (0..handlers.len()).filter(takes).collect();
            indexes.sort_by_key(|&index| handlers[index].priority);
            indexes
        };
        let mut by_kind = ByKind::default();
        for event in handlers.iter().filter_map(|handler| handler.event) {
            if let Some(kind) = catalog.kind_of(event.id) {
                *by_kind.entry(kind) = Some(matching(Some(event.id)));
            }
        }
        Ok(Self {
            actor: actor_named(definition.spec.name),
            component: panics::catch(definition.rust_name, definition.new)?,
            by_kind,
            of_any: matching(None),
            definition: Arc::clone(definition),
        })
    }

    /// The handlers of an event, by priority.
    pub(crate) fn of(
        &self,
        event: &AnyEvent,
        is_replay: bool,
    ) -> impl Iterator<Item = &ProcessorHandler> + use<'_> {
        let indexes = self.by_kind.get(event.kind()).unwrap_or(&self.of_any);
        let handlers = indexes.iter().map(|&index| &self.definition.event_handlers[index]);
        handlers.filter(move |handler| handler.runs_in_replay || !is_replay)
    }

    /// A handler's context. Its effects have the same ids each time that the handler gets this
    /// event.
    pub(crate) fn context(
        &self,
        message: &MessageContext,
        event: &AnyEvent,
        handler: &ProcessorHandler,
        is_replay: bool,
    ) -> EventContext {
        let spec = &self.definition.spec;
        let outgoing =
            (!spec.is_inline).then(|| Outgoing::of(event.id(), [spec.name, handler.info.method()]));
        EventContext {
            message: message.clone(),
            event: event.clone(),
            position: event.position(),
            is_replay,
            outgoing,
        }
    }

    async fn run_handlers(
        &self,
        worker: &Worker,
        work: &mut Work,
        event: &AnyEvent,
        message: MessageContext,
    ) -> Result<(), WorkError> {
        let services = &worker.runner.services;
        let is_replay = work.is_replay;
        for (rank, handler) in self.of(event, is_replay).enumerate() {
            let name = handler.info.name;
            let method = handler.info.method();
            if work.done.iter().any(|done| done == method) {
                continue;
            }
            let context = self.context(&message, event, handler, is_replay);
            let blame = |error| WorkError::of_handler(error, handler.retry);
            let start = || (handler.call)(&*self.component, &context, &());
            let outcome = services.call_handler(&self.actor, name, start).await;
            outcome.map_err(|error| blame(failed(name, &error)))?;
            let id = || derived_id(event.id(), method);
            let mut sent = sent_by(&context);
            services.keyring.with_keys(|| sent.encode()).await?.map_err(blame)?;
            if let Some(timer) = timer_for_effects(&context, sent, &work.sequence, rank, id) {
                worker.hold_lease().await?;
                worker.put_timer(&timer).await?;
            }
            work.done.push(method.to_owned());
        }
        Ok(())
    }
}

#[async_trait]
impl Consumer for HandlerSet {
    fn handles(&self, event: &AnyEvent) -> bool {
        self.of(event, false).next().is_some()
    }

    fn sequence(&self, event: &AnyEvent) -> String {
        let field = self.of(event, false).find_map(|handler| {
            let name = handler.sequence_by?;
            let decoded = handler.event.and_then(|_| event.value().ok());
            let read = |value| match panics::catch(name, || (handler.sequence)(value)).flatten() {
                // A sequence is stored as it is, so events that go by a personal value all share one.
                Err(error) if error.to_string().contains(NOT_A_KEY) => Some(Some(name.to_owned())),
                outcome => outcome.ok(),
            };
            // An event that does not decode must still hold up its own sequence.
            let stored_name = || handler.event.map_or(name, |event| event.stored_name_of(name));
            decoded.and_then(read).unwrap_or_else(|| stored_field(event, stored_name()))
        });
        field.unwrap_or_else(|| event.sequence().to_owned())
    }

    async fn handle(&self, worker: &Worker, work: &mut Work) -> Result<(), WorkError> {
        let event = work.event().cloned().ok_or_else(Error::mismatch::<AnyEvent>)?;
        let first = self.of(&event, work.is_replay).next();
        match first.filter(|_| !worker.runner.source.observer.is_history(event.position())) {
            None => Ok(()),
            Some(first) => {
                event.keys().refresh().await?;
                intercepted(&worker.host, &self.actor, &event, first.retry, |message| {
                    self.run_handlers(worker, work, &event, message)
                })
                .await
            }
        }
    }

    fn keep_for_replay(&self, work: &mut Work) -> bool {
        let Some(event) = work.event().cloned() else { return false };
        let methods = |is_replay| self.of(&event, is_replay).map(|handler| handler.info.method());
        work.done.extend(methods(true).map(str::to_owned));
        methods(work.is_replay).any(|method| !work.done.iter().any(|done| done == method))
    }

    async fn reset(&self, host: &Arc<dyn Host>, _: &[Arc<Runner>]) -> Result<(), Error> {
        let context = lifecycle_context(host);
        for LifecycleHandler { info, call } in &self.definition.resets {
            let start = || call(&*self.component, &context, &());
            let outcome = host.services().call_handler(&self.actor, info.name, start).await;
            outcome.map_err(|error| failed(info.name, &error))?;
        }
        Ok(())
    }
}

/// Adds the handler's name to `error`, unless the text has it already.
pub(crate) fn failed(handler: &str, error: &Error) -> Error {
    if error.to_string().contains(handler) {
        return error.clone();
    }
    error.during(format_args!("`{handler}` failed"))
}

pub(crate) fn lifecycle_context(host: &Arc<dyn Host>) -> QueryContext {
    QueryContext { message: MessageContext::of_stored(crate::random::id(), Arc::clone(host), None) }
}

/// What a handler that has returned has sent.
pub(crate) fn sent_by(context: &EventContext) -> Sent {
    context.outgoing.as_ref().map(|outgoing| outgoing.close()).unwrap_or_default()
}

/// The timer that delivers a handler's effects, if it sent any. `rank` leads the timer's id, so
/// that the timers of one event fire in the order of their handlers.
pub(crate) fn timer_for_effects(
    context: &EventContext,
    sent: Sent,
    sequence: &str,
    rank: usize,
    id: impl FnOnce() -> Uuid,
) -> Option<Timer> {
    let effects = sent.into_effects();
    let is_history = context.host.services().observer.is_history(context.position);
    (!effects.is_empty() && !is_history).then(|| {
        let id = Uuid::from_u128((rank as u128) << 112 | id().as_u128() >> 16);
        let work = Work::new(id, sequence.to_owned(), context.position, Item::Effects(effects));
        Timer::new(AT_ONCE, context.position.into(), work)
    })
}

/// Delivers `event` inside the interceptors, whose refusal counts as a failed attempt.
pub(crate) async fn intercepted<T: Send, F: Future<Output = Result<T, WorkError>> + Send>(
    host: &Arc<dyn Host>,
    actor: &Arc<str>,
    event: &AnyEvent,
    retry: Retry,
    deliver: impl FnOnce(MessageContext) -> F + Send,
) -> Result<T, WorkError> {
    let mut message =
        MessageContext::of_event(Arc::clone(host), event.clone(), Metadata::default());
    let span = telemetry::span_of("event", event.event_type(), &mut message);
    let started = Instant::now();
    let Services { interceptors, catalog, waits, .. } = &**host.services();
    let outcome = async {
        if interceptors.is_empty() {
            return deliver(message).await;
        }
        let name = event.kind().map_or(event.event_type(), |kind| catalog.event_type(kind).name);
        let subject =
            Subject { kind: MessageKind::Event, name, payload: event.value().unwrap_or(event) };
        let wrapped = Box::pin(interceptors.wrap(subject, message, deliver));
        waits.run_as(actor, wrapped).await.map_err(|error| WorkError::of_handler(error, retry))?
    };
    let outcome = outcome.instrument(span).await;
    let failure = match &outcome {
        Ok(_) => None,
        Err(WorkError::Stopped) => Some(ErrorKind::Stopped),
        Err(WorkError::Outage(error) | WorkError::Failed { error, .. }) => Some(error.kind()),
    };
    telemetry::EVENTS.record(catalog.label_of(event.kind()), started, failure);
    outcome
}
