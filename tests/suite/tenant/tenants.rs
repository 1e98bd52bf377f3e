//! Tenants: kept apart, created and deleted, and idle when there are many.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use dewdrop::prelude::*;
use dewdrop::{Builder, ErrorKind, ProcessorOptions};
use dewdrop_testkit::{Call, Fault, FaultyStore, Gate};

use crate::bank::*;
use crate::processor::{Script, brisk};
use crate::saga::settle;
use crate::saga::transfers::{Transfer, requested};
use crate::support::{Backend, assert_mentions, eventually, scan};

on_every_store!(
    tenants_with_the_same_ids_stay_apart,
    the_set_of_tenants_is_shared_and_survives_restarts,
    a_failing_tenant_holds_up_no_other,
    idle_tenants_take_turns_and_their_timers_fire,
);

/// Each kind of store keeps its tenants apart in its own way.
fn apart(backend: &Backend) -> Builder {
    let builder = brisk(backend.builder("bank"));
    let url = &backend.url;
    match url.split(':').next() {
        Some("sqlite") => builder.store(url.replace("test.db", "{tenant}.db")),
        Some("postgres") => builder.store(format!("{url}{{tenant}}")),
        _ => builder.stream_prefix("{tenant}"),
    }
}

#[derive(Clone, Default)]
struct Scripts(Arc<Mutex<HashMap<String, Script>>>);

impl Scripts {
    fn of(&self, tenant: &str) -> Script {
        self.0.lock().unwrap().entry(tenant.to_owned()).or_default().clone()
    }

    fn mailing(&self, builder: Builder) -> Builder {
        let scripts = self.clone();
        builder.scan("suite::processor::mail").provide_per_tenant(move |tenant| scripts.of(tenant))
    }
}

async fn tenants_with_the_same_ids_stay_apart(backend: Backend) {
    let scripts = Scripts::default();
    let builder = scripts
        .mailing(apart(&backend))
        .scan("suite::saga::transfers")
        .tenants(["acme", "acme-eu"]);
    let app = builder.start().await.unwrap();
    let acme = app.tenant("acme").unwrap();
    let eu = app.tenant("acme-eu").unwrap();
    let mut seen = eu.subscribe::<Deposited>();
    scripts.of("acme").fail(10, usize::MAX);
    for (tenant, amount) in [(&acme, 10), (&eu, 20)] {
        tenant.execute_command(open("a")).await.unwrap();
        assert!(
            !tenant
                .execute_command(deposit("a", amount))
                .idempotency_key("k")
                .await
                .unwrap()
                .is_duplicate()
        );
    }
    acme.execute_command(open("b")).await.unwrap();
    for tenant in [&acme, &eu] {
        tenant.publish(requested(1, "a", "b", 5)).await.unwrap();
    }
    let token = acme.schedule_command(SystemTime::UNIX_EPOCH, open("c")).await.unwrap();
    settle(&app, "Transfer").await;
    for name in ["dewdrop-outbox", "mail"] {
        app.processor(name).unwrap().caught_up().await.unwrap();
    }
    let balances = async |tenant: &Dewdrop| {
        [balance(tenant, "a").await, balance(tenant, "b").await, balance(tenant, "c").await]
    };
    assert_eq!(
        (balances(&acme).await, balances(&eu).await),
        ([Some(5), Some(5), Some(0)], [Some(20), None, None])
    );
    assert_eq!(
        (scripts.of("acme").done(), scripts.of("acme-eu").done()),
        ("b5".into(), "a20 a5".into())
    );
    let letters = async |name| app.processor(name).unwrap().dead_letters().await.unwrap().len();
    assert_eq!(
        (letters("mail@acme").await, letters("mail@acme-eu").await, letters("mail").await),
        (1, 0, 1)
    );
    let (event, context) = seen.next().await.unwrap().unwrap();
    assert_eq!(
        (event.amount, context.tenant(), eu.cancel_schedule(token).await.unwrap()),
        (20, "acme-eu", false)
    );

    app.processor("mail@acme").unwrap().stop().await.unwrap();
    assert!(!eu.processor("mail").unwrap().status().await.unwrap().is_stopped());
    app.shutdown().await.unwrap();
    assert_eq!(acme.load::<Account>("a").await.unwrap_err().kind(), ErrorKind::ShutDown);
}

