//! The PostgreSQL store's index of tags.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use tokio_postgres::Row;
use tokio_postgres::types::Type;

use super::check::Purpose;
use super::database::Database;
use super::read::{Damage, unsigned};
use super::session::PostgresSession;
use super::statement::{Parameter, Statements, column, once_more};
use super::tagged_append::{QueryColumns, placeholders};
use super::{PostgresStore, schema};
use crate::message::Position;
use crate::store::session::{Access, Session};
use crate::store::sql::signed;
use crate::store::tags::personal::removal_sql;
use crate::store::tags::{Backfill, Found, LockedLog, Matches, TagQuery, Tags, append_and_commit};
use crate::store::tail::SeenEvent;
use crate::store::{Append, Appended, Page, RecordedEvent, StoreError};

/// Gives what the queries find, and the log's last event.
async fn find(
    on: &mut impl Statements,
    queries: &[TagQuery],
) -> Result<(Found, Option<SeenEvent>), StoreError> {
    let columns = QueryColumns::of(queries);
    let parameters = columns.parameters();
    let schema = &on.database().schema;
    let sql = format!(
        "(SELECT 0, position, NULL, id FROM {schema}.dewdrop_events ORDER BY position DESC LIMIT 1) \
         UNION ALL SELECT *, NULL FROM {schema}.find_tagged({})",
        placeholders(&parameters)
    );
    let rows = on.run(&sql, &parameters).await?;
    let mut matches = vec![Matches::default(); queries.len()];
    let mut last = None;
    let add = |row: &Row| -> Result<(), Damage> {
        let position = unsigned(row, 1)?.into();
        let Some(index) = usize::try_from(row.try_get::<_, i32>(0)?)?.checked_sub(1) else {
            last = Some(SeenEvent { position, id: row.try_get(3)? });
            return Ok(());
        };
        let own = matches.get_mut(index).ok_or("its number was not asked for")?;
        if row.try_get(2)? { &mut own.tagged } else { &mut own.unindexed }.push(position);
        Ok(())
    };
    rows.iter().try_for_each(add).map_err(|cause| on.database().damaged(cause))?;
    for own in &mut matches {
        own.tagged.sort_unstable();
        own.unindexed.sort_unstable();
    }
    Ok((Found { head: last.map(|last| last.position).unwrap_or_default(), matches }, last))
}

async fn prepare(database: &Database) -> Result<(), StoreError> {
    let look = "SELECT to_regclass($1) IS NULL AND has_schema_privilege($3, 'CREATE'), coalesce(\
                  has_table_privilege(to_regclass($1), 'SELECT') AND has_table_privilege(to_regclass($1), 'INSERT') \
                  AND bool_and(has_table_privilege(to_regclass($2), wanted)), false), \
                  to_regclass($1) IS NOT NULL FROM unnest('{SELECT,INSERT,UPDATE}'::text[]) wanted";
    let parameters: [Parameter<'_>; 3] = [
        (&format!("{}.dewdrop_tags", database.schema), Type::TEXT),
        (&format!("{}.dewdrop_tag_indexes", database.schema), Type::TEXT),
        (&database.schema_name, Type::TEXT),
    ];
    let look = async || {
        let mut single = database.for_read(Purpose::Read).await?;
        Ok((single.run(look, &parameters).await?, single.checked.may_write))
    };
    let (rows, may_write) = once_more(look).await?;
    let is_set =
        |column: usize| rows.first().is_some_and(|row| row.try_get(column).unwrap_or(false));
    if is_set(1) || (is_set(2) && !may_write) {
        Ok(())
    } else if is_set(0) && may_write {
        schema::add(database, "dewdrop_tags", include_str!("tags.sql")).await
    } else {
        Err(StoreError::Refused(format!(
            "the role cannot use `dewdrop_tags` and `dewdrop_tag_indexes` in {}; start once with a \
             role that may create them, and grant this one SELECT, INSERT and UPDATE on both",
            database.named()
        )))
    }
}

#[async_trait]
impl Tags for PostgresStore {
    async fn prepare_tags(&self) -> Result<(), StoreError> {
        prepare(&self.database).await
    }

    async fn find_tagged(&self, queries: Vec<TagQuery>) -> Result<Found, StoreError> {
        let look = async || {
            let mut single = self.database.for_read(Purpose::Read).await?;
            Ok((find(&mut single, &queries).await?, single.checked))
        };
        let ((found, last), checked) = once_more(look).await?;
        self.database.before_showing(&checked, last).await?;
        Ok(found)
    }

