//! The last hour of this node's commands and queries, for the console's charts.

use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime};

use axum::routing::get;
use axum::{Json, Router};
use serde_json::{Value, json};
use tokio::time::Instant;

use super::guard::Admin;
use super::page::Answer;
use crate::__private::edge::{Counts, Edge};
use crate::http::failure::Failure;
use crate::http::input::{Parameters, iso};
use crate::http::samples::Sample;
use crate::http::shared::{Shared, State};

const SAMPLE_GAP: Duration = Duration::from_secs(2);
const LONGEST_SPAN: u64 = 3600;
const DEFAULT_SPAN: u64 = 300;
/// A longer span is given in fewer points, each of several samples.
const MOST_POINTS: usize = 150;

pub(super) fn routes() -> Router<Arc<Shared>> {
    Router::new().route("/admin/traffic", get(traffic))
}

/// Takes samples until the router is dropped or the application shuts down.
pub(in crate::http) async fn sample_traffic(shared: Weak<Shared>) {
    let mut before: Option<(Instant, [Counts; 2])> = None;
    for number in 0.. {
        let Some(shared) = shared.upgrade().filter(|one| !Edge::has_shut_down(&one.app)) else {
            return;
        };
        let (now, totals) = (Instant::now(), Edge::traffic(&shared.app));
        if let Some((then, before)) = before {
            let counts = [0, 1].map(|kind| totals[kind].since(&before[kind]));
            let mut samples = shared.samples.lock();
            if samples.len() as u64 == LONGEST_SPAN / SAMPLE_GAP.as_secs() {
                samples.pop_front();
            }
            let ended_at = SystemTime::now();
            samples.push_back(Sample { number, ended_at, length: now - then, counts });
        }
        before = Some((now, totals));
        drop(shared);
        tokio::time::sleep(SAMPLE_GAP).await;
    }
}

async fn traffic(_: Admin, shared: State, parameters: Parameters) -> Answer {
    let seconds = parameters.parsed("seconds")?.unwrap_or(DEFAULT_SPAN);
    if !(1..=LONGEST_SPAN).contains(&seconds) {
        return Err(Failure::invalid(format!("`seconds` is 1 to {LONGEST_SPAN}")));
    }
    let count = seconds.div_ceil(SAMPLE_GAP.as_secs()) as usize;
    let step = count.div_ceil(MOST_POINTS);
    let mut points = Vec::<Sample>::new();
    let samples = shared.samples.lock();
    for sample in samples.range(samples.len().saturating_sub(count)..) {
        match points.last_mut().filter(|point| point.number / step == sample.number / step) {
            Some(point) => {
                point.ended_at = sample.ended_at;
                point.length += sample.length;
                point.counts.iter_mut().zip(&sample.counts).for_each(|(sum, one)| sum.add(one));
            }
            None => points.push(sample.clone()),
        }
    }
    drop(samples);
    let point = |Sample { ended_at, length, counts: [commands, queries], .. }: &Sample| {
        json!({
            "time": iso(*ended_at),
            "seconds": length.as_secs_f64(),
            "commands": described(commands),
            "queries": described(queries),
        })
    };
    let points: Value = points.iter().map(point).collect();
    let time = iso(SystemTime::now());
    Ok(Json(json!({ "time": time, "points": points, "failures": Edge::failures(&shared.app) })))
}

fn described(counts: &Counts) -> Value {
    let [median, p99] = [0.5, 0.99].map(|share| Some(counts.latency(share)?.as_secs_f64()));
    json!({
        "count": counts.total(),
        "refused": counts.refused(),
        "failed": counts.failed(),
        "median": median,
        "p99": p99,
    })
}
