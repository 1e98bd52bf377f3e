//! Personal values in requests and answers, and the route that erases.

use serde_json::{Value, json};
use tokio::io::AsyncReadExt;

use super::{Served, gateway, until};
use crate::personal::clinic::{CLINIC, admit};
use crate::personal::members::{MEMBERS, name};
use crate::personal::raw;
use crate::support::{Backend, Journal, assert_mentions, scan};

const ERASE: &str = "POST /admin/tenants/default/erasures";

#[tokio::test]
async fn a_request_names_the_subject_and_an_answer_has_the_value_or_null() {
    let backend = Backend::memory().await;
    let app = backend.start(MEMBERS).await;
    let served = Served::new(gateway(&app).router()).await;
    let send = async |name: Value| {
        let body = json!({"memberId": "a", "name": name});
        served.with("POST ~/commands/Name", &[("idempotency-key", "k")], body).await
    };
    let whole = json!({"subject": "a", "value": "MARKED"});
    assert_eq!(send(whole.clone()).await.ok().json(), "MARKED");
    let stored: Value = serde_json::from_slice(backend.log().await[0].data.payload()).unwrap();
    let wrong = [
        json!("MARKED"),
        json!(["a", "MARKED"]),
        json!({"value": "MARKED"}),
        json!({"subject": "", "value": "MARKED"}),
        json!({"subject": "a", "value": ["MARKED"]}),
        Value::Null,
        stored["name"].clone(),
    ];
    for name in wrong {
        let answer = send(name).await;
        assert!(answer.status == 400 && !answer.text.contains("MARKED"), "{}", answer.text);
    }
    let events = async || {
        let history = served.call("GET ~/aggregate/a/events", "").await.ok().json();
        let mut live = served.open("GET ~/live/events?after=0", &[], "").await;
        (history["items"][0]["payload"]["name"].clone(), until(&mut live, "memberId").await)
    };
    let (name, live) = events().await;
    assert!(name == "MARKED" && live.contains(r#""name":"MARKED""#), "{name} {live}");
    let mut roll = served.open("GET ~/live/queries/Roll?payload={}", &[], "").await;
    until(&mut roll, r#"["MARKED"]"#).await;

    let subject = json!({"subject": "a"});
    assert_eq!(served.call(ERASE, &subject).await.status, 403);
    assert_eq!(served.admin(ERASE, json!({"subject": ""})).await.status, 400);
    served.admin(ERASE, &subject).await.ok();
    until(&mut roll, r#"["-"]"#).await;
    let (name, live) = events().await;
    assert!(name.is_null() && live.contains(r#""name":null"#), "{name} {live}");
    assert_eq!(send(whole).await.ok().json(), Value::Null);
}

#[tokio::test]
async fn the_console_shows_no_value_and_no_key() {
    let backend = Backend::memory().await;
    let builder = scan(CLINIC).store(backend.open().await).provide(Journal::default());
    let app = builder.start().await.unwrap();
    let served = Served::new(gateway(&app).router()).await;
    app.execute_command(admit()).await.unwrap();
    for name in ["Billing", "dewdrop-outbox", "post"] {
        app.processor(name).unwrap().caught_up().await.unwrap();
    }
    let keys = raw::secrets(&backend).await;
    served.admin(ERASE, json!({"subject": "ann"})).await.ok();
    let pages =
        ["events", "dead-letters/post", "dead-letters/dewdrop-outbox", "sagas/Billing", "timers"];
    let mut text = String::new();
    for page in pages {
        text += &served.admin(&format!("GET /admin/tenants/default/{page}"), "").await.ok().text;
    }
    assert_mentions(&text, &["$sealed", "dewdrop:SubjectErased"]);
    assert!(!text.contains("MARKED") && !keys.iter().any(|key| text.contains(key)), "{text}");
}

/// The node keeps a large event's encoding for as long as any reader has yet to take it.
#[tokio::test]
async fn a_stalled_reader_keeps_no_erased_value_for_others() {
    let app = scan(MEMBERS).start().await.unwrap();
    let served = Served::new(gateway(&app).router()).await;
    app.execute_command(name("a", &"MARKED".repeat(200_000))).await.unwrap();
    let mut stalled = served.send("GET ~/live/events?after=0", "user", "").await;
    let mut start = [0; 4096];
    stalled.read_exact(&mut start).await.unwrap();
    assert_mentions(String::from_utf8_lossy(&start), &["MARKED"]);
    app.erase("a").await.unwrap();
    let mut live = served.open("GET ~/live/events?after=0", &[], "").await;
    assert!(!until(&mut live, r#""name":null"#).await.contains("MARKED"));
}
