//! Calls to registered handlers. None is ever sent twice, and no redirect is followed.

use std::sync::Arc;
use std::time::Duration;

use axum::http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use tokio::sync::Semaphore;

use super::registration::{LIST, RAW, Register, Registration};
use super::{Caller, Remote};
use crate::__private::edge::Edge;
use crate::Uuid;
use crate::http::failure::Failure;
use crate::http::input::{BODY_BYTES, check_name, content_type, seconds_from_now};
use crate::http::synapse::Kind;
use crate::http::synapse::message::{JSON, Message, Payload};
use crate::store::{SlotVersion, StoreError};

/// The slots of the routing keys whose commands are under way.
const ROUTING: &str = "routing";
const ROUTING_POLL: Duration = Duration::from_millis(5);
/// Of a handler's error, as it is passed on.
const ERROR_CHARACTERS: usize = 1000;

fn handler_failed(message: impl Into<String>) -> Failure {
    Failure::new(StatusCode::BAD_GATEWAY, "handler", message)
}

impl Remote {
    pub(in crate::http) async fn call(
        &self,
        edge: &Edge,
        kind: Kind,
        mut message: Message,
        key: Option<&str>,
    ) -> Result<Message, Failure> {
        let mut handlers = Register(edge, kind.plural()).all().await?;
        handlers.retain(|handler| handler.is_enabled() && handler.names.contains(&message.name));
        let routing_key =
            message.text("routingKey").filter(|key| kind == Kind::Command && !key.is_empty());
        let Some(handler) = choose(handlers, routing_key.as_deref()) else {
            return Err(Failure::new(
                StatusCode::NOT_FOUND,
                "no_handler",
                format!("nothing here takes {:?}", message.name),
            ));
        };
        message.fields.entry("id").or_insert_with(|| Uuid::new_v4().to_string().into());
        message.fields.entry("payloadType").or_insert_with(|| message.name.clone().into());
        let mut headers = HeaderMap::new();
        headers.extend(
            key.and_then(|key| HeaderValue::from_str(key).ok())
                .map(|key| (HeaderName::from_static("idempotency-key"), key)),
        );
        if kind == Kind::Query {
            return self.caller.send(&handler, "QueryName", &message, headers).await;
        }
        message.fields.entry("priority").or_insert(0.into());
        message.fields.entry("routingKey").or_insert_with(|| Uuid::new_v4().to_string().into());
        let (places, caller, edge) =
            (self.places_of(edge, &handler), Arc::clone(&self.caller), edge.clone());
        let busy = |_| {
            Failure::new(
                StatusCode::SERVICE_UNAVAILABLE,
                "busy",
                "the handler is busy, and the command was not sent; try again",
            )
        };
        // In a task of its own, so that a caller who hangs up frees nothing while the handler works.
        let task = tokio::spawn(async move {
            let turn = match &routing_key {
                Some(key) => Some(Turn::take(&edge, key, caller.timeout).await?),
                None => None,
            };
            let outcome =
                match tokio::time::timeout(caller.timeout, places.acquire()).await.map_err(busy) {
                    Ok(_place) => caller.send(&handler, "CommandName", &message, headers).await,
                    Err(failure) => Err(failure),
                };
            // A handler that has not answered may still be at work, so its turn is left to run out.
            if let Some(turn) = turn.filter(|_| {
                !outcome
                    .as_ref()
                    .is_err_and(|failure| failure.status == StatusCode::GATEWAY_TIMEOUT)
            }) {
                turn.end(&edge).await;
            }
            outcome
        });
        task.await.map_err(|_| handler_failed("the call did not finish"))?
    }

    /// Whether a bare name stands for a command or a query. Where there are both, it is the command.
    pub(in crate::http) async fn kind_of(&self, edge: &Edge, name: &str) -> Result<Kind, Failure> {
        if let Some(kind) = [Kind::Command, Kind::Query]
            .into_iter()
            .find(|kind| edge.exposure(kind.plural(), name).is_some())
        {
            return Ok(kind);
        }
        let handlers = Register(edge, Kind::Command.plural()).all().await?;
        let is_command = handlers
            .iter()
            .any(|handler| handler.is_enabled() && handler.names.iter().any(|own| own == name));
        Ok(if is_command { Kind::Command } else { Kind::Query })
    }

    fn places_of(&self, edge: &Edge, handler: &Registration) -> Arc<Semaphore> {
        let concurrency = handler.concurrency.unwrap_or(1).clamp(1, Semaphore::MAX_PERMITS);
        let fresh = || (concurrency, Arc::new(Semaphore::new(concurrency)));
        let mut places = self.places.lock();
        let known =
            places.entry((edge.tenant().to_owned(), handler.id.clone())).or_insert_with(fresh);
        if known.0 != concurrency {
            *known = fresh();
        }
        Arc::clone(&known.1)
    }
}

