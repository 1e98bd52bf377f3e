//! The pool, the time limits of statements, and what their errors mean.

use std::sync::Arc;
use std::time::Duration;

use deadpool::managed::{Object, Pool, PoolError};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, SemaphorePermit};

use tokio_postgres::Row;
use tokio_postgres::error::{Severity, SqlState};
use tokio_postgres::types::{ToSql, Type};

use super::commons::Commons;
use super::connect::{Connector, advice, discard};
use super::url::Options;
use crate::error::{Error, causes};
use crate::store::StoreError;
use crate::store::session::ended_by_handler;

pub(super) type Parameter<'a> = (&'a (dyn ToSql + Sync), Type);

/// Where statements run: each in a transaction of its own, or all in one.
pub(super) trait Statements: Sync {
    fn database(&self) -> &Database;

    fn run(
        &self,
        sql: &str,
        parameters: &[Parameter<'_>],
    ) -> impl Future<Output = Result<Vec<Row>, StoreError>> + Send;
}

impl Statements for Database {
    fn database(&self) -> &Self {
        self
    }

    async fn run(&self, sql: &str, parameters: &[Parameter<'_>]) -> Result<Vec<Row>, StoreError> {
        self.write(sql, parameters).await
    }
}

pub(super) struct Database {
    pool: Pool<Connector>,
    /// Takes the place of `pool` outside transactions.
    shared: Option<Arc<Pool<Connector>>>,
    /// One store that is held up must not take all of `shared`.
    turns: Semaphore,
    /// Open transactions leave part of the pool free, since their handlers may need it.
    sessions: Arc<Semaphore>,
    /// Quoted for SQL.
    pub schema: String,
    pub schema_name: String,
    timeout: Duration,
}

impl Database {
    pub(super) fn new(mut options: Options, commons: Option<&Commons>) -> Result<Self, Error> {
        let unusable = |problem| {
            Error::configuration(format!("cannot connect to {}: {problem}", options.place))
        };
        for server in &mut options.servers {
            server.ssl_mode(options.tls.driver_mode());
        }
        let tls = options.tls.connector().map_err(unusable)?;
        let connector = Connector {
            servers: options.servers,
            tls,
            timeout: options.connect_timeout,
            place: options.place.clone(),
        };
        let build = |size| {
            let builder = Pool::builder(connector.clone()).max_size(size);
            builder.build().map_err(|error| unusable(error.to_string()))
        };
        let shared =
            commons.map(|commons| commons.pool_for(options.database, &options.schema, build));
        Ok(Self {
            shared: shared.transpose()?.flatten(),
            turns: Semaphore::new(options.pool_size),
            pool: build(options.pool_size)?,
            sessions: Arc::new(Semaphore::new((options.pool_size * 3 / 4).max(1))),
            schema: format!("\"{}\"", options.schema),
            schema_name: options.schema,
            timeout: options.timeout,
        })
    }

    pub(super) fn connector(&self) -> &Connector {
        self.pool.manager()
    }

    pub(super) fn place(&self) -> &str {
        &self.connector().place
    }

    pub(super) fn close(&self) {
        self.pool.close();
        self.turns.close();
    }

    pub(super) fn shares_connections(&self) -> bool {
        self.shared.is_some()
    }

