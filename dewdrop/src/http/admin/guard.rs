//! Lets only admins in.

use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use base64::prelude::{BASE64_STANDARD, Engine};

use crate::http::access::{Access, Caller, credential};
use crate::http::failure::Failure;
use crate::http::input::context_in;
use crate::http::shared::Shared;

/// A caller with admin rights.
pub(in crate::http) struct Admin(Access);

/// A caller with admin rights, inside the tenant that its request names.
pub(in crate::http) struct AdminOf(pub Caller);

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
        let failure =
            match shared.identify(&parts.headers, password, None).await.map(|it| it.access) {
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

/// Logs who has asked to see personal values.
pub(super) fn note_reveal(caller: &Caller, stream: Option<&str>) {
    let (admin, tenant) = (caller.name(), caller.edge.tenant());
    tracing::info!(admin, tenant, stream, "an admin has asked to see personal values");
}
