//! Commands, queries, events, live streams and the typed client.

use dewdrop::http::{Client, axum};
use dewdrop::{ErrorKind, ValidationErrors};
use serde_json::json;

use super::shop::{Sell, Total, stock};
use super::{Served, club, gateway, start, start_club, until};
use crate::support::{Backend, assert_mentions, eventually, scan};

async fn calls_and_events_work_in_both_forms(backend: Backend) {
    let app = backend.start("http::shop").await;
    let served = Served::new(gateway(&app).router()).await;
    for is_duplicate in ["false", "true"] {
        let answer = served
            .with(
                "POST ~/commands/Stock",
                &[("idempotency-key", "k")],
                json!({ "item": "a", "count": 2 }),
            )
            .await
            .ok();
        assert_eq!(
            (&*answer.text, answer.headers["dewdrop-duplicate"].to_str().unwrap()),
            ("2", is_duplicate)
        );
    }
    let message = json!({ "name": "Stock", "payload": { "item": "a", "count": 3 }, "metaData": { "till": "7" } });
    let answer = served.call("POST /v1/context/default/commands", message).await.ok();
    assert_eq!(answer.json()["payload"], 5);
    let after = [("dewdrop-after", answer.headers["dewdrop-position"].to_str().unwrap())];
    assert_eq!(served.with("POST ~/queries/Total", &after, "{}").await.ok().text, "5");
    assert_eq!(
        served.call("POST ~/queries", json!({ "name": "Total" })).await.ok().json()["payload"],
        5
    );
    served.call("POST ~/commands/shop.sell", json!({ "item": "a" })).await.ok();

    let xml = [
        ("content-type", "application/xml"),
        ("axoniq-aggregateid", "a"),
        ("axoniq-aggregatetype", "Item"),
        ("axoniq-sequencenumber", "0"),
    ];
    served.with("POST ~/events/Counted", &xml, "<n>1</n>").await.ok();
    assert_eq!(served.with("POST ~/events/Counted", &xml, "<n>2</n>").await.status, 409);
    let items = served.call("GET ~/aggregate/a/events", "").await.ok().json()["items"].take();
    let seen: Vec<_> = items
        .as_array()
        .unwrap()
        .iter()
        .map(|item| json!([item["name"], item["sequenceNumber"], item["payload"]]))
        .collect();
    assert_eq!(
        json!(seen),
        json!([["Stocked", 0, { "count": 2 }], ["Stocked", 1, { "count": 3 }], ["Counted", 0, "<n>1</n>"]])
    );
    assert_eq!(
        (&items[1]["metaData"]["till"], &items[1]["metaData"]["caller"]),
        (&json!("7"), &json!("ada"))
    );
    assert_eq!(backend.log().await.iter().filter(|event| &*event.stream == "Item-a").count(), 3);

    served
        .call(
            "POST ~/events",
            json!({ "items": [{ "name": "Delivered", "payload": { "item": "b" } }] }),
        )
        .await
        .ok();
    eventually(async || app.execute_query(Total).await.unwrap() == 15).await;
}

on_every_store!(calls_and_events_work_in_both_forms);

