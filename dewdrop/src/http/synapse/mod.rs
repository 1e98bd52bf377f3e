//! Axon Synapse's API: commands, queries and events, in raw form and in message form.
//!
//! Invariant: both forms become one [`message::Message`] before any check, so neither can do what
//! the other may not.

mod calls;
mod encoding;
pub(super) mod events;
mod history;
pub(super) mod message;
pub(super) mod outward;

use std::sync::Arc;

use axum::Router;
use axum::routing::{get, post};

pub(super) use self::calls::Dispatch;
use super::shared::Shared;

pub(super) fn routes() -> Router<Arc<Shared>> {
    Router::new()
        .route("/commands", post(calls::command))
        .route("/commands/{name}", post(calls::command))
        .route("/queries", post(calls::query))
        .route("/queries/{name}", post(calls::query))
        .route("/events", post(events::publish))
        .route("/events/{*name}", post(events::publish))
        .route("/aggregate/{id}/events", get(history::of_aggregate))
}
