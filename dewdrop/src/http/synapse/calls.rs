//! Commands and queries, for a handler of this application or a registered one.

use axum::body::Body;
use axum::http::{HeaderMap, HeaderValue, header};
use axum::response::{IntoResponse, Response};
use serde_json::Value;

use super::message::{JSON, Message, Payload};
use crate::__private::edge::Call;
use crate::http::access::{Action, Tenant};
use crate::http::failure::Failure;
use crate::http::input::{self, BODY_BYTES, Parameters, check_name, content_type, is_json};
use crate::{Position, Uuid};

pub(in crate::http) const RECEIPT_HEADERS: [&str; 3] =
    ["dewdrop-position", "dewdrop-revision", "dewdrop-duplicate"];

#[derive(Clone, Copy, PartialEq)]
pub(in crate::http) enum Kind {
    Command,
    Query,
}

impl Kind {
    pub(in crate::http) fn plural(self) -> &'static str {
        if self == Self::Command { "commands" } else { "queries" }
    }
}

pub(super) async fn command(
    tenant: Tenant,
    parameters: Parameters,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Failure> {
    call(Kind::Command, &tenant, &parameters, &headers, body).await
}

pub(super) async fn query(
    tenant: Tenant,
    parameters: Parameters,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Failure> {
    call(Kind::Query, &tenant, &parameters, &headers, body).await
}

async fn call(
    kind: Kind,
    tenant: &Tenant,
    parameters: &Parameters,
    headers: &HeaderMap,
    body: Body,
) -> Result<Response, Failure> {
    let body = input::body(body, BODY_BYTES, tenant.shared.timeout).await?;
    let is_raw = parameters.in_path("name").is_some();
    let message = match parameters.in_path("name") {
        Some(name) => Message::from_raw(name, headers, body)?,
        None if is_json(content_type(headers)) => Message::from_json(&body)?,
        None => return Err(Failure::unsupported_type()),
    };
    let (mut reply, mut sent) = deliver(kind, tenant, message, headers).await?;
    let payload = if is_raw {
        sent.extend(reply.headers());
        reply.payload.raw()
    } else {
        reply.fields.entry("id").or_insert_with(|| Uuid::new_v4().to_string().into());
        for field in ["payloadType", "payloadRevision"] {
            reply.fields.entry(field).or_insert(Value::Null);
        }
        Payload::new(reply.to_json().get().to_owned(), JSON)
    };
    sent.extend(
        HeaderValue::from_str(&payload.content_type).map(|value| (header::CONTENT_TYPE, value)),
    );
    // A remote handler's reply is not ours to vouch for.
    sent.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    Ok((sent, payload.bytes).into_response())
}

/// Gives the reply, and the headers of a command's receipt.
pub(in crate::http) async fn deliver(
    kind: Kind,
    tenant: &Tenant,
    mut message: Message,
    headers: &HeaderMap,
) -> Result<(Message, HeaderMap), Failure> {
    check_name("`name`", &message.name)?;
    tenant.check(
        if kind == Kind::Command { Action::Command } else { Action::Query },
        &message.name,
    )?;
    message.metadata = tenant.metadata(std::mem::take(&mut message.metadata), headers)?;
    let (edge, key) = (&tenant.edge, input::header(headers, "idempotency-key"));
    if edge.exposure(kind.plural(), &message.name).is_none() {
        return Ok((
            Box::pin(tenant.shared.remote.call(edge, kind, message, key)).await?,
            HeaderMap::new(),
        ));
    }
    let call =
        Call { name: &message.name, json: message.payload.json()?, metadata: &message.metadata };
    let (mut reply, mut receipt) = (Message::default(), HeaderMap::new());
    let json = if kind == Kind::Query {
        let after = input::parse::<u64>("Dewdrop-After", input::header(headers, "dewdrop-after"))?;
        edge.query(call, after.map_or(Position::START, Position::from)).await?
    } else {
        let answered = edge.execute(call, key).await?;
        let [position, revision, duplicate] = RECEIPT_HEADERS;
        receipt.insert(position, u64::from(answered.position).into());
        if let Some(number) = answered.revision {
            receipt.insert(revision, number.into());
        }
        receipt.insert(
            duplicate,
            HeaderValue::from_static(if answered.is_duplicate { "true" } else { "false" }),
        );
        reply.fields.insert("id", answered.message_id.to_string().into());
        reply.metadata.insert("position".to_owned(), answered.position.to_string());
        answered.json
    };
    reply.payload = Payload::new(json, JSON);
    Ok((reply, receipt))
}
