//! Tags that are added or changed once events are stored.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::SystemTime;

use dewdrop::prelude::*;
use dewdrop::store::{Append, EventData};
use dewdrop::{ErrorKind, Position};
use dewdrop_testkit::{Call, Fault, FaultyStore, Gate};

use super::school::{self, define, enrol, failure, post, taken};
use crate::support::{Backend, Log, assert_mentions, scan};

on_tag_stores!(
    a_new_tag_covers_the_past_through_upcasters_and_aliases,
    two_releases_see_each_others_events,
    indexing_resumes_and_holds_up_no_other_command,
    an_event_that_cannot_be_read_stops_only_the_decisions_that_need_it,
);

/// One release of a program whose event has a name. `Count` replies with how many events have a name.
macro_rules! release {
    ($module:ident, #[$event:meta], #[$tag:meta] $($rest:item)*) => {
        mod $module {
            use super::*;

            #[$event]
            pub struct Named {
                #[$tag]
                pub name: String,
            }

            #[decision_model]
            #[derive(Default)]
            struct Uses {
                #[tag]
                name: String,
                count: u32,
            }

            #[decision_model]
            impl Uses {
                #[event_handler]
                fn named(&mut self, _: &Named) {
                    self.count += 1;
                }
            }

            #[command]
            pub struct Count {
                pub name: String,
            }

            #[decision]
            fn count(_: &Count, #[model] uses: &Uses) -> Reply<u32, ()> {
                Reply::new(uses.count, ())
            }

            $($rest)*
        }
    };
}

