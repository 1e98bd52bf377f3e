//! One request to a registered handler, and its reply. No redirect is followed.

use std::fmt::Write;

use axum::http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};

use super::Transport;
use super::registration::{LIST, RAW, Registration};
use crate::__private::edge::CALLER;
use crate::MessageKind;
use crate::http::body::BODY_BYTES;
use crate::http::failure::Failure;
use crate::http::input::content_type;
use crate::http::json;
use crate::http::memory::Reservation;
use crate::http::synapse::message::{JSON, Message, Payload};
use crate::http::synapse::outward::RECEIVED_AT;

/// The most bytes of a handler's error text that are passed on.
const ERROR_BYTES: usize = 1000;
/// This much of a query's reply is read before memory is reserved for it.
const FREE_BYTES: usize = 64 << 10;
/// The memory that is counted for each byte of a reply. A reply is copied once, and as text inside
/// JSON it may grow to six times its size.
const REPLY_COST: usize = 8;
/// With these statuses a handler refuses a message, so its text is meant for the sender.
const REFUSALS: [StatusCode; 3] =
    [StatusCode::BAD_REQUEST, StatusCode::CONFLICT, StatusCode::UNPROCESSABLE_ENTITY];

pub(super) fn handler_failed(message: impl Into<String>) -> Failure {
    Failure::new(StatusCode::BAD_GATEWAY, "handler", message)
}

/// The failure for a request that got no whole response.
fn lost(handler: &Registration, error: reqwest::Error) -> Failure {
    if error.is_connect() {
        return handler_failed("the handler cannot be reached, and nothing was sent");
    }
    tracing::warn!(handler = handler.id, error = %error.without_url(), "a remote handler did not answer");
    Failure::new(
        StatusCode::GATEWAY_TIMEOUT,
        "outcome_unknown",
        "the handler did not answer, and may have acted; the call is not sent again",
    )
}

impl Transport {
    /// Delivers an event. A failure has the handler's own text, which only admins see.
    pub(super) async fn notify(
        &self,
        handler: &Registration,
        event: &Message,
    ) -> Result<(), Failure> {
        let mut response = self.send(handler, "EventName", event, HeaderMap::new()).await?;
        let text = start_of(&mut response).await.map_err(|error| lost(handler, error))?;
        match response.status() {
            status if status.is_success() => Ok(()),
            status => Err(handler_failed(format!("the handler answered {status}: {text}"))),
        }
    }

    /// Sends a command or a query, and reads its reply into `reservation`.
    pub(super) async fn ask(
        &self,
        handler: &Registration,
        kind: MessageKind,
        message: &Message,
        headers: HeaderMap,
        reservation: &mut Reservation,
    ) -> Result<Message, Failure> {
        let name_header = if kind == MessageKind::Command { "CommandName" } else { "QueryName" };
        let mut response = self.send(handler, name_header, message, headers).await?;
        let status = response.status();
        if REFUSALS.contains(&status) {
            let text = start_of(&mut response).await.map_err(|error| lost(handler, error))?;
            return Err(handler_failed(format!("the handler answered {status}: {text}")));
        }
        if !status.is_success() {
            tracing::warn!(handler = handler.id, %status, "a remote handler failed; its own log has the cause");
            return Err(handler_failed(format!(
                "the handler answered {status}, and may have acted"
            )));
        }
        let bytes = reply_in(handler, kind, &mut response, reservation).await?;
        let reply = match (handler.form(), content_type(response.headers())) {
            _ if bytes.is_empty() => Ok(Message::default()),
            (RAW, Some(_)) => Message::from_raw("", response.headers(), bytes.into()),
            (RAW, None) => Ok(Message {
                payload: Payload::new(bytes, "application/octet-stream"),
                ..Message::default()
            }),
            _ => json::parse(&bytes)
                .and_then(Message::from_json)
                .map(|reply| Message { name: String::new(), ..reply }),
        };
        reply.map_err(|Failure { message: cause, .. }| {
            tracing::warn!(handler = handler.id, cause, "a remote handler's reply is wrong");
            handler_failed("the handler has acted, but its reply cannot be read")
        })
    }

