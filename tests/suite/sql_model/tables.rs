//! SQL read models.

use std::time::Duration;

use dewdrop::prelude::*;
use dewdrop::{Builder, ErrorKind, ProcessorOptions};
use dewdrop_testkit::Fixture;

use crate::bank::*;
use crate::processor::{Bounced, Script, brisk, store};
use crate::support::{Backend, assert_mentions, eventually, scan};

on_store!(sqlite_file []
    a_broken_constraint_undoes_only_its_own_event
    a_view_rebuilt_under_load_equals_a_replay
    an_inline_model_keeps_owners_unique
    an_inline_model_first_takes_in_the_history
    an_inline_model_is_not_added_to_a_history_that_breaks_its_rule
);
#[cfg(feature = "postgres")]
on_store!(postgres [ignore = "needs a server in DEWDROP_TEST_POSTGRES_URL"]
    a_broken_constraint_undoes_only_its_own_event
    a_view_rebuilt_under_load_equals_a_replay
    an_inline_model_keeps_owners_unique
    an_inline_model_first_takes_in_the_history
    an_inline_model_is_not_added_to_a_history_that_breaks_its_rule
    a_frozen_holder_cannot_commit
);

type Failure = Box<dyn std::error::Error + Send + Sync>;

/// The same models for each kind of database, each with queries of its own.
macro_rules! models {
    ($module:ident, $transaction:ty, $connection:ty, $run:ident, $read:ident, [$($async:tt)?] [$($wait:tt)*]) => {
        pub mod $module {
            use super::*;

            pub mod ledger {
                use super::*;

                pub struct Rows;

                #[read_model(name = "ledger")]
                #[stream(Account)]
                #[derive(Default)]
                pub struct Ledger;

                #[read_model]
                impl Ledger {
                    #[setup_handler]
                    $($async)? fn set_up(&self, sql: &$transaction) -> Result<(), Failure> {
                        let table = "CREATE TABLE IF NOT EXISTS events (id text PRIMARY KEY, total bigint CHECK (total < 1000000))";
                        Ok(sql.execute(table, $run!()) $($wait)* .map(drop)?)
                    }

                    #[reset_handler]
                    $($async)? fn empty(&self, sql: &$transaction) -> Result<(), Failure> {
                        Ok(sql.execute("DELETE FROM events", $run!()) $($wait)* .map(drop)?)
                    }

                    #[event_handler(retry = 1, retry_delay = "1ms")]
                    $($async)? fn deposited(&self, event: &Deposited, sql: &$transaction, script: Inject<Script>) -> Result<(), Failure> {
                        sql.execute("INSERT INTO events VALUES ($1, 0) ON CONFLICT DO NOTHING", $run!(event.account_id)) $($wait)*?;
                        let added = sql.execute("UPDATE events SET total = total + $1 WHERE id = $2", $run!(event.amount, event.account_id)) $($wait)*;
                        $read!(@script script, event.amount).map_err(|Bounced(_)| "bounced")?;
                        // An amount of `i64::MAX` shows what happens when a handler swallows an
                        // error.
                        Ok(added.map(drop).or_else(|error| if event.amount == i64::MAX { Ok(()) } else { Err(error) })?)
                    }

                    #[event_handler]
                    $($async)? fn closed(&self, event: &Closed, sql: &$transaction) -> Result<(), Failure> {
                        Ok(sql.execute("DELETE FROM events WHERE id = $1", $run!(event.account_id)) $($wait)* .map(drop)?)
                    }

                    #[query_handler]
                    $($async)? fn rows(&self, _: &Rows, sql: &$connection) -> Vec<(String, i64)> {
                        $read!(sql, "SELECT id, total FROM events ORDER BY id")
                    }
                }
            }

            pub mod owners {
                use super::*;

                pub struct Emails;

                #[read_model(inline)]
                #[stream(Opened)]
                #[derive(Default)]
                pub struct Owners;

                #[read_model]
                impl Owners {
                    #[setup_handler]
                    $($async)? fn set_up(&self, sql: &$transaction) -> Result<(), Failure> {
                        Ok(sql.execute("CREATE TABLE IF NOT EXISTS owners (email text PRIMARY KEY)", $run!()) $($wait)* .map(drop)?)
                    }

                    #[reset_handler]
                    $($async)? fn empty(&self, sql: &$transaction) -> Result<(), Failure> {
                        Ok(sql.execute("DELETE FROM owners", $run!()) $($wait)* .map(drop)?)
                    }

                    #[event_handler]
                    $($async)? fn opened(&self, event: &Opened, sql: &$transaction) -> Result<(), String> {
                        let inserted = sql.execute("INSERT INTO owners VALUES ($1)", $run!(event.owner)) $($wait)*;
                        inserted.map(drop).map_err(|_| format!("{} is taken", event.owner))
                    }

                    #[query_handler]
                    $($async)? fn emails(&self, _: &Emails, sql: &$connection) -> Vec<(String, i64)> {
                        $read!(sql, "SELECT email, CAST(1 AS bigint) FROM owners")
                    }
                }
            }
        }
    };
}

