//! Connections, their time limits, and what their errors mean.

use std::time::Duration;

use deadpool::managed::{Manager, Metrics, Object, Pool, PoolError, RecycleError, RecycleResult};
use tokio::task::JoinHandle;
use tokio_postgres::error::{Severity, SqlState};
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{AsyncMessage, Client, Config, Row};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::url::Options;
use crate::error::Error;
use crate::store::StoreError;

pub(super) type Parameter<'a> = (&'a (dyn ToSql + Sync), Type);

/// The append function reads the log's head after it has the lock, which needs a fresh snapshot.
/// Slots are as durable as events.
const SESSION_DEFAULTS: &str = "\
    SELECT set_config('default_transaction_isolation', 'read committed', false) \
    WHERE current_setting('default_transaction_isolation') <> 'read committed' \
    UNION ALL SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'";

pub(super) struct Database {
    pool: Pool<Connector>,
    /// Quoted for SQL.
    pub schema: String,
    pub schema_name: String,
    timeout: Duration,
}

pub(super) struct Connector {
    config: Config,
    tls: MakeRustlsConnect,
    timeout: Duration,
    place: String,
}

pub(super) struct Connection {
    pub client: Client,
    driver: JoinHandle<()>,
}

impl Connection {
    pub(super) async fn closed(&mut self) {
        // However the task ended, the connection has.
        let _ = (&mut self.driver).await;
    }
}

impl Database {
    pub(super) fn new(mut options: Options) -> Result<Self, Error> {
        let unusable = |problem| {
            Error::configuration(format!("cannot connect to {}: {problem}", options.place))
        };
        options.config.ssl_mode(options.tls.driver_mode());
        let tls = options.tls.connector().map_err(unusable)?;
        let connector = Connector {
            config: options.config,
            tls,
            timeout: options.connect_timeout,
            place: options.place.clone(),
        };
        let pool = Pool::builder(connector)
            .max_size(options.pool_size)
            .build()
            .map_err(|error| unusable(error.to_string()))?;
        Ok(Self {
            pool,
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
        let connection = self.connection().await?;
        let outcome = self.in_time(connection.client.query_typed(sql, parameters)).await;
        if matches!(outcome, Err(StoreError::OutcomeUnknown(_))) {
            discard(connection);
        }
        outcome
    }

    pub(super) async fn connection(&self) -> Result<Object<Connector>, StoreError> {
        match tokio::time::timeout(self.timeout + self.connector().timeout, self.pool.get()).await {
            Ok(Ok(connection)) => Ok(connection),
            Ok(Err(PoolError::Backend(error))) => Err(error),
            Ok(Err(error)) => {
                Err(StoreError::Failed(format!("no connection to {}: {error}", self.place())))
            }
            Err(_) => Err(StoreError::Failed(format!(
                "no connection to {} came free in time; raise `pool_size`",
                self.place()
            ))),
        }
    }

    pub(super) async fn in_time<T>(
        &self,
        call: impl Future<Output = Result<T, tokio_postgres::Error>>,
    ) -> Result<T, StoreError> {
        let (place, limit) = (self.place(), self.timeout);
        let Ok(outcome) = tokio::time::timeout(limit, call).await else {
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
            if is_rolled_back {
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

/// Closes a connection whose state is unknown, even if its server no longer answers.
pub(super) fn discard(connection: Object<Connector>) {
    Object::take(connection).driver.abort();
}

impl Connector {
    /// A connection outside the pool, whose notifications go to `notified`.
    pub(super) async fn connect(
        &self,
        notified: impl Fn(&str) + Send + 'static,
    ) -> Result<Connection, StoreError> {
        let connect = async {
            let (client, mut connection) = self.config.connect(self.tls.clone()).await?;
            let driver = tokio::spawn(async move {
                while let Some(message) =
                    std::future::poll_fn(|cx| connection.poll_message(cx)).await
                {
                    match message {
                        Ok(AsyncMessage::Notification(notification)) => {
                            notified(notification.payload())
                        }
                        Ok(_notice) => {}
                        Err(error) => {
                            return tracing::warn!(
                                error = causes(&error),
                                "a connection to PostgreSQL has ended"
                            );
                        }
                    }
                }
            });
            client.batch_execute(SESSION_DEFAULTS).await?;
            Ok(Connection { client, driver })
        };
        let cause = match tokio::time::timeout(self.timeout, connect).await {
            Ok(Ok(connection)) => return Ok(connection),
            Ok(Err(error)) => causes(&error) + advice(&error),
            Err(_) => format!(
                "no answer within {:?}; check the address, and that the server is up",
                self.timeout
            ),
        };
        Err(StoreError::Failed(format!("cannot connect to {}: {cause}", self.place)))
    }
}

impl Manager for Connector {
    type Type = Connection;
    type Error = StoreError;

    async fn create(&self) -> Result<Connection, StoreError> {
        self.connect(|_| {}).await
    }

    async fn recycle(&self, connection: &mut Connection, _: &Metrics) -> RecycleResult<StoreError> {
        if connection.client.is_closed() { Err(RecycleError::message("closed")) } else { Ok(()) }
    }
}

/// An error with what led to it. A server's detail is left out, because it may quote stored data.
pub(super) fn causes(error: &tokio_postgres::Error) -> String {
    if let Some(error) = error.as_db_error() {
        return error.message().to_owned()
            + &error.hint().map(|hint| format!(" ({hint})")).unwrap_or_default();
    }
    let chain =
        std::iter::successors(Some(error as &dyn std::error::Error), |error| error.source());
    let mut texts: Vec<_> = chain.map(ToString::to_string).collect();
    texts.dedup_by(|cause, effect| effect.contains(cause.as_str()));
    texts.join(": ")
}

fn advice(error: &tokio_postgres::Error) -> &'static str {
    match error.code() {
        Some(&SqlState::INVALID_PASSWORD) => "; check the user and the password in the store's URL",
        Some(&SqlState::INVALID_CATALOG_NAME) => "; create the database first",
        Some(&SqlState::INSUFFICIENT_PRIVILEGE) => {
            "; start once with a role that may create the schema, and grant this one its use"
        }

        _ => "",
    }
}
