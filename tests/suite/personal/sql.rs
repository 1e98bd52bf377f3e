//! SQL read models get personal values opened, also within the transaction that stores them.

use dewdrop::prelude::*;
use dewdrop::sql::{SqliteConnection, SqliteTransaction, rusqlite};

use super::members::{MEMBERS, Member, Named, name, with_two};
use crate::support::Backend;

struct Lengths;

#[read_model(inline)]
#[stream(Member)]
#[derive(Default)]
struct Inline;

#[read_model]
impl Inline {
    #[setup_handler]
    fn set_up(&self, sql: &SqliteTransaction) -> rusqlite::Result<()> {
        sql.execute_batch("CREATE TABLE IF NOT EXISTS lengths (length INTEGER)")
    }

    #[reset_handler]
    fn empty(&self, sql: &SqliteTransaction) -> rusqlite::Result<()> {
        sql.execute_batch("DELETE FROM lengths")
    }

    #[event_handler]
    fn named(&self, event: &Named, sql: &SqliteTransaction) -> rusqlite::Result<()> {
        let length = event.name.get().map_or(0, |name| name.len() as i64);
        sql.execute("INSERT INTO lengths VALUES (?1)", [length]).map(drop)
    }

    #[query_handler]
    fn lengths(&self, _: &Lengths, sql: &SqliteConnection) -> rusqlite::Result<String> {
        sql.query_row("SELECT group_concat(length) FROM lengths", [], |row| row.get(0))
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_reset_takes_an_erased_value_out_of_a_table() {
    for backend in [Backend::sqlite_file().await, Backend::at("sqlite::memory:".into(), ())] {
        let builder = || backend.builder(MEMBERS).scan("suite::personal::sql");
        let app = with_two(builder()).await;
        app.execute_command(name("c", "Cyril")).await.unwrap();
        assert_eq!(app.execute_query(Lengths).await.unwrap().unwrap(), "3,3,5");
        app.erase("a").await.unwrap();
        app.processor("Inline").unwrap().reset().await.unwrap();
        assert_eq!(app.execute_query(Lengths).await.unwrap().unwrap(), "0,3,5");
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn an_inline_model_opens_what_a_node_without_it_has_stored() {
    let backend = Backend::sqlite_file().await;
    let without = with_two(backend.builder(MEMBERS)).await;
    let app = backend.builder(MEMBERS).scan("suite::personal::sql").start().await.unwrap();
    without.execute_command(name("c", "Cyril")).await.unwrap();
    app.execute_command(name("d", "Di")).await.unwrap();
    assert_eq!(app.execute_query(Lengths).await.unwrap().unwrap(), "3,3,5,2");
}
