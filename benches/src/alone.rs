//! The measures that have no peer.

use std::collections::HashMap;
use std::process::Command;
use std::time::{Duration, Instant};

use dewdrop::prelude::*;
use futures_util::future::try_join_all;

use crate::bank::accounts::Deposit;
use crate::bank::arrivals::Arrived;
use crate::bank::balances::Balance;
use crate::bank::ledgers::{Book, Ledger};
use crate::measure::{ROUNDS, check, latency, median, new_accounts, percentile};
use crate::place::{Place, Store};
use crate::report::Row;
use crate::{Outcome, Pick, ours};

pub fn row(workload: Pick, store: Store, dewdrop: f64, note: String) -> Row {
    Row { workload, store, dewdrop, peer: None, limit: None, spread: None, note }
}

/// A keyed query on a caught-up model, from one task and from one on each core.
pub async fn query(store: Store) -> Outcome<Row> {
    const QUERIES: usize = 1_000_000;
    let (place, accounts) = (ours::preload(store).await?, new_accounts(1000));
    let app = ours::start(&place.url()?, &["accounts", "balances"]).await?;
    ours::open_all(&app, accounts.clone(), 1).await?;
    let cores = std::thread::available_parallelism()?.get();
    let mut rates = [Vec::new(), Vec::new()];
    for (tasks, kind) in [(1, 0), (cores, 1)].repeat(ROUNDS) {
        app.execute_query(Balance(Uuid::nil())).await?;
        let started = Instant::now();
        let askers = (0..tasks).map(|_| {
            let (app, accounts) = (app.clone(), accounts.clone());
            tokio::spawn(async move {
                let mut total = 0;
                for &account in accounts.iter().cycle().take(QUERIES) {
                    total += app.execute_query(Balance(account)).await?.unwrap_or(0);
                }
                check("the sum of the answers", QUERIES as i64, total)
            })
        });
        try_join_all(askers).await?.into_iter().collect::<Outcome>()?;
        rates[kind].push((tasks * QUERIES) as f64 / started.elapsed().as_secs_f64());
    }
    app.shutdown().await?;
    place.remove().await?;
    let [one, all] = rates.map(median);
    Ok(row(
        Pick::Query,
        store,
        one,
        format!("{:.2} µs each; {:.1} × that rate on {cores} threads", 1e6 / one, all / one),
    ))
}

/// From a command's acknowledgement to a read model's handler, at half of `spread`'s rate.
pub async fn delivery(store: Store) -> Outcome<Row> {
    let (place, accounts) = (ours::preload(store).await?, new_accounts(1000));
    place.settle().await?;
    let app = ours::start(&place.url()?, &["accounts"]).await?;
    let rate = ours::load(&app, &accounts).await?.rate / 2.0;
    app.shutdown().await?;
    let app = ours::start(&place.url()?, &["accounts", "arrivals"]).await?;
    try_join_all(
        accounts.iter().map(|&account_id| app.execute_command(Deposit { account_id, amount: 1 })),
    )
    .await?;
    app.execute_query(Arrived).await?;
    let (mut calls, mut ticks, started) =
        (Vec::new(), tokio::time::interval(Duration::from_millis(1)), Instant::now());
    while started.elapsed() < Duration::from_secs(3) {
        ticks.tick().await;
        while (calls.len() as f64) < rate * started.elapsed().as_secs_f64() {
            let call = app.execute_command(Deposit {
                account_id: accounts[fastrand::usize(..accounts.len())],
                amount: 1,
            });
            calls.push(tokio::spawn(async {
                call.await.map(|receipt| (receipt.position(), Instant::now()))
            }));
        }
    }
    let acknowledged = try_join_all(calls).await?.into_iter().collect::<Result<Vec<_>, _>>()?;
    let arrived: HashMap<_, _> = app.execute_query(Arrived).await?.into_iter().collect();
    // An event may arrive before its caller has woken. That counts as the clock's resolution.
    let delay = |(position, at): &(Position, Instant)| {
        Some(arrived.get(position)?.saturating_duration_since(*at).as_secs_f64().max(1e-6))
    };
    let delays: Vec<_> =
        acknowledged.iter().map(delay).collect::<Option<_>>().ok_or("an event did not arrive")?;
    app.shutdown().await?;
    place.remove().await?;
    let note = format!(
        "99th percentile {:.2} ms, at {rate:.0} commands/s",
        1e3 * percentile(delays.clone(), 99)
    );
    Ok(row(Pick::Delivery, store, 1.0 / median(delays), note))
}

