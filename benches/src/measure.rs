//! How every side is driven and timed.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use dewdrop::Uuid;

use crate::Outcome;

pub const ROUNDS: usize = 5;
pub const TASKS: usize = 64;
pub const PRELOADED_ACCOUNTS: usize = 10_000;
pub const PRELOADED_EVENTS: usize = 200_000;
pub const LONG_HISTORY: usize = 10_000;

/// A round ends after this long, or after its number of commands.
pub const ROUND_TIME: Duration = Duration::from_millis(1500);
pub const LOAD_COMMANDS: usize = 40_000;
pub const LATENCY_COMMANDS: usize = 1000;

/// Pads an event to about 120 bytes.
pub const REFERENCE: &str = "standing order 2031-0042, reference RF18";

/// The deposits of 1 that were acknowledged, by account.
pub type Deposits = HashMap<Uuid, i64>;

pub struct Load {
    pub rate: f64,
    pub failed: usize,
    pub deposits: Deposits,
    /// The seconds that each call took, by caller.
    pub latencies: Vec<Vec<f64>>,
}

pub fn is_over(started: Instant, commands: usize) -> bool {
    commands >= LOAD_COMMANDS || started.elapsed() >= ROUND_TIME
}

/// [`TASKS`] tasks, each depositing to random accounts, one command at a time.
pub async fn load<F: Future<Output = bool> + Send>(
    accounts: &[Uuid],
    deposit: impl Fn(Uuid) -> F + Clone + Send + 'static,
) -> Outcome<Load> {
    load_up_to(LOAD_COMMANDS, accounts, deposit).await
}

/// As [`load`], for a round of at most this many commands.
pub async fn load_up_to<F: Future<Output = bool> + Send>(
    commands: usize,
    accounts: &[Uuid],
    deposit: impl Fn(Uuid) -> F + Clone + Send + 'static,
) -> Outcome<Load> {
    load_by(vec![(accounts, deposit); TASKS], commands).await
}

/// A task for each caller, which deposits to random ones of its accounts.
pub async fn load_by<F: Future<Output = bool> + Send>(
    callers: Vec<(&[Uuid], impl Fn(Uuid) -> F + Send + 'static)>,
    commands: usize,
) -> Outcome<Load> {
    let callers: Vec<_> =
        callers.into_iter().map(|(accounts, deposit)| (accounts.to_vec(), deposit)).collect();
    let (sent, started) = (Arc::new(AtomicUsize::new(0)), Instant::now());
    let tasks = callers.into_iter().map(|(accounts, deposit)| {
        let sent = sent.clone();
        tokio::spawn(async move {
            let mut outcomes = Vec::new();
            let mut began = started.elapsed();
            while sent.fetch_add(1, Ordering::Relaxed) < commands && began < ROUND_TIME {
                let account = accounts[fastrand::usize(..accounts.len())];
                let is_stored = deposit(account).await;
                let ended = started.elapsed();
                outcomes.push((account, is_stored, (ended - began).as_secs_f64()));
                began = ended;
            }
            outcomes
        })
    });
    let by_caller = futures_util::future::try_join_all(tasks).await?;
    let seconds = started.elapsed().as_secs_f64();
    let mut load = Load { rate: 0.0, failed: 0, deposits: Deposits::new(), latencies: Vec::new() };
    for &(account, is_stored, _) in by_caller.iter().flatten() {
        *load.deposits.entry(account).or_default() += i64::from(is_stored);
        load.failed += usize::from(!is_stored);
    }
    load.rate = load.deposits.values().sum::<i64>() as f64 / seconds;
    load.latencies = by_caller.iter().map(|own| own.iter().map(|one| one.2).collect()).collect();
    Ok(load)
}

/// One over the median time of `call`, made for each account in turn by one task.
pub async fn latency<F: Future<Output = Outcome> + Send>(
    accounts: &[Uuid],
    call: impl Fn(Uuid) -> F + Send + 'static,
) -> Outcome<f64> {
    let accounts = accounts.to_vec();
    let client = tokio::spawn(async move {
        let mut seconds = Vec::new();
        for account in accounts {
            let started = Instant::now();
            call(account).await?;
            seconds.push(started.elapsed().as_secs_f64());
        }
        Ok(1.0 / median(seconds))
    });
    client.await?
}

pub fn median(values: Vec<f64>) -> f64 {
    percentile(values, 50)
}

pub fn percentile(mut values: Vec<f64>, percent: usize) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() * percent / 100]
}

pub fn new_accounts(count: usize) -> Vec<Uuid> {
    std::iter::repeat_with(Uuid::new_v4).take(count).collect()
}

pub fn check(what: &str, expected: i64, actual: i64) -> Outcome {
    if expected == actual {
        Ok(())
    } else {
        Err(format!("{what} is {actual}, and should be {expected}").into())
    }
}

/// What Dewdrop stores with each event, so that the other sides write as much.
pub fn metadata() -> HashMap<String, String> {
    let id = Uuid::new_v4().to_string();
    ["correlationId", "causationId", "commitId", "$correlationId", "$causationId"]
        .map(|key| (key.to_owned(), id.clone()))
        .into()
}
