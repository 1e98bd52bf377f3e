//! What the macros register, and the definitions that are gathered from it.

use std::any::TypeId;

use crate::aggregate::definition::AggregateDefinition;
use crate::message::event::EventType;
use crate::message::upcast::Upcaster;
use crate::read_model::definition::ReadModelDefinition;

/// An aggregate, a read model or an event, which `Builder::register` takes.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be registered",
    label = "expected a struct with `#[aggregate]`, `#[read_model]` or `#[event]`"
)]
pub trait Component: 'static {}

/// Every registration in the crates that are linked.
#[linkme::distributed_slice]
pub static REGISTRATIONS: [Registration];

/// What one use of a macro contributes.
pub struct Registration {
    /// Where it stands.
    pub module: &'static str,
    /// Where it stands.
    pub line: u32,
    /// The component that it is, or belongs to.
    pub owner: TypeId,
    /// When it is included.
    pub role: Role,
}

/// How a registration depends on the scan.
#[derive(Clone, Copy)]
pub enum Role {
    /// An event type.
    Event(fn() -> EventType),
    /// A component's struct, which the scan selects.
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
    pub upcasters: Vec<Upcaster>,
}

impl Registry {
    /// The aggregate `A`, if it is included.
    pub fn aggregate<A: 'static>(&mut self) -> Option<&mut AggregateDefinition> {
        self.aggregates.iter_mut().find(|definition| definition.aggregate == TypeId::of::<A>())
    }

    /// The read model `M`, if it is included.
    pub fn read_model<M: 'static>(&mut self) -> Option<&mut ReadModelDefinition> {
        self.read_models.iter_mut().find(|definition| definition.model == TypeId::of::<M>())
    }
}
