//! SQL read models: handlers whose statements commit together with the checkpoint.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use tokio::sync::oneshot;

use crate::config::processor::Retry;
use crate::error::{Error, ErrorKind};
use crate::handler::call::Step;
use crate::handler::context::{EventContext, Host, MessageContext, QueryContext};
use crate::handler::query::{QueryHandler, TypedQueryHandler};
use crate::handler::services::Services;
use crate::message::any_event::AnyEvent;
use crate::message::metadata::Metadata;
use crate::message::{Erased, downcast};
use crate::panics;
use crate::processor::consumer::{Consumer, Setback};
use crate::processor::definition::{Chore, ProcessorDefinition};
use crate::processor::reactions::{Reactions, chore_context, failed, intercepted, sent_from};
use crate::processor::worker::{Entry, Progress, Worker};
use crate::store::Store;
use crate::store::session::{Access, Loan, Session};
use crate::work::item::Work;
use crate::work::timers::{AT_ONCE, Timer};

pub(crate) struct Table {
    reactions: Arc<Reactions>,
    /// The store whose database has the tables.
    pub store: Arc<dyn Store>,
}

/// A call of a handler that owns its arguments, so that it can move to a thread that may block.
trait Call: Send + Sync + 'static {
    type Output: Send + 'static;

    fn name(&self, reactions: &Reactions) -> &'static str;

    fn start<'a>(
        &'a self,
        model: &'a Erased,
        reactions: &Reactions,
        lent: &'a dyn Any,
    ) -> Result<Step<'a, Self::Output>, Error>;
}

struct EventCall {
    reaction: usize,
    context: EventContext,
    /// The index of its work in the batch.
    work: usize,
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

struct ChoreCall(Chores, usize, QueryContext);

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

struct QueryCall<Q, A> {
    name: &'static str,
    answer: crate::handler::query::Answer<Q, A>,
    query: Arc<Q>,
    context: QueryContext,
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
type Outcome<T> = Result<Option<T>, (usize, Error)>;

impl Table {
    pub(crate) fn new(reactions: Reactions, store: Arc<dyn Store>) -> Self {
        Self { reactions: Arc::new(reactions), store }
    }

    pub(crate) fn definition(&self) -> &ProcessorDefinition {
        &self.reactions.definition
    }

    pub(crate) async fn begin(
        &self,
        access: Access,
        patience: Duration,
    ) -> Result<Box<dyn Session>, Error> {
        let database = self.store.database().ok_or_else(Error::mismatch::<Self>)?;
        Ok(database.begin(access, patience).await?)
    }

