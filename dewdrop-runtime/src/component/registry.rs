//! What the macros register, and the definitions that are gathered from it.

use std::any::TypeId;

use crate::aggregate::AggregateDefinition;
use crate::commit::CommandHandler;
use crate::decision::ModelHandlers;
use crate::handler::{EventHandler, QueryHandler, StreamSpec};
use crate::message::EventType;
use crate::message::upcast::Upcaster;
use crate::processor::input::Handled;
use crate::processor::{ProcessorDefinition, ProcessorSpec};
use crate::read_model::definition::ReadModelDefinition;
use crate::saga::definition::SagaDefinition;

/// An aggregate, a read model, a processor, a saga or an event, which `Builder::register` takes.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be registered",
    label = "expected a struct with `#[aggregate]`, `#[read_model]`, `#[event_processor]`, `#[saga]` or `#[event]`"
)]
pub trait Component: 'static {}

/// A command, a query or an event with the option `expose`, which other services can use.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not exposed",
    label = "add `expose` to its attribute"
)]
pub trait Exposed: serde::Serialize {
    /// The message's name on the wire.
    const WIRE_NAME: &'static str;
}

/// Every registration in the crates that are linked.
#[linkme::distributed_slice]
pub static REGISTRATIONS: [Registration];

/// What one use of a macro contributes.
pub struct Registration {
    /// The module in which the macro is used.
    pub module: &'static str,
    /// The line on which the macro is used.
    pub line: u32,
    /// The component that is registered, or that the registered item belongs to.
    pub owner: TypeId,
    /// What is registered, which decides when the scan includes it.
    pub role: Role,
}

/// How a registration depends on the scan.
#[derive(Clone, Copy)]
pub enum Role {
    /// An event type.
    Event(fn() -> EventType),
    /// A message with `expose`.
    #[cfg(feature = "edge")]
    Exposed(fn() -> super::exposure::Exposure),
    /// A component's struct or a decision, which the scan selects.
    Component(fn(&mut Registry)),
    /// An `impl` block, which goes wherever its struct goes.
    Block(fn(&mut Registry)),
    /// A function, which follows its owner unless its own module is excluded.
    Function(fn(&mut Registry)),
}

/// The definitions of one application.
#[derive(Default)]
#[expect(missing_docs, reason = "filled in by the macros")]
pub struct Registry {
    pub aggregates: Vec<AggregateDefinition>,
    pub read_models: Vec<ReadModelDefinition>,
    pub processors: Vec<ProcessorDefinition>,
    pub sagas: Vec<SagaDefinition>,
    pub decisions: Vec<CommandHandler>,
    /// The blocks of every linked decision model, whether or not a handler takes it.
    pub models: Vec<ModelHandlers>,
    pub upcasters: Vec<Upcaster>,
    /// The bounded context whose components these are.
    pub(crate) context: Option<String>,
}

