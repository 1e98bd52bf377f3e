//! Decides whether a handler failed because of the server, which uses up none of its retries.

use std::time::Duration;

use tokio_postgres::error::SqlState;
use tokio_postgres::types::Type;

use super::database::Database;
use super::failure::{is_servers_fault, undone};
use super::server::Server;
use crate::error::{Error, ErrorKind, postgres_text};
use crate::store::StoreError;

/// Whether a backend waits for a lock, or its last statement failed only after `$2` milliseconds.
const WAS_HELD_UP: &str = "SELECT FROM pg_stat_activity WHERE pid = $1 AND (wait_event_type = 'Lock' \
    OR (state = 'idle in transaction (aborted)' AND state_change - query_start >= $2 * interval '1 ms'))";

/// Fails if the server is to blame for `failure`. `age` is that of the handler's transaction.
pub(super) async fn clear_server(
    database: &Database,
    server: Server,
    age: Duration,
    failure: &Error,
) -> Result<(), StoreError> {
    let place = database.place();
    if let Some(error) = failure.drivers::<tokio_postgres::Error>() {
        if error.code() == Some(&SqlState::READ_ONLY_SQL_TRANSACTION) {
            database.empty_pools();
        }
        return match is_servers_fault(error) {
            true => Err(StoreError::Failed(format!("{place} failed: {}", postgres_text(error)))),
            false => Ok(()),
        };
    }
    // The handler has run out of time, or has wrapped the driver's error in one of its own, so only
    // the server can say what its statement met.
    let limit = server.time_limit.filter(|&limit| age >= limit);
    if limit.is_none() && failure.kind() != ErrorKind::TimedOut {
        return Ok(());
    }
    // Not from the pool, whose last connection the handler may have.
    let connection = database.connector().connect(|_| {}).await?;
    let millis = limit.map(|limit| limit.as_secs_f64() * 1000.0);
    let parameters = [(&server.backend as _, Type::INT4), (&millis as _, Type::FLOAT8)];
    let rows = database.in_time(connection.client.query_typed(WAS_HELD_UP, &parameters)).await;
    if rows.map_err(undone)?.is_empty() {
        return Ok(());
    }
    Err(StoreError::Failed(format!(
        "a statement was held up on {place}, by a lock or past the server's time limit: {failure}"
    )))
}
