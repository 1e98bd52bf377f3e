//! Two releases of one program on one store: one after the other, and side by side.

/// Runs each `async fn name(backend: Backend)` on both SQL stores. The tests have one thread, so
/// that `Log` captures what the workers log too.
macro_rules! on_sql_stores {
    ($($test:ident),* $(,)?) => {
        on_sql_stores!(@store sqlite_file [] $($test)*);
        #[cfg(feature = "postgres")]
        on_sql_stores!(@store postgres [ignore = "needs a server in DEWDROP_TEST_POSTGRES_URL"] $($test)*);
    };
    (@store $store:ident $attributes:tt $($test:ident)*) => {
        mod $store { $(on_sql_stores!(@one $store $attributes $test);)* }
    };
    (@one $store:ident [$($attribute:meta)*] $test:ident) => {
        #[tokio::test]
        $(#[$attribute])*
        async fn $test() {
            crate::support::in_time(super::$test(crate::support::Backend::$store().await)).await;
        }
    };
}

/// A SQL read model that has one number, in the modules `lite` and `server`, and the function
/// `number` that asks for it. Each handler gives its statement as text.
macro_rules! number_model {
    (
        $model:ident $(($($option:tt)*))?,
        set_up = $set_up:literal, reset = $reset:literal, query = $query:literal,
        $($handler:ident($event:ident: $type:ident) => $statement:expr),* $(,)?
    ) => {
        pub mod lite {
            use dewdrop::sql::{SqliteConnection, SqliteTransaction, rusqlite};

            use super::*;

            pub struct Number;

            #[read_model($($($option)*)?)]
            $(#[stream($type)])*
            #[derive(Default)]
            pub struct $model;

            #[read_model]
            impl $model {
                #[setup_handler]
                fn set_up(&self, sql: &SqliteTransaction) -> rusqlite::Result<()> {
                    sql.execute_batch($set_up)
                }

                #[reset_handler]
                fn empty(&self, sql: &SqliteTransaction) -> rusqlite::Result<()> {
                    sql.execute_batch($reset)
                }

                $(#[event_handler]
                fn $handler(&self, $event: &$type, sql: &SqliteTransaction) -> rusqlite::Result<()> {
                    sql.execute_batch(&$statement)
                })*

                #[query_handler]
                fn number(&self, _: &Number, sql: &SqliteConnection) -> i64 {
                    sql.query_row($query, [], |row| row.get(0)).unwrap()
                }
            }
        }

        #[cfg(feature = "postgres")]
        pub mod server {
            use dewdrop::sql::{PostgresConnection, PostgresTransaction};
            use tokio_postgres::Error;

            use super::*;

            pub struct Number;

            #[read_model($($($option)*)?)]
            $(#[stream($type)])*
            #[derive(Default)]
            pub struct $model;

            #[read_model]
            impl $model {
                #[setup_handler]
                async fn set_up(&self, sql: &PostgresTransaction) -> Result<(), Error> {
                    sql.batch_execute($set_up).await
                }

                #[reset_handler]
                async fn empty(&self, sql: &PostgresTransaction) -> Result<(), Error> {
                    sql.batch_execute($reset).await
                }

                $(#[event_handler]
                async fn $handler(&self, $event: &$type, sql: &PostgresTransaction) -> Result<(), Error> {
                    sql.batch_execute(&$statement).await
                })*

                #[query_handler]
                async fn number(&self, _: &Number, sql: &PostgresConnection) -> i64 {
                    sql.query(&*$query, &[]).await.unwrap()[0].get(0)
                }
            }
        }

        #[allow(dead_code, reason = "some releases are never asked")]
        pub async fn number(app: &Dewdrop, backend: &Backend, after: Position) -> i64 {
            match &backend.url {
                #[cfg(feature = "postgres")]
                url if url.starts_with("postgres") => app.execute_query(server::Number).after(after).await,
                _ => app.execute_query(lite::Number).after(after).await,
            }
            .unwrap()
        }
    };
}

mod check;
mod handlers;
mod inline;
mod keys;
mod renames;
mod saga_state;
mod sagas;
mod tenants;

use dewdrop::{Builder, DeadLetter, Dewdrop};

use crate::processor::brisk;
use crate::support::{Backend, Journal};

/// A builder for one release, with the SQL read models that fit the store.
fn release(backend: &Backend, module: &str, journal: &Journal) -> Builder {
    let module = format!("release::{module}");
    let other = if backend.url.starts_with("postgres") { "lite" } else { "server" };
    let builder = backend.builder(&module).exclude(format!("suite::{module}::{other}"));
    brisk(builder).provide(journal.clone())
}

async fn start(backend: &Backend, module: &str, journal: &Journal) -> Dewdrop {
    release(backend, module, journal).start().await.unwrap()
}

/// Returns once every processor has handled or parked what is stored.
async fn settle(app: &Dewdrop) {
    for processor in app.processors() {
        processor.caught_up().await.unwrap();
    }
}

/// The dead letters of every processor.
async fn letters(app: &Dewdrop) -> Vec<DeadLetter> {
    let mut all = Vec::new();
    for processor in app.processors() {
        all.extend(processor.dead_letters().await.unwrap());
    }
    all
}

/// The entries that begin with `kind`, without it.
fn entries_of(journal: &Journal, kind: &str) -> Vec<String> {
    let entries = journal.entries();
    entries.iter().filter_map(|entry| entry.strip_prefix(kind)).map(str::to_owned).collect()
}

/// Runs statements in the store's database, as its administrator would.
async fn execute(backend: &Backend, sql: &str) {
    #[cfg(feature = "postgres")]
    if let Some((url, schema)) = backend.url.rsplit_once("schema=") {
        let connecting = tokio_postgres::connect(&url[..url.len() - 1], tokio_postgres::NoTls);
        let (client, connection) = connecting.await.unwrap();
        tokio::spawn(connection);
        return client.batch_execute(&format!("SET search_path = {schema}; {sql}")).await.unwrap();
    }
    let file = rusqlite::Connection::open(&backend.url["sqlite://".len()..]).unwrap();
    file.execute_batch(sql).unwrap();
}
