//! `Builder::check` against `replay`, on the same 2,000,000 events.

use std::time::Instant;

use dewdrop::prelude::*;

use crate::alone::{peak_of, print_peak, row};
use crate::measure::{ROUNDS, check, median};
use crate::place::{Place, Store};
use crate::report::Row;
use crate::{Outcome, Pick, ours};

const SAME: &str = "benches::bank::accounts";
const CHANGED: &str = "benches::check::changed";

/// A later release, in which every event has a new field. No stored event then encodes again as it
/// is stored, which is the slower case.
mod changed {
    use dewdrop::prelude::*;

    #[event]
    struct Opened {
        account_id: Uuid,
        amount: i64,
        reference: String,
        branch: Option<String>,
    }

    #[event]
    struct Deposited {
        account_id: Uuid,
        amount: i64,
        reference: String,
        branch: Option<String>,
    }

    #[aggregate]
    #[derive(Default)]
    struct Account {
        #[aggregate_id]
        account_id: Uuid,
    }
}

pub async fn against_replay(store: Store) -> Outcome<Row> {
    let sizes = [100_000, 1_000_000];
    let mut places = Vec::new();
    let mut peaks = Vec::new();
    for accounts in sizes {
        let place = Place::new(store)?;
        peak_of(&["--fill", &place.url()?, &accounts.to_string()])?;
        peaks.push(peak_of(&["--check", &place.url()?, &(2 * accounts).to_string()])?);
        eprint!(".");
        places.push(place);
    }
    let large = &places[1];
    let events = 2 * sizes[1];
    large.settle().await?;
    let mut seconds = [Vec::new(), Vec::new(), Vec::new()];
    for _ in 0..ROUNDS {
        seconds[0].push(ours::replay(large, sizes[1]).await?);
        seconds[1].push(time(&large.url()?, SAME, events).await?);
        seconds[2].push(time(&large.url()?, CHANGED, events).await?);
    }
    for place in places {
        place.remove().await?;
    }
    let [replay, same, changed] = seconds.map(median);
    let note = format!(
        "{:.0}% of replay's rate, or {:.0}% if every type has changed; peaks at {} MB, then {} MB",
        100.0 * replay / same,
        100.0 * replay / changed,
        peaks[0],
        peaks[1]
    );
    Ok(row(Pick::Check, store, events as f64 / same, note))
}

/// Checks a store, and prints this process's peak memory in kB.
pub async fn alone(url: &str, events: usize) -> Outcome {
    time(url, CHANGED, events).await?;
    print_peak()
}

async fn time(url: &str, module: &str, events: usize) -> Outcome<f64> {
    let started = Instant::now();
    let report = Dewdrop::builder().scan(module).store(url).check().await?;
    let seconds = started.elapsed().as_secs_f64();
    let counted = report.to_string().split(' ').nth(1).map(str::parse).transpose()?;
    check("the events that were checked", events as i64, counted.unwrap_or(0))?;
    if report.is_ok() { Ok(seconds) } else { Err(report.to_string().into()) }
}
