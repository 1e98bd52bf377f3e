//! Handlers that end their transaction, meet a failing database, or run for too long.

use dewdrop::ErrorKind;
use dewdrop::prelude::*;

use crate::bank::*;
use crate::support::{Backend, Journal, assert_mentions, eventually};

/// A command whose `owner` field is the SQL that the models below run.
fn running(id: &str, sql: &str) -> Open {
    Open { account_id: id.into(), owner: sql.into() }
}

/// The models swallow the error of SQL that has this marker.
const QUIETLY: &str = "/* quietly */";

mod lite {
    use dewdrop::sql::{SqliteConnection, SqliteTransaction, rusqlite};

    use super::*;

    pub struct Select(pub &'static str);

    #[read_model(inline)]
    #[stream(Opened)]
    #[derive(Default)]
    struct Console;

    #[read_model]
    impl Console {
        #[event_handler]
        fn opened(&self, event: &Opened, sql: &SqliteTransaction) -> rusqlite::Result<()> {
            if !event.owner.starts_with(QUIETLY) {
                return sql.execute_batch(&event.owner);
            }
            event.owner.split(';').for_each(|statement| drop(sql.execute_batch(statement)));
            Ok(())
        }

        #[query_handler]
        fn select(
            &self,
            query: &Select,
            sql: &SqliteConnection,
            started: Inject<Journal>,
        ) -> Option<i64> {
            started.note(query.0);
            sql.query_row(query.0, [], |row| row.get(0)).ok()
        }
    }
}

#[cfg(feature = "postgres")]
mod server {
    use dewdrop::sql::{PostgresTransaction, tokio_postgres};

    use super::*;

    #[read_model(inline)]
    #[stream(Opened)]
    #[derive(Default)]
    struct Console;

    #[read_model]
    impl Console {
        #[event_handler]
        async fn opened(
            &self,
            event: &Opened,
            sql: &PostgresTransaction,
        ) -> Result<(), tokio_postgres::Error> {
            let outcome = sql.batch_execute(&event.owner).await;
            if event.owner.starts_with(QUIETLY) { Ok(()) } else { outcome }
        }
    }
}

async fn start(backend: &Backend, module: &str, journal: &Journal) -> Dewdrop {
    let builder = backend.builder("bank").scan(format!("suite::sql_model::transactions::{module}"));
    let builder = builder.handler_timeout(std::time::Duration::from_secs(2));
    let app = builder.provide(journal.clone()).start().await.unwrap();
    let table = "CREATE TABLE t (n int PRIMARY KEY); INSERT INTO t VALUES (1)";
    app.execute_command(running("first", table)).await.unwrap();
    app
}

async fn fails(app: &Dewdrop, sql: &str, kind: ErrorKind, cause: &str) {
    let error = dewdrop::Error::from(app.execute_command(running("a", sql)).await.unwrap_err());
    assert_eq!(error.kind(), kind, "{sql}: {error}");
    assert_mentions(error, &[cause]);
}

#[tokio::test(flavor = "multi_thread")]
async fn on_sqlite_nothing_is_committed_but_by_dewdrop() {
    let backend = Backend::sqlite_file().await;
    let app = start(&backend, "lite", &Journal::default()).await;
    for sql in ["COMMIT", "ROLLBACK", "INSERT OR ROLLBACK INTO t VALUES (1)"] {
        let sql = format!("{QUIETLY} INSERT INTO t VALUES (2); {sql}; INSERT INTO t VALUES (3)");
        fails(&app, &sql, ErrorKind::Handler, "ended Dewdrop's transaction").await;
    }
    let overflow = "PRAGMA max_page_count = 1; CREATE TABLE large AS SELECT zeroblob(1000000)";
    fails(&app, overflow, ErrorKind::Store, "disk has room").await;
    assert_eq!(app.execute_query(lite::Select("SELECT sum(n) FROM t")).await.unwrap(), Some(1));
    assert_eq!(backend.log().await.len(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn on_sqlite_endless_queries_hold_up_no_load_and_end_with_their_callers() {
    const ENDLESS: &str =
        "WITH RECURSIVE r (n) AS (SELECT 1 UNION ALL SELECT n FROM r) SELECT count(*) FROM r";
    let backend = Backend::sqlite_file().await;
    let started = Journal::default();
    let app = start(&backend, "lite", &started).await;
    let queries = (0..4).map(|_| app.execute_query(lite::Select(ENDLESS)));
    let load = async {
        eventually(async || started.entries().len() == 3).await;
        crate::support::in_time(app.load::<Account>("first")).await.unwrap()
    };
    tokio::select! {
        _ = futures_util::future::join_all(queries) => panic!("they never end"),
        loaded = load => assert!(loaded.is_some()),
    }
    crate::support::in_time(app.shutdown()).await.unwrap();
}

#[cfg(feature = "postgres")]
#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs a server in DEWDROP_TEST_POSTGRES_URL"]
async fn on_postgres_nothing_is_committed_but_by_dewdrop() {
    let backend = Backend::postgres().await;
    let app = start(&backend, "server", &Journal::default()).await;
    fails(&app, "INSERT INTO t VALUES (2); COMMIT", ErrorKind::Handler, "must not COMMIT").await;
    for sql in ["COMMIT", "ROLLBACK", "ROLLBACK; BEGIN"] {
        let sql = format!("{QUIETLY} INSERT INTO t VALUES (2); {sql}");
        fails(&app, &sql, ErrorKind::Handler, "ended Dewdrop's transaction").await;
    }
    let full = "DO $$ BEGIN RAISE disk_full; END $$";
    fails(&app, full, ErrorKind::Store, "disk_full").await;
    // Unless the statement is cancelled, it keeps the log's lock from the command that follows.
    fails(&app, "SELECT pg_sleep(1000)", ErrorKind::Handler, "was stopped after 2s").await;
    app.execute_command(running("a", "INSERT INTO t VALUES (2)")).await.unwrap();
    assert_eq!(backend.log().await.len(), 2);
}
