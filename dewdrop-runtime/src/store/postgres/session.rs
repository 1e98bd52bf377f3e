//! Transactions on a pooled connection.

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use foldhash::HashMap;
use futures_util::TryFutureExt;
use parking_lot::Mutex;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::Instant;
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Client, Error as DriverError, Row, Statement};

use super::check::{Checked, Purpose};
use super::checkout::{Checkout, OnDrop};
use super::database::Database;
use super::failure::{is_servers_fault, undone};
use super::group::Group;
use super::prepared::PreparedStatements;
use super::search_path::{self, SearchPath};
use super::statement::{Parameter, Statements};
use super::{PostgresStore, append, blame, pages, slots};
use crate::error::{Error, ErrorKind};
use crate::store::session::{self, Access, Dialect, HandlerConnection, Session, Transaction};
use crate::store::sql::SCHEMA_VERSION;
use crate::store::tail::SeenEvent;
use crate::store::{Append, Appended, LogRead, Page, Slot, SlotChange, StoreError};

/// More different statements than this in one transaction are prepared each time.
const KEPT_STATEMENTS: usize = 64;

/// A held cursor is run at COMMIT, so until it is closed this one makes a handler's COMMIT fail. It
/// also ends with the transaction, which shows a handler's ROLLBACK.
const GUARD: &str = "DECLARE dewdrop_guard NO SCROLL CURSOR WITH HOLD FOR \
    SELECT ('a handler must not COMMIT; Dewdrop does that ' || random())::int";

/// The transaction in which a SQL read model's handler changes its tables. It dereferences to
/// `tokio_postgres`'s client.
///
/// Dewdrop commits it or rolls it back; a handler must do neither.
#[derive(Debug)]
pub struct PostgresTransaction(PostgresConnection);

/// The connection through which a SQL read model's query handler reads its tables, in a read-only
/// transaction. It dereferences to `tokio_postgres`'s client.
pub struct PostgresConnection {
    client: Arc<Client>,
    /// They last for one transaction, so a pooler in transaction mode works too.
    prepared: Mutex<HashMap<String, Statement>>,
}

impl PostgresTransaction {
    /// As [`Client::execute`], but the statement is prepared once for a whole batch of events.
    ///
    /// # Errors
    /// If the statement fails.
    pub async fn execute(
        &self,
        sql: &str,
        parameters: &[&(dyn ToSql + Sync)],
    ) -> Result<u64, DriverError> {
        let known = self.0.prepared.lock().get(sql).cloned();
        let statement = match known {
            Some(statement) => statement,
            None => {
                let statement = self.prepare(sql).await?;
                let mut prepared = self.0.prepared.lock();
                if prepared.len() < KEPT_STATEMENTS {
                    prepared.insert(sql.to_owned(), statement.clone());
                }
                statement
            }
        };
        self.0.execute(&statement, parameters).await
    }
}

impl Deref for PostgresTransaction {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.0
    }
}

impl Deref for PostgresConnection {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

impl fmt::Debug for PostgresConnection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PostgresConnection").finish_non_exhaustive()
    }
}

pub(super) struct PostgresSession {
    database: Arc<Database>,
    lent: PostgresTransaction,
    prepared: Arc<PreparedStatements>,
    access: Access,
    /// Whether the transaction has the cursor of [`GUARD`].
    has_guard: bool,
    /// Whether the planner may sort in this transaction.
    pub may_sort: bool,
    /// It is closed, which rolls back, unless the transaction ends cleanly. `None` once it is closed.
    checkout: Option<Checkout>,
    pub checked: Checked,
    began: Instant,
    announcer: tokio::sync::watch::Sender<u64>,
    last_appended: Option<SeenEvent>,
    _permit: Option<OwnedSemaphorePermit>,
}

#[async_trait]
impl session::Database for PostgresStore {
    fn dialect(&self) -> Dialect {
        Dialect::Postgres
    }

    async fn names(
        &self,
        column: session::NameColumn,
        prefix: &str,
        limit: usize,
    ) -> Result<Vec<String>, StoreError> {
        super::read::names(&self.database, column, prefix, limit).await
    }

    async fn size(&self) -> Result<u64, StoreError> {
        super::read::size(&self.database).await
    }

