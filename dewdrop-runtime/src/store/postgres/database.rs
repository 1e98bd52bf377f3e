//! One store's pools of connections, and the time limit of its statements.

use std::sync::Arc;
use std::time::Duration;

use deadpool::managed::{Object, Pool, PoolError, QueueMode};
use futures_util::FutureExt;
use futures_util::future::OptionFuture;
use parking_lot::Mutex;
use tokio::sync::{OnceCell, OwnedSemaphorePermit, Semaphore};
use tokio_postgres::error::SqlState;

use super::check::Checked;
use super::checkout::Checkout;
use super::connect::Connector;
use super::failure::classify;
use super::search_path::SearchPath;
use super::shared_pools::SharedPools;
use super::url::Options;
use crate::error::Error;
use crate::message::fields::hash;
use crate::store::reserve::may_use_reserve;
use crate::store::tail::TailGuard;
use crate::store::{Access, StoreError};

/// How long a call that may use the reserve first waits for another connection.
const BEFORE_RESERVE: Duration = Duration::from_millis(20);

pub(super) struct Database {
    pool: Pool<Connector>,
    /// Takes the place of `pool` outside transactions.
    shared: Option<Arc<Pool<Connector>>>,
    /// The one connection for calls that [`may_use_reserve`]. It is made when it is first needed.
    reserve: Pool<Connector>,
    /// One store that is held up must not take all of `shared`.
    turns: Arc<Semaphore>,
    /// Open transactions leave part of the pool free, since their handlers may need it.
    sessions: Arc<Semaphore>,
    pub most_sessions: usize,
    /// Queries queue here first, so that a write waits for one of them, and not for all.
    query_queue: tokio::sync::Mutex<()>,
    /// Quoted for SQL.
    pub schema: String,
    pub schema_name: String,
    /// The number of the advisory lock that the schema's function `lock_log` takes.
    pub log_lock: u64,
    pub guard: Arc<TailGuard>,
    pub last_check: Mutex<Option<Checked>>,
    pub search_path: OnceCell<SearchPath>,
    pub timeout: Duration,
}

impl Database {
    pub(super) fn new(
        mut options: Options,
        shared_pools: Option<SharedPools>,
        guard: Arc<TailGuard>,
    ) -> Result<Self, Error> {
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
            is_pooled: options.is_pooled,
            generation: Arc::default(),
        };
        let build = |size| {
            // The connection that was used last has its statements prepared and its plans made.
            let builder =
                Pool::builder(connector.clone()).max_size(size).queue_mode(QueueMode::Lifo);
            builder.build().map_err(|error| unusable(error.to_string()))
        };
        let shared = shared_pools
            .map(|shared_pools| shared_pools.pool_for(options.database, &options.schema, build));
        let most_sessions = (options.pool_size * 3 / 4).max(1);
        Ok(Self {
            most_sessions,
            shared: shared.transpose()?.flatten(),
            turns: Arc::new(Semaphore::new(options.pool_size)),
            pool: build(options.pool_size)?,
            reserve: build(1)?,
            sessions: Arc::new(Semaphore::new(most_sessions)),
            query_queue: tokio::sync::Mutex::default(),
            schema: format!("\"{}\"", options.schema),
            log_lock: hash(format!("dewdrop {}", options.schema).as_bytes()) >> 1,
            schema_name: options.schema,
            guard,
            last_check: Mutex::default(),
            search_path: OnceCell::new(),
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
        self.reserve.close();
        self.turns.close();
    }

    pub(super) fn shares_connections(&self) -> bool {
        self.shared.is_some()
    }

    /// For one of Dewdrop's own statements.
    pub(super) async fn connection(&self) -> Result<Checkout, StoreError> {
        if !may_use_reserve() {
            return self.usual_connection().await;
        }
        let reserve = async {
            tokio::time::sleep(BEFORE_RESERVE).await;
            Ok(Checkout::new(self.take_from(&self.reserve).await?, None))
        };
        tokio::select! { biased; usual = self.usual_connection() => usual, reserve = reserve => reserve }
    }

    async fn usual_connection(&self) -> Result<Checkout, StoreError> {
        let Some(shared) = &self.shared else { return self.own_connection().await };
        let turn = tokio::time::timeout(self.timeout, Arc::clone(&self.turns).acquire_owned())
            .await
            .map_err(|_| self.exhausted())?;
        let turn =
            turn.map_err(|_| StoreError::Failed("the PostgreSQL store is closed".to_owned()))?;
        Ok(Checkout::new(self.take_from(shared).await?, Some(turn)))
    }

    /// One that no other store ever has, for a transaction.
    pub(super) async fn own_connection(&self) -> Result<Checkout, StoreError> {
        Ok(Checkout::new(self.take_from(&self.pool).await?, None))
    }

    async fn take_from(&self, pool: &Pool<Connector>) -> Result<Object<Connector>, StoreError> {
        match tokio::time::timeout(self.timeout + self.connector().timeout, pool.get().boxed())
            .await
        {
            Ok(Ok(connection)) => Ok(connection),
            Ok(Err(PoolError::Backend(error))) => Err(error),
            Ok(Err(error)) => {
                Err(StoreError::Failed(format!("no connection to {}: {error}", self.place())))
            }
            Err(_) => Err(self.exhausted()),
        }
    }

    /// Has every later statement make a new connection, which looks the server's name up again.
    pub(super) fn empty_pools(&self) {
        for pool in self.shared.as_deref().into_iter().chain([&self.pool, &self.reserve]) {
            pool.manager().retire_connections();
            pool.retain(|_, _| false);
        }
    }

    pub(super) async fn session_permit(
        &self,
        access: Access,
        count: u32,
    ) -> Result<OwnedSemaphorePermit, StoreError> {
        let permit = async {
            let _first =
                OptionFuture::from((access == Access::Read).then(|| self.query_queue.lock())).await;
            Arc::clone(&self.sessions).acquire_many_owned(count).await
        };
        let permit = tokio::time::timeout(self.timeout, permit).await;
        permit.ok().and_then(Result::ok).ok_or_else(|| self.exhausted())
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
        let outcome = tokio::time::timeout(self.timeout, call).await;
        match outcome {
            Ok(Ok(value)) => Ok(value),
            Ok(Err(error)) => {
                if error.code() == Some(&SqlState::READ_ONLY_SQL_TRANSACTION) {
                    self.empty_pools();
                }
                Err(classify(&error, self.place(), self.guard.has_standby()))
            }
            Err(_) => {
                // A server that has vanished leaves its other connections just as silent.
                self.empty_pools();
                let standby =
                    if self.guard.has_standby() { ", its synchronous standby" } else { "" };
                Err(StoreError::OutcomeUnknown(format!(
                    "{} did not answer within {:?}; check the server{standby} and the network",
                    self.place(),
                    self.timeout
                )))
            }
        }
    }

    /// For a row that is not as the schema promises.
    pub(super) fn damaged(&self, cause: impl std::fmt::Display) -> StoreError {
        StoreError::Failed(format!(
            "{} holds a row that cannot be read: {cause}; restore it from a backup",
            self.place()
        ))
    }
}
