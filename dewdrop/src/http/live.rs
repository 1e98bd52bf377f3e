//! Server-sent events: a query's answers, and exposed events.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;

use axum::Router;
use axum::http::{HeaderMap, StatusCode};
use axum::response::sse::{Event, KeepAlive, Sse};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use futures_util::{Stream, StreamExt, stream};
use parking_lot::Mutex;

use super::access::{Action, Tenant};
use super::failure::Failure;
use super::gateway::Shared;
use super::input::{self, BATCH_ITEMS, Parameters, check_name};
use super::synapse::events::outward;
use crate::__private::edge::Call;
use crate::Error;

/// A tenant, and a user in it.
type Holder = (String, Option<String>);

/// The streams that are open on this node.
pub(super) struct Streams {
    limit: usize,
    open: Mutex<BTreeMap<Holder, usize>>,
}

struct Place(Arc<Shared>, Holder);

impl Streams {
    pub(super) fn new(limit: usize) -> Self {
        Self { limit, open: Mutex::default() }
    }

    pub(super) fn users(&self, tenant: &str) -> Vec<String> {
        self.open
            .lock()
            .keys()
            .filter(|(own, _)| own == tenant)
            .filter_map(|(_, user)| user.clone())
            .collect()
    }
}

impl Place {
    fn take(tenant: &Tenant) -> Result<Self, Failure> {
        let Streams { limit, open } = &tenant.shared.streams;
        let (mut open, holder) = (
            open.lock(),
            (tenant.edge.tenant().to_owned(), tenant.access.user_name().map(str::to_owned)),
        );
        if open.values().sum::<usize>() >= *limit {
            return Err(Failure::new(
                StatusCode::TOO_MANY_REQUESTS,
                "too_many_streams",
                format!("at most {limit} streams may be open"),
            ));
        }
        *open.entry(holder.clone()).or_default() += 1;
        Ok(Self(Arc::clone(&tenant.shared), holder))
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let mut open = self.0.streams.open.lock();
        if let Some(count @ 2..) = open.remove(&self.1) {
            open.insert(self.1.clone(), count - 1);
        }
    }
}

pub(super) fn routes() -> Router<Arc<Shared>> {
    Router::new().route("/live/queries/{name}", get(answers)).route("/live/events", get(events))
}

fn respond(
    place: Place,
    opening: Event,
    items: impl Stream<Item = Result<Event, Error>> + Send + 'static,
) -> Response {
    let failure =
        |error| Event::default().event("failure").data(Failure::from(error).json().to_string());
    let items = items.map(move |item| {
        let _held = &place;
        Ok::<_, Infallible>(item.unwrap_or_else(failure))
    });
    // The comment makes the headers go out at once.
    let opening = stream::iter([Ok(opening.comment("open"))]);
    Sse::new(opening.chain(items)).keep_alive(KeepAlive::default()).into_response()
}

/// JSON has line ends only between its tokens.
fn data(json: &str) -> Event {
    Event::default().data(json.replace(['\r', '\n'], " "))
}

async fn answers(
    tenant: Tenant,
    parameters: Parameters,
    headers: HeaderMap,
) -> Result<Response, Failure> {
    let (name, place) = (parameters.text("name"), Place::take(&tenant)?);
    tenant.check(Action::Query, name)?;
    let (json, metadata) = (
        input::shallow(parameters.text("payload").as_bytes())?,
        &tenant.metadata(BTreeMap::new(), &headers)?,
    );
    let mut answers = tenant.edge.subscribe_query(Call { name, json, metadata })?;
    // A query that is refused gets a status, not a stream.
    let first = answers.next().await.transpose()?;
    let answers = stream::iter(first.map(Ok)).chain(answers);
    Ok(respond(
        place,
        Event::default(),
        answers.map(|answer| answer.map(|json| data(&String::from_utf8_lossy(&json)))),
    ))
}

async fn events(
    tenant: Tenant,
    parameters: Parameters,
    headers: HeaderMap,
) -> Result<Response, Failure> {
    let names: Vec<_> = parameters
        .text("names")
        .split(',')
        .filter(|name| !name.is_empty())
        .map(str::to_owned)
        .collect();
    if names.len() > BATCH_ITEMS {
        return Err(Failure::invalid(format!("`names` has at most {BATCH_ITEMS} names")));
    }
    for name in &names {
        check_name("a name", name)?;
        tenant.check(Action::ReadEvent, name)?;
        if tenant.edge.exposure("events", name).is_none() && tenant.edge.knows_event(name) {
            return Err(Failure::not_found(format!("{name:?} is not exposed")));
        }
    }
    let last = input::header(&headers, "last-event-id").filter(|id| !id.is_empty());
    let after = input::parse::<u64>("Last-Event-ID", last.or(parameters.get("after")))?;
    let place = Place::take(&tenant)?;
    let after = match after {
        Some(given) => given.into(),
        None => tenant.edge.store().head().await?,
    };
    let events = tenant.edge.subscribe(tenant.edge.filter_for(&names), Some(after));
    // So that a reader who is cut off before its first event still resumes from here.
    let opening = Event::default().id(after.to_string());
    let shown = move |event: Result<crate::AnyEvent, Error>| {
        let event = event?;
        if !tenant.edge.wire_name(&event).is_some_and(|name| tenant.allows(Action::ReadEvent, name))
        {
            return Ok(None);
        }
        let message = outward(&tenant.edge, &event)?;
        let is_allowed = |message: &super::synapse::message::Message| {
            message.text("aggregateId").is_none_or(|id| tenant.allows(Action::ReadAggregate, &id))
        };
        Ok(message
            .filter(is_allowed)
            .map(|message| data(message.to_json().get()).id(event.position().to_string())))
    };
    Ok(respond(
        place,
        opening,
        events.filter_map(move |event| std::future::ready(shown(event).transpose())),
    ))
}
