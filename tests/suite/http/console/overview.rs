//! The verdict, the traffic, the nodes and the store.

use std::sync::atomic::Ordering;

use dewdrop::store::MemoryStore;
use dewdrop::{Dewdrop, ProcessorOptions};
use dewdrop_testkit::{Call, Fault, FaultyStore, Gate};
use serde_json::{Value, json};

use super::library::{lend, shelve};
use super::{Console, at, each, library, named, with_clock};
use crate::http::shop::{Sell, Total, stock};
use crate::support::{Backend, assert_mentions, eventually, scan};

on_every_store!(nodes_are_listed_with_their_programs_until_they_shut_down);

async fn nodes_are_listed_with_their_programs_until_they_shut_down(backend: Backend) {
    let console = Console::start(library(&backend).release("1.4")).await;
    let other = library(&backend).release("1.5").run_processors(false);
    let other = other.provide(console.switches.clone()).start().await.unwrap();
    console.finds("ok", "The nodes run 2 different programs").await;
    console.app.execute_command(shelve(1, "Emma")).await.unwrap();
    let overview = console.get("overview").await;
    let programs = each(&overview["nodes"], "program");
    assert_eq!(each(&overview["nodes"], "isOwn"), json!([true, false]));
    assert_eq!(each(&programs, "release"), json!(["1.4", "1.5"]));
    assert_eq!(each(&programs, "runsProcessors"), json!([true, false]));
    assert_eq!(programs[0]["fingerprint"], programs[1]["fingerprint"]);
    assert!(programs[1]["name"].as_str().unwrap().starts_with("suite"));

    let store = &overview["store"];
    assert!(store["error"].is_null() && store["head"] != "0", "{store}");
    let is_sql = backend.url.starts_with("sqlite") || backend.url.starts_with("postgres");
    assert_eq!(store["bytes"].as_u64().is_some_and(|bytes| bytes > 10_000), is_sql, "{store}");
    other.shutdown().await.unwrap();
    assert_eq!(each(&console.get("overview").await["nodes"], "isOwn"), json!([true]));
}

#[tokio::test]
async fn a_node_that_ends_without_a_shutdown_goes_silent_and_is_forgotten() {
    let backend = Backend::memory().await;
    let store = backend.open().await;
    let slots = async || store.list_slots("node", "", 10).await.unwrap().len();
    let dead = Console::start(with_clock(library(&backend)).0).await;
    eventually(async || slots().await == 1).await;
    let slot = store.list_slots("node", "", 1).await.unwrap().remove(0);
    dead.app.shutdown().await.unwrap();
    store.write_slot("node", &slot.key, None, &slot.data).await.unwrap();
    store.write_slot("node", "@damaged", None, b"{").await.unwrap();

    let (builder, clock) = with_clock(library(&backend));
    clock.set(at(60));
    let console = Console::start(builder).await;
    let finding = console.finds("ok", "The node ").await;
    assert_mentions(&finding["text"], &[&slot.key[1..], "has gone silent"]);
    console.app.shutdown().await.unwrap();

    let (builder, clock) = with_clock(library(&backend));
    clock.set(at(4000));
    let console = Console::start(builder).await;
    eventually(async || each(&console.get("overview").await["nodes"], "isOwn") == json!([true]))
        .await;
}

#[tokio::test]
async fn each_trouble_of_a_processor_is_a_finding_until_it_is_over() {
    let (builder, clock) = with_clock(library(&Backend::memory().await));
    let console = Console::start(builder).await;
    console.is_well().await;

    console.send("POST processors/mail/stop").await.ok();
    console.app.execute_command(shelve(1, "Emma")).await.unwrap();
    clock.set(at(150));
    console.finds("warning", "mail is stopped: 1 event waiting, for up to 2 min").await;
    let mail = console.processor("mail").await;
    assert_eq!(
        json!([mail["state"], mail["lag"], mail["lagSeconds"]]),
        json!(["stopped", 1, 150.0])
    );

    console.switches.is_mail_down.store(true, Ordering::SeqCst);
    console.send("POST processors/mail/start").await.ok();
    assert_eq!(console.finds("warning", "mail has 1 dead letter").await["about"], "letters");
    console.switches.is_mail_down.store(false, Ordering::SeqCst);
    console.send("POST dead-letters/mail/retry").await.ok();
    console.is_well().await;
}

