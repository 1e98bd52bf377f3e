//! One piece of a processor's work.

use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use uuid::Uuid;

use super::effect::{Effect, derived_id};
use crate::clock::{Micros, from_micros, to_micros};
use crate::message::{AnyEvent, Catalog, Position};
use crate::store::{EventData, RecordedEvent};

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Work {
    pub id: Uuid,
    /// Work with the same sequence is done in order.
    pub sequence: String,
    /// The event's position, or how far the log had been read when the work arose.
    pub position: Position,
    pub item: Item,
    /// Whether the work's event had been delivered before a reset.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_replay: bool,
    /// Whether the event came from a message queue, so that no replay of the log brings it back.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_fed: bool,
    /// The handlers that have succeeded, which a retry passes over. For a late event of a saga, the
    /// sagas that have had it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub done: Vec<String>,
    /// How the event of a saga's dead letter was routed. Format 1 has none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub routing: Option<Box<Routing>>,
}

/// What a saga's dead letter remembers of its event's routing.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Routing {
    /// The hashes of the association values that the event was taken to have.
    pub values: Vec<String>,
    /// Whether the record had handled later events when this one was found to be for it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_late: bool,
    /// Set if the values are guesses, and a program that could read the event may have given it to
    /// its sagas before a crash.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub may_be_handled: bool,
}

/// Where work stands in a log's order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Place {
    pub position: Position,
    /// Orders the events that share a position, which are all of one stream.
    pub revision: u64,
}

impl Place {
    pub(crate) fn of(event: &AnyEvent) -> Self {
        Self { position: event.position(), revision: event.revision() }
    }

    /// The place after every event at `position`.
    pub(crate) fn after(position: Position) -> Self {
        Self { position, revision: u64::MAX }
    }
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) enum Item {
    Event(#[serde(with = "whole_event")] AnyEvent),
    Effects(Vec<Effect>),
    /// A saga's deadline of this name.
    Deadline(String),
    /// Looks at a saga's record: sends what its outbox still holds, and deletes the record if its
    /// sagas have all ended and it has expired.
    Sweep,
}

impl Work {
    pub(crate) fn new(id: Uuid, sequence: String, position: Position, item: Item) -> Self {
        Self {
            id,
            sequence,
            position,
            item,
            is_replay: false,
            is_fed: false,
            done: Vec::new(),
            routing: None,
        }
    }

    pub(crate) fn of_event(event: &AnyEvent, sequence: String, is_replay: bool) -> Self {
        Self {
            is_replay,
            ..Self::new(event.id(), sequence, event.position(), Item::Event(event.clone()))
        }
    }

    /// The id of this work's dead letter. It includes the sequence, since one event may be parked
    /// for several sagas.
    pub(crate) fn letter_id(&self) -> Uuid {
        derived_id(self.id, &self.sequence)
    }

    pub(crate) fn event(&self) -> Option<&AnyEvent> {
        if let Item::Event(event) = &self.item { Some(event) } else { None }
    }

    pub(crate) fn place(&self) -> Place {
        let revision = self.event().map_or(u64::MAX, AnyEvent::revision);
        Place { position: self.position, revision }
    }

    pub(crate) fn name(&self) -> &str {
        match &self.item {
            Item::Event(event) => event.event_type(),
            Item::Effects(effects) => effects.first().map_or("", |effect| effect.action.name()),
            Item::Deadline(name) => name,
            Item::Sweep => "sweep",
        }
    }

    /// Makes an event from a letter or a timer readable with this program's types and upcasters,
    /// and gives it the work's position.
    pub(crate) fn bind(&mut self, catalog: &Arc<Catalog>) {
        if let Item::Event(event) = &mut self.item {
            let data = event.data().clone();
            let recorded =
                RecordedEvent::new(event.stream(), event.revision(), self.position, data);
            *event = AnyEvent::read(recorded, catalog);
        }
    }
}

/// Bytes, which are stored as text where they are UTF-8.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(untagged)]
pub(crate) enum Blob {
    Text(String),
    Bytes(Vec<u8>),
}

impl Blob {
    pub(crate) fn of(bytes: &[u8]) -> Self {
        String::from_utf8(bytes.to_vec())
            .map_or_else(|error| Self::Bytes(error.into_bytes()), Self::Text)
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        match self {
            Self::Text(text) => text.as_bytes(),
            Self::Bytes(bytes) => bytes,
        }
    }
}

/// Stores a copy of an event. Once read, the copy has no position and knows no type, as until
/// `Work::bind`.
pub(crate) mod whole_event {
    use super::*;

    #[derive(Serialize, Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Form {
        stream: String,
        revision: u64,
        id: Uuid,
        event_type: String,
        time: Micros,
        payload: Blob,
        metadata: Blob,
    }

    pub(crate) fn serialize<S: Serializer>(event: &AnyEvent, to: S) -> Result<S::Ok, S::Error> {
        let form = Form {
            stream: event.stream().to_owned(),
            revision: event.revision(),
            id: event.id(),
            event_type: event.event_type().to_owned(),
            time: to_micros(event.timestamp()),
            payload: Blob::of(event.payload()),
            metadata: Blob::of(event.data().metadata()),
        };
        form.serialize(to)
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<AnyEvent, D::Error> {
        let Form { stream, revision, id, event_type, time, payload, metadata } =
            Form::deserialize(from)?;
        let data =
            EventData::new(id, event_type, from_micros(time), payload.bytes(), metadata.bytes());
        let recorded = RecordedEvent::new(stream, revision, Position::START, data);
        Ok(AnyEvent::read(recorded, &Arc::default()))
    }
}
