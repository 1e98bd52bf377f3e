//! Handlers in another service, which is a server that the test starts.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use dewdrop::Dewdrop;
use dewdrop::http::Access;
use dewdrop::http::axum::http::{HeaderMap, StatusCode};
use dewdrop::http::axum::response::Redirect;
use dewdrop::http::axum::{Json, Router, routing::post};
use serde_json::{Value, json};

use super::shop::{Sell, Total, stock};
use super::{BOB, Served, gateway, start};
use crate::support::{Backend, Journal, eventually, scan};

#[derive(Default)]
struct Service {
    journal: Journal,
    is_broken: AtomicBool,
    running: AtomicUsize,
}

async fn service() -> (Served, Arc<Service>) {
    let service = Arc::new(Service::default());
    let echo = service.clone();
    let stuck = service.clone();
    let echo = async move |headers: HeaderMap, body: String| {
        let header = |name| headers.get(name).map_or("-", |value| value.to_str().unwrap());
        let others = echo.running.fetch_add(1, SeqCst);
        for _ in 0..200 {
            tokio::task::yield_now().await;
        }
        echo.running.fetch_sub(1, SeqCst);
        let status = if echo.is_broken.load(SeqCst) {
            StatusCode::INTERNAL_SERVER_ERROR
        } else {
            StatusCode::OK
        };
        if status.is_success() {
            echo.journal.note(format!(
                "{} {} {others} {body}",
                header("axoniq-eventname"),
                header("x-secret")
            ));
        }
        (status, [("content-type", header("content-type").to_owned())], body)
    };
    let stuck = async move || {
        stuck.journal.note("stuck");
        std::future::pending::<()>().await;
    };
    let headers = async |headers: HeaderMap| {
        let pairs = headers.iter().map(|(name, value)| (name.as_str(), value.to_str().unwrap()));
        Json(pairs.collect::<Value>())
    };
    let status = async |body: String| (body.parse::<StatusCode>().unwrap(), "at db.py, line 7");
    let router = Router::new().route("/in/echo", post(echo)).route("/in/stuck", post(stuck));
    let router = router.route("/in/headers", post(headers)).route("/in/status", post(status));
    (
        Served::new(router.route("/in/moved", post(async || Redirect::temporary("/in/echo"))))
            .await,
        service,
    )
}

async fn node(app: &Dewdrop, remote: &Served) -> Served {
    Served::new(gateway(app).allow_endpoint(format!("{}/in", remote.url)).router()).await
}

fn handler(remote: &Served, path: &str, name: &str) -> Value {
    json!({ "names": [name], "endpoint": format!("{}{path}", remote.url) })
}

async fn a_registration_holds_on_every_node_and_a_routing_key_runs_alone(backend: Backend) {
    let (remote, service) = service().await;
    let nodes = [
        node(&backend.start("http::shop").await, &remote).await,
        node(&backend.start("http::shop").await, &remote).await,
    ];
    let mut registration = handler(&remote, "/in/echo", "Echo");
    (registration["endpointOptions"], registration["concurrency"]) =
        (json!([{ "key": "X-Secret", "value": "s" }]), 8.into());
    let id =
        nodes[0].admin("POST ~/handlers/commands", registration).await.ok().json()["id"].take();
    let headers = [("content-type", "application/xml"), ("axoniq-routingkey", "k")];
    for answer in futures_util::future::join_all(
        (0..6).map(|n| nodes[n % 2].with("POST ~/commands/Echo", &headers, "<a  b='1'/>")),
    )
    .await
    {
        assert_eq!(
            (answer.headers["content-type"].to_str().unwrap(), &*answer.text),
            ("application/xml", "<a  b='1'/>")
        );
    }
    assert_eq!(service.journal.entries(), ["- s 0 <a  b='1'/>"; 6]);

    let own = format!("~/handlers/commands/{}", id.as_str().unwrap());
    for (change, status) in
        [("PATCH ?enabled=false", 404), ("PATCH ?enabled=true", 200), ("DELETE ", 404)]
    {
        nodes[1].admin(&change.replace(' ', &format!(" {own}")), "").await.ok();
        assert_eq!(nodes[0].call("POST ~/commands/Echo", "1").await.status, status);
    }
}

