//! A message, whichever form it came in or goes out in.

use std::collections::BTreeMap;

use axum::body::Bytes;
use axum::http::{HeaderMap, HeaderName, HeaderValue};
use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use serde_json::value::RawValue;

use crate::http::failure::Failure;
use crate::http::input::{self, content_type, header, is_json};

pub(in crate::http) const JSON: &str = "application/json";

/// The fields that are headers in raw form, each with its header's name after `AxonIQ-`.
const HEADERS: [(&str, &str); 14] = [
    ("id", "MessageId"),
    ("payloadType", "PayloadType"),
    ("payloadRevision", "PayloadRevision"),
    ("routingKey", "RoutingKey"),
    ("priority", "Priority"),
    ("responseType", "ResponseType"),
    ("responseCardinality", "ResponseCardinality"),
    ("responseCardinality", "ResponseCount"),
    ("responseTypeEncoding", "ResponseTypeEncoding"),
    ("aggregateId", "AggregateId"),
    ("aggregateType", "AggregateType"),
    ("sequenceNumber", "SequenceNumber"),
    ("dateTime", "DateTime"),
    ("index", "Index"),
];
const NUMBERS: [&str; 3] = ["priority", "sequenceNumber", "index"];

/// Bytes, which pass through as they are.
#[derive(Clone)]
pub(in crate::http) struct Payload {
    pub bytes: Bytes,
    pub content_type: String,
    /// It came as a JSON string, which may stand for XML or text.
    is_quoted: bool,
}

#[derive(Clone, Default)]
pub(in crate::http) struct Message {
    pub name: String,
    pub payload: Payload,
    pub metadata: BTreeMap<String, String>,
    /// The protocol's other fields, as in message form.
    pub fields: BTreeMap<&'static str, Value>,
}

impl Default for Payload {
    fn default() -> Self {
        Self::new(Bytes::new(), JSON)
    }
}

impl Payload {
    pub(in crate::http) fn new(bytes: impl Into<Bytes>, content_type: &str) -> Self {
        Self { bytes: bytes.into(), content_type: content_type.to_owned(), is_quoted: false }
    }

    pub(in crate::http) fn of_json(json: Option<&RawValue>) -> Self {
        let text = json.map_or("null", RawValue::get);
        Self { is_quoted: text.starts_with('"'), ..Self::new(text.to_owned(), JSON) }
    }

    /// For a type of ours, which is read only from JSON.
    pub(in crate::http) fn json(&self) -> Result<&[u8], Failure> {
        if is_json(Some(&self.content_type)) {
            input::shallow(&self.bytes)
        } else {
            Err(Failure::unsupported_type())
        }
    }

    /// As the `payload` of a message: JSON, or else text or base64 in a string.
    pub(in crate::http) fn embedded(&self) -> Option<Box<RawValue>> {
        if self.bytes.is_empty() {
            return None;
        }
        let json = self.json().ok().and_then(|json| serde_json::from_slice(json).ok());
        json.or_else(|| {
            let text = std::str::from_utf8(&self.bytes)
                .map_or_else(|_| BASE64_STANDARD.encode(&self.bytes), str::to_owned);
            serde_json::value::to_raw_value(&text).ok()
        })
    }

    /// As a body of its own.
    pub(in crate::http) fn raw(&self) -> Self {
        match serde_json::from_slice::<String>(&self.bytes).ok().filter(|_| self.is_quoted) {
            Some(text) if text.trim_start().starts_with('<') => Self::new(text, "application/xml"),
            Some(text) => Self::new(text, "text/plain; charset=utf-8"),
            None => self.clone(),
        }
    }
}

impl Message {
    pub(in crate::http) fn from_raw(
        name: &str,
        headers: &HeaderMap,
        body: Bytes,
    ) -> Result<Self, Failure> {
        let content_type = content_type(headers).or(body.is_empty().then_some(JSON));
        let payload = Payload::new(body, content_type.ok_or_else(Failure::unsupported_type)?);
        let mut fields = BTreeMap::new();
        let names = headers.keys().filter_map(|name| {
            name.as_str().strip_prefix("axoniq-").zip(header(headers, name.as_str()))
        });
        for (given, text) in names {
            let Some((field, name)) =
                HEADERS.iter().find(|(_, name)| name.eq_ignore_ascii_case(given))
            else {
                continue;
            };
            let number = input::parse::<i64>(
                &format!("AxonIQ-{name}"),
                NUMBERS.contains(field).then_some(text),
            )?;
            fields.insert(*field, number.map_or_else(|| text.into(), Value::from));
        }
        Ok(Self { name: name.to_owned(), payload, metadata: BTreeMap::new(), fields })
    }

    pub(in crate::http) fn from_json(json: &[u8]) -> Result<Self, Failure> {
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct Form<'a> {
            name: Option<String>,
            meta_data: Option<BTreeMap<String, Value>>,
            #[serde(borrow)]
            payload: Option<&'a RawValue>,
        }
        let (form, all): (Form<'_>, BTreeMap<String, &RawValue>) =
            (input::json(json)?, input::json(json)?);
        let text =
            |value| if let Value::String(text) = value { text } else { Value::to_string(&value) };
        let field = |&(field, _): &(&'static str, _)| {
            let value: Value = serde_json::from_str(all.get(field)?.get()).ok()?;
            (!value.is_null()).then_some((field, value))
        };
        Ok(Self {
            name: form.name.unwrap_or_default(),
            payload: Payload::of_json(form.payload),
            metadata: form
                .meta_data
                .into_iter()
                .flatten()
                .map(|(key, value)| (key, text(value)))
                .collect(),
            fields: HEADERS.iter().filter_map(field).collect(),
        })
    }

    pub(in crate::http) fn text(&self, field: &str) -> Option<String> {
        Some(self.fields.get(field)?)
            .map(|value| value.as_str().map_or_else(|| value.to_string(), str::to_owned))
    }

    /// Its fields as headers. A value that a header cannot hold is left out.
    pub(in crate::http) fn headers(&self) -> HeaderMap {
        let header = |(field, name): &(&str, &str)| {
            let value = HeaderValue::from_bytes(self.text(field)?.as_bytes()).ok()?;
            Some((HeaderName::try_from(format!("axoniq-{name}")).ok()?, value))
        };
        HEADERS.iter().filter_map(header).collect()
    }

    pub(in crate::http) fn to_json(&self) -> Box<RawValue> {
        #[derive(Serialize)]
        #[serde(rename_all = "camelCase")]
        struct Form<'a> {
            #[serde(skip_serializing_if = "str::is_empty")]
            name: &'a str,
            meta_data: &'a BTreeMap<String, String>,
            payload: Option<Box<RawValue>>,
            #[serde(flatten)]
            fields: &'a BTreeMap<&'static str, Value>,
        }
        let form = Form {
            name: &self.name,
            meta_data: &self.metadata,
            payload: self.payload.embedded(),
            fields: &self.fields,
        };
        // Every part is JSON already.
        serde_json::value::to_raw_value(&form).unwrap_or_default()
    }
}
