//! One tenant at a glance: its store, its nodes, its processors and models, and a verdict on them.

use std::time::Duration;

use serde::Serialize;
use serde_json::{Value, json};
use tokio::time::Instant;

use super::findings::Findings;
use super::models::ModelReport;
use super::processors::ProcessorReport;
use super::{AsText, iso_of, seconds_between, within};
use crate::edge::Edge;
use crate::error::Error;
use crate::store::Dialect;
use crate::telemetry::node::NodeRecord;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct StoreReport {
    /// `None` for a store that is not SQL.
    kind: Option<&'static str>,
    /// Why it could not take a command now.
    error: Option<String>,
    head: Option<AsText>,
    /// How long reading `head` took.
    read_seconds: Option<f64>,
    bytes: Option<u64>,
}

impl Edge {
    /// The overview. It is whole even if the store is down: no part waits longer than `patience`.
    pub async fn overview(&self, patience: Duration) -> Value {
        let engine = &self.handle.engine;
        let (store, processors, others) = tokio::join!(
            self.store_report(patience),
            self.processor_reports(patience),
            within(patience, engine.node.others()),
        );
        let now = engine.services.settings.clock.micros();
        let nodes_error = others.as_ref().err().map(Error::to_string);
        let nodes = self.node_reports(others.unwrap_or_default(), &processors, now);
        let models = self.model_reports();
        let mut findings = self.findings(&store, &processors, &models);
        findings.of_nodes(&nodes);
        let verdict = findings.finish();
        json!({
            "verdict": verdict["verdict"],
            "findings": verdict["findings"],
            "time": iso_of(now),
            "store": store,
            "nodes": nodes,
            "nodesError": nodes_error,
            "processors": processors,
            "models": models,
        })
    }

    /// The overview's verdict, without its findings on nodes, which are the same for every tenant.
    pub async fn verdict(&self, patience: Duration) -> Value {
        let (store, processors) =
            tokio::join!(self.store_report(patience), self.processor_reports(patience));
        self.findings(&store, &processors, &self.model_reports()).finish()
    }

    /// The verdict on a tenant whose store cannot be opened.
    #[must_use]
    pub fn verdict_of_failure(error: &str) -> Value {
        let mut findings = Findings::default();
        findings.of_store(Some(error));
        findings.finish()
    }

    fn findings(
        &self,
        store: &StoreReport,
        processors: &[ProcessorReport],
        models: &[ModelReport],
    ) -> Findings {
        let engine = &self.handle.engine;
        let NodeRecord { started_at, seen_at: now, .. } = engine.node.own_record();
        let mut findings = Findings::default();
        findings.of_store(store.error.as_deref());
        findings.of_traffic(&engine.node.traffic, engine.services.tenant.as_deref(), now);
        findings.of_processors(processors, store.error.is_some(), seconds_between(started_at, now));
        findings.of_models(models);
        findings
    }

    async fn store_report(&self, patience: Duration) -> StoreReport {
        let engine = &self.handle.engine;
        let store = &engine.services.store;
        let mut report = StoreReport {
            kind: store.database().map(|database| match database.dialect() {
                Dialect::Sqlite => "SQLite",
                Dialect::Postgres => "PostgreSQL",
            }),
            error: None,
            head: None,
            read_seconds: None,
            bytes: None,
        };
        let read = async {
            engine.check_intact()?;
            let started = Instant::now();
            report.head = Some(AsText(store.head().await?));
            report.read_seconds = Some(started.elapsed().as_secs_f64());
            if let Some(database) = store.database() {
                report.bytes = Some(database.size().await?);
            }
            Ok(engine.services.probe.check(store).await?)
        };
        let outcome = within(patience, read).await;
        StoreReport { error: outcome.err().map(|error| error.to_string()), ..report }
    }
}
