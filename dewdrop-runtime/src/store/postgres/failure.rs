//! What the server's errors mean: whether anything was written, whose fault it is, and what to do.

use tokio_postgres::Error as DriverError;
use tokio_postgres::error::{Severity, SqlState};

use crate::error::postgres_text;
use crate::store::StoreError;
use crate::store::session::ended_by_handler;

/// Plain SQL cannot raise an error, so a statement casts this text to a number to undo itself.
pub(super) const SLOT_CHANGED: &str = "dewdrop: another writer changed a slot";

/// `waits_for_standby` is whether commits on that server do.
pub(super) fn classify(error: &DriverError, place: &str, waits_for_standby: bool) -> StoreError {
    let message = format!("{place} failed: {}{}", postgres_text(error), advice(error));
    // Only the server's own ERROR says that the transaction was rolled back. A pooler reports a
    // lost server in the class 08.
    let is_rolled_back = error.as_db_error().is_some_and(|error| {
        error.parsed_severity() == Some(Severity::Error) && !error.code().code().starts_with("08")
    });
    match error.code() {
        Some(&SqlState::IN_FAILED_SQL_TRANSACTION) => StoreError::Refused(
            "a handler went on after a failed statement; return its error".into(),
        ),
        Some(&SqlState::INVALID_TEXT_REPRESENTATION) if message.contains(SLOT_CHANGED) => {
            StoreError::SlotChanged
        }
        Some(&SqlState::INVALID_CURSOR_NAME) => ended_by_handler(),
        // A commit keeps its locks while it waits, and it may be an earlier try of this very write.
        Some(&SqlState::LOCK_NOT_AVAILABLE | &SqlState::QUERY_CANCELED) if waits_for_standby => {
            StoreError::OutcomeUnknown(format!("{message}; check the synchronous standby"))
        }
        _ if is_rolled_back => StoreError::Failed(message),
        _ => StoreError::OutcomeUnknown(message),
    }
}

/// For a statement whose transaction is not committed, whatever became of the statement.
pub(super) fn undone(error: StoreError) -> StoreError {
    match error {
        StoreError::OutcomeUnknown(cause) => StoreError::Failed(cause),
        other => other,
    }
}

/// Whether the server could not do what was asked, however right that was.
pub(super) fn is_servers_fault(error: &DriverError) -> bool {
    const CODES: [&str; 9] = [
        "08",    // a pooler has lost the server
        "25006", // the server is now a standby
        "40",    // a deadlock or a serialisation failure
        "53100", // no disk
        "53200", // no memory
        "53300", // no connections
        "55P03", // `lock_timeout`
        "57",    // `statement_timeout`, a cancel or a shutdown
        "58",    // I/O
    ];
    error.code().is_some_and(|state| CODES.iter().any(|code| state.code().starts_with(code)))
}

pub(super) fn advice(error: &DriverError) -> &'static str {
    match error.code() {
        Some(&SqlState::INVALID_PASSWORD) => "; check the user and the password in the store's URL",
        Some(&SqlState::INVALID_CATALOG_NAME) => "; create the database first",
        Some(&SqlState::INSUFFICIENT_PRIVILEGE) => {
            "; start once with a role that may create the schema, and grant this one its use"
        }
        Some(&SqlState::READ_ONLY_SQL_TRANSACTION) => "; point the URL at the primary",
        _ if postgres_text(error).contains("UnsupportedCertVersion") => {
            "; issue the certificate as X.509 version 3"
        }
        _ => "",
    }
}
