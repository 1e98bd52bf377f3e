//! Random decisions, aggregates' commands and direct appends, from several nodes that lose replies
//! and crash. The log has to equal a serial run.
//!
//! Each event and each refusal says what its handler saw. A replay of the log, one event at a time,
//! has to give the same at that place. `DEWDROP_TEST_SEED` names the first of the two seeds.

mod processes;
mod program;
mod serial;

use std::sync::{Arc, Mutex};

use dewdrop::store::Store;
use dewdrop_testkit::{Call, Fault, FaultyStore};
use fastrand::Rng;
use futures_util::future::join_all;

use self::program::{MODULE, act, open_accounts};
use self::serial::{Outcome, check};
use crate::support::{Backend, scan};

on_tag_stores!(the_log_equals_a_serial_run);

const NODES: usize = 3;
const CALLERS: u64 = 4;
const LIVES: u64 = 2;
const ACTS: usize = 25;

async fn the_log_equals_a_serial_run(backend: Backend) {
    let first = std::env::var("DEWDROP_TEST_SEED").map_or(0, |seed| seed.parse().unwrap());
    let outcomes = Arc::<Mutex<Vec<Outcome>>>::default();
    let plain = backend.open().await;
    for seed in first..first + 2 {
        open_accounts(&backend.start(MODULE).await, seed).await;
        let nodes = (0..NODES as u64).map(|node| run_node(&backend, &plain, seed, node, &outcomes));
        join_all(nodes).await;
    }
    let outcomes = std::mem::take(&mut *outcomes.lock().unwrap());
    let counts = check(&backend.log().await, &outcomes);
    assert!(counts.stored > 100 && counts.refused > 20, "too little has happened: {counts:?}");
}

/// Each life of a node ends when its first caller is done, with the others' commands under way.
async fn run_node(
    backend: &Backend,
    plain: &Arc<dyn Store>,
    seed: u64,
    node: u64,
    outcomes: &Arc<Mutex<Vec<Outcome>>>,
) {
    for life in 0..LIVES {
        let mut dice = Rng::with_seed(seed << 16 | node << 8 | life);
        let store = FaultyStore::around(backend.open().await);
        let builder =
            scan(MODULE).store(store.clone()).decision_cache(dice.choice([3, 1000]).unwrap());
        let app = builder.start().await.unwrap();
        for _ in 0..6 {
            let fault = dice.choice([Fault::LoseReply, Fault::LoseRequest, Fault::Fail]).unwrap();
            store.inject(Call::Append, dice.usize(1..80), fault);
        }
        store.inject(
            dice.choice([Call::ReadLog, Call::ReadStream]).unwrap(),
            dice.usize(1..60),
            Fault::Fail,
        );
        let mut callers = tokio::task::JoinSet::new();
        for _ in 0..CALLERS {
            let (app, plain, outcomes) = (app.clone(), Arc::clone(plain), Arc::clone(outcomes));
            let mut dice = dice.fork();
            callers.spawn(async move {
                for _ in 0..ACTS {
                    let outcome = act(&app, &*plain, seed, &mut dice).await;
                    outcomes.lock().unwrap().push(outcome);
                }
            });
        }
        callers.join_next().await.unwrap().unwrap();
        // What is under way may still be stored, or be stored with no reply, and then nothing more is.
        store.inject(Call::Append, 1, Fault::LoseReply);
        store.inject_always(Call::Append, Fault::LoseRequest);
        callers.abort_all();
    }
}
