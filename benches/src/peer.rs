//! The cqrs-es side: its default pools, with SQLite raised to `synchronous=FULL`.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use cqrs_es::event_sink::EventSink;
use cqrs_es::persist::{
    GenericQuery, PersistedEventRepository, PersistedEventStore, QueryReplay, SerializedEvent,
    ViewRepository,
};
use cqrs_es::{Aggregate, CqrsFramework, DomainEvent, EventEnvelope, EventStore, Query, View};
use dewdrop::Uuid;
use futures_util::future::BoxFuture;
use postgres_es::{PostgresEventRepository, PostgresViewRepository};
use serde::{Deserialize, Serialize};
use sqlite_es::{SqliteEventRepository, SqliteViewRepository};
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions, SqliteSynchronous};

use crate::Outcome;
use crate::measure::{
    self, Deposits, LOAD_COMMANDS, Load, PRELOADED_ACCOUNTS, PRELOADED_EVENTS, REFERENCE, check,
};
use crate::place::{self, Place, server_url};

const SNAPSHOT_EVERY: usize = 100;

#[derive(Default, Serialize, Deserialize)]
struct Account {
    balance: i64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Deposited {
    account_id: Uuid,
    amount: i64,
    reference: String,
}

fn deposited(account_id: Uuid, amount: i64) -> Deposited {
    Deposited { account_id, amount, reference: REFERENCE.to_owned() }
}

impl DomainEvent for Deposited {
    fn event_type(&self) -> String {
        "Deposited".to_owned()
    }

    fn event_version(&self) -> String {
        "1.0".to_owned()
    }
}

impl Aggregate for Account {
    const TYPE: &'static str = "Account";
    /// The deposits to make.
    type Command = Vec<Deposited>;
    type Event = Deposited;
    type Error = Infallible;
    type Services = ();

    async fn handle(
        &mut self,
        deposits: Vec<Deposited>,
        _: &(),
        sink: &EventSink<Self>,
    ) -> Result<(), Infallible> {
        for deposit in deposits {
            sink.write(deposit, self).await;
        }
        Ok(())
    }

