//! `overload`: the application of `whole` gets ten times the calls that it can take, from callers who
//! give up after a while and do not slow down.

use std::time::{Duration, Instant};

use dewdrop::prelude::*;

use crate::bank::accounts::Open;
use crate::deployed::{self, view};
use crate::measure::{self, check};
use crate::place::{Place, Store};
use crate::report::Row;
use crate::{Outcome, Pick, alone};

const PATIENCE: Duration = Duration::from_millis(250);
const SECONDS: [u64; 2] = [10, 30];

/// Each call is for a new account, so that no aggregate's own queue holds it back.
async fn call(app: Dewdrop) -> Outcome {
    let account_id = Uuid::new_v4();
    let open = app.execute_command(Open { account_id, deposits: 0 });
    open.idempotency_key(account_id.to_string()).await?;
    check("a new balance", 0, app.execute_query(view::One(account_id)).await?.unwrap_or(-1))
}

async fn start(url: &str) -> Outcome<Dewdrop> {
    let store = if url.starts_with("sqlite") { Store::Sqlite } else { Store::Postgres };
    deployed::start(Pick::Whole, store, url).await
}

pub async fn run(store: Store) -> Outcome<Row> {
    let place = Place::new(store)?;
    let url = place.url()?;
    let app = start(&url).await?;
    let caller = app.clone();
    let unused = [Uuid::nil()];
    let load = measure::load(&unused, move |_| {
        let call = call(caller.clone());
        async { call.await.is_ok() }
    });
    let capacity = load.await?.rate;
    app.shutdown().await?;
    let log = dewdrop::store::open(&url).await?;
    let before = u64::from(log.head().await?);
    let mut peaks = Vec::new();
    for seconds in SECONDS {
        eprint!(".");
        let rate = (capacity * 10.0).to_string();
        peaks.push(alone::peak_of(&["--overload", &url, &rate, &seconds.to_string()])?);
    }
    let rate = (u64::from(log.head().await?) - before) as f64 / SECONDS.iter().sum::<u64>() as f64;
    log.close().await?;
    place.remove().await?;
    let note = format!(
        "stored, of 10 × {capacity:.0}/s; memory peaks at {} MB in {} s, and {} MB in {} s",
        peaks[0], SECONDS[0], peaks[1], SECONDS[1]
    );
    Ok(alone::row(Pick::Overload, store, rate, note))
}

/// Makes `rate` calls a second, and prints this process's peak memory in kB.
pub async fn alone(url: &str, rate: f64, seconds: u64) -> Outcome {
    let app = start(url).await?;
    let mut calls = tokio::task::JoinSet::new();
    // Callers who are past their patience and have yet to be told are not the application's memory.
    let most_callers = (rate * PATIENCE.as_secs_f64()) as usize * 2;
    let (started, mut made) = (Instant::now(), 0);
    while started.elapsed().as_secs() < seconds {
        let due = (started.elapsed().as_secs_f64() * rate) as usize;
        for _ in (made..due).take(most_callers - calls.len()) {
            calls.spawn(tokio::time::timeout(PATIENCE, call(app.clone())));
        }
        made = due;
        while let Some(ended) = calls.try_join_next() {
            ended?.unwrap_or(Ok(()))?;
        }
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
    calls.shutdown().await;
    app.shutdown().await?;
    alone::print_peak()
}
