//! SQL read models: handlers whose statements commit together with the checkpoint.

use std::sync::Arc;
use std::time::Duration;

use super::calls::{EventCall, LifecycleCall, LifecycleHandlers, SqlQueryCall};
use crate::config::processor::Retry;
use crate::error::{Error, ErrorKind};
use crate::handler::context::{Host, MessageContext, QueryContext};
use crate::handler::query::{QueryHandler, TypedQueryHandler};
use crate::handler::services::Services;
use crate::message::any_event::AnyEvent;
use crate::message::downcast;
use crate::message::metadata::Metadata;
use crate::processor::consumer::WorkError;
use crate::processor::definition::ProcessorDefinition;
use crate::processor::handlers::{HandlerSet, intercepted, lifecycle_context, sent_from};
use crate::store::Store;
use crate::store::session::{Access, Session};
use crate::work::item::Work;
use crate::work::timers::Timer;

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

    pub(crate) async fn run_lifecycle_handlers(
        &self,
        host: &Arc<dyn Host>,
        session: &mut dyn Session,
        handlers: LifecycleHandlers,
    ) -> Result<(), Error> {
        let calls = 0..handlers(self.definition()).len();
        let calls =
            calls.map(|index| LifecycleCall(handlers, index, lifecycle_context(host))).collect();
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
        let calls: Arc<[_]> =
            Arc::new([SqlQueryCall { name: handler.info.name, answer, query, context }]);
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
            let call = |(index, handler)| {
                let context = self.handlers.context(&message, event, handler, is_replay);
                EventCall { handler: index, context, work }
            };
            self.handlers.of(event, is_replay).map(call).collect::<Vec<_>>()
        };
        let events = works.iter().enumerate().filter_map(|(at, work)| Some((at, work.event()?)));
        let events: Vec<_> = events.collect();
        if services.interceptors.is_empty() {
            let calls = events.iter().flat_map(|&(at, event)| {
                let (host, metadata) = (Arc::clone(host), Metadata::default());
                calls_of(at, event, MessageContext::of_event(host, event.clone(), metadata))
            });
            let started = std::time::Instant::now();
            let timers = self.run_handlers(services, session, works, calls.collect()).await;
            // One call runs the whole batch, so its events share the time.
            let each = started.elapsed() / u32::try_from(events.len().max(1)).unwrap_or(u32::MAX);
            let failure = timers.is_err().then_some(ErrorKind::Handler);
            for (_, event) in events.iter().filter(|_| failure.is_none() || works.len() == 1) {
                crate::telemetry::EVENTS.record_time(
                    services.catalog.label_of(event.kind()),
                    each,
                    failure,
                );
            }
            return timers;
        }
        let mut timers = Vec::new();
        for (at, event) in events {
            let retry = self.handlers.of(event, false).next().map(|(_, first)| first.retry);
            let delivered = intercepted(
                host,
                &self.handlers.actor,
                event,
                retry.unwrap_or_default(),
                |message| {
                    self.run_handlers(services, session, works, calls_of(at, event, message).into())
                },
            );
            match delivered.await {
                Err(WorkError::Failed { error, retry, .. }) => {
                    return Err(WorkError::Failed { error, retry, at });
                }
                outcome => timers.extend(outcome?),
            }
        }
        Ok(timers)
    }

    async fn run_handlers(
        &self,
        services: &Services,
        session: &mut dyn Session,
        works: &[Work],
        calls: Arc<[EventCall]>,
    ) -> Result<Vec<Timer>, WorkError> {
        let blame = |call: &EventCall, error| {
            let retry = self.definition().event_handlers[call.handler].retry;
            WorkError::Failed { error, retry, at: call.work }
        };
        let outcome = self.run(services, session, &calls).await;
        outcome
            .map_err(|error| suspect(works, error))?
            .map_err(|(at, error)| blame(&calls[at], error))?;
        let mut timers = Vec::new();
        for (rank, call) in calls.iter().enumerate() {
            let sent =
                sent_from(&call.context, &works[call.work].sequence, rank, crate::random::id);
            let sent = sent.map_err(|error| blame(call, error))?;
            timers.extend(sent);
        }
        Ok(timers)
    }
}

/// For a failure that no handler reported, such as a deferred constraint: halving the batch finds
/// its event.
pub(super) fn suspect(works: &[Work], error: Error) -> WorkError {
    if error.kind() == ErrorKind::Refused && !works.is_empty() {
        WorkError::Failed { error, retry: Retry::default(), at: works.len() / 2 }
    } else {
        WorkError::Outage(error)
    }
}