impl Registry {
    /// The aggregate `A`, if it is included.
    pub fn aggregate<A: 'static>(&mut self) -> Option<&mut AggregateDefinition> {
        self.aggregates.iter_mut().find(|definition| definition.aggregate == TypeId::of::<A>())
    }

    /// The processor `P`, if it is included.
    pub fn processor<P: 'static>(&mut self) -> Option<&mut ProcessorDefinition> {
        self.processors.iter_mut().find(|definition| definition.component == TypeId::of::<P>())
    }

    /// The saga `S`, if it is included.
    pub fn saga<S: 'static>(&mut self) -> Option<&mut SagaDefinition> {
        self.sagas.iter_mut().find(|definition| definition.saga == TypeId::of::<S>())
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.aggregates.len()
            + self.read_models.len()
            + self.processors.len()
            + self.sagas.len()
            + self.decisions.len()
            == 0
    }

    /// The events that the components handle, name or are seen to return.
    pub(crate) fn event_types(&self) -> impl Iterator<Item = EventType> {
        let used = self.aggregates.iter().flat_map(AggregateDefinition::event_types);
        let used = used.chain(self.read_models.iter().flat_map(ReadModelDefinition::event_types));
        let used = used.chain(self.processors.iter().flat_map(ProcessorDefinition::event_types));
        let used = used.chain(self.decided_event_types());
        let used = used.chain(self.model_handlers().map(|handler| handler.event));
        used.chain(self.sagas.iter().flat_map(SagaDefinition::event_types))
    }

    /// The events that decisions' return types name.
    pub(crate) fn decided_event_types(&self) -> impl Iterator<Item = EventType> {
        self.decisions.iter().flat_map(|decision| decision.returns.iter().copied())
    }

    /// The event handlers of the decision models that some handler takes.
    pub(crate) fn model_handlers(&self) -> impl Iterator<Item = &EventHandler> {
        let parameters = || self.command_handlers().flat_map(|handler| &handler.models);
        let is_taken =
            move |block: &&ModelHandlers| parameters().any(|one| one.model.id == block.model);
        self.models.iter().filter(is_taken).flat_map(|block| &block.handlers)
    }

    /// The contexts that `#[stream]`s name.
    pub(crate) fn followed_contexts(&self) -> impl Iterator<Item = &'static str> {
        self.streams().filter_map(|stream| stream.context)
    }

    pub(super) fn streams(&self) -> impl Iterator<Item = &'static StreamSpec> {
        let streams = self.read_models.iter().map(|model| model.streams);
        let streams = streams.chain(self.processors.iter().map(|processor| processor.spec.streams));
        streams.chain(self.sagas.iter().map(|saga| saga.spec.streams)).flatten()
    }

    pub(crate) fn command_handlers(&self) -> impl Iterator<Item = &CommandHandler> {
        self.aggregates
            .iter()
            .flat_map(|aggregate| &aggregate.command_handlers)
            .chain(&self.decisions)
    }

    pub(crate) fn query_handlers(&self) -> impl Iterator<Item = &QueryHandler> {
        self.read_models.iter().flat_map(|model| &model.query_handlers)
    }

    pub(crate) fn sql_models(&self) -> impl Iterator<Item = &ReadModelDefinition> {
        self.read_models.iter().filter(|model| model.dialect.is_some())
    }

    pub(crate) fn views(&self) -> impl Iterator<Item = &ReadModelDefinition> {
        self.read_models.iter().filter(|model| model.is_view())
    }

    /// The SQL read models and the stored views.
    pub(crate) fn models_with_rows(&self) -> impl Iterator<Item = &ReadModelDefinition> {
        self.sql_models().chain(self.views())
    }

    /// The name and the Rust type of everything that has a checkpoint.
    pub(crate) fn processor_names(&self) -> impl Iterator<Item = (&'static str, &'static str)> {
        let plain = self.processors.iter().chain(self.models_with_rows().map(|model| &model.sql));
        let sagas = self.sagas.iter().map(|saga| (saga.spec.name, saga.rust_name));
        let outbox = (crate::work::timers::OUTBOX, "Dewdrop's own outbox");
        plain.map(|one| (one.spec.name, one.rust_name)).chain(sagas).chain([outbox])
    }

    /// The options and the event handlers of every component whose checkpoint all releases share.
    pub(crate) fn processor_specs(&self) -> impl Iterator<Item = (ProcessorSpec, Vec<Handled>)> {
        let plain = self.processors.iter().chain(self.sql_models().map(|model| &model.sql));
        let sagas = self.sagas.iter().map(|saga| (saga.spec, saga.handled()));
        plain.map(|one| (one.spec, one.handled())).chain(sagas)
    }

    /// The read model `M`, if it is included.
    pub fn read_model<M: 'static>(&mut self) -> Option<&mut ReadModelDefinition> {
        self.read_models.iter_mut().find(|definition| definition.model == TypeId::of::<M>())
    }
}
