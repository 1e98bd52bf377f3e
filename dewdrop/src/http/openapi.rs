//! The OpenAPI document of one context.

use std::sync::Arc;

use axum::routing::get;
use axum::{Json, Router};
use schemars::generate::SchemaSettings;
use serde_json::{Map, Value, json};

use super::access::{Action, Caller};
use super::shared::Shared;
use crate::__private::edge::exposure::plural;
use crate::MessageKind;

pub(super) fn routes() -> Router<Arc<Shared>> {
    Router::new().route("/openapi.json", get(async |caller: Caller| Json(document(&caller))))
}

fn document(caller: &Caller) -> Value {
    let settings = SchemaSettings::draft2020_12()
        .with(|settings| settings.definitions_path = "/components/schemas".into());
    let mut generator = settings.into_generator();
    let mut paths = Map::new();
    let mut schemas = Map::new();
    let content = |name: &str| json!({ "application/json": { "schema": { "$ref": format!("#/components/schemas/{name}") } } });
    let header = |name: &str, text: &str| json!([{ "name": name, "in": "header", "description": text, "schema": { "type": "string" } }]);
    for exposure in caller.edge.exposures() {
        let kind = exposure.kind.message_kind();
        let plural = plural(kind);
        let name = exposure.name;
        let (action, parameters) = match kind {
            MessageKind::Command => {
                (Action::Command, header("Idempotency-Key", "Makes a retry safe"))
            }
            MessageKind::Query => (
                Action::Query,
                header("Dewdrop-After", "A position that the answer has to reflect"),
            ),
            _ => (Action::ReadEvent, json!([])),
        };
        if !caller.allows(action, name) {
            continue;
        }
        let plain = name.replace(|c: char| !c.is_ascii_alphanumeric() && !"._-".contains(c), "_");
        let key = if schemas.contains_key(&plain) { format!("{plural}.{plain}") } else { plain };
        schemas.insert(key.clone(), (exposure.schema)(&mut generator));
        let operation = json!({
            "operationId": format!("{plural}.{name}"),
            "tags": [plural],
            "parameters": parameters,
            "requestBody": { "required": true, "content": content(&key) },
            "responses": {
                "200": { "description": "The reply or the answer", "content": { "application/json": { "schema": {} } } },
                "default": { "description": "A refusal or a failure", "content": content("dewdrop.Error") },
            },
        });
        if kind != MessageKind::Event || caller.edge.seems_publishable(name) {
            paths.insert(format!("/{plural}/{name}"), json!({ "post": operation }));
        }
    }
    schemas.extend(generator.take_definitions(true));
    let text = json!({ "type": "string" });
    let violation = json!({ "type": "object", "properties": { "field": text, "message": text } });
    let properties = json!({ "code": text, "message": text, "details": { "type": "array", "items": violation } });
    schemas.insert("dewdrop.Error".to_owned(), json!({ "type": "object", "properties": properties, "required": ["code", "message", "details"] }));
    json!({
        "openapi": "3.1.0",
        "info": { "title": caller.edge.tenant(), "version": "1" },
        "servers": [{ "url": "." }],
        "security": [{ "key": [] }],
        "paths": paths,
        "components": { "schemas": schemas, "securitySchemes": { "key": { "type": "apiKey", "in": "header", "name": "X-API-KEY" } } },
    })
}
