//! Runs one of Dewdrop's statements in a transaction of its own.

use futures_util::future::join;
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Error as DriverError, Row};

use super::check::{Checked, Purpose};
use super::checkout::{Checkout, OnDrop};
use super::database::Database;
use crate::store::StoreError;

pub(super) type Parameter<'a> = (&'a (dyn ToSql + Sync), Type);

/// One value of each row, for a parameter that is an array.
pub(super) fn column<'a, R, T>(rows: &'a [R], value: impl Fn(&'a R) -> T) -> Vec<T> {
    rows.iter().map(value).collect()
}

/// A checked connection on which statements write: one alone, or many in a session.
pub(super) trait Statements: Send {
    fn database(&self) -> &Database;

    fn run(
        &mut self,
        sql: &str,
        parameters: &[Parameter<'_>],
    ) -> impl Future<Output = Result<Vec<Row>, StoreError>> + Send;
}

/// A checked connection, for one statement.
pub(super) struct Single<'a> {
    database: &'a Database,
    pub checkout: Checkout,
    pub checked: Checked,
    /// For a statement that is given up.
    if_abandoned: OnDrop,
}

impl Database {
    /// For a statement that changes nothing.
    pub(super) async fn for_read(&self, purpose: Purpose<'_>) -> Result<Single<'_>, StoreError> {
        let (checkout, checked) = self.checked_connection(purpose).await?;
        // Reads are often dropped, and the driver passes over their rows by itself.
        Ok(Single { database: self, if_abandoned: checkout.on_drop, checkout, checked })
    }

    /// For an append. Its function limits the wait for locks, so it needs no cancel.
    pub(super) async fn for_append(&self) -> Result<Single<'_>, StoreError> {
        let (checkout, checked) = self.checked_connection(Purpose::Write).await?;
        Ok(Single { database: self, checkout, checked, if_abandoned: OnDrop::Close })
    }

    /// For a write that rests on what has just been read, and so must reach the same server.
    pub(super) async fn for_write(&self) -> Result<Single<'_>, StoreError> {
        let changes = self.guard.server_changes();
        let (checkout, checked) = self.checked_connection(Purpose::Write).await?;
        if self.guard.server_changes() != changes {
            let place = self.place();
            return Err(StoreError::Failed(format!(
                "{place} has just restarted or failed over; retry"
            )));
        }
        Ok(Single { database: self, checkout, checked, if_abandoned: OnDrop::Cancel })
    }

    /// Runs a statement that changes nothing and shows no event.
    pub(super) async fn read(
        &self,
        sql: &str,
        parameters: &[Parameter<'_>],
    ) -> Result<Vec<Row>, StoreError> {
        once_more(async || self.for_read(Purpose::Read).await?.run(sql, parameters).await).await
    }
}

impl Single<'_> {
    /// Runs `statement`, which must send its request when it is first polled, and commits it.
    pub(super) async fn commit<T>(
        &mut self,
        statement: impl Future<Output = Result<T, DriverError>>,
    ) -> Result<T, StoreError> {
        let checkout = &mut self.checkout;
        checkout.on_drop = self.if_abandoned;
        let mut has_ended = true;
        let outcome = self.database.in_time(async {
            if !checkout.is_pooled {
                return statement.await;
            }
            // Sent right behind the statement, so that its locks are not held for a round trip.
            let (outcome, end) = join(statement, checkout.client.batch_execute("COMMIT")).await;
            has_ended = end.is_ok();
            outcome.and_then(|value| end.map(|()| value))
        });
        let outcome = outcome.await;
        let is_clean = has_ended && !matches!(outcome, Err(StoreError::OutcomeUnknown(_)));
        checkout.on_drop = match self.if_abandoned {
            _ if is_clean => OnDrop::Return,
            OnDrop::Return => OnDrop::Cancel,
            other => other,
        };
        let value = outcome?;
        checkout.check_replicated(self.database.place()).map(|()| value)
    }
}

impl Statements for Single<'_> {
    fn database(&self) -> &Database {
        self.database
    }

    async fn run(
        &mut self,
        sql: &str,
        parameters: &[Parameter<'_>],
    ) -> Result<Vec<Row>, StoreError> {
        let prepared = self.checkout.prepared.clone();
        self.commit(prepared.rows(sql, parameters)).await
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