#[tokio::test]
async fn waiting_work_becomes_critical_with_time() {
    let hour = std::time::Duration::from_secs(3600);
    let cases = [
        ("No node runs mail", ProcessorOptions::new().run_here(false)),
        ("mail is failing", ProcessorOptions::new().retry(5).retry_delay(hour)),
    ];
    for (text, options) in cases {
        let (builder, clock) = with_clock(library(&Backend::memory().await).lease(hour));
        let console = Console::start(builder.processor("mail", options)).await;
        console.app.execute_command(shelve(1, "banned")).await.unwrap();
        console.finds("warning", text).await;
        clock.set(at(31));
        console.finds("critical", text).await;
    }

    let (builder, clock) = with_clock(library(&Backend::memory().await).lease(hour));
    let console = Console::start(builder).await;
    let _closed = console.switches.desk.lock().await;
    console.app.execute_command(lend(1, "Emma", "ann")).await.unwrap();
    clock.set(at(31));
    console.finds("warning", "loans is behind").await;
    clock.set(at(601));
    console.finds("critical", "loans is behind").await;
}

#[tokio::test]
async fn a_failing_store_is_the_first_finding_and_a_hanging_one_does_not_hang_the_overview() {
    let store = FaultyStore::around(Backend::memory().await.open().await);
    let console = Console::start(scan("http::shop").store(store.clone())).await;
    store.inject_always(Call::Append, Fault::Fail);
    for times in 1..=10 {
        console.app.execute_command(stock("a", 1)).await.unwrap_err();
        let verdict = if times < 10 { "warning" } else { "critical" };
        console.finds(verdict, &format!("Stock has failed {times} time")).await;
    }
    let failures =
        console.served.admin("GET /admin/traffic", "").await.ok().json()["failures"].take();
    assert_eq!(json!([each(&failures, "name"), failures[0]["count"]]), json!([["Stock"], 10]));

    let gate = Gate::new();
    for call in [Call::Head, Call::ReadSlot, Call::ReadLog] {
        store.inject_always(call, Fault::Hold(gate.clone()));
    }
    let overview = console.get("overview").await;
    assert_eq!(overview["verdict"], "critical");
    assert_eq!(each(&overview["findings"], "about"), json!(["store", "traffic"]));
    assert_eq!(named(&overview["processors"], "receiving")["state"], "unknown");
    gate.open();
}

#[tokio::test]
async fn traffic_counts_each_message_once_with_no_recorder() {
    let console = Console::start(scan("http::shop")).await;
    let traffic =
        async || console.served.admin("GET /admin/traffic?seconds=3600", "").await.ok().json();
    eventually(async || traffic().await["points"][0].is_object()).await;
    for _ in 0..7 {
        console.app.execute_command(stock("a", 1)).await.unwrap();
        console.app.execute_query(Total).await.unwrap();
    }
    console.app.execute_command(Sell { item: "b".into() }).await.unwrap_err();
    let sums = |traffic: &Value, kind: &str| {
        let counts = each(&traffic["points"], kind);
        let sum = |field| {
            each(&counts, field).as_array().unwrap().iter().flat_map(Value::as_u64).sum::<u64>()
        };
        ["count", "refused", "failed"].map(sum)
    };
    eventually(async || sums(&traffic().await, "commands")[0] == 8).await;
    let traffic = traffic().await;
    assert_eq!([sums(&traffic, "commands"), sums(&traffic, "queries")], [[8, 1, 0], [7, 0, 0]]);
    let busy =
        traffic["points"].as_array().unwrap().iter().find(|point| point["commands"]["count"] != 0);
    let [median, p99] =
        ["median", "p99"].map(|share| busy.unwrap()["commands"][share].as_f64().unwrap());
    assert!(0.0 < median && median <= p99, "{traffic}");
    console.is_well().await;
    assert_eq!(console.served.admin("GET /admin/traffic?seconds=3601", "").await.status, 400);
}

#[tokio::test]
async fn each_tenant_has_a_verdict_and_sees_only_its_own_streams() {
    let builder = library(&Backend::memory().await).stream_prefix("{tenant}");
    let console = Console::start(builder.tenants(["acme", "default"])).await;
    let acme = console.app.tenant("acme").unwrap();
    acme.execute_command(shelve(1, "banned")).await.unwrap();
    let verdicts =
        async || console.served.admin("GET /admin/verdicts", "").await.ok().json()["items"].take();
    eventually(async || named(&verdicts().await, "acme")["verdict"] == "warning").await;
    assert_eq!(named(&verdicts().await, "default")["verdict"], "ok");
    assert_eq!(each(&verdicts().await, "canDelete"), json!([true, true]));

    for route in ["history", "event", "state"] {
        let query = format!("{route}?stream=acme.Shelf-no1&revision=0");
        console.served.admin(&format!("GET /admin/tenants/acme/{query}"), "").await.ok();
        assert_eq!(console.send(&format!("GET {query}")).await.status, 404, "{route}");
    }
    for query in
        ["stream=acme.Shelf-no1", "category=acme.Shelf", "type=Shelved", "tag=title:banned"]
    {
        assert_eq!(console.get(&format!("events?{query}")).await["items"], json!([]), "{query}");
    }
    let store_nodes = console.get("overview").await["nodes"].take();
    assert_eq!(each(&store_nodes, "isOwn"), json!([true]));
}

