//! Stores that were written in format 1 open, and carry on. They are in `tests/stored/1`, and are
//! never regenerated. Each has tabs 1 and 2:
//!
//! - Tab 1 has five charges of 10 and a snapshot. The last had the idempotency key `fifth`.
//! - Tab 2 has a charge of 13, which `receipts` has parked.
//! - Each tab has an open saga with a deadline, and a charge of 7 to tab 1 is overdue.

use std::time::Duration;

use dewdrop::prelude::*;

use crate::aggregate::snapshots::Applied;
use crate::support::{Backend, Journal, eventually};

const CENTURY: Duration = Duration::from_secs(100 * 365 * 24 * 3600);

#[command]
struct Charge(#[aggregate_id] u8, i64);

#[event]
struct Charged {
    tab: u8,
    amount: i64,
}

#[event]
struct Paid {
    tab: u8,
}

#[event]
struct Settled {
    total: i64,
}

#[aggregate(snapshot_every = 5)]
#[derive(Default)]
struct Tab {
    #[aggregate_id]
    tab: u8,
    total: i64,
    applied: Applied,
}

#[aggregate]
impl Tab {
    #[command_handler]
    fn charge(&self, command: &Charge) -> Reply<i64, Charged> {
        Reply::new(self.total + command.1, Charged { tab: self.tab, amount: command.1 })
    }

    #[event_handler]
    fn charged(&mut self, event: &Charged) {
        self.total += event.amount;
        self.applied.count += 1;
    }
}

#[event_processor(name = "receipts")]
#[derive(Default)]
struct Receipts;

#[event_processor]
impl Receipts {
    #[event_handler(retry = 0)]
    fn charged(&self, event: &Charged, journal: Inject<Journal>) -> Result<(), &'static str> {
        if event.amount == 13 && !journal.entries().contains(&"mended".to_owned()) {
            return Err("unlucky");
        }
        journal.note(event.amount);
        Ok(())
    }
}

#[saga]
#[derive(Default)]
struct Billing {
    total: i64,
}

#[saga]
impl Billing {
    #[saga_event_handler(init, association_property = tab)]
    fn charged(&mut self, event: &Charged, saga: &mut SagaContext) {
        if self.total == 0 {
            saga.schedule_deadline("forgive", CENTURY);
        }
        self.total += event.amount;
    }

    #[saga_event_handler(association_property = tab, end)]
    fn paid(&mut self, _: &Paid, saga: &mut SagaContext) {
        saga.publish(Settled { total: self.total });
    }

    #[deadline_handler(name = "forgive", end)]
    fn forgive(&mut self) {}
}

async fn start(backend: &Backend, journal: &Journal, runs_processors: bool) -> Dewdrop {
    let builder =
        backend.builder("store::format_1").provide(journal.clone()).idempotency_lifetime(CENTURY);
    builder.run_processors(runs_processors).start().await.unwrap()
}

async fn carries_on(backend: Backend) {
    let journal = Journal::default();
    let idle = start(&backend, &journal, false).await;
    let tab = idle.load::<Tab>(2).await.unwrap().unwrap();
    assert_eq!((tab.total, tab.applied.count), (13, 1));
    let app = start(&backend, &journal, true).await;
    eventually(async || journal.entries() == ["7"]).await;
    let tab = idle.load::<Tab>(1).await.unwrap().unwrap();
    assert_eq!((tab.total, tab.applied.count), (57, 1), "the snapshot spares five events");
    let again = app.execute_command(Charge(1, 10)).idempotency_key("fifth").await.unwrap();
    assert_eq!((again.is_duplicate(), *again.reply()), (true, 50));

    let receipts = app.processor("receipts").unwrap();
    assert!(receipts.dead_letters().await.unwrap()[0].error().contains("unlucky"));
    journal.note("mended");
    receipts.retry_dead_letters().await.unwrap();
    eventually(async || journal.entries() == ["7", "mended", "13"]).await;

    let sagas = app.processor("Billing").unwrap().sagas(None, 10).await.unwrap();
    assert_eq!(
        sagas.iter().map(|saga| &*saga.deadlines()[0].0).collect::<Vec<_>>(),
        ["forgive"; 2]
    );
    let mut settled = app.subscribe::<Settled>();
    app.publish(Paid { tab: 1 }).await.unwrap();
    assert_eq!(settled.next().await.unwrap().unwrap().0.total, 57);
}

fn stored(name: &str) -> String {
    format!("{}/stored/1/{name}", env!("CARGO_MANIFEST_DIR"))
}

#[tokio::test]
async fn a_sqlite_file_carries_on() {
    let backend = Backend::sqlite_file().await;
    std::fs::copy(stored("store.sqlite"), backend.url.trim_start_matches("sqlite://")).unwrap();
    crate::support::in_time(carries_on(backend)).await;
}

#[cfg(feature = "postgres")]
#[tokio::test]
#[ignore = "needs a server in DEWDROP_TEST_POSTGRES_URL"]
async fn a_postgres_dump_carries_on() {
    let backend = Backend::postgres().await;
    let url = std::env::var("DEWDROP_TEST_POSTGRES_URL").unwrap();
    let (client, connection) = tokio_postgres::connect(&url, tokio_postgres::NoTls).await.unwrap();
    tokio::spawn(connection);
    let dump = std::fs::read_to_string(stored("postgres.sql")).unwrap();
    let schema = backend.url.rsplit('=').next().unwrap();
    client.batch_execute(&dump.replace("format_one", schema)).await.unwrap();
    crate::support::in_time(carries_on(backend)).await;
}

#[cfg(feature = "cli")]
#[tokio::test]
async fn an_export_is_imported_whole() {
    let backend = Backend::sqlite_file().await;
    let file = stored("export.jsonl");
    crate::cli::dewdrop(&backend.url, &["import", &file]).await.succeeded();
    assert_eq!(
        crate::cli::dewdrop(&backend.url, &["export"]).await.succeeded(),
        std::fs::read_to_string(file).unwrap()
    );
    let app = start(&backend, &Journal::default(), false).await;
    assert_eq!(*app.execute_command(Charge(1, 1)).await.unwrap().reply(), 51);
}
