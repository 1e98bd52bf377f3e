//! An aggregate's timeline, and its state at each revision.

use dewdrop::ExpectedRevision;
use serde_json::{Value, json};

use super::library::{Arranged, Shelf, ShelfId, lend, shelve};
use super::{Console, each};
use crate::http::shop::stock;
use crate::support::{Backend, Log, assert_mentions, eventually, scan};

on_every_store!(each_revision_has_its_state_and_its_changes);

/// Each change as its path, its value before, and its value after.
fn listed(changes: &Value) -> Value {
    let all = changes["items"].as_array().unwrap().iter();
    all.map(|one| json!([one["path"], one["before"], one["after"]])).collect()
}

async fn each_revision_has_its_state_and_its_changes(backend: Backend) {
    let console = Console::on(&backend).await;
    for number in 0..30 {
        console.app.execute_command(shelve(7, &format!("t{number}"))).await.unwrap();
    }
    for revision in [0, 13, 29] {
        let answer = console.get(&format!("state?stream=Shelf-no7&revision={revision}")).await;
        let state: Value = serde_json::from_str(answer["state"].as_str().unwrap()).unwrap();
        assert_eq!(state["titles"].as_array().unwrap().len() as u64, revision + 1);
        assert_eq!(json!([state["shelf"], state["serial"]]), json!([7, u64::MAX - revision - 1]));
        assert_eq!(
            listed(&answer["changes"])[0],
            json!([["titles", revision], null, format!("\"t{revision}\"")])
        );
    }
    let first = console.get("history?stream=Shelf-no7").await;
    assert_eq!(
        json!([first["aggregate"], first["lastRevision"], first["next"]]),
        json!(["Shelf", 29, 4])
    );
    // A slow machine may run out of time for the changes, which the next request has again.
    eventually(async || {
        let second = console.get("history?stream=Shelf-no7&from=4").await;
        assert_eq!(
            json!([each(&second["items"], "revision"), second["next"]]),
            json!([[4, 3, 2, 1, 0], null])
        );
        each(&each(&second["items"], "changes"), "count") == json!([2, 2, 2, 2, 2])
    })
    .await;
    for (query, status) in [
        ("revision=30", 404),
        ("revision=18446744073709551615", 404),
        ("revision=-1", 400),
        ("", 400),
    ] {
        let answer = console.send(&format!("GET state?stream=Shelf-no7&{query}")).await;
        assert_eq!(answer.status, status, "{query}: {}", answer.text);
    }
    assert_eq!(
        console.get("history?stream=Shelf-no8&from=18446744073709551615").await["items"],
        json!([])
    );
}

#[tokio::test]
async fn whatever_depends_on_a_personal_value_is_hidden_until_it_is_asked_for() {
    let log = Log::capture();
    let backend = Backend::memory().await;
    let console = Console::on(&backend).await;
    for title in ["a", "b", "c"] {
        console.app.execute_command(shelve(1, title)).await.unwrap();
    }
    for (title, reader) in [("a", "ann"), ("b", "ann"), ("c", "bob")] {
        console.app.execute_command(lend(1, title, reader)).await.unwrap();
    }
    // The last revision is then read from a snapshot, which has the values in it.
    let store = backend.open().await;
    eventually(async || {
        let slot = store.read_slot("snapshot", "Shelf-no1").await.unwrap();
        slot.is_some_and(|slot| {
            serde_json::from_slice::<Value>(&slot.data).unwrap()["revision"] == 5
        })
    })
    .await;
    console.app.execute_command(shelve(1, "d")).await.unwrap();
    let everything = async |query: &str| {
        let mut text = console.get(&format!("history?stream=Shelf-no1{query}")).await.to_string();
        for revision in 0..7 {
            for route in ["state", "event"] {
                let path = format!("{route}?stream=Shelf-no1&revision={revision}{query}");
                text += &console.get(&path).await.to_string();
            }
        }
        text
    };
    assert!(!everything("").await.contains("MARKED") && !log.text().contains("an admin"));
    let paths = async |revision: u8| {
        let answer = console.get(&format!("state?stream=Shelf-no1&revision={revision}")).await;
        assert_eq!(answer["hasPersonalValues"], true);
        each(&answer["changes"]["items"], "path")
    };
    assert_eq!(paths(4).await, json!([["titles", 0], ["loans_by_reader"]]));
    assert_eq!(
        paths(5).await,
        json!([["titles", 0], ["last_reader"], ["greeting"], ["loans_by_reader"]])
    );
    assert_eq!(paths(6).await, json!([["titles", 0], ["serial"]]));

    assert_mentions(everything("&reveal=true").await, &["Dear MARKED-ann", "Dear MARKED-bob"]);
    assert_mentions(log.text(), &["an admin has asked to see personal values"]);
    console.app.erase("ann").await.unwrap();
    let revealed = everything("&reveal=true").await;
    assert!(revealed.contains("MARKED-bob") && !revealed.contains("MARKED-ann"), "{revealed}");
    assert!(!log.text().contains("MARKED"));
}

