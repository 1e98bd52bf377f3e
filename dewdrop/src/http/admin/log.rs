//! Browsing the log. One request reads a bounded part of it, and says where the next should start.

use std::collections::HashSet;
use std::sync::Arc;

use axum::Router;
use axum::response::Response;
use axum::routing::get;
use serde_json::{Value, json};

use super::AdminOf;
use super::page::Page;
use crate::__private::edge::Edge;
use crate::http::access::Caller;
use crate::http::failure::Failure;
use crate::http::input::{Parameters, iso};
use crate::http::json;
use crate::http::shared::Shared;
use crate::store::{Filter, LogRead};
use crate::{AnyEvent, Position};

const PAGE_ITEMS: usize = 50;
const TREE_ITEMS: usize = 500;
/// One request reads at most this many pages of the store, in each direction.
const READS: usize = 20;
const READ_EVENTS: usize = 1000;
const SHOWN_BYTES: usize = 16 << 10;

pub(super) fn routes() -> Router<Arc<Shared>> {
    Router::new()
        .route("/events", get(events))
        .route("/streams", get(streams))
        .route("/correlations/{id}", get(correlation))
}

/// An event as the console shows it, with a long payload cut short.
pub(super) fn shown(event: &AnyEvent) -> Value {
    let payload = event.payload();
    json!({
        "id": event.id(),
        "position": event.position().to_string(),
        "stream": event.stream(),
        "revision": event.revision(),
        "type": event.event_type(),
        "time": iso(event.timestamp()),
        "payload": String::from_utf8_lossy(&payload[..payload.len().min(SHOWN_BYTES)]),
        "payloadBytes": payload.len(),
        "metadata": Edge::metadata_of(event),
    })
}

/// Fills `page` with what `show` makes of events, and gives the position to go on from unless the
/// log has ended.
async fn scan(
    edge: &Edge,
    mut read: LogRead,
    page: &mut Page,
    mut show: impl FnMut(&AnyEvent) -> Option<Value>,
) -> Result<Option<Position>, Failure> {
    for _ in 0..READS {
        let stored =
            edge.store().read_log(&read).await.map_err(|error| Failure::in_full(error.into()))?;
        let events = stored.events.into_iter().filter(|event| edge.owns(&event.stream));
        for event in events.map(|event| edge.event(event)) {
            if page.is_full() {
                return Ok(Some(event.position()));
            }
            show(&event).inspect(|item| page.push(item));
        }
        if stored.is_last {
            return Ok(None);
        }
        read.from = stored.next;
    }
    Ok(Some(read.from))
}

/// The position in the parameter `name`, but at most the log's head, which is also the default.
async fn position(edge: &Edge, parameters: &Parameters, name: &str) -> Result<Position, Failure> {
    let head = edge.store().head().await.map_err(|error| Failure::in_full(error.into()))?;
    Ok(parameters.parsed::<u64>(name)?.map_or(head, |given| head.min(given.into())))
}

async fn list(
    caller: &Caller,
    read: LogRead,
    show: impl FnMut(&AnyEvent) -> Option<Value>,
) -> Result<Response, Failure> {
    let mut page = Page::new(caller, PAGE_ITEMS).await?;
    let next = scan(&caller.edge, read, &mut page, show).await?;
    Ok(page.respond("next", next.map(|next| next.to_string())))
}

/// Lists the events that match the `stream` and `search` parameters, newest first.
async fn events(AdminOf(caller): AdminOf, parameters: Parameters) -> Result<Response, Failure> {
    let edge = &caller.edge;
    let text = parameters.text("search").to_lowercase();
    let filter = parameters
        .get("stream")
        .map_or_else(Filter::all, |stream| Filter::default().or_stream(stream));
    let count = if text.is_empty() { PAGE_ITEMS + 1 } else { READ_EVENTS };
    let read = LogRead::backward(position(edge, &parameters, "from").await?, filter, count);
    let is_wanted = |event: &AnyEvent| {
        let parts = [event.stream().as_bytes(), event.event_type().as_bytes(), event.payload()];
        text.is_empty()
            || parts.iter().any(|part| String::from_utf8_lossy(part).to_lowercase().contains(&text))
    };
    list(&caller, read, |event| is_wanted(event).then(|| shown(event))).await
}

/// Lists the streams that were written last. A stream may appear again on a later page.
async fn streams(AdminOf(caller): AdminOf, parameters: Parameters) -> Result<Response, Failure> {
    let edge = &caller.edge;
    let text = parameters.text("search").to_lowercase();
    let mut seen = HashSet::new();
    let read =
        LogRead::backward(position(edge, &parameters, "from").await?, Filter::all(), READ_EVENTS);
    let show = |event: &AnyEvent| {
        let stream = event.stream();
        let time = iso(event.timestamp());
        (stream.to_lowercase().contains(&text) && seen.insert(stream.to_owned()))
            .then(|| json!({ "stream": stream, "revision": event.revision(), "time": time }))
    };
    list(&caller, read, show).await
}

/// One correlation's events on both sides of a position, oldest first, each with its cause's id.
async fn correlation(
    AdminOf(caller): AdminOf,
    parameters: Parameters,
) -> Result<Response, Failure> {
    let edge = &caller.edge;
    let around = position(&caller.edge, &parameters, "around").await?;
    let show = |event: &AnyEvent| {
        (event.metadata("correlationId") == Some(parameters.text("id"))).then(|| shown(event))
    };
    let mut page = Page::new(&caller, TREE_ITEMS).await?;
    let all = Filter::all;
    let before = scan(edge, LogRead::backward(around, all(), READ_EVENTS), &mut page, show).await?;
    let earlier = page.take();
    let after = scan(edge, LogRead::forward(around, all(), READ_EVENTS), &mut page, show).await?;
    // The event id and the commit id of each earlier event.
    let mut seen: Vec<(Value, Value)> = Vec::new();
    for item in earlier.into_iter().rev().chain(page.take()) {
        let mut event: Value = json::parse(item.as_bytes())?;
        let [caused_by, causation, commit] = ["dewdropCausedBy", "causationId", "commitId"]
            .map(|key| event["metadata"][key].clone());
        // The events of one command share a commit id, and are not causes of each other.
        let is_cause = |(id, other_commit): &&(Value, Value)| {
            [&caused_by, &causation].contains(&id)
                || (*other_commit != commit && !causation.is_null() && causation == *other_commit)
        };
        event["cause"] = seen.iter().rfind(is_cause).map_or(Value::Null, |(id, _)| id.clone());
        seen.push((event["id"].clone(), commit));
        page.push(&event);
    }
    Ok(page.respond("isComplete", before.is_none() && after.is_none()))
}
