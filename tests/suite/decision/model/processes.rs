//! The same calls from nodes in processes of their own, which are killed.

use std::process::Stdio;

use fastrand::Rng;
use futures_util::future::join_all;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::Command;

use super::program::{MODULE, act, open_accounts};
use super::serial::{Outcome, check};
use crate::support::process::URL_VARIABLE;
use crate::support::{Backend, scan};

on_store!(sqlite_file [] the_rules_hold_across_processes_that_are_killed);
#[cfg(feature = "postgres")]
on_store!(postgres [ignore = "needs a server in DEWDROP_TEST_POSTGRES_URL"] the_rules_hold_across_processes_that_are_killed);

const SEED_VARIABLE: &str = "DEWDROP_TEST_WORKER_SEED";

/// Makes calls and prints how each ended, until it is killed.
#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs a parent test, which starts it"]
async fn worker() {
    let url = std::env::var(URL_VARIABLE).expect("only `run_until_killed` runs this");
    let mut dice = Rng::with_seed(std::env::var(SEED_VARIABLE).unwrap().parse().unwrap());
    let app = scan(MODULE).store(&url).start().await.unwrap();
    let store = dewdrop::store::open(&url).await.unwrap();
    let callers = [(); 6].map(|()| dice.fork()).map(async |mut dice| {
        loop {
            println!("outcome {}", serde_json::json!(act(&app, &*store, 0, &mut dice).await));
        }
    });
    join_all(callers).await;
}

async fn run_until_killed(url: &str, seed: u64, calls: usize) -> Vec<Outcome> {
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.args([
        "decision::model::processes::worker",
        "--exact",
        "--ignored",
        "--nocapture",
        "--quiet",
    ]);
    command.env(URL_VARIABLE, url).env(SEED_VARIABLE, seed.to_string());
    let mut child = command.stdout(Stdio::piped()).kill_on_drop(true).spawn().unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
    let mut outcomes = Vec::new();
    while let Some(line) = lines.next_line().await.unwrap() {
        // The kill can cut the last line short.
        outcomes.extend(
            line.strip_prefix("outcome ")
                .and_then(|json| serde_json::from_str::<Outcome>(json).ok()),
        );
        if outcomes.len() == calls {
            child.kill().await.unwrap();
        }
    }
    assert!(outcomes.len() >= calls, "the worker died");
    outcomes
}

async fn the_rules_hold_across_processes_that_are_killed(backend: Backend) {
    open_accounts(&backend.start(MODULE).await, 0).await;
    let nodes = (0..3).map(async |node| {
        let mut outcomes = run_until_killed(&backend.url, node, 60 + 30 * node as usize).await;
        outcomes.extend(run_until_killed(&backend.url, 10 + node, 120).await);
        outcomes
    });
    let outcomes: Vec<_> = join_all(nodes).await.into_iter().flatten().collect();
    let counts = check(&backend.log().await, &outcomes);
    assert_eq!(counts.stored + counts.refused, outcomes.len(), "no call fails");
    assert!(counts.stored > 100 && counts.refused > 20, "too little has happened: {counts:?}");
}
