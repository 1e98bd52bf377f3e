//! How callers share the gateway's memory and its streams. `limits` measures what that comes to.

use std::time::Duration;

use dewdrop::http::Access;
use serde_json::{Value, json};
use tokio::io::AsyncReadExt;

use super::{BOB, Served, club, gateway, start_club, until};
use crate::support::{Backend, assert_mentions, eventually, in_time, scan};

on_every_store!(a_history_comes_in_bounded_pages_that_miss_nothing);

/// With this much, a caller's share of the live streams' buffers holds one of these events.
const LITTLE_MEMORY: usize = 16 << 20;
const LARGE: usize = 700 << 10;

async fn a_history_comes_in_bounded_pages_that_miss_nothing(backend: Backend) {
    let (_, served) = start_club(backend.builder(club::MODULE)).await;
    let headers = [("content-type", "text/plain"), ("axoniq-aggregateid", "w")];
    for _ in 0..8 {
        served.with("POST ~/events/Rang", &headers, "\u{1}".repeat(LARGE + (200 << 10))).await.ok();
        served.call("POST ~/commands/Pay", json!({ "wallet": "w" })).await.ok();
    }
    let mut from = json!(0);
    let mut pages = Vec::new();
    while !from.is_null() {
        let answer = served.call(&format!("GET ~/aggregate/w/events?from={from}"), "").await.ok();
        assert!(answer.text.len() < (32 << 20) + 1000);
        let mut page = answer.json();
        let numbers =
            page["items"].as_array().unwrap().iter().map(|item| item["sequenceNumber"].clone());
        pages.push(numbers.collect::<Value>());
        from = page["next"].take();
    }
    assert_eq!(json!(pages), json!([[0, 0, 1, 1, 2, 2, 3, 3, 4, 4, 5, 5], [6, 6, 7, 7]]));
}

