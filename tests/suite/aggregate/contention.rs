//! Many callers, and several nodes, on one aggregate.

use std::task::Poll;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use dewdrop::prelude::*;
use dewdrop_testkit::{Call, Fault, FaultyStore, Gate};
use futures_util::future::{join_all, poll_immediate};

use crate::bank::*;
use crate::support::{Backend, eventually, scan};

on_every_store!(
    stored_events_equal_reported_successes,
    no_answer_comes_from_a_stale_cache,
    two_busy_nodes_both_get_through,
    a_dropped_command_is_whole_or_absent
);

async fn stored_events_equal_reported_successes(backend: Backend) {
    let nodes = [backend.start("bank").await, backend.start("bank").await];
    nodes[0].execute_command(open("a")).await.unwrap();
    let writers = || (0..20).map(|writer| nodes[writer % 2].execute_command(deposit("a", 1)));
    let exact = join_all(writers().map(|call| call.expected_revision(0))).await;
    assert_eq!(
        exact
            .iter()
            .filter(|outcome| matches!(outcome, Err(CommandError::Conflict { .. })))
            .count(),
        19
    );
    assert_eq!(stored_balance(&nodes[0], "a").await, 1);
    let mut replies: Vec<_> = join_all(writers())
        .await
        .into_iter()
        .map(|outcome| outcome.unwrap().into_reply())
        .collect();
    replies.sort_unstable();
    assert_eq!(replies, (2..=21).collect::<Vec<_>>(), "each saw all before it");
    let direct = join_all((0..20).map(|writer| {
        nodes[writer % 2].append::<Account>("a", ExpectedRevision::Any, deposited("a", 1))
    }))
    .await;
    assert_eq!((direct.iter().flatten().count(), stored_balance(&nodes[1], "a").await), (20, 41));
}

async fn no_answer_comes_from_a_stale_cache(backend: Backend) {
    let a = backend.start("bank").await;
    let b = backend.start("bank").await;
    assert!(matches!(a.execute_command(deposit("x", 1)).await, Err(CommandError::NotFound { .. })));
    b.execute_command(open("x")).await.unwrap();
    a.execute_command(withdraw("x", 0)).await.unwrap();
    b.execute_command(deposit("x", 50)).await.unwrap();
    a.execute_command(withdraw("x", 50)).await.unwrap();
    assert!(matches!(b.execute_command(withdraw("x", 50)).await, Err(CommandError::Rejected(_))));
    let written = b.execute_command(deposit("x", 7)).await.unwrap();
    assert_eq!(a.execute_command(withdraw("x", 0)).await.unwrap().revision(), written.revision());
    assert_eq!(
        a.execute_query(Balance("x".into())).after(written.position()).await.unwrap(),
        Some(7)
    );
}

async fn two_busy_nodes_both_get_through(backend: Backend) {
    let nodes = [backend.start("bank").await, backend.start("bank").await];
    nodes[0].execute_command(open("a")).await.unwrap();
    let callers = (0..16).map(|caller| {
        let app = nodes[caller % 2].clone();
        tokio::spawn(async move {
            for _ in 0..15 {
                app.execute_command(deposit("a", 1)).await.unwrap();
            }
        })
    });
    join_all(callers).await.into_iter().for_each(Result::unwrap);
    assert_eq!(stored_balance(&nodes[0], "a").await, 240);
}

async fn a_dropped_command_is_whole_or_absent(backend: Backend) {
    let (app, store) = backend.start_faulty("bank").await;
    // The command is dropped before it is polled, during the load, and during the append.
    for (id, held, is_stored) in [
        ("unpolled", None, false),
        ("load", Some(Call::ReadStream), false),
        ("append", Some(Call::Append), true),
    ] {
        app.append::<Account>(id, ExpectedRevision::NoStream, (opened(id), deposited(id, 5)))
            .await
            .unwrap();
        let gate = Gate::new();
        let mut call = app.execute_command(Close { account_id: id.into() });
        if let Some(held) = held {
            store.inject(held, 1, Fault::Hold(gate.clone()));
            assert!(poll_immediate(&mut call).await.is_none());
            gate.reached().await;
            assert!(poll_immediate(app.execute_command(deposit(id, 1000))).await.is_none());
        }
        drop(call);
        gate.open();
        let next = app.execute_command(deposit(id, 1)).await;
        let events = backend.log().await.iter().filter(|event| event.stream.ends_with(id)).count();
        assert_eq!(
            (next.ok().map(Committed::into_reply), events),
            if is_stored { (None, 4) } else { (Some(6), 3) },
            "{id}"
        );
    }
}

