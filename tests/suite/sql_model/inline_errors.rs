//! What a command's caller gets when an inline model refuses it, or is broken.

use dewdrop::prelude::*;
use dewdrop::store::StoreError;
use dewdrop::{Error, ErrorKind};

use crate::support::Backend;

on_store!(sqlite_file [] a_rule_is_a_refusal_and_a_bug_is_a_failure);
#[cfg(feature = "postgres")]
on_store!(postgres [ignore = "needs a server in DEWDROP_TEST_POSTGRES_URL"]
    a_rule_is_a_refusal_and_a_bug_is_a_failure
);

#[derive(Debug, PartialEq, thiserror::Error)]
#[error("INSERT was not tried")]
struct Own;

#[derive(Debug, thiserror::Error)]
enum Transparent {
    #[error(transparent)]
    Sqlite(#[from] rusqlite::Error),
    #[cfg(feature = "postgres")]
    #[error(transparent)]
    Postgres(#[from] tokio_postgres::Error),
}

pub mod names {
    use super::*;

    #[command(expose)]
    pub struct Claim {
        #[aggregate_id]
        pub id: u8,
        pub name: String,
    }

    #[event]
    pub struct Claimed(pub String);

    #[aggregate]
    #[derive(Default)]
    pub struct Owner(#[aggregate_id] u8);

    #[command_handler]
    fn claim(_: &Owner, command: &Claim) -> Claimed {
        Claimed(command.name.clone())
    }
}

macro_rules! model {
    ($module:ident, $transaction:ty, $none:expr, [$($async:tt)?] [$($wait:tt)*]) => {
        mod $module {
            use super::names::{Claimed, Owner};
            use super::*;

            #[read_model(inline)]
            #[stream(Owner)]
            #[derive(Default)]
            struct Names;

            #[read_model]
            impl Names {
                #[setup_handler]
                $($async)? fn set_up(&self, sql: &$transaction) -> anyhow::Result<()> {
                    sql.execute("CREATE TABLE IF NOT EXISTS names (name text PRIMARY KEY)", $none) $($wait)*?;
                    Ok(())
                }

                #[event_handler]
                $($async)? fn insert(&self, event: &Claimed, sql: &$transaction) -> anyhow::Result<()> {
                    let table = if event.0 == "bug" { "missing" } else { "names" };
                    sql.execute(&*format!("INSERT INTO {table} VALUES ('{}')", event.0), $none) $($wait)*?;
                    Ok(())
                }

                #[event_handler]
                $($async)? fn wrapped(&self, event: &Claimed, sql: &$transaction) -> Result<(), Transparent> {
                    match event.0.strip_prefix("wrapped ") {
                        Some(table) => sql.execute(&*format!("INSERT INTO {table} VALUES ('ada')"), $none) $($wait)*?,
                        None => 0,
                    };
                    Ok(())
                }

                #[event_handler]
                fn own(&self, event: &Claimed, _: &$transaction) -> Result<(), Own> {
                    assert_ne!(event.0, "panic");
                    if event.0 == "own" { Err(Own) } else { Ok(()) }
                }

                #[event_handler]
                fn worded(&self, event: &Claimed, _: &$transaction) -> Result<(), Error> {
                    if event.0 == "worded" { Err(Error::refused("pick another")) } else { Ok(()) }
                }
            }
        }
    };
}

model!(on_sqlite, dewdrop::sql::SqliteTransaction, [], [] []);
#[cfg(feature = "postgres")]
model!(on_postgres, dewdrop::sql::PostgresTransaction, &[], [async] [.await]);

pub async fn start(backend: &Backend) -> Dewdrop {
    let model = if backend.url.starts_with("sqlite") { "on_sqlite" } else { "on_postgres" };
    let builder = backend.builder("sql_model::inline_errors::names");
    builder.scan(format!("{}::{model}", module_path!())).start().await.unwrap()
}

async fn a_rule_is_a_refusal_and_a_bug_is_a_failure(backend: Backend) {
    let app = start(&backend).await;
    let claim = |name: &str| app.execute_command(names::Claim { id: 1, name: name.into() });
    let failure = async |name| Error::from(claim(name).await.unwrap_err());
    claim("ada").await.unwrap();

    let duplicate = failure("ada").await;
    assert_eq!(duplicate.kind(), ErrorKind::Refused);
    assert!(duplicate.downcast_ref::<anyhow::Error>().is_some());
    assert!(matches!(duplicate.downcast_ref(), Some(StoreError::Refused(_))));
    // PostgreSQL's detail would quote the value.
    assert!(!duplicate.to_string().contains("ada"), "{duplicate}");
    let wrapped = failure("wrapped names").await;
    assert_eq!(wrapped.kind(), ErrorKind::Refused);
    assert!(!wrapped.to_string().contains("ada"), "{wrapped}");
    let own = failure("own").await;
    assert_eq!((own.kind(), own.downcast_ref()), (ErrorKind::Refused, Some(&Own)));
    for broken in ["bug", "panic", "wrapped missing"] {
        assert_eq!(failure(broken).await.kind(), ErrorKind::Handler);
    }
    assert!(failure("bug").await.to_string().contains("missing"));
    claim("bob").await.unwrap();
    assert_eq!(backend.log().await.len(), 2);
}