#[tokio::test]
async fn a_message_is_limited_by_what_it_decodes_to() {
    let (_, served) = start_club(scan(club::MODULE)).await;
    let tiny = |count| format!("[{}]", vec![r#"{"":0}"#; count].join(","));
    assert_eq!(served.call("POST ~/queries/Count", tiny(200_000)).await.ok().text, "200000");
    let mirror = |rest: &str| {
        let shapes = format!(
            r#"["Dot",{{"Circle":1}},{{"Line":[-1,2]}},{{"Square":{{"side":"{}"}}}}]"#,
            dewdrop::Uuid::nil()
        );
        let start =
            format!(r#""wide":{},"byNumber":{{"-3":["é",1.5],"4":["\n",null]}}"#, u128::MAX);
        format!(r#"{{{start},"shapes":{shapes},"raw":[1.50, 2],"open":{{"id":1,"more":{rest}}}}}"#)
    };
    assert_eq!(
        served.call("POST ~/queries/Mirror", mirror(&tiny(2))).await.ok().text,
        mirror(&tiny(2))
    );
    for (route, body) in [
        ("queries/Mirror", mirror(&tiny(200_000))),
        ("queries/CountBoxes", tiny(200_000)),
        ("commands/Jot", format!(r#"{{"wallet":"w","content":{}}}"#, tiny(200_000))),
        ("events/Knocked", format!(r#"{{"content":{}}}"#, tiny(200_000))),
    ] {
        let answer = served.call(&format!("POST ~/{route}"), body).await;
        assert_eq!(answer.status, 400);
        assert_mentions(answer.text, &["decoded, a message has at most 33554432 bytes"]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stalled_reader_gives_up_its_memory_and_misses_no_event() {
    let (app, _) = start_club(scan(club::MODULE)).await;
    let served = Served::new(gateway(&app).max_memory(LITTLE_MEMORY).router()).await;
    let mut stalled = served.open("GET ~/live/events", &[], "").await;
    let mut eager = served.open("GET ~/live/events", &[], "").await;
    // Far more than a connection holds, so that the first reader stops within an event.
    let payloads: Vec<_> = (0..30).map(|n| json!(format!("{n:03}").repeat(LARGE / 3))).collect();
    for payload in &payloads {
        served.call("POST ~/events/Rang", payload).await.ok();
    }
    served.call("POST ~/events/Last", "0").await.ok();
    for reader in [&mut eager, &mut stalled] {
        let text = until(reader, r#""name":"Last""#).await;
        let items = text.lines().filter_map(|line| line.strip_prefix("data: ")).take(30);
        let read = items.map(|json| serde_json::from_str::<Value>(json).unwrap()["payload"].take());
        assert!(read.eq(payloads.iter().cloned()));
    }
}

#[tokio::test]
async fn readers_share_an_event_that_only_its_metadata_makes_large() {
    let (app, _) = start_club(scan(club::MODULE)).await;
    let served = Served::new(gateway(&app).max_memory(LITTLE_MEMORY).router()).await;
    let mut readers =
        futures_util::future::join_all((0..8).map(|_| served.open("GET ~/live/events", &[], "")))
            .await;
    let event = json!({ "name": "Rang", "metaData": { "k": "\u{1}".repeat(60_000) } });
    served
        .call("POST ~/events", json!([event, event, event, event, { "name": "Last" }]))
        .await
        .ok();
    for text in
        futures_util::future::join_all(readers.iter_mut().map(|reader| until(reader, "Last"))).await
    {
        assert_eq!(text.matches(r#""name":"Rang""#).count(), 4);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_answer_that_is_not_read_is_cut_off_when_its_memory_is_needed() {
    let (app, _) = start_club(scan(club::MODULE)).await;
    let served = Served::new(gateway(&app).max_memory(LITTLE_MEMORY).router()).await;
    let query = json!({ "length": 20 << 20, "seed": 0 }).to_string();
    let live = format!("GET ~/live/queries/Text?payload={}", query.replace('"', "%22"));
    for (line, end) in [("POST ~/queries/Text", "x\""), (&*live, "x\"\n\n")] {
        let mut stalled = served.send(line, "user", &query).await;
        let mut text = vec![0; 1000];
        stalled.read_exact(&mut text).await.unwrap();
        let other = line.replace("seed%22:0", "seed%22:1");
        until(&mut served.open(&other, &[BOB], &query).await, end).await;
        in_time(stalled.read_to_end(&mut text)).await.unwrap();
        assert!(text.starts_with(b"HTTP/1.1 200") && text.len() < 20 << 20);
    }
}

#[tokio::test]
async fn a_caller_whose_bodies_never_end_leaves_room_for_the_others() {
    let (app, _) = start_club(scan(club::MODULE)).await;
    let gateway = gateway(&app).max_memory(LITTLE_MEMORY).timeout(Duration::from_secs(100));
    let served = Served::new(gateway.router()).await;
    let mut sockets = Vec::new();
    for (line, key) in [("POST ~/events/Rang", "user"), ("POST /api/auth", "")].repeat(20) {
        sockets.push(served.send_part(line, key, &"1".repeat(20_000), 100_000).await);
    }
    for _ in 0..20 {
        served.with("POST ~/events/Rang", &[BOB], "1".repeat(70_000)).await.ok();
        let token = served.with("POST /api/auth", &[BOB], "{}").await.ok().json()["token"].take();
        let emit = json!({ "topic": "event", "action": "emit", "eventName": "e", "data": "1".repeat(70_000) });
        served
            .with("POST /api", &[("x-api-key", token.as_str().unwrap())], json!({ "body": [emit] }))
            .await
            .ok();
    }
}

#[tokio::test]
async fn a_request_that_finds_no_room_in_time_is_told_to_come_back() {
    let (builder, door, journal) = club::provide(scan(club::MODULE));
    let gateway = gateway(&builder.start().await.unwrap()).max_memory(LITTLE_MEMORY);
    let served = Served::new(gateway.timeout(Duration::from_secs(1)).router()).await;
    let padded = format!("\"w\"{}", " ".repeat(500_000));
    let _first = served.send("POST ~/commands/Queue", "user", &padded).await;
    eventually(async || journal.entries().len() == 1).await;
    let answer = served.call("POST ~/commands/Award", &padded).await;
    assert_eq!((answer.status, &answer.headers["retry-after"]), (503, &1.into()));
    served.call("POST ~/commands/Award", "\"other\"").await.ok();
    door.0.add_permits(1);
    eventually(async || served.call("POST ~/commands/Award", &padded).await.status == 200).await;
}

#[tokio::test]
async fn nobody_keeps_the_streams_from_another_user_a_tenant_or_an_admin() {
    let builder = scan(club::MODULE).stream_prefix("{tenant}").tenants(["default", "acme"]);
    let (app, _) = start_club(builder).await;
    let gateway = gateway(&app).api_key("acme", Access::tenant("acme")).max_streams(6);
    let served = Served::new(gateway.router()).await;
    let mut streams = Vec::new();
    let mut open_all = async |context: &str, key: &str| {
        let line = format!("GET /v1/contexts/{context}/live/events");
        let before = streams.len();
        loop {
            let stream = served.open(&line, &[("x-api-key", key)], "").await;
            if stream.status() == 429 {
                return streams.len() - before;
            }
            streams.push(stream.error_for_status().unwrap());
        }
    };
    assert_eq!(open_all("default", "user").await, 6);
    assert_eq!(open_all("acme", "acme").await, 3);
    assert_eq!(open_all("default", "admin").await, 2);
    assert_eq!(open_all("default", "bob").await, 1);
    assert_eq!(open_all("default", "user").await, 0);
    // The newest of the first user's were ended, and its oldest goes on.
    for ended in streams.drain(1..6) {
        assert!(in_time(ended.text()).await.unwrap().ends_with(": open\n\n"));
    }
    served.call("POST ~/events/Rang", "1").await.ok();
    until(&mut streams[0], "Rang").await;
}
