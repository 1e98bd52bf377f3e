//! Runs several nodes on one faulty store, in simulated time, from a seed. See `docs/simulation.md`.

mod checks;
mod clients;
mod domain;
mod history;
mod link;
mod node;
mod run;
mod scripted;
mod world;

use std::collections::BTreeMap;
use std::process::ExitCode;
use std::sync::mpsc;
use std::thread;
use std::time::Instant;

use run::Report;

const CI_SEEDS: std::ops::Range<u64> = 0..120;
/// Later seeds that reach a rare case: a dead letter that lands late. A change to the simulation,
/// or to the runtime's store calls, may move it.
const REGRESSIONS: [u64; 3] = [430, 488, 624];
/// One seed in this many is run twice, to show that it repeats.
const REPEAT_EVERY: u64 = 20;

fn main() -> ExitCode {
    if !cfg!(tokio_unstable) {
        eprintln!(
            "without `--cfg tokio_unstable` a seed does not reproduce its run; use scripts/simulate"
        );
        return ExitCode::from(2);
    }
    let mut arguments: Vec<_> = std::env::args().skip(1).collect();
    let is_traced = arguments.extract_if(.., |argument| argument == "--trace").count() > 0;
    let Some(seeds) = seeds_in(&arguments) else {
        eprintln!("usage: scripts/simulate [--release] [--trace] [SEED | FROM..TO]");
        return ExitCode::from(2);
    };
    if simulate(&seeds, is_traced) { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn seeds_in(arguments: &[String]) -> Option<Vec<u64>> {
    let seeds: Vec<_> = match arguments {
        [] => CI_SEEDS.chain(REGRESSIONS).collect(),
        [seeds] => match seeds.split_once("..") {
            Some((from, to)) => (from.parse().ok()?..to.parse().ok()?).collect(),
            None => vec![seeds.parse().ok()?],
        },
        _ => return None,
    };
    (!seeds.is_empty()).then_some(seeds)
}

/// Gives whether every seed passed.
fn simulate(seeds: &[u64], is_traced: bool) -> bool {
    let started = Instant::now();
    let mut tally = BTreeMap::<_, u64>::new();
    let mut failures = 0;
    let mut hash = 0_u64;
    let repeats = seeds.iter().filter(|&&seed| is_repeated(seed)).count();
    for (seed, report) in reports(seeds, is_traced) {
        if let Err(why) = report.verdict {
            failures += 1;
            println!("seed {seed} FAILED: {why}\n  reproduce: scripts/simulate --trace {seed}");
        }
        hash = hash.rotate_left(1) ^ report.hash;
        report.tally.into_iter().for_each(|(what, count)| *tally.entry(what).or_default() += count);
    }
    for (what, count) in tally {
        println!("{count:>10} {what}");
    }
    println!(
        "{} seeds in {:.1?}: {failures} failed, {repeats} run twice, trace hash {hash:016x}",
        seeds.len(),
        started.elapsed()
    );
    failures == 0
}

/// Runs the seeds on every core, and gives their reports in order.
fn reports(seeds: &[u64], is_traced: bool) -> impl Iterator<Item = (u64, Report)> {
    let cores = if is_traced { 1 } else { thread::available_parallelism().map_or(1, usize::from) };
    let lane = |core| {
        let share: Vec<_> = seeds.iter().copied().skip(core).step_by(cores).collect();
        let (sender, receiver) = mpsc::channel();
        thread::spawn(move || {
            share.into_iter().try_for_each(|seed| sender.send(checked_run(seed, is_traced)).ok())
        });
        receiver
    };
    let lanes: Vec<_> = (0..cores).map(lane).collect();
    let next = move |at: usize| lanes[at % cores].recv().expect("a lane reports each of its seeds");
    seeds.iter().enumerate().map(move |(at, &seed)| (seed, next(at)))
}

fn checked_run(seed: u64, is_traced: bool) -> Report {
    let mut report = run::run(seed, is_traced);
    if is_repeated(seed) && run::run(seed, false).hash != report.hash {
        report.verdict = Err("a second run left another trace".into());
    }
    report
}

fn is_repeated(seed: u64) -> bool {
    seed.is_multiple_of(REPEAT_EVERY)
}
