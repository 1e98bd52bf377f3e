//! The workloads that every side runs, in turns.

use cqrs_es::persist::PersistedEventRepository;

use crate::embedded::Tephra;
use crate::limit::Limit;
use crate::measure::{
    LATENCY_COMMANDS, LONG_HISTORY, PRELOADED_ACCOUNTS, PRELOADED_EVENTS, ROUNDS, median,
    new_accounts,
};
use crate::peer::{self, Peer};
use crate::place::{Place, Store};
use crate::report::Row;
use crate::{Outcome, Pick, ours, tables};

pub async fn run(workload: Pick, store: Store) -> Outcome<Row> {
    let place = Place::new(store)?;
    let row = match store {
        Store::Sqlite => against(&peer::on_sqlite(&place).await?, workload, store).await?,
        Store::Postgres => against(&peer::on_postgres(&place).await?, workload, store).await?,
    };
    place.remove().await?;
    Ok(row)
}

async fn against<R: PersistedEventRepository + 'static>(
    peer: &Peer<R>,
    workload: Pick,
    store: Store,
) -> Outcome<Row> {
    let (our_place, limit_place) = (ours::preload(store).await?, ours::preload(store).await?);
    our_place.settle().await?;
    let (app, mut limit) =
        (ours::start(&our_place.url()?, &["accounts"]).await?, Limit::open(&limit_place).await?);
    let (mut our_rates, mut peer_rates, mut limit_rates) = (Vec::new(), Vec::new(), Vec::new());
    let has_tephra = workload == Pick::Spread && store == Store::Sqlite;
    let tephra = if has_tephra { Some(Tephra::preloaded().await?) } else { None };
    let mut tephra_rates = Vec::new();
    let (mut peer_failed, mut peer_stored) = (0, 0);
    for _ in 0..ROUNDS {
        eprint!(".");
        match workload {
            Pick::Spread | Pick::Hot => {
                let accounts = new_accounts(if workload == Pick::Hot { 1 } else { 1000 });
                our_rates.push(ours::load(&app, &accounts).await?.rate);
                let load = peer.load(&accounts).await?;
                (peer_failed, peer_stored) = (
                    peer_failed + load.failed as i64,
                    peer_stored + load.deposits.values().sum::<i64>(),
                );
                peer_rates.push(load.rate);
                limit_rates.push(limit.load(&accounts).await?);
                if let Some(tephra) = &tephra {
                    tephra_rates.push(tephra.load(&accounts).await?);
                }
            }
            Pick::Single => {
                let accounts = new_accounts(LATENCY_COMMANDS);
                our_rates.push(ours::single(&app, &accounts).await?);
                peer_rates.push(peer.single(&accounts).await?);
                limit_rates.push(limit.single(&accounts).await?);
            }
            Pick::Long => {
                let calls = new_accounts(1).repeat(LATENCY_COMMANDS);
                our_rates.push(ours::long(&app, &calls, LONG_HISTORY).await?);
                peer_rates.push(peer.long(&calls, LONG_HISTORY).await?);
            }
            Pick::Table => {
                let total = PRELOADED_EVENTS - PRELOADED_ACCOUNTS;
                our_rates.push(PRELOADED_EVENTS as f64 / tables::build(&our_place, total).await?);
                peer_rates.push(peer.table().await?);
            }
            _ => {
                let (events, total) =
                    (PRELOADED_EVENTS as f64, PRELOADED_EVENTS - PRELOADED_ACCOUNTS);
                our_rates.push(events / ours::replay(&our_place, total).await?);
                peer_rates.push(events / peer.replay().await?);
                // A connection of its own, so that it starts as cold as Dewdrop does.
                limit_rates.push(events / Limit::open(&limit_place).await?.replay(total).await?);
            }
        }
    }
    app.shutdown().await?;
    drop(limit);
    our_place.remove().await?;
    limit_place.remove().await?;
    let dewdrop = median(our_rates);
    let mut notes = Vec::new();
    if peer_failed > 0 {
        let percent = 100 * peer_failed / (peer_failed + peer_stored);
        notes.push(format!("{percent}% of the peer's commands fail"));
    }
    if let Some(tephra) = tephra {
        let rate = median(tephra_rates);
        notes.push(format!("{:.0}% of Tephra at {rate:.0}/s", 100.0 * dewdrop / rate));
        tephra.remove().await?;
    }
    let limit = (!limit_rates.is_empty()).then(|| median(limit_rates));
    let peer = Some(median(peer_rates));
    Ok(Row { workload, store, dewdrop, peer, limit, spread: None, note: notes.join("; ") })
}
