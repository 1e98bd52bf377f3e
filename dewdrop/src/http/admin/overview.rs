//! The admin routes that say whether anything is wrong: in one tenant, and in each.

use std::sync::Arc;
use std::time::Duration;

use axum::routing::get;
use axum::{Json, Router};
use futures_util::future::join_all;
use serde_json::{Value, json};

use super::guard::{Admin, AdminOf};
use super::page::{Answer, with_fields};
use crate::__private::edge::Edge;
use crate::Dewdrop;
use crate::http::input::Parameters;
use crate::http::shared::{Shared, State};

/// A store that has not answered by then counts as down, so that the overview can say so.
const PATIENCE: Duration = Duration::from_secs(3);
/// As many as are active by default. Looking at an idle tenant opens its store.
const PAGE_TENANTS: usize = 20;

pub(super) fn routes() -> Router<Arc<Shared>> {
    let overview = async |AdminOf(caller)| Json(caller.edge.overview(PATIENCE).await);
    Router::new().route("/overview", get(overview))
}

pub(super) fn global_routes() -> Router<Arc<Shared>> {
    Router::new().route("/admin/verdicts", get(verdicts))
}

/// The verdict on each tenant, by name. None is made active.
async fn verdicts(_: Admin, shared: State, parameters: Parameters) -> Answer {
    let named = |name: String| {
        let app = shared.app.tenant(&name).ok()?;
        Some((Edge::is_idle(&app), name, app))
    };
    let mut all: Vec<_> = shared.app.tenants().into_iter().filter_map(named).collect();
    let total = all.len();
    // Which tenants are active keeps changing, so that order has no second page.
    let is_sample = parameters.parsed("activeFirst")?.unwrap_or(false);
    all.retain(|(_, name, _)| **name >= *parameters.text("from"));
    all.sort_by_key(|(is_idle, ..)| is_sample && *is_idle);
    let page = all.iter().take(PAGE_TENANTS);
    let item = async |(is_idle, name, app): &(bool, String, Dewdrop)| {
        let can_delete = Edge::can_delete(&shared.app, name);
        let own = json!({ "name": name, "isIdle": is_idle, "canDelete": can_delete });
        with_fields(verdict_on(app).await, own)
    };
    let items = join_all(page.map(item).collect::<Vec<_>>()).await;
    let next = all.get(PAGE_TENANTS).filter(|_| !is_sample).map(|(_, name, _)| name);
    let can_change = Edge::has_tenants(&shared.app);
    Ok(Json(json!({ "items": items, "next": next, "total": total, "canChange": can_change })))
}

async fn verdict_on(app: &Dewdrop) -> Value {
    match tokio::time::timeout(PATIENCE, Edge::peek(app)).await {
        Ok(Ok(edge)) => edge.verdict(PATIENCE).await,
        Ok(Err(error)) => Edge::verdict_of_failure(&error.to_string()),
        Err(_) => Edge::verdict_of_failure(&format!("the store did not open in {PATIENCE:?}")),
    }
}
