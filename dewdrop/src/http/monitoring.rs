//! Liveness, readiness and Prometheus text.

use std::sync::{Arc, OnceLock};

use axum::Router;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;
use metrics_exporter_prometheus::{Matcher, PrometheusBuilder, PrometheusHandle};

use super::admin::Admin;
use super::failure::Failure;
use super::gateway::{Shared, State};
use crate::__private::edge::Edge;

const SECONDS: [f64; 12] =
    [0.000_01, 0.000_1, 0.000_5, 0.001, 0.002_5, 0.005, 0.01, 0.025, 0.1, 0.5, 2.5, 10.0];
const SIZES: [f64; 5] = [1.0, 4.0, 16.0, 64.0, 256.0];

/// The process's recorder, or why it could not be installed.
pub(super) struct Prometheus(&'static Result<PrometheusHandle, String>);

impl Prometheus {
    pub(super) fn install() -> Self {
        static RECORDER: OnceLock<Result<PrometheusHandle, String>> = OnceLock::new();
        let install = || {
            PrometheusBuilder::new()
                .set_buckets_for_metric(Matcher::Suffix("_seconds".into()), &SECONDS)?
                .set_buckets_for_metric(Matcher::Suffix("_batch_size".into()), &SIZES)?
                .install_recorder()
        };
        Self(RECORDER.get_or_init(|| {
            install().map_err(|error| format!("no recorder could be installed: {error}"))
        }))
    }

    /// Folds new samples into their buckets, so that they do not pile up between scrapes.
    pub(super) fn tidy(&self) {
        self.0.iter().for_each(PrometheusHandle::run_upkeep);
    }
}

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
