//! Publishing events, and reading an aggregate's.

use std::collections::BTreeMap;

use axum::body::Body;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde_json::Value;
use serde_json::value::RawValue;

use super::RECEIPT_HEADERS;
use super::message::{JSON, Message, Payload};
use crate::__private::edge::{Call, Draft, Edge, Outside};
use crate::http::access::{Action, Tenant};
use crate::http::failure::Failure;
use crate::http::input::{
    self, BATCH_ITEMS, BODY_BYTES, Parameters, check_name, content_type, is_json, iso,
};
use crate::{AnyEvent, Error, ExpectedRevision};

/// The categories of outside events that name an aggregate, and of those that do not.
const AGGREGATES: &str = "_outside";
const EMITTED: &str = "_emitted";
const CONTENT_TYPE: &str = "dewdropContentType";
/// The fields of an outside event that are kept, each with its metadata key.
const NOTES: [(&str, &str); 4] = [
    ("aggregateType", "dewdropAggregateType"),
    ("payloadType", "dewdropPayloadType"),
    ("payloadRevision", "dewdropPayloadRevision"),
    ("dateTime", "dewdropDateTime"),
];
/// Few, since each may have 4 MiB.
const PAGE_EVENTS: usize = 16;
/// One answer reads at most this many events, and holds about this many bytes.
const READ_EVENTS: u64 = 10_000;
const READ_BYTES: usize = 32 << 20;

pub(super) async fn publish(
    tenant: Tenant,
    parameters: Parameters,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Failure> {
    let body = input::body(body, BODY_BYTES, tenant.shared.timeout).await?;
    let messages = match parameters.in_path("name") {
        Some(name) => vec![Message::from_raw(name, &headers, body)?],
        None if is_json(content_type(&headers)) => listed(&body)?,
        None => return Err(Failure::unsupported_type()),
    };
    // Every event is checked before the first is stored.
    let drafts: Vec<_> = messages
        .into_iter()
        .map(|message| draft(&tenant, message, &headers))
        .collect::<Result<_, _>>()?;
    let mut receipt = HeaderMap::new();
    for (stored, (draft, expected)) in drafts.into_iter().enumerate() {
        let position = tenant.edge.append(draft, expected).await.map_err(|error| {
            let failure = Failure::from(error);
            if stored == 0 {
                failure
            } else {
                let message = format!(
                    "only the first {stored} are surely stored; the next failed as `{}`",
                    failure.code
                );
                // No other status of ours warns against sending it all again.
                let status = if failure.status.is_server_error() {
                    StatusCode::GATEWAY_TIMEOUT
                } else {
                    failure.status
                };
                Failure::new(status, "partly_stored", message)
            }
        })?;
        receipt.insert(RECEIPT_HEADERS[0], u64::from(position).into());
    }
    Ok(receipt.into_response())
}

fn listed(body: &[u8]) -> Result<Vec<Message>, Failure> {
    let items: Vec<&RawValue> = match input::shallow(body)?.trim_ascii_start().first() {
        Some(b'[') => input::json(body)?,
        _ => match input::json::<BTreeMap<String, &RawValue>>(body)?.get("items") {
            Some(items) => input::json(items.get().as_bytes())?,
            None => return Ok(vec![Message::from_json(body)?]),
        },
    };
    if items.len() > BATCH_ITEMS {
        return Err(Failure::invalid(format!("a list has at most {BATCH_ITEMS} events")));
    }
    items.iter().map(|item| Message::from_json(item.get().as_bytes())).collect()
}

pub(in crate::http) fn draft(
    tenant: &Tenant,
    message: Message,
    headers: &HeaderMap,
) -> Result<(Draft, ExpectedRevision), Failure> {
    let (edge, name) = (&tenant.edge, &message.name);
    check_name("an event's name", name)?;
    tenant.check(Action::Publish, name)?;
    let metadata = &tenant.metadata(message.metadata.clone(), headers)?;
    if edge.exposure("events", name).is_some() {
        return Ok((
            edge.draft_exposed(Call { name, json: message.payload.json()?, metadata })?,
            ExpectedRevision::Any,
        ));
    }
    if edge.knows_event(name) {
        return Err(Failure::not_found(format!("{name:?} is not exposed")));
    }
    let aggregate = message.text("aggregateId").filter(|id| !id.is_empty());
    let expected =
        match input::parse::<u64>("sequenceNumber", message.text("sequenceNumber").as_deref())? {
            Some(number) if aggregate.is_some() => {
                number.checked_sub(1).map_or(ExpectedRevision::NoStream, ExpectedRevision::Exact)
            }
            _ => ExpectedRevision::Any,
        };
    let payload = message.payload.raw();
    if is_json(Some(&payload.content_type)) && !payload.bytes.trim_ascii().is_empty() {
        input::json::<&RawValue>(&payload.bytes)?;
    }
    let mut notes: Vec<_> =
        NOTES.iter().filter_map(|&(field, key)| Some((key, message.text(field)?))).collect();
    notes.push((CONTENT_TYPE, payload.content_type.clone()));
    notes
        .iter()
        .filter(|(_, text)| !text.is_empty())
        .try_for_each(|(_, text)| check_name("a type, a revision or a time", text))?;
    let outside = Outside {
        category: if aggregate.is_some() { AGGREGATES } else { EMITTED },
        id: aggregate.as_ref().unwrap_or(name),
        event_type: &Edge::outside_type(name),
        notes: &notes.iter().map(|(key, text)| (*key, text.as_str())).collect::<Vec<_>>(),
    };
    Ok((edge.draft_outside(Call { name, json: &payload.bytes, metadata }, &outside)?, expected))
}

/// An event as the outside sees it, if it may.
pub(in crate::http) fn outward(edge: &Edge, event: &AnyEvent) -> Result<Option<Message>, Error> {
    let Some(name) = edge.wire_name(event) else { return Ok(None) };
    let stream = event.stream().strip_prefix(&edge.prefixed("")).unwrap_or(event.stream());
    let place = stream
        .split_once('-')
        .filter(|(category, _)| !category.starts_with('_') || *category == AGGREGATES);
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
        edge.wire_payload(event)?,
        metadata.get(CONTENT_TYPE).map_or(JSON, String::as_str),
    );
    metadata
        .retain(|key, _| !Edge::is_reserved(key) || key == "correlationId" || key == "causationId");
    Ok(Some(Message { name: name.to_owned(), payload, metadata, fields }))
}

