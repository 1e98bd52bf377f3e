//! Handlers in another service, which is a server that the test starts.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use dewdrop::Dewdrop;
use dewdrop::http::axum::http::{HeaderMap, StatusCode};
use dewdrop::http::axum::response::Redirect;
use dewdrop::http::axum::{Router, routing::post};
use serde_json::{Value, json};

use super::shop::{Sell, stock};
use super::{Served, gateway, start};
use crate::support::{Backend, Journal, eventually};

#[derive(Default)]
struct Service {
    journal: Journal,
    is_broken: AtomicBool,
    running: AtomicUsize,
}

async fn service() -> (Served, Arc<Service>) {
    let service = Arc::new(Service::default());
    let (echo, stuck) = (service.clone(), service.clone());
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
    let router = Router::new().route("/in/echo", post(echo)).route("/in/stuck", post(stuck));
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
        node(&backend.start("http").await, &remote).await,
        node(&backend.start("http").await, &remote).await,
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
    let ((remote, service), app) = (service().await, backend.start("http").await);
    let registration = json!({ "names": [], "endpoint": format!("{}/in/echo", remote.url) });
    node(&app, &remote).await.admin("PUT ~/handlers/events/all", registration).await.ok();
    app.shutdown().await.unwrap();

    let app = backend.start("http").await;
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

on_every_store!(
    a_registration_holds_on_every_node_and_a_routing_key_runs_alone,
    an_event_handler_outlives_a_restart_and_has_dead_letters
);

#[tokio::test]
async fn commands_are_shared_by_load_factor_and_a_routing_key_keeps_its_handler() {
    let ((remote, service), (app, _)) = (service().await, start().await);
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
    let ((remote, service), (other, _), (app, unlisted)) =
        (service().await, service().await, start().await);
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
    let ((remote, service), (app, _)) = (service().await, start().await);
    let (served, mut registration) =
        (node(&app, &remote).await, handler(&remote, "/in/echo", "Ask"));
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
