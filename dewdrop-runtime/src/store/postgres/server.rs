//! What a server says about itself and about the backend that answers.

use std::str::FromStr;
use std::time::Duration;

use tokio_postgres::{SimpleQueryMessage, SimpleQueryRow};

use crate::store::tail::ServerId;

/// What [`Server::read`] takes. A function's result needs no right and no table.
pub(super) const COLUMNS: &str = "\
    (extract(epoch FROM pg_postmaster_start_time()) * 1000000)::bigint AS server, \
    pg_backend_pid() AS backend, \
    (extract(epoch FROM now()) * 1000000)::bigint AS transaction_start, \
    pg_is_in_recovery()::text AS is_standby, \
    (pg_is_in_recovery() OR current_setting('default_transaction_read_only')::boolean)::text AS is_read_only, \
    (current_setting('synchronous_standby_names') <> '' AND current_setting('synchronous_commit') <> 'local')::text AS waits, \
    (extract(epoch FROM least(nullif(current_setting('lock_timeout'), '0')::interval, \
        nullif(current_setting('statement_timeout'), '0')::interval)) * 1000)::bigint AS time_limit";

#[derive(Clone, Copy)]
pub(super) struct Server {
    pub id: ServerId,
    pub backend: i32,
    /// When the transaction that asked began, in microseconds.
    pub transaction_start: i64,
    pub is_standby: bool,
    pub is_read_only: bool,
    /// Whether a commit waits for a synchronous standby.
    pub waits_for_standby: bool,
    /// The shorter of `lock_timeout` and `statement_timeout`, if either is set.
    pub time_limit: Option<Duration>,
}

impl Server {
    pub(super) fn read(row: &SimpleQueryRow) -> Option<Self> {
        Some(Self {
            id: ServerId(value(row, "server")?),
            backend: value(row, "backend")?,
            transaction_start: value(row, "transaction_start")?,
            is_standby: value(row, "is_standby")?,
            is_read_only: value(row, "is_read_only")?,
            waits_for_standby: value(row, "waits")?,
            time_limit: value(row, "time_limit").map(Duration::from_millis),
        })
    }
}

/// `None` for a null.
pub(super) fn value<T: FromStr>(row: &SimpleQueryRow, column: &str) -> Option<T> {
    row.try_get(column).ok()??.parse().ok()
}

pub(super) fn last_row(messages: &[SimpleQueryMessage]) -> Option<&SimpleQueryRow> {
    messages.iter().rev().find_map(|message| match message {
        SimpleQueryMessage::Row(row) => Some(row),
        _ => None,
    })
}
