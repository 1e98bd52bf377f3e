//! The admin routes' answers. A page of a list ends early once it is large.

use axum::Json;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};

use crate::http::access::Caller;
use crate::http::failure::Failure;
use crate::http::memory::{PAGE_BYTES, Reservation};
use crate::http::synapse::message::JSON;

/// The encoded size at which a page is full. The item that passes this size is the page's last.
const FULL_BYTES: usize = 4 << 20;

pub(super) type Answer = Result<Json<Value>, Failure>;

/// The answer of a change that has nothing to report.
pub(super) fn done(outcome: Result<(), crate::Error>) -> Answer {
    outcome.map(|()| Json(json!({}))).map_err(Failure::in_full)
}

pub(super) struct Page {
    items: Vec<String>,
    size: usize,
    limit: usize,
    reservation: Reservation,
}

impl Page {
    /// An empty page of up to `limit` items. It reserves memory for the items, and for the page of
    /// the store that they are made from.
    pub(super) async fn new(caller: &Caller, limit: usize) -> Result<Self, Failure> {
        let mut reservation = caller.reservation();
        reservation.reserve(2 * FULL_BYTES + PAGE_BYTES).await?;
        Ok(Self { items: Vec::new(), size: 0, limit, reservation })
    }

    pub(super) fn is_full(&self) -> bool {
        self.items.len() >= self.limit || self.size >= FULL_BYTES
    }

    /// Adds an item as text, which takes far less memory than a `Value`.
    pub(super) fn push(&mut self, item: &Value) {
        let json = item.to_string();
        self.size += json.len();
        self.items.push(json);
    }

    /// Takes the items out, so that the page can be filled again.
    pub(super) fn take(&mut self) -> Vec<String> {
        self.size = 0;
        std::mem::take(&mut self.items)
    }

    /// The response: `items`, and the `fields` of an object.
    pub(super) fn respond(self, fields: Value) -> Response {
        let fields = fields.to_string();
        let fields = fields.strip_prefix('{').unwrap_or_default();
        let json = format!(r#"{{"items":[{}],{fields}"#, self.items.join(","));
        self.send(json)
    }

    /// The response for one value in place of a list.
    pub(super) fn respond_with(self, value: &Value) -> Response {
        self.send(value.to_string())
    }

    fn send(self, json: String) -> Response {
        ([(header::CONTENT_TYPE, JSON)], self.reservation.respond(json)).into_response()
    }
}

/// An object with the fields of another added.
pub(super) fn with_fields(mut object: Value, more: Value) -> Value {
    if let (Some(fields), Value::Object(more)) = (object.as_object_mut(), more) {
        fields.extend(more);
    }
    object
}