/// By load factor, and always the same one for a routing key.
fn choose(handlers: Vec<Registration>, routing_key: Option<&str>) -> Option<Registration> {
    let key =
        routing_key.map_or_else(Uuid::new_v4, |key| Uuid::new_v5(&Uuid::nil(), key.as_bytes()));
    // The weighted form of rendezvous hashing, so that a new handler moves only its own share.
    let score = |handler: &Registration| {
        let draw = (f64::from(Uuid::new_v5(&key, handler.id.as_bytes()).as_fields().0) + 0.5)
            / 2_f64.powi(32);
        -f64::from(handler.load_factor.unwrap_or(100)) / draw.ln()
    };
    handlers.into_iter().max_by(|a, b| score(a).total_cmp(&score(b)))
}

/// The right to run a routing key's command, on whichever node. Its slot says when that runs out.
struct Turn(String, SlotVersion);

impl Turn {
    async fn take(edge: &Edge, routing_key: &str, timeout: Duration) -> Result<Self, Failure> {
        check_name("a routing key", routing_key)?;
        let (store, key, started) =
            (edge.store(), edge.prefixed(routing_key), tokio::time::Instant::now());
        while started.elapsed() < timeout {
            let held = store.read_slot(ROUTING, &key).await?;
            let ends =
                held.as_ref().and_then(|slot| serde_json::from_slice::<f64>(&slot.data).ok());
            if ends.is_none_or(|ends| ends < seconds_from_now(Duration::ZERO)) {
                let ends = seconds_from_now(timeout * 3).to_string();
                match store
                    .write_slot(ROUTING, &key, held.map(|slot| slot.version), ends.as_bytes())
                    .await
                {
                    Err(StoreError::SlotChanged) => {}
                    outcome => return Ok(Self(key, outcome?)),
                }
            }
            tokio::time::sleep(ROUTING_POLL.max(started.elapsed() / 10)).await;
        }
        Err(Failure::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "busy",
            "its routing key is busy, and the command was not sent; try again",
        ))
    }

    async fn end(self, edge: &Edge) {
        if let Err(error) = edge.store().delete_slot(ROUTING, &self.0, self.1).await {
            tracing::warn!(%error, "a routing key stays busy until its turn runs out");
        }
    }
}

impl Caller {
    async fn client(&self) -> Result<&reqwest::Client, Failure> {
        self.client.get_or_try_init(crate::http::client::transport).await.map_err(Failure::from)
    }

    /// `name_header` follows `AxonIQ-`, and has the message's name in raw form.
    pub(super) async fn send(
        &self,
        handler: &Registration,
        name_header: &str,
        message: &Message,
        mut headers: HeaderMap,
    ) -> Result<Message, Failure> {
        let url = self
            .check(&handler.endpoint)
            .map_err(|_| handler_failed("the handler's endpoint is not allowed on this node"))?;
        let body = match handler.form() {
            RAW => {
                let name = HeaderName::try_from(format!("axoniq-{name_header}")).ok();
                headers.extend(name.zip(HeaderValue::from_bytes(message.name.as_bytes()).ok()));
                headers.extend(message.headers());
                message.payload.raw()
            }
            LIST => Payload::new(
                format!(r#"{{"items":[{}]}}"#, message.to_json()),
                "application/vnd.axoniq.event.list+json",
            ),
            _ => Payload::new(message.to_json().get().to_owned(), JSON),
        };
        headers.extend(
            HeaderValue::from_str(&body.content_type).map(|value| (header::CONTENT_TYPE, value)),
        );
        let trace =
            message.metadata.get("traceparent").and_then(|trace| HeaderValue::from_str(trace).ok());
        headers.extend(trace.map(|trace| (HeaderName::from_static("traceparent"), trace)));
        headers.extend(handler.headers()?);

        let lost = |error: reqwest::Error| {
            if error.is_connect() {
                return handler_failed("the handler cannot be reached, and nothing was sent");
            }
            tracing::warn!(handler = handler.id, error = %error.without_url(), "a remote handler did not answer");
            Failure::new(
                StatusCode::GATEWAY_TIMEOUT,
                "outcome_unknown",
                "the handler did not answer, and may have acted; the call is not sent again",
            )
        };
        let request =
            self.client().await?.post(url).headers(headers).body(body.bytes).timeout(self.timeout);
        let mut response = request.send().await.map_err(lost)?;
        let mut bytes = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(lost)? {
            if bytes.len() + chunk.len() > BODY_BYTES {
                return Err(handler_failed(format!(
                    "the handler's reply has more than {BODY_BYTES} bytes"
                )));
            }
            bytes.extend_from_slice(&chunk);
        }
        if !response.status().is_success() {
            let text: String =
                String::from_utf8_lossy(&bytes).chars().take(ERROR_CHARACTERS).collect();
            return Err(handler_failed(format!(
                "the handler answered {}: {text}",
                response.status()
            )));
        }
        let unreadable = |failure: Failure| {
            handler_failed(format!("the handler's reply is wrong: {}", failure.message))
        };
        match (handler.form(), content_type(response.headers())) {
            _ if bytes.is_empty() || name_header == "EventName" => Ok(Message::default()),
            (RAW, Some(_)) => {
                Message::from_raw("", response.headers(), bytes.into()).map_err(unreadable)
            }
            (RAW, None) => Ok(Message {
                payload: Payload::new(bytes, "application/octet-stream"),
                ..Message::default()
            }),
            _ => Message::from_json(&bytes)
                .map(|reply| Message { name: String::new(), ..reply })
                .map_err(unreadable),
        }
    }
}