    /// Posts a message to a handler. In raw form, the message's name goes in the header
    /// `AxonIQ-<name_header>`.
    async fn send(
        &self,
        handler: &Registration,
        name_header: &str,
        message: &Message,
        mut headers: HeaderMap,
    ) -> Result<reqwest::Response, Failure> {
        let url = self
            .check(&handler.endpoint)
            .map_err(|_| handler_failed("the handler's endpoint is not allowed on this node"))?;
        let body = match handler.form() {
            RAW => {
                let name = HeaderName::try_from(format!("axoniq-{name_header}")).ok();
                headers.extend(name.zip(HeaderValue::from_bytes(message.name.as_bytes()).ok()));
                headers.extend(message.headers());
                headers.extend(self.trusted_headers(message));
                message.payload.raw()
            }
            LIST => Payload::new(
                [br#"{"items":["#, &message.as_json().to_vec()[..], b"]}"].concat(),
                "application/vnd.axoniq.event.list+json",
            ),
            _ => Payload::new(message.as_json().to_vec(), JSON),
        };
        headers.extend(
            HeaderValue::from_str(&body.content_type).map(|value| (header::CONTENT_TYPE, value)),
        );
        let trace =
            message.metadata.get("traceparent").and_then(|trace| HeaderValue::from_str(trace).ok());
        headers.extend(trace.map(|trace| (HeaderName::from_static("traceparent"), trace)));
        let tenant = handler.context.as_deref().and_then(|name| HeaderValue::from_str(name).ok());
        headers.extend(tenant.map(|name| (HeaderName::from_static("dewdrop-tenant"), name)));
        headers.extend(handler.headers()?);
        let client = self.client.get_or_try_init(crate::http::client::transport).await?;
        let request = client.post(url).headers(headers).body(body.bytes).timeout(self.timeout);
        request.send().await.map_err(|error| lost(handler, error))
    }

    /// The raw form has no metadata, so the metadata that no caller can forge goes in headers.
    fn trusted_headers(&self, message: &Message) -> HeaderMap {
        let reserved = message.metadata.iter().filter(|(key, _)| self.reserved.contains(key));
        let reserved =
            form_urlencoded::Serializer::new(String::new()).extend_pairs(reserved).finish();
        let texts = [
            ("dewdrop-caller", message.metadata.get(CALLER).map(|name| percent_encoded(name))),
            ("dewdrop-metadata", Some(reserved).filter(|pairs| !pairs.is_empty())),
            ("dewdrop-received-at", message.metadata.get(RECEIVED_AT).cloned()),
        ];
        let header = |(name, text): (_, Option<String>)| {
            Some((HeaderName::from_static(name), text?.try_into().ok()?))
        };
        texts.into_iter().filter_map(header).collect()
    }
}

/// Encodes spaces too, since a header loses the spaces around it, and two names would become one.
fn percent_encoded(text: &str) -> String {
    text.bytes().fold(String::new(), |mut encoded, byte| {
        if byte.is_ascii_graphic() && byte != b'%' {
            encoded.push(byte.into());
        } else {
            // Writing to a string cannot fail.
            let _ = write!(encoded, "%{byte:02X}");
        }
        encoded
    })
}

/// The first `ERROR_BYTES` of a response's body, as text.
async fn start_of(response: &mut reqwest::Response) -> reqwest::Result<String> {
    let mut bytes = Vec::new();
    while bytes.len() < ERROR_BYTES
        && let Some(chunk) = response.chunk().await?
    {
        bytes.extend(chunk.iter().take(ERROR_BYTES - bytes.len()));
    }
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

async fn reply_in(
    handler: &Registration,
    kind: MessageKind,
    response: &mut reqwest::Response,
    reservation: &mut Reservation,
) -> Result<Vec<u8>, Failure> {
    let declared = response.content_length().and_then(|length| usize::try_from(length).ok());
    let most = declared.unwrap_or(BODY_BYTES).min(BODY_BYTES);
    let mut bytes = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(|error| lost(handler, error))? {
        if bytes.len() + chunk.len() > BODY_BYTES {
            return Err(handler_failed(format!(
                "the handler has acted, but its reply has more than {BODY_BYTES} bytes"
            )));
        }
        // A query reserves all its memory at once, or replies could hold up one another. A command
        // holds one of its handler's permits and cannot be sent again, so its reply is counted
        // without waiting.
        let size = bytes.len() + chunk.len();
        match kind {
            MessageKind::Query if size > FREE_BYTES => {
                reservation.reserve(REPLY_COST * most).await?
            }
            MessageKind::Command => reservation.fill_to(REPLY_COST * size),
            _ => {}
        }
        bytes.extend_from_slice(&chunk);
    }
    reservation.fill_to(REPLY_COST * bytes.len());
    Ok(bytes)
}
