//! Lets nodes share a flush. One that finds the log locked stages its group of appends in a table,
//! and whoever has the lock next appends every staged group in one commit.
//!
//! Invariant: a group's result is written in the transaction that appends it, under the log's lock.
//! So a group is appended once, and commits stay in the order of their positions. No lock is held
//! between steps, so a node that dies or freezes holds up nobody.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;
use tokio_postgres::types::Type;
use uuid::Uuid;

use super::append::{self, AppendResult};
use super::check::Purpose;
use super::database::Database;
use super::schema;
use super::statement::Statements;
use crate::store::tail::ServerId;
use crate::store::{Append, StoreError};

/// A larger group gains little from a shared flush, and would hold up the node that appends it.
const STAGED_BYTES: usize = 256 << 10;
/// This often, a node looks whether it can stage, and removes the rows that dead nodes have left.
const REVIEW_GAP: Duration = Duration::from_secs(60);

/// One writer's use of the table.
#[derive(Default)]
pub(super) struct Staging {
    /// When the table was last looked for, and whether it can be used.
    reviewed: Option<(Instant, bool)>,
    /// Whether the last group met another node at the lock.
    pub has_rivals: bool,
}

impl Staging {
    /// Gives the group's results, with the server that has them. `None` if the group cannot be
    /// staged, and so has to wait for the lock itself.
    pub(super) async fn store(
        &mut self,
        database: &Database,
        appends: &[Arc<Append>],
    ) -> Result<Option<(Vec<AppendResult>, ServerId)>, StoreError> {
        let size = appends.iter().map(|append| append.size()).sum::<usize>();
        // The table has no columns for tags and conditions.
        let is_plain = appends.iter().all(|append| append.boundary.is_empty());
        if size > STAGED_BYTES || !is_plain || !self.review(database).await {
            self.has_rivals = false;
            return Ok(None);
        }
        let id = crate::random::id();
        let mut single = database.for_append().await?;
        match append::stage(&mut single, appends, id).await {
            Ok(()) => drop(single),
            Err(StoreError::Failed(error)) => {
                tracing::warn!(%error, "cannot stage appends, so this node shares no flushes for now");
                self.reviewed = Some((Instant::now(), false));
                return Ok(None);
            }
            Err(error) => return Err(error),
        }
        match self.collect(database, appends, id).await {
            Ok(stored) => Ok(Some(stored)),
            Err(unknown @ StoreError::OutcomeUnknown(_)) => Err(unknown),
            Err(error) if withdraw(database, id).await => Err(error),
            Err(error) => Err(StoreError::OutcomeUnknown(error.to_string())),
        }
    }

    /// Whether groups were last found to wait for the lock without staging.
    pub(super) fn is_off(&self) -> bool {
        self.reviewed.is_some_and(|(at, is_usable)| !is_usable && at.elapsed() < REVIEW_GAP)
    }

    /// Removes dead nodes' rows from time to time, even if this node no longer meets any other.
    pub(super) async fn tidy(&mut self, database: &Database) {
        if self.reviewed.is_some() {
            self.review(database).await;
        }
    }

    async fn review(&mut self, database: &Database) -> bool {
        if self.reviewed.is_none_or(|(at, _)| at.elapsed() >= REVIEW_GAP) {
            self.reviewed = Some((Instant::now(), prepare(database).await));
        }
        !self.is_off()
    }

    async fn collect(
        &mut self,
        database: &Database,
        appends: &[Arc<Append>],
        id: Uuid,
    ) -> Result<(Vec<AppendResult>, ServerId), StoreError> {
        let mut single = database.for_append().await?;
        let server = single.checked.server;
        let sql = format!("SELECT * FROM {}.append_staged($1)", database.schema);
        let rows = single.run(&sql, &[(&id, Type::UUID)]).await?;
        drop(single);
        let results = append::results(database, appends, &rows)?.ok_or_else(|| {
            let place = database.place();
            StoreError::OutcomeUnknown(format!("{place} has lost a staged write, as in a restart"))
        })?;
        let is_set = |column| rows.first().is_some_and(|row| row.try_get(column).unwrap_or(false));
        self.has_rivals = is_set("has_rivals");
        // The other node's wait for the standby may have been cancelled.
        if server.waits_for_standby && !is_set("is_own_commit") && results.iter().any(Result::is_ok)
        {
            database.confirm(Some(server.id)).await?;
        }
        Ok((results, server.id))
    }
}

/// Removes a staged group, and gives whether that is known to have come before any append of it.
async fn withdraw(database: &Database, id: Uuid) -> bool {
    let table = format!("{}.dewdrop_staged", database.schema);
    let sql = format!(
        "DELETE FROM {table} WHERE id = (\
           SELECT id FROM {table} WHERE id = $1 AND result IS NULL FOR UPDATE SKIP LOCKED) RETURNING id"
    );
    let delete = async { database.for_write().await?.run(&sql, &[(&id, Type::UUID)]).await };
    let deleted = delete.await;
    deleted
        .inspect_err(|error| tracing::debug!(%error, "a staged write is left to expire"))
        .is_ok_and(|rows| !rows.is_empty())
}

/// Makes the table if it is missing and the role may, and gives whether the role can use it.
pub(super) async fn prepare(database: &Database) -> bool {
    try_prepare(database).await.unwrap_or_else(|error| {
        tracing::warn!(%error, "cannot prepare `dewdrop_staged`, so this node shares no flushes for now");
        false
    })
}

async fn try_prepare(database: &Database) -> Result<bool, StoreError> {
    let schema = &database.schema;
    let table = format!("{schema}.dewdrop_staged");
    let look = "SELECT to_regclass($1) IS NULL AND has_schema_privilege($2, 'CREATE'), coalesce(bool_and(\
                  has_table_privilege(to_regclass($1), wanted) AND has_function_privilege(to_regproc($3), 'EXECUTE')), false) \
                FROM unnest('{SELECT,INSERT,UPDATE,DELETE}'::text[]) wanted";
    let function = format!("{schema}.append_staged");
    let mut single = database.for_read(Purpose::Read).await?;
    let may_write = single.checked.may_write;
    let parameters = [
        (&table as _, Type::TEXT),
        (&database.schema_name as _, Type::TEXT),
        (&function as _, Type::TEXT),
    ];
    let rows = single.run(look, &parameters).await?;
    drop(single);
    let is_set = |column: usize| {
        may_write && rows.first().is_some_and(|row| row.try_get(column).unwrap_or(false))
    };
    if is_set(0) {
        return schema::add(database, "dewdrop_staged", include_str!("staging.sql"))
            .await
            .map(|()| true);
    }
    if is_set(1) {
        let purge = format!(
            "DELETE FROM {table} WHERE id IN (SELECT id FROM {table} \
             WHERE staged_at < now() - interval '1 minute' FOR UPDATE SKIP LOCKED)"
        );
        database.for_write().await?.run(&purge, &[]).await?;
    }
    Ok(is_set(1))
}
