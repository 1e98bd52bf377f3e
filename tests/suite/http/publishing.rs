//! What the outside may publish, and that it cannot pass for the application's.

use dewdrop::http::{Access, Action};
use serde_json::{Value, json};

use super::club::{self, Award};
use super::{BOB, Served, gateway, start_club, until};
use crate::support::{Backend, Log, assert_mentions, scan};

on_every_store!(an_event_that_an_aggregate_has_stored_is_refused_on_every_node);

/// Whether each of the three ways to publish takes the event, on which they have to agree.
async fn takes(served: &Served, context: &str, name: &str) -> bool {
    let route = format!("POST /v1/contexts/{context}/events");
    let admin = ("x-api-key", "admin");
    let raw = served.with(&format!("{route}/{name}"), &[admin], "{}").await.status;
    let listed = served.with(&route, &[admin], json!([{ "name": name }])).await.status;
    let emit = json!({ "body": [{ "topic": "event", "action": "emit", "eventName": name }] });
    let emitted =
        served.with("POST /api", &[admin, ("dewdrop-tenant", context)], emit).await.json();
    match (raw, listed, emitted["body"][0]["errorEvent"].as_str()) {
        (200, 200, None) => true,
        (403, 403, Some("MESSAGE_DENIED")) => false,
        other => panic!("{name}: {other:?}"),
    }
}

async fn an_event_that_an_aggregate_has_stored_is_refused_on_every_node(backend: Backend) {
    let (app, own) = start_club(backend.builder(club::MODULE)).await;
    let (_, other) = start_club(backend.builder(club::MODULE)).await;
    for (name, is_taken) in
        [("BonusGranted", true), ("Knocked", true), ("Reminded", false), ("Paid", false)]
    {
        assert_eq!(takes(&other, "default", name).await, is_taken, "{name}");
    }
    app.execute_command(Award("w".into())).await.unwrap();
    let (_, later) = start_club(backend.builder(club::MODULE)).await;
    for node in [&own, &other, &later] {
        assert!(!takes(node, "default", "BonusGranted").await);
    }
    let paths = later.call("GET ~/openapi.json", "").await.json()["paths"].take();
    let paths = paths.as_object().unwrap().keys().filter(|path| path.starts_with("/events"));
    assert_eq!(paths.collect::<Vec<_>>(), ["/events/Knocked"]);
}

#[tokio::test]
async fn what_one_tenant_shows_of_an_event_holds_for_all() {
    let builder = scan(club::MODULE).stream_prefix("{tenant}").tenants(["acme", "globex"]);
    let (app, served) = start_club(builder).await;
    app.tenant("acme").unwrap().execute_command(Award("w".into())).await.unwrap();
    assert!(!takes(&served, "globex", "BonusGranted").await);
}

#[tokio::test]
async fn another_contexts_events_are_refused() {
    let builder = scan("http::shop").stream_prefix("{tenant}");
    let builder =
        builder.context("shop", ["suite::http::shop"]).context("club", ["suite::http::club"]);
    let (_, served) = start_club(builder).await;
    for (context, name, is_taken) in [
        ("club", "BonusGranted", true),
        ("shop", "BonusGranted", false),
        ("shop", "Paid", false),
        ("club", "Stocked", false),
        ("shop", "Knocked", true),
    ] {
        assert_eq!(takes(&served, context, name).await, is_taken, "{name} in {context}");
    }
}

#[tokio::test]
async fn start_lists_the_events_that_do_not_say() {
    let log = Log::capture();
    club::provide(scan(club::MODULE)).0.start().await.unwrap();
    assert_mentions(log.text(), &[r#"can publish the exposed events ["BonusGranted"]"#]);
}

#[tokio::test]
async fn an_outside_event_needs_the_right_to_its_aggregate() {
    let (app, _) = start_club(scan(club::MODULE)).await;
    let own_only = |access: &Access, action, name: &str| {
        action != Action::ReadAggregate || access.user_name() == Some(name)
    };
    let served = Served::new(gateway(&app).authorize(own_only).router()).await;
    for (id, status) in [("ada", 403), ("bob", 200)] {
        let raw = served.with("POST ~/events/Rang", &[BOB, ("axoniq-aggregateid", id)], "1").await;
        let listed = json!([{ "name": "Rang" }, { "name": "Rang", "aggregateId": id }]);
        let listed = served.with("POST ~/events", &[BOB], listed).await;
        assert_eq!((raw.status, listed.status), (status, status));
    }
    assert_eq!(served.call("GET ~/aggregate/ada/events", "").await.json()["items"], json!([]));

    // That hook also hides what belongs to no aggregate.
    served.call("POST ~/events/Knocked", "{}").await.ok();
    served.with("POST ~/events/Last", &[("axoniq-aggregateid", "ada")], "1").await.ok();
    let shown = until(&mut served.open("GET ~/live/events?after=0", &[], "").await, "Last").await;
    assert_eq!(shown.matches("data: ").count(), 1, "{shown}");
}

#[tokio::test]
async fn an_outside_event_cannot_pass_for_the_applications() {
    let backend = Backend::memory().await;
    let (_, served) = start_club(backend.builder(club::MODULE)).await;
    let event = |mut fields: Value| {
        (fields["aggregateId"], fields["dateTime"]) = ("w".into(), "2001-01-01T00:00:00Z".into());
        served.call("POST ~/events", fields)
    };
    for (fields, status) in [
        (json!({ "name": "Rang", "payloadType": "Paid" }), 403),
        (json!({ "name": "Rang", "payloadType": " Paid" }), 403),
        (json!({ "name": "Paid " }), 404),
        (json!({ "name": "Rang", "metaData": { "dewdropReceivedAt": "then" } }), 400),
        (json!({ "name": "Rang", "payloadType": "bell.Rang", "aggregateType": "Bell" }), 200),
        (json!({ "name": "Rang", "aggregateType": "Wallet" }), 200),
    ] {
        assert_eq!(event(fields.clone()).await.status, status, "{fields}");
    }
    // As stored before the application had this name, or before such claims were refused.
    let claims = r#"{"dewdropPayloadType":"Paid","dewdropDateTime":"2001-01-01T00:00:00Z"}"#;
    backend.write_raw("_outside-w", "outside:Paid", "{}", claims).await;
    served.call("POST ~/commands/Pay", json!({ "wallet": "w" })).await.ok();

    let items = served.call("GET ~/aggregate/w/events", "").await.json()["items"].take();
    let seen = items.as_array().unwrap().iter().map(|item| {
        let is_backdated = item["dateTime"].as_str().unwrap().starts_with("2001");
        let is_marked = item["metaData"]["dewdropReceivedAt"].is_string();
        json!([item["name"], item["payloadType"], item["aggregateType"], is_backdated, is_marked])
    });
    assert_eq!(
        seen.collect::<Value>(),
        json!([
            ["Rang", "bell.Rang", "Bell", true, true],
            ["Rang", "Rang", "outside:Wallet", false, true],
            ["outside:Paid", "outside:Paid", null, false, true],
            ["Paid", "Paid", "Wallet", false, false],
        ])
    );
    until(&mut served.open("GET ~/live/events?after=0", &[], "").await, "outside:Wallet").await;
}
