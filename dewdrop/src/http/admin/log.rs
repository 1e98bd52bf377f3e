//! Browsing the log. One request reads a bounded part of it, and says where to go on.

use std::collections::HashSet;
use std::sync::Arc;

use axum::routing::get;
use axum::{Json, Router};
use serde_json::{Value, json};

use super::{AdminOf, Answer};
use crate::__private::edge::Edge;
use crate::http::failure::Failure;
use crate::http::gateway::Shared;
use crate::http::input::{Parameters, iso};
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

/// Up to `limit` events that are wanted, and the position to go on from unless the log has ended.
async fn scan(
    edge: &Edge,
    mut read: LogRead,
    limit: usize,
    mut is_wanted: impl FnMut(&AnyEvent) -> bool,
) -> Result<(Vec<AnyEvent>, Option<Position>), Failure> {
    let mut found = Vec::new();
    for _ in 0..READS {
        let page =
            edge.store().read_log(&read).await.map_err(|error| Failure::in_full(error.into()))?;
        for event in page
            .events
            .into_iter()
            .map(|event| edge.event(event))
            .filter(|event| edge.owns(event.stream()))
        {
            if found.len() == limit {
                return Ok((found, Some(event.position())));
            }
            found.extend(is_wanted(&event).then_some(event));
        }
        if page.is_last {
            return Ok((found, None));
        }
        read.from = page.next;
    }
    Ok((found, Some(read.from)))
}

async fn position(edge: &Edge, parameters: &Parameters, name: &str) -> Result<Position, Failure> {
    let head = edge.store().head().await.map_err(|error| Failure::in_full(error.into()))?;
    Ok(parameters.parsed::<u64>(name)?.map_or(head, |given| head.min(given.into())))
}

fn page(items: impl Iterator<Item = Value>, next: Option<Position>) -> Answer {
    Ok(Json(
        json!({ "items": items.collect::<Value>(), "next": next.map(|next| next.to_string()) }),
    ))
}

/// Newest first.
async fn events(AdminOf(tenant): AdminOf, parameters: Parameters) -> Answer {
    let (edge, text) = (&tenant.edge, parameters.text("search").to_lowercase());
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
    let (found, next) = scan(edge, read, PAGE_ITEMS, is_wanted).await?;
    page(found.iter().map(shown), next)
}

/// The streams that were written last. One may come again on a later page.
async fn streams(AdminOf(tenant): AdminOf, parameters: Parameters) -> Answer {
    let (edge, text, mut seen) =
        (&tenant.edge, parameters.text("search").to_lowercase(), HashSet::new());
    let read =
        LogRead::backward(position(edge, &parameters, "from").await?, Filter::all(), READ_EVENTS);
    let is_wanted = |event: &AnyEvent| {
        event.stream().to_lowercase().contains(&text) && seen.insert(event.stream().to_owned())
    };
    let (found, next) = scan(edge, read, PAGE_ITEMS, is_wanted).await?;
    page(found.iter().map(|event| json!({ "stream": event.stream(), "revision": event.revision(), "time": iso(event.timestamp()) })), next)
}

/// One correlation's events on both sides of a position, oldest first, each with its cause's id.
async fn correlation(AdminOf(tenant): AdminOf, parameters: Parameters) -> Answer {
    let (edge, around) = (&tenant.edge, position(&tenant.edge, &parameters, "around").await?);
    let is_wanted = |event: &AnyEvent| {
        Edge::metadata_of(event).get("correlationId").is_some_and(|id| id == parameters.text("id"))
    };
    let (earlier, before) =
        scan(edge, LogRead::backward(around, Filter::all(), READ_EVENTS), TREE_ITEMS, is_wanted)
            .await?;
    let (later, after) =
        scan(edge, LogRead::forward(around, Filter::all(), READ_EVENTS), TREE_ITEMS, is_wanted)
            .await?;
    let mut items: Vec<Value> = Vec::new();
    for mut event in earlier.iter().rev().chain(&later).map(shown) {
        let causes = ["dewdropCausedBy", "causationId"].map(|key| &event["metadata"][key]);
        // A command's own events share its id, and are not causes of each other.
        let is_sibling =
            |other: &Value| other["metadata"]["commitId"] == event["metadata"]["commitId"];
        let is_cause = |other: &&Value| {
            causes.contains(&&other["id"])
                || (!is_sibling(other)
                    && !causes[1].is_null()
                    && *causes[1] == other["metadata"]["commitId"])
        };
        event["cause"] =
            items.iter().rfind(is_cause).map_or(Value::Null, |cause| cause["id"].clone());
        items.push(event);
    }
    Ok(Json(json!({ "items": items, "isComplete": before.is_none() && after.is_none() })))
}
