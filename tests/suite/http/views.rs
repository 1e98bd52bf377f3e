//! A stored view's queries and readiness, over HTTP.

use serde_json::json;

use super::{Served, gateway};
use crate::support::{Backend, assert_mentions, eventually};
use crate::view::orders::{MODULE, placed, raised, store};

#[tokio::test]
async fn a_page_has_a_cursor_and_a_bad_one_is_the_callers_fault() {
    let app = Backend::memory().await.start(MODULE).await;
    let served = Served::new(gateway(&app).router()).await;
    store(&app, [1, 2, 3].map(|id| placed(id, 1, id.into()))).await;
    let page = async |cursor, limit| {
        let query = json!({ "customerId": 1, "cursor": cursor, "limit": limit });
        served.call("POST ~/queries/OrdersOf", query).await
    };
    let first = page(json!(null), 2).await.ok().json();
    assert_eq!(first["items"][0]["orderId"], 3);
    let last = page(first["next"].clone(), 2).await.ok().json();
    assert_eq!((&last["items"][0]["orderId"], &last["next"]), (&json!(1), &json!(null)));
    for (cursor, limit, advice) in
        [(json!("00"), 2, "damaged"), (json!(null), 10_001, "1 to 10000")]
    {
        let refused = page(cursor, limit).await;
        assert_eq!(refused.status, 400, "{}", refused.text);
        assert_mentions(refused.text, &[advice]);
    }
}

#[tokio::test]
async fn a_node_is_ready_once_its_views_have_caught_up_and_until_one_fails() {
    for has_tenants in [false, true] {
        let backend = Backend::memory().await;
        let start = async |runs| {
            let builder = backend
                .builder(MODULE)
                .run_processors(runs)
                .lease(std::time::Duration::from_secs(600));
            let builder = if has_tenants {
                builder.stream_prefix("{tenant}").tenants(["default"])
            } else {
                builder
            };
            builder.start().await.unwrap()
        };
        start(false).await.publish(placed(1, 1, 1)).await.unwrap();
        let app = start(false).await;
        let served = Served::new(gateway(&app).router()).await;
        let readiness = async || served.call("GET /health/ready", "").await.status;
        assert_eq!(readiness().await, 503);

        let _holder = start(true).await;
        app.ready().await.unwrap();
        assert_eq!(readiness().await, 200);

        app.publish(raised(1, i64::MAX)).await.unwrap();
        eventually(async || readiness().await == 503).await;
        assert_eq!(served.call("POST ~/queries/Total", "").await.status, 502);
    }
}
