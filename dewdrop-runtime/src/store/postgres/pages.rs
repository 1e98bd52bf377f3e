//! Reads of events, which become a page as their rows arrive.

use std::pin::pin;
use std::sync::atomic::{AtomicUsize, Ordering};

use futures_util::TryStreamExt;
use tokio_postgres::Row;
use tokio_postgres::types::Type;
use uuid::Uuid;

use super::check::{Checked, Purpose};
use super::checkout::OnDrop;
use super::database::Database;
use super::read::{Damage, unsigned};
use super::statement::{Parameter, Statements, once_more};
use crate::limits::PAGE_BYTES;
use crate::message::Position;
use crate::message::stored::SharedBuffer;
use crate::store::log::PageBuilder;
use crate::store::sql::{EVENT_COLUMNS, LogQuery, Repeated, signed};
use crate::store::tail::SeenEvent;
use crate::store::{LogRead, Page, RecordedEvent, StoreError};

/// A transaction gets all rows of a statement at once, so it asks for few.
const ROWS_WITHIN: usize = 256;

/// The server cannot cheaply stop at a number of bytes, so the number of rows follows their size.
#[derive(Default)]
pub(super) struct Pages {
    recent_event_size: AtomicUsize,
}

/// The best index for a read of the log depends on how rare its names are, so it is planned each time.
#[derive(Clone, Copy)]
enum Planning {
    Kept,
    Fresh,
}

struct Filling {
    page: PageBuilder,
    /// From the row that has no stream.
    head: Option<Position>,
    /// The id of the event there.
    head_id: Option<Uuid>,
    buffer: SharedBuffer,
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
        let sql = stream_query(database);
        let limit = self.rows_for(limit);
        let parameters: [Parameter<'_>; 3] =
            [(&stream, Type::TEXT), (&signed(from), Type::INT8), (&signed(limit), Type::INT8)];
        let (filling, checked) =
            once_more(|| self.fill(database, &sql, &parameters, limit, Planning::Kept)).await?;
        let page = filling.page.finish_stream();
        database.before_showing(&checked, page.events.last().map(SeenEvent::from)).await?;
        Ok(page)
    }

    pub(super) async fn log(
        &self,
        database: &Database,
        read: &LogRead,
    ) -> Result<Page, StoreError> {
        let limit = self.rows_for(read.limit);
        let query = log_query(database, read);
        let signed_limit = signed(limit);
        let parameters = log_parameters(&query, &signed_limit);
        let (filling, checked) =
            once_more(|| self.fill(database, &query.sql, &parameters, limit, Planning::Fresh))
                .await?;
        let head =
            filling.head.zip(filling.head_id).map(|(position, id)| SeenEvent { position, id });
        let page = filling.finish(read);
        // A reader's checkpoint moves to the page's end, also past events that it did not ask for.
        let passed = head.filter(|head| head.position <= page.next);
        let ends = page.events.first().into_iter().chain(page.events.last()).map(SeenEvent::from);
        database.before_showing(&checked, ends.chain(passed).max()).await?;
        Ok(page)
    }

