//! Freshness and failure of read models.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use dewdrop::ErrorKind;
use dewdrop::prelude::*;
use futures_util::future::join_all;

use crate::bank::*;
use crate::support::{Backend, assert_mentions, eventually, scan};

on_every_store!(
    every_caller_reads_its_own_writes,
    a_read_with_nothing_to_wait_for_returns,
    another_nodes_events_arrive_unasked,
    an_undecodable_event_stops_what_needs_it
);

async fn every_caller_reads_its_own_writes(backend: Backend) {
    let app = backend.start("bank").await;
    let callers = (0..8).map(|caller| {
        let app = app.clone();
        let id = format!("a{caller}");
        tokio::spawn(async move {
            app.execute_command(open(&id)).await.unwrap();
            for expected in 1..=20 {
                app.execute_command(deposit(&id, 1)).await.unwrap();
                assert_eq!(balance(&app, &id).await, Some(expected));
            }
        })
    });
    join_all(callers).await.into_iter().for_each(Result::unwrap);
}

async fn a_read_with_nothing_to_wait_for_returns(backend: Backend) {
    // With no poll to help out, a query that waited would time out.
    let start = || backend.builder("bank").poll_interval(Duration::from_secs(3600)).start();
    let app = start().await.unwrap();
    assert_eq!(balance(&app, "a").await, None);
    open_with(&app, "a", 1).await;
    let unrelated = backend.write_raw("Unrelated-1", "Unknown", "{}", "{}").await;
    app.append::<Account>("a", ExpectedRevision::NoStream, opened("a")).await.unwrap_err();
    assert_eq!(app.execute_query(Balance("a".into())).after(unrelated).await.unwrap(), Some(1));
    assert_eq!(balance(&start().await.unwrap(), "a").await, Some(1));
}

async fn another_nodes_events_arrive_unasked(backend: Backend) {
    let reader = backend.start("bank").await;
    let writer = backend.start("bank").await;
    open_with(&writer, "a", 4).await;
    eventually(async || balance(&reader, "a").await == Some(4)).await;
}

async fn an_undecodable_event_stops_what_needs_it(backend: Backend) {
    let app = backend.start("bank").await;
    open_with(&app, "a", 1).await;
    let position = backend
        .write_raw("Account-a", "Deposited", r#"{"accountId":"a","amount":"ten"}"#, "{}")
        .await;
    let named = ["Account-a", "revision 2", "Deposited", "ten"];
    assert_mentions(
        app.execute_query(Balance("a".into())).after(position).await.unwrap_err(),
        &named,
    );
    assert_mentions(app.execute_query(AllBalances).await.unwrap_err(), &named);
    assert_mentions(app.execute_command(deposit("a", 1)).await.unwrap_err(), &named);
    open_with(&app, "b", 1).await;
}

#[tokio::test(start_paused = true)]
async fn a_position_from_elsewhere_times_out() {
    let error = scan("bank")
        .start()
        .await
        .unwrap()
        .execute_query(AllBalances)
        .after(u64::MAX.into())
        .await
        .unwrap_err();
    assert_eq!(error.kind(), ErrorKind::TimedOut);
}

struct Sums;
struct Crash;
struct IsDown(Arc<AtomicBool>);

#[read_model]
#[stream(Account)]
#[derive(Default)]
struct Fragile {
    before: i64,
    after: i64,
}

#[read_model]
impl Fragile {
    #[event_handler]
    fn first(&mut self, event: &Deposited) {
        self.before += event.amount;
        assert_ne!(event.amount, 666, "wicked");
    }

    #[event_handler]
    async fn second(
        &mut self,
        event: &Deposited,
        is_down: Inject<IsDown>,
    ) -> Result<(), &'static str> {
        if is_down.0.load(Ordering::SeqCst) {
            return Err("the database is down");
        }
        self.after += event.amount;
        Ok(())
    }

    #[query_handler]
    async fn sums(&self, _: &Sums) -> (i64, i64) {
        (self.before, self.after)
    }

    #[query_handler]
    fn crash(&self, _: &Crash) {
        panic!("bad query");
    }
}

async fn fragile() -> (Dewdrop, Arc<AtomicBool>) {
    let is_down = Arc::new(AtomicBool::new(false));
    (
        scan("bank")
            .scan("suite::read_model::freshness")
            .provide(IsDown(is_down.clone()))
            .start()
            .await
            .unwrap(),
        is_down,
    )
}

#[tokio::test]
async fn a_panic_stops_one_model_and_its_queries_say_why() {
    let (app, _) = fragile().await;
    open_with(&app, "a", 1).await;
    assert_mentions(app.execute_query(Crash).await.unwrap_err(), &["Fragile::crash", "bad query"]);
    assert_eq!(app.execute_query(Sums).await.unwrap(), (1, 1));
    for amount in [666, 1] {
        app.execute_command(deposit("a", amount)).await.unwrap();
        assert_mentions(
            app.execute_query(Sums).await.unwrap_err(),
            &["Fragile::first", "wicked", "revision 2"],
        );
    }
    assert_eq!(balance(&app, "a").await, Some(668));
    app.shutdown().await.unwrap();
}

#[tokio::test]
async fn a_failed_handler_is_retried_and_nothing_counts_twice() {
    let (app, is_down) = fragile().await;
    is_down.store(true, Ordering::SeqCst);
    open_with(&app, "a", 5).await;
    for _ in 0..2 {
        assert_mentions(
            app.execute_query(Sums).await.unwrap_err(),
            &["Fragile::second", "the database is down"],
        );
    }
    is_down.store(false, Ordering::SeqCst);
    assert_eq!(app.execute_query(Sums).await.unwrap(), (5, 5));
}
