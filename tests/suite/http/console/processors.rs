//! What the console says of processors and views, and what it does to them.

use serde_json::json;

use super::library::shelve;
use super::{Console, at, each, library, named, with_clock};
use crate::http::start;
use crate::support::{Backend, Journal, assert_mentions, eventually};

/// One model of each kind that has rows.
mod rows {
    use dewdrop::Table;
    use dewdrop::prelude::*;
    use dewdrop::sql::SqliteTransaction;

    use super::super::library::{Shelf, Shelved};

    macro_rules! model {
        ($name:ident $options:tt $($reset:item)?) => {
            #[read_model $options]
            #[stream(Shelf)]
            #[derive(Default)]
            struct $name;

            #[read_model]
            impl $name {
                #[event_handler]
                fn shelved(&self, _: &Shelved, _: &SqliteTransaction) {}

                $($reset)?
            }
        };
    }

    model!(Fixed());
    model!(Resettable () #[reset_handler] fn reset(&self, _: &SqliteTransaction) {});
    model!(Inline (inline) #[reset_handler] fn reset(&self, _: &SqliteTransaction) {});

    #[dewdrop_cache(stored)]
    #[derive(Default)]
    struct Book {
        #[primary_cache_key]
        title: String,
    }

    #[dewdrop_cache]
    impl Book {
        #[event_handler]
        fn shelved(&mut self, _: &Shelved) {}
    }

    #[read_model]
    #[stream(Shelf)]
    #[derive(Default)]
    struct Books {
        #[dewdrop_cache]
        rows: Table<String, Book>,
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_action_is_offered_exactly_if_it_works() {
    let backend = Backend::sqlite_file().await;
    let console = Console::start(library(&backend).scan("suite::http::console::processors")).await;
    console.app.execute_command(shelve(1, "Emma")).await.unwrap();
    let processors = console.get("processors").await["items"].take();
    let kinds = [
        "stored view",
        "SQL model",
        "inline SQL model",
        "SQL model",
        "saga",
        "processor",
        "outbox",
    ];
    assert_eq!(each(&processors, "kind"), json!(kinds));
    for one in processors.as_array().unwrap() {
        let reset = ["start", "time", "position"].iter().position(|to| one["reset"] == *to);
        assert_eq!(one["whyNoReset"].is_string(), reset.is_none());
        for (step, is_offered) in [
            ("stop", one["canStop"] == true),
            ("start", one["canStop"] == true),
            ("reset", reset >= Some(0)),
            ("reset?time=2020-01-01T00:00:00Z", reset >= Some(1)),
            ("reset?position=1", reset >= Some(2)),
        ] {
            let name = one["name"].as_str().unwrap();
            let answer = console.send(&format!("POST processors/{name}/{step}")).await;
            assert_eq!(answer.status == 200, is_offered, "{name} {step}: {}", answer.text);
        }
    }
    let map = console.get("map").await;
    assert_eq!(named(&map["nodes"], "Books")["kind"], "stored view");
    assert_eq!(
        map["outcomes"],
        json!([["Lend", "Lent"], ["Remind", "Arranged"], ["Shelve", "Shelved"]])
    );
}

#[tokio::test]
async fn a_reset_goes_to_a_time_or_a_position() {
    let (builder, clock) = with_clock(library(&Backend::memory().await));
    let console = Console::start(builder).await;
    for (second, title) in [(0, "a"), (1, "b"), (2, "c")] {
        clock.set(at(second));
        console.app.execute_command(shelve(1, title)).await.unwrap();
    }
    for target in ["time=2030-01-01T00:00:01Z", "position=2"] {
        console.caught_up("mail").await;
        console.send(&format!("POST processors/mail/reset?{target}")).await.ok();
    }
    for wrong in [
        "time=yesterday",
        "time=2030-01-01T00:00:01Z&position=1",
        "position=9",
        "time=2030-01-01T00:00:03Z",
    ] {
        assert_eq!(console.send(&format!("POST processors/mail/reset?{wrong}")).await.status, 400);
    }
    console.caught_up("mail").await;
    let mut mailed = console.switches.mailed.entries();
    mailed.sort();
    assert_eq!(mailed, ["a", "b", "b", "c", "c", "c"]);
}

#[tokio::test]
async fn a_views_generations_are_listed_with_their_progress() {
    use crate::view::generations::{builder, first};
    let backend = Backend::memory().await;
    let old = builder(&backend, "first", &Journal::default()).start().await.unwrap();
    for points in 0..4 {
        old.publish(first::Scored { player: 1, points }).await.unwrap();
    }
    old.processor("Scores").unwrap().caught_up().await.unwrap();
    let new = builder(&backend, "doubled", &Journal::default()).run_processors(false);
    let console = Console::start(new).await;
    let generations = async || console.processor("Scores").await["generations"].take();
    eventually(async || each(&generations().await, "position") == json!(["0", "4"])).await;
    let generations = generations().await;
    assert_eq!(each(&generations, "isOwn"), json!([true, false]));
    assert_eq!(each(&generations, "replayUntil"), json!(["4", null]));
    assert_eq!(generations[1]["nodes"].as_array().unwrap().len(), 1);
    let view = console.processor("Scores").await;
    assert_eq!(json!([view["state"], view["progress"]]), json!(["unowned", 0.0]));
    old.processor("Scores").unwrap().stop().await.unwrap();
    console.finds("warning", "Another release's generation of Scores is stopped").await;
}

#[tokio::test]
async fn models_in_memory_say_how_far_they_are() {
    let console = Console::start(crate::support::scan("http::shop")).await;
    console.app.execute_command(crate::http::shop::stock("a", 1)).await.unwrap();
    console.app.execute_query(crate::http::shop::Total).await.unwrap();
    let model = console.get("overview").await["models"][0].take();
    assert_eq!(
        json!([model["name"], model["position"]]),
        json!(["suite::http::shop::Totals", "1"])
    );
}

#[tokio::test]
async fn scripts_control_processors_and_get_the_map() {
    let (app, served) = start().await;
    for (step, is_stopped) in [("stop", true), ("reset", true), ("start", false)] {
        served
            .admin(&format!("POST /admin/tenants/default/processors/receiving/{step}"), "")
            .await
            .ok();
        assert_eq!(
            app.processor("receiving").unwrap().status().await.unwrap().is_stopped(),
            is_stopped
        );
    }
    assert_eq!(
        served.admin("POST /admin/tenants/default/processors/nobody/stop", "").await.status,
        404
    );
    let map = served.admin("GET /admin/tenants/default/map.mmd", "").await.ok().text;
    assert_mentions(
        map,
        &[
            "flowchart LR",
            "n0[\"aggregate: Item\"]",
            "n1[\"command: Audit\"]",
            "n1 --> n0",
            "processor: receiving",
            "read model: Totals",
        ],
    );
}
