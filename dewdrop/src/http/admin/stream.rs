//! One stream: its timeline, each of its events in full, and its aggregate's state after each.
//!
//! The stream is named in the query, since a browser would resolve an id such as `..` in a path.

use std::sync::Arc;

use axum::Router;
use axum::response::Response;
use axum::routing::get;
use serde_json::json;

use super::guard::{AdminOf, note_reveal};
use super::log::shown;
use super::page::{Page, with_fields};
use crate::http::access::Caller;
use crate::http::failure::Failure;
use crate::http::input::Parameters;
use crate::http::shared::Shared;
use crate::store::RecordedEvent;

const TIMELINE_ITEMS: usize = 25;

pub(super) fn routes() -> Router<Arc<Shared>> {
    Router::new()
        .route("/history", get(history))
        .route("/event", get(event))
        .route("/state", get(state))
}

/// The request's stream, which has to be its tenant's.
fn named<'a>(caller: &Caller, parameters: &'a Parameters) -> Result<&'a str, Failure> {
    let stream = parameters.get("stream").ok_or_else(|| Failure::invalid("name a `stream`"))?;
    if caller.edge.owns(stream) && !stream.contains('\0') {
        return Ok(stream);
    }
    Err(Failure::not_found("this tenant has no such stream"))
}

fn is_revealed(caller: &Caller, parameters: &Parameters) -> Result<bool, Failure> {
    let reveal = parameters.parsed("reveal")?.unwrap_or(false);
    if reveal {
        note_reveal(caller, parameters.get("stream"));
    }
    Ok(reveal)
}

async fn stored(caller: &Caller, parameters: &Parameters) -> Result<RecordedEvent, Failure> {
    let stream = named(caller, parameters)?;
    let revision = parameters.parsed("revision")?;
    let revision = revision.ok_or_else(|| Failure::invalid("name a `revision`"))?;
    let page = caller.edge.store().read_stream(stream, revision, 1).await;
    let event = page.map_err(|error| Failure::in_full(error.into()))?.events.pop();
    let event = event.filter(|event| event.revision == revision);
    event.ok_or_else(|| Failure::not_found(format!("the stream has no revision {revision}")))
}

async fn history(AdminOf(caller): AdminOf, parameters: Parameters) -> Result<Response, Failure> {
    let mut page = Page::new(&caller, TIMELINE_ITEMS).await?;
    let (stream, from) = (named(&caller, &parameters)?, parameters.parsed("from")?);
    let reveal = is_revealed(&caller, &parameters)?;
    let timeline = caller.edge.timeline(stream, from, TIMELINE_ITEMS, reveal).await;
    let timeline = timeline.map_err(Failure::in_full)?;
    let oldest = timeline.events.last().filter(|_| timeline.has_more);
    let mut next = oldest.and_then(|(event, _)| event.revision().checked_sub(1));
    for (event, changes) in &timeline.events {
        if page.is_full() {
            next = Some(event.revision());
            break;
        }
        page.push(&with_fields(shown(event), json!({ "changes": changes })));
    }
    let (aggregate, last) = (timeline.aggregate, timeline.last);
    Ok(page.respond(json!({ "next": next, "aggregate": aggregate, "lastRevision": last })))
}

async fn event(AdminOf(caller): AdminOf, parameters: Parameters) -> Result<Response, Failure> {
    let page = Page::new(&caller, 1).await?;
    let event = caller.edge.event(stored(&caller, &parameters).await?);
    Ok(page.respond_with(&with_fields(shown(&event), caller.edge.event_details(&event))))
}

async fn state(AdminOf(caller): AdminOf, parameters: Parameters) -> Result<Response, Failure> {
    let page = Page::new(&caller, 1).await?;
    let event = stored(&caller, &parameters).await?;
    let state = caller.edge.state_after(event, is_revealed(&caller, &parameters)?).await;
    Ok(page.respond_with(&state.map_err(Failure::in_full)?))
}
