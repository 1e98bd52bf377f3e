//! A view never skips an event, and never answers from rows that it cannot vouch for.

use std::time::Duration;

use dewdrop::{ErrorKind, Position, ProcessorOptions};

use super::orders::{GetOrder, MODULE, Renumbered, Total, placed, raised, store};
use super::{sql, tables_in};
use crate::processor::brisk;
use crate::support::{Backend, WithoutTransactions, assert_mentions, eventually, scan};

on_table_stores!(
    an_event_that_does_not_decode_fails_the_queries_of_every_node,
    a_panic_names_its_event,
    a_handler_may_not_change_the_primary_key,
    a_stopped_view_answers_only_while_it_is_current,
    a_reset_on_another_node_never_shows_as_missing_rows,
    a_query_that_comes_too_early_says_how_far_the_build_is,
);

async fn an_event_that_does_not_decode_fails_the_queries_of_every_node(backend: Backend) {
    let holder = brisk(backend.builder(MODULE)).start().await.unwrap();
    holder.publish(placed(1, 1, 10)).await.unwrap();
    let other = brisk(backend.builder(MODULE)).run_processors(false).start().await.unwrap();
    assert_eq!(other.execute_query(Total).await.unwrap(), 10);
    let position = backend.write_raw("Other-1", "Raised", r#"{"orderId":1}"#, "{}").await;
    let error = holder.execute_query(Total).after(position).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Decoding);
    assert_mentions(error, &["`Orders` is retrying", "\"Other-1\"", "amount"]);
    eventually(async || other.execute_query(Total).await.is_err()).await;
    assert_mentions(other.execute_query(Total).await.unwrap_err(), &["\"Other-1\"", "amount"]);
    holder.publish(raised(1, 1)).await.unwrap();
}

async fn a_panic_names_its_event(backend: Backend) {
    let app = backend.start(MODULE).await;
    store(&app, (placed(1, 1, 1), raised(1, 1), raised(1, i64::MAX), raised(1, 1))).await;
    let error = app.execute_query(GetOrder { id: 2 }).await.unwrap_err();
    assert_mentions(&error, &["\"Raised\" at revision 2", "the total overflows"]);
    let waited = app.processor("Orders").unwrap().caught_up().await;
    assert_mentions(waited.unwrap_err(), &["the total overflows"]);
    app.shutdown().await.unwrap();
}

async fn a_handler_may_not_change_the_primary_key(backend: Backend) {
    let app = backend.start(MODULE).await;
    store(&app, (placed(1, 1, 1), Renumbered { order_id: 1, to: 2 })).await;
    let error = app.execute_query(Total).await.unwrap_err();
    assert_mentions(error, &["\"Renumbered\"", "primary key", "`Orders.rows`"]);
}

async fn a_stopped_view_answers_only_while_it_is_current(backend: Backend) {
    let app = backend.start(MODULE).await;
    app.publish(placed(1, 1, 10)).await.unwrap();
    let view = app.processor("Orders").unwrap();
    view.caught_up().await.unwrap();
    view.stop().await.unwrap();
    assert_eq!(app.execute_query(Total).await.unwrap(), 10);
    app.publish(raised(1, 5)).await.unwrap();
    assert_eq!(app.execute_query(Total).await.unwrap_err().kind(), ErrorKind::Stopped);
    assert_eq!(view.status().await.unwrap().lag(), 1);
    view.start().await.unwrap();
    assert_eq!(app.execute_query(Total).await.unwrap(), 15);

    assert_mentions(
        view.reset_to(Position::from(1)).await.unwrap_err(),
        &["every event", "`reset()`"],
    );
    assert_mentions(view.split_segment(0).await.unwrap_err(), &["one segment"]);
}

async fn a_reset_on_another_node_never_shows_as_missing_rows(backend: Backend) {
    let holder = brisk(backend.builder(MODULE)).start().await.unwrap();
    let start =
        async || brisk(backend.builder(MODULE)).run_processors(false).start().await.unwrap();
    // Neither of these has written anything, or started after the write.
    let [other, unasked] = [start().await, start().await];
    assert_eq!(other.execute_query(Total).await.unwrap(), 0);
    holder.publish(placed(1, 1, 10)).await.unwrap();
    holder.ready().await.unwrap();
    assert_eq!(other.execute_query(Total).await.unwrap(), 10);
    let view = holder.processor("Orders").unwrap();
    view.stop().await.unwrap();
    view.reset().await.unwrap();
    for app in [&other, &unasked] {
        assert_eq!(app.execute_query(Total).await.unwrap_err().kind(), ErrorKind::Stopped);
    }
    view.start().await.unwrap();
    assert_eq!(other.execute_query(Total).await.unwrap(), 10);
}

async fn a_query_that_comes_too_early_says_how_far_the_build_is(backend: Backend) {
    let first = backend.start(MODULE).await;
    first.publish(placed(1, 1, 10)).await.unwrap();
    first.ready().await.unwrap();
    first.shutdown().await.unwrap();
    let builder = backend.builder(MODULE).run_processors(false).lease(Duration::from_secs(600));
    let app = builder.wait_timeout(Duration::from_millis(50)).start().await.unwrap();
    store(&app, vec![raised(1, 1); 3]).await;
    let error = app.execute_query(Total).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::TimedOut);
    assert_mentions(error, &["`Orders`", "position 1 of 4 (25%)", "app.ready()"]);
}

#[tokio::test]
async fn damaged_or_missing_rows_are_errors_that_a_reset_mends() {
    let backend = Backend::sqlite_file().await;
    let app = backend.start(MODULE).await;
    app.publish(placed(1, 1, 10)).await.unwrap();
    app.ready().await.unwrap();
    let rows = &tables_in(&backend).await[0];
    for (damage, kind, advice) in [
        (
            format!(r#"UPDATE {rows} SET data = '{{"total":"secret"}}'"#),
            ErrorKind::Decoding,
            "reset the view",
        ),
        (format!("DROP TABLE {rows}"), ErrorKind::Store, "no such table"),
    ] {
        sql(&backend, &damage).await;
        let error = app.execute_query(GetOrder { id: 1 }).await.unwrap_err();
        assert_eq!(error.kind(), kind);
        assert_mentions(&error, &[advice]);
        assert!(!error.to_string().contains("secret"), "{error}");
        app.processor("Orders").unwrap().reset().await.unwrap();
        assert_eq!(app.execute_query(Total).await.unwrap(), 10);
    }
}

#[tokio::test]
async fn a_checkpoint_that_is_deleted_takes_its_rows_along() {
    let backend = Backend::sqlite_file().await;
    let app = backend.start(MODULE).await;
    app.publish(placed(1, 1, 10)).await.unwrap();
    app.ready().await.unwrap();
    app.shutdown().await.unwrap();
    sql(&backend, "DELETE FROM dewdrop_slots WHERE kind = 'processor'").await;
    assert_eq!(backend.start(MODULE).await.execute_query(Total).await.unwrap(), 10);
}

#[tokio::test]
async fn settings_that_a_view_cannot_use_fail_the_start() {
    for options in [ProcessorOptions::new().segments(2), ProcessorOptions::new().retry(3)] {
        let error = scan(MODULE).processor("Orders", options).start().await.unwrap_err();
        assert_mentions(error, &["\"Orders\"", "only `database` and `run_here`"]);
    }
    let error = scan(MODULE).store(WithoutTransactions::default()).start().await.unwrap_err();
    assert_mentions(error, &["Orders` needs a database", ".database(url)"]);
}
