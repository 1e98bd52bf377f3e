//! Turns errors into HTTP responses.

use std::convert::Infallible;
use std::fmt::Display;

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use dewdrop::serde_json::json;
use dewdrop::{CommandError, ErrorKind};

use crate::customers::AddressTaken;
use crate::orders::OrderError;

/// A status, and a message that is fit to show to the caller.
pub struct ApiError(StatusCode, String);

impl ApiError {
    /// The answer for an id that names nothing.
    pub fn not_found() -> Self {
        Self(StatusCode::NOT_FOUND, "there is no such order or customer".into())
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        (self.0, Json(json!({ "error": self.1 }))).into_response()
    }
}

/// An error with which one of our own command handlers refuses.
pub trait Refusal: Display {
    /// The status that goes with it.
    fn status(&self) -> StatusCode {
        StatusCode::CONFLICT
    }
}

impl Refusal for OrderError {
    fn status(&self) -> StatusCode {
        match self {
            Self::WrongAmount { .. } => StatusCode::UNPROCESSABLE_ENTITY,
            Self::AlreadyPaid | Self::Cancelled => StatusCode::CONFLICT,
        }
    }
}

impl Refusal for AddressTaken {}

// This is the error type of a handler that never refuses.
impl Refusal for Infallible {}

impl<E: Refusal> From<CommandError<E>> for ApiError {
    fn from(error: CommandError<E>) -> Self {
        match error {
            CommandError::Rejected(refusal) => Self(refusal.status(), refusal.to_string()),
            CommandError::Invalid(errors) => Self(StatusCode::BAD_REQUEST, errors.to_string()),
            CommandError::NotFound { .. } => Self::not_found(),
            CommandError::AlreadyExists { .. } => {
                Self(StatusCode::CONFLICT, "that id is in use".into())
            }
            CommandError::Conflict { .. } => {
                Self(StatusCode::SERVICE_UNAVAILABLE, "try again".into())
            }
            CommandError::OutcomeUnknown { cause, .. } | CommandError::Failed(cause) => {
                cause.into()
            }
        }
    }
}

impl From<dewdrop::Error> for ApiError {
    fn from(error: dewdrop::Error) -> Self {
        let (status, message) = match error.kind() {
            ErrorKind::Invalid => return Self(StatusCode::BAD_REQUEST, error.to_string()),
            ErrorKind::OutcomeUnknown => (
                StatusCode::GATEWAY_TIMEOUT,
                "it may have been done; retry with the same Idempotency-Key",
            ),
            ErrorKind::Store | ErrorKind::TimedOut | ErrorKind::Stopped | ErrorKind::ShutDown => {
                (StatusCode::SERVICE_UNAVAILABLE, "try again")
            }
            _ => (StatusCode::INTERNAL_SERVER_ERROR, "something went wrong"),
        };
        // The error's own text may name files and servers, so only the log gets it.
        tracing::error!(%error, "a request failed");
        Self(status, message.into())
    }
}
