//! `copy` and `status`, on an application with work under way.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use dewdrop::__private::transfer;
use dewdrop::Builder;
use dewdrop::prelude::*;
use dewdrop::store::Store;
use dewdrop_testkit::{Call, Fault, FaultyStore};
use serde_json::{Value, json};

use self::shop::{Placed, Shipped};
use super::{dewdrop, export, import, lines};
use crate::bank::*;
use crate::processor::{Script, brisk};
use crate::saga::settle;
use crate::support::{Backend, assert_mentions, eventually};

on_every_url!(an_application_carries_on_there_and_back);

mod shop {
    use super::*;

    #[event]
    pub struct Placed {
        pub order: u32,
    }

    #[event]
    pub struct Shipped {
        pub parcel: u32,
    }

    #[saga]
    #[derive(Default)]
    pub struct Order;

    #[saga]
    impl Order {
        #[saga_event_handler(init, association_property = order)]
        fn placed(&mut self, event: &Placed, saga: &mut SagaContext) {
            saga.associate("parcel", event.order + 500);
            saga.send(deposit("b", 10));
            saga.schedule_deadline("late", Duration::from_secs(3600));
        }

        #[saga_event_handler(association_property = parcel, end)]
        fn shipped(&mut self, _: &Shipped, saga: &mut SagaContext) {
            saga.send(deposit("b", 20));
        }

        #[deadline_handler(name = "late", end)]
        fn late(&mut self) {}
    }

    #[event_processor(name = "refunds", segments = 2)]
    #[derive(Default)]
    pub struct Refunds;

    #[event_processor]
    impl Refunds {
        #[event_handler]
        fn withdrawn(&self, event: &Withdrawn, context: &EventContext) {
            context.send(deposit("b", 100 * event.amount));
        }
    }
}

fn deposit(account: &str, amount: i64) -> Deposit {
    Deposit { account_id: account.to_owned(), amount }
}

fn builder(backend: &Backend, script: &Script) -> Builder {
    let builder = brisk(backend.builder("bank")).scan("suite::processor::mail");
    builder.scan("suite::cli::copying::shop").stream_prefix("eu").provide(script.clone())
}

pub(super) async fn status_of(backend: &Backend, processor: &str) -> Value {
    let status = dewdrop(&backend.url, &["status", "--json"]).await.values().remove(0);
    let mut processors = status["processors"].as_array().unwrap().iter();
    processors.find(|found| found["name"] == processor).unwrap().clone()
}

/// Leaves an open saga, dead letters, unsent commands, schedules, keys and an unhandled event.
async fn leave_work_under_way(source: &Backend, script: &Script) {
    script.fail(7, 3);
    let faulty = FaultyStore::around(source.open().await);
    let worker = builder(source, script).store(faulty.clone()).start().await.unwrap();
    let app = builder(source, script).run_processors(false).start().await.unwrap();
    open_with(&app, "a", 50).await;
    open_with(&app, "b", 1).await;
    app.execute_command(deposit("a", 7)).idempotency_key("once").await.unwrap();
    app.execute_command(deposit("a", 8)).await.unwrap();
    app.publish(Placed { order: 1 }).await.unwrap();
    settle(&worker, "Order").await;
    settle(&worker, "mail").await;

    faulty.inject_always(Call::Append, Fault::Fail);
    let withdrawal = Withdraw { account_id: "a".to_owned(), amount: 2 };
    app.execute_command(withdrawal).await.unwrap();
    eventually(async || status_of(source, "eu.refunds").await["timers"] == 1).await;
    dewdrop(&source.url, &["copy", "memory://"]).await.failed(1, &["source is in use"]);
    worker.shutdown().await.unwrap();

    let now = SystemTime::now();
    app.schedule_command(now, deposit("b", 3000)).await.unwrap();
    app.schedule_command(now + Duration::from_secs(3600), deposit("b", 9)).await.unwrap();
    app.execute_command(deposit("b", 4)).await.unwrap();
    app.shutdown().await.unwrap();
}

/// The process dies at several points, each time just after a write.
async fn interrupt_copies(source: &Backend, target: &Backend) {
    let source = source.open().await;
    let target = target.open().await;
    for (call, nth) in
        [(Call::WriteSlot, 1), (Call::Append, 2), (Call::WriteSlot, 9), (Call::WriteSlot, 14)]
    {
        let faulty = FaultyStore::around(Arc::clone(&target));
        faulty.inject(call, nth, Fault::LoseReply);
        let faulty: Arc<dyn Store> = Arc::new(faulty);
        let error =
            transfer::copy(&source, &faulty, &Default::default(), &|_, _| ()).await.unwrap_err();
        assert_mentions(error, &["injected"]);
    }
}

