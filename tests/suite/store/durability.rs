//! Failing stores and failing handlers.

use dewdrop::ErrorKind;
use dewdrop::prelude::*;
use dewdrop_testkit::{Call, Fault};
use futures_util::future::join_all;

use crate::bank::*;
use crate::support::{Backend, assert_mentions, eventually};

on_every_store!(
    a_failure_leaves_no_trace_in_the_cache,
    a_lost_reply_is_settled_by_looking,
    a_view_recovers_from_an_outage,
    a_view_has_an_event_once_after_a_crash
);

async fn a_failure_leaves_no_trace_in_the_cache(backend: Backend) {
    let (app, store) = backend.start_faulty("bank").await;
    open_with(&app, "a", 100).await;
    store.inject(Call::Append, 1, Fault::Fail);
    let failed = app.execute_command(withdraw("a", 30)).await.unwrap_err();
    assert!(matches!(&failed, CommandError::Failed(error) if error.kind() == ErrorKind::Store));
    assert_mentions(failed, &["Account-a", "nothing was stored"]);
    let [before, cursed, after] =
        join_all([1, CURSED, 2].map(|amount| app.execute_command(withdraw("a", amount))))
            .await
            .try_into()
            .unwrap();
    assert_mentions(cursed.unwrap_err(), &["Account::withdrawn", "panicked", "unlucky"]);
    assert_eq!((before.unwrap().revision(), after.unwrap().revision()), (Some(2), Some(3)));
    app.execute_command(withdraw("a", 97)).await.unwrap();
    assert_eq!(balance(&app, "a").await, Some(0));
}

async fn a_lost_reply_is_settled_by_looking(backend: Backend) {
    let (app, store) = backend.start_faulty("bank").await;
    app.execute_command(open("a")).await.unwrap();
    for (fault, balance) in [(Fault::LoseReply, 1), (Fault::LoseRequest, 2)] {
        store.inject(Call::Append, 1, fault);
        let receipt = app.execute_command(deposit("a", 1)).await.unwrap();
        assert_eq!(
            (*receipt.reply(), receipt.position()),
            (balance, backend.log().await.last().unwrap().position)
        );
    }
    store.inject(Call::Append, 1, Fault::LoseReply);
    assert_eq!(
        app.append::<Account>("a", ExpectedRevision::Any, deposited("a", 1))
            .await
            .unwrap()
            .revision(),
        Some(3)
    );
    assert_eq!(*app.execute_command(deposit("a", 1)).await.unwrap().reply(), 4);
    assert_eq!(backend.log().await.len(), 5);
}

#[tokio::test(start_paused = true)]
async fn an_outcome_that_cannot_be_found_out_is_unknown() {
    let (app, store) = Backend::memory().await.start_faulty("bank").await;
    open_with(&app, "a", 1).await;
    store.inject(Call::Append, 1, Fault::LoseReply);
    store.inject_always(Call::ReadStream, Fault::Fail);
    let unknown = app.execute_command(deposit("a", 1)).idempotency_key("k").await.unwrap_err();
    assert!(matches!(unknown, CommandError::OutcomeUnknown { .. }), "{unknown}");
    store.heal();
    assert!(
        app.execute_command(deposit("a", 1)).idempotency_key("k").await.unwrap().is_duplicate()
    );
    assert_eq!(balance(&app, "a").await, Some(2));

    store.inject(Call::Append, 1, Fault::LoseRequest);
    let blind =
        app.append::<Account>("a", ExpectedRevision::Any, deposited("a", 1)).await.unwrap_err();
    assert_eq!((blind.kind(), stored_balance(&app, "a").await), (ErrorKind::OutcomeUnknown, 2));
}

#[tokio::test(start_paused = true)]
async fn a_command_is_acknowledged_only_after_a_delayed_append() {
    let (app, store) = Backend::memory().await.start_faulty("bank").await;
    let delay = std::time::Duration::from_secs(7);
    let started = tokio::time::Instant::now();
    store.inject(Call::Append, 2, Fault::Delay(delay));
    app.execute_command(open("a")).await.unwrap();
    assert!(started.elapsed().is_zero());
    app.execute_command(deposit("a", 1)).await.unwrap();
    assert!(started.elapsed() >= delay, "on the paused clock");
}

#[tokio::test]
async fn a_lost_request_that_another_node_overtakes_is_decided_again() {
    let backend = Backend::memory().await;
    let (app, store) = backend.start_faulty("bank").await;
    let other = backend.start("bank").await;
    open_with(&app, "a", 10).await;
    other.execute_command(withdraw("a", 10)).await.unwrap();
    store.inject(Call::Append, 1, Fault::LoseRequest);
    assert!(matches!(app.execute_command(withdraw("a", 10)).await, Err(CommandError::Rejected(_))));
}

async fn a_view_recovers_from_an_outage(backend: Backend) {
    let (app, store) = backend.start_faulty("bank").await;
    let other = backend.start("bank").await;
    store.inject_always(Call::ReadLog, Fault::Fail);
    let written = open_with(&other, "a", 5).await;
    let error = app.execute_query(Balance("a".into())).after(written.position()).await.unwrap_err();
    assert_mentions(error, &["Balances", "injected fault"]);
    store.heal();
    eventually(async || balance(&app, "a").await == Some(5)).await;
}

async fn a_view_has_an_event_once_after_a_crash(backend: Backend) {
    let (app, store) = backend.start_faulty("bank").await;
    open_with(&app, "a", 5).await;
    // The commit lands, and this node never learns of it.
    store.inject_always(Call::ReadStream, Fault::Hold(dewdrop_testkit::Gate::new()));
    store.inject(Call::Append, 1, Fault::LoseReply);
    let lost = tokio::spawn(app.execute_command(deposit("a", 2)));
    eventually(async || backend.log().await.len() == 3).await;
    lost.abort();
    drop(app);
    assert_eq!(balance(&backend.start("bank").await, "a").await, Some(7));
}
