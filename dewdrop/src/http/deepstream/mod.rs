//! deepstream's HTTP API: `/api` and `/api/auth`.
//!
//! Invariant: a request is read and checked whole before its first item runs, and its items then
//! run in order within one budget.

mod batch;
mod budget;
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

use self::batch::RequestBatch;
use self::budget::Budget;
use self::request::RequestBody;
use super::access::{Access, Caller, secrets_in, tokens};
use super::body::{Arrived, REQUEST_BYTES, is_small};
use super::failure::{BUSY, Failure};
use super::input::{self, content_type, is_json};
use super::json::{self, Shape};
use super::memory::{Holder, MemoryPermit, Reservation};
use super::shared::{Shared, State};
use super::synapse::message::JSON;

const BODY_BYTES: usize = 1 << 20;
/// The most JSON values, at any depth, in the body of `/api/auth` or in `authData`.
const AUTH_VALUES: usize = 1000;
/// Ends the body of each response.
const END: &str = "\r\n\r\n";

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
        .route("/api/auth/revoke", post(sign_out))
}

/// An answer's memory reservation, and its JSON.
type BodyResult = Result<(Reservation, Vec<u8>), Failure>;

/// This protocol gives a request's failure as text.
fn respond(outcome: BodyResult) -> Response {
    match outcome {
        Ok((reservation, mut json)) => {
            json.extend_from_slice(END.as_bytes());
            ([(header::CONTENT_TYPE, JSON)], reservation.respond(json)).into_response()
        }
        Err(Failure { status: StatusCode::PAYLOAD_TOO_LARGE, message, .. }) => {
            (StatusCode::BAD_REQUEST, message + END).into_response()
        }
        Err(Failure { status, message, .. }) => (status, message + END).into_response(),
    }
}

async fn receive(
    shared: &Shared,
    holder: Holder,
    headers: &HeaderMap,
    body: Body,
) -> Result<Arrived, Failure> {
    if !is_json(content_type(headers)) {
        return Err(Failure::unsupported_type());
    }
    shared.receive(holder, body, BODY_BYTES).await
}

/// Enters the tenant that the `Dewdrop-Tenant` header names, or else the caller's own, since the
/// protocol has no contexts.
async fn enter(
    shared: &Arc<Shared>,
    access: Access,
    headers: &HeaderMap,
) -> Result<Caller, Failure> {
    let name = input::header(headers, "dewdrop-tenant")
        .or(access.tenant_name())
        .unwrap_or("default")
        .to_owned();
    shared.enter(access, &name).await
}

/// The memory account to use until the body, which may hold the credentials, is read. A caller with
/// no key or token in its headers shares one account with all strangers. The authenticator is not
/// asked, since it may accept credentials only once.
async fn holder_so_far(
    shared: &Shared,
    headers: &HeaderMap,
    is_small: bool,
) -> Result<Holder, Failure> {
    // A small body needs no permit, so it is not worth looking up the token a second time.
    let known = shared.access_for_secret(secrets_in(headers), !is_small).await?;
    Ok(known.map_or_else(Holder::default, |known| {
        shared.memory.holder(&known.access, known.access.tenant_name().unwrap_or_default())
    }))
}

/// Decodes credentials for the authenticator, and gives the permit for their memory.
async fn auth_data(
    shared: &Shared,
    holder: Holder,
    json: &RawValue,
) -> Result<(Value, Option<MemoryPermit>), Failure> {
    let json = json.get().as_bytes();
    let shape = Shape::of(json);
    if shape.values > AUTH_VALUES {
        return Err(Failure::invalid(format!("credentials have at most {AUTH_VALUES} values")));
    }
    // Credentials of an ordinary size take no permit, so that strangers who fill their share keep
    // nobody from signing in.
    let permit = match json.len() + shape.decoded_bytes() {
        ..=REQUEST_BYTES => None,
        bytes => Some(shared.memory.work.permit(holder, bytes).await?),
    };
    Ok((Value::Object(json::parse(json)?), permit))
}

async fn sign_in(shared: &Arc<Shared>, headers: &HeaderMap, body: Body) -> BodyResult {
    let holder = holder_so_far(shared, headers, is_small(&body)).await?;
    let body = receive(shared, holder, headers, body).await?;
    let (data, _permit) = auth_data(shared, holder, json::parse(&body.bytes)?).await?;
    let caller = enter(shared, shared.identify_afresh(headers, data).await?, headers).await?;
    let token = shared.issue_token(&caller.access, &caller).await?;
    let client = json!({ "user": caller.access.user_name(), "tenant": caller.edge.tenant() });
    let answer = json!({ "success": true, "token": token, "clientData": client });
    Ok((caller.reservation(), answer.to_string().into_bytes()))
}

/// Revokes the token that the request is sent with. One that is no longer valid gets the same answer, since
/// the caller has what it wanted.
async fn sign_out(shared: State, headers: HeaderMap) -> Result<StatusCode, Failure> {
    let secrets = secrets_in(&headers);
    if !secrets.into_iter().flatten().any(tokens::is_token) {
        return Err(Failure::invalid(
            "send a token from `/api/auth`, as `Authorization: Bearer ..`",
        ));
    }
    for token in secrets.into_iter().flatten() {
        tokens::revoke(&shared.app, token).await?;
    }
    Ok(StatusCode::NO_CONTENT)
}

async fn batch(shared: &Arc<Shared>, headers: &HeaderMap, body: Body) -> BodyResult {
    let holder = holder_so_far(shared, headers, is_small(&body)).await?;
    let body = receive(shared, holder, headers, body).await?;
    let bytes = body.bytes.clone();
    let envelope = RequestBody::parse(&bytes)?;
    let (data, permit) = match envelope.auth_data {
        Some(json) => {
            auth_data(shared, holder, json).await.map(|(data, permit)| (Some(data), permit))?
        }
        None => (None, None),
    };
    let access = shared.identify(headers, envelope.token.as_deref(), data).await?.access;
    drop(permit);
    let caller = enter(shared, access, headers).await?;
    let permit = Arc::new(shared.admit(caller.holder, body).await?.permit);
    let mut reservation = caller.reservation();
    let budget = Budget::new(shared.timeout);
    let batch = RequestBatch {
        caller: &caller,
        headers,
        permit,
        reservation: &mut reservation,
        budget,
        last_record: None,
    };
    let json = batch.run(&envelope).await?;
    Ok((reservation, json))
}

/// What one item's reply has besides `success`. Values stay raw, so that no number is rounded.
type Reply = BTreeMap<&'static str, Box<RawValue>>;

fn raw(value: &impl serde::Serialize) -> Box<RawValue> {
    // Only JSON's own types are passed here, so encoding cannot fail.
    serde_json::value::to_raw_value(value).unwrap_or_default()
}

/// The failure of one item. `event` is the protocol's error code, which is sent as `errorEvent`.
struct Refusal {
    event: &'static str,
    message: String,
    extra: Reply,
    is_busy: bool,
}

impl Refusal {
    fn new(event: &'static str, message: String, extra: Reply) -> Self {
        Self { event, message, extra, is_busy: false }
    }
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
        let is_busy = failure.code == BUSY;
        Self { is_busy, ..Self::new(event, failure.message, details.into_iter().collect()) }
    }
}
