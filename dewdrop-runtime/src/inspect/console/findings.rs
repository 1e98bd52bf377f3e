//! What needs an operator's attention, and how urgently. `docs/console.md` lists the rules.

use std::collections::BTreeSet;

use serde::Serialize;
use serde_json::{Value, json};

use super::models::ModelReport;
use super::nodes::NodeReport;
use super::processors::{BEHIND_SECONDS, ProcessorReport, State};
use super::seconds_between;
use crate::clock::Micros;
use crate::telemetry::traffic::{FailureKey, RECENT_MINUTES, Traffic};

/// Work that has waited for longer than this is critical.
const FAR_BEHIND_SECONDS: f64 = 600.0;
/// Commands or queries count as failing now if one has within this time.
const FAILING_SECONDS: f64 = 30.0;
/// Fewer recent failures than this are never critical.
const MANY_FAILURES: u64 = 10;
/// A node's silence is a finding for this long.
const SILENT_SECONDS: f64 = 900.0;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "camelCase")]
enum Severity {
    Critical,
    Warning,
    /// Nothing is wrong, and it may still explain what the operator sees.
    Notice,
    Ok,
}

#[derive(Serialize)]
struct Finding {
    severity: Severity,
    /// What `name` names: `store`, `traffic`, `processor`, `letters`, `model` or `node`.
    about: &'static str,
    name: String,
    text: String,
    /// An error's own text, or advice.
    detail: Option<String>,
}

#[derive(Default)]
pub(super) struct Findings(Vec<Finding>);

