//! Events, and lists of them.

use std::any::{TypeId, type_name};
use std::fmt::{self, Debug};

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::fields::{SameId, Target};
use super::personal::scope;
use super::tag::TagField;
use super::{JsonFormat, readable};

/// A fact that is stored. `#[event]` and `#[creation_event]` implement this.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not an event",
    label = "put `#[event]` on its struct"
)]
pub trait Event: Debug + Serialize + DeserializeOwned + Send + Sync + 'static {
    /// The name under which it is stored.
    const NAME: &'static str;
    #[doc(hidden)]
    const OPTIONS: EventOptions;
    #[doc(hidden)]
    fn __target(&self) -> Option<Target>;
}

/// An event whose id has the type `I`, which is a parameter so that it may be private.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not an event",
    label = "put `#[event]` on its struct"
)]
pub trait EventId<I>: Event {}

/// What `#[event]` found.
#[derive(Clone, Copy, Debug)]
#[expect(missing_docs, reason = "filled in by the macro")]
pub struct EventOptions {
    pub module: &'static str,
    pub version: u32,
    pub aliases: &'static [&'static str],
    pub java_class: Option<&'static str>,
    pub is_creation: bool,
    pub source_hash: u64,
    /// As `source_hash`, but the same whatever the comments and the formatting.
    pub token_hash: u64,
    pub fields: &'static [&'static str],
    /// The fields with `#[serde(skip_deserializing)]`, which come back as their defaults.
    pub unread_fields: &'static [&'static str],
    /// The fields with `#[serde(default)]`, for the lock file.
    pub defaulted_fields: &'static [&'static str],
    /// The fields with `#[serde(rename)]`, each with its stored name.
    pub renamed_fields: &'static [(&'static str, &'static str)],
    /// The fields whose stored form is not their value, such as those with `#[serde(with)]`.
    pub adapted_fields: &'static [&'static str],
    pub id_field: Option<&'static str>,
    pub tags: &'static [TagField],
}

/// An event's type, as a value.
#[derive(Clone, Copy)]
pub struct EventType {
    pub(crate) id: TypeId,
    pub(crate) rust_name: &'static str,
    pub(crate) name: &'static str,
    pub(crate) options: &'static EventOptions,
    pub(crate) format: JsonFormat,
    /// A value's `Debug` text, in which tracing looks for the names of fields.
    #[cfg(feature = "schema")]
    pub(crate) describe: fn(&super::Erased) -> String,
}

impl EventType {
    /// The type `E`.
    #[must_use]
    pub fn of<E: Event>() -> Self {
        Self {
            id: TypeId::of::<E>(),
            rust_name: type_name::<E>(),
            name: E::NAME,
            options: const { &E::OPTIONS },
            format: JsonFormat::of::<E>(),
            #[cfg(feature = "schema")]
            describe: |event| format!("{:?}", event.downcast_ref::<E>()),
        }
    }

    /// The type `E`, which has to fit an aggregate whose id is an `I`.
    #[must_use]
    pub fn of_aggregate<E: EventId<T>, T: SameId<I>, I>() -> Self {
        Self::of::<E>()
    }

    /// The name of a field in the stored JSON, but for its case and separators.
    pub(crate) fn stored_name_of(&self, field: &'static str) -> &'static str {
        let renamed = self.options.renamed_fields.iter().find(|(name, _)| *name == field);
        renamed.map_or(field, |(_, stored)| stored)
    }

    /// Every name under which events of this type may be stored.
    pub(crate) fn stored_names(&self) -> impl Iterator<Item = &'static str> + use<> {
        std::iter::once(self.name).chain(self.options.aliases.iter().copied())
    }
}

pub(crate) trait DynEvent: Debug + Send + Sync {
    fn event_type(&self) -> EventType;
    fn target(&self) -> Option<Target>;
    fn to_json(&self) -> Result<Vec<u8>, String>;
    /// The aggregate that `Events::on` has given it, and the event itself.
    fn directed(&self) -> Option<&Directed>;
}

impl<E: Event> DynEvent for E {
    fn event_type(&self) -> EventType {
        EventType::of::<E>()
    }

    fn target(&self) -> Option<Target> {
        self.__target()
    }

    fn to_json(&self) -> Result<Vec<u8>, String> {
        readable::check(self)?;
        scope::refusing_imitations(|| serde_json::to_vec(self).map_err(|error| error.to_string()))
    }

    fn directed(&self) -> Option<&Directed> {
        None
    }
}