/// A load from the store of an aggregate with 100,000 events and a snapshot, against one with 1,000.
pub async fn snapshot(store: Store) -> Outcome<Row> {
    let (place, ledgers) =
        (Place::new(store)?, [(Uuid::new_v4(), 1000), (Uuid::new_v4(), 100_000)]);
    let app = ours::start(&place.url()?, &["ledgers"]).await?;
    for (ledger, events) in ledgers {
        // Both end half-way between two snapshots.
        for count in [50].into_iter().chain([100].repeat(events / 100 - 1)).chain([50]) {
            app.execute_command(Book(ledger, count)).await?;
        }
    }
    app.shutdown().await?;
    let (app, mut rates) =
        (ours::start(&place.url()?, &["ledgers"]).await?, [Vec::new(), Vec::new()]);
    for kind in [0, 1].repeat(ROUNDS) {
        let ((ledger, events), app) = (ledgers[kind], app.clone());
        let load = move |ledger| {
            let load = app.load::<Ledger>(ledger);
            async move { check("a ledger", events as i64, load.await?.map_or(0, |ledger| ledger.1)) }
        };
        rates[kind].push(latency(&[ledger].repeat(200), load).await?);
    }
    app.shutdown().await?;
    place.remove().await?;
    let [short, long] = rates.map(median);
    Ok(row(
        Pick::Snapshot,
        store,
        long,
        format!("100,000 events take {:.2} × as long as 1,000", short / long),
    ))
}

/// Replay time and the command side's peak memory, at 200,000 events and at ten times that.
pub async fn scale(store: Store) -> Outcome<Row> {
    let sizes = [100_000, 1_000_000];
    let (mut places, mut peaks, mut seconds) = (Vec::new(), Vec::new(), [Vec::new(), Vec::new()]);
    for accounts in sizes {
        let place = Place::new(store)?;
        peaks.push(peak_of(&["--fill", &place.url()?, &accounts.to_string()])?);
        eprint!(".");
        places.push(place);
    }
    places[0].settle().await?;
    for kind in [0, 1].repeat(ROUNDS) {
        seconds[kind].push(ours::replay(&places[kind], sizes[kind]).await?);
    }
    try_join_all(places.into_iter().map(Place::remove)).await?;
    let [small, large] = seconds.map(median);
    let note = format!(
        "replay takes {:.1} × as long; commands peak at {} MB, then {} MB",
        large / small,
        peaks[0],
        peaks[1]
    );
    Ok(row(Pick::Scale, store, (2 * sizes[1]) as f64 / large, note))
}

/// Opens accounts with two events each, and prints this process's peak memory in kB.
pub async fn fill(url: &str, accounts: usize) -> Outcome {
    let app = ours::start(url, &["accounts"]).await?;
    ours::open_all(&app, std::iter::repeat_with(Uuid::now_v7).take(accounts), 1).await?;
    app.shutdown().await?;
    print_peak()
}

/// Runs this program again with `arguments`, and gives the peak memory that it prints, in MB.
pub fn peak_of(arguments: &[&str]) -> Outcome<u64> {
    let child = Command::new(std::env::current_exe()?).args(arguments).output()?;
    let peak = String::from_utf8(child.stdout)?.trim().parse::<u64>();
    Ok(peak.map_err(|_| String::from_utf8_lossy(&child.stderr).into_owned())? / 1024)
}

pub fn print_peak() -> Outcome {
    let status = std::fs::read_to_string("/proc/self/status")?;
    let peak = status
        .lines()
        .find_map(|line| line.strip_prefix("VmHWM:"))
        .ok_or("no peak memory is known")?;
    println!("{}", peak.trim_end_matches("kB"));
    Ok(())
}
