//! Records, `emit` and `rpc`.

use std::time::Duration;

use serde_json::{Value, json};

use super::{Served, gateway, start};
use crate::support::{Backend, assert_mentions, scan};

async fn one(served: &Served, item: Value) -> Value {
    served.call("POST /api", json!({ "body": [item] })).await.ok().json()["body"][0].take()
}

fn record(action: &str, mut more: Value) -> Value {
    (more["topic"], more["action"], more["recordName"]) =
        ("record".into(), action.into(), "shelf/7".into());
    more
}

async fn records_have_versions_and_paths_on_every_node(backend: Backend) {
    let first = Served::new(gateway(&backend.start("http::shop").await).router()).await;
    let second = Served::new(gateway(&backend.start("http::shop").await).router()).await;
    assert_eq!(one(&first, record("read", json!({}))).await["errorEvent"], "RECORD_NOT_FOUND");
    assert_eq!(
        one(&first, record("write", json!({ "data": { "rows": 1 }, "version": 1 }))).await["success"],
        true
    );
    one(&second, record("write", json!({ "path": "rows[2].label", "data": "tea" }))).await;
    let stale = one(&first, record("write", json!({ "data": {}, "version": 2 }))).await;
    let data = json!({ "rows": [null, null, { "label": "tea" }] });
    assert_eq!(
        json!([stale["errorEvent"], stale["currentVersion"], stale["currentData"]]),
        json!(["VERSION_EXISTS", 2, data])
    );

    let write = |n: usize| {
        one(
            [&first, &second][n % 2],
            record("write", json!({ "path": format!("k{n}"), "data": n })),
        )
    };
    futures_util::future::join_all((0..10).map(write)).await;
    let read = one(&second, record("read", json!({}))).await;
    assert_eq!((&read["version"], read["data"].as_object().unwrap().len()), (&json!(12), 11));
    one(&first, record("delete", json!({}))).await;
    assert_eq!(one(&second, record("head", json!({}))).await["version"], -1);
    one(&second, record("write", json!({ "data": [1] }))).await;
    assert_eq!(
        one(&first, record("read", json!({}))).await,
        json!({ "success": true, "version": 1, "data": [1] })
    );
}

on_every_store!(records_have_versions_and_paths_on_every_node);

#[tokio::test]
async fn rpc_and_emit_reach_only_what_is_exposed() {
    let (_, served) = start().await;
    let rpc = |name, data| {
        one(&served, json!({ "topic": "rpc", "action": "make", "rpcName": name, "data": data }))
    };
    assert_eq!(rpc("Stock", json!({ "item": "a", "count": 6 })).await["data"], 6);
    assert_eq!(rpc("Total", Value::Null).await["data"], 6);
    assert_eq!(rpc("Audit", json!("a")).await["errorEvent"], "NO_RPC_PROVIDER");
    for (name, is_taken) in [("bell/rang", true), ("Stocked", false), ("Sold", false)] {
        let reply = one(&served, json!({ "topic": "event", "action": "emit", "eventName": name, "data": { "count": 1 } })).await;
        assert_eq!(reply["success"], is_taken, "{name}");
    }
}

#[tokio::test]
async fn one_malformed_item_stops_the_whole_batch() {
    let (_, served) = start().await;
    let good = record("write", json!({ "data": {} }));
    for bad in [
        record("write", json!({ "data": 1 })),
        record("read", json!({ "extra": 1 })),
        record("burn", json!({})),
    ] {
        assert_eq!(served.call("POST /api", json!({ "body": [good, bad] })).await.status, 400);
    }
    assert_eq!(one(&served, record("head", json!({}))).await["version"], -1);
}

#[tokio::test]
async fn no_path_does_harm() {
    let (_, served) = start().await;
    let mut random = fastrand::Rng::with_seed(7);
    let parts =
        ["a", ".", "[", "]", "0", "[3]", "[9999]", "[99999999999999999999]", "-1", "é", " ", "\0"];
    let generated: Vec<String> = (0..300)
        .map(|_| (0..random.usize(..7)).map(|_| parts[random.usize(..parts.len())]).collect())
        .collect();
    for path in generated.into_iter().chain(["a.".repeat(100_000), "[9999]".repeat(60)]) {
        let body = json!({ "body": [record("write", json!({ "path": path, "data": 1 })), record("delete", json!({}))] });
        assert!([200, 400].contains(&served.call("POST /api", body).await.status), "{path}");
    }
    let far = served
        .call(
            "POST /api",
            json!({ "body": [record("write", json!({ "path": "a[10000]", "data": 1 }))] }),
        )
        .await;
    assert!(far.status == 400 || far.json()["result"] == "FAILURE");
}

