//! The Prometheus recorder of the process.

use std::sync::OnceLock;

use metrics_exporter_prometheus::{Matcher, PrometheusBuilder, PrometheusHandle};

const SECONDS: [f64; 12] =
    [0.000_01, 0.000_1, 0.000_5, 0.001, 0.002_5, 0.005, 0.01, 0.025, 0.1, 0.5, 2.5, 10.0];
const SIZES: [f64; 5] = [1.0, 4.0, 16.0, 64.0, 256.0];

/// The process's recorder, or why it could not be installed.
pub(super) struct Prometheus(pub &'static Result<PrometheusHandle, String>);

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