    /// Runs a statement that changes nothing.
    pub(super) async fn read(
        &self,
        sql: &str,
        parameters: &[Parameter<'_>],
    ) -> Result<Vec<Row>, StoreError> {
        once_more(|| self.write(sql, parameters)).await
    }

    /// Runs a statement in a transaction of its own.
    pub(super) async fn write(
        &self,
        sql: &str,
        parameters: &[Parameter<'_>],
    ) -> Result<Vec<Row>, StoreError> {
        let (connection, _turn) = self.connection().await?;
        let outcome = self.in_time(connection.client.query_typed(sql, parameters)).await;
        if matches!(outcome, Err(StoreError::OutcomeUnknown(_))) {
            discard(connection);
        }
        outcome
    }

    /// For one of Dewdrop's own statements.
    pub(super) async fn connection(
        &self,
    ) -> Result<(Object<Connector>, Option<SemaphorePermit<'_>>), StoreError> {
        let Some(shared) = &self.shared else { return Ok((self.own_connection().await?, None)) };
        let turn = tokio::time::timeout(self.timeout, self.turns.acquire())
            .await
            .map_err(|_| self.exhausted())?;
        let turn =
            turn.map_err(|_| StoreError::Failed("the PostgreSQL store is closed".to_owned()))?;
        Ok((self.take_from(shared).await?, Some(turn)))
    }

    /// One that no other store ever has, for a transaction.
    pub(super) async fn own_connection(&self) -> Result<Object<Connector>, StoreError> {
        self.take_from(&self.pool).await
    }

    async fn take_from(&self, pool: &Pool<Connector>) -> Result<Object<Connector>, StoreError> {
        match tokio::time::timeout(self.timeout + self.connector().timeout, pool.get()).await {
            Ok(Ok(connection)) => Ok(connection),
            Ok(Err(PoolError::Backend(error))) => Err(error),
            Ok(Err(error)) => {
                Err(StoreError::Failed(format!("no connection to {}: {error}", self.place())))
            }
            Err(_) => Err(self.exhausted()),
        }
    }

    pub(super) async fn session_permit(&self) -> Result<OwnedSemaphorePermit, StoreError> {
        let permit = tokio::time::timeout(self.timeout, Arc::clone(&self.sessions).acquire_owned());
        permit.await.ok().and_then(Result::ok).ok_or_else(|| self.exhausted())
    }

    fn exhausted(&self) -> StoreError {
        StoreError::Failed(format!(
            "no connection to {} came free in time; raise `pool_size`",
            self.place()
        ))
    }

    pub(super) async fn in_time<T>(
        &self,
        call: impl Future<Output = Result<T, tokio_postgres::Error>>,
    ) -> Result<T, StoreError> {
        let (place, limit) = (self.place(), self.timeout);
        let Ok(outcome) = tokio::time::timeout(limit, call).await else {
            // A server that has vanished leaves its other connections just as silent.
            for pool in self.shared.as_deref().into_iter().chain([&self.pool]) {
                pool.retain(|_, _| false);
            }
            return Err(StoreError::OutcomeUnknown(format!(
                "{place} did not answer within {limit:?}; check the server and the network"
            )));
        };
        outcome.map_err(|error| {
            let message = format!("{place} failed: {}{}", causes(&error), advice(&error));
            // Only the server's own ERROR says that the transaction was rolled back. A pooler
            // reports a lost server in the class 08.
            let is_rolled_back = error.as_db_error().is_some_and(|error| {
                error.parsed_severity() == Some(Severity::Error)
                    && !error.code().code().starts_with("08")
            });
            if error.code() == Some(&SqlState::IN_FAILED_SQL_TRANSACTION) {
                StoreError::Refused(
                    "a handler went on after a failed statement; return its error".into(),
                )
            } else if error.code() == Some(&SqlState::INVALID_CURSOR_NAME) {
                ended_by_handler()
            } else if is_rolled_back {
                StoreError::Failed(message)
            } else {
                StoreError::OutcomeUnknown(message)
            }
        })
    }

    /// For a row that is not as the schema promises.
    pub(super) fn damaged(&self, cause: impl std::fmt::Display) -> StoreError {
        StoreError::Failed(format!(
            "{} holds a row that cannot be read: {cause}; restore it from a backup",
            self.place()
        ))
    }
}

/// Runs a read, for which a dead connection is worth one more try.
pub(super) async fn once_more<T, F: Future<Output = Result<T, StoreError>>>(
    read: impl Fn() -> F,
) -> Result<T, StoreError> {
    let outcome = match read().await {
        Err(StoreError::OutcomeUnknown(_)) => read().await,
        outcome => outcome,
    };
    outcome.map_err(|error| StoreError::Failed(error.to_string()))
}

/// Whether the server could not do what was asked, however right that was.
pub(super) fn is_servers_fault(error: &tokio_postgres::Error) -> bool {
    // A deadlock or a serialisation failure; no disk or memory; I/O; a server that is now a standby.
    const CODES: [&str; 6] = ["40", "53100", "53200", "57P", "58", "25006"];
    error.code().is_some_and(|state| CODES.iter().any(|code| state.code().starts_with(code)))
}