    async fn read_at(&self, positions: &[Position]) -> Result<Vec<RecordedEvent>, StoreError> {
        self.pages.at(&self.database, positions).await
    }

    async fn indexed_to(&self, index: i64) -> Result<Position, StoreError> {
        let database = &self.database;
        let sql =
            format!("SELECT indexed_to FROM {}.dewdrop_tag_indexes WHERE id = $1", database.schema);
        let rows = database.read(&sql, &[(&index, Type::INT8)]).await?;
        let position = rows.first().map_or(Ok(0), |row| unsigned(row, 0));
        position.map(Position::from).map_err(|cause| database.damaged(cause))
    }

    async fn backfill(&self, backfill: Backfill) -> Result<(), StoreError> {
        let schema = &self.database.schema;
        // The count makes the index's row, which appends wait for, the last to be locked.
        let sql = format!(
            "WITH added AS (INSERT INTO {schema}.dewdrop_tags SELECT * FROM unnest($1, $2) ON CONFLICT DO NOTHING RETURNING 1) \
             INSERT INTO {schema}.dewdrop_tag_indexes AS old \
             SELECT $3, CASE WHEN $4 = 0 THEN $5 ELSE 0 END, 0, 0 FROM (SELECT count(*) FROM added) counted \
             ON CONFLICT (id) DO UPDATE SET complete = greatest(old.complete, $5) WHERE old.indexed_to >= $4"
        );
        let number = |position: Position| signed(u64::from(position));
        let parameters: [Parameter<'_>; 5] = [
            (&column(&backfill.rows, |&(tag, _)| tag), Type::INT8_ARRAY),
            (&column(&backfill.rows, |&(_, position)| number(position)), Type::INT8_ARRAY),
            (&backfill.index, Type::INT8),
            (&number(backfill.after), Type::INT8),
            (&number(backfill.to), Type::INT8),
        ];
        self.database.for_write().await?.run(&sql, &parameters).await.map(drop)
    }

    async fn remove_personal(&self, key_tags: Vec<i64>) -> Result<(), StoreError> {
        let database = &self.database;
        let table = format!("{}.dewdrop_tags", database.schema);
        let exists = "SELECT WHERE to_regclass($1) IS NOT NULL";
        if database.read(exists, &[(&table, Type::TEXT)]).await?.is_empty() {
            return Ok(());
        }
        // A role needs the right to delete only if the program has personal tags.
        let used = format!(
            "SELECT one FROM unnest($1) one WHERE EXISTS (SELECT FROM {table} WHERE tag = one)"
        );
        let sql = removal_sql(&table, "$1");
        for row in database.read(&used, &[(&key_tags, Type::INT8_ARRAY)]).await? {
            let tag: i64 = row.try_get(0).map_err(|cause| database.damaged(cause))?;
            database.for_write().await?.run(&sql, &[(&tag, Type::INT8)]).await?;
        }
        Ok(())
    }

    async fn lock_log(&self, patience: Duration) -> Result<Option<Box<dyn LockedLog>>, StoreError> {
        let database = &self.database;
        // The holder may need a second connection, as to wait for a standby, while the writer and
        // every other transaction keep theirs waiting for this lock.
        if database.most_sessions < 2 {
            return Ok(None);
        }
        // An inline read model may go on in this transaction.
        let mut session = self.session_for_handlers(Access::Write, patience, 2).await?;
        let sql = format!(
            "SELECT CASE WHEN set_config('lock_timeout', '20s', true) <> '' THEN {}.lock_log() END",
            database.schema
        );
        session.run(&sql, &[]).await.map_err(super::failure::undone)?;
        Ok(Some(Box::new(session)))
    }
}

#[async_trait]
impl LockedLog for PostgresSession {
    async fn find_tagged(&mut self, queries: Vec<TagQuery>) -> Result<Found, StoreError> {
        let (found, last) = find(self, &queries).await?;
        self.database().before_showing(&self.checked, last).await?;
        Ok(found)
    }

    async fn read_at(&mut self, positions: &[Position]) -> Result<Vec<RecordedEvent>, StoreError> {
        super::pages::at_within(self, positions).await
    }

    async fn read_stream(&mut self, stream: &str, from: u64) -> Result<Page, StoreError> {
        let page = super::pages::stream_within(self, stream, from).await?;
        let last = page.events.last().map(SeenEvent::from);
        self.database().before_showing(&self.checked, last).await?;
        Ok(page)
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
