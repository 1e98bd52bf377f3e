//! Compares the runtime with a serial interpreter of sagas, over seeded random scripts.
//!
//! A [`script`] is events, faults and an operator's acts. [`serial`] takes its events one by one and
//! knows of no fault. [`cluster`] puts the same script through nodes that run the [`program`]. Each
//! saga has to report the same steps in both, in the same order and once each.
//!
//! `DEWDROP_TEST_SEEDS=FROM..TO` chooses other seeds.

mod cluster;
mod program;
mod script;
mod serial;

use std::ops::Range;

use self::script::Script;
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
async fn compare(seed: u64, backend: &Backend) -> Result<(), String> {
    let script = Script::random(seed);
    let real = cluster::run(&script, backend).await;
    let verdict = real.and_then(|real| serial::run(&script).check(&real));
    verdict.map_err(|why| format!("seed {seed}: {why}\n{script}"))
}

/// Runs each seed on a store and a runtime of its own, in simulated time.
fn in_memory(seeds: Range<u64>, backend: fn() -> Backend) {
    let run = |seed| {
        let mut builder = tokio::runtime::Builder::new_current_thread();
        let runtime = builder.enable_time().start_paused(true).build().unwrap();
        runtime.block_on(async { compare(seed, &backend()).await.err() })
    };
    let failures: Vec<_> = seeds.clone().filter_map(run).collect();
    let firsts: Vec<_> = failures.iter().filter_map(|failure| failure.lines().next()).collect();
    if let Some(shortest) = failures.iter().min_by_key(|failure| failure.len()) {
        panic!(
            "{} of the seeds {seeds:?} fail:\n{}\n\n{shortest}",
            firsts.len(),
            firsts.join("\n")
        );
    }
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
        compare(seed, &backend).await.unwrap_or_else(|why| panic!("{why}"));
    }
}