    fn apply(&mut self, event: Deposited) {
        self.balance += event.amount;
    }
}

#[derive(Clone, Default)]
struct Balances(Arc<Mutex<HashMap<Uuid, i64>>>);

#[async_trait::async_trait]
impl Query<Account> for Balances {
    async fn dispatch(&self, _: &str, events: &[EventEnvelope<Account>]) {
        let mut balances = self.0.lock().unwrap();
        events.iter().for_each(|event| {
            *balances.entry(event.payload.account_id).or_default() += event.payload.amount
        });
    }
}

/// The tables that its repositories expect, with payloads of the type `json`.
fn tables(json: &str) -> String {
    let key = "aggregate_type text NOT NULL, aggregate_id text NOT NULL";
    format!(
        "CREATE TABLE events ({key}, sequence bigint NOT NULL, event_type text NOT NULL, event_version text NOT NULL, \
         payload {json} NOT NULL, metadata {json} NOT NULL, PRIMARY KEY (aggregate_type, aggregate_id, sequence)); \
         CREATE TABLE snapshots ({key}, last_sequence bigint NOT NULL, current_snapshot bigint NOT NULL, \
         payload {json} NOT NULL, PRIMARY KEY (aggregate_type, aggregate_id, last_sequence))"
    )
}

/// Completes the preload in SQL, since the peer inserts row by row.
fn repeat_events() -> String {
    let length = PRELOADED_EVENTS / PRELOADED_ACCOUNTS;
    format!(
        "WITH RECURSIVE later(n) AS (SELECT 2 UNION ALL SELECT n + 1 FROM later WHERE n < {length}) INSERT INTO events \
         SELECT aggregate_type, aggregate_id, n, event_type, event_version, payload, metadata FROM events CROSS JOIN later"
    )
}

pub async fn on_sqlite(place: &Place) -> Outcome<Peer<SqliteEventRepository>> {
    let options = SqliteConnectOptions::new().filename(place.file()).create_if_missing(true);
    let options = options.journal_mode(SqliteJournalMode::Wal).synchronous(SqliteSynchronous::Full);
    let pool = SqlitePoolOptions::new().max_connections(10).connect_with(options).await?;
    sqlx::raw_sql(&tables("text")).execute(&pool).await?;
    sqlx::raw_sql(&view_table("text")).execute(&pool).await?;
    let shared = pool.clone();
    let peer = Peer::new(
        move || SqliteEventRepository::new(shared.clone()),
        SqliteViewRepository::new("balances", pool.clone()),
    );
    peer.open_all(&measure::new_accounts(PRELOADED_ACCOUNTS)).await?;
    sqlx::raw_sql(&repeat_events()).execute(&pool).await?;
    Ok(peer)
}

pub async fn on_postgres(place: &Place) -> Outcome<Peer<PostgresEventRepository>> {
    let client = place::connect().await?;
    let schema = &place.name;
    let tables = format!("{}; {}", tables("json"), view_table("json"));
    client
        .batch_execute(&format!("CREATE SCHEMA {schema}; SET search_path = {schema}; {tables}"))
        .await?;
    let peer = node_on_postgres(place).await?;
    peer.open_all(&measure::new_accounts(PRELOADED_ACCOUNTS)).await?;
    client.batch_execute(&repeat_events()).await?;
    Ok(peer)
}

/// One more node, with a pool of its own, on the tables that [`on_postgres`] has made.
pub async fn node_on_postgres(place: &Place) -> Outcome<Peer<PostgresEventRepository>> {
    let url = format!("{}?options=-csearch_path%3D{}", server_url()?, place.name);
    let pool = postgres_es::default_postgress_pool(&url).await;
    let rows = PostgresViewRepository::new("balances", pool.clone());
    Ok(Peer::new(move || PostgresEventRepository::new(pool.clone()), rows))
}

/// Reads an account's balance from the view table.
type ReadBalance = Arc<dyn Fn(Uuid) -> BoxFuture<'static, Outcome<i64>> + Send + Sync>;

pub struct Peer<R> {
    repository: Box<dyn Fn() -> R>,
    table: Arc<dyn Query<Account>>,
    read_balance: ReadBalance,
}

#[derive(Debug, Default, Serialize, Deserialize)]
struct Row {
    balance: i64,
}

impl View<Account> for Row {
    fn update(&mut self, event: &EventEnvelope<Account>) {
        self.balance += event.payload.amount;
    }
}

fn view_table(json: &str) -> String {
    format!(
        "CREATE TABLE balances (view_id text PRIMARY KEY, version bigint NOT NULL, payload {json} NOT NULL)"
    )
}

/// Counts the events that a query has taken.
struct Counted(Arc<dyn Query<Account>>, Arc<AtomicUsize>);

#[async_trait::async_trait]
impl Query<Account> for Counted {
    async fn dispatch(&self, id: &str, events: &[EventEnvelope<Account>]) {
        self.0.dispatch(id, events).await;
        self.1.fetch_add(events.len(), Ordering::Relaxed);
    }
}

type Framework<R> = Arc<CqrsFramework<Account, PersistedEventStore<R, Account>>>;

async fn deposit<R: PersistedEventRepository>(
    framework: Framework<R>,
    account: Uuid,
    amount: i64,
    count: usize,
) -> Outcome {
    let command = vec![deposited(account, amount); count];
    Ok(framework.execute_with_metadata(&account.to_string(), command, measure::metadata()).await?)
}

impl<R: PersistedEventRepository + 'static> Peer<R> {
    fn new(
        repository: impl Fn() -> R + 'static,
        rows: impl ViewRepository<Row, Account> + 'static,
    ) -> Self {
        let rows = Arc::new(rows);
        let table = Arc::new(GenericQuery::new(rows.clone()));
        let read_balance: ReadBalance = Arc::new(move |account| {
            let rows = rows.clone();
            Box::pin(async move {
                Ok(rows.load(&account.to_string()).await?.map_or(0, |row| row.balance))
            })
        });
        Self { repository: Box::new(repository), table, read_balance }
    }

    /// Opens accounts with a deposit of 1 each, in one transaction.
    pub async fn open_all(&self, accounts: &[Uuid]) -> Outcome {
        let mut events = Vec::new();
        for &account in accounts {
            let (payload, metadata) = (
                serde_json::to_value(deposited(account, 1))?,
                serde_json::to_value(measure::metadata())?,
            );
            events.push(SerializedEvent::new(
                account.to_string(),
                1,
                "Account".into(),
                "Deposited".into(),
                "1.0".into(),
                payload,
                metadata,
            ));
        }
        Ok((self.repository)().persist::<Account>(&events, None).await?)
    }

    fn framework(&self) -> Framework<R> {
        Arc::new(CqrsFramework::new(
            PersistedEventStore::new_event_store((self.repository)()),
            Vec::new(),
            (),
        ))
    }

