//! Who gets in, and how far.

use std::time::Duration;

use dewdrop::http::{Access, Action, Gateway};
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{Served, gateway, start};
use crate::support::{eventually, scan};

#[tokio::test]
async fn a_gateway_is_closed_until_opened_and_open_is_not_admin() {
    let (app, keyed) = start().await;
    let closed = Served::new(Gateway::new(app.clone()).router()).await;
    let open = Served::new(Gateway::new(app).open().router()).await;
    for line in
        ["POST ~/queries/Total", "POST /api", "POST /api/auth", "GET /health/live", "GET /console"]
    {
        assert_eq!(closed.call(line, "{}").await.status, 401, "{line}");
    }
    for key in ["", "use", "user2"] {
        assert_eq!(keyed.with("POST ~/queries/Total", &[("x-api-key", key)], "").await.status, 401);
    }
    open.call("POST ~/queries/Total", "").await.ok();
    keyed.with("GET /health/ready", &[("x-api-key", "")], "").await.ok();
    for line in [
        "GET /console",
        "GET /console/page.js",
        "GET /metrics",
        "GET /admin/tenants/default/events",
        "POST ~/handlers/events",
        "GET /v1/handlers/events",
    ] {
        assert_eq!(
            (open.call(line, "{}").await.status, keyed.call(line, "{}").await.status),
            (401, 403),
            "{line}"
        );
    }
    // This is `x:admin`.
    let password = ("authorization", "Basic eDphZG1pbg==");
    keyed.with("GET /console", &[password, ("x-api-key", "")], "").await.ok();
    assert_eq!(
        keyed
            .with(
                "POST /admin/tenants/default/processors/receiving/stop",
                &[password, ("x-api-key", "")],
                ""
            )
            .await
            .status,
        403
    );
}

#[tokio::test]
async fn a_caller_stays_in_its_tenant() {
    let app = scan("http::shop")
        .stream_prefix("{tenant}")
        .tenants(["acme", "globex"])
        .start()
        .await
        .unwrap();
    let served = Served::new(gateway(&app).api_key("acme", Access::tenant("acme")).router()).await;
    let acme = ("x-api-key", "acme");
    let stock = json!({ "item": "a", "count": 2 });
    served.with("POST /v1/contexts/acme/commands/Stock?context=globex", &[acme], &stock).await.ok();
    for other in ["globex", "nobody"] {
        assert_eq!(
            served
                .with(&format!("POST /v1/contexts/{other}/commands/Stock"), &[acme], &stock)
                .await
                .status,
            403
        );
    }
    let presence = json!({ "body": [{ "topic": "presence", "action": "query" }] });
    assert_eq!(
        served.with("POST /api", &[acme, ("dewdrop-tenant", "globex")], presence).await.status,
        403
    );
    for (tenant, total) in [("acme", "2"), ("globex", "0")] {
        assert_eq!(
            served.admin(&format!("POST /v1/contexts/{tenant}/queries/Total"), "").await.ok().text,
            total
        );
    }
    served.admin("PUT /admin/tenants/initech", "").await.ok();
    served.admin("DELETE /admin/tenants/globex", "").await.ok();
    assert_eq!(
        served.admin("GET /admin/tenants", "").await.json()["items"],
        json!(["acme", "initech"])
    );
    assert_eq!(served.admin("POST /v1/contexts/globex/queries/Total", "").await.status, 404);
}

#[tokio::test]
async fn tokens_hold_on_every_node_until_they_expire_and_a_hook_refuses_single_items() {
    let (app, other) = start().await;
    let node = |lifetime| {
        Gateway::new(app.clone())
            .authenticator(async |given| {
                (given.auth_data()?["password"] == "right")
                    .then(|| Access::tenant("default").user("bo"))
            })
            .authorize(|access, action, name| {
                action != Action::WriteRecord || Some(name) == access.user_name()
            })
            .token_lifetime(lifetime)
            .router()
    };
    let served = Served::new(node(Duration::from_secs(600))).await;
    let brief = Served::new(node(Duration::from_millis(200))).await;
    assert_eq!(served.call("POST /api/auth", json!({ "password": "wrong" })).await.status, 401);
    let token =
        served.call("POST /api/auth", json!({ "password": "right" })).await.ok().json()["token"]
            .take();
    other.with("POST ~/queries/Total", &[("x-api-key", token.as_str().unwrap())], "").await.ok();
    assert_eq!(served.call("POST /api/auth", json!({ "token": token })).await.status, 401);

    let write =
        |name| json!({ "topic": "record", "action": "write", "recordName": name, "data": {} });
    let answer = served
        .call("POST /api", json!({ "token": token, "body": [write("bo"), write("ada")] }))
        .await
        .ok()
        .json();
    assert_eq!(
        (&answer["result"], &answer["body"][1]["errorEvent"]),
        (&json!("PARTIAL_SUCCESS"), &json!("MESSAGE_DENIED"))
    );
    let token =
        brief.call("POST /api/auth", json!({ "password": "right" })).await.ok().json()["token"]
            .take();
    eventually(async || {
        brief.call("POST /api", json!({ "token": token, "body": [write("bo")] })).await.status
            == 401
    })
    .await;
}

#[tokio::test]
async fn large_and_slow_bodies_are_refused_and_cors_is_off_until_configured() {
    let (app, plain) = start().await;
    let served = Served::new(
        gateway(&app).timeout(Duration::from_millis(50)).allow_origin("https://a.example").router(),
    )
    .await;
    for (length, status) in [(1_u64 << 40, "HTTP/1.1 413"), (10, "HTTP/1.1 408")] {
        let mut socket = tokio::net::TcpStream::connect(&served.url[7..]).await.unwrap();
        let mut line = [0; 12];
        let head = format!(
            "POST /v1/contexts/default/commands HTTP/1.1\r\nhost: a\r\nx-api-key: user\r\ncontent-length: {length}\r\n\r\n"
        );
        socket.write_all(head.as_bytes()).await.unwrap();
        socket.read_exact(&mut line).await.unwrap();
        assert_eq!(String::from_utf8_lossy(&line), status);
    }
    for (node, origin, is_allowed) in [
        (&plain, "https://a.example", false),
        (&served, "https://a.example", true),
        (&served, "https://b.example", false),
    ] {
        let answer = node.with("POST ~/queries/Total", &[("origin", origin)], "").await;
        assert_eq!(answer.headers.contains_key("access-control-allow-origin"), is_allowed);
    }
}