    async fn raise_schema_version(&self) -> Result<(), StoreError> {
        let schema = &self.database.schema;
        let sql = format!(
            "UPDATE {schema}.dewdrop_schema SET version = {SCHEMA_VERSION} WHERE version = 1"
        );
        self.database.for_write().await?.run(&sql, &[]).await.map(drop)
    }

    async fn begin(
        &self,
        access: Access,
        patience: Duration,
    ) -> Result<Box<dyn Session>, StoreError> {
        Ok(Box::new(self.session_for_handlers(access, patience, 1).await?))
    }
}

impl PostgresStore {
    /// Waits for its turn among the transactions that run users' handlers, and counts as `permits` of them.
    pub(super) async fn session_for_handlers(
        &self,
        access: Access,
        patience: Duration,
        permits: u32,
    ) -> Result<PostgresSession, StoreError> {
        let database = &self.database;
        let search_path = database.search_path.get_or_try_init(|| SearchPath::of(database));
        let SearchPath(search_path) = search_path.await?;
        let has_guard = access == Access::Write;
        let opening = format!("{search_path}; {}", if has_guard { GUARD } else { "" });
        let _permit = Some(database.session_permit(access, permits).await?);
        let session = self.session(access, patience, &opening, false).await?;
        Ok(PostgresSession { has_guard, _permit, ..session })
    }

    /// Begins a transaction with the statements in `opening`. One that `is_queued` waits for its turn
    /// among those that run users' handlers.
    pub(super) async fn session(
        &self,
        access: Access,
        patience: Duration,
        opening: &str,
        is_queued: bool,
    ) -> Result<PostgresSession, StoreError> {
        let database = Arc::clone(&self.database);
        let _permit =
            if is_queued { Some(database.session_permit(access, 1).await?) } else { None };
        let mode = match access {
            Access::Read => "REPEATABLE READ READ ONLY",
            Access::Write => "READ COMMITTED",
        };
        // A frozen node must not hold its locks for ever.
        let millis = patience.as_millis().clamp(1, i32::MAX as u128);
        let begin = format!(
            "BEGIN ISOLATION LEVEL {mode}; SET LOCAL idle_in_transaction_session_timeout = {millis}; {opening}"
        );
        let is_write = access == Access::Write;
        let (checkout, checked) =
            database.checked_connection(Purpose::Transaction { begin: &begin, is_write }).await?;
        let client = Arc::clone(&checkout.client);
        Ok(PostgresSession {
            database,
            lent: PostgresTransaction(PostgresConnection { client, prepared: Mutex::default() }),
            prepared: Arc::clone(&checkout.prepared),
            access,
            has_guard: false,
            may_sort: true,
            checkout: Some(checkout),
            checked,
            began: Instant::now(),
            announcer: self.announcer.clone(),
            last_appended: None,
            _permit,
        })
    }
}

impl PostgresSession {
    pub(super) fn client(&self) -> &Client {
        &self.lent
    }

    /// Closes the connection if one of Dewdrop's statements has no known outcome.
    pub(super) fn after_statement<T>(
        &mut self,
        outcome: Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        if !matches!(outcome, Err(StoreError::OutcomeUnknown(_))) {
            return outcome;
        }
        // The statement may still be running, and a ROLLBACK would wait behind it.
        self.checkout = None;
        // What holds it up may be an earlier try of the same write, which waits for the standby.
        if self.checked.server.waits_for_standby { outcome } else { outcome.map_err(undone) }
    }

    fn set_on_drop(&mut self, on_drop: OnDrop) {
        self.checkout.iter_mut().for_each(|checkout| checkout.on_drop = on_drop);
    }
}

impl Statements for PostgresSession {
    fn database(&self) -> &Database {
        &self.database
    }

    async fn run(
        &mut self,
        sql: &str,
        parameters: &[Parameter<'_>],
    ) -> Result<Vec<Row>, StoreError> {
        let outcome = self.database.in_time(self.prepared.rows(sql, parameters)).await;
        self.after_statement(outcome)
    }
}

#[async_trait]
impl Session for PostgresSession {
    fn for_handlers(&mut self) -> HandlerConnection<'_> {
        match self.access {
            Access::Read => HandlerConnection::Shared(&self.lent.0),
            Access::Write => HandlerConnection::Shared(&self.lent),
        }
    }

