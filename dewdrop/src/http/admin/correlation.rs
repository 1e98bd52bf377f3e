//! The events of one correlation, as a tree of causes.

use std::sync::Arc;

use axum::Router;
use axum::response::Response;
use axum::routing::get;
use memchr::memmem::Finder;
use serde_json::{Value, json};

use super::guard::AdminOf;
use super::log::shown;
use super::page::Page;
use super::scan::{READ_EVENTS, READS, Scan, position};
use crate::http::failure::Failure;
use crate::http::input::Parameters;
use crate::http::json;
use crate::http::shared::Shared;
use crate::store::{Filter, LogRead, RecordedEvent};

const TREE_ITEMS: usize = 500;
/// The most events that a request may ask to have searched on each side.
const LONGEST_REACH: usize = 2_000_000;

pub(super) fn routes() -> Router<Arc<Shared>> {
    Router::new().route("/correlations/{id}", get(correlation))
}

/// One correlation's events on both sides of a position, oldest first, each with its cause's id.
async fn correlation(
    AdminOf(caller): AdminOf,
    parameters: Parameters,
) -> Result<Response, Failure> {
    let edge = &caller.edge;
    let reads = match parameters.parsed::<usize>("reach")? {
        Some(reach @ 1..=LONGEST_REACH) => reach.div_ceil(READ_EVENTS),
        Some(_) => return Err(Failure::invalid(format!("`reach` is 1 to {LONGEST_REACH}"))),
        None => READS,
    };
    let around = position(edge, &parameters, "around").await?;
    let id = parameters.text("id");
    // Parsing every event's metadata would take most of the time. JSON has no need to escape these.
    let plain = id.split(|c: char| !c.is_ascii_alphanumeric() && c != '-').next();
    let start_of_id = Finder::new(plain.unwrap_or_default());
    let look = |event: RecordedEvent| {
        let event = start_of_id.find(event.data.metadata()).map(|_| edge.event(event));
        let event = event.filter(|event| event.metadata("correlationId") == Some(id));
        event.map(|event| shown(&event))
    };
    let mut page = Page::new(&caller, TREE_ITEMS).await?;
    let scan = |read| Scan { reads, ..Scan::new(edge, read) };
    let before = scan(LogRead::backward(around, Filter::all(), READ_EVENTS));
    let before = before.fill(&mut page, look).await?;
    let earlier = page.take();
    let after = scan(LogRead::forward(around, Filter::all(), READ_EVENTS));
    let after = after.fill(&mut page, look).await?;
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
    Ok(page.respond(json!({ "isComplete": before.is_none() && after.is_none() })))
}
