//! A message, whichever form it came in or goes out in.

use std::collections::BTreeMap;

use axum::body::Bytes;
use axum::http::{HeaderMap, HeaderName, HeaderValue};
use serde_json::Value;
use serde_json::value::RawValue;

use crate::__private::edge::METADATA_BYTES;
use crate::http::failure::Failure;
use crate::http::input::{self, content_type, header, is_json};
use crate::http::json;

pub(in crate::http) const RECEIPT_HEADERS: [&str; 3] =
    ["dewdrop-position", "dewdrop-revision", "dewdrop-duplicate"];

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
/// The most bytes that one of the `HEADERS` fields may have in message form.
const FIELD_BYTES: usize = 8 << 10;
/// The fields that are numbers in message form.
const NUMBERS: [&str; 3] = ["priority", "sequenceNumber", "index"];

/// A message's payload, whose bytes pass through unchanged.
#[derive(Clone)]
pub(in crate::http) struct Payload {
    pub bytes: Bytes,
    pub content_type: String,
    /// Whether the payload came as a JSON string, which may stand for XML or text.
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

    fn of_json(json: &RawValue) -> Self {
        let text = json.get();
        Self { is_quoted: text.starts_with('"'), ..Self::new(text.to_owned(), JSON) }
    }

    /// The payload as JSON, which is the only format that the application's types are read from.
    pub(in crate::http) fn json(&self) -> Result<&[u8], Failure> {
        if is_json(Some(&self.content_type)) {
            json::shallow(&self.bytes)
        } else {
            Err(Failure::unsupported_type())
        }
    }

    /// The payload as a whole HTTP body. A JSON string is unquoted, and becomes XML or plain text.
    pub(in crate::http) fn raw(&self) -> Self {
        match self.is_quoted.then(|| serde_json::from_slice::<String>(&self.bytes).ok()).flatten() {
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

    pub(in crate::http) fn from_json(json: &RawValue) -> Result<Self, Failure> {
        let mut message = Self { payload: Payload::of_json(RawValue::NULL), ..Self::default() };
        json::each_member(json, |member, value| {
            match &*member {
                _ if value.get() == "null" => {}
                "name" => message.name = json::parse(value.get().as_bytes())?,
                "payload" => message.payload = Payload::of_json(value),
                "metaData" => message.metadata = metadata_in(value)?,
                _ => {
                    let Some((field, _)) = HEADERS.iter().find(|(field, _)| *field == member)
                    else {
                        return Ok(());
                    };
                    let value = small_value(value, FIELD_BYTES)?.ok_or_else(|| {
                        Failure::invalid(format!("`{field}` has at most {FIELD_BYTES} bytes"))
                    })?;
                    message.fields.insert(field, value);
                }
            }
            Ok(())
        })?;
        Ok(message)
    }

    pub(in crate::http) fn text(&self, field: &str) -> Option<String> {
        Some(self.fields.get(field)?)
            .map(|value| value.as_str().map_or_else(|| value.to_string(), str::to_owned))
    }

    /// The message's fields as headers. A value that a header cannot hold is left out.
    pub(in crate::http) fn headers(&self) -> HeaderMap {
        let header = |(field, name): &(&str, &str)| {
            let value = HeaderValue::from_bytes(self.text(field)?.as_bytes()).ok()?;
            Some((HeaderName::try_from(format!("axoniq-{name}")).ok()?, value))
        };
        HEADERS.iter().filter_map(header).collect()
    }
}

/// Reads `metaData`. A value that is not a string becomes its JSON text.
fn metadata_in(json: &RawValue) -> Result<BTreeMap<String, String>, Failure> {
    let too_large = || Failure::invalid(format!("`metaData` has at most {METADATA_BYTES} bytes"));
    let mut metadata = BTreeMap::new();
    let mut size = 0;
    json::each_member(json, |key, value| {
        let value = match small_value(value, METADATA_BYTES)?.ok_or_else(too_large)? {
            Value::String(text) => text,
            other => other.to_string(),
        };
        size += key.len() + value.len();
        metadata.insert(key, value);
        if size > METADATA_BYTES { Err(too_large()) } else { Ok(()) }
    })?;
    Ok(metadata)
}

/// Decodes a value, or gives `None` if it has more than `limit` bytes. Only a string is decoded
/// before it is measured, since other values can take far more memory than their text.
fn small_value(json: &RawValue, limit: usize) -> Result<Option<Value>, Failure> {
    if json.get().len() > limit && !json.get().starts_with('"') {
        return Ok(None);
    }
    let value: Value = json::parse(json.get().as_bytes())?;
    Ok(value.as_str().is_none_or(|text| text.len() <= limit).then_some(value))
}
