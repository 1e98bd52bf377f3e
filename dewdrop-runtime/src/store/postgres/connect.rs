//! Makes connections to the first of the URL's servers that takes one, and ends them.

use std::sync::Arc;
use std::time::Duration;

use deadpool::managed::{Manager, Metrics, Object, RecycleError, RecycleResult};
use tokio::task::JoinHandle;
use tokio_postgres::config::{LoadBalanceHosts, SslMode};
use tokio_postgres::error::SqlState;
use tokio_postgres::{AsyncMessage, Client, Config};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::error::causes;
use crate::store::StoreError;

/// The append function reads the log's head after it has the lock, which needs a fresh snapshot.
/// Slots are as durable as events.
const SESSION_DEFAULTS: &str = "\
    SELECT set_config('default_transaction_isolation', 'read committed', false) \
    WHERE current_setting('default_transaction_isolation') <> 'read committed' \
    UNION ALL SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'";

type Notified = Arc<dyn Fn(&str) + Send + Sync>;

#[derive(Clone)]
pub(super) struct Connector {
    /// One for each server, since the driver would wait for ever on one that accepts and then hangs.
    pub servers: Vec<Config>,
    pub tls: MakeRustlsConnect,
    pub timeout: Duration,
    pub place: String,
}

pub(super) struct Connection {
    pub client: Arc<Client>,
    driver: JoinHandle<()>,
}

impl Connection {
    pub(super) async fn closed(&mut self) {
        // However the task ended, the connection has.
        let _ = (&mut self.driver).await;
    }
}

/// Closes a connection whose state is unknown, even if its server no longer answers.
pub(super) fn discard(connection: Object<Connector>) {
    let pool = Object::pool(&connection);
    let Connection { client, driver } = Object::take(connection);
    driver.abort();
    // The server does not notice that in the middle of a statement, which keeps its locks.
    if let Some((pool, runtime)) = pool.zip(tokio::runtime::Handle::try_current().ok()) {
        let (token, tls, limit) =
            (client.cancel_token(), pool.manager().tls.clone(), pool.manager().timeout);
        runtime.spawn(async move {
            if !matches!(tokio::time::timeout(limit, token.cancel_query(tls)).await, Ok(Ok(()))) {
                tracing::debug!("PostgreSQL could not be told to cancel a statement");
            }
        });
    }
}

impl Connector {
    /// A connection outside the pool, whose notifications go to `notified`.
    pub(super) async fn connect(
        &self,
        notified: impl Fn(&str) + Send + Sync + 'static,
    ) -> Result<Connection, StoreError> {
        let (notified, mut servers): (Notified, Vec<_>) =
            (Arc::new(notified), self.servers.iter().collect());
        if servers.iter().any(|server| server.get_load_balance_hosts() == LoadBalanceHosts::Random)
        {
            fastrand::shuffle(&mut servers);
        }
        let share = self.timeout / u32::try_from(servers.len().max(1)).unwrap_or(u32::MAX);
        let mut problems = Vec::new();
        for server in servers {
            problems.push(
                match tokio::time::timeout(share, self.negotiate(server, &notified)).await {
                    Ok(Ok(connection)) => return Ok(connection),
                    Ok(Err(error)) => causes(&error) + advice(&error),
                    Err(_) => format!(
                        "no answer within {share:?}; check the address, and that the server is up"
                    ),
                },
            );
        }
        problems.dedup();
        Err(StoreError::Failed(format!(
            "cannot connect to {}: {}",
            self.place,
            problems.join(". Then: ")
        )))
    }

    /// Under `prefer`, goes on without TLS after a failed handshake, as libpq does.
    async fn negotiate(
        &self,
        server: &Config,
        notified: &Notified,
    ) -> Result<Connection, tokio_postgres::Error> {
        match self.open(server, Arc::clone(notified)).await {
            Err(error)
                if server.get_ssl_mode() == SslMode::Prefer
                    && error.to_string().contains("TLS handshake") =>
            {
                tracing::warn!(error = causes(&error), "connecting to PostgreSQL without TLS");
                self.open(server.clone().ssl_mode(SslMode::Disable), Arc::clone(notified)).await
            }
            outcome => outcome,
        }
    }

    async fn open(
        &self,
        server: &Config,
        notified: Notified,
    ) -> Result<Connection, tokio_postgres::Error> {
        let (client, mut connection) = server.connect(self.tls.clone()).await?;
        let driver = tokio::spawn(async move {
            while let Some(message) = std::future::poll_fn(|cx| connection.poll_message(cx)).await {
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
        Ok(Connection { client: Arc::new(client), driver })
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

pub(super) fn advice(error: &tokio_postgres::Error) -> &'static str {
    match error.code() {
        Some(&SqlState::INVALID_PASSWORD) => "; check the user and the password in the store's URL",
        Some(&SqlState::INVALID_CATALOG_NAME) => "; create the database first",
        Some(&SqlState::INSUFFICIENT_PRIVILEGE) => {
            "; start once with a role that may create the schema, and grant this one its use"
        }
        _ if causes(error).contains("UnsupportedCertVersion") => {
            "; issue the certificate as X.509 version 3"
        }
        _ => "",
    }
}
