//! The application's nodes, and this node's traffic.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;
use serde_json::{Value, json};

use super::processors::ProcessorReport;
use super::{iso_of, seconds_between};
use crate::api::dewdrop::Dewdrop;
use crate::clock::{Micros, later};
use crate::edge::Edge;
use crate::telemetry::node::{NodeRecord, SILENCE};
use crate::telemetry::traffic::{Counts, KEPT_MINUTES};

const LISTED_FAILURES: usize = 50;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct NodeReport {
    pub id: String,
    pub is_own: bool,
    /// How many segments it has in this tenant.
    segments: usize,
    /// `None` for a node that has a lease and no slot: its build has no edge, or is an older one.
    pub program: Option<Program>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Program {
    pub name: String,
    pub release: Option<String>,
    pub fingerprint: String,
    runs_processors: bool,
    started_at: String,
    /// Set once it has missed its heartbeats.
    pub silent_seconds: Option<f64>,
    commands: Option<f64>,
    queries: Option<f64>,
    /// Its failed commands and queries of the last few minutes, and how long ago the last was.
    pub failures: u64,
    pub failed_seconds: Option<f64>,
}

impl Edge {
    /// Has this node show itself to the other nodes' consoles, even if it has no processor.
    pub fn list_node(app: &Dewdrop) {
        app.access.node().list();
    }

    /// The commands, and the queries, of all tenants since this node started.
    #[must_use]
    pub fn traffic(app: &Dewdrop) -> [Counts; 2] {
        app.access.node().traffic.counts()
    }

    /// This node's failed commands and queries of the last hour, by type, error and tenant. The
    /// latest come first.
    #[must_use]
    pub fn failures(app: &Dewdrop) -> Value {
        let mut all = app.access.node().traffic.failures(KEPT_MINUTES);
        all.sort_by_key(|(_, failures)| std::cmp::Reverse(failures.last_at));
        let items = all.into_iter().take(LISTED_FAILURES).map(|(key, failures)| {
            json!({
                "name": key.name,
                "code": key.code,
                "count": failures.count,
                "lastAt": iso_of(failures.last_at),
                "error": failures.example.0,
                "tenant": key.tenant.as_deref(),
            })
        });
        items.collect()
    }

    /// This node, `others`, and any further node that has a lease.
    pub(super) fn node_reports(
        &self,
        others: Vec<(String, NodeRecord)>,
        processors: &[ProcessorReport],
        now: Micros,
    ) -> Vec<NodeReport> {
        let own = &self.handle.engine.node;
        let mut records: BTreeMap<_, _> = others.into_iter().collect();
        records.insert(own.id.clone(), own.own_record());
        let leased = processors.iter().flat_map(|one| &one.figures).flat_map(|one| &one.nodes);
        let ids: BTreeSet<_> = records.keys().chain(leased).cloned().collect();
        let report = |id: String| {
            let segments = processors.iter().flat_map(|processor| &processor.segments);
            NodeReport {
                is_own: id == own.id,
                segments: segments.filter(|segment| segment.owner.as_ref() == Some(&id)).count(),
                program: records.remove(&id).map(|record| program_of(record, now)),
                id,
            }
        };
        let mut reports: Vec<_> = ids.into_iter().map(report).collect();
        reports.sort_by_key(|report| (!report.is_own, report.silent_seconds().is_some()));
        reports
    }
}

impl NodeReport {
    pub(super) fn silent_seconds(&self) -> Option<f64> {
        self.program.as_ref()?.silent_seconds
    }
}

fn program_of(record: NodeRecord, now: Micros) -> Program {
    let is_silent = later(record.seen_at, SILENCE) < now;
    let [commands, queries] =
        record.rates.filter(|_| !is_silent).map_or([None; 2], |rates| rates.map(Some));
    Program {
        name: record.program,
        release: record.release,
        fingerprint: record.fingerprint,
        runs_processors: record.runs_processors,
        started_at: iso_of(record.started_at),
        silent_seconds: is_silent.then(|| seconds_between(record.seen_at, now)),
        commands,
        queries,
        failures: if is_silent { 0 } else { record.failures },
        failed_seconds: record.failed_at.map(|at| seconds_between(at, now)),
    }
}
