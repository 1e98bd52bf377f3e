//! Commands for an aggregate that cannot keep up.

use std::time::Duration;

use dewdrop::http::axum::{Router, body::Body, http::Request};
use dewdrop::{Error, Handled, Intercepted, Interceptor};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use serde_json::json;
use tokio::time::{Instant, sleep, timeout};
use tower::ServiceExt;

use super::club::{self, Queue};
use super::{DEFAULT, Served, gateway};
use crate::support::{Backend, Journal, eventually, in_time, scan};

#[tokio::test]
async fn a_command_that_would_wait_too_long_is_refused_and_never_runs() {
    let backend = Backend::memory().await;
    let (builder, door, journal) = club::provide(backend.builder(club::MODULE));
    let app = builder.start().await.unwrap();
    let gateway = gateway(&app).max_wait(Duration::ZERO).timeout(Duration::from_secs(100));
    let served = Served::new(gateway.router()).await;
    let first = tokio::spawn(app.execute_command(Queue("w".into())));
    eventually(async || journal.entries().len() == 1).await;

    let mut calls: FuturesUnordered<_> =
        (0..20).map(|_| served.call("POST ~/commands/Queue", "\"w\"")).collect();
    for _ in 0..16 {
        let answer = in_time(calls.next()).await.unwrap();
        assert_eq!((answer.status, &answer.json()["code"]), (503, &json!("busy")));
        assert_eq!(answer.headers["retry-after"], "1");
    }
    let rpc = json!({ "topic": "rpc", "action": "make", "rpcName": "Queue", "data": "w" });
    let batch = served.call("POST /api", json!({ "body": [rpc, rpc] })).await;
    assert_eq!((batch.status, &batch.headers["retry-after"]), (503, &1.into()));
    let presence = json!({ "topic": "presence", "action": "query" });
    let partly = served.call("POST /api", json!({ "body": [presence, rpc] })).await.ok();
    assert_eq!(
        json!([partly.json()["result"], partly.json()["body"][1]["retryAfter"]]),
        json!(["PARTIAL_SUCCESS", 1])
    );

    // Neither other aggregates nor the program's own commands are refused.
    served.call("POST ~/commands/Award", "\"other\"").await.ok();
    let own = tokio::spawn(app.execute_command(Queue("w".into())));
    door.0.add_permits(100);
    calls.for_each(async |answer| drop(answer.ok())).await;
    first.await.unwrap().and(own.await.unwrap()).unwrap();
    assert_eq!((journal.entries().len(), backend.log().await.len()), (6, 7));
}

/// Notes when a command comes, and when its call ends or is dropped.
struct Watch(Journal);

impl Drop for Watch {
    fn drop(&mut self) {
        self.0.note("left");
    }
}

impl Interceptor for Watch {
    async fn intercept(&self, message: Intercepted<'_>) -> Result<Handled, Error> {
        let _call = message.payload::<Queue>().map(|_| {
            self.0.note("came");
            Self(self.0.clone())
        });
        Ok(message.proceed().await)
    }
}

#[tokio::test]
async fn a_command_whose_caller_has_gone_is_not_started() {
    let backend = Backend::memory().await;
    let calls = Journal::default();
    let (builder, door, journal) = club::provide(backend.builder(club::MODULE));
    let app = builder.intercept(Watch(calls.clone())).start().await.unwrap();
    let served = Served::new(gateway(&app).router()).await;
    let first = tokio::spawn(app.execute_command(Queue("w".into())));
    eventually(async || journal.entries().len() == 1).await;

    let rpc = json!({ "topic": "rpc", "action": "make", "rpcName": "Queue", "data": "w" });
    let batch = json!({ "body": [rpc, rpc] }).to_string();
    for (count, line, body) in [(2, "POST ~/commands/Queue", "\"w\""), (4, "POST /api", &batch)] {
        let socket = served.send(line, "user", body).await;
        eventually(async || calls.entries().len() == count).await;
        drop(socket);
        eventually(async || calls.entries().len() == count + 1).await;
    }
    door.0.add_permits(100);
    first.await.unwrap().unwrap();
    served.call("POST ~/commands/Queue", "\"w\"").await.ok();
    assert_eq!((journal.entries().len(), backend.log().await.len()), (2, 2));
}

/// Sends a command that takes 20 ms. There is no socket, so a test can run on a simulated clock.
async fn ponder(router: &Router, key: &str) -> bool {
    let request = Request::post(format!("{DEFAULT}/commands/Ponder")).header("x-api-key", key);
    let request = request.header("content-type", "application/json").body(Body::from("\"w\""));
    let status = router.clone().oneshot(request.unwrap()).await.unwrap().status();
    assert!(status == 200 || status == 503, "{status}");
    status == 200
}

/// 500 callers with one key send commands for ten seconds, which is time for 500. It gives how many
/// were answered within their `patience`.
async fn crowd(router: &Router, patience: Duration) -> usize {
    let end = Instant::now() + Duration::from_secs(10);
    let caller = async |number| {
        let mut answered = 0;
        sleep(Duration::from_millis(number)).await;
        while Instant::now() < end {
            match timeout(patience, ponder(router, "user")).await {
                Ok(true) => answered += 1,
                _ => sleep(Duration::from_millis(500)).await,
            }
        }
        answered
    };
    (0..500).map(caller).collect::<FuturesUnordered<_>>().collect::<Vec<_>>().await.iter().sum()
}

#[tokio::test(start_paused = true)]
async fn a_hasty_crowd_gets_the_handlers_whole_time() {
    let app = club::provide(scan(club::MODULE)).0.start().await.unwrap();
    let answered = crowd(&gateway(&app).router(), Duration::from_secs(1)).await;
    let stored = app.execute_query(club::Payments).await.unwrap() as usize;
    assert!(answered >= 450 && stored - answered <= 30, "{answered} of {stored} were answered");
}

#[tokio::test(start_paused = true)]
async fn a_user_who_keeps_a_queue_full_leaves_its_end_to_another() {
    let router = gateway(&club::provide(scan(club::MODULE)).0.start().await.unwrap()).router();
    let other = async {
        sleep(Duration::from_secs(1)).await;
        for _ in 0..5 {
            assert!(ponder(&router, "bob").await);
        }
    };
    tokio::join!(crowd(&router, Duration::from_secs(100)), other);
}
