//! Commands and queries, for a handler of this application or a registered one.

use std::sync::Arc;

use axum::body::Body;
use axum::http::{HeaderMap, HeaderValue, header};
use axum::response::{IntoResponse, Response};
use serde_json::Value;

use super::message::{JSON, Message, Payload, RECEIPT_HEADERS};
use crate::__private::edge::{Call, OutsideCaller};
use crate::http::access::{Action, Caller};
use crate::http::body::{Admitted, BODY_BYTES};
use crate::http::failure::Failure;
use crate::http::input::{self, Parameters, check_name, content_type, is_json};
use crate::http::json;
use crate::http::memory::{MemoryPermit, Reservation};
use crate::{MessageKind, Position, Uuid};

pub(super) async fn command(
    caller: Caller,
    parameters: Parameters,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Failure> {
    call(MessageKind::Command, &caller, &parameters, &headers, body).await
}

pub(super) async fn query(
    caller: Caller,
    parameters: Parameters,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Failure> {
    call(MessageKind::Query, &caller, &parameters, &headers, body).await
}

async fn call(
    kind: MessageKind,
    caller: &Caller,
    parameters: &Parameters,
    headers: &HeaderMap,
    body: Body,
) -> Result<Response, Failure> {
    let Admitted { bytes, permit } = caller.receive(body, BODY_BYTES).await?;
    let is_raw = parameters.in_path("name").is_some();
    let message = match parameters.in_path("name") {
        Some(name) => Message::from_raw(name, headers, bytes)?,
        None if is_json(content_type(headers)) => Message::from_json(json::parse(&bytes)?)?,
        None => return Err(Failure::unsupported_type()),
    };
    let key = input::header(headers, "idempotency-key");
    let permit = &Arc::new(permit);
    let dispatch = Dispatch { kind, caller, headers, key, permit };
    let mut reservation = caller.reservation();
    let (mut reply, mut sent) = dispatch.run(message, &mut reservation).await?;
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
    // With the reply dropped, the payload's bytes can move to the response without a copy.
    drop(reply);
    sent.extend(
        HeaderValue::from_str(&payload.content_type).map(|value| (header::CONTENT_TYPE, value)),
    );
    Ok((sent, reservation.respond(payload.bytes)).into_response())
}

/// A command or a query on its way to its handler.
#[derive(Clone, Copy)]
pub(in crate::http) struct Dispatch<'a> {
    pub kind: MessageKind,
    pub caller: &'a Caller,
    pub headers: &'a HeaderMap,
    /// The idempotency key.
    pub key: Option<&'a str>,
    /// The request's memory permit, which has to last as long as the message does.
    pub permit: &'a Arc<MemoryPermit>,
}

impl Dispatch<'_> {
    /// Gives the reply, which is counted in `reservation`, and the headers of a command's receipt.
    pub(in crate::http) async fn run(
        self,
        mut message: Message,
        reservation: &mut Reservation,
    ) -> Result<(Message, HeaderMap), Failure> {
        let Self { kind, caller, headers, .. } = self;
        check_name("`name`", &message.name)?;
        caller.check(
            if kind == MessageKind::Command { Action::Command } else { Action::Query },
            &message.name,
        )?;
        message.metadata = caller.metadata(std::mem::take(&mut message.metadata), headers)?;
        if caller.edge.exposure(kind, &message.name).is_none() {
            let reply = Box::pin(caller.shared.remote.call(self, message, reservation)).await?;
            return Ok((reply, HeaderMap::new()));
        }
        let call = Call {
            name: &message.name,
            json: message.payload.json()?,
            metadata: &message.metadata,
        };
        match kind {
            MessageKind::Command => self.execute(call, reservation).await,
            _ => {
                let payload = Payload::new(self.ask(call, reservation).await?, JSON);
                Ok((Message { payload, ..Message::default() }, HeaderMap::new()))
            }
        }
    }

    /// Asks a query. An answer that does not fit in the memory is dropped, and the query is asked
    /// again once memory is reserved.
    async fn ask(self, call: Call<'_>, reservation: &mut Reservation) -> Result<Vec<u8>, Failure> {
        let after = input::header(self.headers, "dewdrop-after");
        let after = input::parse::<u64>("Dewdrop-After", after)?;
        let question =
            self.caller.edge.question(call, after.map_or(Position::START, Position::from))?;
        let size = match question.ask().await? {
            json if reservation.try_add(json.len()) => return Ok(json),
            json => json.len(),
        };
        reservation.reserve(size).await?;
        let json = question.ask().await?;
        reservation.add(json.len());
        Ok(json)
    }

    async fn execute(
        self,
        call: Call<'_>,
        reservation: &mut Reservation,
    ) -> Result<(Message, HeaderMap), Failure> {
        // A stored command's reply cannot be refused, so the command waits while earlier replies
        // exceed its caller's share.
        reservation.reserve(1).await?;
        let name = self.caller.name().to_owned();
        let limits = self.caller.shared.wait;
        let outside = OutsideCaller { name, limits, permit: Arc::clone(self.permit) as _ };
        let answered = self.caller.edge.execute(call, self.key, outside).await?;
        reservation.add(answered.json.len());
        let mut reply = Message::default();
        let mut receipt = HeaderMap::new();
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
