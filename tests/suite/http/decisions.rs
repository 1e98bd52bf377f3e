//! A decision's command is called like any other.

use dewdrop::prelude::*;
use serde_json::json;

use super::{BOB, Served, gateway};
use crate::decision::school::{self, Seats};
use crate::support::{assert_mentions, scan};

#[command(expose)]
struct Book {
    course: String,
}

#[event(expose)]
struct Booked {
    course: String,
}

#[decision]
fn book(
    command: &Book,
    #[model] seats: &Seats,
) -> Result<Reply<u32, (school::Enrolled, Booked)>, &'static str> {
    let events = (school::enrolled(&command.course, 1), Booked { course: command.course.clone() });
    if seats.taken < seats.capacity { Ok(Reply::new(seats.taken + 1, events)) } else { Err("full") }
}

#[tokio::test]
async fn a_decision_has_the_route_keys_and_errors_of_a_command() {
    let app = scan("http::decisions").start().await.unwrap();
    let served = Served::new(gateway(&app).prometheus().router()).await;
    school::define(&app, "a", 3).await;
    let body = json!({"course": "a"});
    for is_duplicate in ["false", "true"] {
        for (seat, caller) in (1..).zip([("x-api-key", "user"), BOB]) {
            let answer = served
                .with("POST ~/commands/Book", &[caller, ("idempotency-key", "k")], &body)
                .await
                .ok();
            assert_eq!(
                (answer.json(), answer.headers["dewdrop-duplicate"].to_str().unwrap()),
                (json!(seat), is_duplicate)
            );
        }
        let own = app.execute_command(Book { course: "a".into() }).idempotency_key("k").await;
        assert_eq!(own.unwrap().into_reply(), 3, "no caller can take the program's key");
    }
    let full = served.call("POST ~/commands/Book", &body).await;
    assert_eq!(full.status, 422, "{}", full.text);
    let long = served.call("POST ~/commands/Book", json!({"course": "x".repeat(5000)})).await;
    assert_eq!(long.status, 400, "{}", long.text);
    let forged = served.call("POST ~/events/Booked", &body).await;
    assert_eq!(forged.status, 403, "{}", forged.text);

    let metrics = served.admin("GET /metrics", "").await.ok().text;
    let names = [
        "dewdrop_commands_total{type=\"Book\",outcome=\"rejected\"}",
        "dewdrop_command_batch_size_count{aggregate=\"Book\"}",
        "dewdrop_model_cache_total{model=\"Seats\",outcome=\"hit\"}",
        "dewdrop_tag_index_lag{event=\"Enrolled\"",
    ];
    assert_mentions(metrics, &names);

    let map = served.admin("GET /admin/tenants/default/map.mmd", "").await.ok().text;
    let node = |label: &str| {
        let line = map.lines().find(|line| line.contains(&format!("\"{label}\""))).expect(&map);
        line.trim().split('[').next().unwrap().to_owned()
    };
    let path = [
        "command: Book",
        "decision: book",
        "event: Enrolled",
        "decision model: Seats",
        "decision: book",
    ]
    .map(node);
    for pair in path.windows(2) {
        assert_mentions(&map, &[&format!("{} --> {}", pair[0], pair[1])]);
    }
}