    /// A caller's deposit of 1, which gives whether it was stored.
    pub fn depositor(&self) -> impl Fn(Uuid) -> BoxFuture<'static, bool> + Clone + use<R> {
        let framework = self.framework();
        move |account| {
            let call = deposit(framework.clone(), account, 1, 1);
            Box::pin(async { call.await.is_ok() })
        }
    }

    pub async fn load(&self, accounts: &[Uuid]) -> Outcome<Load> {
        self.open_all(accounts).await?;
        let load = measure::load(accounts, self.depositor()).await?;
        self.check_load(&load).await.map(|()| load)
    }

    /// Each command updates the view table, and its caller then reads the account from there.
    /// cqrs-es has no idempotency keys, and what the read shows is not checked.
    pub async fn whole(&self, accounts: &[Uuid], callers: usize) -> Outcome<Load> {
        self.open_all(accounts).await?;
        let store = PersistedEventStore::new_event_store((self.repository)());
        let table = Box::new(Counted(self.table.clone(), Arc::default()));
        let framework = Arc::new(CqrsFramework::new(store, vec![table], ()));
        let read_balance = self.read_balance.clone();
        let write_and_read = move |account| {
            let (write, read) = (deposit(framework.clone(), account, 1, 1), read_balance(account));
            async { write.await.is_ok() && read.await.is_ok() }
        };
        let load =
            measure::load_by(vec![(accounts, write_and_read); callers], LOAD_COMMANDS).await?;
        self.check_load(&load).await.map(|()| load)
    }

    /// For accounts that [`Self::open_all`] has opened.
    pub async fn check_load(&self, load: &Load) -> Outcome {
        let balances = load.deposits.iter().map(|(&account, sum)| (account, sum + 1));
        self.check_balances(&balances.collect()).await
    }

    pub async fn single(&self, accounts: &[Uuid]) -> Outcome<f64> {
        let framework = self.framework();
        let rate =
            measure::latency(accounts, move |account| deposit(framework.clone(), account, 1, 1))
                .await?;
        self.check_balances(&accounts.iter().map(|&account| (account, 1)).collect()).await?;
        Ok(rate)
    }

    pub async fn long(&self, calls: &[Uuid], history: usize) -> Outcome<f64> {
        let store = PersistedEventStore::new_snapshot_store((self.repository)(), SNAPSHOT_EVERY);
        let framework = Arc::new(CqrsFramework::new(store, Vec::new(), ()));
        for _ in 0..history / SNAPSHOT_EVERY {
            deposit(framework.clone(), calls[0], 1, SNAPSHOT_EVERY).await?;
        }
        let rate =
            measure::latency(calls, move |account| deposit(framework.clone(), account, 1, 1))
                .await?;
        self.check_balances(&[(calls[0], (history + calls.len()) as i64)].into()).await?;
        Ok(rate)
    }

    pub async fn replay(&self) -> Outcome<f64> {
        let (balances, started) = (Balances::default(), Instant::now());
        QueryReplay::new((self.repository)(), balances.clone()).replay_all().await?;
        let seconds = started.elapsed().as_secs_f64();
        check(
            "the peer's total",
            PRELOADED_EVENTS as i64,
            balances.0.lock().unwrap().values().sum(),
        )?;
        Ok(seconds)
    }

    /// Events per second into its view table. A whole replay takes minutes, so it is cut short, and
    /// the time counts from its first event.
    pub async fn table(&self) -> Outcome<f64> {
        let count = Arc::new(AtomicUsize::new(0));
        let replay =
            QueryReplay::new((self.repository)(), Counted(self.table.clone(), count.clone()));
        let round = async {
            while count.load(Ordering::Relaxed) == 0 {
                tokio::time::sleep(std::time::Duration::from_millis(1)).await;
            }
            let (before, started) = (count.load(Ordering::Relaxed), Instant::now());
            tokio::time::sleep(measure::ROUND_TIME).await;
            (count.load(Ordering::Relaxed) - before) as f64 / started.elapsed().as_secs_f64()
        };
        tokio::select! {
            outcome = replay.replay_all() => Err(format!("the peer's replay ended early: {outcome:?}").into()),
            rate = round => Ok(rate),
        }
    }

    /// From the events alone: its snapshots count the event that triggers them twice.
    async fn check_balances(&self, deposits: &Deposits) -> Outcome {
        let store = PersistedEventStore::<R, Account>::new_event_store((self.repository)());
        for (account, &expected) in deposits {
            let events = store.load_events(&account.to_string()).await?;
            check(
                "a balance of the peer",
                expected,
                events.iter().map(|event| event.payload.amount).sum(),
            )?;
        }
        Ok(())
    }
}
