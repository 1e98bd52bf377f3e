//! Turns a stored event into the message that callers and remote handlers get.

use std::collections::BTreeMap;

use serde_json::Value;

use super::message::{JSON, Message, Payload};
use crate::__private::edge::Edge;
use crate::http::access::Caller;
use crate::http::input::iso;
use crate::{AnyEvent, Error, MessageKind};

/// The category of the outside events that name an aggregate.
pub(super) const AGGREGATES: &str = "_outside";
pub(super) const CONTENT_TYPE: &str = "dewdropContentType";
/// The fields of an outside event that are kept, each with its metadata key.
pub(super) const NOTES: [(&str, &str); 4] = [
    ("aggregateType", "dewdropAggregateType"),
    ("payloadType", "dewdropPayloadType"),
    ("payloadRevision", "dewdropPayloadRevision"),
    ("dateTime", "dewdropDateTime"),
];
/// The metadata key for the time at which an outside event was really stored. No caller can set it.
pub(in crate::http) const RECEIVED_AT: &str = "dewdropReceivedAt";

/// Whether a name would be taken for that of one of the application's events. The name is trimmed,
/// since a header loses the spaces around it.
pub(super) fn names_own_event(edge: &Edge, name: &str) -> bool {
    edge.knows_event(name.trim()) || edge.exposure(MessageKind::Event, name.trim()).is_some()
}

/// The category and the id of the aggregate that an event belongs to.
fn aggregate<'a>(edge: &Edge, event: &'a AnyEvent) -> Option<(&'a str, &'a str)> {
    let stream = event.stream().strip_prefix(&edge.prefixed("")).unwrap_or(event.stream());
    let place = stream.split_once('-');
    place.filter(|(category, _)| !category.starts_with('_') || *category == AGGREGATES)
}

pub(in crate::http) fn aggregate_id<'a>(edge: &Edge, event: &'a AnyEvent) -> Option<&'a str> {
    aggregate(edge, event).map(|(_, id)| id)
}

/// As [`outward`], with personal values opened, and without the reserved metadata, which describes
/// the event's sender.
pub(in crate::http) fn for_caller(
    caller: &Caller,
    event: &AnyEvent,
) -> Result<Option<Message>, Error> {
    let mut message = message_of(&caller.edge, event, Edge::answer_payload)?;
    if let Some(message) = &mut message {
        message.metadata.retain(|key, _| !caller.shared.rules.reserved.contains(key));
    }
    Ok(message)
}

/// An event as a message, or `None` if the event is not exposed. Personal values stay sealed.
pub(in crate::http) fn outward(edge: &Edge, event: &AnyEvent) -> Result<Option<Message>, Error> {
    message_of(edge, event, Edge::wire_payload)
}

fn message_of(
    edge: &Edge,
    event: &AnyEvent,
    payload_of: fn(&Edge, &AnyEvent) -> Result<Vec<u8>, Error>,
) -> Result<Option<Message>, Error> {
    let Some(name) = edge.wire_name(event) else { return Ok(None) };
    let place = aggregate(edge, event);
    let mut metadata = Edge::metadata_of(event);
    let mut fields = BTreeMap::from([
        ("id", event.id().to_string().into()),
        ("payloadType", name.into()),
        ("payloadRevision", Value::Null),
        ("aggregateId", place.map(|(_, id)| id).into()),
        (
            "aggregateType",
            place.map(|(category, _)| category).filter(|category| *category != AGGREGATES).into(),
        ),
        ("sequenceNumber", place.map(|_| event.revision()).into()),
        ("dateTime", iso(event.timestamp()).into()),
        ("index", u64::from(event.position()).into()),
    ]);
    fields.extend(
        NOTES.iter().filter_map(|&(field, key)| Some((field, metadata.remove(key)?.into()))),
    );
    let payload = Payload::new(
        payload_of(edge, event)?,
        metadata.get(CONTENT_TYPE).map_or(JSON, String::as_str),
    );
    metadata
        .retain(|key, _| !Edge::is_reserved(key) || key == "correlationId" || key == "causationId");
    let mut message = Message { name: name.to_owned(), payload, metadata, fields };
    if Edge::is_outside(event) {
        mark_as_outside(edge, event, &mut message);
    }
    Ok(Some(message))
}

/// Changes each name with which an outside event could pass for one of the application's. This is
/// done on reading, since the application may have gained a name after the event was stored.
fn mark_as_outside(edge: &Edge, event: &AnyEvent, message: &mut Message) {
    let stored_at = iso(event.timestamp());
    let mut has_claimed = false;
    let mut disown = |name: &mut String, is_own: bool| {
        if is_own {
            (*name, has_claimed) = (Edge::outside_type(name), true);
        }
    };
    let is_own = names_own_event(edge, &message.name);
    disown(&mut message.name, is_own);
    if let Some(Value::String(name)) = message.fields.get_mut("payloadType") {
        disown(name, names_own_event(edge, name));
    }
    if let Some(Value::String(name)) = message.fields.get_mut("aggregateType") {
        disown(name, edge.aggregates().any(|own| own == name.trim()));
    }
    if has_claimed {
        message.fields.insert("dateTime", stored_at.clone().into());
    }
    message.metadata.insert(RECEIVED_AT.to_owned(), stored_at);
}
