//! A message as JSON, whose size is known before it is written.

use std::collections::BTreeMap;
use std::io;

use base64::display::Base64Display;
use base64::prelude::BASE64_STANDARD;
use serde::{Serialize, Serializer};
use serde_json::Value;
use serde_json::value::RawValue;

use super::message::{Message, Payload};

/// A payload inside JSON: as it is if it is JSON, or else as text or base64 in a string.
#[derive(Clone, Copy)]
pub(in crate::http) enum Embedded<'a> {
    Json(&'a RawValue),
    Text(&'a str),
    Binary(&'a [u8]),
}

/// The JSON object of a message in message form.
#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "camelCase")]
struct Form<'a> {
    #[serde(skip_serializing_if = "str::is_empty")]
    name: &'a str,
    meta_data: &'a BTreeMap<String, String>,
    payload: Embedded<'a>,
    #[serde(flatten)]
    fields: &'a BTreeMap<&'static str, Value>,
}

pub(in crate::http) struct MessageJson<'a> {
    form: Form<'a>,
    size: usize,
}

impl Payload {
    pub(in crate::http) fn embedded(&self) -> Embedded<'_> {
        if self.bytes.is_empty() {
            return Embedded::Json(RawValue::NULL);
        }
        let json = self.json().ok().and_then(|json| serde_json::from_slice(json).ok());
        json.map(Embedded::Json).unwrap_or_else(|| {
            std::str::from_utf8(&self.bytes).map_or(Embedded::Binary(&self.bytes), Embedded::Text)
        })
    }
}

impl Embedded<'_> {
    fn size(self) -> usize {
        let escaped = |byte: u8| match byte {
            b'"' | b'\\' | b'\n' | b'\r' | b'\t' | 0x08 | 0x0c => 2,
            0..0x20 => 6,
            _ => 1,
        };
        match self {
            Self::Json(json) => json.get().len(),
            Self::Text(text) => text.bytes().map(escaped).sum::<usize>() + 2,
            Self::Binary(bytes) => bytes.len().div_ceil(3) * 4 + 2,
        }
    }
}

impl Serialize for Embedded<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Json(json) => json.serialize(serializer),
            Self::Text(text) => serializer.serialize_str(text),
            Self::Binary(bytes) => {
                serializer.collect_str(&Base64Display::new(bytes, &BASE64_STANDARD))
            }
        }
    }
}

impl Message {
    pub(in crate::http) fn as_json(&self) -> MessageJson<'_> {
        let name = &*self.name;
        let meta_data = &self.metadata;
        let fields = &self.fields;
        let empty = Embedded::Json(RawValue::NULL);
        let payload = self.payload.embedded();
        let mut counter = Counter(0);
        write(&mut counter, &Form { name, meta_data, payload: empty, fields });
        let size = counter.0 - empty.size() + payload.size();
        MessageJson { form: Form { name, meta_data, payload, fields }, size }
    }
}

impl MessageJson<'_> {
    pub(in crate::http) fn size(&self) -> usize {
        self.size
    }

    pub(in crate::http) fn write(&self, json: &mut Vec<u8>) {
        write(json, &self.form);
    }

    pub(in crate::http) fn to_vec(&self) -> Vec<u8> {
        let mut json = Vec::with_capacity(self.size);
        self.write(&mut json);
        json
    }
}

fn write(output: &mut impl io::Write, form: &Form<'_>) {
    // Writing cannot fail: every part is text or JSON already, and both outputs are in memory.
    let _ = serde_json::to_writer(output, form);
}

/// A writer that only counts bytes.
struct Counter(usize);

impl io::Write for Counter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0 += bytes.len();
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
