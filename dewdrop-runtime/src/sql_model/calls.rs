//! Calls a SQL read model's handlers with the transaction that they borrow.

use std::any::Any;
use std::sync::Arc;

use tokio::sync::oneshot;

use super::model::SqlModel;
use crate::error::Error;
use crate::handler::call::MaybeAsync;
use crate::handler::context::{EventContext, QueryContext};
use crate::handler::services::Services;
use crate::message::Erased;
use crate::panics;
use crate::processor::definition::{LifecycleHandler, ProcessorDefinition};
use crate::processor::handlers::{HandlerSet, failed};
use crate::store::session::{HandlerConnection, Session};

/// A call of a handler that owns its arguments, so that it can move to a thread that may block.
pub(super) trait Call: Send + Sync + 'static {
    type Output: Send + 'static;

    fn name(&self, handlers: &HandlerSet) -> &'static str;

    fn start<'a>(
        &'a self,
        model: &'a Erased,
        handlers: &HandlerSet,
        lent: &'a dyn Any,
    ) -> Result<MaybeAsync<'a, Self::Output>, Error>;
}

pub(super) struct EventCall {
    pub handler: usize,
    pub context: EventContext,
    /// The index of its work in the batch.
    pub work: usize,
}

impl Call for EventCall {
    type Output = ();

    fn name(&self, handlers: &HandlerSet) -> &'static str {
        handlers.definition.event_handlers[self.handler].info.name
    }

    fn start<'a>(
        &'a self,
        model: &'a Erased,
        handlers: &HandlerSet,
        lent: &'a dyn Any,
    ) -> Result<MaybeAsync<'a, ()>, Error> {
        (handlers.definition.event_handlers[self.handler].call)(model, &self.context, lent)
    }
}

/// Which list of chores to run.
pub(crate) type LifecycleHandlers = fn(&ProcessorDefinition) -> &[LifecycleHandler];

pub(super) struct LifecycleCall(pub LifecycleHandlers, pub usize, pub QueryContext);

impl Call for LifecycleCall {
    type Output = ();

    fn name(&self, handlers: &HandlerSet) -> &'static str {
        self.0(&handlers.definition)[self.1].info.name
    }

    fn start<'a>(
        &'a self,
        model: &'a Erased,
        handlers: &HandlerSet,
        lent: &'a dyn Any,
    ) -> Result<MaybeAsync<'a, ()>, Error> {
        (self.0(&handlers.definition)[self.1].call)(model, &self.2, lent)
    }
}

pub(super) struct SqlQueryCall<Q, A> {
    pub name: &'static str,
    pub answer: crate::handler::query::Answer<Q, A>,
    pub query: Arc<Q>,
    pub context: QueryContext,
}

impl<Q: Send + Sync + 'static, A: Send + 'static> Call for SqlQueryCall<Q, A> {
    type Output = A;

    fn name(&self, _: &HandlerSet) -> &'static str {
        self.name
    }

    fn start<'a>(
        &'a self,
        model: &'a Erased,
        _: &HandlerSet,
        lent: &'a dyn Any,
    ) -> Result<MaybeAsync<'a, A>, Error> {
        (self.answer)(model, &self.query, &self.context, lent)
    }
}

/// The last call's result, or the index and the error of the one that failed.
pub(super) type Outcome<T> = Result<Option<T>, (usize, Error)>;

impl SqlModel {
    /// Makes the calls in turn. The outer error is the database's.
    pub(super) async fn run<C: Call>(
        &self,
        services: &Services,
        session: &mut dyn Session,
        calls: &Arc<[C]>,
    ) -> Result<Outcome<C::Output>, Error> {
        let outcome = self.lend(services, session, calls).await?;
        session.review(outcome.as_ref().err().map(|(_, error)| error)).await?;
        Ok(outcome)
    }

    async fn lend<C: Call>(
        &self,
        services: &Services,
        session: &mut dyn Session,
        calls: &Arc<[C]>,
    ) -> Result<Outcome<C::Output>, Error> {
        let handlers = &self.handlers;
        let blocking = match session.for_handlers() {
            HandlerConnection::Blocking(blocking) => blocking,
            HandlerConnection::Shared(lent) => {
                let mut last = None;
                for (index, call) in calls.iter().enumerate() {
                    let name = call.name(handlers);
                    let start = || call.start(&*handlers.component, handlers, lent);
                    let step = panics::catch(name, start).flatten();
                    match services.finish_handler(&handlers.actor, name, step).await {
                        Ok(output) => last = Some(output),
                        Err(error) => return Ok(Err((index, failed(name, &error)))),
                    }
                }
                return Ok(Ok(last));
            }
        };
        let (handlers, calls) = (Arc::clone(handlers), Arc::clone(calls));
        let (caller, mut outcome) = oneshot::channel();
        let task = move |lent: &dyn Any| {
            let make = |_, (index, call): (usize, &C)| {
                let name = call.name(&handlers);
                let start = || call.start(&*handlers.component, &handlers, lent);
                match panics::catch(name, start).flatten() {
                    Ok(MaybeAsync::Ready(output)) => Ok(Some(output)),
                    Ok(MaybeAsync::Pending(_)) => Err((index, Error::mismatch::<C>())),
                    Err(error) => Err((index, failed(name, &error))),
                }
            };
            drop(caller.send(calls.iter().enumerate().try_fold(None, make)));
        };
        let ran = blocking.run(Box::new(task)).await;
        match outcome.try_recv() {
            // A failed statement may itself have ended the transaction.
            Ok(Err(failure)) => Ok(Err(failure)),
            outcome => ran.map_err(Error::from).and(outcome.map_err(|_| Error::mismatch::<C>())),
        }
    }
}
