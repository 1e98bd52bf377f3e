//! A view's own event handlers, and what one query handler sees.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, SystemTime};

use dewdrop::__private::{Clock, TestApp};
use dewdrop::prelude::*;
use dewdrop::{Error, ErrorKind, Handled, Intercepted, Interceptor, Table};
use dewdrop_testkit::Gate;
use futures_util::future::join_all;

use super::orders::{self, GetOrder, Total, TotalTwice, placed, raised, store};
use crate::bank::open;
use crate::support::{Backend, assert_mentions};

on_table_stores!(
    a_handler_reads_its_earlier_writes,
    a_handler_may_wait_for_the_store_that_it_has_written_to,
    a_failed_handler_leaves_nothing_and_fails_queries_until_it_succeeds,
    a_transaction_that_outlasts_the_lease_still_commits,
    all_reads_of_a_query_see_one_state,
    no_query_sees_half_a_command,
    many_queries_may_each_ask_another_view,
    an_interceptor_may_wait_for_the_store,
);

#[event]
struct Said {
    word: String,
}

/// Removes every word that has been said only once.
#[event]
struct Tidied;

/// Opens an account, between two searches.
#[event]
struct Reported {
    account: String,
}

/// Searches, and then moves the clock past the end of the lease.
#[event]
struct Dawdled;

/// Only `put` writes these.
#[dewdrop_cache(stored)]
#[derive(Default)]
struct Word {
    #[primary_cache_key]
    word: String,
    #[index]
    count: u32,
}

struct Counts;
struct WithOrder(u32);
/// Reads the table while it asks another view.
struct Joined(u32);

#[derive(Clone, Default)]
struct IsBroken(Arc<AtomicBool>);

#[read_model]
#[stream(Said)]
#[stream(Tidied)]
#[stream(Reported)]
#[stream(Dawdled)]
#[derive(Default)]
struct Words {
    #[dewdrop_cache]
    words: Table<String, Word>,
}

#[read_model]
impl Words {
    #[event_handler]
    async fn said(
        &mut self,
        event: &Said,
        is_broken: Inject<IsBroken>,
    ) -> Result<(), &'static str> {
        let count = self.words.get(&event.word).await.map_or(0, |word| word.count);
        self.words.put(Word { word: event.word.clone(), count: count + 1 }).await;
        if event.word == "risky" && is_broken.0.load(Ordering::SeqCst) {
            Err("out of order")
        } else {
            Ok(())
        }
    }

    #[event_handler]
    async fn tidied(&mut self, _: &Tidied) {
        for word in self.words.find().eq(Word::COUNT, 1).await.items {
            self.words.remove(&word.word).await;
        }
    }

    #[event_handler]
    async fn reported(&mut self, event: &Reported, context: &EventContext) -> Result<(), Error> {
        let before = self.words.find().sum(Word::COUNT).await;
        context.execute(open(&event.account)).await?;
        let count = before + self.words.find().sum(Word::COUNT).await;
        self.words.put(Word { word: event.account.clone(), count }).await;
        Ok(())
    }

    #[event_handler]
    async fn dawdled(&mut self, _: &Dawdled, clock: Inject<Clock>) {
        self.words.find().count().await;
        clock.set(clock.now() + Duration::from_secs(3600));
    }

    #[query_handler]
    async fn counts(&self, _: &Counts) -> String {
        let words = self.words.find().await.items;
        words.iter().map(|one| format!("{}{} ", one.word, one.count)).collect()
    }

    #[query_handler]
    async fn joined(&self, query: &Joined, context: &QueryContext) -> i64 {
        let asked = context.query(GetOrder { id: query.0 });
        let (order, words) = tokio::join!(asked, self.words.find().count());
        order.unwrap().map_or(0, |order| order.total) + words.cast_signed()
    }

    #[query_handler]
    async fn with_order(
        &self,
        query: &WithOrder,
        context: &QueryContext,
        app: Inject<Dewdrop>,
    ) -> Result<i64, Error> {
        let words = self.words.find().count().await;
        app.publish(placed(query.0, 1, 7)).await?;
        Ok(context.query(GetOrder { id: query.0 }).await?.map_or(0, |order| order.total)
            + words.cast_signed())
    }
}

async fn start(backend: &Backend, is_broken: &IsBroken) -> Dewdrop {
    let builder = backend.builder("view::handlers").scan("suite::bank").scan("suite::view::orders");
    let clock = Clock::manual(SystemTime::now());
    TestApp::with_clock(builder, clock.clone())
        .provide(clock)
        .provide(is_broken.clone())
        .start()
        .await
        .unwrap()
}

fn said(words: &str) -> Events {
    words.split(' ').map(|word| Said { word: word.into() }).collect()
}

async fn a_handler_reads_its_earlier_writes(backend: Backend) {
    let app = start(&backend, &IsBroken::default()).await;
    store(&app, said("a b a c").with(Tidied).with(said("b a"))).await;
    assert_eq!(app.execute_query(Counts).await.unwrap(), "a3 b1 ");
    store(&app, said("d").with(Tidied).with(said("d"))).await;
    assert_eq!(app.execute_query(Counts).await.unwrap(), "a3 d1 ");
}

