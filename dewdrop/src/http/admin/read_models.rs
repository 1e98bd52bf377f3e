//! The admin route for the read models in this node's memory.

use std::sync::Arc;

use axum::routing::get;
use axum::{Json, Router};
use serde_json::{Value, json};

use super::guard::AdminOf;
use crate::__private::edge::ModelFailure;
use crate::http::shared::Shared;

pub(super) fn routes() -> Router<Arc<Shared>> {
    Router::new().route("/read-models", get(list))
}

async fn list(AdminOf(caller): AdminOf) -> Json<Value> {
    let mut models = caller.edge.read_models();
    models.sort_by_key(|(name, _)| *name);
    let described = |(name, failure): (&str, Option<ModelFailure>)| {
        json!({
            "name": name,
            "isStopped": failure.as_ref().is_some_and(|failure| failure.is_stopped),
            "error": failure.map(|failure| failure.error.to_string()),
        })
    };
    Json(json!({ "items": models.into_iter().map(described).collect::<Value>() }))
}