#[tokio::test]
async fn each_refusal_has_its_status_and_one_shape() {
    let (app, served) = start().await;
    let many = json!(vec![json!({ "name": "Rang" }); 1001]).to_string();
    for (line, body, status) in [
        ("POST ~/commands/Stock", "{", 400),
        ("POST ~/commands/Stock", &"[".repeat(100_000), 400),
        ("POST ~/commands/shop.sell", r#"{"item":"a"}"#, 422),
        ("POST ~/commands/Sell", r#"{"item":"a"}"#, 404),
        ("POST ~/commands/Audit", r#""a""#, 404),
        (
            "POST ~/commands",
            r#"{"name":"Stock","payload":{"item":"a","count":1},"metaData":{"correlationId":"x"}}"#,
            400,
        ),
        (
            "POST ~/commands",
            r#"{"name":"Stock","payload":{"item":"a","count":1},"metaData":{"caller":"root"}}"#,
            400,
        ),
        ("POST ~/events/Stocked", r#"{"count":1}"#, 403),
        ("POST ~/events/Sold", "null", 404),
        ("POST ~/events/Rang", "{", 400),
        ("POST ~/events", &many, 400),
        ("POST ~/events", r#"[{"name":"Rang"},{"name":"Sold"}]"#, 404),
        ("GET ~/live/events?names=Sold", "", 404),
        ("GET ~/commands", "", 405),
        ("GET ~/nothing", "", 404),
        ("GET ~/aggregate/%ff/events", "", 400),
    ] {
        let answer = served.call(line, body).await;
        assert_eq!(answer.status, status, "{line}: {}", answer.text);
        assert!(
            answer.json()["code"].is_string()
                && answer.json()["message"].is_string()
                && answer.json()["details"].is_array()
        );
    }
    let invalid = served
        .call("POST ~/commands/Stock", json!({ "item": "a", "count": 0, "note": "too long" }))
        .await;
    assert_eq!((invalid.status, invalid.json()["details"].as_array().unwrap().len()), (400, 2));
    assert_eq!(
        served
            .with("POST ~/commands/Stock", &[("content-type", "application/xml")], "<a/>")
            .await
            .status,
        415
    );
    assert_eq!(
        served.admin("GET /admin/tenants/default/events", "").await.ok().json()["items"],
        json!([])
    );
    let latin = served
        .client
        .post(format!("{}{}/commands/Stock", served.url, super::DEFAULT))
        .header("x-api-key", "user");
    let latin =
        latin.header("content-type", "application/json").header("idempotency-key", &b"cl\xe9"[..]);
    assert_eq!(latin.body(r#"{"item":"a","count":1}"#).send().await.unwrap().status(), 400);
    let twice = json!({ "name": "Rang", "aggregateId": "a", "sequenceNumber": 0 });
    assert_eq!(
        served.call("POST ~/events", json!([twice, twice])).await.json()["code"],
        "partly_stored"
    );
    app.shutdown().await.unwrap();
    assert_eq!(served.call("POST ~/queries/Total", "").await.status, 503);
}

#[tokio::test]
async fn live_streams_follow_resume_and_are_counted() {
    let (app, _) = start().await;
    let served = Served::new(gateway(&app).max_streams(2).router()).await;
    let mut answers = served.open("GET ~/live/queries/Total", &[], "").await;
    until(&mut answers, "data: 0").await;
    let first = app.execute_command(stock("a", 1)).await.unwrap().position().to_string();
    app.execute_command(Sell { item: "a".into() }).await.unwrap();
    app.execute_command(stock("a", 7)).await.unwrap();
    until(&mut answers, "data: 8").await;

    let mut events = served.open("GET ~/live/events", &[("last-event-id", &first)], "").await;
    let read = until(&mut events, r#"{"count":7}"#).await;
    assert!(!read.contains(r#"{"count":1}"#) && !read.contains("Sold"), "{read}");
    assert!(read.starts_with(&format!("id: {first}\n")), "{read}");
    assert_eq!(served.call("GET ~/live/events", "").await.status, 429);
    let presence = json!({ "body": [{ "topic": "presence", "action": "query" }] });
    assert_eq!(
        served.call("POST /api", &presence).await.json()["body"][0]["users"],
        json!(["ada"])
    );
    drop((answers, events));
    eventually(async || {
        served.call("POST /api", &presence).await.json()["body"][0]["users"] == json!([])
    })
    .await;
    let mut ahead = served.open("GET ~/live/events?after=99", &[], "").await;
    assert_mentions(until(&mut ahead, "restore").await, &["event: failure\n"]);
}

#[tokio::test]
async fn the_openapi_document_has_only_what_is_exposed() {
    let document = start().await.1.call("GET ~/openapi.json", "").await.ok().json();
    let paths: Vec<_> = document["paths"].as_object().unwrap().keys().collect();
    assert_eq!(
        paths,
        ["/commands/Stock", "/commands/shop.sell", "/events/Delivered", "/queries/Total"]
    );
    let schema = &document["components"]["schemas"]["Stock"];
    assert_eq!(
        (&schema["required"], &schema["properties"]["count"]["type"]),
        (&json!(["item", "count"]), &json!("integer"))
    );
}

#[tokio::test]
async fn the_client_calls_a_nested_gateway() {
    let served =
        Served::new(axum::Router::new().nest("/shop", gateway(&start().await.0).router())).await;
    let client = Client::new(format!("{}/shop", served.url)).api_key("user");
    let receipt = client.execute_command_once::<i64>(&stock("a", 4), "k").await.unwrap();
    assert!(
        *receipt.reply() == 4
            && client
                .execute_command_once::<i64>(&stock("a", 4), "k")
                .await
                .unwrap()
                .is_duplicate()
    );
    assert_eq!(client.execute_query_after::<i64>(&Total, receipt.position()).await.unwrap(), 4);
    let invalid = client.execute_command::<i64>(&stock("a", 0)).await.unwrap_err();
    assert_eq!(
        invalid.downcast_ref::<ValidationErrors>().unwrap().iter().next().unwrap().field(),
        "count"
    );
    let refused = client.execute_command::<()>(&Sell { item: "b".into() }).await.unwrap_err();
    assert_eq!(refused.kind(), ErrorKind::Rejected);
    assert_mentions(refused, &["sold out"]);
    assert_eq!(
        client.api_key("wrong").execute_query::<i64>(&Total).await.unwrap_err().kind(),
        ErrorKind::Refused
    );
}

#[tokio::test]
async fn the_client_gives_each_kind_of_error_as_it_was() {
    let (_, served) = start_club(scan(club::MODULE)).await;
    let client = Client::new(&served.url).api_key("user");
    for kind in club::KINDS {
        let error = client.execute_query::<()>(&club::Fail(kind.code().into())).await.unwrap_err();
        assert_eq!(error.kind(), kind);
    }
}