/// The slow node's state is always out of date by the time that its append arrives.
#[tokio::test(start_paused = true)]
async fn a_slow_node_gets_its_turn_beside_a_busy_one() {
    let backend = Backend::memory().await;
    let (busy, busy_store) = backend.start_faulty("bank").await;
    let (slow, slow_store) = backend.start_faulty("bank").await;
    open_with(&busy, "a", 1).await;
    busy_store.inject_always(Call::Append, Fault::Delay(Duration::from_millis(2)));
    slow_store.inject_always(Call::Append, Fault::Delay(Duration::from_millis(10)));
    let mut total = 1;
    let hog = async {
        loop {
            busy.execute_command(deposit("a", 1)).await.unwrap();
            total += 1;
        }
    };
    let rival = async {
        for _ in 0..5 {
            slow.execute_command(deposit("a", 1000)).await.unwrap();
        }
    };
    tokio::select! { () = hog => {}, () = rival => {} }
    assert!(slow_store.calls(Call::Append) < 40 && total > 5, "both have got through");
    busy.shutdown().await.unwrap();
    assert_eq!(stored_balance(&slow, "a").await / 1000, 5);
    let store = backend.open().await;
    eventually(async || store.list_slots("turn", "", 1).await.unwrap().is_empty()).await;
}

#[tokio::test(start_paused = true)]
async fn tickets_that_dead_nodes_have_left_hold_up_nobody_for_long() {
    let backend = Backend::memory().await;
    let store = backend.open().await;
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_micros().to_string();
    let hash = "Account-a".bytes().fold(0xcbf2_9ce4_8422_2325_u64, |hash, byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x0100_0000_01b3)
    });
    let waiting = format!("{hash:016x}-0000000000-dead");
    for (key, data) in [(&*waiting, &*now), ("old", "1"), ("damaged", "{")] {
        store.write_slot("turn", key, None, data.as_bytes()).await.unwrap();
    }
    let app = backend.start("bank").await;
    open_with(&app, "a", 1).await;
    eventually(async || {
        app.execute_command(deposit("a", 1)).await.unwrap();
        store.list_slots("turn", "", 1).await.unwrap().is_empty()
    })
    .await;
}

#[tokio::test]
async fn a_node_that_keeps_finding_its_states_behind_reads_before_it_decides() {
    let backend = Backend::memory().await;
    let (app, store) = backend.start_faulty("bank").await;
    let other = backend.start("bank").await;
    let ids: Vec<_> = (0..50).map(|number| number.to_string()).collect();
    for id in &ids {
        app.execute_command(open(id)).await.unwrap();
        other.execute_command(deposit(id, 1)).await.unwrap();
    }
    for id in &ids {
        assert_eq!(*app.execute_command(deposit(id, 1)).await.unwrap().reply(), 2);
    }
    assert!(store.calls(Call::Append) < 105, "only the first few meet a conflict");
}

#[tokio::test]
async fn callers_who_give_up_leave_a_bounded_number_of_commands_behind() {
    let (app, store, gate) = held_app(scan("bank")).await;
    store.inject_always(Call::Append, Fault::Hold(gate.clone()));
    for number in 0..9000 {
        let mut call = app.execute_command(open(&number.to_string()));
        assert!(poll_immediate(&mut call).await.is_none());
        tokio::task::yield_now().await;
    }
    assert_eq!(store.calls(Call::Append), 1 + 8192);
    let mut patient = app.execute_command(open("b"));
    assert!(poll_immediate(&mut patient).await.is_none());
    gate.open();
    patient.await.unwrap();
}

