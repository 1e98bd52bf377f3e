//! Empty stores, which are removed after use.

use std::path::PathBuf;

use dewdrop::Uuid;
use tokio_postgres::{Client, NoTls};

use crate::Outcome;

#[derive(Clone, Copy, PartialEq)]
pub enum Store {
    Sqlite,
    Postgres,
}

impl Store {
    pub fn name(self) -> &'static str {
        if self == Self::Sqlite { "sqlite" } else { "postgres" }
    }
}

/// A SQLite file in a folder of its own, or a PostgreSQL schema.
pub struct Place {
    pub store: Store,
    pub name: String,
    folder: PathBuf,
}

impl Place {
    pub fn new(store: Store) -> Outcome<Self> {
        let name = format!("b{}", Uuid::new_v4().simple());
        let folder = PathBuf::from(std::env::var("BENCH_SCRATCH")?).join(&name);
        std::fs::create_dir(&folder)?;
        Ok(Self { store, name, folder })
    }

    pub fn file(&self) -> PathBuf {
        self.folder.join("bench.db")
    }

    pub fn url(&self) -> Outcome<String> {
        Ok(match self.store {
            Store::Sqlite => format!("sqlite://{}", self.file().display()),
            Store::Postgres => format!("{}?schema={}", server_url()?, self.name),
        })
    }

    /// Finishes the server's own work after a bulk load, so that no side's rounds pay for it.
    pub async fn settle(&self) -> Outcome {
        if self.store == Store::Postgres {
            let client = connect().await?;
            client.batch_execute("VACUUM ANALYZE").await?;
            client.batch_execute("CHECKPOINT").await?;
        }
        Ok(())
    }

    pub async fn remove(self) -> Outcome {
        if self.store == Store::Postgres {
            connect().await?.batch_execute(&format!("DROP SCHEMA {} CASCADE", self.name)).await?;
        }
        Ok(std::fs::remove_dir_all(&self.folder)?)
    }
}

pub fn server_url() -> Outcome<String> {
    Ok(std::env::var("BENCH_POSTGRES_URL")?)
}

pub async fn connect() -> Outcome<Client> {
    let (client, connection) = tokio_postgres::connect(&server_url()?, NoTls).await?;
    tokio::spawn(connection);
    Ok(client)
}
