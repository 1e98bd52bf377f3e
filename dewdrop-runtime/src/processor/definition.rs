//! An event processor or a SQL read model, as its macros describe it.

use std::any::{Any, TypeId, type_name};

use serde::Serialize;

use crate::config::Retry;
use crate::error::Error;
use crate::handler::{EventContext, HandlerInfo, MaybeAsync, QueryContext, StreamSpec};
use crate::message::personal::{Form, in_form};
use crate::message::{AnyEvent, Erased, EventType, downcast};
use crate::store::Dialect;

/// What the attribute of a processor, a saga or a SQL read model says.
#[derive(Clone, Copy)]
#[expect(missing_docs, reason = "filled in by the macros")]
pub struct ProcessorSpec {
    pub name: &'static str,
    pub segments: u32,
    pub starts_at_end: bool,
    pub is_inline: bool,
    pub sequence_by: Option<&'static str>,
    pub streams: &'static [StreamSpec],
}

impl ProcessorSpec {
    /// For a processor that Dewdrop itself adds.
    pub(crate) const fn plain(name: &'static str, starts_at_end: bool) -> Self {
        Self { name, segments: 1, starts_at_end, is_inline: false, sequence_by: None, streams: &[] }
    }
}

/// A struct with `#[event_processor]`.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not an event processor",
    label = "put `#[event_processor]` on its struct, as well as on its `impl` block"
)]
pub trait EventProcessor: Send + Sync + 'static {
    /// The processor's options and streams.
    const SPEC: ProcessorSpec;
}

/// An event processor or a SQL read model, as the macros on its struct and `impl` blocks describe
/// it.
pub struct ProcessorDefinition {
    pub(crate) component: TypeId,
    pub(crate) rust_name: &'static str,
    pub(crate) spec: ProcessorSpec,
    pub(crate) new: fn() -> Box<Erased>,
    /// The events that `#[stream]`s name by type.
    pub named_events: Vec<EventType>,
    /// The component's event handlers.
    pub event_handlers: Vec<ProcessorHandler>,
    /// The component's `#[setup_handler]`s.
    pub setups: Vec<LifecycleHandler>,
    /// The component's `#[reset_handler]`s.
    pub resets: Vec<LifecycleHandler>,
}

impl ProcessorDefinition {
    /// The component `P`, with no handlers yet.
    #[must_use]
    pub fn new<P: 'static>(spec: ProcessorSpec, new: fn() -> Box<Erased>) -> Self {
        Self {
            component: TypeId::of::<P>(),
            rust_name: type_name::<P>(),
            spec,
            new,
            named_events: Vec::new(),
            event_handlers: Vec::new(),
            setups: Vec::new(),
            resets: Vec::new(),
        }
    }

    pub(crate) fn event_types(&self) -> impl Iterator<Item = EventType> {
        let handled = self.event_handlers.iter().filter_map(|handler| handler.event);
        handled.chain(self.named_events.iter().copied())
    }

    pub(crate) fn handlers(&self) -> impl Iterator<Item = &HandlerInfo> {
        let handlers = self.setups.iter().chain(&self.resets).map(|handler| &handler.info);
        self.event_handlers.iter().map(|handler| &handler.info).chain(handlers)
    }
}

/// The call of a handler. It takes the component, a context, and the handler's transaction or
/// connection if there is one.
pub(crate) type HandlerFn<C, T> =
    for<'a> fn(&'a Erased, &'a C, &'a dyn Any) -> Result<MaybeAsync<'a, T>, Error>;
/// Reads a field of an event as text, or as `None` if the field is null.
pub type FieldText = fn(&Erased) -> Result<Option<String>, Error>;

/// An `#[event_handler]` of a processor or a SQL read model.
#[expect(missing_docs, reason = "filled in by the macros")]
pub struct ProcessorHandler {
    pub info: HandlerInfo,
    /// `None` if the handler takes `&AnyEvent`.
    pub event: Option<EventType>,
    pub priority: i32,
    pub retry: Retry,
    pub runs_in_replay: bool,
    pub sequence_by: Option<&'static str>,
    pub sequence: FieldText,
    pub call: HandlerFn<EventContext, ()>,
}

/// A `#[setup_handler]` or a `#[reset_handler]`.
#[expect(missing_docs, reason = "filled in by the macros")]
pub struct LifecycleHandler {
    pub info: HandlerInfo,
    pub call: HandlerFn<QueryContext, ()>,
}

/// The decoded event of a delivery.
pub fn event_of<E: 'static>(context: &EventContext) -> Result<&E, Error> {
    downcast(context.event.value()?)
}

/// The event of a delivery, as it is stored.
pub fn any_event_of(context: &EventContext) -> Result<&AnyEvent, Error> {
    Ok(&context.event)
}

/// The transaction or connection that a handler takes.
pub fn lent<T: Any>(lent: &dyn Any) -> Result<&T, Error> {
    lent.downcast_ref().ok_or_else(Error::mismatch::<T>)
}

/// A value as the text by which sequences and associations are compared; `None` for null.
pub fn text_of<T: Serialize + ?Sized>(value: &T) -> Result<Option<String>, Error> {
    let json = in_form(Form::Refused, || serde_json::to_string(value))
        .map_err(|cause| Error::encoding(format!("a key cannot be written as text: {cause}")))?;
    Ok(text_in(json))
}

/// The content of a JSON string, `None` for null, and any other JSON as it is.
pub(super) fn text_in(json: String) -> Option<String> {
    serde_json::from_str(&json).unwrap_or(Some(json))
}

/// The one kind of database that these handlers take, if any does.
pub(crate) fn dialect_of<'a>(
    handlers: impl Iterator<Item = &'a HandlerInfo>,
) -> Result<Option<Dialect>, Error> {
    let mut users = handlers.filter(|handler| handler.database.is_some());
    let Some(first) = users.next() else { return Ok(None) };
    match users.find(|other| other.database != first.database) {
        None => Ok(first.database),
        Some(other) => Err(Error::configuration(format!(
            "`{}` and `{}` take different kinds of database; give each kind a read model of its own",
            first.name, other.name
        ))),
    }
}