/// The aggregate that a decision's event is for.
#[derive(Debug)]
pub(crate) struct Destination {
    pub aggregate: TypeId,
    pub name: &'static str,
    pub id: String,
}

/// An event that `Events::on` has added.
#[derive(Debug)]
pub(crate) struct Directed {
    pub destination: Destination,
    pub event: Box<dyn DynEvent>,
}

impl DynEvent for Directed {
    fn event_type(&self) -> EventType {
        self.event.event_type()
    }

    fn target(&self) -> Option<Target> {
        self.event.target()
    }

    fn to_json(&self) -> Result<Vec<u8>, String> {
        self.event.to_json()
    }

    fn directed(&self) -> Option<&Directed> {
        Some(self)
    }
}

/// A list of events of mixed types.
#[derive(Default)]
pub struct Events(pub(crate) Vec<Box<dyn DynEvent>>);

impl Events {
    /// An empty list.
    #[must_use]
    pub fn new() -> Self {
        Self::default()
    }

    /// This list with `events` at its end.
    #[must_use]
    pub fn with(mut self, events: impl IntoEvents) -> Self {
        self.push(events);
        self
    }

    /// Adds one event, or anything else that a handler may return, at the end.
    pub fn push(&mut self, events: impl IntoEvents) {
        events.add_to(self);
    }

    /// How many events the list has.
    #[must_use]
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Whether the list has no events.
    #[must_use]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The id in the name of the stream that its first event is published to.
    pub(crate) fn published_id(&self) -> String {
        let id = self.0.first().map(|event| {
            event
                .target()
                .map_or_else(|| event.event_type().name.to_owned(), |target| target.0.to_string())
        });
        id.unwrap_or_default()
    }
}

impl Debug for Events {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl<E: IntoEvents> Extend<E> for Events {
    fn extend<I: IntoIterator<Item = E>>(&mut self, events: I) {
        events.into_iter().for_each(|event| self.push(event));
    }
}

impl<E: IntoEvents> FromIterator<E> for Events {
    fn from_iter<I: IntoIterator<Item = E>>(events: I) -> Self {
        let mut list = Self::new();
        list.extend(events);
        list
    }
}

/// An event, `()`, [`Events`], or a tuple, array, `Vec` or `Option` of these.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not an event or a list of events",
    label = "expected an `#[event]`, `()`, `Events`, or a tuple, `Vec` or `Option` of events"
)]
pub trait IntoEvents {
    #[doc(hidden)]
    fn add_to(self, list: &mut Events);
    /// The types that the compiler can tell are in it.
    #[doc(hidden)]
    fn add_types(_types: &mut Vec<EventType>) {}
}

#[diagnostic::do_not_recommend]
impl<E: Event> IntoEvents for E {
    fn add_to(self, list: &mut Events) {
        list.0.push(Box::new(self));
    }

    fn add_types(types: &mut Vec<EventType>) {
        types.push(EventType::of::<E>());
    }
}

#[diagnostic::do_not_recommend]
impl IntoEvents for Events {
    fn add_to(mut self, list: &mut Events) {
        list.0.append(&mut self.0);
    }
}

#[diagnostic::do_not_recommend]
impl IntoEvents for () {
    fn add_to(self, _: &mut Events) {}
}

macro_rules! collection {
    ($collection:ty $(, $length:ident)?) => {
        #[diagnostic::do_not_recommend]
        impl<E: IntoEvents $(, const $length: usize)?> IntoEvents for $collection {
            fn add_to(self, list: &mut Events) {
                list.extend(self);
            }

            fn add_types(types: &mut Vec<EventType>) {
                E::add_types(types);
            }
        }
    };
}

collection!(Vec<E>);
collection!(Option<E>);
collection!([E; N], N);

macro_rules! tuples {
    () => {};
    ($first:ident $($rest:ident)*) => {
        #[diagnostic::do_not_recommend]
        impl<$first: IntoEvents, $($rest: IntoEvents),*> IntoEvents for ($first, $($rest),*) {
            #[expect(non_snake_case, reason = "each value takes the name of its type")]
            fn add_to(self, list: &mut Events) {
                let ($first, $($rest),*) = self;
                $first.add_to(list);
                $($rest.add_to(list);)*
            }

            fn add_types(types: &mut Vec<EventType>) {
                $first::add_types(types);
                $($rest::add_types(types);)*
            }
        }
        tuples!($($rest)*);
    };
}

tuples!(A B C D E F G H I J K L M N O P);
