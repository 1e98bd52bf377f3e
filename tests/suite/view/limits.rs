//! Inputs up to each limit and past it, and changes that are larger than a window's memory.

use dewdrop::prelude::*;
use dewdrop::{Cursor, ErrorKind};

use super::orders::*;
use crate::support::{Backend, assert_mentions};

on_table_stores!(
    a_search_past_a_limit_is_refused,
    a_cursor_is_good_only_for_its_own_order,
    a_row_past_its_limit_stops_the_view_and_says_why,
    an_event_that_reaches_more_rows_than_fit_in_memory_counts_once,
);

async fn refusal(app: &Dewdrop, search: Search) -> dewdrop::Error {
    let error = app.execute_query(search).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Invalid, "{error}");
    error
}

async fn a_search_past_a_limit_is_refused(backend: Backend) {
    let app = backend.start(MODULE).await;
    let hostile = "'); DROP TABLE dewdrop_events; --\0";
    let order = |id| Placed { labels: vec![hostile.into()], ..placed(id, 1, 1) };
    store(&app, Events::from_iter((0..150).map(order))).await;
    let length = async |search| app.execute_query(search).await.unwrap();

    assert_eq!(length(Search::page(|rows| rows)).await, 100);
    assert_eq!(length(Search::page(|rows| rows.limit(10_000))).await, 150);
    for limit in [0, 10_001, usize::MAX] {
        assert_mentions(
            refusal(&app, Search::page(move |rows| rows.limit(limit))).await,
            &["1 to 10000"],
        );
    }
    assert_eq!(length(Search::page(|rows| rows.offset(100_000))).await, 0);
    assert_mentions(
        refusal(&app, Search::page(|rows| rows.offset(100_001))).await,
        &["up to 100000", ".after(..)"],
    );

    let many = |rows: dewdrop::Find<OrderRow>, _| rows.any_of(OrderRow::ORDER_ID, 100..10_100);
    assert_eq!(length(Search::count(move |rows| (0..4).fold(rows, many))).await, 50);
    let endless = Search::count(|rows| rows.any_of(OrderRow::TOTAL, 0..));
    assert_mentions(refusal(&app, endless).await, &["`any_of`", "10000"]);

    let filters = move |count| {
        Search::count(move |rows| {
            (0..count).fold(rows, |rows, _| rows.contains(OrderRow::LABELS, hostile))
        })
    };
    assert_eq!(length(filters(50)).await, 150);
    assert_mentions(refusal(&app, filters(51)).await, &["50 filters"]);

    assert_eq!(app.execute_query(GetMany(100_000)).await.unwrap(), 150);
    assert_mentions(app.execute_query(GetMany(u32::MAX)).await.unwrap_err(), &["100000 keys"]);
}

async fn a_cursor_is_good_only_for_its_own_order(backend: Backend) {
    let app = backend.start(MODULE).await;
    store(&app, Events::from_iter((1..=5).map(|id| placed(id, 1, id.into())))).await;
    let page = async |cursor| {
        app.execute_query(OrdersOf { customer_id: 1, cursor, limit: 2 }).await.unwrap()
    };
    let cursor = page(None).await.next.unwrap();
    // The cursor's own row moves, and another comes before it.
    store(&app, (raised(4, 10), placed(6, 1, 6))).await;
    let ids: Vec<_> =
        page(Some(cursor.clone())).await.items.iter().map(|row| row.order_id).collect();
    assert_eq!(ids, [3, 2]);

    let own = cursor.clone();
    let reversed = Search::page(move |rows| rows.order_by(OrderRow::TOTAL).after(own.clone()));
    assert_mentions(refusal(&app, reversed).await, &["another order"]);
    let damaged = cursor.to_string()[2..].parse::<Cursor>().unwrap_err();
    assert_mentions(damaged, &["damaged"]);
}

async fn a_row_past_its_limit_stops_the_view_and_says_why(backend: Backend) {
    let app = backend.start(MODULE).await;
    app.publish(placed(1, 1, 1)).await.unwrap();
    let labelled = || Labelled { order_id: 1, label: "private".repeat(590_000) };
    app.publish(labelled()).await.unwrap();
    let found = Search::count(move |rows| rows.contains(OrderRow::LABELS, labelled().label));
    assert_eq!(app.execute_query(found).await.unwrap(), 1);

    store(&app, vec![labelled(); 4]).await;
    let error = app.execute_query(Total).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Encoding);
    assert_mentions(
        &error,
        &["`Orders.rows`", "\"Labelled\"", "limit is 16777216", "table of its own"],
    );
    assert!(!error.to_string().contains("private"));
}

async fn an_event_that_reaches_more_rows_than_fit_in_memory_counts_once(backend: Backend) {
    let app = backend.start(MODULE).await;
    store(&app, Events::from_iter((0..4500).map(|id| placed(id, id % 2, 1)))).await;
    app.ready().await.unwrap();
    // A window takes a row to grow by its events, so this long name counts even once it is replaced.
    let names =
        [0, 1].map(|customer| (named(customer, &"n".repeat(20_000)), named(customer, "Ada")));
    store(&app, (names, placed(4500, 1, 1), raised(7, 1))).await;
    assert_eq!(app.execute_query(Renames(0)).await.unwrap(), [(2, 2250)]);
    assert_eq!(app.execute_query(Renames(1)).await.unwrap(), [(2, 2251)]);
    assert_eq!(app.execute_query(Total).await.unwrap(), 4502);
}
