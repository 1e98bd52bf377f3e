//! Searching the log, and tracing causes in it.

use dewdrop::ExpectedRevision;
use serde_json::json;

use super::library::{Shelf, ShelfId, Shelved, lend, shelve};
use super::{Console, at, each, library, with_clock};
use crate::http::shop::{Total, stock};
use crate::http::{Served, gateway};
use crate::support::{Backend, eventually};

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

on_every_store!(the_log_is_paged_searched_and_traced_to_its_causes, filters_all_have_to_match);

async fn filters_all_have_to_match(backend: Backend) {
    let (builder, clock) = with_clock(library(&backend));
    let console = Console::start(builder).await;
    // One event a second, on three shelves in turn. Every tenth is a loan.
    for number in 0..60 {
        clock.set(at(number.into()));
        let (shelf, title) = (number % 3, format!("t:{}", number % 4));
        match number % 10 {
            0 => drop(console.app.execute_command(lend(shelf, &title, "ann")).await.unwrap()),
            _ => drop(console.app.execute_command(shelve(shelf, &title)).await.unwrap()),
        }
    }
    let seconds = async |query: &str| {
        let times = each(&console.get(&format!("events?{query}")).await["items"], "time");
        let second = |time: &serde_json::Value| time.as_str().unwrap()[17..19].parse().unwrap();
        times.as_array().unwrap().iter().map(second).collect::<Vec<u32>>()
    };
    let minute = "2030-01-01T00:00";
    type IsWanted = fn(&u32) -> bool;
    let cases: [(String, IsWanted); _] = [
        ("type=Lent".into(), |n| n % 10 == 0),
        ("type=Lent&stream=Shelf-no1".into(), |n| n % 10 == 0 && n % 3 == 1),
        ("type=Lent&category=Other".into(), |_| false),
        ("tag=title:t:2".into(), |n| n % 4 == 2),
        ("tag=title:t:2&type=Shelved&search=NO0".into(), |n| n % 12 == 6 && n % 10 != 0),
        (format!("since={minute}:20Z&until={minute}:25Z&category=Shelf"), |n| {
            (20..=25).contains(n)
        }),
        (format!("tag=title:t:1&until={minute}:30Z"), |n| n % 4 == 1 && *n <= 30),
        ("until=2029-01-01T00:00:00Z".into(), |_| false),
    ];
    for (query, is_wanted) in cases {
        assert_eq!(
            seconds(&query).await,
            (0..60).rev().filter(is_wanted).collect::<Vec<_>>(),
            "{query}"
        );
    }
    for wrong in ["tag=title", "tag=reader:MARKED-ann", "tag=none:a", "since=soon"] {
        assert_eq!(console.send(&format!("GET events?{wrong}")).await.status, 400, "{wrong}");
    }
    assert_eq!(console.get("program").await["tags"], json!(["title"]));

    let tail = format!("after={}", console.get("events").await["start"].as_str().unwrap());
    assert_eq!(seconds(&tail).await, [0; 0]);
    console.app.execute_command(shelve(1, "new")).await.unwrap();
    assert_eq!(seconds(&tail).await, [59]);
}

#[tokio::test]
async fn far_events_are_found_by_tag_and_time_at_once_and_by_correlation_when_asked() {
    let backend = Backend::memory().await;
    let (builder, clock) = with_clock(library(&backend).run_processors(false));
    let console = Console::start(builder).await;
    let first = console.app.execute_command(shelve(1, "rare")).await.unwrap();
    for _ in 0..70 {
        console.app.execute_command(shelve(1, "rare")).await.unwrap();
    }
    clock.set(at(100));
    let common = vec![Shelved { shelf: ShelfId(2), title: "common".into() }; 20_100];
    console.app.append::<Shelf>(ShelfId(2), ExpectedRevision::Any, common).await.unwrap();
    console.app.execute_subsequent_command(shelve(3, "last"), &first).await.unwrap();

    for query in ["tag=title:rare", "until=2030-01-01T00:00:50Z"] {
        let page = console.get(&format!("events?{query}")).await;
        let rest =
            console.get(&format!("events?{query}&from={}", page["next"].as_str().unwrap())).await;
        let ends = json!([
            page["items"][0]["position"],
            rest["items"][0]["position"],
            rest["items"][20]["position"],
            rest["next"]
        ]);
        assert_eq!(ends, json!(["71", "21", "1", null]), "{query}");
    }
    // The burst of events comes within the margin for clocks that differ.
    assert_eq!(
        console.get("events?until=2030-01-01T00:01:39Z").await["items"][0]["position"],
        "71"
    );
    assert_eq!(console.get("events?tag=title:common").await["items"][0]["position"], "20171");
    for (reach, count, is_complete) in [("", 1, false), ("30000", 2, true)] {
        let tree =
            console.get(&format!("correlations/{}?reach={reach}", first.correlation_id())).await;
        assert_eq!(
            json!([tree["items"].as_array().unwrap().len(), tree["isComplete"]]),
            json!([count, is_complete])
        );
    }
    assert_eq!(console.send("GET correlations/a?reach=2000001").await.status, 400);
}

#[tokio::test]
async fn a_quiet_tenants_tail_ends_among_a_busy_ones_events() {
    let builder = library(&Backend::memory().await).stream_prefix("{tenant}").run_processors(false);
    let console = Console::start(builder.tenants(["acme", "default"])).await;
    let events = vec![Shelved { shelf: ShelfId(2), title: "busy".into() }; 20_100];
    let acme = console.app.tenant("acme").unwrap();
    acme.append::<Shelf>(ShelfId(2), ExpectedRevision::Any, events).await.unwrap();
    let tail = console.get("events?after=20000").await;
    assert_eq!(json!([tail["items"], tail["next"]]), json!([[], null]));
    // This node runs no processor, which is no trouble to a tenant that has no work.
    assert_eq!(console.get("overview").await["verdict"], "ok");
}
