//! Tells an inline model that refuses a command from one that is broken.

use crate::causes;
use crate::error::{Error, ErrorKind};
use crate::store::StoreError;
use crate::store::error::REFUSED_BY_RULE;

/// What a command's caller gets when the inline model `name` has failed with `error` on its event.
pub(super) fn for_caller(name: &str, error: &Error) -> Error {
    let own = error.downcast_ref::<Error>().unwrap_or(error);
    let is_rule = match own.kind() {
        _ if own.downcast_ref::<StoreError>().is_some() => false,
        ErrorKind::Refused | ErrorKind::Rejected | ErrorKind::Invalid => true,
        // With no source it is a panic, and not an error that the handler has returned.
        ErrorKind::Handler => {
            own.made_from().is_some_and(|returned| causes::failure_in(returned).is_none())
                && !is_faulty_statement(own)
        }
        _ => false,
    };
    if !is_rule {
        return error
            .during(format_args!("the inline read model `{name}` failed"))
            .into_kind(ErrorKind::Handler);
    }
    let refusal = error.during(format_args!("the inline read model `{name}` refused it"));
    // Only a text that was written as a refusal is for callers. Any other may quote SQL.
    let public = if own.kind() == ErrorKind::Handler { REFUSED_BY_RULE } else { own.public_text() };
    let as_store_error = StoreError::Refused(refusal.to_string());
    refusal.into_kind(ErrorKind::Refused).with_public_text(public).also(as_store_error)
}

/// Whether a driver's error comes from the statement, as with a missing table, and not from the data.
#[cfg_attr(not(any(feature = "sqlite", feature = "postgres")), expect(unused_variables))]
fn is_faulty_statement(error: &Error) -> bool {
    #[cfg(feature = "sqlite")]
    if let Some(error) = error.drivers::<rusqlite::Error>() {
        return error.sqlite_error_code() != Some(rusqlite::ErrorCode::ConstraintViolation)
            && !matches!(error, rusqlite::Error::QueryReturnedNoRows);
    }
    // The drivers' inner errors are all that `#[error(transparent)]` leaves in the chain.
    #[cfg(feature = "sqlite")]
    if let Some(error) = error.drivers::<rusqlite::ffi::Error>() {
        return error.code != rusqlite::ErrorCode::ConstraintViolation;
    }
    #[cfg(feature = "postgres")]
    if let Some(error) = error.drivers::<tokio_postgres::error::DbError>() {
        // These classes are bad data, a broken constraint, and a trigger's `RAISE`.
        let is_data = ["22", "23", "P0"].iter().any(|class| error.code().code().starts_with(class));
        // That is how the store stops a handler's `COMMIT`.
        return !is_data
            || *error.code() == tokio_postgres::error::SqlState::INVALID_TEXT_REPRESENTATION;
    }
    #[cfg(feature = "postgres")]
    if let Some(error) = error.drivers::<tokio_postgres::Error>() {
        // `query_one` says in this way that it has found no row.
        return !error.to_string().contains("unexpected number of rows");
    }
    false
}
