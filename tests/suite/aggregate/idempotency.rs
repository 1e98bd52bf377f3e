//! Idempotency keys.

use std::time::Duration;

use dewdrop::prelude::*;
use dewdrop_testkit::{Call, Fault};
use futures_util::future::join_all;

use crate::bank::*;
use crate::support::{Backend, Journal, assert_mentions, eventually, scan};

on_every_store!(
    a_repeat_gets_the_first_receipt_anywhere,
    rivals_with_one_key_have_one_effect,
    a_key_expires,
    an_older_key_is_a_repeat_whatever_its_handler_says_now
);

async fn a_repeat_gets_the_first_receipt_anywhere(backend: Backend) {
    let app = backend.start("bank").await;
    let other = backend.start("bank").await;
    open_with(&other, "a", 1).await;
    let send = |app: &Dewdrop| {
        app.execute_command(deposit("a", 5)).idempotency_key("req-1").expected_revision(1)
    };
    let first = send(&app).await.unwrap();
    join_all((0..300).map(|_| app.execute_command(deposit("a", 1))))
        .await
        .into_iter()
        .for_each(|busy| drop(busy.unwrap()));
    app.execute_command(Close { account_id: "a".into() }).await.unwrap();
    let facts = |receipt: &Committed<i64>| {
        (
            *receipt.reply(),
            receipt.position(),
            receipt.revision(),
            receipt.message_id(),
            receipt.correlation_id(),
            receipt.events()[0].id(),
        )
    };
    for node in [&app, &other, &backend.start("bank").await] {
        let again = send(node).await.unwrap();
        assert!(again.is_duplicate() && !first.is_duplicate());
        assert_eq!(facts(&again), facts(&first));
    }
    assert_mentions(
        app.execute_command(deposit("a", 6)).idempotency_key("req-1").await.unwrap_err(),
        &["req-1", "different command"],
    );
    assert_mentions(
        app.execute_command(withdraw("a", 5)).idempotency_key("req-1").await.unwrap_err(),
        &["different command"],
    );
    assert!(!app.execute_command(open("b")).idempotency_key("req-1").await.unwrap().is_duplicate());
    assert!(
        other.execute_command(open("b")).idempotency_key("req-1").await.unwrap().is_duplicate()
    );
}

async fn rivals_with_one_key_have_one_effect(backend: Backend) {
    let nodes = [backend.start("bank").await, backend.start("bank").await];
    open_with(&nodes[0], "a", 1).await;
    let sends = (0..40).map(|n| {
        nodes[n % 2].execute_command(deposit("a", 1)).idempotency_key(format!("k{}", n % 5))
    });
    let receipts: Vec<_> = join_all(sends).await.into_iter().map(Result::unwrap).collect();
    assert_eq!(receipts.iter().filter(|receipt| !receipt.is_duplicate()).count(), 5);
    assert!(
        receipts.iter().enumerate().all(|(n, receipt)| receipt.reply() == receipts[n % 5].reply())
    );
    assert_eq!(stored_balance(&nodes[1], "a").await, 6);
}

/// The cell expects none of these keys to be a repeat, since it has seen another one since.
async fn an_older_key_is_a_repeat_whatever_its_handler_says_now(backend: Backend) {
    let app = backend.start("bank").await;
    // The handler would refuse the first repeat, and accept the second.
    for (id, start, end) in [("refused", 5, 3), ("accepted", 50, 48)] {
        open_with(&app, id, start).await;
        let first = app.execute_command(withdraw(id, 5)).idempotency_key("old").await.unwrap();
        app.execute_command(deposit(id, 1)).idempotency_key("new").await.unwrap();
        let (before, again, after) = tokio::join!(
            app.execute_command(deposit(id, 1)).idempotency_key("before"),
            app.execute_command(withdraw(id, 5)).idempotency_key("old"),
            app.execute_command(deposit(id, 1)).idempotency_key("after"),
        );
        let again = again.unwrap();
        assert!(again.is_duplicate() && again.position() == first.position());
        let mut replies = [before, after].map(|receipt| receipt.unwrap().into_reply());
        replies.sort_unstable();
        assert_eq!((replies, stored_balance(&app, id).await), ([end - 1, end], end));
    }
    open_with(&app, "quiet", 5).await;
    for key in ["old", "new"] {
        app.execute_command(deposit("quiet", 1)).idempotency_key(key).await.unwrap();
    }
    let stores_nothing = app.execute_command(withdraw("quiet", 0)).idempotency_key("old").await;
    assert_mentions(stores_nothing.unwrap_err(), &["different command"]);
}

