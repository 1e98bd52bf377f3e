//! Reads of events, which become a page as their rows arrive.

use std::pin::pin;
use std::sync::atomic::{AtomicUsize, Ordering};

use futures_util::TryStreamExt;
use tokio_postgres::Row;
use tokio_postgres::types::Type;

use super::database::{Database, Parameter, discard, once_more};
use super::read::{Damage, unsigned};
use crate::limits::PAGE_BYTES;
use crate::message::position::Position;
use crate::store::log::PageBuilder;
use crate::store::sql::{EVENT_COLUMNS, LogQuery, Repeated, signed};
use crate::store::{EventData, LogRead, Page, RecordedEvent, StoreError};

/// The server cannot cheaply stop at a number of bytes, so the number of rows follows their size.
#[derive(Default)]
pub(super) struct Pages {
    recent_event_size: AtomicUsize,
}

struct Filling {
    page: PageBuilder,
    /// From the row that has no stream.
    head: Option<Position>,
    streams: Repeated,
    types: Repeated,
    rows: usize,
    size: usize,
}

impl Pages {
    pub(super) async fn stream(
        &self,
        database: &Database,
        stream: &str,
        from: u64,
        limit: usize,
    ) -> Result<Page, StoreError> {
        let sql = format!(
            "SELECT {EVENT_COLUMNS} FROM {}.events WHERE stream = $1 AND revision >= $2 ORDER BY revision LIMIT (SELECT $3)",
            database.schema
        );
        let limit = self.rows_for(limit);
        let parameters: [Parameter<'_>; 3] =
            [(&stream, Type::TEXT), (&signed(from), Type::INT8), (&signed(limit), Type::INT8)];
        Ok(once_more(|| self.fill(database, &sql, &parameters, limit)).await?.page.finish_stream())
    }

    pub(super) async fn log(
        &self,
        database: &Database,
        read: &LogRead,
    ) -> Result<Page, StoreError> {
        let (table, limit) = (format!("{}.events", database.schema), self.rows_for(read.limit));
        let (query, signed_limit) = (LogQuery::new(read, &table, '$'), signed(limit));
        // One more row gives the head in the same snapshot.
        let sql = format!(
            "SELECT coalesce(max(position), 0), NULL, NULL, NULL, NULL, NULL, NULL, NULL FROM {table} UNION ALL ({})",
            query.sql
        );
        let mut parameters: Vec<Parameter<'_>> = vec![
            (&query.after, Type::INT8),
            (&query.up_to, Type::INT8),
            (&signed_limit, Type::INT8),
        ];
        parameters.extend(query.names.iter().map(|name| (name as _, Type::TEXT)));
        let filled = once_more(|| self.fill(database, &sql, &parameters, limit)).await?;
        // Only a full page can have been cut short of that row.
        Ok(filled.page.finish_log(read, filled.head.unwrap_or(u64::MAX.into())))
    }

    fn rows_for(&self, limit: usize) -> usize {
        limit.clamp(1, PAGE_BYTES / self.recent_event_size.load(Ordering::Relaxed).max(1) + 1)
    }

    async fn fill(
        &self,
        database: &Database,
        sql: &str,
        parameters: &[Parameter<'_>],
        limit: usize,
    ) -> Result<Filling, StoreError> {
        let connection = database.connection().await?;
        let mut filling = Filling {
            page: PageBuilder::new(limit),
            head: None,
            streams: Repeated::default(),
            types: Repeated::default(),
            rows: 0,
            size: 0,
        };
        let mut is_drained = false;
        let read = async {
            let mut rows = pin!(connection.client.query_typed_raw(sql, parameters.to_vec()).await?);
            while let Some(row) = rows.try_next().await? {
                // Past this much, a new connection is cheaper than the remaining rows.
                match filling.add(&row) {
                    Ok(()) if filling.size < 4 * PAGE_BYTES => {}
                    stopped => return Ok(stopped),
                }
            }
            is_drained = true;
            Ok(Ok(()))
        };
        let outcome = database.in_time(read).await;
        if !is_drained {
            discard(connection);
        }
        outcome?.map_err(|cause| database.damaged(cause))?;
        if let Some(size) = filling.size.checked_div(filling.rows) {
            self.recent_event_size.store(size, Ordering::Relaxed);
        }
        Ok(filling)
    }
}

impl Filling {
    fn add(&mut self, row: &Row) -> Result<(), Damage> {
        let position = unsigned(row, 0)?.into();
        let Some(stream) = row.try_get(1)? else {
            self.head = Some(position);
            return Ok(());
        };
        let data = EventData::new(
            row.try_get(4)?,
            self.types.share(row.try_get(3)?),
            row.try_get(5)?,
            row.try_get(6)?,
            row.try_get(7)?,
        );
        (self.rows, self.size) = (self.rows + 1, self.size + data.size());
        if !self.page.is_full() {
            self.page.push(RecordedEvent::new(
                self.streams.share(stream),
                unsigned(row, 2)?,
                position,
                data,
            ));
        }
        Ok(())
    }
}
