//! PostgreSQL: appends are grouped into one statement, and reads share a pool.
//!
//! No statement is prepared by name and no state is kept in a session, so a pooler in transaction
//! mode works too.

mod append;
mod database;
mod hints;
mod pages;
mod read;
mod schema;
mod tls;
mod url;
mod writer;

use std::sync::Arc;

use async_trait::async_trait;
use tokio_postgres::types::Type;

use self::database::{Database, Parameter};
use self::hints::Hints;
use self::pages::Pages;
use self::writer::Writer;
use super::sql::signed;
use super::{
    Append, Appended, KeyLookup, KeyRecord, LogRead, Page, Slot, SlotVersion, Store, StoreError,
};
use crate::error::{Error, ErrorKind};
use crate::message::position::Position;

pub(super) struct PostgresStore {
    database: Arc<Database>,
    writer: Writer,
    hints: Hints,
    pages: Pages,
}

impl PostgresStore {
    /// `location` is what follows `postgres://`.
    pub(super) async fn open(location: &str) -> Result<Self, Error> {
        let location = location.to_owned();
        // Certificates are read from files.
        let database =
            tokio::task::spawn_blocking(move || Database::new(url::parse(&location)?)).await;
        let database =
            Arc::new(database.map_err(|error| Error::new(ErrorKind::Store, error.to_string()))??);
        schema::prepare(&database).await?;
        let (hints, announcer) = Hints::start(&database);
        Ok(Self {
            writer: Writer::start(Arc::clone(&database), announcer),
            hints,
            pages: Pages::default(),
            database,
        })
    }

    /// Runs a statement that returns a row if it changed the slot.
    async fn change_slot(
        &self,
        sql: &str,
        kind: &str,
        key: &str,
        more: &[Parameter<'_>],
    ) -> Result<(), StoreError> {
        let parameters = [&[(&kind as _, Type::TEXT), (&key as _, Type::TEXT)], more].concat();
        let changed = self.database.write(&format!("{sql} RETURNING version"), &parameters).await?;
        if changed.is_empty() { Err(StoreError::SlotChanged) } else { Ok(()) }
    }
}

#[async_trait]
impl Store for PostgresStore {
    async fn append(&self, append: Arc<Append>) -> Result<Appended, StoreError> {
        self.writer.append(append).await
    }

    async fn read_stream(&self, stream: &str, from: u64, limit: usize) -> Result<Page, StoreError> {
        self.pages.stream(&self.database, stream, from, limit).await
    }

    async fn read_log(&self, read: &LogRead) -> Result<Page, StoreError> {
        self.pages.log(&self.database, read).await
    }

    async fn head(&self) -> Result<Position, StoreError> {
        read::head(&self.database).await
    }

    async fn next_hint(&self, after: Position) -> Position {
        self.hints.next(after).await
    }

    async fn find_key(&self, lookup: &KeyLookup) -> Result<Option<KeyRecord>, StoreError> {
        read::key(&self.database, lookup).await
    }

    async fn read_slot(&self, kind: &str, key: &str) -> Result<Option<Slot>, StoreError> {
        Ok(read::slots(&self.database, kind, "=", key, 1).await?.pop())
    }

    async fn write_slot(
        &self,
        kind: &str,
        key: &str,
        expected: Option<SlotVersion>,
        data: &[u8],
    ) -> Result<SlotVersion, StoreError> {
        let (version, schema) = (SlotVersion::random(), &self.database.schema);
        let (new, old) =
            (signed(u64::from(version)), expected.map(|expected| signed(u64::from(expected))));
        let sql = match expected {
            None => {
                format!("INSERT INTO {schema}.slots VALUES ($1, $2, $3, $4) ON CONFLICT DO NOTHING")
            }
            Some(_) => format!(
                "UPDATE {schema}.slots SET version = $3, data = $4 WHERE kind = $1 AND key = $2 AND version = $5"
            ),
        };
        self.change_slot(
            &sql,
            kind,
            key,
            &[(&new, Type::INT8), (&data, Type::BYTEA), (&old, Type::INT8)],
        )
        .await?;
        Ok(version)
    }

    async fn delete_slot(
        &self,
        kind: &str,
        key: &str,
        expected: SlotVersion,
    ) -> Result<(), StoreError> {
        let sql = format!(
            "DELETE FROM {}.slots WHERE kind = $1 AND key = $2 AND version = $3",
            self.database.schema
        );
        self.change_slot(&sql, kind, key, &[(&signed(u64::from(expected)), Type::INT8)]).await
    }

    async fn list_slots(
        &self,
        kind: &str,
        from: &str,
        limit: usize,
    ) -> Result<Vec<Slot>, StoreError> {
        read::slots(&self.database, kind, ">=", from, limit).await
    }

    async fn close(&self) -> Result<(), StoreError> {
        self.writer.close().await;
        self.hints.stop();
        self.database.close();
        Ok(())
    }
}