#[tokio::test]
async fn a_path_write_neither_wipes_a_record_nor_fills_the_store() {
    let (_, served) = start().await;
    let by_path = record("write", json!({ "path": "b", "data": 1 }));
    let odd =
        json!({ "body": [record("write", json!({ "data": { "KEY": 1 } })), by_path] }).to_string();
    assert_eq!(
        served.call("POST /api", odd.replace("KEY", r"\ud83d")).await.json()["body"][1]["success"],
        false
    );

    one(&served, record("write", json!({ "data": { "a": "x".repeat(1_000_000) } }))).await;
    let replies = served.call("POST /api", json!({ "body": vec![by_path; 40] })).await.ok().json();
    assert_eq!(
        json!([replies["body"][33]["success"], replies["body"][34]["success"]]),
        json!([true, false])
    );
}

#[tokio::test]
async fn items_that_fail_or_only_read_count_against_the_budget() {
    let (_, served) = start().await;
    let taken = async |item: Value, count: usize| {
        let replies =
            served.call("POST /api", json!({ "body": vec![item; count] })).await.ok().json();
        let is_spent = |reply: &Value| reply["error"].to_string().contains("one request writes");
        replies["body"].as_array().unwrap().iter().take_while(|reply| !is_spent(reply)).count()
    };
    // Each would make a record of 1.6 MB.
    assert_eq!(
        taken(record("write", json!({ "path": "[9999]".repeat(32), "data": 1 })), 100).await,
        21
    );
    one(&served, record("write", json!({ "data": { "a": "x".repeat(1_000_000) } }))).await;
    assert_eq!(taken(record("head", json!({})), 1000).await, 269);
}

#[tokio::test]
async fn a_request_of_slow_items_ends() {
    let gateway = gateway(
        &scan("http::shop").wait_timeout(Duration::from_millis(100)).start().await.unwrap(),
    );
    let served = Served::new(gateway.timeout(Duration::from_millis(300)).router()).await;
    let items = vec![json!({ "topic": "rpc", "action": "make", "rpcName": "Total" }); 1000];
    let answer =
        served.with("POST /api", &[("dewdrop-after", "99")], json!({ "body": items })).await;
    assert_mentions(&answer.json()["body"][30]["error"], &["have to start within 1.8s"]);
}

/// A path's write, on a tree.
fn set(within: &mut Value, steps: &[&str], value: Value) {
    let Some((step, rest)) = steps.split_first() else { return *within = value };
    let Some(index) = step.strip_prefix('[') else {
        *within = if within.is_object() { within.take() } else { json!({}) };
        return set(&mut within[&step[1..]], rest, value);
    };
    let index = index[..1].parse::<usize>().unwrap();
    let mut items = within.as_array().cloned().unwrap_or_default();
    items.resize(items.len().max(index + 1), Value::Null);
    set(&mut items[index], rest, value);
    *within = items.into();
}

#[tokio::test]
async fn a_path_write_changes_the_text_as_it_would_a_tree() {
    let (_, served) = start().await;
    let mut random = fastrand::Rng::with_seed(11);
    let steps = [".a", ".é\"", "[0]", "[2]"];
    let values = [json!(1), json!({}), json!([]), json!([{ "a": "]" }])];
    for _ in 0..40 {
        let mut tree = json!({ "a": [[], {}], "z": 0 });
        let mut items = vec![record("write", json!({ "data": tree }))];
        for _ in 0..6 {
            let path: Vec<_> = (0..random.usize(1..4)).map(|_| steps[random.usize(..4)]).collect();
            let value = &values[random.usize(..4)];
            set(&mut tree, &path, value.clone());
            items.push(record("write", json!({ "path": path.concat(), "data": value })));
        }
        items.push(record("read", json!({})));
        // With spaces between its tokens, which stay in the record.
        let replies =
            served.call("POST /api", format!("{:#}", json!({ "body": items }))).await.json();
        assert_eq!(replies["body"][7]["data"], tree, "{items:?}");
    }
}
