//! Compares the runtime with a serial interpreter of sagas, over seeded random scripts.
//!
//! A [`script`] is events, faults and an operator's acts. [`serial`] takes its events one by one
//! and knows of no fault. [`cluster`] puts the same script through nodes that run the [`program`].
//! Each saga has to report the same steps in both, in the same order and once each.
//!
//! `DEWDROP_TEST_SEEDS=FROM..TO` chooses other seeds.

mod cluster;
mod observed;
mod program;
mod script;
mod serial;

use std::ops::Range;

use self::script::{Deadlines, Script};
use crate::support::{Backend, WithoutTransactions};

on_store!(sqlite_file [] some_scripts_run_as_in_series);
#[cfg(feature = "eventstore")]
on_store!(kurrentdb [] some_scripts_run_as_in_series);
#[cfg(feature = "postgres")]
on_store!(postgres [ignore = "needs a server in DEWDROP_TEST_POSTGRES_URL"] some_scripts_run_as_in_series);

fn seeds(usual: Range<u64>) -> Range<u64> {
    let Ok(chosen) = std::env::var("DEWDROP_TEST_SEEDS") else { return usual };
    let (from, to) = chosen.split_once("..").expect("seeds are given as FROM..TO");
    from.parse().unwrap()..to.parse().unwrap()
}

/// Gives the difference between the two runs, if there is one.
async fn compare(script: &Script, backend: &Backend) -> Result<(), String> {
    let real = cluster::run(script, backend).await;
    let verdict = real.and_then(|real| serial::run(script).check(&real));
    verdict.map_err(|why| format!("seed {}: {why}", script.seed))
}

/// Runs each seed on a store and a runtime of its own, in simulated time. Shows the first script
/// that fails, cut down to what makes it fail.
fn in_memory(seeds: Range<u64>, backend: fn() -> Backend) {
    let fails = |script: Script| {
        let mut builder = tokio::runtime::Builder::new_current_thread();
        let runtime = builder.enable_time().start_paused(true).build().unwrap();
        let why = runtime.block_on(async { compare(&script, &backend()).await.err() })?;
        Some((why, script))
    };
    let failures: Vec<_> =
        seeds.clone().map(|seed| Script::random(seed, Deadlines::Some)).filter_map(fails).collect();
    let Some(mut first) = failures.first().cloned() else { return };
    while let Some(smaller) = first.1.smaller().into_iter().find_map(fails) {
        first = smaller;
    }
    let all: Vec<_> = failures.into_iter().map(|(why, _)| why).collect();
    panic!("{} of {seeds:?} fail:\n{}\n\n{}\n{}", all.len(), all.join("\n"), first.0, first.1);
}

#[test]
fn scripts_run_as_in_series() {
    in_memory(seeds(0..200), || Backend::of(dewdrop::store::MemoryStore::new()));
}

#[test]
fn scripts_run_as_in_series_without_transactions() {
    in_memory(seeds(200..300), || Backend::of(WithoutTransactions::default()));
}

async fn some_scripts_run_as_in_series(backend: Backend) {
    for seed in seeds(300..304) {
        let script = Script::random(seed, Deadlines::Some);
        compare(&script, &backend).await.unwrap_or_else(|why| panic!("{why}\n{script}"));
    }
}
