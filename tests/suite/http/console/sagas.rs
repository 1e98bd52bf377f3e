//! Finding a saga, and what it waits for.

use dewdrop::store::{ExpectedVersion, SlotChange};
use serde_json::json;

use super::library::lend;
use super::{Console, each};
use crate::http::shop::Reserved;
use crate::http::start;
use crate::support::{Backend, assert_mentions, eventually};

on_every_store!(a_saga_is_found_by_any_association_and_shows_what_it_has_not_sent);

async fn a_saga_is_found_by_any_association_and_shows_what_it_has_not_sent(backend: Backend) {
    let console = Console::on(&backend).await;
    for title in ["Emma", "Kim"] {
        console.app.execute_command(lend(1, title, "ann")).await.unwrap();
    }
    console.caught_up("loans").await;
    let closed = console.switches.desk.lock().await;
    console.app.execute_command(lend(2, "1", "bob")).await.unwrap();
    let found =
        async |query: &str| console.get(&format!("sagas/loans?{query}")).await["items"].take();
    eventually(async || found("").await.as_array().unwrap().len() == 3).await;
    for (query, count) in
        [("value=Kim", 1), ("value=1", 3), ("value=1&property=shelf", 2), ("value=K", 0)]
    {
        assert_eq!(found(query).await.as_array().unwrap().len(), count, "{query}");
    }

    let id = found("value=2").await[0]["id"].take();
    let id = id.as_str().unwrap();
    let saga = console.get(&format!("sagas/loans/{id}")).await;
    assert_eq!(saga["associations"], json!([["title", "1"], ["shelf", "2"]]));
    assert_eq!(
        json!([each(&saga["unsent"], "name"), saga["unsent"][0]["payload"]]),
        json!([["Remind"], r#"[2,"1"]"#])
    );
    assert_eq!(saga["deadlines"][0][0], "overdue");
    assert_mentions(&saga["state"], &["$sealed"]);
    assert_eq!(
        console.get(&format!("sagas/loans/{}", saga["sequence"].as_str().unwrap())).await,
        saga
    );
    let timers = console.get("timers").await["items"].take();
    assert_eq!(timers[2]["saga"], json!({ "id": id, "association": ["title", "1"] }));
    for wrong in [format!("loans/{id}0"), "loans/%00".to_owned(), format!("mail/{id}")] {
        assert_eq!(console.send(&format!("GET sagas/{wrong}")).await.status, 404, "{wrong}");
    }

    drop(closed);
    eventually(async || console.get(&format!("sagas/loans/{id}")).await["unsent"] == json!([]))
        .await;
}

#[tokio::test]
async fn a_list_goes_on_past_more_ended_sagas_than_one_request_reads() {
    let backend = Backend::memory().await;
    let console = Console::on(&backend).await;
    console.app.execute_command(lend(1, "Emma", "ann")).await.unwrap();
    console.caught_up("loans").await;
    let ended = |number: u32| {
        let record = json!({ "handled": {}, "sagas": [], "outbox": [], "lastWork": dewdrop::Uuid::nil(), "spent": [] });
        SlotChange::write(
            "saga:loans",
            format!("{number:032x}"),
            ExpectedVersion::Any,
            record.to_string().into(),
        )
    };
    backend.open().await.change_slots((0..20_000).map(ended).collect()).await.unwrap();
    let first = console.get("sagas/loans").await;
    assert_eq!(first["items"], json!([]));
    let second =
        console.get(&format!("sagas/loans?from={}", first["next"].as_str().unwrap())).await;
    assert_eq!(
        json!([second["items"][0]["associations"][0], second["next"]]),
        json!([["title", "Emma"], null])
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
