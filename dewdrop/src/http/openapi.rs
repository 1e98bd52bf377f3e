//! The OpenAPI document of one context.

use std::collections::BTreeSet;
use std::sync::Arc;

use axum::routing::get;
use axum::{Json, Router};
use schemars::generate::SchemaSettings;
use serde_json::{Map, Value, json};

use super::access::{Action, Caller};
use super::shared::Shared;
use crate::__private::edge::exposure::plural;
use crate::MessageKind;

const SCHEMAS: &str = "#/components/schemas/";

pub(super) fn routes() -> Router<Arc<Shared>> {
    Router::new().route("/openapi.json", get(async |caller: Caller| Json(document(&caller))))
}

/// An exposed message that the caller may use.
struct Message {
    plural: &'static str,
    name: &'static str,
    schema: Value,
    operation: Value,
    /// False for an event that callers only read.
    is_request: bool,
}

fn document(caller: &Caller) -> Value {
    let settings = SchemaSettings::draft2020_12()
        .with(|settings| settings.definitions_path = "/components/schemas".into());
    let mut requests = settings.clone().for_deserialize().into_generator();
    let mut answers = settings.for_serialize().into_generator();
    let mut messages = Vec::new();
    let content = |name: &str| json!({ "application/json": { "schema": { "$ref": format!("{SCHEMAS}{name}") } } });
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
        let is_request = kind != MessageKind::Event || caller.edge.seems_publishable(name);
        let message = (exposure.wire_type)();
        let schema = message.schema(if is_request { &mut requests } else { &mut answers });
        let answer = caller.edge.result_schema(exposure).map(|schema| schema(&mut answers));
        let mut operation = json!({
            "operationId": format!("{plural}.{name}"),
            "tags": [plural],
            "parameters": parameters,
            "responses": {
                "200": { "description": "The reply or the answer", "content": { "application/json": { "schema": answer.unwrap_or_else(|| json!({})) } } },
                "default": { "description": "A refusal or a failure", "content": content("dewdrop.Error") },
            },
        });
        if kind == MessageKind::Event {
            operation["responses"]["200"] = json!({ "description": "The event is stored" });
        }
        if !message.doc.is_empty() {
            operation["description"] = message.doc.into();
        }
        messages.push(Message { plural, name, schema: schema.to_value(), operation, is_request });
    }
    let mut schemas = requests.take_definitions(true);
    let renamed = add_answer_types(&mut schemas, answers.take_definitions(true));
    let mut paths = Map::new();
    for Message { plural, name, mut schema, mut operation, is_request } in messages {
        let plain = name.replace(|c: char| !c.is_ascii_alphanumeric() && !"._-".contains(c), "_");
        let key = if schemas.contains_key(&plain) { format!("{plural}.{plain}") } else { plain };
        if is_request {
            rename_references(&mut operation, &renamed);
            operation["requestBody"] = json!({ "required": true, "content": content(&key) });
            paths.insert(format!("/{plural}/{name}"), json!({ "post": operation }));
        } else {
            rename_references(&mut schema, &renamed);
        }
        schemas.insert(key, schema);
    }
    let text = json!({ "type": "string" });
    let violation = json!({ "type": "object", "properties": { "field": text, "wireField": text, "message": text } });
    let properties = json!({ "code": text, "message": text, "details": { "type": "array", "items": violation } });
    schemas.insert("dewdrop.Error".to_owned(), json!({ "type": "object", "properties": properties, "required": ["code", "message", "details"] }));
    json!({
        "openapi": "3.1.0",
        "info": { "title": caller.edge.tenant(), "version": "1" },
        "servers": [{ "url": "." }],
        "security": [{ "key": [] }, { "bearer": [] }],
        "paths": paths,
        "components": { "schemas": schemas, "securitySchemes": { "key": { "type": "apiKey", "in": "header", "name": "X-API-KEY" }, "bearer": { "type": "http", "scheme": "bearer" } } },
    })
}

/// Adds the types of answers to those of requests. One whose name is taken by a different schema, as
/// when serde writes it otherwise than it reads it, is renamed. Gives the old names of those.
fn add_answer_types(
    schemas: &mut Map<String, Value>,
    types: Map<String, Value>,
) -> BTreeSet<String> {
    let mut renamed = BTreeSet::new();
    loop {
        // A type that refers to a renamed one differs from its namesake too.
        let mut current = types.clone();
        current.values_mut().for_each(|schema| rename_references(schema, &renamed));
        let differs =
            |(name, own): &(&String, &Value)| schemas.get(*name).is_some_and(|it| it != *own);
        let count = renamed.len();
        renamed.extend(current.iter().filter(differs).map(|(name, _)| name.clone()));
        if renamed.len() == count {
            let named =
                |name: String| if renamed.contains(&name) { answer_name(&name) } else { name };
            schemas.extend(current.into_iter().map(|(name, schema)| (named(name), schema)));
            return renamed;
        }
    }
}

fn answer_name(name: &str) -> String {
    format!("answers.{name}")
}

fn rename_references(value: &mut Value, renamed: &BTreeSet<String>) {
    match value {
        Value::String(text) => {
            if let Some(name) = text.strip_prefix(SCHEMAS).filter(|name| renamed.contains(*name)) {
                *text = format!("{SCHEMAS}{}", answer_name(name));
            }
        }
        Value::Array(items) => items.iter_mut().for_each(|item| rename_references(item, renamed)),
        Value::Object(map) => map.values_mut().for_each(|item| rename_references(item, renamed)),
        _ => {}
    }
}
