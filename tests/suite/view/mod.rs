//! Stored views.

/// Runs each `async fn name(backend: Backend)` on each store that has tables.
macro_rules! on_table_stores {
    ($($test:ident),* $(,)?) => {
        on_store!(memory [] $($test)*);
        on_store!(sqlite_file [] $($test)*);
        #[cfg(feature = "postgres")]
        on_store!(postgres [ignore = "needs a server in DEWDROP_TEST_POSTGRES_URL"] $($test)*);
    };
}

/// Adds an aggregate to a module's components, and `store`, which appends to it as one command.
macro_rules! log {
    () => {
        #[aggregate(ignore_unknown_events)]
        #[derive(Default)]
        struct Log {
            #[aggregate_id]
            number: u64,
        }

        pub async fn store(app: &Dewdrop, events: impl dewdrop::IntoEvents) {
            app.append::<Log>(1_u64, ExpectedRevision::Any, events).await.unwrap();
        }
    };
}

pub mod balances;
mod conduit;
mod failures;
pub mod generations;
mod handlers;
mod just_written;
mod kills;
mod like_a_map;
mod like_a_vec;
mod limits;
pub mod orders;
mod other_types;
mod places;
mod plans;
mod routes;

use crate::support::Backend;

/// The keys of the views' generations in a store.
async fn generations_in(backend: &Backend) -> Vec<String> {
    let slots = backend.open().await.list_slots("view", "", 100).await.unwrap();
    slots.into_iter().map(|slot| slot.key).collect()
}

/// Runs SQL on a store's own tables, and gives the first column of the answer as text.
async fn sql(backend: &Backend, statement: &str) -> Vec<String> {
    #[cfg(feature = "postgres")]
    if let Some((server, schema)) = backend.url.rsplit_once("schema=") {
        use tokio_postgres::{NoTls, SimpleQueryMessage, connect};
        let (client, connection) = connect(&server[..server.len() - 1], NoTls).await.unwrap();
        tokio::spawn(connection);
        let answer = client.simple_query(&format!("SET search_path = {schema}; {statement}")).await;
        let first = |message| match message {
            SimpleQueryMessage::Row(row) => row.get(0).map(str::to_owned),
            _ => None,
        };
        return answer.unwrap().into_iter().filter_map(first).collect();
    }
    let connection = rusqlite::Connection::open(&backend.url["sqlite://".len()..]).unwrap();
    let mut statement = connection.prepare(statement).unwrap();
    statement.query_map([], |row| row.get(0)).unwrap().map(Result::unwrap).collect()
}

/// The names of the views' tables in a SQL store, in order.
async fn tables_in(backend: &Backend) -> Vec<String> {
    let all = match backend.url.starts_with("sqlite") {
        true => "SELECT name FROM sqlite_schema WHERE type = 'table'",
        false => "SELECT tablename FROM pg_tables WHERE schemaname = current_schema()",
    };
    let mut names = sql(backend, all).await;
    names.retain(|name| name.starts_with("dewdrop_view_"));
    names.sort();
    names
}
