//! The same SQL read model for each kind of database: a row for each payment.

const CREATE: &str = "CREATE TABLE IF NOT EXISTS payments (customer text)";
const INSERT: &str = "INSERT INTO payments VALUES ($1)";
const COUNT: &str = "SELECT count(*) FROM payments";

pub mod sqlite {
    use dewdrop::prelude::*;
    use dewdrop::sql::{SqliteConnection, SqliteTransaction, rusqlite};

    use crate::shop::{Customer, Paid};

    pub struct Count;

    #[read_model(name = "payments", segments = 4)]
    #[stream(Customer)]
    #[derive(Default)]
    struct Payments;

    #[read_model]
    impl Payments {
        #[setup_handler]
        fn set_up(&self, sql: &SqliteTransaction) -> rusqlite::Result<()> {
            sql.execute_batch(super::CREATE)
        }

        #[event_handler]
        fn paid(&self, event: &Paid, sql: &SqliteTransaction) -> rusqlite::Result<()> {
            sql.execute(super::INSERT, [&event.customer]).map(drop)
        }

        #[query_handler]
        fn count(&self, _: &Count, sql: &SqliteConnection) -> rusqlite::Result<i64> {
            sql.query_row(super::COUNT, [], |row| row.get(0))
        }
    }
}

pub mod postgres {
    use dewdrop::prelude::*;
    use dewdrop::sql::tokio_postgres::Error;
    use dewdrop::sql::{PostgresConnection, PostgresTransaction};

    use crate::shop::{Customer, Paid};

    pub struct Count;

    #[read_model(name = "payments", segments = 4)]
    #[stream(Customer)]
    #[derive(Default)]
    struct Payments;

    #[read_model]
    impl Payments {
        #[setup_handler]
        async fn set_up(&self, sql: &PostgresTransaction) -> Result<(), Error> {
            sql.batch_execute(super::CREATE).await
        }

        #[event_handler]
        async fn paid(&self, event: &Paid, sql: &PostgresTransaction) -> Result<(), Error> {
            sql.execute(super::INSERT, &[&event.customer]).await.map(drop)
        }

        #[query_handler]
        async fn count(&self, _: &Count, sql: &PostgresConnection) -> Result<i64, Error> {
            sql.query_one(super::COUNT, &[]).await?.try_get(0)
        }
    }
}