async fn held_app(builder: dewdrop::Builder) -> (Dewdrop, FaultyStore, Gate) {
    let store = FaultyStore::new(dewdrop::store::MemoryStore::new());
    let gate = Gate::new();
    let app = builder.store(store.clone()).start().await.unwrap();
    app.execute_command(open("a")).await.unwrap();
    store.inject(Call::Append, 1, Fault::Hold(gate.clone()));
    tokio::spawn(app.execute_command(deposit("a", 1)));
    gate.reached().await;
    (app, store, gate)
}

#[tokio::test]
async fn waiting_commands_share_one_append_and_none_is_answered_early() {
    let (app, store, gate) = held_app(scan("bank")).await;
    let mut deposits = Box::pin(join_all((0..20).map(|_| app.execute_command(deposit("a", 1)))));
    let mut refused = app.execute_command(withdraw("a", 100));
    assert!(
        poll_immediate(&mut deposits).await.is_none()
            && poll_immediate(&mut refused).await.is_none()
    );
    let second = Gate::new();
    store.inject(Call::Append, 1, Fault::Hold(second.clone()));
    gate.open();
    second.reached().await;
    assert!(
        poll_immediate(&mut refused).await.is_none(),
        "the refusal rests on events that are not stored yet"
    );
    second.open();
    assert!(
        deposits.await.into_iter().map(|outcome| outcome.unwrap().revision().unwrap()).eq(2..22)
    );
    assert!(matches!(refused.await, Err(CommandError::Rejected(Overdrawn { short_by: 79 }))));
    assert_eq!((store.calls(Call::Append), store.calls(Call::ReadStream)), (3, 0));
}

#[tokio::test]
async fn a_full_queue_pushes_back_and_other_aggregates_go_on() {
    let (app, store, gate) = held_app(scan("bank").command_queue(8)).await;
    let mut callers: Vec<_> = (0..10_000).map(|_| app.execute_command(deposit("a", 1))).collect();
    for caller in &mut callers {
        assert!(
            std::future::poll_fn(|cx| Poll::Ready(
                std::pin::Pin::new(&mut *caller).poll(cx).is_pending()
            ))
            .await
        );
    }
    open_with(&app, "b", 1).await;
    gate.open();
    assert_eq!(join_all(callers).await.into_iter().flatten().count(), 10_000);
    assert_eq!(balance(&app, "a").await, Some(10_001));
    assert!(
        store.calls(Call::Append) > 10_000 / 20,
        "a batch holds little more than the queue does"
    );
}

#[tokio::test]
async fn the_cache_is_bounded() {
    let store = FaultyStore::new(dewdrop::store::MemoryStore::new());
    let app = scan("bank").store(store.clone()).aggregate_cache(2).start().await.unwrap();
    for id in ["a", "b", "c"] {
        open_with(&app, id, 1).await;
    }
    for (id, loads) in [("c", 0), ("b", 0), ("a", 1)] {
        assert_eq!(*app.execute_command(deposit(id, 1)).await.unwrap().reply(), 2);
        assert_eq!(store.calls(Call::ReadStream), loads, "{id}");
    }
}

#[tokio::test]
async fn shutdown_drains_commands_and_reports_an_overrun() {
    let (app, _, gate) = held_app(scan("bank")).await;
    let mut queued = app.execute_command(deposit("a", 1));
    let mut shutdown = Box::pin(app.shutdown());
    assert!(
        poll_immediate(&mut queued).await.is_none()
            && poll_immediate(&mut shutdown).await.is_none()
    );
    assert!(app.execute_command(open("b")).await.is_err());
    gate.open();
    shutdown.await.unwrap();
    assert_eq!(*queued.await.unwrap().reply(), 2);

    let (app, _, _closed) =
        held_app(scan("bank").handler_timeout(std::time::Duration::from_millis(20))).await;
    assert_eq!(app.shutdown().await.unwrap_err().kind(), dewdrop::ErrorKind::TimedOut);
}
