//! Axon Synapse's API: commands, queries and events, in raw form and in message form.

mod calls;
pub(super) mod events;
pub(super) mod message;

use std::sync::Arc;

use axum::Router;
use axum::routing::{get, post};

pub(super) use self::calls::{Kind, RECEIPT_HEADERS, deliver};
use super::gateway::Shared;

pub(super) fn routes() -> Router<Arc<Shared>> {
    Router::new()
        .route("/commands", post(calls::command))
        .route("/commands/{name}", post(calls::command))
        .route("/queries", post(calls::query))
        .route("/queries/{name}", post(calls::query))
        .route("/events", post(events::publish))
        .route("/events/{*name}", post(events::publish))
        .route("/aggregate/{id}/events", get(events::of_aggregate))
}
