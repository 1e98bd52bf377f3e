//! A connection while it is out of its pool. It goes back only if nothing is under way on it.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use deadpool::managed::Object;
use tokio::sync::OwnedSemaphorePermit;
use tokio_postgres::Client;

use super::connect::Connector;
use super::prepared::PreparedStatements;
use super::server::Server;
use crate::store::StoreError;

/// What becomes of the connection when its [`Checkout`] is dropped.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum OnDrop {
    Return,
    /// It is closed, and its statement is cancelled.
    Cancel,
    /// It is closed, and its commit goes on. A cancel would only end the wait for the standby, and
    /// so show everyone what a failover may still lose.
    Close,
}

pub(super) struct Checkout {
    /// Absent only while it is dropped.
    connection: Option<Object<Connector>>,
    pub client: Arc<Client>,
    pub prepared: Arc<PreparedStatements>,
    /// As it was when the connection was made; behind a pooler, at its last check.
    pub server: Server,
    pub is_pooled: bool,
    pub on_drop: OnDrop,
    _turn: Option<OwnedSemaphorePermit>,
}

impl Checkout {
    pub(super) fn new(connection: Object<Connector>, turn: Option<OwnedSemaphorePermit>) -> Self {
        Self {
            client: Arc::clone(&connection.client),
            prepared: Arc::clone(&connection.prepared),
            server: connection.server,
            is_pooled: connection.is_pooled,
            connection: Some(connection),
            on_drop: OnDrop::Return,
            _turn: turn,
        }
    }

    /// Fails if the commit that has just succeeded did not wait for the synchronous standby.
    pub(super) fn check_replicated(&self, place: &str) -> Result<(), StoreError> {
        let mut flags = self.connection.iter().map(|connection| &connection.has_skipped_standby);
        if flags.any(|has_skipped| has_skipped.swap(false, Ordering::AcqRel)) {
            return Err(StoreError::OutcomeUnknown(format!(
                "a wait of {place} for its synchronous standby was cancelled; check the standby"
            )));
        }
        Ok(())
    }
}

impl Drop for Checkout {
    fn drop(&mut self) {
        let Some(connection) = self.connection.take_if(|_| self.on_drop != OnDrop::Return) else {
            return;
        };
        if let Some(pool) = Object::pool(&connection).filter(|_| self.on_drop == OnDrop::Cancel) {
            pool.manager().cancel(&connection, self.server);
        }
        drop(Object::take(connection));
    }
}