async fn a_key_expires(backend: Backend) {
    let app = backend
        .builder("bank")
        .idempotency_lifetime(Duration::from_millis(30))
        .start()
        .await
        .unwrap();
    open_with(&app, "a", 1).await;
    eventually(async || {
        *app.execute_command(deposit("a", 1)).idempotency_key("k").await.unwrap().reply() == 3
    })
    .await;
}

#[tokio::test]
async fn a_command_that_stored_nothing_is_decided_again() {
    let app = scan("bank").start().await.unwrap();
    open_with(&app, "a", 1).await;
    let send = || app.execute_command(withdraw("a", 5)).idempotency_key("k");
    assert!(matches!(send().await, Err(CommandError::Rejected(_))));
    app.execute_command(deposit("a", 9)).await.unwrap();
    assert!(!send().await.unwrap().is_duplicate());
    assert_mentions(
        app.execute_command(deposit("a", 1)).idempotency_key("").await.unwrap_err(),
        &["empty"],
    );
    assert_mentions(
        app.execute_command(deposit("a", 1)).idempotency_key("k".repeat(1025)).await.unwrap_err(),
        &["1024"],
    );
}

#[tokio::test]
async fn commands_with_no_key_or_a_new_one_look_for_none() {
    let (app, store) = Backend::memory().await.start_faulty("bank").await;
    open_with(&app, "a", 1).await;
    for key in ["1", "2", "3"] {
        app.execute_command(deposit("a", 1)).idempotency_key(key).await.unwrap();
    }
    assert_eq!(store.calls(Call::FindKey), 0);
}

#[tokio::test(start_paused = true)]
async fn a_repeat_whose_refusal_is_lost_on_the_way_still_gets_its_receipt() {
    let (app, store) = Backend::memory().await.start_faulty("bank").await;
    open_with(&app, "a", 1).await;
    let send = |key| app.execute_command(deposit("a", 1)).idempotency_key(key);
    send("old").await.unwrap();
    send("new").await.unwrap();
    store.inject(Call::Append, 1, Fault::LoseRequest);
    let (repeat, other) = tokio::join!(send("old"), app.execute_command(deposit("a", 10)));
    assert!(repeat.unwrap().is_duplicate());
    assert_eq!((other.unwrap().into_reply(), stored_balance(&app, "a").await), (13, 13));
}

#[command]
struct Add(#[aggregate_id] u32);

#[command]
struct Report(#[aggregate_id] u32);

#[event]
struct Added;

#[aggregate]
#[derive(Default)]
struct Tally(#[aggregate_id] u32, u32);

#[aggregate]
impl Tally {
    #[command_handler]
    fn add(&self, _: &Add) -> Added {
        Added
    }

    #[command_handler]
    async fn report(&self, _: &Report, journal: Inject<Journal>) -> Option<Added> {
        journal.note(self.1);
        None
    }

    #[event_handler]
    fn added(&mut self, _: &Added) {
        self.1 += 1;
    }
}

#[tokio::test]
async fn an_async_handler_never_sees_a_repeat_applied() {
    let journal = Journal::default();
    let app = scan("aggregate::idempotency").provide(journal.clone()).start().await.unwrap();
    let send = |key| app.execute_command(Add(1)).idempotency_key(key);
    send("old").await.unwrap();
    send("new").await.unwrap();
    let (repeat, report) = tokio::join!(send("old"), app.execute_command(Report(1)));
    assert!(repeat.unwrap().is_duplicate() && report.is_ok());
    assert_eq!(journal.entries(), ["2"]);
}
