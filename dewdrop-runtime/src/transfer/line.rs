//! One event as one line of JSON.

use std::borrow::Cow;
use std::sync::Arc;

use serde::de::IgnoredAny;
use serde::{Deserialize, Deserializer};
use serde_json::Value;
use serde_json::value::RawValue;
use uuid::Uuid;

use super::time::{self, rfc3339};
use crate::clock::to_micros;
use crate::limits::EVENT_BYTES;
use crate::store::{EventData, RecordedEvent};

/// The longest stream name or event type. An entry of a PostgreSQL index holds 2,700 bytes.
const NAME_BYTES: usize = 2048;
const ONE_EACH: &str =
    "each line holds one whole event, with no array around them, as `jq -c` writes";
const HEX: &[u8; 16] = b"0123456789abcdef";

/// An event and its stream, with no place in any log.
#[derive(Clone, Debug)]
pub struct LogLine {
    pub(super) stream: Arc<str>,
    pub(super) data: EventData,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct Form<'a> {
    stream: String,
    id: Uuid,
    #[serde(rename = "type")]
    event_type: String,
    time: Value,
    #[serde(borrow, default, deserialize_with = "even_null")]
    data: Option<&'a RawValue>,
    data_text: Option<String>,
    data_hex: Option<String>,
    #[serde(borrow, default, deserialize_with = "even_null")]
    metadata: Option<&'a RawValue>,
    metadata_text: Option<String>,
    metadata_hex: Option<String>,
    /// `dewdrop read` and `dewdrop tail` print a position and a revision. Both are ignored, since
    /// the importing store assigns its own.
    #[serde(rename = "position")]
    _position: Option<IgnoredAny>,
    #[serde(rename = "revision")]
    _revision: Option<IgnoredAny>,
}

/// Reads a JSON `null` as a value, where serde would take it for an absent field.
fn even_null<'de, D: Deserializer<'de>>(from: D) -> Result<Option<&'de RawValue>, D::Error> {
    Deserialize::deserialize(from).map(Some)
}

impl From<&RecordedEvent> for LogLine {
    fn from(event: &RecordedEvent) -> Self {
        Self { stream: Arc::clone(&event.stream), data: event.data.clone() }
    }
}

impl LogLine {
    /// The prefix of its stream, without the dot.
    pub(super) fn stream_prefix(&self) -> &str {
        crate::store::category_of(&self.stream).rsplit_once('.').map_or("", |(prefix, _)| prefix)
    }

    /// The event's id.
    #[must_use]
    pub fn id(&self) -> Uuid {
        self.data.id()
    }

    /// The event's line, with no line ending. `place` is a position and a revision to show too.
    #[must_use]
    pub fn to_line(&self, place: Option<(u64, u64)>) -> String {
        let Self { stream, data } = self;
        let mut line = String::with_capacity(data.size() + 192);
        line.push('{');
        if let Some((position, revision)) = place {
            line += &format!(r#""position":{position},"revision":{revision},"#);
        }
        let time = rfc3339(data.timestamp())
            .map_or_else(|| to_micros(data.timestamp()).to_string(), |time| format!("\"{time}\""));
        let stream = quoted(stream);
        let id = data.id();
        let event_type = quoted(data.event_type());
        line += &format!(r#""stream":{stream},"id":"{id}","type":{event_type},"time":{time}"#);
        write_bytes(&mut line, "data", data.payload());
        write_bytes(&mut line, "metadata", data.metadata());
        line.push('}');
        line
    }

    /// The entry on a line, or what is wrong with the line.
    pub(super) fn parse(line: &str) -> Result<Self, String> {
        if !line.trim_ascii_start().starts_with('{') {
            return Err(format!("it is not a JSON object; {ONE_EACH}"));
        }
        let form: Form<'_> = serde_json::from_str(line).map_err(|error| {
            // serde_json's "line 1" would mislead, and its message may quote a value of any length.
            let text = error.to_string();
            let cause = text.rsplit_once(" at line ").map_or(&*text, |(cause, _)| cause);
            let cause = &cause[..cause.floor_char_boundary(300)];
            let column = error.column();
            if line.contains("}\r{") {
                "its lines end with CR alone; save it with LF or CRLF".to_owned()
            } else if error.is_eof() || cause == "trailing characters" {
                format!("{cause} at column {column}; {ONE_EACH}")
            } else {
                format!("{cause} at column {column}")
            }
        })?;
        let payload = read_bytes("data", form.data, form.data_text, form.data_hex)?;
        let payload = payload.ok_or("it has none of `data`, `dataText` and `dataHex`")?;
        let metadata =
            read_bytes("metadata", form.metadata, form.metadata_text, form.metadata_hex)?;
        let metadata = metadata.as_deref().unwrap_or(b"{}");
        let data =
            EventData::new(form.id, form.event_type, time::read(&form.time)?, &payload, metadata);
        let entry = Self { stream: form.stream.into(), data };
        entry.check_names().map(|()| entry)
    }