#[tokio::test]
async fn a_sealed_value_is_revealed_only_in_its_tenant_and_until_it_is_erased() {
    let builder = super::library(&Backend::memory().await).stream_prefix("{tenant}");
    let console = Console::start(builder.tenants(["acme", "default"])).await;
    for tenant in ["acme", "default"] {
        console.app.tenant(tenant).unwrap().execute_command(lend(1, "a", "ann")).await.unwrap();
    }
    let event = console.get("event?stream=default.Shelf-no1&revision=0").await;
    assert_eq!(event["tags"], json!([["title", "a"]]));
    let sealed =
        serde_json::from_str::<Value>(event["json"].as_str().unwrap()).unwrap()["reader"].take();
    let reveal = async |tenant: &str, body: &Value| {
        console.served.admin(&format!("POST /admin/tenants/{tenant}/reveal"), body).await
    };
    assert_eq!(reveal("default", &sealed).await.ok().json()["json"], "\"MARKED-ann\"");
    assert_eq!(reveal("acme", &sealed).await.status, 400);
    let cut = json!({ "$sealed": sealed["$sealed"].as_str().unwrap()[..60] });
    for wrong in [cut, json!({ "$sealed": "}" }), json!({ "$sealed": null }), json!([])] {
        assert_eq!(reveal("default", &wrong).await.status, 400, "{wrong}");
    }
    console.app.tenant("default").unwrap().erase("ann").await.unwrap();
    assert_eq!(
        reveal("default", &sealed).await.ok().json(),
        json!({ "isErased": true, "json": null })
    );
}

#[tokio::test]
async fn a_stream_with_no_state_still_has_a_timeline_and_says_why() {
    let backend = Backend::memory().await;
    let console = Console::start(
        scan("http::shop").scan("suite::http::console::library").store(backend.open().await),
    )
    .await;
    console.app.execute_command(stock("a/../b", 1)).await.unwrap();
    backend.write_raw("Other-1", "Noted", "not JSON", "{}").await;
    backend.write_raw("Shelf-no2", "Shelved", "{}", "{}").await;
    backend.write_raw("Shelf-no3", "Shelved", r#"{"shelf":3}"#, "{}").await;
    let large = json!({ "shelf": 4, "title": "x".repeat(1 << 20) }).to_string();
    backend.write_raw("Shelf-no4", "Shelved", &large, "{}").await;
    for (stream, why) in [
        ("Item-a%2F..%2Fb", "add `#[derive(serde::Serialize)]` to `suite::http::shop::Item`"),
        ("Other-1", "no aggregate of this program"),
        ("Shelf-no2", "its id can be read neither"),
        ("Shelf-no3", "missing field `title`"),
        ("Shelf-no4", "the limit is 1048576"),
    ] {
        let history = console.get(&format!("history?stream={stream}")).await;
        assert_eq!(each(&history["items"], "changes"), json!([null]), "{stream}");
        console.get(&format!("event?stream={stream}&revision=0")).await;
        assert_mentions(
            console.send(&format!("GET state?stream={stream}&revision=0")).await.text,
            &[why],
        );
    }
}

#[tokio::test]
async fn a_change_to_a_list_names_the_items_that_changed() {
    let console = Console::on(&Backend::memory().await).await;
    let cases = [
        ("aaa", "baa", r#"[0] "a" "b""#),
        ("ab", "bb", r#"[0] "a" "b""#),
        ("abc", "bc", r#"[0] "a" -"#),
        ("abc", "bcd", r#"[0] "a" -, [2] - "d""#),
        ("abcde", "axcye", r#"[1] "b" "x", [3] "d" "y""#),
        ("abx", "bay", r#"[2] "x" "y", [] - -"#),
        ("abc", "cdba", r#"[1] - "d", [] - -"#),
        ("ab", "ab", ""),
    ];
    for (number, (before, after, expected)) in (0..).zip(cases) {
        let shelf = ShelfId(number);
        let arranged =
            |titles: &str| Arranged { shelf, titles: titles.chars().map(String::from).collect() };
        let events = (arranged(before), arranged(after));
        console.app.append::<Shelf>(shelf, ExpectedRevision::Any, events).await.unwrap();
        let changes =
            console.get(&format!("state?stream=Shelf-{shelf}&revision=1")).await["changes"].take();
        let text = |change: &Value| {
            let [before, after] =
                ["before", "after"].map(|side| change[side].as_str().unwrap_or("-"));
            format!("{} {before} {after}", json!(change["path"].as_array().unwrap()[1..]))
        };
        let found: Vec<_> = changes["items"].as_array().unwrap().iter().map(text).collect();
        assert_eq!(found.join(", "), expected, "{before} to {after}");
    }
}

#[tokio::test]
async fn a_handlers_panic_is_shown_only_with_the_personal_values() {
    let backend = Backend::memory().await;
    let console = Console::on(&backend).await;
    console.app.execute_command(lend(1, "Emma", "ann")).await.unwrap();
    let payload =
        String::from_utf8_lossy(backend.log().await[0].data.payload()).replace("Emma", "fatal");
    backend.write_raw("Shelf-no1", "Lent", &payload, "{}").await;
    let hidden = console.send("GET state?stream=Shelf-no1&revision=1").await;
    assert!(hidden.status == 403 && !hidden.text.contains("MARKED"), "{}", hidden.text);
    let revealed = console.send("GET state?stream=Shelf-no1&revision=1&reveal=true").await;
    assert_mentions(revealed.text, &["MARKED-ann cannot have it"]);
}
