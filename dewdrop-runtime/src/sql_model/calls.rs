//! Calls a SQL read model's handlers with the transaction that they borrow.

use std::any::Any;
use std::sync::Arc;

use tokio::sync::oneshot;

use super::table::Table;
use crate::error::Error;
use crate::handler::call::Step;
use crate::handler::context::{EventContext, QueryContext};
use crate::handler::services::Services;
use crate::message::Erased;
use crate::panics;
use crate::processor::definition::{Chore, ProcessorDefinition};
use crate::processor::reactions::{Reactions, failed};
use crate::store::session::{Loan, Session};

/// A call of a handler that owns its arguments, so that it can move to a thread that may block.
pub(super) trait Call: Send + Sync + 'static {
    type Output: Send + 'static;

    fn name(&self, reactions: &Reactions) -> &'static str;

    fn start<'a>(
        &'a self,
        model: &'a Erased,
        reactions: &Reactions,
        lent: &'a dyn Any,
    ) -> Result<Step<'a, Self::Output>, Error>;
}

pub(super) struct EventCall {
    pub reaction: usize,
    pub context: EventContext,
    /// The index of its work in the batch.
    pub work: usize,
}

impl Call for EventCall {
    type Output = ();

    fn name(&self, reactions: &Reactions) -> &'static str {
        reactions.definition.reactions[self.reaction].info.name
    }

    fn start<'a>(
        &'a self,
        model: &'a Erased,
        reactions: &Reactions,
        lent: &'a dyn Any,
    ) -> Result<Step<'a, ()>, Error> {
        (reactions.definition.reactions[self.reaction].call)(model, &self.context, lent)
    }
}

/// Which list of chores to run.
pub(crate) type Chores = fn(&ProcessorDefinition) -> &[Chore];

pub(super) struct ChoreCall(pub Chores, pub usize, pub QueryContext);

impl Call for ChoreCall {
    type Output = ();

    fn name(&self, reactions: &Reactions) -> &'static str {
        self.0(&reactions.definition)[self.1].info.name
    }

    fn start<'a>(
        &'a self,
        model: &'a Erased,
        reactions: &Reactions,
        lent: &'a dyn Any,
    ) -> Result<Step<'a, ()>, Error> {
        (self.0(&reactions.definition)[self.1].call)(model, &self.2, lent)
    }
}

pub(super) struct QueryCall<Q, A> {
    pub name: &'static str,
    pub answer: crate::handler::query::Answer<Q, A>,
    pub query: Arc<Q>,
    pub context: QueryContext,
}

impl<Q: Send + Sync + 'static, A: Send + 'static> Call for QueryCall<Q, A> {
    type Output = A;

    fn name(&self, _: &Reactions) -> &'static str {
        self.name
    }

    fn start<'a>(
        &'a self,
        model: &'a Erased,
        _: &Reactions,
        lent: &'a dyn Any,
    ) -> Result<Step<'a, A>, Error> {
        (self.answer)(model, &self.query, &self.context, lent)
    }
}

/// The last call's result, or the index and the error of the one that failed.
pub(super) type Outcome<T> = Result<Option<T>, (usize, Error)>;

impl Table {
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
        let reactions = &self.reactions;
        let lender = match session.loan() {
            Loan::Blocking(lender) => lender,
            Loan::Shared(lent) => {
                let mut last = None;
                for (index, call) in calls.iter().enumerate() {
                    let name = call.name(reactions);
                    let start = || call.start(&*reactions.component, reactions, lent);
                    let step = panics::catch(name, start).flatten();
                    match services.finish_handler(&reactions.actor, name, step).await {
                        Ok(output) => last = Some(output),
                        Err(error) => return Ok(Err((index, failed(name, &error)))),
                    }
                }
                return Ok(Ok(last));
            }
        };
        let (reactions, calls) = (Arc::clone(reactions), Arc::clone(calls));
        let (caller, mut outcome) = oneshot::channel();
        let task = move |lent: &dyn Any| {
            let make = |_, (index, call): (usize, &C)| {
                let name = call.name(&reactions);
                let start = || call.start(&*reactions.component, &reactions, lent);
                match panics::catch(name, start).flatten() {
                    Ok(Step::Ready(output)) => Ok(Some(output)),
                    Ok(Step::Pending(_)) => Err((index, Error::mismatch::<C>())),
                    Err(error) => Err((index, failed(name, &error))),
                }
            };
            drop(caller.send(calls.iter().enumerate().try_fold(None, make)));
        };
        let ran = lender.run(Box::new(task)).await;
        match outcome.try_recv() {
            // A failed statement may itself have ended the transaction.
            Ok(Err(failure)) => Ok(Err(failure)),
            outcome => ran.map_err(Error::from).and(outcome.map_err(|_| Error::mismatch::<C>())),
        }
    }
}