async fn a_handler_may_wait_for_the_store_that_it_has_written_to(backend: Backend) {
    let app = start(&backend, &IsBroken::default()).await;
    store(&app, said("a a b").with(Reported { account: "r".into() })).await;
    assert_eq!(app.execute_query(Counts).await.unwrap(), "a2 b1 r6 ");
}

async fn a_failed_handler_leaves_nothing_and_fails_queries_until_it_succeeds(backend: Backend) {
    let is_broken = IsBroken(Arc::new(true.into()));
    let app = start(&backend, &is_broken).await;
    store(&app, said("a a").with(Tidied).with(said("risky"))).await;
    let error = app.execute_query(Counts).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Handler);
    assert_mentions(error, &["`Words` is retrying", "\"Said\"", "Words::said", "out of order"]);
    assert_mentions(app.ready().await.unwrap_err(), &["out of order"]);
    let view = app.processor("Words").unwrap();
    assert_mentions(view.status().await.unwrap().error().unwrap(), &["out of order"]);
    assert!(view.dead_letters().await.unwrap().is_empty());

    is_broken.0.store(false, Ordering::SeqCst);
    // A try that had begun before may still fail one query.
    let _ = app.execute_query(Counts).await;
    assert_eq!(app.execute_query(Counts).await.unwrap(), "a2 risky1 ");
}

async fn a_transaction_that_outlasts_the_lease_still_commits(backend: Backend) {
    let app = start(&backend, &IsBroken::default()).await;
    store(&app, said("a").with(Dawdled).with(said("a b"))).await;
    assert_eq!(app.execute_query(Counts).await.unwrap(), "a2 b1 ");
}

async fn all_reads_of_a_query_see_one_state(backend: Backend) {
    let app = backend.start(orders::MODULE).await;
    app.publish(placed(1, 1, 10)).await.unwrap();
    let gate = Gate::new();
    let slow = tokio::spawn(app.execute_query(TotalTwice(gate.clone())).into_future());
    gate.reached().await;
    app.publish(raised(1, 5)).await.unwrap();
    assert_eq!(app.execute_query(Total).await.unwrap(), 15);
    // Nor does a reset wait for the open query, or change what it sees.
    app.processor("Orders").unwrap().reset().await.unwrap();
    assert_eq!(app.execute_query(Total).await.unwrap(), 15);
    gate.open();
    assert_eq!(slow.await.unwrap().unwrap(), [10, 10]);
}

async fn no_query_sees_half_a_command(backend: Backend) {
    let app = backend.start(orders::MODULE).await;
    store(&app, [placed(1, 1, 0), placed(2, 1, 0)]).await;
    let other = backend.start(orders::MODULE).await;
    let writes = async {
        // The largest have more events than a page of the log.
        for size in [1, 3, 1500, 2, 2500, 1] {
            store(&other, [raised(1, 1), raised(2, -1)].map(|event| vec![event; size])).await;
        }
        other.processor("Orders").unwrap().reset().await.unwrap();
        other.ready().await.unwrap();
    };
    let reads = async {
        loop {
            assert_eq!(app.execute_query(Total).await.unwrap(), 0);
            tokio::task::yield_now().await;
        }
    };
    tokio::select! { () = writes => {}, () = reads => {} }
    assert_eq!(other.execute_query(GetOrder { id: 1 }).await.unwrap().unwrap().total, 4007);
}

async fn many_queries_may_each_ask_another_view(backend: Backend) {
    let app = start(&backend, &IsBroken::default()).await;
    // More than there are connections, and each holds one while it waits for the other view.
    let answers = join_all((0..40).map(|id| app.execute_query(WithOrder(id)).into_future())).await;
    assert_eq!(answers.into_iter().map(|answer| answer.unwrap().unwrap()).sum::<i64>(), 40 * 7);
    let answers = join_all((0..40).map(|id| app.execute_query(Joined(id)).into_future())).await;
    assert_eq!(answers.into_iter().map(Result::unwrap).sum::<i64>(), 40 * 7);
}

#[tokio::test]
async fn so_may_they_on_sqlite_in_memory() {
    many_queries_may_each_ask_another_view(Backend::at("sqlite::memory:".to_owned(), ())).await;
}

/// Stores an event after the view has handled a `Tidied`, which searches what it has written.
struct Audit;

impl Interceptor for Audit {
    async fn intercept(&self, message: Intercepted<'_>) -> Result<Handled, Error> {
        let audit = message.payload::<Tidied>().map(|_| message.execute(open("audit")));
        let handled = message.proceed().await;
        if let Some(audit) = audit {
            audit.await?;
        }
        Ok(handled)
    }
}

async fn an_interceptor_may_wait_for_the_store(backend: Backend) {
    let builder = backend.builder("view::handlers").scan("suite::bank").scan("suite::view::orders");
    let builder = builder.provide(Clock::default()).provide(IsBroken::default());
    let app = builder.intercept(Audit).start().await.unwrap();
    store(&app, said("a a b").with(Tidied).with(said("a"))).await;
    assert_eq!(app.execute_query(Counts).await.unwrap(), "a3 ");
    assert!(app.load::<crate::bank::Account>("audit").await.unwrap().is_some());
}
