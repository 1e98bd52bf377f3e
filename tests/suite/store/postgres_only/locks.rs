//! A SQL read model whose table is locked, as by a migration.

use std::time::Duration;

use dewdrop::prelude::*;
use dewdrop::sql::{PostgresConnection, PostgresTransaction};

use super::cluster::Cluster;
use crate::bank::*;
use crate::support::{eventually, scan};

struct Count;

/// Whether the handler hides the driver's error in one of its own.
#[derive(Clone)]
struct Wraps(bool);

#[read_model(name = "rows")]
#[stream(Account)]
#[derive(Default)]
struct Rows;

#[read_model]
impl Rows {
    #[setup_handler]
    async fn set_up(&self, sql: &PostgresTransaction) -> Result<(), tokio_postgres::Error> {
        sql.batch_execute(
            "CREATE TABLE IF NOT EXISTS deposits (amount bigint CHECK (amount < 100))",
        )
        .await
    }

    #[event_handler(retry = 0)]
    async fn deposited(
        &self,
        event: &Deposited,
        sql: &PostgresTransaction,
        wraps: Inject<Wraps>,
    ) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
        match sql.execute("INSERT INTO deposits VALUES ($1)", &[&event.amount]).await {
            Err(_) if wraps.0 => Err("cannot insert".into()),
            outcome => Ok(outcome.map(drop)?),
        }
    }

    #[query_handler]
    async fn count(&self, _: &Count, sql: &PostgresConnection) -> i64 {
        sql.query_one("SELECT count(*) FROM deposits", &[]).await.unwrap().get(0)
    }
}

server_tests! {
    async fn a_wait_for_a_lock_is_an_outage_however_it_ends() {
        let cluster = Cluster::start();
        let cases = [("lock_timeout", false), ("statement_timeout", false), ("lock_timeout", true), ("deadlock_timeout", true)];
        for (number, (setting, wraps)) in cases.into_iter().enumerate() {
            let url = format!("{}?schema=s{number}&options[{setting}]=500ms", cluster.url);
            let builder = scan("bank").register::<Rows>().provide(Wraps(wraps)).store(url);
            // Where the server sets no limit, the handler timeout ends the wait.
            let app = builder.handler_timeout(Duration::from_secs(2)).start().await.unwrap();
            let model = app.processor("rows").unwrap();
            let migration = cluster.connect().await;
            open_with(&app, "a", 1).await;
            assert_eq!(app.execute_query(Count).await.unwrap(), 1);
            migration.batch_execute(&format!("BEGIN; LOCK TABLE s{number}.deposits")).await.unwrap();
            for amount in [2, 3] {
                app.execute_command(deposit("a", amount)).await.unwrap();
            }
            eventually(async || model.status().await.unwrap().error().is_some()).await;
            migration.batch_execute("COMMIT").await.unwrap();
            assert_eq!(app.execute_query(Count).await.unwrap(), 3, "{setting}");
            assert!(model.dead_letters().await.unwrap().is_empty());

            app.execute_command(deposit("a", 100)).await.unwrap();
            model.caught_up().await.unwrap();
            assert_eq!(model.dead_letters().await.unwrap().len(), 1, "a handler's own fault still counts");
        }
    }
}
