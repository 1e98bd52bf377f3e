//! When a node says that it is ready.

use std::io::{Seek, SeekFrom, Write};
use std::sync::atomic::Ordering;

use serde_json::json;

use super::limits::Server;
use super::{Served, club, gateway, start_club};
use crate::bank::open_with;
use crate::support::{Backend, assert_mentions, eventually, scan};

on_every_store!(a_sound_store_is_ready_and_keeps_nothing_of_the_probes);

async fn readiness(served: &Served) -> u16 {
    served.call("GET /health/ready", "").await.status
}

async fn a_sound_store_is_ready_and_keeps_nothing_of_the_probes(backend: Backend) {
    let (_, first) = start_club(backend.builder(club::MODULE)).await;
    let (_, second) = start_club(backend.builder(club::MODULE)).await;
    let probes = (0..40).map(|n| readiness([&first, &second][n % 2]));
    assert_eq!(futures_util::future::join_all(probes).await, [200; 40]);
    assert!(backend.open().await.list_slots("confirmation", "", 1).await.unwrap().is_empty());
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_node_is_not_ready_while_its_disk_is_full() {
    let server = Server::start().await;
    assert_eq!(readiness(&server.served).await, 200);
    server.limit("--fsize=2000000:unlimited");
    let jot = json!({ "wallet": "w", "content": "x".repeat(300_000) });
    eventually(async || server.served.call("POST ~/commands/Jot", &jot).await.status == 503).await;
    assert_eq!(readiness(&server.served).await, 503);
    assert_eq!(server.served.call("GET /health/live", "").await.status, 200);
    // No command comes to a node that is not ready, so it has to find out by itself.
    server.limit("--fsize=unlimited");
    assert_eq!(readiness(&server.served).await, 200);
}

#[tokio::test]
async fn a_node_is_not_ready_once_its_file_is_damaged() {
    // A large file's damage is found by the call that meets it.
    for (tenants, events, bytes) in [(false, 200, 1000), (true, 200, 1000), (false, 12, 1 << 20)] {
        let folder = tempfile::tempdir().unwrap();
        let name = if tenants { "{tenant}" } else { "default" };
        let start = || {
            let builder =
                scan(club::MODULE).store(format!("sqlite://{}/{name}.db", folder.path().display()));
            start_club(if tenants { builder.tenants(["default"]) } else { builder })
        };
        let (app, served) = start().await;
        for _ in 0..events {
            served
                .call("POST ~/commands/Jot", json!({ "wallet": "w", "content": "x".repeat(bytes) }))
                .await
                .ok();
        }
        app.shutdown().await.unwrap();
        let (_app, served) = start().await;
        served.call("POST ~/queries/Payments", "").await.ok();
        assert_eq!(readiness(&served).await, 200);

        let mut file =
            std::fs::File::options().write(true).open(folder.path().join("default.db")).unwrap();
        file.seek(SeekFrom::Start(file.metadata().unwrap().len() / 8192 * 4096)).unwrap();
        file.write_all(&[0xff; 4 * 4096]).unwrap();
        if bytes > 1000 {
            assert_eq!(served.call("GET ~/aggregate/w/events", "").await.status, 503);
        }
        eventually(async || readiness(&served).await == 503).await;
    }
}

mod brittle {
    use std::sync::Arc;
    use std::sync::atomic::{AtomicBool, Ordering};

    use dewdrop::prelude::*;

    use crate::bank::{Account, Deposited};

    pub const FATAL: i64 = 666;

    #[derive(Clone, Default)]
    pub struct IsDown(pub Arc<AtomicBool>);

    pub struct Ping;

    #[read_model]
    #[stream(Account)]
    #[derive(Default)]
    struct Brittle;

    #[read_model]
    impl Brittle {
        #[event_handler]
        fn deposited(&mut self, event: &Deposited, is_down: Inject<IsDown>) -> Result<(), String> {
            assert_ne!(event.amount, FATAL);
            if is_down.0.load(Ordering::SeqCst) { Err("it is down".into()) } else { Ok(()) }
        }

        #[query_handler]
        fn ping(&self, _: &Ping) {}
    }
}

fn with_brittle(builder: dewdrop::Builder, is_down: &brittle::IsDown) -> dewdrop::Builder {
    builder.scan("suite::http::health::brittle").provide(is_down.clone())
}

/// This is the one test that reads the gauge, since a process has only one recorder.
#[tokio::test]
async fn a_failing_model_shows_in_readiness_the_console_and_a_gauge() {
    let backend = Backend::memory().await;
    let is_down = brittle::IsDown::default();
    let app = with_brittle(backend.builder("bank"), &is_down).start().await.unwrap();
    let served = Served::new(gateway(&app).prometheus().router()).await;
    let name = "suite::http::health::brittle::Brittle";
    let shown = async |failing: u8| {
        let metrics = served.admin("GET /metrics", "").await.ok().text;
        let line = format!("dewdrop_read_model_failing{{model=\"{name}\"}} {failing}\n");
        assert_mentions(metrics, &[&line]);
        let models = served.admin("GET /admin/tenants/default/read-models", "").await.ok().json();
        let mut items = models["items"].as_array().unwrap().iter();
        items.find(|item| item["name"] == name).unwrap().clone()
    };
    let healthy = json!({ "name": name, "isStopped": false, "error": null });
    assert_eq!(shown(0).await, healthy);

    is_down.0.store(true, Ordering::SeqCst);
    open_with(&app, "a", 1).await;
    app.execute_query(brittle::Ping).await.unwrap_err();
    let retrying = shown(1).await;
    assert_eq!((&retrying["isStopped"], readiness(&served).await), (&json!(false), 200));
    assert_mentions(&retrying["error"], &["it is down"]);
    is_down.0.store(false, Ordering::SeqCst);
    eventually(async || app.execute_query(brittle::Ping).await.is_ok()).await;
    assert_eq!(shown(0).await, healthy);

    backend.write_raw("Account-a", "Deposited", r#"{"accountId":"a","amount":"ten"}"#, "{}").await;
    eventually(async || app.execute_query(brittle::Ping).await.is_err()).await;
    eventually(async || readiness(&served).await == 503).await;
    assert_eq!(served.call("GET /health/ready", "").await.text, "not ready\n");
    assert_eq!(served.call("GET /health/live", "").await.status, 200);
    let stopped = shown(1).await;
    assert_eq!(stopped["isStopped"], true);
    assert_mentions(&stopped["error"], &["Account-a", "ten"]);
}

#[tokio::test]
async fn a_node_is_ready_while_one_tenants_models_run() {
    let builder = scan("bank").store("memory://").stream_prefix("{tenant}").tenants(["a", "b"]);
    let app = with_brittle(builder, &Default::default()).start().await.unwrap();
    let served = Served::new(gateway(&app).router()).await;
    for (name, status) in [("a", 200), ("b", 503)] {
        let tenant = app.tenant(name).unwrap();
        open_with(&tenant, "x", brittle::FATAL).await;
        tenant.execute_query(brittle::Ping).await.unwrap_err();
        eventually(async || readiness(&served).await == status).await;
    }
}
