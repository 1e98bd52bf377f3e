//! The admin routes that erase a subject, and that open one sealed value.
//!
//! Both take their input in the body, since it may be personal, and proxies log paths.

use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::response::Response;
use axum::routing::post;
use serde::Deserialize;
use serde_json::json;

use super::guard::{AdminOf, note_reveal};
use super::page::{Answer, Page, done};
use crate::http::failure::Failure;
use crate::http::json;
use crate::http::shared::Shared;

/// Room for the longest subject with every byte escaped.
const SUBJECT_BYTES: usize = 8 << 10;
/// Room for a sealed value that fills an event.
const SEALED_BYTES: usize = 4 << 20;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Erasure {
    subject: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Sealed {
    #[serde(rename = "$sealed")]
    text: String,
}

pub(super) fn routes() -> Router<Arc<Shared>> {
    Router::new().route("/erasures", post(erase)).route("/reveal", post(reveal))
}

async fn erase(AdminOf(caller): AdminOf, body: Body) -> Answer {
    let body = caller.receive(body, SUBJECT_BYTES).await?;
    let Erasure { subject } = json::parse(&body.bytes)?;
    done(caller.edge.erase(subject, caller.name()).await)
}

async fn reveal(AdminOf(caller): AdminOf, body: Body) -> Result<Response, Failure> {
    let body = caller.receive(body, SEALED_BYTES).await?;
    let Sealed { text } = json::parse(&body.bytes)?;
    let page = Page::new(&caller, 1).await?;
    note_reveal(&caller, None);
    let value = caller.edge.reveal(&text).await.map_err(Failure::in_full)?;
    Ok(page.respond_with(&json!({ "isErased": value.is_none(), "json": value })))
}
