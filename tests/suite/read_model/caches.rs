//! Keyed, joined and accumulating caches.

use std::collections::BTreeMap;

use dewdrop::prelude::*;

use crate::support::{Backend, scan};

on_every_store!(a_join_reaches_every_holder_whenever_it_comes);

#[creation_event]
struct UserNamed {
    #[aggregate_id]
    id: u8,
    name: String,
}

#[event]
struct UserMerged {
    #[aggregate_id]
    id: u8,
    into: u8,
}

#[creation_event]
struct Opened {
    #[aggregate_id]
    account_id: u8,
    user_id: Option<u8>,
}

#[event]
struct Moved {
    #[aggregate_id]
    account_id: u8,
    user_id: Option<u8>,
}

/// Reaches its cache entry through `payee`, which is the key's other name and not the aggregate id.
#[event]
struct Paid {
    #[aggregate_id]
    payment_id: u8,
    payee: u8,
    amount: i64,
}

#[event]
struct Closed {
    #[aggregate_id]
    account_id: u8,
}

#[aggregate]
#[derive(Default)]
struct User(#[aggregate_id] u8);

#[aggregate]
#[derive(Default)]
struct Account(#[aggregate_id] u8);

type MaybeUser = Option<u8>;

#[dewdrop_cache]
#[derive(Default, Clone, Debug, PartialEq)]
struct Details {
    #[primary_cache_key(alternate = "payee")]
    account_id: u8,
    #[foreign_cache_key(event_field = "id")]
    user_id: MaybeUser,
    names: Vec<String>,
    balance: i64,
}

#[dewdrop_cache]
impl Details {
    #[event_handler]
    fn opened(&mut self, event: &Opened) {
        self.user_id = event.user_id;
    }

    #[event_handler]
    fn moved(&mut self, event: &Moved) {
        self.user_id = event.user_id;
    }

    #[event_handler]
    fn named(&mut self, event: &UserNamed) {
        self.names.push(event.name.clone());
    }

    #[event_handler]
    fn merged(&mut self, event: &UserMerged) {
        self.user_id = Some(event.into);
    }

    #[event_handler]
    fn paid(&mut self, event: &Paid) {
        self.balance += event.amount;
    }

    #[event_handler(remove)]
    fn closed(&mut self, _: &Closed) {}
}

/// Only accounts that were paid have an entry.
#[dewdrop_cache]
#[derive(Default)]
struct Payee {
    #[primary_cache_key(creation_event = Paid, alternate = "account_id")]
    payee: u8,
    was_opened: bool,
}

#[dewdrop_cache]
impl Payee {
    #[event_handler]
    fn paid(&mut self, _: &Paid) {}

    #[event_handler]
    fn opened(&mut self, _: &Opened) {
        self.was_opened = true;
    }
}

#[dewdrop_cache]
#[derive(Default)]
struct Total(i64);

#[dewdrop_cache]
impl Total {
    #[event_handler]
    fn paid(&mut self, event: &Paid) {
        self.0 += event.amount;
    }
}

struct All;
struct Payments;

#[read_model]
#[stream(Account)]
#[stream(User, subscribed = false)]
#[stream(Paid)]
#[derive(Default)]
struct Accounts {
    #[dewdrop_cache]
    details: BTreeMap<u8, Details>,
    #[dewdrop_cache]
    payees: BTreeMap<u8, Payee>,
    #[dewdrop_cache]
    total: Total,
    totals_seen: Vec<i64>,
}

#[read_model]
impl Accounts {
    #[event_handler]
    fn paid(&mut self, _: &Paid) {
        self.totals_seen.push(self.total.0);
    }

    #[query_handler]
    fn all(&self, _: &All) -> Vec<Details> {
        self.details.values().cloned().collect()
    }

    #[query_handler]
    fn payments(&self, _: &Payments) -> (Vec<(u8, bool)>, Vec<i64>) {
        (
            self.payees.values().map(|entry| (entry.payee, entry.was_opened)).collect(),
            self.totals_seen.clone(),
        )
    }
}

async fn user(app: &Dewdrop, id: u8, event: impl dewdrop::Event) {
    app.append::<User>(id, ExpectedRevision::Any, event).await.unwrap();
}

async fn name(app: &Dewdrop, id: u8, name: &str) {
    user(app, id, UserNamed { id, name: name.into() }).await;
}

async fn account(app: &Dewdrop, id: u8, event: impl dewdrop::Event) {
    app.append::<Account>(id, ExpectedRevision::Any, event).await.unwrap();
}

async fn open(app: &Dewdrop, account_id: u8, user_id: u8) {
    account(app, account_id, Opened { account_id, user_id: Some(user_id) }).await;
}

async fn names(app: &Dewdrop) -> Vec<String> {
    app.execute_query(All)
        .await
        .unwrap()
        .iter()
        .map(|entry| format!("{}:{}", entry.account_id, entry.names.join(",")))
        .collect()
}

async fn a_join_reaches_every_holder_whenever_it_comes(backend: Backend) {
    let app = backend.start("read_model::caches").await;
    name(&app, 1, "Ada").await;
    open(&app, 10, 1).await;
    open(&app, 11, 1).await;
    name(&app, 1, "Ida").await;
    open(&app, 12, 1).await;
    for app in [app, backend.start("read_model::caches").await] {
        assert_eq!(names(&app).await, ["10:Ada,Ida", "11:Ada,Ida", "12:Ada,Ida"]);
    }
}

#[tokio::test]
async fn a_changed_key_brings_its_past_and_ends_the_old_one() {
    let app = scan("read_model::caches").start().await.unwrap();
    name(&app, 1, "Ada").await;
    name(&app, 2, "Bo").await;
    open(&app, 10, 1).await;
    account(&app, 10, Moved { account_id: 10, user_id: Some(2) }).await;
    name(&app, 1, "Ida").await;
    name(&app, 2, "Cy").await;
    account(&app, 10, Moved { account_id: 10, user_id: None }).await;
    name(&app, 2, "Di").await;
    assert_eq!(names(&app).await, ["10:Ada,Bo,Cy"]);
    account(&app, 10, Closed { account_id: 10 }).await;
    assert!(names(&app).await.is_empty());
}

#[tokio::test]
async fn keys_that_lead_to_one_another_come_to_rest() {
    let app = scan("read_model::caches").start().await.unwrap();
    name(&app, 1, "Ada").await;
    user(&app, 1, UserMerged { id: 1, into: 2 }).await;
    name(&app, 1, "too late").await;
    name(&app, 2, "Bo").await;
    open(&app, 10, 1).await;
    assert_eq!(names(&app).await, ["10:Ada,Bo"]);
    user(&app, 2, UserMerged { id: 2, into: 1 }).await;
    assert_eq!(names(&app).await.len(), 1);
}

#[tokio::test]
async fn early_events_wait_and_shared_events_count_once() {
    let app = scan("read_model::caches").start().await.unwrap();
    app.publish(Paid { payment_id: 1, payee: 10, amount: 5 }).await.unwrap();
    assert!(app.execute_query(All).await.unwrap().is_empty());
    open(&app, 10, 1).await;
    open(&app, 11, 1).await;
    open(&app, 12, 1).await;
    // This event matches the cache twice: by its stream's category and by its type.
    account(&app, 11, Paid { payment_id: 2, payee: 11, amount: 2 }).await;
    assert_eq!(
        app.execute_query(All).await.unwrap().iter().map(|entry| entry.balance).collect::<Vec<_>>(),
        [5, 2, 0]
    );
    assert_eq!(
        app.execute_query(Payments).await.unwrap(),
        (vec![(10, true), (11, true)], vec![5, 7])
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_join_fed_live_equals_one_rebuilt_from_the_log() {
    let mut joined = 0;
    for seed in 0..60 {
        let backend = Backend::memory().await;
        let mut random = fastrand::Rng::with_seed(seed);
        let nodes =
            [backend.start("read_model::caches").await, backend.start("read_model::caches").await];
        for step in 0..60 {
            let app = &nodes[random.usize(..2)];
            let id = random.u8(..4);
            let account_id = random.u8(..6);
            match random.u8(..12) {
                0..3 => name(app, id, &step.to_string()).await,
                3..5 => open(app, account_id, id).await,
                5..7 => {
                    account(
                        app,
                        account_id,
                        Moved { account_id, user_id: random.bool().then_some(id) },
                    )
                    .await
                }
                7 => account(app, account_id, Closed { account_id }).await,
                8 => user(app, id, UserMerged { id, into: random.u8(..4) }).await,
                9 => drop(
                    app.publish(Paid { payment_id: id, payee: account_id, amount: step })
                        .await
                        .unwrap(),
                ),
                _ => drop(names(app).await),
            }
        }
        let rebuilt = backend.start("read_model::caches").await.execute_query(All).await.unwrap();
        joined += rebuilt.iter().filter(|entry| !entry.names.is_empty()).count();
        for node in &nodes {
            assert_eq!(node.execute_query(All).await.unwrap(), rebuilt, "seed {seed}");
        }
    }
    assert!(joined > 100, "the histories exercise the join");
}
