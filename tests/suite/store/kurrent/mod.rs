//! What only KurrentDB has, shown with the real client against a stand-in.

mod compartment;
mod java;
mod model;
mod prompt;
mod stand_in;
mod wire;

use std::time::{Duration, SystemTime};

use dewdrop::prelude::*;
use dewdrop::store::{Filter, LogRead};
use tonic::transport::{Identity, ServerTlsConfig};
use tonic::{Code, Status};

use self::stand_in::{Mishap, StandIn};
use crate::bank::*;
use crate::support::certificates;
use crate::support::proxy::{Proxy, check_outages};
use crate::support::{Backend, assert_mentions, scan};

impl Backend {
    /// The server in `DEWDROP_TEST_EVENTSTORE_URL` if that is set, or else a stand-in for this
    /// test.
    pub async fn kurrentdb() -> Self {
        match std::env::var("DEWDROP_TEST_EVENTSTORE_URL") {
            Ok(url) => Self::shared(&url).await,
            Err(_) => Self::kurrent_stand_in().await,
        }
    }

    /// For tests that need a URL, and the whole log to themselves.
    pub async fn kurrent_stand_in() -> Self {
        let server = StandIn::start(None);
        Self::at(server.url(), server)
    }

    async fn shared(url: &str) -> Self {
        Self::of(compartment::Compartment::of(url).await)
    }
}

fn start() -> (StandIn, Backend) {
    let server = StandIn::start(None);
    let backend = Backend::at(server.url(), ());
    (server, backend)
}

/// Stores events as another client would, with none of Dewdrop's metadata.
fn write_foreign(server: &StandIn, stream: &str, events: &[(&str, &str)]) {
    let proposed = |&(event_type, json): &(&str, &str)| wire::Proposed {
        id: Some(wire::Id { halves: None, text: Some(Uuid::new_v4().to_string()) }),
        system: [("type", event_type), ("content-type", "application/json")]
            .map(|(key, value)| (key.into(), value.into()))
            .into(),
        metadata: br#"{"EventFullClassName":"com.bank.Event"}"#.to_vec(),
        data: json.into(),
    };
    let options = wire::AppendOptions {
        name: Some(wire::Name { name: stream.into() }),
        ..Default::default()
    };
    server.model().append(&options, events.iter().map(proposed).collect()).unwrap();
}

fn led_by(port: u16) -> Mishap {
    let mut not_leader = model::exception(Code::NotFound, "not-leader");
    not_leader.metadata_mut().insert("leader-endpoint-host", "127.0.0.1".parse().unwrap());
    not_leader.metadata_mut().insert("leader-endpoint-port", port.into());
    Mishap::Refused(not_leader)
}

