//! Live subscriptions to events and to answers.

use dewdrop::prelude::*;
use dewdrop_testkit::{Call, Fault};
use futures_util::future::poll_immediate;

use crate::bank::*;
use crate::read_model::streams::by_id;
use crate::support::{Backend, Journal, assert_mentions, in_time, scan};

on_every_store!(
    a_subscription_misses_no_event,
    answers_come_when_they_differ,
    a_query_reflects_what_a_subscriber_has_seen
);

async fn a_query_reflects_what_a_subscriber_has_seen(backend: Backend) {
    let builder = backend.builder("bank").poll_interval(std::time::Duration::from_millis(5));
    let app = builder.start().await.unwrap();
    let other = backend.start("bank").await;
    let mut deposits = app.subscribe::<Deposited>();
    for amount in 1..=20 {
        let id = amount.to_string();
        let (_, seen) = tokio::join!(open_with(&other, &id, amount), async {
            deposits.next().await.unwrap().unwrap();
            balance(&app, &id).await
        });
        assert_eq!(seen, Some(amount));
    }
}

async fn a_subscription_misses_no_event(backend: Backend) {
    let app =
        backend.builder("bank").exclude("suite::bank").register::<Account>().start().await.unwrap();
    let other = backend.start("bank").await;
    let first = open_with(&app, "a", 1).await;
    let mut live = app.subscribe::<Deposited>();
    let mut all = app.subscribe::<Deposited>().after(Position::START);
    assert!(poll_immediate(live.next()).await.is_none());
    open_with(&backend.builder("bank").stream_prefix("other").start().await.unwrap(), "a", 99)
        .await;
    // More than the feed keeps in memory, before the reader gets to any of it.
    for amounts in [2..1202, 1202..2402] {
        app.append::<Account>(
            "a",
            ExpectedRevision::Any,
            amounts.map(|amount| deposited("a", amount)).collect::<Events>(),
        )
        .await
        .unwrap();
    }
    open_with(&other, "b", 2402).await;
    for amount in 2..=2402 {
        let (event, context) = live.next().await.unwrap().unwrap();
        assert_eq!((event.amount, context.is_replay()), (amount, false));
    }
    let (_, context) = all.next().await.unwrap().unwrap();
    assert_eq!((context.position(), context.is_replay()), (first.position(), true));
    app.shutdown().await.unwrap();
    assert!(live.next().await.is_none());
}

async fn answers_come_when_they_differ(backend: Backend) {
    let app = backend
        .builder("bank")
        .scan("suite::read_model::streams::by_id")
        .provide(Journal::default())
        .start()
        .await
        .unwrap();
    let mut balances = app.subscribe_query(Balance("a".into()));
    let mut amounts = app.subscribe_query(by_id::Ask("a".into()));
    assert_eq!(
        (balances.next().await.unwrap().unwrap(), amounts.next().await.unwrap().unwrap()),
        (None, vec![])
    );
    open_with(&app, "a", 1).await;
    app.execute_command(deposit("a", 2)).await.unwrap();
    assert_eq!(
        (balances.next().await.unwrap().unwrap(), amounts.next().await.unwrap().unwrap()),
        (Some(3), vec![1, 2])
    );
    let (next, ()) = tokio::join!(balances.next(), async {
        open_with(&app, "b", 1).await;
        backend.start("bank").await.execute_command(deposit("a", 4)).await.unwrap();
    });
    assert_eq!(
        (next.unwrap().unwrap(), amounts.next().await.unwrap().unwrap()),
        (Some(7), vec![1, 2, 4])
    );
    app.shutdown().await.unwrap();
    assert!(balances.next().await.is_none() && amounts.next().await.is_none());
}

#[tokio::test]
async fn failures_are_items_and_the_streams_go_on() {
    let backend = Backend::memory().await;
    let (app, store) = backend.start_faulty("bank").await;
    let mut events = app.subscribe::<Deposited>();
    let mut balances = app.subscribe_query(Balance("a".into()));
    assert_eq!(balances.next().await.unwrap().unwrap(), None);
    store.inject_always(Call::ReadLog, Fault::Fail);
    open_with(&backend.start("bank").await, "a", 1).await;
    assert_mentions(in_time(events.next()).await.unwrap().unwrap_err(), &["injected fault"]);
    assert_mentions(in_time(balances.next()).await.unwrap().unwrap_err(), &["injected fault"]);
    store.heal();
    assert_eq!(
        (events.next().await.unwrap().unwrap().0.amount, balances.next().await.unwrap().unwrap()),
        (1, Some(1))
    );
    backend.write_raw("Other-1", "Deposited", "{}", "{}").await;
    app.execute_command(deposit("a", 2)).await.unwrap();
    assert_mentions(events.next().await.unwrap().unwrap_err(), &["Other-1", "revision 0"]);
    assert_eq!(events.next().await.unwrap().unwrap().0.amount, 2);
}

#[tokio::test]
async fn an_unread_subscription_holds_nothing_up_and_a_dropped_one_holds_nothing() {
    let provided = std::sync::Arc::new(());
    let app = scan("bank").provide(provided.clone()).start().await.unwrap();
    let mut balances = app.subscribe_query(Balance("a".into()));
    let mut events = app.subscribe::<Deposited>();
    assert!(
        poll_immediate(balances.next()).await.is_none()
            && poll_immediate(events.next()).await.is_none()
    );
    open_with(&app, "a", 1).await;
    assert_eq!(in_time(balance(&app, "a")).await, Some(1));
    drop((app, balances, events));
    crate::support::eventually(async || std::sync::Arc::strong_count(&provided) == 1).await;
}