    async fn review(&mut self, failure: Option<&Error>) -> Result<(), StoreError> {
        let Some(failure) = failure else {
            if self.access == Access::Write {
                let probe = self.lent.batch_execute("MOVE 0 IN dewdrop_guard");
                self.database.in_time(probe).await.map_err(undone)?;
            }
            return Ok(());
        };
        let verdict =
            blame::clear_server(&self.database, self.checked.server, self.began.elapsed(), failure)
                .await;
        // Its statement may still be running, and a ROLLBACK would wait behind that.
        self.checkout.take_if(|_| failure.kind() == ErrorKind::TimedOut);
        verdict
    }

    async fn table_names(&mut self) -> Result<Vec<String>, StoreError> {
        let sql =
            "SELECT tablename::text FROM pg_tables WHERE schemaname = ANY (current_schemas(false))";
        let rows = self.run(sql, &[]).await?;
        rows.iter()
            .map(|row| row.try_get(0).map_err(|cause| self.database.damaged(cause)))
            .collect()
    }

    async fn check_new_tables(&mut self) -> Result<(), StoreError> {
        search_path::check_new_tables(self).await
    }

    async fn append(&mut self, append: Arc<Append>) -> Result<Appended, StoreError> {
        let outcome = append::store(self, std::slice::from_ref(&append)).await?.pop();
        let appended =
            outcome.ok_or_else(|| self.database.damaged("an append has no result"))??;
        self.last_appended = append::last_event(&append, &appended).or(self.last_appended);
        Ok(appended)
    }

    async fn append_all(&mut self, appends: Vec<Arc<Append>>) -> Result<Vec<Appended>, StoreError> {
        let mut rest = appends.as_slice();
        let mut all = Vec::with_capacity(appends.len());
        while !rest.is_empty() {
            let mut group = Group::default();
            let count = rest.iter().take_while(|append| group.try_add(append)).count();
            let (group, later) = rest.split_at(count);
            for outcome in append::store(self, group).await? {
                all.push(outcome?);
            }
            rest = later;
        }
        let mut stored = appends.iter().zip(&all).rev();
        let last = stored.find_map(|(append, appended)| append::last_event(append, appended));
        self.last_appended = last.or(self.last_appended);
        Ok(all)
    }

    async fn read_log(&mut self, read: LogRead) -> Result<Page, StoreError> {
        pages::log_within(self, &read).await
    }
}

#[async_trait]
impl Transaction for PostgresSession {
    async fn lock_slot(&mut self, kind: &str, key: &str) -> Result<Option<Slot>, StoreError> {
        let lock = if self.access == Access::Write { "FOR UPDATE" } else { "" };
        let sql = format!(
            "SELECT key, version, data FROM {}.dewdrop_slots WHERE kind = $1 AND key = $2 {lock}",
            self.database.schema
        );
        let rows = self.run(&sql, &[(&kind, Type::TEXT), (&key, Type::TEXT)]).await?;
        Ok(slots::in_rows(&self.database, &rows)?.pop())
    }

    async fn change_slots(&mut self, changes: Vec<SlotChange>) -> Result<(), StoreError> {
        slots::change_all(self, &changes).await.map(drop)
    }

    async fn commit(mut self: Box<Self>) -> Result<(), StoreError> {
        self.lent.0.prepared.lock().clear();
        // COMMIT alone would report success for a transaction that a swallowed error has aborted.
        let mut is_fault = false;
        self.set_on_drop(OnDrop::Close);
        let sql = if self.has_guard { "CLOSE dewdrop_guard; COMMIT" } else { "COMMIT" };
        let commit = self.lent.batch_execute(sql);
        let commit = commit.inspect_err(|error| is_fault = is_servers_fault(error));
        self.database.in_time(commit).await.map_err(|error| match error {
            StoreError::Failed(cause) if !is_fault => StoreError::Refused(cause),
            other => other,
        })?;
        self.set_on_drop(OnDrop::Return);
        let place = self.database.place();
        self.checkout.iter().try_for_each(|checkout| checkout.check_replicated(place))?;
        if let Some(last) = self.last_appended {
            self.database.note_stored(self.checked.server.id, last);
            self.announcer.send_replace(last.position.into());
        }
        Ok(())
    }

    async fn roll_back(mut self: Box<Self>) -> Result<(), StoreError> {
        self.lent.0.prepared.lock().clear();
        if self.checkout.is_some() {
            self.database.in_time(self.lent.batch_execute("ROLLBACK")).await.map_err(undone)?;
        }
        self.set_on_drop(OnDrop::Return);
        Ok(())
    }
}
