//! A SQL read model, and how its event, query and lifecycle handlers are run.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::calls::Call;
use crate::config::Retry;
use crate::error::{Error, ErrorKind};
use crate::handler::outgoing::Sent;
use crate::handler::{
    Answer, EventContext, Host, MessageContext, QueryContext, QueryHandler, Services,
    TypedQueryHandler,
};
use crate::keyring::Keyring;
use crate::message::{AnyEvent, Metadata, downcast};
use crate::processor::handlers::{intercepted, lifecycle_context, sent_by, timer_for_effects};
use crate::processor::{
    HandlerSet, LifecycleHandler, ProcessorDefinition, ProcessorHandler, WorkError,
};
use crate::store::{Access, Session, Store};
use crate::telemetry::EVENTS;
use crate::work::{Timer, Work};

pub(crate) struct SqlModel {
    pub(super) handlers: Arc<HandlerSet>,
    /// The store whose database has the tables.
    pub store: Arc<dyn Store>,
}

impl SqlModel {
    pub(crate) fn new(handlers: HandlerSet, store: Arc<dyn Store>) -> Self {
        Self { handlers: Arc::new(handlers), store }
    }

    pub(crate) fn definition(&self) -> &ProcessorDefinition {
        &self.handlers.definition
    }

    pub(crate) async fn begin(
        &self,
        access: Access,
        patience: Duration,
    ) -> Result<Box<dyn Session>, Error> {
        let database = self.store.database().ok_or_else(Error::mismatch::<Self>)?;
        Ok(database.begin(access, patience).await?)
    }

    pub(super) async fn run_lifecycle_handlers(
        &self,
        host: &Arc<dyn Host>,
        session: &mut dyn Session,
        handlers: &[LifecycleHandler],
    ) -> Result<(), Error> {
        let call = |LifecycleHandler { info, call }: &LifecycleHandler| Call {
            name: info.name,
            handler: *call,
            arguments: lifecycle_context(host),
        };
        let calls = handlers.iter().map(call).collect();
        self.run(host.services(), session, &calls).await?.map(drop).map_err(|(_, error)| error)
    }

    pub(crate) async fn query<Q: Send + Sync + 'static, A: Send + 'static>(
        &self,
        handler: &QueryHandler,
        query: Arc<Q>,
        context: QueryContext,
    ) -> Result<A, Error> {
        let answer = downcast::<TypedQueryHandler<Q, A>>(&*handler.typed)?.answer;
        let services = Arc::clone(context.host.services());
        let call = Call {
            name: handler.info.name,
            handler: |model, (answer, query, context): &(Answer<Q, A>, Arc<Q>, _), lent| {
                answer(model, query, context, lent)
            },
            arguments: (answer, query, context),
        };
        let calls: Arc<[_]> = Arc::new([call]);
        let mut session = self.begin(Access::Read, services.settings.handler_timeout).await?;
        let outcome = self.run(&services, &mut *session, &calls).await?;
        session.roll_back().await?;
        outcome.map_err(|(_, error)| error)?.ok_or_else(Error::mismatch::<A>)
    }

    /// Runs the handlers of these events, and gives the timers for what they sent.
    pub(crate) async fn apply(
        &self,
        host: &Arc<dyn Host>,
        session: &mut dyn Session,
        works: &[Work],
    ) -> Result<Vec<Timer>, WorkError> {
        let services = host.services();
        let calls_of = |work: usize, event: &AnyEvent, message: MessageContext| {
            let is_replay = works[work].is_replay;
            let call = |handler: &ProcessorHandler| {
                let arguments = self.handlers.context(&message, event, handler, is_replay);
                let call = Call { name: handler.info.name, handler: handler.call, arguments };
                (call, (work, handler.retry))
            };
            self.handlers.of(event, is_replay).map(call).collect::<Vec<_>>()
        };
        let events = works.iter().enumerate().filter_map(|(at, work)| Some((at, work.event()?)));
        let events: Vec<_> = events.collect();
        if services.interceptors.is_empty() {
            let calls = events.iter().flat_map(|&(at, event)| {
                let host = Arc::clone(host);
                let metadata = Metadata::default();
                calls_of(at, event, MessageContext::of_event(host, event.clone(), metadata))
            });
            let started = Instant::now();
            let timers = self.run_handlers(services, session, works, calls.collect()).await;
            // One call runs the whole batch, so its events share the time.
            let each = started.elapsed() / u32::try_from(events.len().max(1)).unwrap_or(u32::MAX);
            let failure = timers.is_err().then_some(ErrorKind::Handler);
            for (_, event) in events.iter().filter(|_| failure.is_none() || works.len() == 1) {
                EVENTS.record_time(services.catalog.label_of(event.kind()), each, failure);
            }
            return timers;
        }
        let (mut timers, mut lacks) = (Vec::new(), Vec::new());
        for (at, event) in events {
            let retry = self.handlers.of(event, false).next().map(|first| first.retry);
            let retry = retry.unwrap_or_default();
            let actor = &self.handlers.actor;
            let delivered = intercepted(host, actor, event, retry, |message| {
                self.run_handlers(services, session, works, calls_of(at, event, message))
            });
            match delivered.await {
                Err(WorkError::Failed { error, retry, .. }) => {
                    return Err(WorkError::Failed { error, retry, at });
                }
                Err(WorkError::Outage(lack)) if Keyring::can_supply(&lack) => lacks.push(lack),
                outcome => timers.extend(outcome?),
            }
        }
        if lacks.is_empty() { Ok(timers) } else { Err(Keyring::needing_all(&lacks).into()) }
    }

    /// Each call comes with the index of its work in `works`, and its handler's retry settings.
    async fn run_handlers(
        &self,
        services: &Services,
        session: &mut dyn Session,
        works: &[Work],
        calls: Vec<(Call<EventContext, ()>, (usize, Retry))>,
    ) -> Result<Vec<Timer>, WorkError> {
        let (calls, origins): (Vec<_>, Vec<_>) = calls.into_iter().unzip();
        let calls = Arc::from(calls);
        let blame = |call: usize, error| {
            let (at, retry) = origins[call];
            WorkError::Failed { error, retry, at }
        };
        let outcome = self.run(services, session, &calls).await;
        outcome
            .map_err(|error| classify_failure(works, error))?
            .map_err(|(at, error)| blame(at, error))?;
        let mut sent: Vec<_> = calls.iter().map(|call| sent_by(&call.arguments)).collect();
        let encode = || {
            // Each is tried, so that one run finds every key that is needed.
            let outcomes: Vec<_> = sent.iter_mut().map(Sent::encode).collect();
            outcomes
                .into_iter()
                .enumerate()
                .try_for_each(|(rank, one)| one.map_err(|error| blame(rank, error)))
        };
        services.keyring.with_keys_within(&*self.store, encode).await??;
        let ranked = sent.into_iter().zip(calls.iter().zip(&origins)).enumerate();
        let timers = ranked.filter_map(|(rank, (sent, (call, &(work, _))))| {
            let sequence = &works[work].sequence;
            timer_for_effects(&call.arguments, sent, sequence, rank, crate::random::id)
        });
        Ok(timers.collect())
    }
}

/// Classifies a failure that no handler reported. A refusal, as by a deferred constraint, is blamed
/// on the middle of the batch, so that repeated halving finds the event. Anything else is an
/// outage.
pub(super) fn classify_failure(works: &[Work], error: Error) -> WorkError {
    if error.kind() == ErrorKind::Refused && !works.is_empty() {
        WorkError::Failed { error, retry: Retry::default(), at: works.len() / 2 }
    } else {
        WorkError::Outage(error)
    }
}
