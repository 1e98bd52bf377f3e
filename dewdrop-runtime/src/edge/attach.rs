//! Processors that are added while the application runs, and events that come from no log.

use std::sync::{Arc, Weak};

use async_trait::async_trait;

use super::Edge;
use crate::engine::Engine;
use crate::engine::processors::ProcessorGroup;
use crate::error::Error;
use crate::handler::Host;
use crate::message::{AnyEvent, Position};
use crate::processor::worker::Worker;
use crate::processor::{Arrival, Consumer, ProcessorSpec, Runner, RunnerParts, WorkError};
use crate::store::{EventData, Filter, RecordedEvent};
use crate::work::timers::AT_ONCE;
use crate::work::{Timer, Work};

/// Takes a processor's events to another system.
#[async_trait]
pub trait Sink: Send + Sync + 'static {
    /// Whether the sink takes an event that the processor's filter matches.
    fn takes(&self, edge: &Edge, event: &AnyEvent) -> bool;

    /// Delivers one event. An error of the kind `Store` is retried in place for as long as it
    /// lasts. Any other error counts as an attempt, and leads to a dead letter.
    async fn deliver(&self, edge: &Edge, event: &AnyEvent) -> Result<(), Error>;
}

struct Attached<S> {
    sink: S,
    /// Weak, since the engine holds its processors and a cycle would never be freed.
    engine: Weak<Engine>,
}

#[async_trait]
impl<S: Sink> Consumer for Attached<S> {
    fn handles(&self, event: &AnyEvent) -> bool {
        self.engine.upgrade().map(Edge::around).is_some_and(|edge| self.sink.takes(&edge, event))
    }

    async fn handle(&self, worker: &Worker, work: &mut Work) -> Result<(), WorkError> {
        let edge = self.engine.upgrade().map(Edge::around).ok_or_else(Error::shut_down)?;
        let delivery = self.sink.deliver(&edge, work.event().ok_or_else(Error::shut_down)?);
        let Runner { services, actor, name, .. } = &*worker.runner;
        Ok(services.run_handler(actor, name, delivery).await?)
    }
}

impl Edge {
    /// Adds a processor on this node. Its name must be free.
    pub async fn attach(
        &self,
        name: &str,
        filter: Filter,
        starts_at_end: bool,
        sink: impl Sink,
    ) -> Result<(), Error> {
        let engine = &self.handle.engine;
        engine.check_name_is_free(name)?;
        let spec = ProcessorSpec::plain("", starts_at_end);
        let consumer = Arc::new(Attached { sink, engine: Arc::downgrade(engine) });
        let parts = RunnerParts {
            name: name.into(),
            spec,
            consumer,
            filter,
            source: None,
            timers: None,
            inputs: None,
        };
        let runner = Runner::new(&engine.services, parts);
        runner.prepare(&self.handle.detached(), Arrival::Attached).await?;
        engine.attach(ProcessorGroup::of(name.into(), vec![runner]))
    }

    /// Whether a processor of this name is attached on this node.
    #[must_use]
    pub fn has_attached(&self, name: &str) -> bool {
        self.handle.engine.attached.lock().iter().any(|group| *group.name == *name)
    }

    /// Ends an attached processor on this node, once its handler under way has finished.
    pub fn detach(&self, name: &str) {
        let mut attached = self.handle.engine.attached.lock();
        let gone = attached.extract_if(.., |group| *group.name == *name);
        gone.for_each(|group| group.runners.iter().for_each(|runner| runner.detached.cancel()));
    }

    /// Ends an attached processor on every node, and removes its checkpoint and its dead letters.
    pub async fn forget(&self, name: &str) -> Result<(), Error> {
        let attached =
            self.handle.engine.attached.lock().iter().find(|group| *group.name == *name).cloned();
        for runner in attached.iter().flat_map(|group| &group.runners) {
            runner.set_stopped(true).await?;
            self.detach(name);
            runner.forget().await?;
        }
        Ok(())
    }

    /// The runner of a processor that may be given events from outside the log.
    fn fed(&self, processor: &str) -> Result<&Arc<Runner>, Error> {
        let mut groups = self.handle.engine.declared.iter();
        let group = groups.find(|group| *group.name == *processor && group.sagas.is_none());
        let runner = group.and_then(|group| group.runners.first());
        runner.filter(|runner| !runner.is_inline && runner.reads_log()).ok_or_else(|| {
            Error::configuration(format!(
                "{processor:?} is not an event processor, or a SQL read model that is not `inline`"
            ))
        })
    }

    /// Fails unless [`Edge::feed`] can give events to this processor.
    pub fn check_feedable(&self, processor: &str) -> Result<(), Error> {
        self.fed(processor).map(drop)
    }

    /// Fails, with the reason, unless the processor can be fed and would handle an event now.
    pub async fn check_takes_events(&self, processor: &str) -> Result<(), Error> {
        self.fed(processor)?.check_is_working().await
    }

    /// Stores an event that is in none of the application's logs for a processor, which will handle
    /// or park it. Gives `None` if the processor has no handler for the event.
    pub async fn feed(
        &self,
        processor: &str,
        stream: &str,
        revision: u64,
        data: EventData,
    ) -> Result<Option<Fed>, Error> {
        let runner = self.fed(processor)?;
        let event = self.event(RecordedEvent::new(stream, revision, Position::START, data));
        if !runner.consumer.handles(&event) {
            return Ok(None);
        }
        let is_unreadable = event.kind().is_some() && event.value().is_err();
        let sequence =
            if is_unreadable { event.id().to_string() } else { runner.consumer.sequence(&event) };
        // The due time and order are fixed, so the timer's key comes from the sender's event id
        // alone, and a message that comes again finds its timer.
        let timer = Timer::new(AT_ONCE, 0, Work::of_event(&event, sequence, false));
        runner.timers.put(&timer).await?;
        Ok(Some(Fed { runner: Arc::clone(runner), timer }))
    }
}

/// An event that is stored for a processor.
pub struct Fed {
    runner: Arc<Runner>,
    timer: Timer,
}

impl Fed {
    /// Returns once the event is handled or parked. Fails while the processor is not working.
    pub async fn done(&self) -> Result<(), Error> {
        self.runner.wait_until_fired(&self.timer).await
    }
}
