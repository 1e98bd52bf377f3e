//! The admin routes that list and control processors.

use std::sync::Arc;

use axum::routing::{get, post};
use axum::{Json, Router};
use serde_json::{Value, json};

use super::guard::AdminOf;
use super::page::{Answer, done};
use crate::Processor;
use crate::http::access::Caller;
use crate::http::failure::Failure;
use crate::http::input::Parameters;
use crate::http::shared::Shared;

pub(super) fn routes() -> Router<Arc<Shared>> {
    Router::new().route("/processors", get(list)).route("/processors/{name}/{step}", post(control))
}

/// The processor that the request's path names.
pub(super) fn named(caller: &Caller, parameters: &Parameters) -> Result<Processor, Failure> {
    let processor = caller.app.processor(parameters.text("name"));
    processor.map_err(|error| Failure::not_found(error.to_string()))
}

async fn list(AdminOf(caller): AdminOf) -> Json<Value> {
    Json(json!({ "items": caller.edge.processors(caller.shared.timeout).await }))
}

async fn control(AdminOf(caller): AdminOf, parameters: Parameters) -> Answer {
    let processor = named(&caller, &parameters)?;
    let target = (parameters.parsed::<u64>("position")?, parameters.time("time")?);
    done(match (parameters.text("step"), target) {
        ("stop", _) => processor.stop().await,
        ("start", _) => processor.start().await,
        ("reset", (None, None)) => processor.reset().await,
        ("reset", (Some(position), None)) => processor.reset_to(position.into()).await,
        // It would pass over every event that waits, and a wrong zone is all that it takes.
        ("reset", (None, Some(time))) if time > caller.edge.now() => {
            return Err(Failure::invalid("`time` is in the future; check its date and its zone"));
        }
        ("reset", (None, Some(time))) => processor.reset_to_time(time).await,
        ("reset", _) => return Err(Failure::invalid("give a `position` or a `time`, not both")),
        _ => return Err(Failure::not_found("a processor can `stop`, `start` and `reset`")),
    })
}