async fn the_set_of_tenants_is_shared_and_survives_restarts(backend: Backend) {
    let node = async || {
        apart(&backend).tenant_filter(|name| name.starts_with("t-")).start().await.unwrap()
    };
    let first = node().await;
    let second = node().await;
    for name in ["t-a", "t-b"] {
        first.create_tenant(name).await.unwrap();
        open_with(&first.tenant(name).unwrap(), "a", 1).await;
    }
    for (name, kind) in [
        ("t-a", ErrorKind::AlreadyExists),
        ("t-A", ErrorKind::AlreadyExists),
        ("other", ErrorKind::Refused),
        ("t-/../x", ErrorKind::Invalid),
        ("_system", ErrorKind::Invalid),
    ] {
        assert_eq!(second.create_tenant(name).await.unwrap_err().kind(), kind, "{name}");
    }
    assert_mentions(
        first.create_tenant(format!("t-{}", "x".repeat(47))).await.unwrap_err(),
        &["48 at most"],
    );
    eventually(async || second.tenants() == ["t-a", "t-b"]).await;
    let stale = second.tenant("t-a").unwrap();
    eventually(async || balance(&stale, "a").await == Some(1)).await;
    first.delete_tenant("t-a").await.unwrap();
    eventually(async || {
        stale
            .execute_query(AllBalances)
            .await
            .is_err_and(|error| error.kind() == ErrorKind::NotFound)
    })
    .await;
    first.shutdown().await.and(second.shutdown().await).unwrap();

    let app = node().await;
    assert_eq!(app.tenants(), ["t-b"]);
    app.create_tenant("t-a").await.unwrap();
    assert_eq!(balance(&app.tenant("t-a").unwrap(), "a").await, Some(1));
    if ["sqlite", "postgres"].iter().any(|kind| backend.url.starts_with(kind)) {
        app.destroy_tenant("t-a").await.and(app.create_tenant("t-A").await).unwrap();
        app.destroy_tenant("t-A").await.and(app.create_tenant("t-a").await).unwrap();
        assert_eq!(balance(&app.tenant("t-a").unwrap(), "a").await, None);
    } else {
        assert_mentions(app.destroy_tenant("t-a").await.unwrap_err(), &["shares its store"]);
    }
}

async fn a_failing_tenant_holds_up_no_other(backend: Backend) {
    let scripts = Scripts::default();
    let store = backend.open().await;
    let faulty = FaultyStore::around(store.clone());
    faulty.inject_always(Call::Head, Fault::Fail);
    let stores = [("down", faulty.clone()), ("", FaultyStore::around(store))];
    let builder =
        scripts.mailing(brisk(scan("bank"))).stream_prefix("{tenant}").tenants(["down", "up"]);
    let app = builder
        .tenant_stores(move |name| stores[usize::from(name != stores[0].0)].1.clone())
        .start()
        .await
        .unwrap();
    let down = app.tenant("down").unwrap();
    let up = app.tenant("up").unwrap();
    assert_mentions(
        down.execute_command(open("a")).await.unwrap_err(),
        &["\"down\"", "injected fault"],
    );
    open_with(&up, "a", 1).await;

    let gate = Gate::new();
    faulty.heal();
    faulty.inject_always(Call::Append, Fault::Hold(gate.clone()));
    let flood = futures_util::future::join_all(
        (0..100).map(|id| down.execute_command(open(&id.to_string()))),
    );
    let (flood, ()) = tokio::join!(flood, async {
        gate.reached().await;
        up.execute_command(deposit("a", 2)).await.unwrap();
        eventually(async || scripts.of("up").done() == "a1 a2").await;
        gate.open();
    });
    assert!(flood.iter().all(Result::is_ok));
}

async fn idle_tenants_take_turns_and_their_timers_fire(backend: Backend) {
    let scripts = Scripts::default();
    let names = ["a", "b", "c", "d", "e", "f"];
    let node = async || {
        scripts.mailing(apart(&backend)).tenants(names).active_tenants(1).start().await.unwrap()
    };
    let app = node().await;
    for name in names {
        let tenant = app.tenant(name).unwrap();
        open_with(&tenant, "a", 1).await;
        tenant
            .schedule_command(SystemTime::now() + Duration::from_millis(1500), deposit("a", 2))
            .await
            .unwrap();
    }
    eventually(async || scripts.of("f").done().starts_with("a1")).await;
    app.shutdown().await.unwrap();
    let _app = node().await;
    eventually(async || names.iter().all(|name| scripts.of(name).done() == "a1 a2")).await;
}

mod prying {
    use super::*;

