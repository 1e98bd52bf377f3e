//! On SQLite, a start ends the leases of dead nodes, and of no others.

use std::process::Stdio;
use std::time::Duration;

use dewdrop::Builder;
use dewdrop::prelude::*;
use dewdrop_testkit::Gate;
use serde_json::Value;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader};
use tokio::process::{Child, Command};

use crate::bank::{Deposited, deposit, open_with};
use crate::processor::Script;
use crate::sql_model::tables::{rows, with_model};
use crate::support::{Backend, in_time, scan};

const URL_VARIABLE: &str = "DEWDROP_TEST_HOLDER_URL";
/// No test lasts until a lease runs out.
const LEASE: Duration = Duration::from_secs(3600);

fn ledger(url: &str) -> Builder {
    let builder = with_model(scan("bank").store(url), url, "ledger", &Script::default());
    if url.contains("{tenant}") { builder.tenants(["default"]) } else { builder }.lease(LEASE)
}

async fn start_holding(url: &str) -> Dewdrop {
    let app = ledger(url).start().await.unwrap();
    open_with(&app, "a", 1).await;
    assert_eq!(rows(&app, url).await.unwrap(), "a1");
    app
}

/// Holds the ledger's lease until its input closes.
#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs a parent test, which starts it"]
async fn worker() {
    let url = std::env::var(URL_VARIABLE).expect("only `spawn_holder` runs this");
    let _app = start_holding(&url).await;
    println!("holding");
    tokio::io::stdin().read_to_end(&mut Vec::new()).await.unwrap();
}

async fn spawn_holder(url: &str) -> Child {
    let mut child = Command::new(std::env::current_exe().unwrap())
        .args(["store::sqlite_leases::worker", "--exact", "--ignored", "--nocapture", "--quiet"])
        .env(URL_VARIABLE, url)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .kill_on_drop(true)
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(child.stdout.as_mut().unwrap()).lines();
    while in_time(lines.next_line()).await.unwrap().expect("the holder died") != "holding" {}
    child
}

/// The owner of a processor's first segment, with its claim. This leaves no connection open.
async fn owner(url: &str, processor: &str) -> Value {
    let store = dewdrop::store::open(url).await.unwrap();
    let slot = store.read_slot("processor", processor).await.unwrap().unwrap();
    store.close().await.unwrap();
    serde_json::from_slice::<Value>(&slot.data).unwrap()["segments"][0]["owner"].take()
}

async fn assert_a_start_leaves_the_owner(builder: Builder, url: &str, processor: &str) {
    let before = owner(url, processor).await;
    assert!(before.is_object());
    let second = builder.run_processors(false).start().await.unwrap();
    assert_eq!(owner(url, processor).await, before);
    second.shutdown().await.unwrap();
}

#[tokio::test]
async fn a_restart_does_not_wait_for_a_killed_nodes_lease() {
    for file in ["one.db", "{tenant}.db"] {
        let folder = tempfile::tempdir().unwrap();
        let url = format!("sqlite://{}/{file}", folder.path().display());
        spawn_holder(&url).await.kill().await.unwrap();
        let app = ledger(&url).start().await.unwrap();
        app.execute_command(deposit("a", 2)).await.unwrap();
        assert_eq!(in_time(rows(&app, &url)).await.unwrap(), "a3");
        app.shutdown().await.unwrap();
    }
}

#[tokio::test]
async fn a_holder_in_another_process_keeps_its_lease() {
    let backend = Backend::sqlite_file().await;
    let _holder = spawn_holder(&backend.url).await;
    assert_a_start_leaves_the_owner(ledger(&backend.url), &backend.url, "ledger").await;
}

#[tokio::test]
async fn a_holder_in_this_process_keeps_its_lease() {
    let backend = Backend::sqlite_file().await;
    let _holder = start_holding(&backend.url).await;
    assert_a_start_leaves_the_owner(ledger(&backend.url), &backend.url, "ledger").await;
}

#[tokio::test]
async fn a_holder_of_an_earlier_release_keeps_its_lease_with_the_file_closed() {
    let backend = Backend::sqlite_file().await;
    spawn_holder(&backend.url).await.kill().await.unwrap();
    let store = backend.open().await;
    let slot = store.read_slot("processor", "ledger").await.unwrap().unwrap();
    let earlier = String::from_utf8(slot.data.to_vec()).unwrap().replace("-k\"", "\"");
    store.write_slot("processor", "ledger", Some(slot.version), earlier.as_bytes()).await.unwrap();
    store.close().await.unwrap();
    assert_a_start_leaves_the_owner(ledger(&backend.url), &backend.url, "ledger").await;
}

#[event_processor(name = "slow", segments = 1)]
#[derive(Default)]
struct Slow;

#[event_processor]
impl Slow {
    #[event_handler]
    async fn deposited(&self, _: &Deposited, gate: Inject<Gate>) {
        gate.pass().await;
    }
}

#[tokio::test]
async fn a_tenant_keeps_its_lease_while_others_need_its_place_among_the_open_stores() {
    let folder = tempfile::tempdir().unwrap();
    let url = |name: &str| format!("sqlite://{}/{name}.db", folder.path().display());
    let gate = Gate::new();
    let builder = |name: &str| {
        let builder = scan("bank").scan("suite::store::sqlite_leases").provide(gate.clone());
        // With no poll, nothing reopens a file that has been closed.
        builder.store(url(name)).lease(LEASE).poll_interval(LEASE)
    };
    let names = ["a", "b", "c", "d", "e", "f"];
    let app = builder("{tenant}").tenants(names).active_tenants(1).start().await.unwrap();
    // The handler that waits at the gate keeps the first tenant active.
    open_with(&app.tenant("a").unwrap(), "x", 1).await;
    in_time(gate.reached()).await;
    // The first tenant uses its file again when it is asked to make way, so one look is not enough.
    for round in 0..4 {
        for name in &names[1..] {
            open_with(&app.tenant(name).unwrap(), &round.to_string(), 1).await;
        }
        assert_a_start_leaves_the_owner(builder("a"), &url("a"), "slow").await;
    }
    gate.open();
}