macro_rules! sqlite_values { ($($value:expr),*) => { ($(&$value,)*) }; }
macro_rules! sqlite_rows {
    (@script $script:ident, $amount:expr) => {
        $script.check($amount)
    };
    ($sql:ident, $text:literal) => {
        $sql.prepare($text)
            .unwrap()
            .query_map((), |row| row.try_into())
            .unwrap()
            .map(Result::unwrap)
            .collect()
    };
}
models!(lite, dewdrop::sql::SqliteTransaction, dewdrop::sql::SqliteConnection, sqlite_values, sqlite_rows, [] []);

#[cfg(feature = "postgres")]
macro_rules! postgres_values { ($($value:expr),*) => { &[$(&$value),*] }; }
#[cfg(feature = "postgres")]
macro_rules! postgres_rows {
    (@script $script:ident, $amount:expr) => {
        $script.run($amount).await
    };
    ($sql:ident, $text:literal) => {
        $sql.query($text, &[]).await.unwrap().iter().map(|row| (row.get(0), row.get(1))).collect()
    };
}
#[cfg(feature = "postgres")]
models!(server, dewdrop::sql::PostgresTransaction, dewdrop::sql::PostgresConnection, postgres_values, postgres_rows, [async] [.await]);

fn is_postgres(url: &str) -> bool {
    url.starts_with("postgres")
}

pub fn with_model(builder: Builder, url: &str, model: &str, script: &Script) -> Builder {
    let kind = if is_postgres(url) { "server" } else { "lite" };
    brisk(builder)
        .scan(format!("suite::sql_model::tables::{kind}::{model}"))
        .provide(script.clone())
}

fn builder(backend: &Backend, model: &str, script: &Script) -> Builder {
    with_model(backend.builder("bank"), &backend.url, model, script)
}

pub async fn rows(app: &Dewdrop, url: &str) -> Result<String, dewdrop::Error> {
    let rows = match url {
        #[cfg(feature = "postgres")]
        url if is_postgres(url) => app.execute_query(server::ledger::Rows).await?,
        _ => app.execute_query(lite::ledger::Rows).await?,
    };
    Ok(rows.iter().map(|(id, total)| format!("{id}{total}")).collect::<Vec<_>>().join(" "))
}

async fn a_broken_constraint_undoes_only_its_own_event(backend: Backend) {
    let old = backend.start("bank").await;
    let script = Script::default();
    let url = &backend.url;
    for (id, amount) in
        [("a", 1), ("b", 2_000_000), ("c", 3), ("d", 4), ("d", 5), ("e", i64::MAX), ("f", 6)]
    {
        store(&old, id, [amount]).await;
    }
    script.fail(4, usize::MAX);
    let options = ProcessorOptions::new().retry(1).retry_delay(Duration::from_millis(1));
    let app =
        builder(&backend, "ledger", &script).processor("ledger", options).start().await.unwrap();
    // Only PostgreSQL gives up a transaction at its first failed statement.
    let (swallowed, parked) = if is_postgres(url) { ("", 4) } else { (" e0", 3) };
    assert_eq!(rows(&app, url).await.unwrap(), format!("a1 c3{swallowed} f6"));
    let ledger = app.processor("ledger").unwrap();
    let letters = ledger.dead_letters().await.unwrap();
    assert_eq!(
        (letters.len(), letters[0].sequence(), letters[0].attempts()),
        (parked, "Account-b", 2)
    );

    script.fail(4, 0);
    ledger.retry_dead_letter(letters[1].id()).await.unwrap();
    store(&app, "a", [10]).await;
    assert_eq!(rows(&app, url).await.unwrap(), format!("a11 c3 d9{swallowed} f6"));
    ledger.stop().await.unwrap();
    store(&app, "a", [10]).await;
    assert_eq!(rows(&app, url).await.unwrap_err().kind(), ErrorKind::Stopped);
}