release!(exact, #[event], #[tag]);
// These two have the same source but for the function's body.
release!(lower, #[event], #[tag(with = fold)] fn fold(text: &str) -> String { text.to_lowercase() });
release!(first, #[event], #[tag(with = fold)] fn fold(text: &str) -> String { text.chars().take(1).collect() });
release!(upcast, #[event(name = "Titled", alias = "Named", version = 2)], #[tag]
    #[upcaster(event = Named, from = 1)]
    fn with_title(old: serde_json::Value) -> Named {
        Named { name: format!("Dr {}", old["name"].as_str().unwrap()) }
    }
);
release!(subtle, #[event], #[tag(with = fold)]
    pub static IS_CHANGED: AtomicBool = AtomicBool::new(false);
    fn fold(text: &str) -> String {
        if IS_CHANGED.load(Ordering::Relaxed) { text.replace("Bob", "Robert") } else { text.into() }
    }
);

macro_rules! count {
    ($app:expr, $module:ident, $name:literal) => {
        $app.execute_command($module::Count { name: $name.into() }).await.map(Committed::into_reply)
    };
}

async fn start(backend: &Backend, release: &str) -> Dewdrop {
    backend.start(&format!("decision::indexing::{release}")).await
}

/// Stores enrolments with no tags, in the courses `c0` to `c9` in turn.
pub async fn write_past(backend: &Backend, count: usize) {
    let store = backend.open().await;
    for first in (0..count).step_by(5000) {
        let event = |n: usize| {
            let payload = format!(r#"{{"course":"c{}","student":{n}}}"#, n % 10);
            EventData::new(Uuid::new_v4(), "Enrolled", SystemTime::now(), payload.as_bytes(), b"{}")
        };
        let events = (first..count.min(first + 5000)).map(event).collect();
        store.append(Arc::new(Append::new("Old-1", ExpectedRevision::Any, events))).await.unwrap();
    }
}

async fn a_new_tag_covers_the_past_through_upcasters_and_aliases(backend: Backend) {
    for name in ["Ann", "ann", "Ann"] {
        backend.write_raw("Old-1", "Named", &format!(r#"{{"name":"{name}"}}"#), "{}").await;
    }
    assert_eq!(count!(start(&backend, "exact").await, exact, "Ann").unwrap(), 2);
    assert_eq!(count!(start(&backend, "lower").await, lower, "ANN").unwrap(), 3);
    assert_eq!(count!(start(&backend, "first").await, first, "Alf").unwrap(), 2);
    let app = start(&backend, "upcast").await;
    app.publish(upcast::Named { name: "Dr Ann".into() }).await.unwrap();
    assert_eq!(
        (count!(app, upcast, "Dr Ann").unwrap(), count!(app, upcast, "Ann").unwrap()),
        (3, 0)
    );
}

async fn two_releases_see_each_others_events(backend: Backend) {
    let (old, new) = (start(&backend, "exact").await, start(&backend, "lower").await);
    for round in 1..=4 {
        old.publish(exact::Named { name: "Ann".into() }).await.unwrap();
        assert_eq!(count!(new, lower, "ann").unwrap(), 2 * round - 1);
        new.publish(lower::Named { name: "Ann".into() }).await.unwrap();
        assert_eq!(count!(old, exact, "Ann").unwrap(), 2 * round);
    }
    assert_eq!(count!(start(&backend, "lower").await, lower, "ANN").unwrap(), 8);
    assert_eq!(count!(start(&backend, "exact").await, exact, "Ann").unwrap(), 8);
}

async fn indexing_resumes_and_holds_up_no_other_command(backend: Backend) {
    let store = FaultyStore::around(backend.open().await);
    // A node with no processors writes no slot but the index's pages, once its store is set up.
    let builder = || scan(school::MODULE).store(store.clone()).run_processors(false);
    builder().start().await.unwrap().ready().await.unwrap();
    write_past(&backend, 9000).await;
    let writes_before = store.calls(Call::WriteSlot);
    let gate = Gate::new();
    store.inject(Call::WriteSlot, 4, Fault::Hold(gate.clone()));
    let app = builder().start().await.unwrap();
    gate.reached().await;
    let waiting = futures_util::future::join_all((0..9000).map(|_| taken(&app, "c3")));
    tokio::select! {
        biased;
        _ = waiting => panic!("a decision has used an incomplete index"),
        () = async {
            post(&app, "x", 5).await;
            app.execute_command(school::transfer("x", "x", 1)).await.unwrap();
            app.publish(school::enrolled("c3", 1)).await.unwrap();
        } => {}
    }
    drop(app);

    let app = builder().start().await.unwrap();
    app.ready().await.unwrap();
    assert_eq!(
        store.calls(Call::WriteSlot) - writes_before,
        5 + 1,
        "only the lost page is written again"
    );
    assert_eq!(taken(&app, "c3").await, 901);

    // An older release goes on writing, more than a query reads past.
    write_past(&backend, 5000).await;
    assert_eq!((taken(&app, "c3").await, taken(&app, "c4").await), (1401, 1400));
}

async fn an_event_that_cannot_be_read_stops_only_the_decisions_that_need_it(backend: Backend) {
    backend.write_raw("Old-1", "Enrolled", r#"{"course":7}"#, "{}").await;
    let app = backend.start(school::MODULE).await;
    define(&app, "a", 1).await;
    let error = failure(app.execute_command(enrol("a", 1)).await);
    assert_eq!(error.kind(), ErrorKind::Decoding);
    assert_mentions(
        error,
        &["cannot index the tags of `Enrolled`", "revision 0 of stream \"Old-1\""],
    );
    assert_eq!(app.ready().await.unwrap_err().kind(), ErrorKind::Decoding);
    let signed_up = app.execute_command(school::SignUp { user: 1, email: "ann".into() }).await;
    assert_eq!(signed_up.unwrap().position(), Position::from(3));
}

#[tokio::test]
async fn a_change_that_no_sample_shows_is_found_in_the_stored_events() {
    let backend = Backend::memory().await;
    start(&backend, "subtle").await.publish(subtle::Named { name: "Bob".into() }).await.unwrap();
    subtle::IS_CHANGED.store(true, Ordering::Relaxed);
    let error = failure(count!(start(&backend, "subtle").await, subtle, "Robert"));
    assert_mentions(error, &["`Named`", "#[tag(version = ..)]"]);
}

#[tokio::test]
async fn progress_is_logged() {
    let backend = Backend::memory().await;
    write_past(&backend, 3000).await;
    let log = Log::capture();
    backend.start(school::MODULE).await.ready().await.unwrap();
    assert_mentions(log.text(), &["indexing tags: 0% done", "indexing tags: done", "Enrolled"]);
}
