//! The routes that register handlers. They are for admins.

use std::sync::Arc;

use axum::body::Body;
use axum::http::{HeaderMap, StatusCode};
use axum::routing::get;
use axum::{Json, Router};
use serde_json::{Value, json};

use super::registration::{Registration, Registrations, endpoint_types};
use crate::__private::edge::Edge;
use crate::__private::edge::exposure::plural;
use crate::http::admin::{Admin, AdminOf};
use crate::http::failure::Failure;
use crate::http::input::{Parameters, content_type, is_json};
use crate::http::json;
use crate::http::shared::{Shared, State};
use crate::{MessageKind, Uuid};

const REGISTRATION_BYTES: usize = 256 << 10;

pub(in crate::http) fn routes() -> Router<Arc<Shared>> {
    Router::new()
        .route("/handlers/{kind}", get(list).post(register))
        .route("/handlers/{kind}/{id}", get(show).put(register).patch(enable).delete(remove))
}

pub(in crate::http) fn global_routes() -> Router<Arc<Shared>> {
    let types = async |_: Admin, parameters: Parameters| {
        let types = endpoint_types(kind(&parameters)?).iter();
        Ok::<_, Failure>(Json(
            types
                .map(|(name, text)| json!({ "name": name, "description": text }))
                .collect::<Value>(),
        ))
    };
    Router::new()
        .route("/v1/handlers/{kind}", get(list_everywhere))
        .route("/v1/handlers/{kind}/endpointTypes", get(types))
}

fn kind(parameters: &Parameters) -> Result<MessageKind, Failure> {
    let kinds = [MessageKind::Command, MessageKind::Query, MessageKind::Event];
    let kind = kinds.into_iter().find(|&kind| parameters.get("kind") == Some(plural(kind)));
    kind.ok_or_else(|| {
        Failure::not_found("there are handlers of `commands`, `queries` and `events`")
    })
}

async fn list(AdminOf(caller): AdminOf, parameters: Parameters) -> Result<Json<Value>, Failure> {
    Ok(Json(json!({ "items": Registrations(&caller.edge, kind(&parameters)?).all().await? })))
}

async fn list_everywhere(
    _: Admin,
    shared: State,
    parameters: Parameters,
) -> Result<Json<Value>, Failure> {
    let mut items = Vec::new();
    for name in shared.app.tenants() {
        let edge = Edge::peek(&shared.app.tenant(name)?).await?;
        items.extend(Registrations(&edge, kind(&parameters)?).all().await?);
    }
    Ok(Json(json!({ "items": items })))
}

async fn show(
    AdminOf(caller): AdminOf,
    parameters: Parameters,
) -> Result<Json<Registration>, Failure> {
    let kind = kind(&parameters)?;
    let (mut registration, _) =
        Registrations(&caller.edge, kind).get(parameters.text("id")).await?;
    if let Some(processor) =
        caller.app.processor(registration.processor()).ok().filter(|_| kind == MessageKind::Event)
    {
        registration.last_error = processor.status().await?.error().map(str::to_owned);
    }
    Ok(Json(registration))
}

async fn register(
    AdminOf(caller): AdminOf,
    parameters: Parameters,
    headers: HeaderMap,
    body: Body,
) -> Result<Json<Registration>, Failure> {
    let edge = &caller.edge;
    let remote = &caller.shared.remote;
    let kind = kind(&parameters)?;
    if !is_json(content_type(&headers)) {
        return Err(Failure::unsupported_type());
    }
    let body = caller.receive(body, REGISTRATION_BYTES).await?;
    let given: Registration = json::parse(&body.bytes)?;
    let id = parameters.in_path("id").map_or_else(|| Uuid::new_v4().to_string(), str::to_owned);
    let registration = given.complete(edge, kind, &id, &remote.transport)?;
    let register = Registrations(edge, kind);
    register.put(&registration, register.find(&id).await?.map(|(_, version)| version)).await?;
    // So that a handler which starts at the end misses nothing that follows this answer.
    remote.attach_registered(edge).await?;
    Ok(Json(registration))
}

async fn enable(AdminOf(caller): AdminOf, parameters: Parameters) -> Result<StatusCode, Failure> {
    let register = Registrations(&caller.edge, kind(&parameters)?);
    let (mut registration, version) = register.get(parameters.text("id")).await?;
    registration.enabled = Some(
        parameters
            .parsed("enabled")?
            .ok_or_else(|| Failure::invalid("add `?enabled=true` or `false`"))?,
    );
    register.put(&registration, Some(version)).await?;
    caller.shared.remote.attach_registered(&caller.edge).await?;
    Ok(StatusCode::OK)
}

async fn remove(AdminOf(caller): AdminOf, parameters: Parameters) -> Result<StatusCode, Failure> {
    let edge = &caller.edge;
    let remote = &caller.shared.remote;
    let kind = kind(&parameters)?;
    let (registration, version) = Registrations(edge, kind).get(parameters.text("id")).await?;
    if kind == MessageKind::Event {
        remote.attach_registered(edge).await?;
        edge.forget(&registration.processor()).await?;
    }
    Registrations(edge, kind).delete(&registration.id, version).await?;
    remote.queues.lock().remove(&(edge.tenant().to_owned(), registration.id));
    remote.attach_registered(edge).await?;
    Ok(StatusCode::OK)
}