async fn a_view_rebuilt_under_load_equals_a_replay(backend: Backend) {
    let script = Script::default();
    let url = &backend.url;
    let node = || {
        builder(&backend, "ledger", &script)
            .processor("ledger", ProcessorOptions::new().segments(2))
            .start()
    };
    let (first, second) = tokio::join!(node(), node());
    let app = first.unwrap();
    let _other = second.unwrap();
    let ledger = app.processor("ledger").unwrap();
    let mut answers = Vec::new();
    let writes = async {
        for number in 10..70 {
            let id = format!("n{number}-");
            open_with(&app, &id, number).await;
            store(&app, &id, [1; 20]).await;
            if number % 3 == 0 {
                app.execute_command(Close { account_id: id }).await.unwrap();
            } else {
                answers.push(format!("{id}{}", number + 20));
            }
        }
    };
    tokio::join!(writes, async {
        for _ in 0..2 {
            ledger.caught_up().await.unwrap();
            ledger.reset().await.unwrap();
        }
    });
    assert_eq!(rows(&app, url).await.unwrap(), answers.join(" "));
}

fn open_as(id: &str, owner: &str) -> Open {
    Open { account_id: id.into(), owner: owner.into() }
}

async fn an_inline_model_keeps_owners_unique(backend: Backend) {
    let script = Script::default();
    // A transaction that idles for a whole lease is cut off, and a busy machine can stall for
    // longer than a short lease.
    let lease = Duration::from_secs(60);
    let node = async || builder(&backend, "owners", &script).lease(lease).start().await.unwrap();
    let nodes = [node().await, node().await];
    let calls = (0..12).map(|number| {
        nodes[number % 2].execute_command(open_as(&number.to_string(), "ada@example.com"))
    });
    let refusals: Vec<_> =
        futures_util::future::join_all(calls).await.into_iter().filter_map(Result::err).collect();
    assert_eq!((refusals.len(), backend.log().await.len()), (11, 1));
    assert!(
        matches!(&refusals[0], CommandError::Failed(error) if error.kind() == ErrorKind::Refused)
    );
    assert_mentions(&refusals[0], &["Owners", "ada@example.com is taken"]);

    let owners = nodes[0].processor("Owners").unwrap();
    owners.reset().await.unwrap();
    assert_mentions(owners.stop().await.unwrap_err(), &["inside commands"]);
    nodes[0].execute_command(open_as("x", "ada@example.com")).await.unwrap_err();
    nodes[0].execute_command(open_as("x", "bob@example.com")).await.unwrap();
}

async fn an_inline_model_first_takes_in_the_history(backend: Backend) {
    let old = backend.start("bank").await;
    let script = Script::default();
    old.execute_command(open_as("a", "ada")).await.unwrap();
    let app = builder(&backend, "owners", &script).start().await.unwrap();
    old.execute_command(open_as("b", "bob")).await.unwrap();
    for owner in ["ada", "bob"] {
        assert_mentions(app.execute_command(open_as("c", owner)).await.unwrap_err(), &["is taken"]);
    }
}

async fn an_inline_model_is_not_added_to_a_history_that_breaks_its_rule(backend: Backend) {
    let old = backend.start("bank").await;
    for id in ["a", "d"] {
        old.execute_command(open_as(id, "ada")).await.unwrap();
    }
    for _ in 0..2 {
        let broken = builder(&backend, "owners", &Script::default()).start().await.unwrap_err();
        assert_mentions(broken, &["Owners", "Account-d", "ada is taken"]);
    }
}

