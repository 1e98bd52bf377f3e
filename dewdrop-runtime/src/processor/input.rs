//! What a processor handles, in a form that another release of the program can read.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::definition::{ProcessorDefinition, text_in};
use crate::handler::{StreamSpec, StreamType};
use crate::message::naming::category_of;
use crate::message::round_trip::is_same_field;
use crate::message::{AnyEvent, Catalog, EventType, Naming};
use crate::store::Filter;

/// One event handler of a processor or a saga.
#[derive(Clone, Copy, Default)]
pub(crate) struct Handled {
    /// `None` if the handler takes `&AnyEvent`.
    pub event: Option<EventType>,
    /// The field that gives an event's sequence, or its association value.
    pub field: Option<&'static str>,
    /// The name of a saga's association.
    pub association: Option<&'static str>,
    pub is_init: bool,
}

impl Handled {
    fn stored_field(&self) -> Option<&'static str> {
        self.field.map(|field| self.event.map_or(field, |event| event.stored_name_of(field)))
    }

    fn has_adapted_field(&self) -> bool {
        let both = self.event.zip(self.field);
        both.is_some_and(|(event, field)| event.options.adapted_fields.contains(&field))
    }
}

impl ProcessorDefinition {
    pub(crate) fn handled(&self) -> Vec<Handled> {
        let handlers = self.event_handlers.iter();
        handlers
            .map(|one| Handled { event: one.event, field: one.sequence_by, ..Handled::default() })
            .collect()
    }
}

/// The events that reach one handler through one stream.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub(crate) struct Input {
    /// Without the stream prefix. `None` is every category.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub category: Option<String>,
    /// `None` is every type.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub event_type: Option<String>,
    /// Whether the handler takes `&AnyEvent`, so that its program need not know the type.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub takes_any: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub association: Option<String>,
    /// The stored name of the field that gives an event's sequence, or its association value.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub field: Option<String>,
    /// Set if that value cannot be read from the stored JSON alone.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_key_hidden: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_init: bool,
    /// Set once a release without this input has passed over one of its events.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_dropped: bool,
}

impl Input {
    /// The inputs that come through `streams`. With `None`, those of a processor that declares no
    /// stream, and so follows the types that it handles.
    pub(crate) fn all(
        streams: Option<&[StreamSpec]>,
        handlers: &[Handled],
        catalog: &Catalog,
    ) -> Vec<Self> {
        let streams = streams.map_or(vec![None], |streams| streams.iter().map(Some).collect());
        let mut inputs = Vec::<Self>::new();
        for (handler, stream) in
            handlers.iter().flat_map(|one| streams.iter().map(move |stream| (one, *stream)))
        {
            let is_type = |stream: &&StreamSpec| stream.stream_type == StreamType::Event;
            let category = stream.filter(|stream| !is_type(stream)).map(|stream| stream.name);
            let followed = stream.filter(is_type).map(|stream| stream.name);
            for event_type in types_taken(handler, followed, catalog) {
                let input = Self {
                    category: category.map(str::to_owned),
                    event_type: event_type.map(str::to_owned),
                    takes_any: handler.event.is_none(),
                    association: handler.association.map(str::to_owned),
                    field: handler.stored_field().map(str::to_owned),
                    is_key_hidden: handler.has_adapted_field(),
                    is_init: handler.is_init,
                    is_dropped: false,
                };
                match inputs.iter_mut().find(|known| known.is_same(&input)) {
                    Some(known) => {
                        let fields = known.field.as_ref().zip(input.field.as_ref());
                        known.is_key_hidden |=
                            input.is_key_hidden || fields.is_some_and(|(one, other)| one != other);
                        known.field = known.field.take().or(input.field);
                        known.is_init |= input.is_init;
                    }
                    None => inputs.push(input),
                }
            }
        }
        inputs
    }

    /// Whether both bring the same events to the same sagas, however those events are read.
    pub(super) fn is_same(&self, other: &Self) -> bool {
        self.category == other.category
            && self.event_type == other.event_type
            && self.takes_any == other.takes_any
            && self.association == other.association
    }

    /// Whether every event of `other` is also one of this input, for the same kind of handler.
    pub(super) fn covers(&self, other: &Self) -> bool {
        (self.category.is_none() || self.category == other.category)
            && (self.event_type.is_none() || self.event_type == other.event_type)
            && self.takes_any == other.takes_any
            && self.association == other.association
    }

    pub(crate) fn matches(&self, stream: &str, event_type: &str, naming: &Naming) -> bool {
        let is_in = |name: &str| Some(name) == self.category.as_deref() || self.category.is_none();
        self.event_type.as_deref().is_none_or(|own| own == event_type)
            && naming.name_in(category_of(stream)).is_some_and(is_in)
    }

    pub(super) fn has(&self, event: &AnyEvent, naming: &Naming) -> bool {
        self.matches(event.stream(), event.event_type(), naming)
    }

    /// Whether a program without the event's type can tell its sequence, or its saga.
    pub(super) fn shows_key_of(&self, event: &AnyEvent) -> bool {
        let is_stored = |field: &String| stored_json_of(event, field).is_some();
        !self.is_key_hidden && self.field.as_ref().is_none_or(is_stored)
    }

    /// A filter that matches at least this input's events.
    pub(crate) fn filter(&self, naming: &Naming) -> Filter {
        match (&self.event_type, &self.category) {
            (Some(event_type), _) => Filter::default().or_event_type(event_type),
            (None, Some(category)) => Filter::default().or_category(naming.category(category)),
            (None, None) => Filter::all(),
        }
    }
}

/// The stored names of the types that a handler gets from a stream, where `None` is every type.
/// `followed` is the stream's name, if it is the stream of an event type.
fn types_taken(
    handler: &Handled,
    followed: Option<&'static str>,
    catalog: &Catalog,
) -> Vec<Option<&'static str>> {
    let known = followed.and_then(|name| catalog.kind_named(name));
    let known = known.map(|kind| catalog.event_type(kind));
    match (&handler.event, known) {
        (Some(taken), _) if followed.is_some() && known.is_none_or(|one| one.id != taken.id) => {
            Vec::new()
        }
        (Some(event), _) | (None, Some(event)) => event.stored_names().map(Some).collect(),
        (None, None) => vec![followed],
    }
}

/// A field of an event's stored JSON. Case and separators in its name are ignored.
fn stored_json_of(event: &AnyEvent, name: &str) -> Option<String> {
    let json = event.json().ok()?;
    let fields: BTreeMap<String, &RawValue> = serde_json::from_slice(&json).ok()?;
    let (_, value) = fields.into_iter().find(|(key, _)| is_same_field(name, key))?;
    Some(value.get().to_owned())
}

/// Such a field as the text of a sequence or an association.
pub(crate) fn stored_field(event: &AnyEvent, name: &str) -> Option<String> {
    text_in(stored_json_of(event, name)?)
}