    /// The events at positions that a query has found, and so has confirmed.
    pub(super) async fn at(
        &self,
        database: &Database,
        positions: &[Position],
    ) -> Result<Vec<RecordedEvent>, StoreError> {
        let limit = self.rows_for(positions.len());
        let numbers = numbers(positions, limit);
        let sql = positions_query(database);
        let parameters: [Parameter<'_>; 1] = [(&numbers, Type::INT8_ARRAY)];
        let (filling, _) =
            once_more(|| self.fill(database, &sql, &parameters, limit, Planning::Kept)).await?;
        Ok(filling.page.finish_stream().events)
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
        plan: Planning,
    ) -> Result<(Filling, Checked), StoreError> {
        let mut single = database.for_read(Purpose::Read).await?;
        let client = single.checkout.client.clone();
        let prepared = single.checkout.prepared.clone();
        let mut filling = Filling::new(limit);
        let mut is_drained = false;
        let read = async {
            let mut rows = pin!(match plan {
                Planning::Kept => prepared.stream(sql, parameters).await?,
                Planning::Fresh => client.query_typed_raw(sql, parameters.to_vec()).await?,
            });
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
        let outcome = single.commit(read).await;
        if !is_drained {
            single.checkout.on_drop = OnDrop::Cancel;
        }
        outcome?.map_err(|cause| database.damaged(cause))?;
        if let Some(size) = filling.size.checked_div(filling.rows) {
            self.recent_event_size.store(size, Ordering::Relaxed);
        }
        Ok((filling, single.checked))
    }
}

/// A page of the log as an open transaction sees it.
pub(super) async fn log_within(
    on: &mut impl Statements,
    read: &LogRead,
) -> Result<Page, StoreError> {
    let query = log_query(on.database(), read);
    let limit = signed(read.limit);
    let parameters = log_parameters(&query, &limit);
    Ok(fill_within(on, &query.sql, &parameters, read.limit).await?.finish(read))
}

/// A page of a stream as an open transaction sees it.
pub(super) async fn stream_within(
    on: &mut impl Statements,
    stream: &str,
    from: u64,
) -> Result<Page, StoreError> {
    let sql = stream_query(on.database());
    let parameters: [Parameter<'_>; 3] =
        [(&stream, Type::TEXT), (&signed(from), Type::INT8), (&signed(ROWS_WITHIN), Type::INT8)];
    Ok(fill_within(on, &sql, &parameters, ROWS_WITHIN).await?.page.finish_stream())
}

/// As [`Pages::at`], in an open transaction.
pub(super) async fn at_within(
    on: &mut impl Statements,
    positions: &[Position],
) -> Result<Vec<RecordedEvent>, StoreError> {
    let sql = positions_query(on.database());
    let parameters: [Parameter<'_>; 1] = [(&numbers(positions, ROWS_WITHIN), Type::INT8_ARRAY)];
    Ok(fill_within(on, &sql, &parameters, ROWS_WITHIN).await?.page.finish_stream().events)
}

async fn fill_within(
    on: &mut impl Statements,
    sql: &str,
    parameters: &[Parameter<'_>],
    limit: usize,
) -> Result<Filling, StoreError> {
    let mut filling = Filling::new(limit);
    for row in on.run(sql, parameters).await? {
        filling.add(&row).map_err(|cause| on.database().damaged(cause))?;
    }
    Ok(filling)
}

fn stream_query(database: &Database) -> String {
    format!(
        "SELECT {EVENT_COLUMNS} FROM {}.dewdrop_events WHERE stream = $1 AND revision >= $2 ORDER BY revision LIMIT (SELECT $3)",
        database.schema
    )
}

/// OFFSET keeps the lookups from becoming a join, which could scan the table.
fn positions_query(database: &Database) -> String {
    format!(
        "SELECT found.* FROM unnest($1) WITH ORDINALITY wanted(place, n), LATERAL (\
           SELECT {EVENT_COLUMNS} FROM {}.dewdrop_events WHERE position = place OFFSET 0) found ORDER BY n",
        database.schema
    )
}

fn numbers(positions: &[Position], limit: usize) -> Vec<i64> {
    positions.iter().take(limit).map(|&position| signed(u64::from(position))).collect()
}

fn log_query<'a>(database: &Database, read: &'a LogRead) -> LogQuery<'a> {
    let table = format!("{}.dewdrop_events", database.schema);
    let query = LogQuery::new(read, &table, '$');
    // One more row gives the head in the same snapshot.
    let sql = format!(
        "SELECT coalesce(position, 0), NULL, NULL, NULL, id, NULL, NULL, NULL FROM (SELECT) one \
         LEFT JOIN (SELECT position, id FROM {table} ORDER BY position DESC LIMIT 1) head ON true UNION ALL ({})",
        query.sql
    );
    LogQuery { sql, ..query }
}

fn log_parameters<'a>(query: &'a LogQuery<'_>, limit: &'a i64) -> Vec<Parameter<'a>> {
    let mut parameters: Vec<Parameter<'_>> =
        vec![(&query.after, Type::INT8), (&query.up_to, Type::INT8), (limit, Type::INT8)];
    parameters.extend(query.names.iter().map(|name| (name as _, Type::TEXT)));
    parameters
}

impl Filling {
    fn new(limit: usize) -> Self {
        Self {
            page: PageBuilder::new(limit),
            head: None,
            head_id: None,
            buffer: SharedBuffer::default(),
            streams: Repeated::default(),
            types: Repeated::default(),
            rows: 0,
            size: 0,
        }
    }

    fn finish(self, read: &LogRead) -> Page {
        // Only a full page can have been cut short of the head's row.
        self.page.finish_log(read, self.head.unwrap_or(u64::MAX.into()))
    }

    fn add(&mut self, row: &Row) -> Result<(), Damage> {
        let position = unsigned(row, 0)?.into();
        let Some(stream) = row.try_get(1)? else {
            self.head = Some(position);
            self.head_id = row.try_get(4)?;
            return Ok(());
        };
        let data = self.buffer.event(
            row.try_get(4)?,
            self.types.share(row.try_get(3)?),
            row.try_get(5)?,
            row.try_get(6)?,
            row.try_get(7)?,
        );
        (self.rows, self.size) = (self.rows + 1, self.size + data.size());
        if !self.page.is_full() {
            let stream = self.streams.share(stream);
            self.page.push(RecordedEvent::new(stream, unsigned(row, 2)?, position, data));
        }
        Ok(())
    }
}
