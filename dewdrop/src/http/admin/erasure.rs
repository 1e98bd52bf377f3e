//! The admin route that erases a subject.

use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::routing::post;
use serde::Deserialize;

use super::{AdminOf, Answer, done};
use crate::http::json;
use crate::http::shared::Shared;

/// Room for the longest subject with every byte escaped.
const BODY_BYTES: usize = 8 << 10;

/// The subject is in the body, since it may be personal, and proxies log paths.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Erasure {
    subject: String,
}

pub(super) fn routes() -> Router<Arc<Shared>> {
    Router::new().route("/erasures", post(erase))
}

async fn erase(AdminOf(caller): AdminOf, body: Body) -> Answer {
    let body = caller.receive(body, BODY_BYTES).await?;
    let Erasure { subject } = json::parse(&body.bytes)?;
    done(caller.edge.erase(subject, caller.name()).await)
}