    pub(super) fn check_names(&self) -> Result<(), String> {
        let stream = &*self.stream;
        let event_type = self.data.event_type();
        for (field, name) in [("stream", stream), ("type", event_type)] {
            if name.is_empty() || name.len() > NAME_BYTES || name.contains('\0') {
                return Err(format!("`{field}` must have 1 to {NAME_BYTES} bytes, and no NUL"));
            }
        }
        // On KurrentDB, events with these names would not read back, and could change the server's
        // settings.
        if stream.starts_with('$') || stream.starts_with("_dewdrop_") {
            return Err(format!("the stream name {stream:?} is reserved"));
        }
        if event_type.starts_with('$') || event_type == "dewdrop.keys" {
            return Err(format!("the type {event_type:?} is reserved"));
        }
        Ok(())
    }

    pub(super) fn is(&self, event: &RecordedEvent) -> bool {
        let own = &self.data;
        let other = &event.data;
        self.stream == event.stream
            && (own.id(), own.event_type(), own.payload(), own.metadata())
                == (other.id(), other.event_type(), other.payload(), other.metadata())
    }
}

/// Whether a terminal would obey this character, or reorder the text around it.
#[must_use]
pub fn is_unprintable(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// The same value as the compact `json`, with no unprintable character.
#[must_use]
pub fn escape_json(json: String) -> String {
    if !json.contains(is_unprintable) {
        return json;
    }
    let mut escaped = String::with_capacity(json.len() + 16);
    for c in json.chars() {
        if is_unprintable(c) {
            escaped += &format!("\\u{:04x}", u32::from(c));
        } else {
            escaped.push(c);
        }
    }
    escaped
}

fn quoted(text: &str) -> String {
    escape_json(Value::from(text).to_string())
}

/// Uses the most readable form that gives the same bytes back.
fn write_bytes(line: &mut String, field: &str, bytes: &[u8]) {
    let is_plain_json = |text: &str| {
        !text.contains(is_unprintable)
            && serde_json::from_str::<&RawValue>(text)
                .is_ok_and(|json| json.get().len() == text.len())
    };
    line.extend([",\"", field]);
    match std::str::from_utf8(bytes) {
        Ok(text) if is_plain_json(text) => line.extend(["\":", text]),
        Ok(text) => line.extend(["Text\":", &quoted(text)]),
        Err(_) => {
            line.push_str("Hex\":\"");
            let digits = bytes.iter().flat_map(|byte| [byte >> 4, byte & 15]);
            line.extend(digits.map(|digit| char::from(HEX[usize::from(digit)])));
            line.push('"');
        }
    }
}

fn read_bytes<'a>(
    field: &str,
    json: Option<&'a RawValue>,
    text: Option<String>,
    hex: Option<String>,
) -> Result<Option<Cow<'a, [u8]>>, String> {
    let bytes = match (json, text, hex) {
        (None, None, None) => return Ok(None),
        (Some(json), None, None) => Cow::Borrowed(json.get().as_bytes()),
        (None, Some(text), None) => text.into_bytes().into(),
        (None, None, Some(hex)) => from_hex(&hex)
            .ok_or_else(|| format!("`{field}Hex` must be pairs of hexadecimal digits"))?
            .into(),
        _ => {
            return Err(format!(
                "it has more than one of `{field}`, `{field}Text` and `{field}Hex`"
            ));
        }
    };
    if bytes.len() > EVENT_BYTES {
        return Err(format!(
            "its {field} has {} bytes, and the limit is {EVENT_BYTES}",
            bytes.len()
        ));
    }
    Ok(Some(bytes))
}

fn from_hex(hex: &str) -> Option<Vec<u8>> {
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    let byte = |pair: &[u8]| u8::try_from(digit(pair.first()?)? << 4 | digit(pair.get(1)?)?).ok();
    hex.as_bytes().chunks(2).map(byte).collect()
}
