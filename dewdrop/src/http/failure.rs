//! The error response of every route, and how an `Error` maps to one.

use axum::Json;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};

use crate::__private::edge::{Busy, MOST_VIOLATIONS, WireFields, public_text};
use crate::store::StoreError;
use crate::{Error, ErrorKind, ValidationErrors, Violation};

/// The code of a refusal for lack of memory or time.
pub(super) const BUSY: &str = "busy";
/// Messages are cut to this size, since one may quote a large request.
const MESSAGE_BYTES: usize = 8 << 10;

#[derive(Debug)]
pub(super) struct Failure {
    pub status: StatusCode,
    pub code: &'static str,
    pub message: String,
    /// Each violation's field, by its name in Rust and in the request, and its message.
    pub details: Vec<Value>,
}

impl Failure {
    pub(super) fn new(status: StatusCode, code: &'static str, message: impl Into<String>) -> Self {
        Self { status, code, message: shortened(&message.into()), details: Vec::new() }
    }

    pub(super) fn busy(reason: &'static str) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, BUSY, Busy(reason).to_string())
    }

    pub(super) fn invalid(message: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, ErrorKind::Invalid.code(), message)
    }

    pub(super) fn not_found(message: impl Into<String>) -> Self {
        Self::new(StatusCode::NOT_FOUND, ErrorKind::NotFound.code(), message)
    }

    pub(super) fn forbidden(message: impl Into<String>) -> Self {
        Self::new(StatusCode::FORBIDDEN, ErrorKind::Refused.code(), message)
    }

    pub(super) fn unauthorized() -> Self {
        Self::new(StatusCode::UNAUTHORIZED, "unauthorized", "send a valid key or token")
    }

    pub(super) fn unsupported_type() -> Self {
        Self::new(
            StatusCode::UNSUPPORTED_MEDIA_TYPE,
            "unsupported_media_type",
            "send `Content-Type: application/json`",
        )
    }

    /// As `From<Error>`, but never hides the error's text. Only for admins.
    pub(super) fn in_full(error: Error) -> Self {
        Self { message: shortened(&error.to_string()), ..error.into() }
    }

    pub(super) fn json(&self) -> Value {
        json!({ "code": self.code, "message": self.message, "details": self.details })
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        // `Busy` errors come in floods, so they are not logged.
        if let Some(Busy(reason)) = error.downcast_ref() {
            return Self::busy(reason);
        }
        // The text of a failure may name files, servers and stored data, so only the log has it.
        let (status, hidden) = match error.kind() {
            ErrorKind::Invalid => (StatusCode::BAD_REQUEST, None),
            ErrorKind::Refused => (StatusCode::FORBIDDEN, None),
            ErrorKind::NotFound => (StatusCode::NOT_FOUND, None),
            ErrorKind::Conflict | ErrorKind::AlreadyExists => (StatusCode::CONFLICT, None),
            ErrorKind::Rejected => (StatusCode::UNPROCESSABLE_ENTITY, None),
            ErrorKind::Store | ErrorKind::Stopped | ErrorKind::ShutDown => (
                StatusCode::SERVICE_UNAVAILABLE,
                Some("the service cannot do that now, and nothing was stored; try again"),
            ),
            ErrorKind::TimedOut => (StatusCode::GATEWAY_TIMEOUT, Some("it took too long")),
            ErrorKind::OutcomeUnknown => (
                StatusCode::GATEWAY_TIMEOUT,
                Some(
                    "it may have been stored; only a command with an `Idempotency-Key` is safe to retry",
                ),
            ),
            ErrorKind::Handler => (
                StatusCode::BAD_GATEWAY,
                Some("the handler failed; the server's log has the cause"),
            ),
            _ => (
                StatusCode::INTERNAL_SERVER_ERROR,
                Some("the request failed; the server's log has the cause"),
            ),
        };
        if hidden.is_some() {
            tracing::warn!(%error, "a request failed");
        } else if public_text(&error) != error.to_string() {
            tracing::debug!(%error, "a request was refused");
        }
        let violations =
            error.downcast_ref::<ValidationErrors>().into_iter().flat_map(ValidationErrors::iter);
        let wire_fields = error.downcast_ref::<WireFields>();
        let detail = |(index, one): (usize, &Violation)| {
            let wire_field = wire_fields.and_then(|fields| fields.0.get(index));
            let wire_field = wire_field.map_or(one.field(), String::as_str);
            json!({ "field": one.field(), "wireField": wire_field, "message": shortened(one.message()) })
        };
        let details = violations.take(MOST_VIOLATIONS).enumerate().map(detail).collect();
        Self {
            status,
            code: error.kind().code(),
            message: shortened(hidden.unwrap_or(public_text(&error))),
            details,
        }
    }
}

impl From<StoreError> for Failure {
    fn from(error: StoreError) -> Self {
        Error::from(error).into()
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        (self.status, Json(self.json())).into_response()
    }
}

/// Adds `Retry-After` to a refusal that is temporary.
pub(super) fn add_retry_after(response: &mut Response) {
    if [StatusCode::SERVICE_UNAVAILABLE, StatusCode::TOO_MANY_REQUESTS].contains(&response.status())
    {
        response.headers_mut().insert(header::RETRY_AFTER, HeaderValue::from_static("1"));
    }
}

fn shortened(text: &str) -> String {
    text[..text.floor_char_boundary(MESSAGE_BYTES)].to_owned()
}
