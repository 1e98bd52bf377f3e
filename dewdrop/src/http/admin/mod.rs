//! The console, and the routes behind it, which scripts can use too.
//!
//! Invariant: every route here takes an [`Admin`] or an [`AdminOf`], so none answers a caller
//! without admin rights.

mod correlation;
mod files;
mod guard;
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

use axum::routing::{get, put};
use axum::{Json, Router};
use serde_json::json;

pub(super) use self::guard::{Admin, AdminOf};
use self::page::{Answer, done};
pub(super) use self::traffic::sample_traffic;
use super::input::Parameters;
use super::shared::{Shared, State};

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
