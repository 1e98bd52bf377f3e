//! Far more callers than a handler that takes 20 ms can serve.

use std::time::Duration;

use dewdrop::http::axum::{Router, routing::post};
use futures_util::future::join_all;
use serde_json::json;
use tokio::time::{Instant, timeout};

use super::Server;
use crate::http::Served;
use crate::support::Journal;

/// How many commands are answered, of those that 500 callers send in eight seconds. Each waits a
/// second at most.
async fn answered(served: &Served, name: &str) -> usize {
    let line = format!("POST ~/commands/{name}");
    let end = Instant::now() + Duration::from_secs(8);
    let caller = async |_| {
        let mut answered = 0;
        let mut pace = tokio::time::interval(Duration::from_millis(500));
        pace.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        while pace.tick().await < end {
            match timeout(Duration::from_secs(1), served.call(&line, "\"w\"")).await {
                Ok(answer) if answer.status == 200 => answered += 1,
                Ok(answer) => assert!(answer.status == 503 && answer.headers["retry-after"] == "1"),
                Err(_) => {}
            }
        }
        answered
    };
    join_all((0..500).map(caller)).await.into_iter().sum()
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the cap on memory that .ci/run sets"]
async fn most_commands_that_run_are_answered() {
    let journal = Journal::default();
    let calls = journal.clone();
    let ponder = async move || {
        calls.note("called");
        tokio::time::sleep(Duration::from_millis(20)).await;
    };
    let remote = Served::new(Router::new().route("/", post(ponder))).await;
    for name in ["Ponder", "Compute", "Remote"] {
        let server = Server::calling(&remote.url).await;
        let registration = json!({ "names": ["Remote"], "endpoint": remote.url });
        server.served.admin("POST ~/handlers/commands", registration).await.ok();
        let answered = answered(&server.served, name).await;
        let stored =
            server.served.call("POST ~/queries/Payments", "").await.json().as_u64().unwrap();
        let run = stored as usize + journal.entries().len();
        println!("{name}: {answered} of {run} answered");
        assert!(run > 0 && answered * 3 >= run * 2, "{name}: {answered} of {run} were answered");
    }
}
