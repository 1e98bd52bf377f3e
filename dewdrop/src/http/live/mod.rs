//! Server-sent events: a query's [`answers`], and exposed [`events`].
//!
//! Invariant: a reader who has stalled costs one task, one [`permits::StreamPermit`] and at most a
//! few chunks. Larger items wait in the gateway's shared buffers.

mod answers;
mod events;
mod output;
mod permits;

use std::sync::Arc;

use axum::Router;
use axum::routing::get;

pub(super) use self::permits::Streams;
use super::shared::Shared;

pub(super) fn routes() -> Router<Arc<Shared>> {
    Router::new()
        .route("/live/queries/{name}", get(answers::open))
        .route("/live/events", get(events::open))
}