async fn an_application_carries_on_there_and_back(target: Backend) {
    let source = Backend::sqlite_file().await;
    let script = Script::default();
    leave_work_under_way(&source, &script).await;
    let shown = dewdrop(&source.url, &["status"]).await.succeeded();
    assert_mentions(shown, &["eu.mail:", "Deposited of eu.Account-a", "mail 7 bounced"]);

    interrupt_copies(&source, &target).await;
    assert_mentions(dewdrop(&target.url, &["status"]).await.succeeded(), &["has not finished"]);
    assert_mentions(
        builder(&target, &script).start().await.unwrap_err(),
        &["unfinished copy", "dewdrop copy"],
    );
    let copied = dewdrop(&source.url, &["copy", &target.url, "--json"]).await.values().remove(0);
    let counts = ["processors", "keys", "sagas", "timers", "deadLetters"].map(|name| &copied[name]);
    assert_eq!(json!(counts), json!([4, 2, 1, 4, 2]));
    assert_mentions(&copied["notes"], &["saved yourself do not carry over"]);
    assert_eq!(export(&target.url).await, export(&source.url).await);

    let app = builder(&target, &script).start().await.unwrap();
    eventually(async || stored_balance(&app, "b").await >= 3215).await;
    let again = app.execute_command(deposit("a", 7)).idempotency_key("once").await.unwrap();
    assert_eq!((again.is_duplicate(), *again.reply()), (true, 57));
    settle(&app, "refunds").await;
    settle(&app, "mail").await;
    app.shutdown().await.unwrap();
    let again = dewdrop(&source.url, &["copy", &target.url]).await.succeeded();
    assert_mentions(again, &["nothing was written"]);

    let back = Backend::sqlite_file().await;
    dewdrop(&target.url, &["copy", &back.url]).await.succeeded();
    let app = builder(&back, &script).start().await.unwrap();
    let again = app.execute_command(deposit("a", 7)).idempotency_key("once").await.unwrap();
    assert!(again.is_duplicate());
    let sagas = app.processor("Order").unwrap().sagas(None, 10).await.unwrap();
    assert_eq!((sagas.len(), &*sagas[0].deadlines()[0].0), (1, "late"));
    app.processor("mail").unwrap().retry_dead_letters().await.unwrap();
    app.publish(Shipped { parcel: 501 }).await.unwrap();
    for processor in ["Order", "refunds", "mail"] {
        settle(&app, processor).await;
    }
    let mut mails = script.journal.entries();
    mails.sort();
    assert_eq!(mails.join(" "), "a50 a7 a8 b1 b10 b20 b200 b3000 b4");
    assert_eq!(stored_balance(&app, "b").await, 3235);
    assert_eq!(status_of(&back, "eu.dewdrop-outbox").await["timers"], 1);
}

mod model {
    use dewdrop::sql::{SqliteConnection, SqliteTransaction, rusqlite};

    use super::*;

    pub struct Total;

    #[read_model(name = "totals")]
    #[stream(Account)]
    #[derive(Default)]
    pub struct Totals;

    #[read_model]
    impl Totals {
        #[setup_handler]
        fn set_up(&self, sql: &SqliteTransaction) -> rusqlite::Result<()> {
            sql.execute_batch("CREATE TABLE IF NOT EXISTS amounts (amount)")
        }

        #[event_handler]
        fn deposited(&self, event: &Deposited, sql: &SqliteTransaction) -> rusqlite::Result<()> {
            sql.execute("INSERT INTO amounts VALUES (?1)", [event.amount]).map(drop)
        }

        #[event_handler(replay = false)]
        fn opened(&self, event: &Opened, _: &SqliteTransaction, context: &EventContext) {
            context.send(deposit(&event.account_id, 100));
        }

        #[query_handler]
        fn total(&self, _: &Total, sql: &SqliteConnection) -> i64 {
            sql.query_row("SELECT sum(amount) FROM amounts", [], |row| row.get(0)).unwrap()
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sql_read_model_is_rebuilt_and_sends_nothing_again() {
    let source = Backend::sqlite_file().await;
    let target = Backend::sqlite_file().await;
    for backend in [&source, &target] {
        let app = brisk(backend.builder("bank")).scan("suite::cli::copying::model");
        let app = app.start().await.unwrap();
        if backend.url == source.url {
            open_with(&app, "a", 5).await;
        }
        settle(&app, "totals").await;
        assert_eq!(app.execute_query(model::Total).await.unwrap(), 105);
        assert_eq!(stored_balance(&app, "a").await, 105);
        app.shutdown().await.unwrap();
        if backend.url == source.url {
            let told = dewdrop(&source.url, &["copy", &target.url]).await.succeeded();
            assert_mentions(told, &["are rebuilt", ": totals."]);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_target_that_holds_anything_else_is_refused() {
    let [source, longer, used] = [(); 3].map(|()| Backend::sqlite_file());
    let (source, longer, used) = tokio::join!(source, longer, used);
    import(&source.url, lines(3)).await.succeeded();
    let copy_to = async |url: &str| dewdrop(&source.url, &["copy", url]).await;
    copy_to(&source.url.replace("test.db", "./test.db")).await.failed(1, &["the same store"]);
    import(&longer.url, lines(4)).await.succeeded();
    copy_to(&longer.url).await.failed(1, &["events that the source lacks"]);
    import(&used.url, lines(1)).await.succeeded();
    used.start("bank").await.shutdown().await.unwrap();
    copy_to(&used.url).await.failed(1, &["has already run"]);

    let target = Backend::sqlite_file().await;
    copy_to(&target.url).await.succeeded();
    import(&source.url, lines(4)).await.succeeded();
    copy_to(&target.url).await.failed(1, &["a finished copy"]);
}
