//! Liveness, readiness and Prometheus text.

use std::sync::Arc;

use axum::Router;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;

use super::admin::Admin;
use super::failure::Failure;
use super::shared::{Shared, State};
use crate::__private::edge::Edge;

pub(super) fn routes() -> Router<Arc<Shared>> {
    Router::new()
        .route("/health/live", get(live))
        .route("/health/ready", get(ready))
        .route("/metrics", get(metrics))
}

async fn live(shared: State) -> (StatusCode, &'static str) {
    match Edge::check_live(&shared.app) {
        Ok(()) => (StatusCode::OK, "live\n"),
        // The cause has been logged, and this route needs no key.
        Err(_) => (StatusCode::SERVICE_UNAVAILABLE, "stopped; restart it\n"),
    }
}

async fn ready(shared: State) -> (StatusCode, &'static str) {
    match tokio::time::timeout(shared.timeout, Edge::check_ready(&shared.app)).await {
        Ok(Ok(())) => (StatusCode::OK, "ready\n"),
        outcome => {
            tracing::warn!(?outcome, "not ready");
            (StatusCode::SERVICE_UNAVAILABLE, "not ready\n")
        }
    }
}

async fn metrics(_: Admin, shared: State) -> Result<impl IntoResponse, Failure> {
    let prometheus = shared
        .prometheus
        .as_ref()
        .ok_or_else(|| Failure::not_found("turn this on with `Gateway::prometheus`"))?;
    let recorder = prometheus
        .0
        .as_ref()
        .map_err(|why| Failure::new(StatusCode::INTERNAL_SERVER_ERROR, "configuration", why))?;
    // The other metrics matter most when the store is down.
    if let outcome @ (Err(_) | Ok(Err(_))) =
        tokio::time::timeout(shared.timeout / 2, shared.app.record_metrics()).await
    {
        tracing::warn!(?outcome, "the processors' gauges are out of date");
    }
    Ok(([(header::CONTENT_TYPE, "text/plain; version=0.0.4")], recorder.render()))
}
