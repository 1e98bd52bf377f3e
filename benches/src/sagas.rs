//! `transfers` and `sagas`: what a saga completes, and what open sagas cost.

use std::time::{Duration, Instant};

use dewdrop::prelude::*;
use futures_util::{StreamExt, TryStreamExt, stream};

use crate::bank::accounts::{Account, Deposited};
use crate::measure::{ROUNDS, TASKS, check, median, new_accounts};
use crate::place::{Place, Store};
use crate::report::Row;
use crate::{Outcome, Pick, alone, ours};

#[event]
struct Requested {
    #[aggregate_id]
    transfer: Uuid,
    /// With no accounts, the saga stays open.
    accounts: Option<(Uuid, Uuid)>,
}

#[event]
struct Noted {
    #[aggregate_id]
    transfer: Uuid,
}

#[command]
struct Post(#[aggregate_id] Uuid, Uuid, i64);

#[event]
struct Posted {
    transfer: Uuid,
    amount: i64,
}

#[command_handler]
fn post(_: &Account, &Post(account, transfer, amount): &Post) -> (Deposited, Posted) {
    (Deposited::new(account, amount), Posted { transfer, amount })
}

#[saga(segments = 16)]
#[derive(Default)]
struct Transfer {
    to: Uuid,
    notes: u32,
}

#[saga]
impl Transfer {
    #[saga_event_handler(init, association_property = transfer)]
    fn requested(&mut self, event: &Requested, saga: &mut SagaContext) {
        saga.schedule_deadline("timeout", Duration::from_secs(24 * 3600));
        if let Some((from, to)) = event.accounts {
            self.to = to;
            saga.send(Post(from, event.transfer, -1));
        }
    }

    #[saga_event_handler(association_property = transfer)]
    fn posted(&mut self, event: &Posted, saga: &mut SagaContext) {
        if event.amount < 0 { saga.send(Post(self.to, event.transfer, 1)) } else { saga.end() }
    }

    #[saga_event_handler(association_property = transfer)]
    fn noted(&mut self, _: &Noted, saga: &mut SagaContext) {
        self.notes += 1;
        saga.cancel_deadline("timeout");
        saga.schedule_deadline("timeout", Duration::from_secs(24 * 3600));
    }

    #[deadline_handler(name = "timeout", end)]
    fn timed_out(&mut self) {}
}

async fn start(place: &Place) -> Outcome<Dewdrop> {
    let builder = Dewdrop::builder().scan("benches::bank::accounts").scan(module_path!());
    Ok(builder.store(place.url()?).start().await?)
}

/// Publishes the events, and gives their number per second until the saga has nothing left to do.
async fn rate_of<E: dewdrop::Event>(app: &Dewdrop, events: Vec<E>) -> Outcome<f64> {
    let (count, saga, started) = (events.len(), app.processor("Transfer")?, Instant::now());
    let calls = stream::iter(events).map(|event| app.publish(event));
    calls.buffer_unordered(TASKS).try_for_each(async |_| Ok(())).await?;
    loop {
        saga.caught_up().await?;
        if saga.status().await?.is_caught_up() {
            return Ok(count as f64 / started.elapsed().as_secs_f64());
        }
    }
}

pub async fn transfers(store: Store) -> Outcome<Row> {
    const TRANSFERS: usize = 1000;
    let (place, mut rates) = (ours::preload(store).await?, Vec::new());
    let app = start(&place).await?;
    for _ in 0..ROUNDS {
        eprint!(".");
        let (from, to) = (new_accounts(TRANSFERS), new_accounts(TRANSFERS));
        ours::open_all(&app, from.iter().chain(&to).copied(), 1).await?;
        let request =
            |(&from, &to)| Requested { transfer: Uuid::new_v4(), accounts: Some((from, to)) };
        rates.push(rate_of(&app, from.iter().zip(&to).map(request).collect()).await?);
        let balances = from.iter().map(|&id| (id, 0)).chain(to.iter().map(|&id| (id, 2)));
        ours::check_balances(&app, &balances.collect()).await?;
    }
    check(
        "the number of open sagas",
        0,
        app.processor("Transfer")?.sagas(None, 1).await?.len() as i64,
    )?;
    app.shutdown().await?;
    place.remove().await?;
    Ok(alone::row(Pick::Transfers, store, median(rates), "completed, with 16 segments".to_owned()))
}

/// An event that moves its saga's deadline, among 1,000 open sagas and among 100,000.
pub async fn scale(store: Store) -> Outcome<Row> {
    let mut sides = Vec::new();
    for count in [1000, 100_000] {
        let (place, ids) = (Place::new(store)?, new_accounts(count));
        let app = start(&place).await?;
        rate_of(&app, ids.iter().map(|&transfer| Requested { transfer, accounts: None }).collect())
            .await?;
        place.settle().await?;
        sides.push((place, app, ids, Vec::new()));
    }
    for _ in 0..ROUNDS {
        eprint!(".");
        for (_, app, ids, rates) in &mut sides {
            let notes = (0..1000).map(|_| Noted { transfer: ids[fastrand::usize(..ids.len())] });
            rates.push(rate_of(app, notes.collect()).await?);
        }
    }
    let mut medians = Vec::new();
    for (place, app, _, rates) in sides {
        check(
            "the number of dead letters",
            0,
            app.processor("Transfer")?.dead_letters().await?.len() as i64,
        )?;
        app.shutdown().await?;
        place.remove().await?;
        medians.push(median(rates));
    }
    let note = format!("an event costs {:.2} × what it does among 1,000", medians[0] / medians[1]);
    Ok(alone::row(Pick::Sagas, store, medians[1], note))
}
