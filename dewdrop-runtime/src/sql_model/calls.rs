//! Calls a SQL read model's handlers with the transaction that they borrow.

use std::any::Any;
use std::sync::Arc;

use tokio::sync::oneshot;

use super::model::SqlModel;
use crate::error::Error;
use crate::handler::{MaybeAsync, Services};
use crate::panics;
use crate::processor::HandlerFn;
use crate::processor::handlers::failed;
use crate::store::{HandlerConnection, Session};

/// A call of a handler that owns its arguments, so that it can move to a thread that may block.
pub(super) struct Call<A, T> {
    pub name: &'static str,
    pub handler: HandlerFn<A, T>,
    pub arguments: A,
}

/// The last call's result, or the index and the error of the call that failed.
pub(super) type CallsResult<T> = Result<Option<T>, (usize, Error)>;

impl SqlModel {
    /// Makes the calls in order, up to the first failure. The outer error is the database's.
    pub(super) async fn run<A: Send + Sync + 'static, T: Send + 'static>(
        &self,
        services: &Services,
        session: &mut dyn Session,
        calls: &Arc<[Call<A, T>]>,
    ) -> Result<CallsResult<T>, Error> {
        let outcome = self.call_with_connection(services, session, calls).await?;
        session.review(outcome.as_ref().err().map(|(_, error)| error)).await?;
        Ok(outcome)
    }

    async fn call_with_connection<A: Send + Sync + 'static, T: Send + 'static>(
        &self,
        services: &Services,
        session: &mut dyn Session,
        calls: &Arc<[Call<A, T>]>,
    ) -> Result<CallsResult<T>, Error> {
        let handlers = &self.handlers;
        let blocking = match session.for_handlers() {
            HandlerConnection::Blocking(blocking) => blocking,
            HandlerConnection::Shared(lent) => {
                let mut last = None;
                for (index, &Call { name, handler, ref arguments }) in calls.iter().enumerate() {
                    let start = || handler(&*handlers.component, arguments, lent);
                    match services.call_handler(&handlers.actor, name, start).await {
                        Ok(output) => last = Some(output),
                        Err(error) => return Ok(Err((index, failed(name, &error)))),
                    }
                }
                return Ok(Ok(last));
            }
        };
        let handlers = Arc::clone(handlers);
        let calls = Arc::clone(calls);
        let (caller, mut outcome) = oneshot::channel();
        let task = move |lent: &dyn Any| {
            let make = |_, (index, &Call { name, handler, ref arguments })| {
                let start = || handler(&*handlers.component, arguments, lent);
                match panics::catch(name, start).flatten() {
                    Ok(MaybeAsync::Ready(output)) => Ok(Some(output)),
                    Ok(MaybeAsync::Pending(_)) => Err((index, Error::mismatch::<T>())),
                    Err(error) => Err((index, failed(name, &error))),
                }
            };
            drop(caller.send(calls.iter().enumerate().try_fold(None, make)));
        };
        let ran = blocking.run(Box::new(task)).await;
        match outcome.try_recv() {
            // The handler's error comes before that of `ran`, since its failed statement may itself
            // have ended the transaction.
            Ok(Err(failure)) => Ok(Err(failure)),
            outcome => ran.map_err(Error::from).and(outcome.map_err(|_| Error::mismatch::<T>())),
        }
    }
}
