//! One seed's run: a storm of faults, then calm, then the checks.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use futures_util::future::{join, try_join_all};
use tokio::runtime::{Builder, Runtime};
use tokio::time::{sleep, timeout};

use crate::world::{LEASE, STORM, World};
use crate::{checks, clients, node, scripted};

/// How long the nodes get to finish their work once the faults have stopped.
const PATIENCE: Duration = Duration::from_secs(120);
/// In real time, since a task that spins stops the simulated clock.
const WATCHDOG: Duration = Duration::from_secs(60);

pub struct Report {
    pub verdict: Result<(), String>,
    pub hash: u64,
    pub tally: BTreeMap<&'static str, u64>,
}

pub fn run(seed: u64, is_traced: bool) -> Report {
    let (sender, receiver) = mpsc::channel();
    // A new thread, so that no thread-local state passes from one seed to the next.
    std::thread::spawn(move || {
        dewdrop::__private::seed_thread(seed);
        let report = runtime(seed).block_on(async {
            let world = World::new(seed, is_traced);
            let verdict = timeout(PATIENCE * 5, live_through(&world)).await;
            world.report(verdict.unwrap_or_else(|_| Err("a call never returned".into())))
        });
        sender.send(report)
    });
    match receiver.recv_timeout(if is_traced { Duration::MAX } else { WATCHDOG }) {
        Ok(report) => report,
        Err(RecvTimeoutError::Disconnected) => {
            Report { verdict: Err("a task panicked".into()), hash: 0, tally: BTreeMap::new() }
        }
        Err(RecvTimeoutError::Timeout) => {
            println!("seed {seed} FAILED: it still runs after {WATCHDOG:?} of real time");
            std::process::exit(1)
        }
    }
}

#[cfg_attr(not(tokio_unstable), expect(unused_variables))]
fn runtime(seed: u64) -> Runtime {
    let mut builder = Builder::new_current_thread();
    #[cfg(tokio_unstable)]
    builder
        .rng_seed(tokio::runtime::RngSeed::from_bytes(&seed.to_le_bytes()))
        .unhandled_panic(tokio::runtime::UnhandledPanic::ShutdownRuntime);
    builder.enable_time().start_paused(true).build().expect("a runtime without I/O builds")
}

async fn live_through(world: &Arc<World>) -> Result<(), String> {
    tokio::spawn(Arc::clone(world).keep_time());
    if world.weather.has_neighbour {
        tokio::spawn(clients::neighbour(Arc::clone(world)));
    }
    let machines = (0..world.machines()).map(|at| tokio::spawn(node::live(Arc::clone(world), at)));
    let mut tasks: Vec<_> = machines.collect();
    tasks.extend(clients::spawn(world));
    join(sleep(STORM), scripted::play(world)).await;
    try_join_all(tasks).await.map_err(|error| error.to_string())?;

    settle(world).await?;
    // Late writes land, and a dead node's segments change hands: neither may do anything twice.
    sleep(LEASE * 2).await;
    settle(world).await?;
    checks::count_endings(world).await;
    Ok(())
}

/// Waiting mends only unfinished work: what was stored twice or too early stays in the log.
async fn settle(world: &World) -> Result<(), String> {
    let since = world.elapsed();
    while let Err(why) = checks::all(world).await {
        if world.elapsed() > since + PATIENCE {
            return Err(why);
        }
        sleep(LEASE).await;
    }
    Ok(())
}
