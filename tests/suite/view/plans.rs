//! A page by an index reads no more than the page, by the databases' own account.

use dewdrop::Cursor;
use dewdrop::prelude::*;

use super::orders::*;
use crate::support::{Backend, Log};

const ROWS: u32 = 6000;
const PAGE: usize = 20;

async fn filled(backend: &Backend) -> (Dewdrop, Option<Cursor>) {
    let app = backend.start(MODULE).await;
    let order = |id| Placed {
        labels: vec![format!("l{}", id % 30)],
        ..placed(id, id % 29, (id * 7 % 1000).into())
    };
    store(&app, Events::from_iter((0..ROWS).map(order))).await;
    let page = app.execute_query(OrdersOf { customer_id: 1, cursor: None, limit: 150 }).await;
    (app, page.unwrap().next)
}

/// Reads a page in each way that has an index, and gives how many pages that is.
async fn read_pages(app: &Dewdrop, cursor: Option<Cursor>) -> usize {
    let searches = [
        Search::page(|rows| rows.limit(PAGE)),
        Search::page(|rows| rows.order_by_desc(OrderRow::ORDER_ID).limit(PAGE)),
        Search::page(|rows| rows.eq(OrderRow::CUSTOMER_ID, 3).limit(PAGE)),
        Search::page(|rows| {
            rows.range(OrderRow::TOTAL, 500..900).order_by(OrderRow::TOTAL).limit(PAGE)
        }),
        Search::page(|rows| rows.contains(OrderRow::LABELS, "l3").limit(PAGE)),
        Search::page(|rows| {
            rows.contains(OrderRow::LABELS, "l3").order_by_desc(OrderRow::TOTAL).limit(PAGE)
        }),
    ];
    let count = searches.len() + 1;
    for search in searches {
        assert_eq!(app.execute_query(search).await.unwrap(), PAGE);
    }
    let later = app.execute_query(OrdersOf { customer_id: 1, cursor, limit: PAGE }).await;
    assert_eq!(later.unwrap().items.len(), PAGE);
    count
}

#[tokio::test]
async fn sqlite_neither_scans_nor_sorts() {
    let backend = Backend::sqlite_file().await;
    let (app, cursor) = filled(&backend).await;
    let log = Log::capture_down_to(tracing::Level::TRACE);
    let pages = read_pages(&app, cursor).await;
    let text = log.text();
    let statements: Vec<_> =
        text.lines().filter_map(|line| Some(&line[line.find("SELECT ")?..])).collect();
    assert_eq!(statements.len(), pages, "{text}");
    let connection = rusqlite::Connection::open(&backend.url["sqlite://".len()..]).unwrap();
    for sql in statements {
        let mut explain = connection.prepare(&format!("EXPLAIN QUERY PLAN {sql}")).unwrap();
        let steps: Vec<String> =
            explain.raw_query().mapped(|row| row.get(3)).map(Result::unwrap).collect();
        // With no filter, a scan of the index ends with the page.
        let start = if sql.contains("WHERE true AND") { "SEARCH" } else { "SCAN" };
        assert!(
            steps.iter().all(|step| step.starts_with(start) && step.contains("INDEX")),
            "{sql}\n{steps:?}"
        );
        assert!(!sql.contains(") < (") || steps[0].contains(")<(?,?)"), "{sql}\n{steps:?}");
    }
}

#[cfg(feature = "postgres")]
#[tokio::test]
#[ignore = "needs a server in DEWDROP_TEST_POSTGRES_URL"]
async fn postgres_reads_about_a_page() {
    use super::sql;
    use crate::support::eventually;

    let backend = Backend::postgres().await;
    let (app, cursor) = filled(&backend).await;
    app.shutdown().await.unwrap();
    // A backend's counts are published when it ends.
    let counted = async |column: &str| -> usize {
        let of_views = "schemaname = current_schema() AND relname LIKE 'dewdrop_view%'";
        let sum = format!("SELECT sum({column}) FROM pg_stat_user_tables WHERE {of_views}");
        sql(&backend, &sum).await[0].parse().unwrap()
    };
    let scans = async || counted("seq_scan + idx_scan").await;
    let rows_read = async || counted("seq_tup_read + idx_tup_fetch").await;
    for has_statistics in [false, true] {
        let is_alone = "SELECT 1 FROM pg_locks WHERE relation::regclass::text LIKE 'dewdrop_view%'";
        eventually(async || {
            counted("n_tup_ins").await == 2 * ROWS as usize
                && sql(&backend, is_alone).await.is_empty()
        })
        .await;
        if has_statistics {
            let tables = super::tables_in(&backend).await.join(", ");
            sql(&backend, &format!("ANALYZE {tables}")).await;
        }
        let before = (scans().await, rows_read().await);
        let app = backend.start(MODULE).await;
        let pages = read_pages(&app, cursor.clone()).await;
        app.shutdown().await.unwrap();
        eventually(async || scans().await >= before.0 + pages + 2 * PAGE).await;
        // Two of the searches read an item and a row for each result, and planning reads a few.
        let read = rows_read().await - before.1;
        assert!(
            read <= (pages + 3) * (PAGE + 1),
            "{read} rows for {pages} pages; statistics: {has_statistics}"
        );
    }
}