async fn an_event_handler_outlives_a_restart_and_has_dead_letters(backend: Backend) {
    let (remote, service) = service().await;
    let app = backend.start("http::shop").await;
    let registration = json!({ "names": [], "endpoint": format!("{}/in/echo", remote.url) });
    node(&app, &remote).await.admin("PUT ~/handlers/events/all", registration).await.ok();
    app.shutdown().await.unwrap();

    let app = backend.start("http::shop").await;
    let served = node(&app, &remote).await;
    app.execute_command(stock("a", 1)).await.unwrap();
    app.execute_command(Sell { item: "a".into() }).await.unwrap();
    eventually(async || service.journal.entries().len() == 1).await;
    service.is_broken.store(true, SeqCst);
    app.execute_command(stock("a", 2)).await.unwrap();
    let letters = "/admin/tenants/default/dead-letters/remote-all";
    eventually(async || {
        served.admin(&format!("GET {letters}"), "").await.text.contains("answered 500")
    })
    .await;
    service.is_broken.store(false, SeqCst);
    served.admin(&format!("POST {letters}/retry"), "").await.ok();
    eventually(async || {
        service.journal.entries() == [r#"Stocked - 0 {"count":1}"#, r#"Stocked - 0 {"count":2}"#]
    })
    .await;
    served.admin("DELETE ~/handlers/events/all", "").await.ok();
    assert!(app.processor("remote-all").is_err());
}

async fn no_two_callers_reach_a_handler_with_one_key(backend: Backend) {
    let (remote, _) = service().await;
    let nodes = [
        node(&backend.start("http::shop").await, &remote).await,
        node(&backend.start("http::shop").await, &remote).await,
    ];
    nodes[0].admin("POST ~/handlers/commands", handler(&remote, "/in/headers", "Look")).await.ok();
    let sent = async |node: usize, caller, key: &str| {
        let answer = nodes[node]
            .with("POST ~/commands/Look", &[caller, ("idempotency-key", key)], "1")
            .await;
        answer.ok().json()["idempotency-key"].as_str().unwrap().to_owned()
    };
    let ada = ("x-api-key", "user");
    let first = sent(0, ada, "1").await;
    let second = sent(1, BOB, "1").await;
    assert!(first == "1" && second != "1");
    assert_eq!((sent(1, ada, "1").await, sent(0, BOB, "1").await), (first, second));
    let racing = tokio::join!(sent(0, ada, "2"), sent(1, BOB, "2"), sent(1, ada, "2"));
    assert!(racing.0 != racing.1 && racing.0 == racing.2, "{racing:?}");
}

on_every_store!(
    a_registration_holds_on_every_node_and_a_routing_key_runs_alone,
    an_event_handler_outlives_a_restart_and_has_dead_letters,
    no_two_callers_reach_a_handler_with_one_key
);

#[tokio::test]
async fn commands_are_shared_by_load_factor_and_a_routing_key_keeps_its_handler() {
    let (remote, service) = service().await;
    let (app, _) = start().await;
    let served = node(&app, &remote).await;
    for (id, load_factor) in [("light", 100), ("heavy", 300)] {
        let mut registration = handler(&remote, "/in/echo", "Echo");
        registration["loadFactor"] = load_factor.into();
        registration["endpointOptions"] = json!([{ "key": "X-Secret", "value": id }]);
        served.admin(&format!("PUT ~/handlers/commands/{id}"), registration).await.ok();
    }
    // Fixed ids and keys make the choice the same in every run.
    for key in (0..100).chain(0..100).map(|key| key.to_string()) {
        served.with("POST ~/commands/Echo", &[("axoniq-routingkey", &key)], &key).await.ok();
    }
    let calls = service.journal.entries();
    let (first, again) = calls.split_at(100);
    assert_eq!(first, again);
    let heavy = first.iter().filter(|call| call.contains("heavy")).count();
    assert!((65..=85).contains(&heavy), "the heavy handler got {heavy} of 100 commands");
}

#[tokio::test]
async fn only_allowed_endpoints_are_called_and_never_twice() {
    let (other, _) = service().await;
    let (remote, service) = service().await;
    let (app, unlisted) = start().await;
    let served = node(&app, &remote).await;
    assert_eq!(
        unlisted.admin("POST ~/handlers/queries", handler(&remote, "/in/echo", "Q")).await.status,
        403
    );
    for refused in [
        handler(&other, "/in/echo", "Q"),
        handler(&remote, "/inside", "Q"),
        handler(&remote, "/in/../out", "Q"),
    ] {
        assert_eq!(served.admin("POST ~/handlers/queries", refused).await.status, 403);
    }
    assert_eq!(
        served.admin("POST ~/handlers/queries", handler(&remote, "/in/echo", "Total")).await.status,
        400
    );
    assert_eq!(
        served.admin("POST ~/handlers/events", handler(&remote, "/in/echo", "Sold")).await.status,
        400
    );
    served.admin("POST ~/handlers/queries", handler(&remote, "/in/moved", "Moved")).await.ok();
    assert_eq!(served.call("POST ~/queries/Moved", "1").await.status, 502);

    served.admin("POST ~/handlers/commands", handler(&remote, "/in/stuck", "Stuck")).await.ok();
    let hasty = Served::new(
        gateway(&app).allow_endpoint(&remote.url).timeout(Duration::from_secs(1)).router(),
    )
    .await;
    assert_eq!(hasty.call("POST ~/commands/Stuck", "1").await.status, 504);
    eventually(async || service.journal.entries() == ["stuck"]).await;
}

#[tokio::test]
async fn a_handler_in_message_form_gets_metadata_and_answers_an_rpc() {
    let (remote, service) = service().await;
    let (app, _) = start().await;
    let served = node(&app, &remote).await;
    let mut registration = handler(&remote, "/in/echo", "Ask");
    registration["endpointType"] = "http-message".into();
    served.admin("POST ~/handlers/queries", registration).await.ok();
    let rpc = json!({ "body": [{ "topic": "rpc", "action": "make", "rpcName": "Ask", "data": { "n": 1 } }] });
    assert_eq!(
        served.call("POST /api", rpc).await.ok().json()["body"][0]["data"],
        json!({ "n": 1 })
    );
    crate::support::assert_mentions(
        &service.journal.entries()[0],
        &[r#""name":"Ask""#, r#""caller":"ada""#],
    );
}

#[tokio::test]
async fn a_handler_in_raw_form_is_told_who_calls() {
    let (remote, _) = service().await;
    let (app, _) = start().await;
    let access = Access::tenant("default").user("zoë 100% ").metadata("role", "a&b");
    let gateway = gateway(&app).api_key("zoe", access).allow_endpoint(&remote.url);
    let served = Served::new(gateway.router()).await;
    served.admin("POST ~/handlers/queries", handler(&remote, "/in/headers", "Look")).await.ok();
    for (key, expected) in
        [("user", json!(["ada", null])), ("zoe", json!(["zo%C3%AB%20100%25%20", "role=a%26b"]))]
    {
        let forged =
            [("x-api-key", key), ("dewdrop-caller", "root"), ("dewdrop-metadata", "role=x")];
        let headers = served.with("POST ~/queries/Look", &forged, "1").await.ok().json();
        assert_eq!(headers["dewdrop-tenant"], "default");
        assert_eq!(json!([headers["dewdrop-caller"], headers["dewdrop-metadata"]]), expected);
    }
}

#[tokio::test]
async fn a_handlers_refusal_is_passed_on_but_not_its_failure_and_its_reply_is_no_page() {
    let (remote, _) = service().await;
    let (app, _) = start().await;
    let served = node(&app, &remote).await;
    served.admin("POST ~/handlers/commands", handler(&remote, "/in/status", "Status")).await.ok();
    for (status, is_shown) in [(422, true), (400, true), (404, false), (500, false), (503, false)] {
        let answer = served.call("POST ~/commands/Status", status).await;
        assert_eq!((answer.status, answer.text.contains("db.py")), (502, is_shown), "{status}");
        let rpc = json!({ "topic": "rpc", "action": "make", "rpcName": "Status", "data": status });
        let answer = served.call("POST /api", json!({ "body": [rpc] })).await;
        assert_eq!(answer.text.contains("db.py"), is_shown, "{status}");
    }
    served.admin("POST ~/handlers/queries", handler(&remote, "/in/echo", "Echo")).await.ok();
    for kind in ["text/html", "image/svg+xml", "application/xhtml+xml"] {
        let answer =
            served.with("POST ~/queries/Echo", &[("content-type", kind)], "<script/>").await;
        let policy = answer.headers["content-security-policy"].to_str().unwrap();
        assert!(policy.starts_with("sandbox; default-src 'none'"), "{policy}");
        assert_eq!(answer.headers["x-content-type-options"], "nosniff");
    }
}

#[tokio::test]
async fn a_command_whose_caller_has_gone_is_not_sent() {
    let (remote, service) = service().await;
    let backend = Backend::memory().await;
    let app = backend.start("http::shop").await;
    let store = backend.open().await;
    let gateway = gateway(&app).allow_endpoint(&remote.url).timeout(Duration::from_secs(100));
    let served = Served::new(gateway.router()).await;
    served.admin("POST ~/handlers/commands", handler(&remote, "/in/stuck", "Stuck")).await.ok();
    let _first = served.send("POST ~/commands/Stuck", "user", "1").await;
    eventually(async || service.journal.entries() == ["stuck"]).await;
    // Its routing key is taken for as long as it waits for the handler.
    let is_waiting = async || store.read_slot("routing", "k").await.unwrap().is_some();
    let second =
        served.send("POST ~/commands", "user", r#"{"name":"Stuck","routingKey":"k"}"#).await;
    eventually(is_waiting).await;
    drop(second);
    eventually(async || !is_waiting().await).await;
    assert_eq!(service.journal.entries(), ["stuck"]);
}

#[tokio::test]
async fn a_tenant_that_has_stopped_does_not_end_the_watch_for_registrations() {
    let (remote, service) = service().await;
    let folder = tempfile::tempdir().unwrap();
    let url = format!("sqlite://{}/{{tenant}}.db", folder.path().display());
    let start = || scan("http::shop").store(&url).tenants(["acme", "default"]).start();
    let app = start().await.unwrap();
    let other = start().await.unwrap();
    // It then refuses each look, as a tenant does in the moment of its deletion.
    let acme = app.tenant("acme").unwrap();
    acme.execute_query(Total).await.unwrap();
    std::fs::remove_file(folder.path().join("acme.db")).unwrap();
    eventually(async || acme.execute_query(Total).await.is_err()).await;

    let _watching = node(&app, &remote).await;
    let registering = node(&other, &remote).await;
    for id in ["first", "second"] {
        let registration = handler(&remote, "/in/echo", "Stocked");
        registering.admin(&format!("PUT ~/handlers/events/{id}"), registration).await.ok();
        let own = app.tenant("default").unwrap();
        eventually(async || {
            own.execute_query(Total).await.is_ok() && own.processor(format!("remote-{id}")).is_ok()
        })
        .await;
    }
    app.execute_command(stock("a", 1)).await.unwrap();
    eventually(async || service.journal.entries().len() == 2).await;
}
