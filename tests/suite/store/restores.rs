//! A store that is put back to an earlier state under a running application.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use dewdrop::prelude::*;
use dewdrop::store::{
    Append, Appended, KeyLookup, KeyRecord, LogRead, MemoryStore, Page, Slot, SlotVersion, Store,
    StoreError, async_trait,
};
use dewdrop::{ErrorKind, ProcessorOptions};
use dewdrop_testkit::{Call, Fault, FaultyStore};

use crate::bank::*;
use crate::processor::{Script, store};
use crate::sql_model::tables::{rows, with_model};
use crate::support::{Backend, Log, assert_mentions, eventually, scan};

on_store!(sqlite_file [] a_node_stops_once_events_that_it_has_seen_are_gone);
#[cfg(feature = "postgres")]
on_store!(postgres [ignore = "needs a server in DEWDROP_TEST_POSTGRES_URL"]
    a_node_stops_once_events_that_it_has_seen_are_gone
);

/// Runs SQL on a store's own tables.
async fn run_sql(backend: &Backend, sql: &str) {
    #[cfg(feature = "postgres")]
    if let Some((server, schema)) = backend.url.rsplit_once("schema=") {
        let server = server.trim_end_matches(['?', '&']);
        let (client, connection) =
            tokio_postgres::connect(server, tokio_postgres::NoTls).await.unwrap();
        tokio::spawn(connection);
        return client.batch_execute(&format!("SET search_path = {schema}; {sql}")).await.unwrap();
    }
    let file = rusqlite::Connection::open(&backend.url["sqlite://".len()..]).unwrap();
    file.execute_batch(&format!("BEGIN IMMEDIATE; {sql}; COMMIT")).unwrap();
}

