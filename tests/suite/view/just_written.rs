//! Queries that follow their callers' writes, and so are answered from the commit that they wait for.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use dewdrop::Table;
use dewdrop::prelude::*;
use futures_util::future::join_all;

use super::{sql, tables_in};
use crate::processor::brisk;
use crate::support::{Backend, Log as Captured, eventually};

on_table_stores!(each_caller_reads_its_own_write, a_handler_that_reads_again_sees_one_state);

log!();

#[creation_event]
struct Counted {
    counter: u32,
    count: u32,
}

#[event]
struct Dropped {
    counter: u32,
}

#[dewdrop_cache(stored)]
#[derive(Default)]
struct Counter {
    #[primary_cache_key]
    counter: u32,
    count: u32,
}

#[dewdrop_cache]
impl Counter {
    #[event_handler]
    fn counted(&mut self, event: &Counted) {
        self.count = event.count;
    }

    #[event_handler(remove)]
    fn dropped(&mut self, _: &Dropped) {}
}

/// The counts of these counters, with a read for each.
struct Counts(Vec<u32>);

#[read_model]
#[stream(Log)]
#[derive(Default)]
struct Counters {
    #[dewdrop_cache]
    rows: Table<u32, Counter>,
}

#[read_model]
impl Counters {
    #[query_handler]
    async fn counts(&self, query: &Counts, runs: Inject<Arc<AtomicUsize>>) -> Vec<Option<u32>> {
        runs.fetch_add(1, SeqCst);
        let mut counts = Vec::new();
        for counter in &query.0 {
            counts.push(self.rows.get(counter).await.map(|row| row.count));
        }
        counts
    }
}

async fn start(backend: &Backend) -> (Dewdrop, Arc<AtomicUsize>) {
    let runs = Arc::<AtomicUsize>::default();
    (backend.builder("view::just_written").provide(runs.clone()).start().await.unwrap(), runs)
}

async fn each_caller_reads_its_own_write(backend: Backend) {
    let (app, runs) = start(&backend).await;
    let callers = (0..8).map(async |counter| {
        for count in 1..=30 {
            let is_dropped = count % 7 == 0;
            match count {
                // Too many rows for a commit that is kept in memory.
                15 => {
                    let others = (100..700).map(|counter| Counted { counter, count });
                    store(&app, others.chain([Counted { counter, count }]).collect::<Vec<_>>())
                        .await
                }
                _ if is_dropped => store(&app, Dropped { counter }).await,
                _ => store(&app, Counted { counter, count }).await,
            }
            let counts = app.execute_query(Counts(vec![counter])).await.unwrap();
            assert_eq!(counts, [(!is_dropped).then_some(count)]);
        }
    });
    join_all(callers).await;
    assert_eq!(runs.load(SeqCst), 240);
}

async fn a_handler_that_reads_again_sees_one_state(backend: Backend) {
    let both = |count| [1, 2].map(|counter| Counted { counter, count }).to_vec();
    // Only a query that has had to wait starts over, so it may take several tries to see one.
    eventually(async || {
        let (app, runs) = start(&backend).await;
        store(&app, both(0)).await;
        app.execute_query(Counts(vec![1])).await.unwrap();
        for count in 1..=5 {
            store(&app, both(count)).await;
            let (counts, ()) =
                tokio::join!(app.execute_query(Counts(vec![1, 2])), store(&app, both(count + 100)));
            let counts = counts.unwrap();
            assert!(counts[0] == counts[1] && counts[0] >= Some(count), "{counts:?}");
        }
        app.shutdown().await.unwrap();
        assert!(runs.load(SeqCst) <= 7, "a handler starts over once at most");
        runs.load(SeqCst) == 7
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn rows_that_cannot_be_written_fail_no_command_of_the_same_commit() {
    let backend = Backend::sqlite_file().await;
    let (app, _) = start(&backend).await;
    store(&app, Counted { counter: 1, count: 0 }).await;
    app.execute_query(Counts(vec![1])).await.unwrap();
    let rows = &tables_in(&backend).await[0];
    let refusal = "BEGIN SELECT RAISE(ABORT, 'not today'); END";
    sql(&backend, &format!("CREATE TRIGGER meddle BEFORE UPDATE ON {rows} {refusal}")).await;
    let callers = (0..16).map(async |_| {
        for count in 1..=50 {
            store(&app, Counted { counter: 1, count }).await;
        }
    });
    join_all(callers).await;
    assert!(app.execute_query(Counts(vec![1])).await.is_err());
    sql(&backend, "DROP TRIGGER meddle").await;
    eventually(async || app.execute_query(Counts(vec![1])).await.ok() == Some(vec![Some(50)]))
        .await;
    assert_eq!(backend.log().await.len(), 801);
}

#[tokio::test]
async fn a_checkpoint_that_a_lease_renewal_has_moved_is_no_lost_write() {
    let log = Captured::capture();
    let backend = Backend::memory().await;
    let builder = brisk(backend.builder("view::just_written"));
    let app = builder.provide(Arc::<AtomicUsize>::default()).start().await.unwrap();
    store(&app, Counted { counter: 1, count: 1 }).await;
    app.execute_query(Counts(vec![1])).await.unwrap();
    let passed = backend.write_raw("Other-1", "Other", "{}", "{}").await;
    let slots = backend.open().await;
    let mark = format!(r#""mark":{{"position":{passed}}}"#);
    eventually(async || {
        let states = slots.list_slots("processor", "Counters", 1).await.unwrap();
        String::from_utf8_lossy(&states[0].data).contains(&mark)
    })
    .await;
    store(&app, Counted { counter: 1, count: 2 }).await;
    assert_eq!(app.execute_query(Counts(vec![1])).await.unwrap(), [Some(2)]);
    assert!(!log.text().contains("gone back"), "{}", log.text());
}
