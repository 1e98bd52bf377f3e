//! What handlers are told of a caller, which the caller cannot forge.

use std::time::Duration;

use dewdrop::AnyEvent;
use dewdrop::http::{Access, Credentials, Gateway};
use serde_json::json;

use super::{Served, club, gateway, start_club, until};
use crate::support::{Log, assert_mentions, scan};

const MANAGER: (&str, &str) = ("authorization", "Bearer mia");
const CLERK: (&str, &str) = ("authorization", "Bearer carl");

async fn sign_in(given: Credentials) -> Option<Access> {
    let access = Access::tenant("default").user(given.bearer()?);
    Some(if given.bearer()? == "mia" { access.metadata("role", "manager") } else { access })
}

#[tokio::test]
async fn only_the_authenticator_sets_a_reserved_key() {
    let (app, _) = start_club(scan(club::MODULE)).await;
    let router = Gateway::new(app).authenticator(sign_in).reserve_metadata(["role"]).router();
    let served = Served::new(router).await;
    let token = served.with("POST /api/auth", &[MANAGER], "{}").await.ok().json()["token"].take();
    let by_token = ("x-api-key", token.as_str().unwrap());
    for (caller, role) in
        [(MANAGER, json!("manager")), (by_token, json!("manager")), (CLERK, json!(null))]
    {
        assert_eq!(
            served.with("POST ~/queries/Metadata", &[caller], "\"role\"").await.json(),
            role
        );
        let rpc =
            json!({ "topic": "rpc", "action": "make", "rpcName": "Metadata", "data": "role" });
        let answer = served.with("POST /api", &[caller], json!({ "body": [rpc] })).await.json();
        assert_eq!(answer["body"][0]["data"], role);
        let mut live =
            served.open("GET ~/live/queries/Metadata?payload=\"role\"", &[caller], "").await;
        until(&mut live, &format!("data: {role}\n")).await;
    }
    for (route, name) in [("commands", "Award"), ("queries", "Metadata"), ("events", "Rang")] {
        for key in ["role", "Role", "caller"] {
            let message = json!({ "name": name, "payload": "w", "metaData": { key: "manager" } });
            let answer = served.with(&format!("POST ~/{route}"), &[CLERK], message).await;
            assert_eq!(answer.status, 400, "{key} in {route}");
        }
    }

    let message = json!({ "name": "Award", "payload": "w", "metaData": { "till": 7 } });
    served.with("POST ~/commands", &[MANAGER], message).await.ok();
    let history = served.with("GET ~/aggregate/w/events", &[CLERK], "").await.text;
    let live =
        until(&mut served.open("GET ~/live/events?after=0", &[CLERK], "").await, "till").await;
    for shown in [history, live] {
        assert!(shown.contains(r#""till":"7""#) && !shown.contains("manager"), "{shown}");
    }
}

#[tokio::test]
async fn a_key_that_is_not_reserved_is_noticed() {
    let (app, _) = start_club(scan(club::MODULE)).await;
    let log = Log::capture();
    drop(Gateway::new(app.clone()).api_key("admin", Access::admin()).router());
    drop(gateway(&app).reserve_metadata([]).router());
    assert!(!log.text().contains("reserve_metadata"), "{}", log.text());
    let served = Served::new(Gateway::new(app.clone()).authenticator(sign_in).router()).await;
    assert_mentions(log.text(), &["can set any metadata but `caller`"]);
    assert_eq!(served.with("POST ~/queries/Payments", &[MANAGER], "").await.status, 500);
    assert_mentions(log.text(), &["metadata that callers can forge", "role"]);

    // What an API key sets is known from the start, and so is reserved.
    let keyed = gateway(&app).api_key("till", Access::tenant("default").metadata("role", "till"));
    let forged = json!({ "name": "Payments", "metaData": { "role": "till" } });
    assert_eq!(Served::new(keyed.router()).await.call("POST ~/queries", forged).await.status, 400);
}

#[tokio::test]
async fn an_authenticator_that_gives_no_answer_neither_refuses_nor_lets_in() {
    let (app, _) = start_club(scan(club::MODULE)).await;
    let broken = async |given: Credentials| {
        assert!(given.bearer() != Some("mia"), "the authenticator has a bug");
        std::future::pending().await
    };
    let gateway =
        Gateway::new(app).open().authenticator(broken).timeout(Duration::from_millis(200));
    let served = Served::new(gateway.router()).await;
    let presence = json!({ "body": [{ "topic": "presence", "action": "query" }] });
    for line in [
        "POST ~/queries/Payments",
        "GET ~/live/events",
        "POST /api",
        "POST /api/auth",
        "GET /console",
    ] {
        for caller in [MANAGER, CLERK] {
            let answer = served.with(line, &[caller], &presence).await;
            assert_eq!((answer.status, &answer.headers["retry-after"]), (503, &1.into()), "{line}");
        }
    }
}

#[tokio::test]
async fn a_hook_hides_single_events_by_their_content() {
    let (app, _) = start_club(scan(club::MODULE)).await;
    let is_own = |caller: &Access, event: &AnyEvent| {
        event.decode::<club::Jotted>().unwrap().content.as_str() == caller.user_name()
    };
    let served = Served::new(gateway(&app).authorize_events(is_own).router()).await;
    // The hook panics at this one.
    served.call("POST ~/commands/Award", "\"w\"").await.ok();
    for name in ["bob", "ada"] {
        served.call("POST ~/commands/Jot", json!({ "wallet": "w", "content": name })).await.ok();
    }
    let history = served.call("GET ~/aggregate/w/events", "").await.text;
    let live =
        until(&mut served.open("GET ~/live/events?after=0", &[], "").await, r#""content":"ada""#)
            .await;
    for shown in [history, live] {
        assert!(shown.matches("aggregateId").count() == 1 && !shown.contains("bob"), "{shown}");
    }
}

#[tokio::test]
async fn a_hook_can_go_by_the_role() {
    let (app, _) = start_club(scan(club::MODULE)).await;
    let gateway = Gateway::new(app).authenticator(sign_in).reserve_metadata(["role"]);
    let gateway =
        gateway.authorize(|caller, _, _| caller.metadata_value("role") == Some("manager"));
    let served = Served::new(gateway.router()).await;
    for (caller, status) in [(MANAGER, 200), (CLERK, 403)] {
        assert_eq!(served.with("POST ~/queries/Payments", &[caller], "").await.status, status);
    }
}
