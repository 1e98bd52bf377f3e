//! Makes connections to the first of the URL's servers that takes one, and ends them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use deadpool::managed::{Manager, Metrics, RecycleError, RecycleResult};
use futures_util::FutureExt;
use tokio::time::Instant;
use tokio_postgres::config::{LoadBalanceHosts, SslMode, TargetSessionAttrs};
use tokio_postgres::error::DbError;
use tokio_postgres::{AsyncMessage, Client, Config};
use tokio_postgres_rustls::MakeRustlsConnect;
use tokio_util::task::AbortOnDropHandle;

use super::failure::advice;
use super::pooler;
use super::prepared::PreparedStatements;
use super::server::{self, Server, last_row};
use crate::error::postgres_text;
use crate::store::StoreError;

/// A name may have come to point at another server, so no connection is used for longer than this.
const LIFETIME: Duration = Duration::from_secs(600);
/// The same for a server that takes no writes, which was likely reached during a failover.
const READ_ONLY_LIFETIME: Duration = Duration::from_secs(2);

/// The statement that gives a session, or else one transaction, the settings that Dewdrop needs:
/// commits that are durable, and the warning which says that one did not wait for its standby.
pub(super) fn settings(for_one_transaction: bool) -> String {
    format!(
        "SELECT set_config('client_min_messages', 'warning', {for_one_transaction}) \
         UNION ALL SELECT set_config('synchronous_commit', 'on', {for_one_transaction}) \
         WHERE current_setting('synchronous_commit') = 'off'"
    )
}

type Notified = Arc<dyn Fn(&str) + Send + Sync>;

#[derive(Clone)]
pub(super) struct Connector {
    /// One for each server, since the driver would wait for ever on one that accepts and then hangs.
    pub servers: Vec<Config>,
    pub tls: MakeRustlsConnect,
    pub timeout: Duration,
    pub place: String,
    /// Whether a pooler is in between, if the URL says.
    pub is_pooled: Option<bool>,
    /// A connection is used only while this stays as it was when the connection was made.
    pub generation: Arc<AtomicU64>,
}

pub(super) struct Connection {
    pub client: Arc<Client>,
    pub prepared: Arc<PreparedStatements>,
    /// As it was when the connection was made. Behind a pooler, the next answer may be another's.
    pub server: Server,
    pub is_pooled: bool,
    pub expires_at: Instant,
    /// Set once a commit has returned without its synchronous standby's answer.
    pub has_skipped_standby: Arc<AtomicBool>,
    generation: u64,
    /// Dropping it closes the socket, even if the server no longer answers.
    driver: AbortOnDropHandle<()>,
}

impl Connection {
    pub(super) async fn closed(&mut self) {
        // However the task ended, the connection has.
        let _ = (&mut self.driver).await;
    }
}

impl Connector {
    /// Ends the use of every connection so far, including those that are busy now.
    pub(super) fn retire_connections(&self) {
        self.generation.fetch_add(1, Ordering::AcqRel);
    }

    /// Asks the server to end the statement of a connection that is being closed. The server does
    /// not notice a closed connection in the middle of a statement, which keeps its locks.
    ///
    /// `server` is what that connection last said about its backend.
    pub(super) fn cancel(&self, connection: &Connection, server: Server) {
        let Ok(runtime) = tokio::runtime::Handle::try_current() else { return };
        let connector = self.clone();
        let limit = self.timeout;
        let token = (!connection.is_pooled).then(|| connection.client.cancel_token());
        let cancel = async move {
            if let Some(token) = token {
                return token.cancel_query(connector.tls).await.ok();
            }
            // PgBouncer drops the driver's request, which does not wait for an answer. The backend
            // may have gone to another client by now, so the transaction has to be the same too.
            let sql = format!(
                "SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE pid = {} \
                 AND (extract(epoch FROM xact_start) * 1000000)::bigint = {}",
                server.backend, server.transaction_start
            );
            connector.connect(|_| {}).await.ok()?.client.batch_execute(&sql).await.ok()
        };
        runtime.spawn(async move {
            if !matches!(tokio::time::timeout(limit, cancel).await, Ok(Some(()))) {
                tracing::debug!("PostgreSQL could not be told to cancel a statement");
            }
        });
    }

