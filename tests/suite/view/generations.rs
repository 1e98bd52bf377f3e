//! A view that changes between releases.

use std::time::{Duration, SystemTime};

use dewdrop::__private::{Clock, TestApp};
use dewdrop::prelude::*;
use dewdrop::{Builder, Table};

use super::{generations_in, tables_in};
use crate::processor::brisk;
use crate::support::{Backend, Journal, Log, assert_mentions, eventually};

on_table_stores!(
    two_releases_run_side_by_side_and_going_back_finds_the_old_rows,
    a_generation_that_no_node_has_run_for_a_day_is_dropped,
);

/// One release of the view `Scores`. Each part is given as tokens, so that two can differ in one.
macro_rules! release {
    ($module:ident, [$($option:tt)*] [$($event:tt)*] [$($stream:tt)*] [$($field:tt)*] [$($factor:tt)*] [$($item:tt)*] [$($query:tt)*]) => {
        pub mod $module {
            use super::*;

            #[creation_event($($event)*)]
            pub struct Scored {
                pub player: u8,
                pub points: i64,
            }

            #[dewdrop_cache(stored)]
            #[derive(Default)]
            struct Score {
                #[primary_cache_key]
                player: u8,
                #[index]
                points: i64,
                $($field)*
            }

            #[dewdrop_cache]
            impl Score {
                #[event_handler]
                fn scored(&mut self, event: &Scored, journal: Inject<Journal>) {
                    journal.note(event.points);
                    self.points += event.points * $($factor)*;
                }
            }

            pub struct Total;

            #[read_model($($option)*)]
            #[stream(Scored)]
            $($stream)*
            #[derive(Default)]
            struct Scores {
                #[dewdrop_cache]
                rows: Table<u8, Score>,
            }

            #[read_model]
            impl Scores {
                #[query_handler]
                async fn total(&self, _: &Total) -> i64 {
                    self.rows.find()$($query)*.sum(Score::POINTS).await
                }
            }

            $($item)*
        }
    };
}

