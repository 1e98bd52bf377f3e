//! An aggregate type, as its macros describe it.

use std::any::{Any, TypeId, type_name};

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::commit::command::CommandHandler;
use crate::error::Error;
use crate::handler::{EventHandler, HandlerInfo};
use crate::message::{Erased, EventType, Id, JsonFormat, Target};

/// State that decides commands, and that is rebuilt from its own events. `#[aggregate]` implements
/// this.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not an aggregate",
    label = "put `#[aggregate]` on its struct, as well as on its `impl` block"
)]
pub trait Aggregate: Sized + Send + Sync + 'static {
    /// The type of its `#[aggregate_id]` field.
    type Id: Id;
    /// The category of its streams.
    const NAME: &'static str;
    #[doc(hidden)]
    fn with_id(id: Self::Id) -> Self;
    #[doc(hidden)]
    fn aggregate_id(&self) -> &Self::Id;
}

/// An aggregate's options and handlers, from the macros on its struct and its `impl` blocks.
pub struct AggregateDefinition {
    pub(crate) aggregate: TypeId,
    pub(crate) rust_name: &'static str,
    pub(crate) name: &'static str,
    pub(crate) id_field: &'static str,
    pub(crate) new: fn(&Target) -> Result<Box<Erased>, Error>,
    /// The id with this JSON, if that is an id.
    #[cfg(feature = "schema")]
    pub(crate) id_from: fn(&str) -> Option<Target>,
    /// Set if the aggregate has `Serialize`, so that the console can show its state.
    #[cfg(feature = "edge")]
    pub state_json: Option<StateJson>,
    pub(crate) snapshots: Option<SnapshotFormat>,
    /// A hash of the source code that builds the state. Changing it invalidates snapshots.
    pub(crate) source_hash: u64,
    /// The fields of the aggregate and of its entities that serde skips. A snapshot would lack them.
    pub skipped_fields: Vec<&'static str>,
    /// Whether stored events of unknown types are passed over.
    pub ignores_unknown_events: bool,
    /// The aggregate's class name in Java Dewdrop, which is stored in its events' metadata.
    pub java_class: Option<&'static str>,
    /// The command handlers of the aggregate and of its entities.
    pub command_handlers: Vec<CommandHandler>,
    /// The aggregate's own event handlers.
    pub event_handlers: Vec<EventHandler>,
    /// The entities' event handlers, which run after the aggregate's own.
    pub entity_event_handlers: Vec<EventHandler>,
}

#[derive(Clone, Copy)]
pub(crate) struct SnapshotFormat {
    pub every: u64,
    pub json: JsonFormat,
    /// Set if the aggregate has `PartialEq`, which shows a loss that its JSON does not.
    pub equals: Option<Equals>,
}

type Equals = fn(&Erased, &Erased) -> bool;

/// Finds out whether `T` has `PartialEq`: the inherent function wins over [`NoEquality`]'s.
pub struct EqualityProbe<T>(T);

impl<T: PartialEq + 'static> EqualityProbe<T> {
    /// Compares two values of `T`.
    #[must_use]
    pub fn equals() -> Option<Equals> {
        Some(|one, other| one.downcast_ref::<T>() == other.downcast_ref())
    }
}

/// See [`EqualityProbe`].
pub trait NoEquality {
    /// `None`, for a type with no `PartialEq`.
    #[must_use]
    fn equals() -> Option<Equals> {
        None
    }
}

impl<T> NoEquality for EqualityProbe<T> {}

#[cfg(feature = "edge")]
pub(crate) type StateJson = fn(&Erased) -> Result<String, String>;

/// Finds out whether `T` has `Serialize`: the inherent function wins over [`NoStateJson`]'s.
#[cfg(feature = "edge")]
pub struct StateProbe<T>(T);

#[cfg(feature = "edge")]
impl<T: Serialize + 'static> StateProbe<T> {
    /// Writes a `T` as JSON.
    #[must_use]
    pub fn state_json() -> Option<StateJson> {
        Some(|state| {
            let state = crate::message::downcast::<T>(state).map_err(|error| error.to_string())?;
            serde_json::to_string(state).map_err(|cause| cause.to_string())
        })
    }
}

/// See [`StateProbe`].
#[cfg(feature = "edge")]
pub trait NoStateJson {
    /// `None`, for a type with no `Serialize`.
    #[must_use]
    fn state_json() -> Option<StateJson> {
        None
    }
}

#[cfg(feature = "edge")]
impl<T> NoStateJson for StateProbe<T> {}

impl AggregateDefinition {
    /// The aggregate `A`, with no handlers yet.
    #[must_use]
    pub fn new<A: Aggregate>(id_field: &'static str) -> Self {
        Self {
            aggregate: TypeId::of::<A>(),
            rust_name: type_name::<A>(),
            name: A::NAME,
            id_field,
            new: |target| {
                let id = (&*target.0 as &dyn Any)
                    .downcast_ref::<A::Id>()
                    .ok_or_else(Error::mismatch::<A::Id>)?;
                Ok(Box::new(A::with_id(id.clone())))
            },
            #[cfg(feature = "schema")]
            id_from: |json| serde_json::from_str::<A::Id>(json).ok().map(Target::new),
            #[cfg(feature = "edge")]
            state_json: None,
            snapshots: None,
            source_hash: 0,
            skipped_fields: Vec::new(),
            ignores_unknown_events: false,
            java_class: None,
            command_handlers: Vec::new(),
            event_handlers: Vec::new(),
            entity_event_handlers: Vec::new(),
        }
    }

    /// Keeps a snapshot after each `every` events.
    pub fn snapshot<A: Aggregate + Serialize + DeserializeOwned>(
        &mut self,
        every: u64,
        equals: Option<Equals>,
    ) {
        self.snapshots = Some(SnapshotFormat { every, json: JsonFormat::of::<A>(), equals });
    }

    /// Makes snapshots depend on a piece of source. The order of the pieces does not matter.
    pub fn depend_on(&mut self, source_hash: u64) {
        self.source_hash = self.source_hash.wrapping_add(source_hash);
    }

    /// Makes snapshots depend on the entity that an `#[entity_member]` holds.
    pub fn add_member(&mut self, (source_hash, skipped_fields): (u64, &[&'static str])) {
        self.depend_on(source_hash);
        self.skipped_fields.extend(skipped_fields);
    }

    fn all_event_handlers(&self) -> impl Iterator<Item = &EventHandler> {
        self.event_handlers.iter().chain(&self.entity_event_handlers)
    }

    /// The event types that the aggregate handles, or that its handlers' return types name.
    pub(crate) fn event_types(&self) -> impl Iterator<Item = EventType> {
        let returned =
            self.command_handlers.iter().flat_map(|handler| handler.returns.iter().copied());
        self.all_event_handlers().map(|handler| handler.event).chain(returned)
    }

    pub(crate) fn handlers(&self) -> impl Iterator<Item = &HandlerInfo> {
        let commands = self.command_handlers.iter().map(|handler| &handler.info);
        commands.chain(self.all_event_handlers().map(|handler| &handler.info))
    }
}
