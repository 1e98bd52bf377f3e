//! deepstream's HTTP API: `/api` and `/api/auth`.

mod path;
mod records;
mod request;

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use serde_json::value::RawValue;
use serde_json::{Value, json};

use self::request::{Envelope, Item};
use super::access::{Access, Action, Tenant};
use super::failure::Failure;
use super::gateway::{Shared, State};
use super::input::{self, content_type, is_json};
use super::synapse::message::{JSON, Message, Payload};
use super::synapse::{deliver, events};

const BODY_BYTES: usize = 1 << 20;
/// Once one request has written and answered this much, its later items fail.
const BUDGET_BYTES: usize = 32 << 20;

pub(super) fn routes() -> Router<Arc<Shared>> {
    let call = async |shared: State, headers: HeaderMap, body: Body| {
        respond(batch(&shared, &headers, body).await)
    };
    let sign_in = async |shared: State, headers: HeaderMap, body: Body| {
        respond(sign_in(&shared, &headers, body).await)
    };
    let misused = async || respond(Err(Failure::invalid("send a POST with a JSON body")));
    Router::new()
        .route("/api", post(call).get(misused))
        .route("/api/", post(call))
        .route("/api/auth", post(sign_in))
}

/// This protocol gives a request's failure as text.
fn respond(outcome: Result<String, Failure>) -> Response {
    let (status, content_type, text) = match outcome {
        Ok(json) => (StatusCode::OK, JSON, json),
        Err(failure) if failure.status == StatusCode::PAYLOAD_TOO_LARGE => {
            (StatusCode::BAD_REQUEST, "text/plain; charset=utf-8", failure.message)
        }
        Err(failure) => (failure.status, "text/plain; charset=utf-8", failure.message),
    };
    (
        status,
        [(header::CONTENT_TYPE, content_type), (header::X_CONTENT_TYPE_OPTIONS, "nosniff")],
        text + "\r\n\r\n",
    )
        .into_response()
}

async fn read(
    shared: &Shared,
    headers: &HeaderMap,
    body: Body,
) -> Result<axum::body::Bytes, Failure> {
    if !is_json(content_type(headers)) {
        return Err(Failure::unsupported_type());
    }
    input::body(body, BODY_BYTES, shared.timeout).await
}

/// The protocol has no contexts, so it is the caller's own, unless a header names one.
async fn enter(
    shared: &Arc<Shared>,
    access: Access,
    headers: &HeaderMap,
) -> Result<Tenant, Failure> {
    let name = input::header(headers, "dewdrop-tenant")
        .or(access.tenant_name())
        .unwrap_or("default")
        .to_owned();
    shared.enter(access, &name).await
}

async fn sign_in(shared: &Arc<Shared>, headers: &HeaderMap, body: Body) -> Result<String, Failure> {
    let data: serde_json::Map<_, _> = input::json(&read(shared, headers, body).await?)?;
    let tenant =
        enter(shared, shared.identify_afresh(headers, data.into()).await?, headers).await?;
    let token = shared.issue_token(&tenant.access, &tenant).await?;
    Ok(json!({ "success": true, "token": token, "clientData": { "user": tenant.access.user_name(), "tenant": tenant.edge.tenant() } }).to_string())
}

async fn batch(shared: &Arc<Shared>, headers: &HeaderMap, body: Body) -> Result<String, Failure> {
    let body = read(shared, headers, body).await?;
    let Envelope { items, token, auth_data } = Envelope::parse(&body)?;
    let tenant =
        enter(shared, shared.identify(headers, token.as_deref(), auth_data).await?, headers)
            .await?;
    let (mut replies, mut failed, mut size) = (Vec::new(), 0, 0);
    for item in items {
        let topic = item.topic();
        let outcome = if size < BUDGET_BYTES {
            run(&tenant, item, headers, &mut size).await
        } else {
            Err(Failure::invalid(format!(
                "one request writes and answers at most {BUDGET_BYTES} bytes"
            ))
            .into())
        };
        let mut reply = outcome.unwrap_or_else(|Refusal { event, message, mut extra }| {
            failed += 1;
            for (name, text) in [("error", &*message), ("errorTopic", topic), ("errorEvent", event)]
            {
                extra.insert(name, raw(&text));
            }
            extra
        });
        reply.insert("success", raw(&!reply.contains_key("error")));
        size += reply.values().map(|value| value.get().len()).sum::<usize>();
        replies.push(reply);
    }
    let result = match failed {
        0 => "SUCCESS",
        count if count == replies.len() => "FAILURE",
        _ => "PARTIAL_SUCCESS",
    };
    Ok(format!(r#"{{"result":"{result}","body":{}}}"#, raw(&replies)))
}

/// What one item's reply has besides `success`. Values stay raw, so that no number is rounded.
type Reply = BTreeMap<&'static str, Box<RawValue>>;

fn raw(value: &impl serde::Serialize) -> Box<RawValue> {
    // Only JSON's own types come here.
    serde_json::value::to_raw_value(value).unwrap_or_default()
}

struct Refusal {
    event: &'static str,
    message: String,
    extra: Reply,
}

impl<F: Into<Failure>> From<F> for Refusal {
    fn from(failure: F) -> Self {
        let failure = failure.into();
        let event = match failure.code {
            "no_handler" => "NO_RPC_PROVIDER",
            "refused" => "MESSAGE_DENIED",
            "invalid" => "INVALID_MESSAGE_DATA",
            "timed_out" | "outcome_unknown" => "RESPONSE_TIMEOUT",
            _ => "REQUEST_ERROR",
        };
        let details = (!failure.details.is_empty()).then(|| ("errorParams", raw(&failure.details)));
        Self { event, message: failure.message, extra: details.into_iter().collect() }
    }
}

async fn run(
    tenant: &Tenant,
    item: Item<'_>,
    headers: &HeaderMap,
    spent: &mut usize,
) -> Result<Reply, Refusal> {
    let message = |name, data: Option<&RawValue>| {
        let payload = Payload::new(data.map_or("null", RawValue::get).to_owned(), JSON);
        Message { name, payload, ..Message::default() }
    };
    match item {
        Item::Emit { name, data } => {
            let (draft, expected) = events::draft(tenant, message(name, data), headers)?;
            tenant.edge.append(draft, expected).await?;
            Ok(Reply::new())
        }
        Item::Rpc { name, data } => {
            let kind = tenant.shared.remote.kind_of(&tenant.edge, &name).await?;
            // One key would stand for every item of the batch.
            let mut headers = headers.clone();
            headers.remove("idempotency-key");
            let (reply, _) = deliver(kind, tenant, message(name, data), &headers).await?;
            Ok(Reply::from([("data", reply.payload.embedded().unwrap_or_default())]))
        }
        Item::Presence { names } => {
            let mut users = tenant.shared.streams.users(tenant.edge.tenant());
            users.retain(|user| tenant.allows(Action::Presence, user));
            let asked = |names: Vec<String>| {
                names
                    .into_iter()
                    .map(|name| (name.clone(), Value::from(users.contains(&name))))
                    .collect()
            };
            Ok(Reply::from([(
                "users",
                raw(&names.map_or_else(|| json!(users), |names| Value::Object(asked(names)))),
            )]))
        }
        Item::Record { name, action } => records::run(tenant, &name, action, headers, spent).await,
    }
}