#[cfg(feature = "postgres")]
async fn a_frozen_holder_cannot_commit(backend: Backend) {
    use dewdrop_testkit::{Call, Fault, FaultyStore, Gate};
    let frozen = Script::default();
    let script = Script::default();
    let url = &backend.url;
    let faulty = FaultyStore::around(backend.open().await);
    let node = |script| builder(&backend, "ledger", script).lease(Duration::from_secs(1));
    let first = node(&frozen).store(faulty.clone()).start().await.unwrap();
    let gate = frozen.hold(7);
    store(&first, "a", [7, 1]).await;
    gate.reached().await;
    let thaw = Gate::new();
    faulty.inject_always(Call::ReadSlot, Fault::Hold(thaw.clone()));
    let second = node(&script).start().await.unwrap();
    assert_eq!(rows(&second, url).await.unwrap(), "a8");
    gate.open();
    thaw.open();
    store(&first, "a", [1]).await;
    assert_eq!(rows(&first, url).await.unwrap(), "a9");
    first.shutdown().await.unwrap();
    assert_eq!(rows(&second, url).await.unwrap(), "a9");
    assert!(second.processor("ledger").unwrap().dead_letters().await.unwrap().is_empty());
}

mod beside {
    use super::*;

    on_every_store!(a_model_can_have_a_database_of_its_own);

    async fn a_model_can_have_a_database_of_its_own(backend: Backend) {
        let views = Backend::sqlite_file().await;
        let script = Script::default();
        let url = &views.url;
        let on = |backend: &Backend| {
            let builder = with_model(backend.builder("bank"), url, "ledger", &script);
            builder.processor("ledger", ProcessorOptions::new().database(url))
        };
        for total in ["a1", "a2"] {
            let app = on(&backend).intercept(dewdrop::LogMessages).start().await.unwrap();
            let mut answers = app.subscribe_query(lite::ledger::Rows);
            answers.next().await.unwrap().unwrap();
            store(&app, "a", [1]).await;
            assert_eq!(rows(&app, url).await.unwrap(), total);
            assert_eq!(answers.next().await.unwrap().unwrap().len(), 1);
            app.shutdown().await.unwrap();
        }
        assert_mentions(
            on(&Backend::memory().await).start().await.unwrap_err(),
            &["ledger", "past the end"],
        );
    }
}

#[tokio::test]
async fn a_model_with_no_fitting_database_fails_the_start() {
    let start = async |model| {
        with_model(scan("bank"), "", model, &Script::default()).start().await.unwrap_err()
    };
    assert_mentions(start("ledger").await, &["Ledger", "`sqlite://` database", ".database(url)"]);
    assert_mentions(start("owners").await, &["Owners", "inline", "the store itself"]);
}

#[test]
fn a_fixture_gives_sqlite_models_a_database() {
    let builder = with_model(scan("bank"), "", "ledger", &Script::default())
        .scan("suite::sql_model::tables::lite::owners");
    Fixture::with(builder)
        .given((opened("a"), deposited("a", 1)))
        .when(deposit("a", 2))
        .then_query(lite::ledger::Rows, vec![("a".into(), 3)])
        .and()
        .when(open("b"))
        .then_error(|error| error.to_string().contains("Ada is taken"))
        .and()
        .when(deposit("a", 2_000_000))
        .then_error(|error| error.to_string().contains("CHECK constraint"));
}

#[tokio::test(flavor = "multi_thread")]
async fn lease_renewals_do_not_grow_a_sqlite_store() {
    let backend = Backend::sqlite_file().await;
    let script = Script::default();
    let app = builder(&backend, "ledger", &script)
        .lease(Duration::from_millis(3300))
        .start()
        .await
        .unwrap();
    store(&app, "a", [1]).await;
    let store = backend.open().await;
    let file = &backend.url["sqlite://".len()..];
    let version = async || store.read_slot("processor", "ledger").await.unwrap().unwrap().version;
    let mut sizes = Vec::new();
    app.processor("ledger").unwrap().caught_up().await.unwrap();
    for _ in 0..4 {
        let before = version().await;
        eventually(async || version().await != before).await;
        sizes.push(std::fs::metadata(format!("{file}-wal")).unwrap().len());
    }
    assert_eq!(sizes[2], sizes[3]);
}