const OPENED: (&str, &str) = ("Opened", r#"{"accountId":"a","owner":"Ada"}"#);
const ONE_MORE: (&str, &str) = ("Deposited", r#"{"accountId":"a","amount":1}"#);

/// The suite as it runs against a real server, where tests share one log.
#[tokio::test(flavor = "multi_thread")]
async fn tests_can_share_a_server() {
    let server = StandIn::start(None);
    let first = Backend::shared(&server.url()).await;
    let second = Backend::shared(&server.url()).await;
    open_with(&first.start("bank").await, "a", 1).await;
    assert_eq!((first.log().await.len(), second.log().await.len()), (2, 0));
    dewdrop_testkit::conformance::check(second.open().await).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn records_are_json_and_foreign_ones_keep_their_exact_time() {
    let (server, backend) = start();
    let before = SystemTime::now() - Duration::from_micros(1);
    write_foreign(&server, "Account-a", &[OPENED, ONE_MORE]);
    write_foreign(&server, "$ce-Account", &[("$>", "0@Account-a")]);
    let app = backend.start("bank").await;
    assert_eq!(*app.execute_command(deposit("a", 1)).await.unwrap().reply(), 2);
    let log = backend.log().await;
    assert!(log.len() == 3 && log[0].data.timestamp() >= before);
    let ours = server.model().all.last().cloned().unwrap();
    let metadata: serde_json::Value = serde_json::from_slice(&ours.metadata).unwrap();
    assert_eq!(
        (ours.system["content-type"].as_str(), &metadata["$correlationId"]),
        ("application/json", &metadata["correlationId"])
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_legacy_transaction_is_never_split() {
    let (server, backend) = start();
    write_foreign(
        &server,
        "Account-a",
        &[OPENED, ONE_MORE, ONE_MORE, ONE_MORE, ONE_MORE, ONE_MORE, ONE_MORE],
    );
    let commit = server.model().all[5].commit + 9;
    server.model().all[1..=5].iter_mut().for_each(|record| record.commit = commit);
    let store = backend.open().await;
    for mut read in [
        LogRead::forward(Position::START, Filter::all(), 1),
        LogRead::backward(store.head().await.unwrap(), Filter::all(), 1),
    ] {
        let mut sizes = Vec::new();
        loop {
            let page = store.read_log(&read).await.unwrap();
            sizes.push(page.events.len());
            read.from = page.next;
            if page.is_last {
                break;
            }
        }
        assert_eq!(sizes, [1, 5, 1]);
    }
    let app = backend.start("bank").await;
    let at_transaction = store.read_stream("Account-a", 1, 1).await.unwrap().events[0].position;
    assert_eq!(
        (at_transaction, balance(&app, "a").await, stored_balance(&app, "a").await),
        (Position::START, Some(6), 6)
    );
}

#[cfg(feature = "cli")]
#[tokio::test(flavor = "multi_thread")]
async fn a_copy_keeps_a_letter_apart_from_the_rest_of_its_legacy_transaction() {
    use crate::processor::{Script, brisk};
    let (server, source) = start();
    let target = Backend::sqlite_file().await;
    let script = Script::default();
    let node = async |backend: &Backend| {
        let builder = brisk(backend.builder("bank")).scan("suite::processor::mail");
        builder.provide(script.clone()).start().await.unwrap()
    };
    node(&source).await.shutdown().await.unwrap();
    let first = server.model().all.len();
    let deposits = [1, 2, 3].map(|amount| format!(r#"{{"accountId":"a","amount":{amount}}}"#));
    write_foreign(&server, "Account-a", &deposits.each_ref().map(|json| ("Deposited", &**json)));
    let commit = server.model().all[first + 2].commit + 9;
    server.model().all[first..].iter_mut().for_each(|record| record.commit = commit);
    script.fail(2, 3);
    let app = node(&source).await;
    app.processor("mail").unwrap().caught_up().await.unwrap();
    app.shutdown().await.unwrap();

    crate::cli::dewdrop(&source.url, &["copy", &target.url]).await.succeeded();
    let app = node(&target).await;
    let mail = app.processor("mail").unwrap();
    let letters = mail.dead_letters().await.unwrap();
    let positions = letters.iter().map(|letter| u64::from(letter.event().unwrap().position()));
    assert_eq!(positions.collect::<Vec<_>>(), [2, 3]);
    mail.retry_dead_letters().await.unwrap();
    mail.caught_up().await.unwrap();
    assert_eq!(script.done(), "a1 a2 a3");
}

#[tokio::test(flavor = "multi_thread")]
async fn revisions_come_from_the_server_after_truncation_and_deletion() {
    let (server, backend) = start();
    write_foreign(&server, "Account-a", &[OPENED, ONE_MORE, ONE_MORE]);
    let change = |change: fn(&mut model::Stream)| {
        change(server.model().streams.get_mut("Account-a").unwrap())
    };
    let deposit_one = async || {
        backend
            .start("bank")
            .await
            .execute_command(deposit("a", 1))
            .await
            .map(|receipt| (receipt.revision(), *receipt.reply()))
    };
    change(|stream| stream.truncate_before = 2);
    assert_eq!(deposit_one().await.unwrap(), (Some(3), 2));
    change(|stream| stream.truncate_before = 4);
    assert_eq!(deposit_one().await.unwrap(), (Some(4), 1));
    change(model::Stream::soft_delete);
    assert!(matches!(deposit_one().await, Err(CommandError::NotFound { .. })));
    assert_eq!(open_with(&backend.start("bank").await, "a", 1).await.revision(), Some(6));
    change(|stream| stream.is_tombstoned = true);
    assert_mentions(deposit_one().await.unwrap_err(), &["Account-a", "tombstoned"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn every_way_that_an_append_fails_stores_it_once() {
    let (server, backend) = start();
    let app = backend.start("bank").await;
    app.execute_command(open("a")).await.unwrap();

    let mishaps = [
        led_by(server.port),
        Mishap::Refused(Status::aborted("timeout")),
        Mishap::StoredThenFailed(Status::aborted("timeout")),
        Mishap::StoredThenFailed(Status::deadline_exceeded("")),
        Mishap::StoredThenFailed(Status::unavailable("")),
        Mishap::StoredThenEmptyReply,
    ];
    for (mishap, revision) in mishaps.into_iter().zip(1..) {
        server.spoil_next_append(mishap);
        assert_eq!(app.execute_command(deposit("a", 1)).await.unwrap().revision(), Some(revision));
    }
    let too_large =
        app.execute_command(Open { owner: "x".repeat(2 << 20), ..open("b") }).await.unwrap_err();
    assert_mentions(too_large, &["nothing was stored", "size limit"]);
    server.spoil_next_append(Mishap::Refused(Status::resource_exhausted(
        "Received message exceeds the maximum configured message size.",
    )));
    assert_mentions(
        app.execute_command(open("b")).await.unwrap_err(),
        &["nothing was stored", "size limit"],
    );
    assert_eq!(backend.log().await.len(), 7);
}

#[tokio::test(flavor = "multi_thread")]
async fn it_leaves_a_leader_that_has_died() {
    let (server, backend) = start();
    let app = backend.start("bank").await;
    let peer = server.peer();
    let leader = Proxy::start(peer.port).await;
    server.spoil_next_append(led_by(leader.port));
    open_with(&app, "a", 1).await;
    assert!(leader.switches.connections.load(std::sync::atomic::Ordering::SeqCst) > 0);
    drop(leader);
    assert_eq!(*app.execute_command(deposit("a", 1)).await.unwrap().reply(), 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_model_catches_up_where_the_servers_search_runs_out_of_time() {
    let (server, backend) = start();
    write_foreign(&server, "Other-a", &[ONE_MORE; 3000]);
    write_foreign(&server, "Account-a", &[OPENED, ONE_MORE]);
    server.model().is_too_long_to_search = true;
    assert_eq!(balance(&backend.start("bank").await, "a").await, Some(1));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_reset_to_a_place_inside_a_record_is_refused() {
    let (_server, backend) = start();
    let script = crate::processor::Script::default();
    let builder = backend.builder("bank").scan("suite::processor::mail").provide(script);
    let app = builder.start().await.unwrap();
    let mail = app.processor("mail").unwrap();
    let position = open_with(&app, "a", 1).await.position();
    let inside = u64::from(position) - 5;
    assert_mentions(
        mail.reset_to(inside.into()).await.unwrap_err(),
        &[&format!("position {inside}")],
    );
    mail.caught_up().await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_read_from_a_bad_position_holds_up_no_other_call() {
    let (server, backend) = start();
    let position = backend.write_raw("Other-1", "Noted", "{}", "{}").await;
    // A client that starts over waits this long before it asks for the version again.
    let slow = backend.url.replace("discoveryInterval=1", "discoveryInterval=1500");
    let store = dewdrop::store::open(slow).await.unwrap();
    let inside = LogRead::backward((u64::from(position) - 5).into(), Filter::all(), 1);
    assert_mentions(store.read_log(&inside).await.unwrap_err(), &["no record at that position"]);
    let handshakes = server.model().handshakes;
    assert_eq!(store.read_stream("Other-1", 0, 1).await.unwrap().events.len(), 1);
    let head = LogRead::backward(store.head().await.unwrap(), Filter::all(), 1);
    assert_eq!(store.read_log(&head).await.unwrap().events.len(), 1);
    assert_eq!(
        server.model().handshakes,
        handshakes,
        "the other calls' client has not started over"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_server_that_is_too_old_is_refused_at_start() {
    for (version, scheme) in [((21, 2), "esdb"), ((21, 10), "kurrent"), ((22, 6), "kdb")] {
        let server = StandIn::start(None);
        server.model().old_version = Some(version);
        let started = scan("bank").store(server.url().replace("kurrentdb", scheme)).start().await;
        match version {
            (22, 6) => drop(open_with(&started.unwrap(), "a", 1).await),
            _ => assert_mentions(started.unwrap_err(), &["22.6 or later", "upgrade the server"]),
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_stops_when_the_server_is_restored_from_a_backup() {
    let (server, backend) = start();
    let app = backend.start("bank").await;
    open_with(&app, "a", 1).await;
    *server.model() = model::Model::default();
    let has_stopped = |error: dewdrop::Error| error.to_string().contains("has gone back");
    crate::support::eventually(async || {
        app.execute_query(AllBalances).await.is_err_and(has_stopped)
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_reply_that_makes_the_client_panic_is_an_error() {
    let (server, backend) = start();
    let app = backend.start("bank").await;
    write_foreign(&server, "Account-a", &[OPENED]);
    server.model().all.last_mut().unwrap().id = None;
    assert_mentions(app.load::<Account>("a").await.unwrap_err(), &["KurrentDB client", "panicked"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn it_outlasts_an_outage_that_kills_the_client() {
    let (server, backend) = start();
    let proxy = Proxy::start(server.port).await;
    check_outages(
        &proxy,
        &server.url().replace(&server.port.to_string(), &proxy.port.to_string()),
        &backend,
    )
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn every_acknowledged_command_survives_kill_9() {
    let (_server, backend) = start();
    crate::support::process::check_kills(&backend).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_refused_connection_names_its_cause_and_hides_the_password() {
    let folder = tempfile::tempdir().unwrap();
    certificates::write(folder.path());
    std::fs::write(folder.path().join("broken.crt"), "-----BEGIN CERTIFICATE-----\n!\n").unwrap();
    // The program's own choice of provider has to be tolerated.
    let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    let read = |name: &str| std::fs::read(folder.path().join(name)).unwrap();
    let server = StandIn::start(Some(
        ServerTlsConfig::new().identity(Identity::from_pem(read("server.crt"), read("server.key"))),
    ));
    let url = |password: &str, root: &str| {
        format!(
            "esdb://admin:{password}@localhost:{}?tlsCaFile={}/{root}.crt",
            server.port,
            folder.path().display()
        )
    };
    open_with(&scan("bank").store(url("p%40ss=", "ca")).start().await.unwrap(), "a", 1).await;
    for (url, cause) in [
        (url("hunter2", "ca"), "access is denied"),
        (url("hunter2", "other"), "UnknownIssuer"),
        (url("hunter2", "broken"), "certificate files"),
        (url("hunter2", "missing"), "certificate files"),
        (url("hunter2", "ca") + "&tls=maybe", "URL is wrong"),
    ] {
        let error = format!("{:?}", scan("bank").store(url).start().await.unwrap_err());
        assert!(!error.contains("hunter2"), "{error}");
        assert_mentions(error, &[cause]);
    }
}
