//! SQL read models get personal values opened, also within the transaction that stores them.

use dewdrop::prelude::*;
use dewdrop::sql::{SqliteConnection, SqliteTransaction, rusqlite};

use super::members::{MEMBERS, Member, Named, name, with_two};
use crate::support::{Backend, Log};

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
        let builder = || backend.builder(MEMBERS).register::<Inline>();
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
    let app = backend.builder(MEMBERS).register::<Inline>().start().await.unwrap();
    without.execute_command(name("c", "Cyril")).await.unwrap();
    app.execute_command(name("d", "Di")).await.unwrap();
    assert_eq!(app.execute_query(Lengths).await.unwrap().unwrap(), "3,3,5,2");
}

mod sending {
    use dewdrop::Personal;

    use super::*;
    use crate::personal::members::Name;

    #[read_model]
    #[stream(Member)]
    #[derive(Default)]
    struct Sending;

    #[read_model]
    impl Sending {
        #[event_handler]
        fn named(&self, event: &Named, _: &SqliteTransaction, context: &EventContext) {
            if !event.member_id.starts_with("kin") {
                let name = Personal::new(format!("kin of {}", event.member_id), "Kim".into());
                context.send(Name { member_id: "kin".into(), name });
            }
        }
    }
}

/// SQLite cannot store a key during the model's transaction, so the batch is run again.
#[tokio::test]
async fn one_more_run_gives_a_whole_batch_its_new_subjects() {
    let log = Log::capture();
    let backend = Backend::sqlite_file().await;
    let writer = backend.start(MEMBERS).await;
    for member in 0..20 {
        writer.execute_command(name(&member.to_string(), "Ann")).await.unwrap();
    }
    let builder = backend.builder(MEMBERS).scan("suite::personal::sql::sending");
    let app = builder.intercept(dewdrop::LogMessages).start().await.unwrap();
    app.processor("Sending").unwrap().caught_up().await.unwrap();
    assert_eq!(app.load::<Member>("kin").await.unwrap().unwrap().names.len(), 20);
    assert!(!log.text().contains("starts over"), "{}", log.text());
}

#[cfg(feature = "postgres")]
mod locking {
    use dewdrop::sql::PostgresTransaction;

    use super::*;

    #[read_model(inline)]
    #[stream(Member)]
    #[derive(Default)]
    struct Locking;

    #[read_model]
    impl Locking {
        #[event_handler]
        async fn named(&self, event: &Named, _: &PostgresTransaction, context: &EventContext) {
            assert!(!event.name.is_erased() && context.revision() == 0);
        }
    }

    /// The model's transaction has the only connection when it needs the keys of another node's events.
    #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
    #[ignore = "needs a server in DEWDROP_TEST_POSTGRES_URL"]
    async fn a_full_pool_still_reads_keys() {
        let mut backend = Backend::postgres().await;
        let without = backend.start(MEMBERS).await;
        backend.url += "&pool_size=1";
        let builder = backend.builder(MEMBERS).scan("suite::personal::sql::locking");
        let app = builder.start().await.unwrap();
        for (node, member) in [(&without, "a"), (&app, "b"), (&without, "c"), (&app, "d")] {
            node.execute_command(name(member, "Ann")).await.unwrap();
        }
        assert_eq!(crate::personal::members::roll(&app).await, "Ann Ann Ann Ann");
    }
}