    /// Makes the calls in turn. The outer error is the database's.
    async fn run<C: Call>(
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

    pub(crate) async fn run_chores(
        &self,
        host: &Arc<dyn Host>,
        session: &mut dyn Session,
        chores: Chores,
    ) -> Result<(), Error> {
        let calls = 0..chores(self.definition()).len();
        let calls = calls.map(|index| ChoreCall(chores, index, chore_context(host))).collect();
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
            Arc::new([QueryCall { name: handler.info.name, answer, query, context }]);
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
    ) -> Result<Vec<Timer>, Setback> {
        let services = host.services();
        let calls_of = |work: usize, event: &AnyEvent, message: MessageContext| {
            let is_replay = works[work].is_replay;
            let call = |(reaction, handler)| {
                let context = self.reactions.context(&message, event, handler, is_replay);
                EventCall { reaction, context, work }
            };
            self.reactions.of(event, is_replay).map(call).collect::<Vec<_>>()
        };
        let events = works.iter().enumerate().filter_map(|(at, work)| Some((at, work.event()?)));
        let events: Vec<_> = events.collect();
        if services.interceptors.is_empty() {
            let calls = events.iter().flat_map(|&(at, event)| {
                let (host, metadata) = (Arc::clone(host), Metadata::default());
                calls_of(at, event, MessageContext::of_event(host, event.clone(), metadata))
            });
            let started = std::time::Instant::now();
            let timers = self.react(services, session, works, calls.collect()).await;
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
            let retry = self.reactions.of(event, false).next().map(|(_, first)| first.retry);
            let delivered = intercepted(
                host,
                &self.reactions.actor,
                event,
                retry.unwrap_or_default(),
                |message| self.react(services, session, works, calls_of(at, event, message).into()),
            );
            match delivered.await {
                Err(Setback::Failed { error, retry, .. }) => {
                    return Err(Setback::Failed { error, retry, at });
                }
                outcome => timers.extend(outcome?),
            }
        }
        Ok(timers)
    }

    async fn react(
        &self,
        services: &Services,
        session: &mut dyn Session,
        works: &[Work],
        calls: Arc<[EventCall]>,
    ) -> Result<Vec<Timer>, Setback> {
        let blame = |call: &EventCall, error| {
            let retry = self.definition().reactions[call.reaction].retry;
            Setback::Failed { error, retry, at: call.work }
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
            timers.extend(sent.filter(|_| !services.is_given(call.context.position)));
        }
        Ok(timers)
    }

    /// Applies `works` and records `entry`, all or nothing.
    pub(crate) async fn commit(
        &self,
        worker: &Worker,
        works: &[Work],
        entry: &Entry,
    ) -> Result<(), Setback> {
        let mut session = self.begin(Access::Write, worker.runner.services.settings.lease).await?;
        match self.write(worker, &mut *session, works, entry).await {
            Ok(has_sent) => {
                session.commit().await.map_err(|error| suspect(works, error.into()))?;
                entry.mark.iter().for_each(|mark| worker.note_saved(mark));
                if has_sent {
                    worker.ring(AT_ONCE);
                }
                Ok(())
            }
            Err(setback) => {
                session.roll_back().await?;
                Err(setback)
            }
        }
    }

    async fn write(
        &self,
        worker: &Worker,
        session: &mut dyn Session,
        works: &[Work],
        entry: &Entry,
    ) -> Result<bool, Setback> {
        let runner = &worker.runner;
        let timers = self.apply(&worker.host, session, works).await?;
        let Progress { mark: known, saved, .. } = worker.progress();
        let mut standing = Err(Setback::Stopped);
        let advance = |ledger: &mut crate::processor::ledger::Ledger| {
            let Some(segment) = worker.segment_in(ledger, &saved) else { return };
            standing = if known.is_before(&segment.mark) {
                let message = "a commit whose reply was lost has been stored";
                Err(Setback::Outage(Error::new(ErrorKind::Conflict, message)))
            } else {
                Ok(())
            };
            segment.advance(entry.mark.as_ref().unwrap_or(&known));
        };
        runner.ledger.update_in(session, advance).await.map_err(|error| suspect(works, error))?;
        standing?;
        for timer in &timers {
            session.change_slot(runner.timers.shelf.writing(timer.key(), None, timer)?).await?;
        }
        for change in &entry.changes {
            session.change_slot(change.clone()).await?;
        }
        Ok(!timers.is_empty())
    }
}

/// For a failure that no handler reported, such as a deferred constraint: halving the batch finds
/// its event.
fn suspect(works: &[Work], error: Error) -> Setback {
    if error.kind() == ErrorKind::Refused && !works.is_empty() {
        Setback::Failed { error, retry: Retry::default(), at: works.len() / 2 }
    } else {
        Setback::Outage(error)
    }
}

#[async_trait]
impl Consumer for Table {
    fn handles(&self, event: &AnyEvent) -> bool {
        self.reactions.handles(event)
    }

    fn sequence(&self, event: &AnyEvent) -> String {
        self.reactions.sequence(event)
    }

    /// Its events are applied by [`Table::commit`].
    async fn handle(&self, _: &Worker, _: &mut Work) -> Result<(), Setback> {
        Ok(())
    }

    fn table(&self) -> Option<&Table> {
        Some(self)
    }
}
