//! The admin routes for sagas and timers.

use std::sync::Arc;

use axum::response::Response;
use axum::routing::get;
use axum::{Json, Router};
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::guard::AdminOf;
use super::page::{Answer, Page};
use super::processors::named;
use crate::RunningSaga;
use crate::http::failure::Failure;
use crate::http::input::{Parameters, iso};
use crate::http::shared::Shared;

const PAGE_ITEMS: usize = 100;

pub(super) fn routes() -> Router<Arc<Shared>> {
    Router::new()
        .route("/sagas/{name}", get(list))
        .route("/sagas/{name}/{id}", get(one))
        .route("/timers", get(timers))
}

/// Lists running sagas, or with `value` those that have such an association.
async fn list(AdminOf(caller): AdminOf, parameters: Parameters) -> Result<Response, Failure> {
    let processor = named(&caller, &parameters)?;
    let (edge, name) = (&caller.edge, processor.name());
    let mut page = Page::new(&caller, PAGE_ITEMS).await?;
    let take = |saga: &RunningSaga| {
        let deadlines = saga.deadlines().iter().map(|(name, due)| json!([name, iso(*due)]));
        let state = saga.state::<Box<RawValue>>();
        page.push(&json!({
            "id": saga.id(),
            "startedAt": iso(saga.started_at()),
            "associations": saga.associations(),
            "deadlines": deadlines.collect::<Value>(),
            "state": state.map_or_else(|error| error.to_string(), |state| state.to_string()),
        }));
        !page.is_full()
    };
    let Some(value) = parameters.get("value") else {
        let next = edge.list_sagas(name, parameters.text("from"), take).await;
        return Ok(page.respond(json!({ "next": next.map_err(Failure::in_full)? })));
    };
    edge.find_sagas(name, parameters.get("property"), value, take)
        .await
        .map_err(Failure::in_full)?;
    let is_complete = !page.is_full();
    Ok(page.respond(json!({ "next": null, "isComplete": is_complete })))
}

async fn one(AdminOf(caller): AdminOf, parameters: Parameters) -> Result<Response, Failure> {
    let page = Page::new(&caller, 1).await?;
    let saga = caller.edge.saga(parameters.text("name"), parameters.text("id")).await;
    Ok(page.respond_with(&saga.map_err(Failure::in_full)?))
}

async fn timers(AdminOf(caller): AdminOf) -> Answer {
    let (items, is_complete) = caller.edge.timers(PAGE_ITEMS).await.map_err(Failure::in_full)?;
    Ok(Json(json!({ "items": items, "isComplete": is_complete })))
}
