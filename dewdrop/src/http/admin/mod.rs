//! The console, and the routes behind it, which scripts can use too.
//!
//! Invariant: every route here takes an [`Admin`] or an [`AdminOf`], so none answers a caller
//! without admin rights.

#[cfg(feature = "personal")]
mod erasure;
mod log;
mod map;
mod page;
mod processors;
mod read_models;

use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, put};
use axum::{Json, Router};
use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use super::access::{Access, Caller, credential};
use super::failure::Failure;
use super::input::{Parameters, context_in};
use super::shared::{Shared, State};

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; \
                      base-uri 'none'; form-action 'none'; frame-ancestors 'none'";
const FILES: [(&str, &str, &str); 5] = [
    ("/console", "text/html; charset=utf-8", include_str!("console/index.html")),
    ("/console/style.css", "text/css", include_str!("console/style.css")),
    ("/console/page.js", "text/javascript", include_str!("console/page.js")),
    ("/console/log.js", "text/javascript", include_str!("console/log.js")),
    ("/console/views.js", "text/javascript", include_str!("console/views.js")),
];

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
    let of_tenant =
        log::routes().merge(map::routes()).merge(processors::routes()).merge(read_models::routes());
    #[cfg(feature = "personal")]
    let of_tenant = of_tenant.merge(erasure::routes());
    let mut router = Router::new()
        .route(
            "/admin/tenants",
            get(async |_: Admin, shared: State| Json(json!({ "items": shared.app.tenants() }))),
        )
        .route("/admin/tenants/{context}", put(create_tenant).delete(delete_tenant))
        .nest("/admin/tenants/{context}", of_tenant);
    for (path, content_type, text) in FILES {
        let headers = [
            (header::CONTENT_TYPE, content_type),
            (header::CONTENT_SECURITY_POLICY, POLICY),
            (header::CACHE_CONTROL, "no-cache"),
        ];
        router = router.route(path, get(async move |_: Admin| (headers, text)));
    }
    router
}

async fn create_tenant(_: Admin, shared: State, parameters: Parameters) -> Answer {
    done(shared.app.create_tenant(parameters.text("context")).await)
}

async fn delete_tenant(_: Admin, shared: State, parameters: Parameters) -> Answer {
    done(shared.app.delete_tenant(parameters.text("context")).await)
}

fn done(outcome: Result<(), crate::Error>) -> Answer {
    outcome.map(|()| Json(json!({}))).map_err(Failure::in_full)
}
