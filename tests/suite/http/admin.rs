//! The routes behind the console.

use serde_json::json;

use super::shop::{Reserved, Total, stock};
use super::{Served, gateway, start};
use crate::support::{Backend, assert_mentions, eventually};

async fn the_log_is_paged_searched_and_traced_to_its_causes(backend: Backend) {
    let app = backend.start("http::shop").await;
    let served = Served::new(gateway(&app).router()).await;
    let get = async |path: &str| {
        served.admin(&format!("GET /admin/tenants/default/{path}"), "").await.ok().json()
    };
    for count in 1..=60 {
        app.execute_command(stock(["a", "b"][count as usize % 2], count)).await.unwrap();
    }
    let first = get("events").await;
    let second = get(&format!("events?from={}", first["next"].as_str().unwrap())).await;
    assert_eq!(
        json!([first["items"][49]["payload"], second["items"][0]["payload"], second["next"]]),
        json!([r#"{"count":11}"#, r#"{"count":10}"#, null])
    );
    for (path, count) in [
        ("events?stream=Item-a", 30),
        ("events?search=:37", 1),
        ("streams", 2),
        ("streams?search=M-B", 1),
    ] {
        assert_eq!(get(path).await["items"].as_array().unwrap().len(), count, "{path}");
    }

    served.call("POST ~/events/Delivered", json!({ "item": "c" })).await.ok();
    eventually(async || app.execute_query(Total).await.unwrap() == 1840).await;
    let id = get("events").await["items"][0]["metadata"]["correlationId"].take();
    let tree = get(&format!("correlations/{}", id.as_str().unwrap())).await["items"].take();
    assert_eq!(
        json!([tree[0]["type"], tree[0]["cause"], tree[1]["cause"]]),
        json!(["Delivered", null, tree[0]["id"]])
    );
}

on_every_store!(the_log_is_paged_searched_and_traced_to_its_causes);

#[tokio::test]
async fn scripts_control_processors_and_get_the_map() {
    let (app, served) = start().await;
    for (step, is_stopped) in [("stop", true), ("reset", true), ("start", false)] {
        served
            .admin(&format!("POST /admin/tenants/default/processors/receiving/{step}"), "")
            .await
            .ok();
        assert_eq!(
            app.processor("receiving").unwrap().status().await.unwrap().is_stopped(),
            is_stopped
        );
    }
    assert_eq!(
        served.admin("POST /admin/tenants/default/processors/nobody/stop", "").await.status,
        404
    );
    let map = served.admin("GET /admin/tenants/default/map.mmd", "").await.ok().text;
    assert_mentions(
        map,
        &[
            "flowchart LR",
            "n0[\"aggregate: Item\"]",
            "n1[\"command: Audit\"]",
            "n1 --> n0",
            "processor: receiving",
            "read model: Totals",
        ],
    );
}

#[tokio::test]
async fn open_sagas_and_their_deadlines_are_listed() {
    let (app, served) = start().await;
    app.publish(Reserved { item: "a".into() }).await.unwrap();
    app.processor("Hold").unwrap().caught_up().await.unwrap();
    let saga = served.admin("GET /admin/tenants/default/sagas/Hold", "").await.ok().json()["items"]
        [0]
    .take();
    assert_eq!(
        json!([saga["associations"], saga["deadlines"][0][0]]),
        json!([[["item", "a"]], "release"])
    );
    assert_eq!(
        served.admin("GET /admin/tenants/default/timers", "").await.ok().json()["items"][0]["name"],
        "release"
    );
}