#[tokio::test]
async fn a_release_has_a_limit() {
    let error = scan("http::shop").release("x".repeat(201)).start().await.unwrap_err();
    assert_mentions(error, &["`release` has at most 200 bytes"]);
}

#[tokio::test]
async fn failures_age_out_of_the_verdict_and_then_out_of_the_list() {
    let store = FaultyStore::around(Backend::memory().await.open().await);
    let (builder, clock) =
        with_clock(scan("http::shop").store(store.clone()).run_processors(false));
    let console = Console::start(builder).await;
    store.inject_always(Call::Append, Fault::Fail);
    let listed = async || {
        each(&console.served.admin("GET /admin/traffic", "").await.json()["failures"], "count")
    };
    for (minute, in_last_hour) in [(0, 1), (50, 2), (100, 2)] {
        clock.set(at(minute * 60));
        console.app.execute_command(stock("a", 1)).await.unwrap_err();
        console.finds("warning", "Stock has failed 1 time in 5 min").await;
        assert_eq!(listed().await, json!([in_last_hour]));
    }
    clock.set(at(161 * 60));
    assert_eq!(listed().await, json!([]));
}

#[tokio::test]
async fn a_damaged_timer_does_not_hide_its_processors_status() {
    let backend = Backend::memory().await;
    let console = Console::on(&backend).await;
    console.send("POST processors/loans/stop").await.ok();
    backend.open().await.write_slot("timer:loans", "0", None, b"{").await.unwrap();
    let loans = console.processor("loans").await;
    assert_eq!(loans["isStopped"], true);
    assert_mentions(&loans["error"], &["is damaged"]);
}

#[tokio::test]
async fn verdicts_are_paged_by_name() {
    let names: Vec<_> = (10..32).map(|number| format!("t{number}")).collect();
    let console =
        Console::start(scan("http::shop").stream_prefix("{tenant}").tenants(&names)).await;
    let page = async |query: &str| {
        console.served.admin(&format!("GET /admin/verdicts?{query}"), "").await.ok().json()
    };
    let (first, second) = (page("").await, page("from=t30").await);
    assert_eq!(json!([each(&first["items"], "name"), first["next"]]), json!([names[..20], "t30"]));
    assert_eq!(json!([each(&second["items"], "name"), second["next"]]), json!([names[20..], null]));
}

#[tokio::test]
async fn a_failing_store_and_its_failed_commands_count_against_their_own_tenant() {
    let broken = FaultyStore::new(MemoryStore::new());
    let store = broken.clone();
    let store_of = move |name: &str| {
        if name == "acme" { store.clone() } else { FaultyStore::new(MemoryStore::new()) }
    };
    let builder = Dewdrop::builder().scan("suite::http::shop").tenant_stores(store_of);
    let console = Console::start(builder.tenants(["acme", "default"])).await;
    for call in [Call::Append, Call::WriteSlot] {
        broken.inject_always(call, Fault::Fail);
    }
    console.app.tenant("acme").unwrap().execute_command(stock("a", 1)).await.unwrap_err();
    let verdicts =
        console.served.admin("GET /admin/verdicts", "").await.ok().json()["items"].take();
    assert_eq!(each(&verdicts, "verdict"), json!(["critical", "ok"]));
    assert_mentions(each(&verdicts[0]["findings"], "about"), &["store", "traffic"]);
    assert_eq!(console.get("overview").await["verdict"], "ok");
}

#[tokio::test]
async fn another_nodes_failures_are_a_finding_too() {
    let backend = Backend::memory().await;
    let (other, store) = backend.start_faulty("http::shop").await;
    store.inject_always(Call::Append, Fault::Fail);
    other.execute_command(stock("a", 1)).await.unwrap_err();
    let console = Console::start(backend.builder("http::shop")).await;
    console.finds("warning", "1 call failed in 5 min on the node").await;
}