impl Findings {
    fn add(
        &mut self,
        severity: Severity,
        (about, name): (&'static str, &str),
        text: String,
        detail: Option<&str>,
    ) {
        let detail = detail.map(str::to_owned);
        self.0.push(Finding { severity, about, name: name.to_owned(), text, detail });
    }

    /// The verdict, and the findings with the worst first.
    pub(super) fn finish(mut self) -> Value {
        self.0.sort_by_key(|finding| finding.severity);
        let worst = self.0.first().map(|finding| finding.severity);
        let verdict = worst.filter(|&worst| worst < Severity::Notice).unwrap_or(Severity::Ok);
        json!({ "verdict": verdict, "findings": self.0 })
    }

    pub(super) fn of_store(&mut self, error: Option<&str>) {
        if error.is_some() {
            let text = "The store cannot take commands".to_owned();
            self.add(Severity::Critical, ("store", ""), text, error);
        }
    }

    /// The failures in `tenant`, and those whose tenant is not known.
    pub(super) fn of_traffic(&mut self, traffic: &Traffic, tenant: Option<&str>, now: Micros) {
        let mut recent = traffic.failures(RECENT_MINUTES);
        recent.retain(|(key, _)| key.tenant.is_none() || key.tenant.as_deref() == tenant);
        recent.sort_by_key(|(_, one)| std::cmp::Reverse(one.count));
        let Some((FailureKey { name, .. }, most)) = recent.first() else { return };
        let others: BTreeSet<_> =
            recent.iter().map(|(key, _)| key.name).filter(|other| other != name).collect();
        let text = format!(
            "{name} has failed {} in {RECENT_MINUTES} min on this node, last {} ago{}",
            count_of(most.count, "time"),
            span(seconds_between(most.last_at, now)),
            match others.len() as u64 {
                0 => String::new(),
                others => format!(", and {} too", count_of(others, "other type")),
            }
        );
        let count = recent.iter().map(|(_, one)| one.count).sum();
        let last_at = recent.iter().map(|(_, one)| one.last_at).max().unwrap_or(now);
        let severity = severity_of_failures(count, seconds_between(last_at, now));
        self.add(severity, ("traffic", name), text, Some(&most.example.0));
    }

    /// If `is_store_down`, that says why statuses cannot be read, once for all. `uptime` is this
    /// node's, in seconds: a processor that a release has just added starts far behind.
    pub(super) fn of_processors(
        &mut self,
        processors: &[ProcessorReport],
        is_store_down: bool,
        uptime: f64,
    ) {
        for processor in processors {
            let ProcessorReport { name, kind, state, error, .. } = processor;
            let subject = ("processor", name.as_str());
            let Some(figures) = &processor.figures else {
                if !is_store_down {
                    let text = format!("The status of {name} cannot be read");
                    self.add(Severity::Critical, subject, text, error.as_deref());
                }
                continue;
            };
            let waited = figures.lag_seconds;
            let backlog = match figures.lag {
                0 if waited > 0.0 => format!(": a timer has been due for {}", span(waited)),
                0 => String::new(),
                lag => format!(
                    ": {}{} waiting, for up to {}",
                    if figures.has_more_lag { "over " } else { "" },
                    count_of(lag, "event"),
                    span(waited)
                ),
            };
            let is_late = waited > BEHIND_SECONDS;
            // Queries wait for these, so their callers notice at once.
            let answers_queries = ["stored view", "SQL model"].contains(kind);
            let found = match state {
                State::Stopped => Some((
                    critical_if(answers_queries && figures.lag > 0),
                    format!("{name} is stopped{backlog}"),
                    Some("It stays stopped on every node until it is started."),
                )),
                State::Unowned => Some((
                    critical_if(is_late),
                    format!("No node runs {name}{backlog}"),
                    Some("Start a node that has neither `run_processors` nor `run_here` off."),
                )),
                State::Failing => Some((
                    critical_if(is_late || answers_queries),
                    format!("{name} is failing{backlog}"),
                    error.as_deref(),
                )),
                State::Rebuilding => Some((
                    if answers_queries { Severity::Warning } else { Severity::Notice },
                    format!(
                        "{name} is rebuilding: {:.0}% done",
                        (figures.progress.unwrap_or(0.0) * 100.0).floor()
                    ),
                    answers_queries
                        .then_some("Until it has caught up, its queries wait, and may time out."),
                )),
                State::Behind => Some((
                    critical_if(waited.min(uptime) > FAR_BEHIND_SECONDS),
                    format!("{name} is behind{backlog}"),
                    Some(
                        "It reports no error. It may be catching up, or have a handler that is slow or hangs.",
                    ),
                )),
                State::Running | State::Unknown => None,
            };
            if let Some((severity, text, detail)) = found {
                self.add(severity, subject, text, detail);
            }
            for other in figures.generations.iter().filter(|one| !one.is_own && one.is_in_use) {
                let trouble = if other.is_stopped { "stopped" } else { "failing" };
                if other.is_stopped || other.error.is_some() {
                    let text = format!("Another release's generation of {name} is {trouble}");
                    let advice = "Only the console of a node with that release can control it.";
                    self.add(
                        Severity::Warning,
                        subject,
                        text,
                        other.error.as_deref().or(Some(advice)),
                    );
                }
            }
            if figures.dead_letters > 0 {
                let letters = count_of(figures.dead_letters as u64, "dead letter");
                let text = format!("{name} has {letters}");
                self.add(Severity::Warning, ("letters", name), text, None);
            }
        }
    }

    pub(super) fn of_models(&mut self, models: &[ModelReport]) {
        for model in models {
            let (severity, state) = match model {
                ModelReport { is_stopped: true, .. } => (Severity::Critical, "has stopped"),
                ModelReport { error: Some(_), .. } => (Severity::Warning, "is retrying"),
                ModelReport { loading_until: Some(_), .. } => (Severity::Notice, "is loading"),
                _ => continue,
            };
            let text = format!("The read model {} {state} on this node", model.name);
            self.add(severity, ("model", model.name), text, model.error.as_deref());
        }
    }

    pub(super) fn of_nodes(&mut self, nodes: &[NodeReport]) {
        let mut programs = BTreeSet::new();
        let mut silent = Vec::new();
        for (node, program) in nodes.iter().filter_map(|one| Some((one, one.program.as_ref()?))) {
            match program.silent_seconds {
                Some(seconds) => silent.extend((seconds <= SILENT_SECONDS).then_some(&*node.id)),
                None => {
                    programs.insert((&program.name, &program.release, &program.fingerprint));
                }
            }
            if let Some(ago) =
                program.failed_seconds.filter(|_| !node.is_own && program.failures > 0)
            {
                let failed = count_of(program.failures, "call");
                let text =
                    format!("{failed} failed in {RECENT_MINUTES} min on the node {}", node.id);
                let advice =
                    "They may be of any tenant. That node's console and its log have the errors.";
                self.add(
                    severity_of_failures(program.failures, ago),
                    ("node", &node.id),
                    text,
                    Some(advice),
                );
            }
        }
        if let Some(first) = silent.first() {
            let text = match silent.len() {
                1 => format!("The node {first} has gone silent"),
                count => format!("{count} nodes have gone silent"),
            };
            let advice = "A node goes silent if it ends without a shutdown, or loses the store.";
            self.add(Severity::Notice, ("node", first), text, Some(advice));
        }
        if programs.len() > 1 {
            let text = format!("The nodes run {} different programs", programs.len());
            self.add(Severity::Notice, ("node", ""), text, None);
        }
    }
}

fn severity_of_failures(count: u64, seconds_since_last: f64) -> Severity {
    critical_if(count >= MANY_FAILURES && seconds_since_last <= FAILING_SECONDS)
}

fn critical_if(is_urgent: bool) -> Severity {
    if is_urgent { Severity::Critical } else { Severity::Warning }
}

/// A count with its noun, as in "10,000 events".
fn count_of(count: u64, noun: &str) -> String {
    let mut digits = count.to_string();
    for comma in (1..digits.len().saturating_sub(2)).rev().step_by(3) {
        digits.insert(comma, ',');
    }
    format!("{digits} {noun}{}", if count == 1 { "" } else { "s" })
}

/// A span of time in its largest unit that gives at least 2.
fn span(seconds: f64) -> String {
    let mut units = [(86_400.0, "days"), (3600.0, "h"), (60.0, "min")].into_iter();
    let (size, unit) = units.find(|(size, _)| seconds >= 2.0 * size).unwrap_or((1.0, "s"));
    format!("{:.0} {unit}", seconds / size)
}
