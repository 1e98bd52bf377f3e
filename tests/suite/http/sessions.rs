//! Signing in and out, and the end of live streams.

use std::time::Duration;

use dewdrop::Dewdrop;
use dewdrop::http::{Access, Credentials, Gateway, axum};
use serde_json::{Value, json};

use super::{Served, until};
use crate::support::{Backend, in_time};

on_every_store!(a_revoked_token_is_refused_on_every_node_and_its_streams_end);

const NO_KEY: (&str, &str) = ("x-api-key", "");

/// An open gateway, on which anyone can sign in with the password `right`.
fn gateway(app: &Dewdrop) -> Gateway {
    let by_password = async |given: Credentials| {
        let data = given.auth_data().filter(|data| data["password"] == "right")?;
        Some(Access::tenant("default").user(data["username"].as_str()?))
    };
    Gateway::new(app.clone()).open().authenticator(by_password).timeout(Duration::from_secs(1))
}

async fn sign_in(served: &Served, credentials: Value) -> String {
    let answer = served.with("POST /api/auth", &[NO_KEY], credentials).await.ok();
    answer.json()["token"].as_str().unwrap().to_owned()
}

async fn status_with(served: &Served, token: &str) -> u16 {
    served.with("GET ~/openapi.json", &[("x-api-key", token)], "").await.status
}

async fn open_stream(served: &Served, token: &str) -> reqwest::Response {
    let mut stream = served.open(&format!("GET ~/live/events?token={token}"), &[NO_KEY], "").await;
    until(&mut stream, "\n\n").await;
    stream
}

async fn assert_ends(mut stream: reqwest::Response) {
    while in_time(stream.chunk()).await.unwrap().is_some() {}
}

#[tokio::test]
async fn an_open_gateway_refuses_wrong_credentials_and_takes_none() {
    let app = Backend::memory().await.start("http::shop").await;
    let served = Served::new(gateway(&app).router()).await;
    let wrong = json!({ "username": "ada", "password": "wrong" });
    assert_eq!(served.with("POST /api/auth", &[NO_KEY], &wrong).await.status, 401);
    let batch = json!({ "authData": wrong, "body": [{ "topic": "presence", "action": "query" }] });
    assert_eq!(served.with("POST /api", &[NO_KEY], batch).await.status, 401);
    let basic = [NO_KEY, ("authorization", "Basic eDp5")];
    assert_eq!(served.with("GET ~/openapi.json", &basic, "").await.status, 401);
    assert_eq!(status_with(&served, "a guess").await, 401);
    assert_eq!(status_with(&served, "").await, 200);
    assert_eq!(status_with(&served, &sign_in(&served, json!({})).await).await, 200);

    // With nothing to check them against, credentials are meant for something else.
    let unguarded =
        Served::new(Gateway::new(app).open().api_key("k", Access::admin()).router()).await;
    assert_eq!(status_with(&unguarded, "a proxy's").await, 200);
    sign_in(&unguarded, wrong).await;
    let wrong_key = json!({ "apiKey": "K" });
    assert_eq!(unguarded.with("POST /api/auth", &[NO_KEY], wrong_key).await.status, 401);
}

async fn a_revoked_token_is_refused_on_every_node_and_its_streams_end(backend: Backend) {
    let first = gateway(&backend.start("http::shop").await);
    let handle = first.handle();
    let first = Served::new(first.router()).await;
    let second = Served::new(gateway(&backend.start("http::shop").await).router()).await;
    let mut tokens = Vec::new();
    for user in ["ada", "ada", "ada", "bob", "bob"] {
        tokens.push(sign_in(&first, json!({ "username": user, "password": "right" })).await);
    }
    let statuses = async || {
        futures_util::future::join_all(tokens.iter().map(|one| status_with(&second, one))).await
    };
    let stream = open_stream(&second, &tokens[1]).await;

    for _ in 0..2 {
        let signed_out =
            first.with("POST /api/auth/revoke", &[("x-api-key", &tokens[0])], "").await;
        assert_eq!(signed_out.status, 204);
    }
    let cut_off = [("x-api-key", &tokens[1][..40])];
    assert_eq!(first.with("POST /api/auth/revoke", &cut_off, "").await.status, 400);
    assert_eq!(statuses().await, [401, 200, 200, 200, 200]);
    assert_eq!(handle.revoke_tokens_of("default", "ada").await.unwrap(), 2);
    assert!(handle.revoke_token(&tokens[3]).await.unwrap());
    assert!(!handle.revoke_token(&tokens[3]).await.unwrap());
    assert_eq!(statuses().await, [401, 401, 401, 401, 200]);
    assert_ends(stream).await;
}

#[tokio::test]
async fn ending_the_streams_lets_a_graceful_shutdown_finish() {
    let app = Backend::memory().await.start("http::shop").await;
    let gateway = gateway(&app);
    let handle = gateway.handle();
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let served = Served::at(format!("http://{}", listener.local_addr().unwrap()), None);
    let (stop, stopped) = tokio::sync::oneshot::channel::<()>();
    let server = axum::serve(listener, gateway.router())
        .with_graceful_shutdown(async { drop(stopped.await) });
    let server = tokio::spawn(server.into_future());
    let stream = open_stream(&served, "").await;

    handle.end_streams();
    assert_eq!(served.with("GET ~/live/events", &[NO_KEY], "").await.status, 503);
    assert_eq!(status_with(&served, "").await, 200);
    drop(stop);
    in_time(server).await.unwrap().unwrap();
    assert_ends(stream).await;
    app.shutdown().await.unwrap();
}
