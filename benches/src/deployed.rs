//! What a deployed application does: commands with idempotency keys, a durable read model, a query
//! after each write, and a processor that follows the log. Each takes turns with bare commands.

use cqrs_es::persist::PersistedEventRepository;
use dewdrop::prelude::*;

use crate::bank::accounts::{Account, Deposit, Deposited, Opened};
use crate::measure::{self, LOAD_COMMANDS, ROUNDS, TASKS, median, new_accounts};
use crate::peer::{self, Peer};
use crate::place::{Place, Store};
use crate::report::Row;
use crate::{Outcome, Pick, alone, ours, tables};

mod follower {
    use super::*;

    #[event_processor]
    #[derive(Default)]
    struct Follower;

    #[event_processor]
    impl Follower {
        #[event_handler]
        fn deposited(&self, _: &Deposited) {}
    }
}

pub mod view {
    use dewdrop::Table;

    use super::*;

    #[dewdrop_cache(stored)]
    #[derive(Default)]
    struct Entry {
        #[primary_cache_key]
        account_id: Uuid,
        balance: i64,
    }

    #[dewdrop_cache]
    impl Entry {
        #[event_handler]
        fn opened(&mut self, event: &Opened) {
            self.balance = event.amount;
        }

        #[event_handler]
        fn deposited(&mut self, event: &Deposited) {
            self.balance += event.amount;
        }
    }

    pub struct One(pub Uuid);

    #[read_model]
    #[stream(Account)]
    #[derive(Default)]
    struct Balances {
        #[dewdrop_cache]
        entries: Table<Uuid, Entry>,
    }

    #[read_model]
    impl Balances {
        #[query_handler]
        async fn one(&self, query: &One) -> Option<i64> {
            self.entries.get(&query.0).await.map(|entry| entry.balance)
        }
    }
}

pub async fn start(workload: Pick, store: Store, url: &str) -> Outcome<Dewdrop> {
    let builder = Dewdrop::builder().scan("benches::bank::accounts").store(url);
    let model = match workload {
        Pick::Keyed => return Ok(builder.start().await?),
        Pick::WholeSql => format!("benches::tables::{}", store.name()),
        _ => format!("{}::view", module_path!()),
    };
    let app = builder.scan(model).scan(format!("{}::follower", module_path!())).start().await?;
    catch_up(&app, workload).await.map(|()| app)
}

async fn catch_up(app: &Dewdrop, workload: Pick) -> Outcome {
    for name in ["Balances", "Follower"].into_iter().filter(|_| workload != Pick::Keyed) {
        app.processor(name)?.caught_up().await?;
    }
    Ok(())
}

/// A keyed deposit, and then a query that has to show it.
async fn write_and_read(app: &Dewdrop, workload: Pick, store: Store, account_id: Uuid) -> Outcome {
    let deposit = app.execute_command(Deposit { account_id, amount: 1 });
    let committed = deposit.idempotency_key(Uuid::new_v4().to_string()).await?;
    let balance = match (workload, store) {
        (Pick::Keyed, _) => return Ok(()),
        (Pick::WholeSql, Store::Sqlite) => {
            app.execute_query(tables::sqlite::One(account_id)).await??
        }
        (Pick::WholeSql, Store::Postgres) => {
            app.execute_query(tables::postgres::One(account_id)).await??
        }
        _ => app.execute_query(view::One(account_id)).await?.ok_or("a row is missing")?,
    };
    // Each event after the first adds 1.
    let is_fresh = Some(balance.unsigned_abs()) >= committed.revision();
    if is_fresh { Ok(()) } else { Err("a query missed its caller's write".into()) }
}

pub async fn run(workload: Pick, store: Store) -> Outcome<Row> {
    if !matches!(workload, Pick::Whole | Pick::WholeSingle) {
        return against::<sqlite_es::SqliteEventRepository>(None, workload, store).await;
    }
    let place = Place::new(store)?;
    let row = match store {
        Store::Sqlite => against(Some(peer::on_sqlite(&place).await?), workload, store).await?,
        Store::Postgres => against(Some(peer::on_postgres(&place).await?), workload, store).await?,
    };
    place.remove().await.map(|()| row)
}

async fn against<R: PersistedEventRepository + 'static>(
    peer: Option<Peer<R>>,
    workload: Pick,
    store: Store,
) -> Outcome<Row> {
    let callers = if workload == Pick::WholeSingle { 1 } else { TASKS };
    let (bare_place, place) = (ours::preload(store).await?, ours::preload(store).await?);
    let bare = ours::start(&bare_place.url()?, &["accounts"]).await?;
    let app = start(workload, store, &place.url()?).await?;
    place.settle().await?;
    let (mut bare_rates, mut rates, mut peer_rates) = (Vec::new(), Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        eprint!(".");
        let accounts = new_accounts(1000);
        bare_rates.push(ours::load_by(&bare, &accounts, callers).await?.rate);

        ours::open_all(&app, accounts.iter().copied(), 0).await?;
        catch_up(&app, workload).await?;
        let caller = app.clone();
        let call = move |account| {
            let app = caller.clone();
            async move {
                let outcome = write_and_read(&app, workload, store, account).await;
                outcome.inspect_err(|error| eprintln!("{error}")).is_ok()
            }
        };
        let load = measure::load_by(vec![(&*accounts, call); callers], LOAD_COMMANDS).await?;
        catch_up(&app, workload).await?;
        ours::check_load(&app, &load).await?;
        rates.push(load.rate);

        if let Some(peer) = &peer {
            peer_rates.push(peer.whole(&accounts, callers).await?.rate);
        }
    }
    for (app, place) in [(bare, bare_place), (app, place)] {
        app.shutdown().await?;
        place.remove().await?;
    }
    let (rate, bare_rate) = (median(rates), median(bare_rates));
    let note = format!("{:.1}% of bare commands at {bare_rate:.0}/s", 100.0 * rate / bare_rate);
    let peer = peer.map(|_| median(peer_rates));
    Ok(Row { peer, spread: Some(bare_rate), ..alone::row(workload, store, rate, note) })
}
