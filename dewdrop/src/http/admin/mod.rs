//! The console, and the routes behind it, which scripts can use too.
//!
//! Invariant: every route here takes an [`Admin`] or an [`AdminOf`], so none answers a caller
//! without admin rights.

mod correlation;
mod files;
mod letters;
mod log;
mod map;
mod overview;
mod page;
#[cfg(feature = "personal")]
mod personal;
mod processors;
mod read_models;
mod sagas;
mod scan;
mod stream;
mod traffic;

use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, put};
use axum::{Json, Router};
use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

pub(super) use self::traffic::{Samples, sample_traffic};
use super::access::{Access, Caller, credential};
use super::failure::Failure;
use super::input::{Parameters, context_in};
use super::shared::{Shared, State};

type Answer = Result<Json<Value>, Failure>;

/// A caller with admin rights.
pub(super) struct Admin(Access);

/// A caller with admin rights, inside the tenant that its request names.
pub(super) struct AdminOf(pub Caller);

impl FromRequestParts<Arc<Shared>> for Admin {
    type Rejection = Response;

    async fn from_request_parts(parts: &mut Parts, shared: &Arc<Shared>) -> Result<Self, Response> {
        let basic = credential(&parts.headers, "basic")
            .and_then(|text| String::from_utf8(BASE64_STANDARD.decode(text).ok()?).ok());
        // A browser adds a saved password by itself, even to a form that another site posts. A form
        // cannot set `X-Requested-With`.
        if basic.is_some()
            && !parts.method.is_safe()
            && !parts.headers.contains_key("x-requested-with")
        {
            return Err(Failure::forbidden(
                "with a password, also send the header `X-Requested-With`",
            )
            .into_response());
        }
        let password =
            basic.as_deref().and_then(|text| text.split_once(':')).map(|(_, password)| password);
        let failure = match shared.identify(&parts.headers, password, None).await {
            Ok(access) if access.is_admin() => return Ok(Self(access)),
            Ok(access) if access.tenant_name().is_some() && basic.is_none() => {
                Failure::forbidden("this takes admin rights")
            }
            Ok(_) => Failure::unauthorized(),
            Err(failure) => failure,
        };
        let mut response = failure.into_response();
        if response.status() == StatusCode::UNAUTHORIZED {
            response.headers_mut().insert(
                header::WWW_AUTHENTICATE,
                HeaderValue::from_static("Basic realm=\"Dewdrop\", charset=\"UTF-8\""),
            );
        }
        Err(response)
    }
}

impl FromRequestParts<Arc<Shared>> for AdminOf {
    type Rejection = Response;

    async fn from_request_parts(parts: &mut Parts, shared: &Arc<Shared>) -> Result<Self, Response> {
        let Admin(access) = Admin::from_request_parts(parts, shared).await?;
        let entered = async { shared.enter(access, &context_in(parts).await?).await };
        entered.await.map(Self).map_err(IntoResponse::into_response)
    }
}

pub(super) fn routes() -> Router<Arc<Shared>> {
    let of_tenant = [
        correlation::routes(),
        letters::routes(),
        log::routes(),
        map::routes(),
        overview::routes(),
        #[cfg(feature = "personal")]
        personal::routes(),
        processors::routes(),
        read_models::routes(),
        sagas::routes(),
        stream::routes(),
    ];
    Router::new()
        .route(
            "/admin/tenants",
            get(async |_: Admin, shared: State| Json(json!({ "items": shared.app.tenants() }))),
        )
        .route("/admin/tenants/{context}", put(create_tenant).delete(delete_tenant))
        .nest("/admin/tenants/{context}", of_tenant.into_iter().fold(Router::new(), Router::merge))
        .merge(files::routes())
        .merge(overview::global_routes())
        .merge(traffic::routes())
}

async fn create_tenant(_: Admin, shared: State, parameters: Parameters) -> Answer {
    done(shared.app.create_tenant(parameters.text("context")).await)
}

async fn delete_tenant(_: Admin, shared: State, parameters: Parameters) -> Answer {
    done(shared.app.delete_tenant(parameters.text("context")).await)
}

/// Logs who has asked to see personal values.
fn note_reveal(caller: &Caller, stream: Option<&str>) {
    let (admin, tenant) = (caller.name(), caller.edge.tenant());
    tracing::info!(admin, tenant, stream, "an admin has asked to see personal values");
}

fn done(outcome: Result<(), crate::Error>) -> Answer {
    outcome.map(|()| Json(json!({}))).map_err(Failure::in_full)
}