async fn a_node_stops_once_events_that_it_has_seen_are_gone(backend: Backend) {
    let writer =
        backend.builder("bank").poll_interval(Duration::from_secs(3600)).start().await.unwrap();
    open_with(&writer, "a", 1).await;
    writer.execute_command(deposit("a", 100)).await.unwrap();
    let reader = backend.start("bank").await;
    let mut deposits = reader.subscribe::<Deposited>();
    assert_eq!(balance(&reader, "a").await, Some(101));

    run_sql(&backend, "DELETE FROM dewdrop_events WHERE position = 3").await;
    let fresh = backend.start("bank").await;
    fresh.execute_command(deposit("a", 5)).await.unwrap();
    let error = deposits.next().await.unwrap().map(drop).unwrap_err();
    assert_mentions(error, &["has gone back", "position 3", "restart"]);
    assert_eq!(reader.execute_query(AllBalances).await.unwrap_err().kind(), ErrorKind::ShutDown);

    // The stream is at the revision that the writer has cached, with another event there.
    let error = writer.execute_command(withdraw("a", 100)).await.unwrap_err();
    assert_mentions(error, &["has gone back"]);
    assert_eq!(stored_balance(&fresh, "a").await, 6);
    #[cfg(feature = "http")]
    for (node, status) in [(writer, 503), (fresh, 200)] {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let router = dewdrop::http::Gateway::new(node).open().router();
        let server = tokio::spawn(dewdrop::http::axum::serve(listener, router).into_future());
        for route in ["live", "ready"] {
            let answer = reqwest::get(format!("http://{address}/health/{route}")).await.unwrap();
            assert_eq!(answer.status(), status);
        }
        server.abort();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_view_whose_rows_are_put_back_takes_their_events_again() {
    let backend = Backend::sqlite_file().await;
    let script = Script::default();
    let builder = with_model(backend.builder("bank"), &backend.url, "ledger", &script);
    let app = builder.lease(Duration::from_secs(600)).start().await.unwrap();
    store(&app, "a", [1]).await;
    assert_eq!(rows(&app, &backend.url).await.unwrap(), "a1");
    run_sql(&backend, "CREATE TABLE backup AS SELECT * FROM dewdrop_slots").await;
    store(&app, "a", [10]).await;
    assert_eq!(rows(&app, &backend.url).await.unwrap(), "a11");

    let restore = "UPDATE events SET total = 1; REPLACE INTO dewdrop_slots SELECT * FROM backup";
    run_sql(&backend, restore).await;
    store(&app, "a", [100]).await;
    assert_eq!(rows(&app, &backend.url).await.unwrap(), "a111");
}

#[tokio::test]
async fn a_table_that_a_restore_has_left_out_is_not_made_afresh_in_silence() {
    let backend = Backend::sqlite_file().await;
    let log = Log::capture();
    let start =
        || with_model(backend.builder("bank"), &backend.url, "ledger", &Script::default()).start();
    let app = start().await.unwrap();
    store(&app, "a", [1]).await;
    rows(&app, &backend.url).await.unwrap();
    app.shutdown().await.unwrap();
    start().await.unwrap().shutdown().await.unwrap();
    assert!(!log.text().contains("tables are new"));
    run_sql(&backend, "DROP TABLE events").await;
    start().await.unwrap();
    assert_mentions(log.text(), &["tables are new", "ledger", "events", "reset the model"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_view_in_a_database_of_its_own_is_not_continued_on_another_history() {
    let backend = Backend::sqlite_file().await;
    let own = Backend::sqlite_file().await;
    let start = async || {
        let builder = with_model(backend.builder("bank"), &own.url, "ledger", &Script::default());
        builder
            .processor("ledger", ProcessorOptions::new().database(&own.url))
            .start()
            .await
            .unwrap()
    };
    let app = start().await;
    store(&app, "a", [1, 100]).await;
    assert_eq!(rows(&app, &own.url).await.unwrap(), "a101");
    app.shutdown().await.unwrap();

    run_sql(&backend, "DELETE FROM dewdrop_events WHERE position = 2").await;
    store(&backend.start("bank").await, "a", [2, 3]).await;
    let app = start().await;
    assert_mentions(
        rows(&app, &own.url).await.unwrap_err(),
        &["`ledger`", "no longer has", "reset it"],
    );
    app.processor("ledger").unwrap().reset().await.unwrap();
    assert_eq!(rows(&app, &own.url).await.unwrap(), "a6");
}

#[tokio::test(flavor = "multi_thread")]
async fn only_the_tenant_whose_log_has_gone_back_stops_and_it_can_be_started_again() {
    let folder = tempfile::tempdir().unwrap();
    let url = format!("sqlite://{}/{{tenant}}.db", folder.path().display());
    let app = scan("bank").store(&url).tenants(["one", "two"]).start().await.unwrap();
    let tenant = |name| app.tenant(name).unwrap();
    for name in ["one", "two"] {
        open_with(&tenant(name), "a", 1).await;
        tenant(name).execute_command(deposit("a", 100)).await.unwrap();
    }
    let restored = Backend::at(url.replace("{tenant}", "one"), ());
    run_sql(&restored, "DELETE FROM dewdrop_events WHERE position = 3").await;
    let has_stopped = |error: dewdrop::Error| error.to_string().contains("has gone back");
    eventually(async || tenant("one").execute_query(AllBalances).await.is_err_and(has_stopped))
        .await;
    assert_eq!(*tenant("two").execute_command(deposit("a", 1)).await.unwrap().reply(), 102);

    app.delete_tenant("one").await.unwrap();
    app.create_tenant("one").await.unwrap();
    assert_eq!(balance(&tenant("one"), "a").await, Some(1));
    app.shutdown().await.unwrap();
}

/// A store of a user's own, whose server can be replaced by another.
#[derive(Clone)]
struct Replaceable(Arc<Mutex<FaultyStore>>);

impl Replaceable {
    fn now(&self) -> FaultyStore {
        self.0.lock().unwrap().clone()
    }
}

#[async_trait]
impl Store for Replaceable {
    async fn append(&self, append: Arc<Append>) -> Result<Appended, StoreError> {
        self.now().append(append).await
    }

    async fn read_stream(&self, stream: &str, from: u64, limit: usize) -> Result<Page, StoreError> {
        self.now().read_stream(stream, from, limit).await
    }

    async fn read_log(&self, read: &LogRead) -> Result<Page, StoreError> {
        self.now().read_log(read).await
    }

    async fn head(&self) -> Result<Position, StoreError> {
        self.now().head().await
    }

    async fn find_key(&self, lookup: &KeyLookup) -> Result<Option<KeyRecord>, StoreError> {
        self.now().find_key(lookup).await
    }

    async fn read_slot(&self, kind: &str, key: &str) -> Result<Option<Slot>, StoreError> {
        self.now().read_slot(kind, key).await
    }

    async fn write_slot(
        &self,
        kind: &str,
        key: &str,
        expected: Option<SlotVersion>,
        data: &[u8],
    ) -> Result<SlotVersion, StoreError> {
        self.now().write_slot(kind, key, expected, data).await
    }

    async fn delete_slot(
        &self,
        kind: &str,
        key: &str,
        expected: SlotVersion,
    ) -> Result<(), StoreError> {
        self.now().delete_slot(kind, key, expected).await
    }

    async fn list_slots(
        &self,
        kind: &str,
        from: &str,
        limit: usize,
    ) -> Result<Vec<Slot>, StoreError> {
        self.now().list_slots(kind, from, limit).await
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_store_of_ones_own_is_watched_too() {
    // A shorter log, and one that has grown past the old head during an outage.
    for deposits in [0, 5] {
        let old = FaultyStore::new(MemoryStore::new());
        let new = MemoryStore::new();
        let replaceable = Replaceable(Arc::new(Mutex::new(old.clone())));
        let app = scan("bank").store(replaceable.clone()).start().await.unwrap();
        open_with(&app, "a", 100).await;
        if deposits > 0 {
            store(&scan("bank").store(new.clone()).start().await.unwrap(), "a", vec![1; deposits])
                .await;
            old.inject_always(Call::Head, Fault::Fail);
            old.inject_always(Call::Append, Fault::Fail);
            app.execute_command(deposit("a", 1)).await.unwrap_err();
            old.inject_always(Call::ReadStream, Fault::Fail);
            app.load::<Account>("a").await.unwrap_err();
            assert_eq!(balance(&app, "a").await, Some(100), "an outage alone stops no query");
        }
        *replaceable.0.lock().unwrap() = FaultyStore::new(new);
        let has_stopped = |error: dewdrop::Error| error.to_string().contains("has gone back");
        eventually(async || app.execute_query(AllBalances).await.is_err_and(has_stopped)).await;
    }
}

#[tokio::test]
async fn a_store_of_ones_own_confirms_with_a_write_before_a_key_is_repeated() {
    let faulty = FaultyStore::new(MemoryStore::new());
    let app = scan("bank")
        .store(Replaceable(Arc::new(Mutex::new(faulty.clone()))))
        .start()
        .await
        .unwrap();
    open_with(&app, "a", 1).await;
    let send = || app.execute_command(deposit("a", 1)).idempotency_key("k");
    send().await.unwrap();
    faulty.inject_always(Call::WriteSlot, Fault::LoseRequest);
    assert!(matches!(send().await, Err(CommandError::OutcomeUnknown { .. })));
    faulty.heal();
    assert!(send().await.unwrap().is_duplicate());
}
