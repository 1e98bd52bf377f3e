//! `table`: the preloaded events go into a SQL table by id.

use std::time::Instant;

use dewdrop::prelude::*;

use crate::Outcome;
use crate::bank::accounts::{Account, Deposited, Opened};
use crate::measure::check;
use crate::place::{Place, Store};

const TABLE: &str =
    "CREATE TABLE IF NOT EXISTS balances (id text PRIMARY KEY, balance bigint NOT NULL)";
const ADD: &str = "INSERT INTO balances VALUES ($1, $2) \
    ON CONFLICT (id) DO UPDATE SET balance = balances.balance + excluded.balance";
const TOTAL: &str = "SELECT CAST(sum(balance) AS bigint) FROM balances";
const ONE: &str = "SELECT balance FROM balances WHERE id = $1";

pub mod sqlite {
    use dewdrop::sql::{SqliteConnection, SqliteTransaction, rusqlite::Result};

    use super::*;

    pub struct Total;
    pub struct One(pub Uuid);

    #[read_model]
    #[stream(Account)]
    #[derive(Default)]
    struct Balances;

    #[read_model]
    impl Balances {
        #[setup_handler]
        #[reset_handler]
        fn empty(&self, sql: &SqliteTransaction) -> Result<()> {
            sql.execute_batch(&format!("{TABLE}; DELETE FROM balances"))
        }

        #[event_handler]
        fn opened(&self, event: &Opened, sql: &SqliteTransaction) -> Result<()> {
            sql.execute(ADD, (event.account_id.to_string(), event.amount)).map(drop)
        }

        #[event_handler]
        fn deposited(&self, event: &Deposited, sql: &SqliteTransaction) -> Result<()> {
            sql.execute(ADD, (event.account_id.to_string(), event.amount)).map(drop)
        }

        #[query_handler]
        fn total(&self, _: &Total, sql: &SqliteConnection) -> Result<i64> {
            sql.query_row(TOTAL, [], |row| row.get(0))
        }

        #[query_handler]
        fn one(&self, query: &One, sql: &SqliteConnection) -> Result<i64> {
            sql.query_row(ONE, [query.0.to_string()], |row| row.get(0))
        }
    }
}

pub mod postgres {
    use dewdrop::sql::{PostgresConnection, PostgresTransaction, tokio_postgres::Error};

    use super::*;

    pub struct Total;
    pub struct One(pub Uuid);

    #[read_model]
    #[stream(Account)]
    #[derive(Default)]
    struct Balances;

    #[read_model]
    impl Balances {
        #[setup_handler]
        #[reset_handler]
        async fn empty(&self, sql: &PostgresTransaction) -> Result<(), Error> {
            sql.batch_execute(&format!("{TABLE}; TRUNCATE balances")).await
        }

        #[event_handler]
        async fn opened(&self, event: &Opened, sql: &PostgresTransaction) -> Result<(), Error> {
            sql.execute(ADD, &[&event.account_id.to_string(), &event.amount]).await.map(drop)
        }

        #[event_handler]
        async fn deposited(
            &self,
            event: &Deposited,
            sql: &PostgresTransaction,
        ) -> Result<(), Error> {
            sql.execute(ADD, &[&event.account_id.to_string(), &event.amount]).await.map(drop)
        }

        #[query_handler]
        async fn total(&self, _: &Total, sql: &PostgresConnection) -> Result<i64, Error> {
            sql.query_one(TOTAL, &[]).await?.try_get(0)
        }

        #[query_handler]
        async fn one(&self, query: &One, sql: &PostgresConnection) -> Result<i64, Error> {
            sql.query_one(ONE, &[&query.0.to_string()]).await?.try_get(0)
        }
    }
}

/// The seconds from a cold start with an empty table to the model's first answer.
pub async fn build(place: &Place, total: usize) -> Outcome<f64> {
    let start = async |runs| {
        let builder = Dewdrop::builder().scan(format!("benches::tables::{}", place.store.name()));
        Outcome::Ok(builder.store(place.url()?).run_processors(runs).start().await?)
    };
    let idle = start(false).await?;
    idle.processor("Balances")?.reset().await?;
    idle.shutdown().await?;

    let started = Instant::now();
    let app = start(true).await?;
    let sum = match place.store {
        Store::Sqlite => app.execute_query(sqlite::Total).await??,
        Store::Postgres => app.execute_query(postgres::Total).await??,
    };
    let seconds = started.elapsed().as_secs_f64();
    check("the table's total", total as i64, sum)?;
    app.shutdown().await?;
    Ok(seconds)
}