/// The exposed events of every aggregate with this id, and the outside events that name it.
pub(super) async fn of_aggregate(
    tenant: Tenant,
    parameters: Parameters,
) -> Result<Response, Failure> {
    let (edge, id) = (&tenant.edge, parameters.text("id"));
    tenant.check(Action::ReadAggregate, id)?;
    let start = parameters.parsed::<u64>("from")?.unwrap_or(0);
    let categories: Vec<_> = edge.aggregates().chain([AGGREGATES]).collect();
    let (mut items, mut size, mut from, mut open) = (Vec::new(), 0, start, categories);
    while !open.is_empty() && from - start < READ_EVENTS && size < READ_BYTES {
        for category in std::mem::take(&mut open) {
            let events = edge.read(category, id, from, PAGE_EVENTS).await?;
            open.extend((events.len() == PAGE_EVENTS).then_some(category));
            for event in events.iter().filter(|event| {
                edge.wire_name(event).is_some_and(|name| tenant.allows(Action::ReadEvent, name))
            }) {
                let Some(json) = outward(edge, event)?.map(|message| message.to_json()) else {
                    continue;
                };
                size += json.get().len();
                items.push((event.position(), json));
            }
        }
        from = from.saturating_add(PAGE_EVENTS as u64);
    }
    items.sort_by_key(|&(position, _)| position);
    let items: Vec<_> = items.iter().map(|(_, json)| json.get()).collect();
    let next = if open.is_empty() { String::new() } else { format!(r#","next":{from}"#) };
    Ok(([(header::CONTENT_TYPE, JSON)], format!(r#"{{"items":[{}]{next}}}"#, items.join(",")))
        .into_response())
}
