//! The SQLite store's index of tags.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use rusqlite::{Connection, OptionalExtension, Row, params};

use super::session::SqliteSession;
use super::{SqliteStore, keys, read};
use crate::limits::PAGE_EVENTS;
use crate::message::Position;
use crate::store::session::{Access, Session};
use crate::store::sql::{EVENT_COLUMNS, signed};
use crate::store::tags::local::{Coverage, ReadTags};
use crate::store::tags::personal::removal_sql;
use crate::store::tags::{Backfill, Found, LockedLog, TagIndex, TagQuery, Tags, append_and_commit};
use crate::store::{Append, Appended, Page, RecordedEvent, StoreError};

fn number(position: Position) -> i64 {
    signed(u64::from(position))
}

fn position_in(row: &Row<'_>, column: usize) -> rusqlite::Result<Position> {
    read::unsigned(row, column).map(Position::from)
}

impl ReadTags for Connection {
    type Error = rusqlite::Error;

    fn coverage(&self, index: i64) -> rusqlite::Result<Coverage> {
        let sql = "SELECT complete, gap_end, tagged_to FROM dewdrop_tag_indexes WHERE id = ?1";
        let coverage = self.prepare_cached(sql)?.query_row([index], |row| {
            Ok(Coverage {
                complete: position_in(row, 0)?,
                gap_end: position_in(row, 1)?,
                tagged_to: position_in(row, 2)?,
            })
        });
        Ok(coverage.optional()?.unwrap_or_default())
    }

    fn tagged(&self, tag: i64, after: Position, limit: usize) -> rusqlite::Result<Vec<Position>> {
        let sql =
            "SELECT position FROM dewdrop_tags WHERE tag = ?1 AND position > ?2 ORDER BY position";
        let mut statement = self.prepare_cached(sql)?;
        statement.query_map([tag, number(after)], |row| position_in(row, 0))?.take(limit).collect()
    }

    fn of_types(
        &self,
        index: &TagIndex,
        after: Position,
        limit: usize,
    ) -> rusqlite::Result<Vec<Position>> {
        let sql = "SELECT position FROM dewdrop_events INDEXED BY dewdrop_events_by_type \
                   WHERE type = ?1 AND position > ?2 AND substr(category, 1, length(?3)) = ?3 \
                   AND instr(substr(category, length(?3) + 1), '.') = 0 ORDER BY position";
        let mut statement = self.prepare_cached(sql)?;
        let mut found = Vec::new();
        for name in &index.types {
            let parameters = params![name, number(after), index.prefix];
            for position in statement.query_map(parameters, |row| position_in(row, 0))?.take(limit)
            {
                found.push(position?);
            }
        }
        found.sort_unstable();
        found.truncate(limit);
        Ok(found)
    }
}

pub(super) fn store(
    connection: &Connection,
    rows: impl Iterator<Item = (i64, Position)>,
    coverages: &[(i64, Coverage)],
) -> rusqlite::Result<()> {
    for (tag, position) in rows {
        let sql = "INSERT OR IGNORE INTO dewdrop_tags VALUES (?1, ?2)";
        connection.prepare_cached(sql)?.execute([tag, number(position)])?;
    }
    for &(id, Coverage { complete, gap_end, tagged_to }) in coverages {
        let sql = "INSERT OR REPLACE INTO dewdrop_tag_indexes VALUES (?1, ?2, ?3, ?4)";
        let values = [id, number(complete), number(gap_end), number(tagged_to)];
        connection.prepare_cached(sql)?.execute(values)?;
    }
    Ok(())
}

fn find(connection: &Connection, queries: &[TagQuery]) -> rusqlite::Result<Found> {
    let matches = queries.iter().map(|query| connection.find(query)).collect::<Result<_, _>>()?;
    Ok(Found { head: read::head(connection)?, matches })
}

fn events_at(
    connection: &Connection,
    positions: &[Position],
) -> rusqlite::Result<Vec<RecordedEvent>> {
    let sql = format!(
        "SELECT {EVENT_COLUMNS} FROM dewdrop_events \
         WHERE position IN (SELECT value FROM json_each(?1)) ORDER BY position"
    );
    let list = format!("{:?}", positions.iter().copied().map(number).collect::<Vec<_>>());
    let page = read::fill(connection.prepare_cached(&sql)?.query([list])?, positions.len())?;
    Ok(page.finish_stream().events)
}

#[async_trait]
impl Tags for SqliteStore {
    async fn prepare_tags(&self) -> Result<(), StoreError> {
        let create = |connection: &Connection| connection.execute_batch(include_str!("tags.sql"));
        self.writer.write(0, move |connection| create(connection).map(Ok)).await
    }

    async fn find_tagged(&self, queries: Vec<TagQuery>) -> Result<Found, StoreError> {
        self.read_checked(move |connection| find(connection, &queries)).await
    }

    async fn read_at(&self, positions: &[Position]) -> Result<Vec<RecordedEvent>, StoreError> {
        let positions = positions.to_vec();
        self.read_checked(move |connection| events_at(connection, &positions)).await
    }

    async fn indexed_to(&self, index: i64) -> Result<Position, StoreError> {
        self.read(move |connection| connection.coverage(index).map(Coverage::indexed_to)).await
    }

    async fn backfill(&self, backfill: Backfill) -> Result<(), StoreError> {
        let size = size_of_val(&*backfill.rows);
        let write = move |connection: &Connection| {
            let coverage = (backfill.index, connection.coverage_with(&backfill)?);
            store(connection, backfill.rows.iter().copied(), &[coverage]).map(Ok)
        };
        self.writer.write(size, write).await
    }

    async fn remove_personal(&self, key_tags: Vec<i64>) -> Result<(), StoreError> {
        let remove = move |connection: &Connection| {
            if keys::has_table(connection, "dewdrop_tags")? {
                let mut statement =
                    connection.prepare_cached(&removal_sql("dewdrop_tags", "?1"))?;
                key_tags.iter().try_for_each(|tag| statement.execute([tag]).map(drop))?;
            }
            Ok(Ok(()))
        };
        self.writer.write(0, remove).await
    }

    async fn lock_log(&self, _: Duration) -> Result<Option<Box<dyn LockedLog>>, StoreError> {
        if self.file.is_in_memory() {
            return Ok(None);
        }
        Ok(Some(Box::new(self.session(Access::Write, false).await?)))
    }
}

#[async_trait]
impl LockedLog for SqliteSession {
    async fn find_tagged(&mut self, queries: Vec<TagQuery>) -> Result<Found, StoreError> {
        self.noted_statements(move |connection| find(connection, &queries)).await
    }

    async fn read_at(&mut self, positions: &[Position]) -> Result<Vec<RecordedEvent>, StoreError> {
        let positions = positions.to_vec();
        self.noted_statements(move |connection| events_at(connection, &positions)).await
    }

    async fn read_stream(&mut self, stream: &str, from: u64) -> Result<Page, StoreError> {
        let stream = stream.to_owned();
        self.noted_statements(move |connection| {
            read::stream(connection, &stream, from, PAGE_EVENTS)
        })
        .await
    }

    async fn append_and_unlock(
        self: Box<Self>,
        append: Arc<Append>,
    ) -> Result<Appended, StoreError> {
        append_and_commit(self, append).await
    }

    fn into_session(self: Box<Self>) -> Option<Box<dyn Session>> {
        Some(self)
    }
}