    /// A connection outside the pool, whose notifications go to `notified`.
    pub(super) async fn connect(
        &self,
        notified: impl Fn(&str) + Send + Sync + 'static,
    ) -> Result<Connection, StoreError> {
        let notified: Notified = Arc::new(notified);
        let mut servers: Vec<_> = self.servers.iter().collect();
        if servers.iter().any(|server| server.get_load_balance_hosts() == LoadBalanceHosts::Random)
        {
            fastrand::shuffle(&mut servers);
        }
        let share = self.timeout / u32::try_from(servers.len().max(1)).unwrap_or(u32::MAX);
        let mut problems = Vec::new();
        let mut read_only = None;
        for server in servers {
            let takes_any = server.get_target_session_attrs() == TargetSessionAttrs::Any;
            match tokio::time::timeout(share, self.negotiate(server, &notified)).await {
                // After a failover, the URL's first server may be the standby for good.
                Ok(Ok(Some(connection))) if takes_any && connection.server.is_read_only => {
                    read_only.get_or_insert(connection);
                }
                Ok(Ok(Some(connection))) => return Ok(connection),
                Ok(Ok(None)) => problems.push("it does not answer as PostgreSQL does".to_owned()),
                Ok(Err(error)) => problems.push(postgres_text(&error) + advice(&error)),
                Err(_) => problems.push(format!(
                    "no answer within {share:?}; check the address, and that the server is up"
                )),
            }
        }
        problems.dedup();
        read_only.ok_or_else(|| {
            let problems = problems.join(". Then: ");
            StoreError::Failed(format!("cannot connect to {}: {problems}", self.place))
        })
    }

    /// Under `prefer`, goes on without TLS after a failed handshake, as libpq does.
    async fn negotiate(
        &self,
        server: &Config,
        notified: &Notified,
    ) -> Result<Option<Connection>, tokio_postgres::Error> {
        match self.open(server, Arc::clone(notified)).await {
            Err(error)
                if server.get_ssl_mode() == SslMode::Prefer
                    && error.to_string().contains("TLS handshake") =>
            {
                tracing::warn!(
                    error = postgres_text(&error),
                    "connecting to PostgreSQL without TLS"
                );
                self.open(server.clone().ssl_mode(SslMode::Disable), Arc::clone(notified)).await
            }
            outcome => outcome,
        }
    }

    /// `None` if the server's answer about itself cannot be read.
    async fn open(
        &self,
        config: &Config,
        notified: Notified,
    ) -> Result<Option<Connection>, tokio_postgres::Error> {
        let generation = self.generation.load(Ordering::Acquire);
        let (client, mut connection) = config.connect(self.tls.clone()).await?;
        let has_skipped_standby = Arc::<AtomicBool>::default();
        let skipped = Arc::clone(&has_skipped_standby);
        let driver = AbortOnDropHandle::new(tokio::spawn(async move {
            while let Some(message) = std::future::poll_fn(|cx| connection.poll_message(cx)).await {
                match message {
                    Ok(AsyncMessage::Notification(notification)) => {
                        notified(notification.payload())
                    }
                    Ok(AsyncMessage::Notice(notice)) if ends_wait_for_standby(&notice) => {
                        skipped.store(true, Ordering::Release);
                    }
                    Ok(_other_notice) => {}
                    Err(error) => {
                        return tracing::warn!(
                            error = postgres_text(&error),
                            "a connection to PostgreSQL has ended"
                        );
                    }
                }
            }
        }));
        let answer = client.simple_query(&format!("SELECT {}", server::COLUMNS)).await?;
        let Some(server) = last_row(&answer).and_then(Server::read) else { return Ok(None) };
        let seems_pooled = pooler::is_between(&client, server.backend).await;
        let is_pooled = self.is_pooled.unwrap_or(seems_pooled);
        if !is_pooled {
            // The append function reads the log's head after it has the lock, which needs a fresh
            // snapshot.
            let isolation = "SET default_transaction_isolation = 'read committed'";
            client.batch_execute(&format!("{isolation}; {}", settings(false))).await?;
        }
        // With jitter, so that a pool's connections are not all made again at once.
        let lifetime = if server.is_read_only { READ_ONLY_LIFETIME } else { LIFETIME };
        let client = Arc::new(client);
        Ok(Some(Connection {
            prepared: Arc::new(PreparedStatements::new(
                Arc::clone(&client),
                !is_pooled && !seems_pooled,
            )),
            client,
            server,
            is_pooled,
            expires_at: Instant::now() + lifetime.mul_f64(0.75 + fastrand::f64() / 4.0),
            has_skipped_standby,
            generation,
            driver,
        }))
    }
}

/// A commit whose wait is cancelled reports success, and only this warning. Its text may be in any
/// language, but the name of the server's function is not.
fn ends_wait_for_standby(notice: &DbError) -> bool {
    notice.routine() == Some("SyncRepWaitForLSN")
        || notice.message().contains("wait for synchronous replication")
}

impl Manager for Connector {
    type Type = Connection;
    type Error = StoreError;

    async fn create(&self) -> Result<Connection, StoreError> {
        self.connect(|_| {}).boxed().await
    }

    async fn recycle(&self, connection: &mut Connection, _: &Metrics) -> RecycleResult<StoreError> {
        let is_fit = !connection.client.is_closed()
            && connection.generation == self.generation.load(Ordering::Acquire)
            && Instant::now() < connection.expires_at;
        if is_fit { Ok(()) } else { Err(RecycleError::message("closed, retired or expired")) }
    }
}