    #[command]
    pub struct Pry(#[aggregate_id] pub String);

    #[command_handler]
    async fn pry(
        _: &Account,
        _: &Pry,
        context: &CommandContext,
        app: Inject<Dewdrop>,
    ) -> Reply<Vec<ErrorKind>, ()> {
        let kinds = [
            app.tenant("globex").unwrap_err(),
            app.processor("dewdrop-outbox@globex").unwrap_err(),
            app.create_tenant("mine").await.unwrap_err(),
            app.delete_tenant("globex").await.unwrap_err(),
            app.shutdown().await.unwrap_err(),
            app.execute_query(AllBalances).metadata("tenantId", "globex").await.unwrap_err(),
            context.execute(open("x")).metadata("tenantId", "globex").await.unwrap_err().into(),
        ];
        assert_eq!(
            (app.tenants(), app.settings().contains("globex")),
            (vec![context.tenant().to_owned()], false)
        );
        Reply::new(kinds.map(|error| error.kind()).to_vec(), ())
    }
}

#[tokio::test]
async fn a_call_finds_its_tenant_and_cannot_leave_it() {
    let folder = tempfile::tempdir().unwrap();
    let builder = scan("bank").store(format!("sqlite://{}/{{tenant}}.db", folder.path().display()));
    let by_owner = |call: &dewdrop::Addressed| {
        Some(call.payload::<Open>()?.owner.strip_prefix('@')?.to_owned())
    };
    let app = builder.tenants(["acme", "globex"]).tenant_resolver(by_owner).start().await.unwrap();
    let opened =
        app.execute_command(Open { account_id: "a".into(), owner: "@acme".into() }).await.unwrap();
    app.execute_subsequent_command(deposit("a", 1), &opened).await.unwrap();
    assert_eq!(
        app.execute_query(Balance("a".into())).metadata("tenantId", "acme").await.unwrap(),
        Some(1)
    );
    assert_mentions(
        app.execute_command(open("a")).await.unwrap_err(),
        &["names no tenant", "tenantId"],
    );
    assert_mentions(
        app.execute_command(open("a")).metadata("tenantId", "nobody").await.unwrap_err(),
        &["no tenant \"nobody\""],
    );
    assert!(!folder.path().join("nobody.db").exists());
    let pried = app.tenant("acme").unwrap().execute_command(prying::Pry("a".into())).await.unwrap();
    assert_eq!(*pried.reply(), [ErrorKind::Refused; 7]);
}

#[tokio::test]
async fn tenants_never_share_a_store_by_mistake() {
    let two = || scan("bank").tenants(["a", "b"]);
    let folder = tempfile::tempdir().unwrap();
    let url = format!("sqlite://{}/same.db", folder.path().display());
    let tables =
        |builder| crate::sql_model::tables::with_model(builder, "", "ledger", &Script::default());
    for (builder, text) in [
        (two(), "would share one store"),
        (two().store(&url), "would share one store"),
        (tables(two().store(&url).stream_prefix("{tenant}")), "would share the tables"),
        (
            tables(two().store("memory://"))
                .processor("ledger", ProcessorOptions::new().database(&url)),
            "would share the tables",
        ),
        (
            tables(scan("bank").store(&url).stream_prefix("{tenant}"))
                .context("a", ["suite::bank", "suite::sql_model::tables::lite"])
                .context("b", ["suite::sql_model::tables::lite::ledger"]),
            "the contexts \"a\" and \"b\" would share the tables",
        ),
        (tables(two().store("memory://")), "needs a `sqlite://` database"),
        (two().store("memory://").tenants(["A"]), "only in case"),
        (two().tenant_stores(move |_| url.clone()), "the same URL"),
    ] {
        assert_mentions(builder.start().await.unwrap_err(), &[text]);
    }
    let plain = scan("bank").register::<Transfer>().start().await.unwrap();
    assert_eq!(
        (plain.tenants(), plain.tenant("default").is_ok(), plain.tenant("a").is_ok()),
        (vec!["default".into()], true, false)
    );
    assert_mentions(plain.create_tenant("a").await.unwrap_err(), &["has no tenants"]);
}

#[tokio::test]
async fn dropping_the_last_handle_frees_every_tenant() {
    let provided = Arc::new(());
    let app = scan("bank")
        .store("memory://")
        .tenants(["a", "b"])
        .provide(provided.clone())
        .start()
        .await
        .unwrap();
    let tenant = app.tenant("a").unwrap();
    drop(app);
    open_with(&tenant, "a", 1).await;
    drop(tenant);
    eventually(async || Arc::strong_count(&provided) == 1).await;
}
