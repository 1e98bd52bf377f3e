//! `saga`, `follow-up` and `deadlines`: work that commands set off, as a share of bare commands.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant, SystemTime};

use dewdrop::prelude::*;
use futures_util::{StreamExt, TryStreamExt, stream};

use crate::bank::accounts::{Account, Deposit, Deposited};
use crate::measure::{self, Deposits, ROUNDS, check, median, new_accounts};
use crate::place::{Place, Store};
use crate::report::Row;
use crate::{Outcome, Pick, alone, ours};

/// The sagas of one round. Their commands are sent in a fraction of the time that they take to end.
const SAGAS: usize = 10_000;

/// Deposits 1, and has 1 deposited in another account.
#[command]
struct Match(#[aggregate_id] Uuid, Uuid);

#[command_handler]
fn deposit_twice(
    _: &Account,
    &Match(account, other): &Match,
    context: &CommandContext,
) -> Deposited {
    context.send(Deposit { account_id: other, amount: 1 });
    Deposited::new(account, 1)
}

#[command]
struct Order {
    #[aggregate_id]
    from: Uuid,
    to: Uuid,
}

#[event]
struct Ordered {
    payment: Uuid,
    from: Uuid,
    to: Uuid,
}

#[command_handler]
fn order(_: &Account, &Order { from, to }: &Order) -> Ordered {
    Ordered { payment: Uuid::new_v4(), from, to }
}

#[command]
struct Book(#[aggregate_id] Uuid, Uuid, i64);

#[event]
struct Booked {
    payment: Uuid,
    account: Uuid,
    amount: i64,
    reference: String,
}

#[command_handler]
fn book(_: &Account, &Book(account, payment, amount): &Book) -> Booked {
    Booked { payment, account, amount, reference: measure::REFERENCE.to_owned() }
}

#[event]
struct Begun {
    #[aggregate_id]
    payment: Uuid,
    due: SystemTime,
}

/// Counts the sagas that have ended.
#[derive(Clone, Default)]
struct Ended(Arc<AtomicUsize>);

#[saga]
#[derive(Default)]
struct Payment {
    to: Uuid,
}

#[saga]
impl Payment {
    #[saga_event_handler(init, association_property = payment)]
    fn ordered(&mut self, event: &Ordered, saga: &mut SagaContext) {
        self.to = event.to;
        saga.schedule_deadline("late", Duration::from_secs(24 * 3600));
        saga.send(Book(event.from, event.payment, -1));
    }

    #[saga_event_handler(association_property = payment)]
    fn booked(&mut self, event: &Booked, saga: &mut SagaContext, ended: Inject<Ended>) {
        if event.amount < 0 {
            saga.send(Book(self.to, event.payment, 1));
        } else {
            ended.0.fetch_add(1, Ordering::Relaxed);
            saga.end();
        }
    }

    #[saga_event_handler(init, association_property = payment)]
    fn begun(&mut self, event: &Begun, saga: &mut SagaContext) {
        let wait = event.due.duration_since(SystemTime::now()).unwrap_or_default();
        saga.schedule_deadline("late", wait);
    }

    #[deadline_handler(name = "late", end)]
    fn late(&mut self, ended: Inject<Ended>) {
        ended.0.fetch_add(1, Ordering::Relaxed);
    }
}

async fn start(url: &str, ended: &Ended) -> Outcome<Dewdrop> {
    let builder = Dewdrop::builder().scan("benches::bank::accounts").scan(module_path!());
    Ok(builder.provide(ended.clone()).store(url).start().await?)
}

/// `saga` or `follow-up`, in turns with `spread`. Each has a store and an application of its own.
pub async fn against_spread(workload: Pick, store: Store) -> Outcome<Row> {
    let bare_place = ours::preload(store).await?;
    let place = ours::preload(store).await?;
    place.settle().await?;
    let ended = Ended::default();
    let bare = ours::start(&bare_place.url()?, &["accounts"]).await?;
    let app = start(&place.url()?, &ended).await?;
    let mut bare_rates = Vec::new();
    let mut rates = Vec::new();
    for _ in 0..ROUNDS {
        eprint!(".");
        let accounts = new_accounts(1000);
        bare_rates.push(ours::load(&bare, &accounts).await?.rate);
        ours::open_all(&app, accounts.iter().copied(), 0).await?;
        rates.push(match workload {
            Pick::Saga => sagas(&app, &accounts, &ended).await?,
            _ => follow_ups(&app, &accounts).await?,
        });
    }
    for (app, place) in [(bare, bare_place), (app, place)] {
        app.shutdown().await?;
        place.remove().await?;
    }
    let rate = median(rates);
    let spread = median(bare_rates);
    let note = format!("{:.1}% of `spread` at {spread:.0}/s", 100.0 * rate / spread);
    Ok(Row { spread: Some(spread), ..alone::row(workload, store, rate, note) })
}

/// For each account, the one after it.
fn successors(accounts: &[Uuid]) -> Arc<HashMap<Uuid, Uuid>> {
    Arc::new(accounts.iter().copied().zip(accounts.iter().copied().cycle().skip(1)).collect())
}

async fn follow_ups(app: &Dewdrop, accounts: &[Uuid]) -> Outcome<f64> {
    let next = successors(accounts);
    let caller = app.clone();
    let others = Arc::clone(&next);
    let started = Instant::now();
    let load = measure::load(accounts, move |account| {
        let call = caller.execute_command(Match(account, others[&account]));
        async { call.await.is_ok() }
    })
    .await?;
    app.processor("dewdrop-outbox")?.caught_up().await?;
    let seconds = started.elapsed().as_secs_f64();
    check("the number of failed commands", 0, load.failed as i64)?;
    let mut balances = Deposits::new();
    for (account, count) in &load.deposits {
        *balances.entry(*account).or_default() += count;
        *balances.entry(next[account]).or_default() += count;
    }
    ours::check_balances(app, &balances).await?;
    Ok(load.deposits.values().sum::<i64>() as f64 / seconds)
}

async fn sagas(app: &Dewdrop, accounts: &[Uuid], ended: &Ended) -> Outcome<f64> {
    let next = successors(accounts);
    let caller = app.clone();
    let started = Instant::now();
    let load = measure::load_up_to(SAGAS, accounts, move |from| {
        let call = caller.execute_command(Order { from, to: next[&from] });
        async { call.await.is_ok() }
    })
    .await?;
    check("the number of failed commands", 0, load.failed as i64)?;
    let count = load.deposits.values().sum::<i64>() as usize;
    wait_for_ends(app, ended, count).await?;
    let rate = count as f64 / started.elapsed().as_secs_f64();
    check_all_ended(app, ended, count).await?;
    Ok(rate)
}

/// Returns once `count` sagas have ended, and that is stored.
async fn wait_for_ends(app: &Dewdrop, ended: &Ended, count: usize) -> Outcome {
    let saga = app.processor("Payment")?;
    while ended.0.load(Ordering::Relaxed) < count {
        tokio::time::sleep(Duration::from_millis(5)).await;
        check("the number of dead letters", 0, saga.dead_letters().await?.len() as i64)?;
    }
    Ok(saga.caught_up().await?)
}

async fn check_all_ended(app: &Dewdrop, ended: &Ended, count: usize) -> Outcome {
    check("the number of ends", count as i64, ended.0.swap(0, Ordering::Relaxed) as i64)?;
    let open = app.processor("Payment")?.sagas(None, 1).await?;
    check("the number of open sagas", 0, open.len() as i64)
}

/// Starts sagas whose deadlines are all due at `due`.
async fn begin(app: &Dewdrop, count: usize, due: SystemTime) -> Outcome {
    let calls = stream::iter(0..count).map(|_| app.publish(Begun { payment: Uuid::new_v4(), due }));
    calls.buffer_unordered(1024).try_for_each(async |_| Ok(())).await?;
    Ok(app.processor("Payment")?.caught_up().await?)
}

/// 100,000 deadlines that fall due together, each of which ends its saga.
pub async fn deadlines(store: Store) -> Outcome<Row> {
    const DEADLINES: usize = 100_000;
    let place = Place::new(store)?;
    let ended = Ended::default();
    let app = start(&place.url()?, &ended).await?;
    let due = SystemTime::now() + Duration::from_secs(40);
    begin(&app, DEADLINES, due).await?;
    place.settle().await?;
    let wait = due.duration_since(SystemTime::now());
    tokio::time::sleep(wait.map_err(|_| "the sagas took too long to start")?).await;
    wait_for_ends(&app, &ended, DEADLINES).await?;
    let rate = DEADLINES as f64 / due.elapsed()?.as_secs_f64();
    check_all_ended(&app, &ended, DEADLINES).await?;
    app.shutdown().await?;
    place.remove().await?;
    Ok(alone::row(Pick::Deadlines, store, rate, "100,000 fall due together".to_owned()))
}

/// The peak memory of a process that opens 100,000 sagas, and of one that opens 1,000,000.
pub async fn open_sagas(store: Store) -> Outcome<Row> {
    let mut peaks = Vec::new();
    let mut rate = 0.0;
    for count in [100_000, 1_000_000] {
        let place = Place::new(store)?;
        let started = Instant::now();
        peaks.push(alone::peak_of(&["--open-sagas", &place.url()?, &count.to_string()])?);
        rate = f64::from(count) / started.elapsed().as_secs_f64();
        eprint!(".");
        place.remove().await?;
    }
    let note =
        format!("memory peaks at {} MB for 100,000, and {} MB for 1,000,000", peaks[0], peaks[1]);
    Ok(alone::row(Pick::OpenSagas, store, rate, note))
}

/// Opens sagas that each have a deadline, and prints this process's peak memory in kB.
pub async fn fill(url: &str, count: usize) -> Outcome {
    let app = start(url, &Ended::default()).await?;
    begin(&app, count, SystemTime::now() + Duration::from_secs(24 * 3600)).await?;
    let saga = app.processor("Payment")?;
    let mut open = 0;
    let mut page = saga.sagas(None, 1000).await?;
    while let Some(last) = page.last() {
        open += page.len();
        page = saga.sagas(Some(last.id()), 1000).await?;
    }
    check("the number of open sagas", count as i64, open as i64)?;
    app.shutdown().await?;
    alone::print_peak()
}
