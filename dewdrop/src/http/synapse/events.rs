//! Publishing events: exposed ones, and outside events, which have no type in the application.

use std::sync::Arc;

use axum::body::Body;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use serde_json::value::RawValue;

use super::message::{Message, RECEIPT_HEADERS};
use super::outward::{AGGREGATES, CONTENT_TYPE, NOTES, names_own_event};
use crate::__private::edge::{Call, Draft, Edge, OutsideEvent};
use crate::http::access::{Action, Caller};
use crate::http::body::{Admitted, BODY_BYTES};
use crate::http::failure::Failure;
use crate::http::input::{self, BATCH_ITEMS, Parameters, check_name, content_type, is_json};
use crate::http::json;
use crate::{ExpectedRevision, MessageKind};

/// The category of the outside events that name no aggregate.
const EMITTED: &str = "_emitted";

pub(super) async fn publish(
    caller: Caller,
    parameters: Parameters,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Failure> {
    let Admitted { bytes, permit } = caller.receive(body, BODY_BYTES).await?;
    // Every event is checked before the first is stored.
    let mut drafts = Vec::new();
    let permit = Arc::new(permit);
    match parameters.in_path("name") {
        Some(name) => {
            drafts.push(draft(&caller, Message::from_raw(name, &headers, bytes)?, &headers).await?);
        }
        None if is_json(content_type(&headers)) => {
            for item in listed(&bytes)? {
                drafts.push(draft(&caller, Message::from_json(item)?, &headers).await?);
            }
        }
        None => return Err(Failure::unsupported_type()),
    }
    let mut receipt = HeaderMap::new();
    for (stored, (draft, expected)) in drafts.into_iter().enumerate() {
        let position =
            caller.edge.append(draft, expected, Arc::clone(&permit)).await.map_err(|error| {
                let failure = Failure::from(error);
                if stored == 0 {
                    failure
                } else {
                    let message = format!(
                        "only the first {stored} are surely stored; the next failed as `{}`",
                        failure.code
                    );
                    // Of the gateway's server errors, only a 504 warns against sending the whole
                    // list again.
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

/// The messages of a list, of `{"items": [..]}`, or of a body that is one message.
fn listed(body: &[u8]) -> Result<Vec<&RawValue>, Failure> {
    let whole: &RawValue = json::parse(body)?;
    let mut list = whole.get().starts_with('[').then_some(whole);
    if list.is_none() {
        json::each_member(whole, |name, value| {
            list = (name == "items").then_some(value).or(list);
            Ok(())
        })?;
    }
    let Some(list) = list else { return Ok(vec![whole]) };
    let too_many = || Failure::invalid(format!("a list has at most {BATCH_ITEMS} events"));
    json::items(list, BATCH_ITEMS, too_many)
}

/// Checks that the caller may publish a message, and prepares the event without storing it.
pub(in crate::http) async fn draft(
    caller: &Caller,
    mut message: Message,
    headers: &HeaderMap,
) -> Result<(Draft, ExpectedRevision), Failure> {
    check_name("an event's name", &message.name)?;
    caller.check(Action::Publish, &message.name)?;
    message.metadata = caller.metadata(std::mem::take(&mut message.metadata), headers)?;
    let edge = &caller.edge;
    let name = &message.name;
    let metadata = &message.metadata;
    if edge.exposure(MessageKind::Event, name).is_none() {
        return draft_outside(caller, &message);
    }
    let call = Call { name, json: message.payload.json()?, metadata };
    Ok((edge.draft_exposed(call).await?, ExpectedRevision::Any))
}

fn draft_outside(caller: &Caller, message: &Message) -> Result<(Draft, ExpectedRevision), Failure> {
    let edge = &caller.edge;
    let name = &message.name;
    let metadata = &message.metadata;
    if names_own_event(edge, name) {
        return Err(Failure::not_found(format!("{name:?} is not exposed")));
    }
    if message.text("payloadType").is_some_and(|claimed| names_own_event(edge, &claimed)) {
        return Err(Failure::forbidden(
            "an outside event cannot have the `payloadType` of one of the application's",
        ));
    }
    let aggregate = message.text("aggregateId").filter(|id| !id.is_empty());
    // The event joins that aggregate's history, and a conflict would reveal the history's length.
    aggregate.iter().try_for_each(|id| caller.check(Action::ReadAggregate, id))?;
    let expected =
        match input::parse::<u64>("sequenceNumber", message.text("sequenceNumber").as_deref())? {
            Some(number) if aggregate.is_some() => {
                number.checked_sub(1).map_or(ExpectedRevision::NoStream, ExpectedRevision::Exact)
            }
            _ => ExpectedRevision::Any,
        };
    let payload = message.payload.raw();
    if is_json(Some(&payload.content_type)) && !payload.bytes.trim_ascii().is_empty() {
        json::parse::<&RawValue>(&payload.bytes)?;
    }
    let mut notes: Vec<_> =
        NOTES.iter().filter_map(|&(field, key)| Some((key, message.text(field)?))).collect();
    notes.push((CONTENT_TYPE, payload.content_type.clone()));
    notes
        .iter()
        .filter(|(_, text)| !text.is_empty())
        .try_for_each(|(_, text)| check_name("a type, a revision or a time", text))?;
    let outside = OutsideEvent {
        category: if aggregate.is_some() { AGGREGATES } else { EMITTED },
        id: aggregate.as_ref().unwrap_or(name),
        event_type: &Edge::outside_type(name),
        notes: &notes.iter().map(|(key, text)| (*key, text.as_str())).collect::<Vec<_>>(),
    };
    Ok((edge.draft_outside(Call { name, json: &payload.bytes, metadata }, &outside)?, expected))
}
