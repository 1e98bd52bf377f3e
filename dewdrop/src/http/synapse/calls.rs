//! Commands and queries, for a handler of this application or a registered one.

use std::sync::Arc;

use axum::body::Body;
use axum::http::{HeaderMap, HeaderValue, header};
use axum::response::{IntoResponse, Response};
use serde_json::Value;

use super::message::{JSON, Message, Payload, RECEIPT_HEADERS};
use crate::__private::edge::{Call, Sender};
use crate::http::access::{Action, Tenant};
use crate::http::body::{Admitted, BODY_BYTES};
use crate::http::failure::Failure;
use crate::http::input::{self, Parameters, check_name, content_type, is_json};
use crate::http::json;
use crate::http::memory::{Lease, Room};
use crate::{Position, Uuid};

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
    let Admitted { bytes, lease } = tenant.receive(body, BODY_BYTES).await?;
    let is_raw = parameters.in_path("name").is_some();
    let message = match parameters.in_path("name") {
        Some(name) => Message::from_raw(name, headers, bytes)?,
        None if is_json(content_type(headers)) => Message::from_json(json::parse(&bytes)?)?,
        None => return Err(Failure::unsupported_type()),
    };
    let (key, lease) = (input::header(headers, "idempotency-key"), &Arc::new(lease));
    let (delivery, mut room) = (Delivery { kind, tenant, headers, key, lease }, tenant.room());
    let (mut reply, mut sent) = delivery.run(message, &mut room).await?;
    let payload = if is_raw {
        sent.extend(reply.headers());
        reply.payload.raw()
    } else {
        reply.fields.entry("id").or_insert_with(|| Uuid::new_v4().to_string().into());
        for field in ["payloadType", "payloadRevision"] {
            reply.fields.entry(field).or_insert(Value::Null);
        }
        Payload::new(reply.as_json().to_vec(), JSON)
    };
    // Its bytes can then move to the response without a copy.
    drop(reply);
    sent.extend(
        HeaderValue::from_str(&payload.content_type).map(|value| (header::CONTENT_TYPE, value)),
    );
    Ok((sent, room.respond(payload.bytes)).into_response())
}

/// A command or a query on its way to its handler.
#[derive(Clone, Copy)]
pub(in crate::http) struct Delivery<'a> {
    pub kind: Kind,
    pub tenant: &'a Tenant,
    pub headers: &'a HeaderMap,
    /// The idempotency key.
    pub key: Option<&'a str>,
    /// The request's, which has to last as long as the message does.
    pub lease: &'a Arc<Lease>,
}

impl Delivery<'_> {
    /// Gives the reply, which is counted in `room`, and the headers of a command's receipt.
    pub(in crate::http) async fn run(
        self,
        mut message: Message,
        room: &mut Room,
    ) -> Result<(Message, HeaderMap), Failure> {
        let Self { kind, tenant, headers, .. } = self;
        check_name("`name`", &message.name)?;
        tenant.check(
            if kind == Kind::Command { Action::Command } else { Action::Query },
            &message.name,
        )?;
        message.metadata = tenant.metadata(std::mem::take(&mut message.metadata), headers)?;
        if tenant.edge.exposure(kind.plural(), &message.name).is_none() {
            let reply = Box::pin(tenant.shared.remote.call(self, message, room)).await?;
            return Ok((reply, HeaderMap::new()));
        }
        let call = Call {
            name: &message.name,
            json: message.payload.json()?,
            metadata: &message.metadata,
        };
        match kind {
            Kind::Command => self.execute(call, room).await,
            Kind::Query => {
                let payload = Payload::new(self.ask(call, room).await?, JSON);
                Ok((Message { payload, ..Message::default() }, HeaderMap::new()))
            }
        }
    }

    /// An answer that finds no room is dropped, and asked for again once there is some.
    async fn ask(self, call: Call<'_>, room: &mut Room) -> Result<Vec<u8>, Failure> {
        let after = input::header(self.headers, "dewdrop-after");
        let after = input::parse::<u64>("Dewdrop-After", after)?;
        let question =
            self.tenant.edge.question(call, after.map_or(Position::START, Position::from))?;
        let size = match question.ask().await? {
            json if room.try_add(json.len()) => return Ok(json),
            json => json.len(),
        };
        room.reserve(size).await?;
        let json = question.ask().await?;
        room.add(json.len());
        Ok(json)
    }

    async fn execute(
        self,
        call: Call<'_>,
        room: &mut Room,
    ) -> Result<(Message, HeaderMap), Failure> {
        // A stored command's reply cannot be refused, so the command waits while earlier replies
        // exceed its caller's share.
        room.reserve(1).await?;
        let (name, limits) = (self.tenant.caller().to_owned(), self.tenant.shared.wait);
        let sender = Sender { name, limits, lease: Arc::clone(self.lease) as _ };
        let answered = self.tenant.edge.execute(call, self.key, sender).await?;
        room.add(answered.json.len());
        let (mut reply, mut receipt) = (Message::default(), HeaderMap::new());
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
        reply.payload = Payload::new(answered.json, JSON);
        Ok((reply, receipt))
    }
}
