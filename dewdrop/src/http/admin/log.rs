//! Browsing the log: events by their filters, and streams.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use axum::response::Response;
use axum::routing::get;
use axum::{Json, Router};
use serde_json::{Value, json};

use super::guard::AdminOf;
use super::page::{Page, with_fields};
use super::scan::{READ_EVENTS, Scan, position};
use crate::__private::edge::Edge;
use crate::http::failure::Failure;
use crate::http::input::{Parameters, iso};
use crate::http::shared::Shared;
use crate::store::{Filter, LogRead, RecordedEvent};
use crate::{AnyEvent, Error, Position};

const PAGE_ITEMS: usize = 50;
const SHOWN_BYTES: usize = 16 << 10;
/// A search by time takes the log to be in the order of time, give or take this much. In a burst,
/// that may be more events than one request reads, so their number has a limit too.
const CLOCK_SKEW: Duration = Duration::from_secs(2);
const SKEWED_EVENTS: u64 = 5000;

pub(super) fn routes() -> Router<Arc<Shared>> {
    Router::new()
        .route("/events", get(events))
        .route("/streams", get(streams))
        .route("/program", get(program))
}

/// What the console's forms can offer.
async fn program(AdminOf(caller): AdminOf) -> Json<Value> {
    let endpoints = json!({ "allowsEndpoints": caller.shared.remote.allows_any() });
    Json(with_fields(caller.edge.names(), endpoints))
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

/// Whether `bytes` hold `text`, which is in lower case, in any case.
fn mentions(bytes: &[u8], text: &str) -> bool {
    String::from_utf8_lossy(bytes).to_lowercase().contains(text)
}

/// A position, up to `newest`, that no event stamped by `time` follows.
async fn last_by(edge: &Edge, time: SystemTime, newest: Position) -> Result<Position, Error> {
    let skewed = edge.position_at(time.checked_add(CLOCK_SKEW).unwrap_or(time), newest).await?;
    let exact = edge.position_at(time, skewed).await?;
    Ok(skewed.min(u64::from(exact).saturating_add(SKEWED_EVENTS).into()))
}

/// Lists the events that match all of the request's filters, newest first.
async fn events(AdminOf(caller): AdminOf, parameters: Parameters) -> Result<Response, Failure> {
    let edge = &caller.edge;
    let mut page = Page::new(&caller, PAGE_ITEMS).await?;
    let text = parameters.text("search").to_lowercase();
    let (since, until) = (parameters.time("since")?, parameters.time("until")?);
    let after = parameters.parsed::<u64>("after")?;
    let start = position(edge, &parameters, "from").await?;
    let from = match until {
        Some(until) => last_by(edge, until, start).await.map_err(Failure::in_full)?,
        None => start,
    };
    let tagged = match parameters.get("tag").map(|tag| tag.split_once(':')) {
        Some(Some((name, text))) => Some(edge.tagged(name, text).await.map_err(Failure::in_full)?),
        Some(None) => return Err(Failure::invalid("`tag` is a name, a colon and a text")),
        None => None,
    };
    // The store takes one filter, so it gets the first, which is likely to be the narrowest.
    let filters: Vec<_> = [
        parameters.get("stream").map(|stream| Filter::default().or_stream(stream)),
        parameters.get("type").map(|name| edge.filter_of_type(name)),
        tagged.as_ref().map(|tagged| tagged.filter.clone()),
        parameters.get("category").map(|category| Filter::default().or_category(category)),
    ]
    .into_iter()
    .flatten()
    .collect();
    let read = LogRead::backward(
        from,
        filters.first().cloned().unwrap_or_else(Filter::all),
        PAGE_ITEMS + 1,
    );
    let look = |event: RecordedEvent| {
        let (data, time) = (&event.data, event.data.timestamp());
        let parts = [event.stream.as_bytes(), data.event_type().as_bytes(), data.payload()];
        let is_wanted =
            filters.iter().all(|filter| filter.matches(&event.stream, data.event_type()))
                && since.is_none_or(|since| since <= time)
                && until.is_none_or(|until| time <= until)
                && (text.is_empty() || parts.iter().any(|part| mentions(part, &text)));
        let event = is_wanted.then(|| edge.event(event));
        let has_tag = |event: &_| tagged.as_ref().is_none_or(|tag| Edge::has_tag(event, tag));
        event.filter(has_tag).map(|event| shown(&event))
    };
    let candidates = tagged.as_ref().and_then(|tagged| tagged.positions.as_deref());
    let end = (after.map(Into::into), since.and_then(|since| since.checked_sub(CLOCK_SKEW)));
    let next = Scan { candidates, end, ..Scan::new(edge, read) }.fill(&mut page, look).await?;
    let next = next.map(|next| next.to_string());
    Ok(page.respond(json!({ "next": next, "start": start.to_string() })))
}

/// Lists the streams that were written last. A stream may appear again on a later page.
async fn streams(AdminOf(caller): AdminOf, parameters: Parameters) -> Result<Response, Failure> {
    let edge = &caller.edge;
    let mut page = Page::new(&caller, PAGE_ITEMS).await?;
    let text = parameters.text("search").to_lowercase();
    let category = parameters.get("category");
    let filter = category.map_or_else(Filter::all, |name| Filter::default().or_category(name));
    let read = LogRead::backward(position(edge, &parameters, "from").await?, filter, READ_EVENTS);
    let mut seen = HashSet::new();
    let look = |RecordedEvent { stream, revision, data, .. }| {
        let is_wanted = mentions(stream.as_bytes(), &text) && seen.insert(Arc::clone(&stream));
        is_wanted.then(|| {
            let (name, time) = (data.event_type(), iso(data.timestamp()));
            json!({ "stream": &*stream, "revision": revision, "time": time, "type": name })
        })
    };
    let next = Scan::new(edge, read).fill(&mut page, look).await?;
    Ok(page.respond(json!({ "next": next.map(|next| next.to_string()) })))
}
