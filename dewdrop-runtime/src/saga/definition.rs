//! A saga type, as its macros describe it.

use std::any::{TypeId, type_name};
use std::ops::Deref;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::context::SagaContext;
use crate::commit::{AnyCommand, CommandType};
use crate::config::Retry;
use crate::error::Error;
use crate::handler::parameter::Parameter;
use crate::handler::{EventContext, HandlerInfo, MaybeAsync, MessageContext};
use crate::message::{Erased, EventType, JsonFormat, downcast};
use crate::processor::definition::event_of;
use crate::processor::input::Handled;
use crate::processor::{FieldText, ProcessorSpec};
use crate::work::Rejection;

/// A struct with `#[saga]`.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a saga",
    label = "put `#[saga]` on its struct, as well as on its `impl` block"
)]
pub trait Saga: Sized + Send + Sync + 'static {
    /// The saga's options and streams.
    const SPEC: ProcessorSpec;
}

/// A saga type, as the macros on its struct and `impl` blocks describe it.
pub struct SagaDefinition {
    pub(crate) saga: TypeId,
    pub(crate) rust_name: &'static str,
    pub(crate) spec: ProcessorSpec,
    pub(super) new: fn() -> Box<Erased>,
    pub(crate) format: JsonFormat,
    /// The events that `#[stream]`s name by type.
    pub named_events: Vec<EventType>,
    /// The saga's handlers of every kind.
    pub handlers: Vec<SagaHandler>,
}

impl SagaDefinition {
    /// The saga `S`, with no handlers yet.
    #[must_use]
    pub fn new<S: Saga + Serialize + DeserializeOwned>(new: fn() -> Box<Erased>) -> Self {
        Self {
            saga: TypeId::of::<S>(),
            rust_name: type_name::<S>(),
            spec: S::SPEC,
            new,
            format: JsonFormat::of_state::<S>(),
            named_events: Vec::new(),
            handlers: Vec::new(),
        }
    }

    pub(crate) fn event_handlers(&self) -> impl Iterator<Item = (&SagaHandler, &EventTrigger)> {
        self.handlers.iter().filter_map(|handler| match &handler.trigger {
            Trigger::Event(trigger) => Some((handler, trigger)),
            _ => None,
        })
    }

    pub(crate) fn handled(&self) -> Vec<Handled> {
        let handled = |(_, trigger): (_, &EventTrigger)| Handled {
            event: Some(trigger.event),
            field: Some(trigger.field),
            association: Some(trigger.key),
            is_init: trigger.is_init,
        };
        self.event_handlers().map(handled).collect()
    }

    /// The names of the deadlines that have a handler.
    pub(crate) fn deadlines(&self) -> impl Iterator<Item = &'static str> {
        self.handlers.iter().filter_map(|handler| match handler.trigger {
            Trigger::Deadline(name) => Some(name),
            _ => None,
        })
    }

    pub(crate) fn event_types(&self) -> impl Iterator<Item = EventType> {
        let handled = self.event_handlers().map(|(_, trigger)| trigger.event);
        handled.chain(self.named_events.iter().copied())
    }
}

type Call = for<'a> fn(
    &'a mut Erased,
    &'a SagaCall,
    &'a mut SagaContext,
) -> Result<MaybeAsync<'a, ()>, Error>;

/// One handler of a saga.
#[expect(missing_docs, reason = "filled in by the macros")]
pub struct SagaHandler {
    pub info: HandlerInfo,
    pub trigger: Trigger,
    pub ends: bool,
    pub retry: Retry,
    pub call: Call,
}

/// What a saga's handler handles.
pub enum Trigger {
    /// `#[saga_event_handler]`
    Event(EventTrigger),
    /// `#[deadline_handler]`
    Deadline(&'static str),
    /// `#[rejection_handler]`
    Rejection(CommandType),
}

/// How an event finds its sagas.
#[expect(missing_docs, reason = "filled in by the macro")]
pub struct EventTrigger {
    pub event: EventType,
    pub field: &'static str,
    /// The name of the association.
    pub key: &'static str,
    pub value: FieldText,
    pub is_init: bool,
}

/// The arguments of a saga's handler.
pub struct SagaCall {
    pub(super) message: MessageContext,
    pub(super) event: Option<EventContext>,
    pub(super) refused: Option<(Arc<dyn AnyCommand>, Rejection)>,
}

impl SagaCall {
    fn event_context(&self) -> Result<&EventContext, Error> {
        self.event.as_ref().ok_or_else(Error::mismatch::<EventContext>)
    }

    /// The event of a `#[saga_event_handler]`.
    pub fn event<E: 'static>(&self) -> Result<&E, Error> {
        event_of(self.event_context()?)
    }

    /// The command of a `#[rejection_handler]`.
    pub fn command<C: 'static>(&self) -> Result<&C, Error> {
        downcast(&*self.refused.as_ref().ok_or_else(Error::mismatch::<C>)?.0)
    }
}

impl Deref for SagaCall {
    type Target = MessageContext;

    fn deref(&self) -> &MessageContext {
        &self.message
    }
}

#[diagnostic::do_not_recommend]
impl<'a> Parameter<'a, SagaCall> for &'a EventContext {
    fn extract(call: &'a SagaCall) -> Result<Self, Error> {
        call.event_context()
    }
}

#[diagnostic::do_not_recommend]
impl<'a> Parameter<'a, SagaCall> for &'a Rejection {
    fn extract(call: &'a SagaCall) -> Result<Self, Error> {
        Ok(&call.refused.as_ref().ok_or_else(Error::mismatch::<Rejection>)?.1)
    }
}