release!(first, [] [] [] [] [1] [] []);
release!(doubled, [] [] [] [] [2] [] []);
release!(new_query, [] [] [] [] [1] [] [.limit(5)]);
release!(new_version, [version = 2] [] [] [] [1] [] []);
release!(new_stream, [] [] [#[stream(name = "Other")]] [] [1] [] []);
release!(new_field, [] [] [] [extra: u8,] [1] [] []);
release!(new_index, [] [] [] [#[index] extra: u8,] [1] [] []);
release!(unset_condition, [] [] [] [#[cfg(not(test))] extra: u8,] [1] [] []);
release!(upcast, [] [version = 2] [] [] [1] [
    #[upcaster(event = Scored, from = 1)]
    fn up(old: Scored) -> Scored { old }
] []);
release!(other_upcast, [] [version = 2] [] [] [1] [
    #[upcaster(event = Scored, from = 1)]
    fn up(old: Scored) -> Scored { Scored { points: 0, ..old } }
] []);
release!(own_handler, [] [] [] [] [1] [
    #[read_model]
    impl Scores {
        #[event_handler]
        fn scored(&mut self, _: &Scored) {}
    }
] []);
release!(line_break, [] [] [] [] ["a
b".len() as i64] [] []);
release!(no_line_break, [] [] [] [] ["ab".len() as i64] [] []);
release!(compact, [] [] [] [extra: Option<Vec<u8>>] [
    vec!(1).into_iter().map(|one| match one { 0 => 0, _ => i64::max(one, 1) }).sum::<i64>()
] [] []);
release!(formatted, [] [] [] [
    /// A comment.
    #[allow(dead_code)]
    extra: Option<
        Vec<u8>,
    >,
] [
    vec![1,].into_iter().map(|one| {
        match one {
            0 => { 0 }
            // Another comment.
            _ => {
                i64::max(one, 1,)
            },
        }
    }).sum::<i64>()
] [] []);

pub fn builder(backend: &Backend, release: &str, journal: &Journal) -> Builder {
    brisk(backend.builder(&format!("view::generations::{release}"))).provide(journal.clone())
}

#[tokio::test]
async fn only_a_change_to_what_makes_the_rows_is_a_new_generation() {
    let backend = Backend::memory().await;
    let changes = [
        ("first", true),
        ("new_query", false),
        ("doubled", true),
        ("new_version", true),
        ("new_stream", true),
        ("new_field", true),
        ("new_index", true),
        ("unset_condition", false),
        ("upcast", true),
        ("other_upcast", true),
        ("own_handler", true),
        ("line_break", true),
        ("no_line_break", true),
        ("compact", true),
        ("formatted", false),
        ("first", false),
    ];
    for (release, is_new) in changes {
        let before = generations_in(&backend).await.len();
        builder(&backend, release, &Journal::default()).start().await.unwrap();
        assert_eq!(generations_in(&backend).await.len() - before, usize::from(is_new), "{release}");
    }
}

async fn two_releases_run_side_by_side_and_going_back_finds_the_old_rows(backend: Backend) {
    let journal = Journal::default();
    let old = builder(&backend, "first", &journal).start().await.unwrap();
    let score = async |app: &Dewdrop, player| {
        app.publish(first::Scored { player, points: 1 }).await.unwrap()
    };
    let writes = async {
        for number in 1..=100 {
            score(&old, number % 7).await;
            assert_eq!(old.execute_query(first::Total).await.unwrap(), i64::from(number));
        }
    };
    let deploy = async {
        eventually(async || journal.entries().len() > 20).await;
        let new = builder(&backend, "doubled", &Journal::default()).start().await.unwrap();
        new.ready().await.unwrap();
        new
    };
    let ((), new) = tokio::join!(writes, deploy);
    new.publish(doubled::Scored { player: 1, points: 1 }).await.unwrap();
    assert_eq!(new.execute_query(doubled::Total).await.unwrap(), 202);
    old.ready().await.unwrap();
    assert_eq!(old.execute_query(first::Total).await.unwrap(), 101);

    old.shutdown().await.unwrap();
    new.publish(doubled::Scored { player: 1, points: 50 }).await.unwrap();
    let journal = Journal::default();
    let back = builder(&backend, "first", &journal).start().await.unwrap();
    assert_eq!(back.execute_query(first::Total).await.unwrap(), 151);
    assert_eq!(journal.entries(), ["50"]);
}

async fn on_day(backend: &Backend, release: &str, day: f64) -> (Dewdrop, Clock) {
    let clock = Clock::manual(at(day));
    let builder =
        TestApp::with_clock(builder(backend, release, &Journal::default()), clock.clone());
    (builder.start().await.unwrap(), clock)
}

fn at(day: f64) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_hours(24).mul_f64(20_000.0 + day)
}

async fn a_generation_that_no_node_has_run_for_a_day_is_dropped(backend: Backend) {
    let (old, old_clock) = on_day(&backend, "first", 0.0).await;
    old.publish(first::Scored { player: 1, points: 3 }).await.unwrap();
    assert_eq!(old.execute_query(first::Total).await.unwrap(), 3);
    let store = backend.open().await;
    let slots = async || store.list_slots("view", "", 10).await.unwrap();
    let started = slots().await;
    // A node that still runs keeps its generation, however long ago it started.
    old_clock.set(at(5.0));
    eventually(async || slots().await != started).await;

    // No other generation is ready yet.
    let stalled = TestApp::with_clock(
        builder(&backend, "new_field", &Journal::default()),
        Clock::manual(at(9.0)),
    );
    let stalled = stalled.run_processors(false).start().await.unwrap();
    assert_mentions(stalled.ready().await.unwrap_err(), &["no node runs it"]);
    stalled.shutdown().await.unwrap();
    let (new, clock) = on_day(&backend, "doubled", 5.9).await;
    new.ready().await.unwrap();
    assert_eq!(slots().await.len(), 3);

    clock.set(at(6.1));
    eventually(async || slots().await.len() == 2).await;
    assert!(slots().await.iter().all(|slot| slot.key != started[0].key));
    let processors = store.list_slots("processor", "Scores#", 10).await.unwrap();
    assert_eq!(processors.iter().filter(|slot| slot.key.starts_with("Scores#")).count(), 2);
    if !backend.url.is_empty() {
        assert_eq!(tables_in(&backend).await.len(), 4);
    }
    assert_eq!(new.execute_query(doubled::Total).await.unwrap(), 6);

    // The old node was only frozen, and builds its rows again.
    old_clock.set(at(6.2));
    assert_eq!(old.execute_query(first::Total).await.unwrap(), 3);
}

#[tokio::test]
async fn a_removed_view_is_warned_of_and_dropped_once_it_is_retired() {
    let backend = Backend::sqlite_file().await;
    on_day(&backend, "first", 0.0).await.0.shutdown().await.unwrap();
    let log = Log::capture();
    let start = async |retired: &[&str], day| {
        let builder = backend.builder("bank").retired(retired.iter().copied());
        TestApp::with_clock(builder, Clock::manual(at(day))).start().await.unwrap();
        tables_in(&backend).await.len()
    };
    assert_eq!(start(&[], 2.0).await, 2);
    assert_mentions(log.text(), &["the stored view `Scores`", ".retired("]);
    assert_eq!(start(&["Scores"], 0.5).await, 2);
    assert_eq!(start(&["Scores"], 2.0).await, 0);
}
