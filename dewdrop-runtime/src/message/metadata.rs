//! A message's metadata, and the JSON object in which it is stored.

use std::collections::BTreeMap;

use serde_json::value::RawValue;
use uuid::Uuid;

use crate::error::Error;
use crate::limits::METADATA_BYTES;

pub(crate) const CORRELATION_ID: &str = "correlationId";
pub(crate) const CAUSATION_ID: &str = "causationId";
pub(crate) const COMMIT_ID: &str = "commitId";
pub(crate) const EVENT_VERSION: &str = "eventVersion";
pub(crate) const CONTENT_TYPE: &str = "contentType";
pub(crate) const EVENT_CLASS: &str = "EventFullClassName";
pub(crate) const AGGREGATE_CLASS: &str = "aggregateClassName";

/// Names the tenant of a call on a handle that is not confined.
pub(crate) const TENANT_ID: &str = "tenantId";

/// W3C trace context, which is always correlated.
pub(crate) const TRACE_PARENT: &str = "traceparent";
/// On an event: the message that caused its command.
pub(crate) const CAUSED_BY: &str = "dewdropCausedBy";

const RESERVED: [&str; 7] = [
    CORRELATION_ID,
    CAUSATION_ID,
    COMMIT_ID,
    EVENT_VERSION,
    CONTENT_TYPE,
    EVENT_CLASS,
    AGGREGATE_CLASS,
];

#[derive(Clone, Debug, Default, serde::Serialize, serde::Deserialize)]
pub(crate) struct Metadata(BTreeMap<String, String>);

impl Metadata {
    pub(crate) fn get(&self, key: &str) -> Option<&str> {
        self.0.get(key).map(String::as_str)
    }

    #[cfg(feature = "edge")]
    pub(crate) fn entries(&self) -> &BTreeMap<String, String> {
        &self.0
    }

    /// The bytes of the keys and values.
    pub(crate) fn size(&self) -> usize {
        self.0.iter().map(|(key, value)| key.len() + value.len()).sum()
    }

    pub(crate) fn insert(&mut self, key: String, value: String) {
        self.0.insert(key, value);
    }

    pub(crate) fn only(&self, keys: &[String]) -> Self {
        Self(keys.iter().filter_map(|key| Some((key.clone(), self.0.get(key)?.clone()))).collect())
    }

    pub(crate) fn uuid(&self, key: &str) -> Option<Uuid> {
        self.get(key)?.parse().ok()
    }

    /// Refuses the framework's own keys, and more than the limit.
    pub(crate) fn check(&self) -> Result<(), Error> {
        let size = self.size();
        if size > METADATA_BYTES {
            return Err(Error::invalid(format!(
                "the metadata has {size} bytes, and the limit is {METADATA_BYTES}; move large values into the message"
            )));
        }
        match self.0.keys().find(|key| is_reserved(key)) {
            Some(key) => {
                Err(Error::invalid(format!("the metadata key {key:?} is reserved; choose another")))
            }
            None => Ok(()),
        }
    }

    /// Reads stored metadata. A value that is not a string becomes its JSON text.
    pub(crate) fn parse(json: &[u8]) -> serde_json::Result<Self> {
        if json.is_empty() {
            return Ok(Self::default());
        }
        let entries: BTreeMap<String, Option<&RawValue>> = serde_json::from_slice(json)?;
        let as_text = |raw: &RawValue| {
            serde_json::from_str(raw.get()).unwrap_or_else(|_| raw.get().to_owned())
        };
        Ok(Self(entries.into_iter().filter_map(|(key, raw)| Some((key, as_text(raw?)))).collect()))
    }
}

pub(crate) fn is_reserved(key: &str) -> bool {
    RESERVED.contains(&key) || key.starts_with('$') || key.starts_with("dewdrop")
}

/// The metadata that all events of one commit share, as an unclosed JSON object.
#[derive(Clone)]
pub(crate) struct Stamp(Vec<u8>);

impl Stamp {
    pub(crate) fn new(correlation_id: Uuid, message_id: Uuid, metadata: &Metadata) -> Self {
        let mut correlation = Uuid::encode_buffer();
        let mut message = Uuid::encode_buffer();
        let correlation = &*correlation_id.hyphenated().encode_lower(&mut correlation);
        let message = &*message_id.hyphenated().encode_lower(&mut message);
        let mut json = Vec::with_capacity(320);
        for (opening, key, id) in [
            ("{\"", CORRELATION_ID, correlation),
            (",\"", CAUSATION_ID, message),
            (",\"", COMMIT_ID, message),
            (",\"$", CORRELATION_ID, correlation),
            (",\"$", CAUSATION_ID, message),
        ] {
            for text in [opening, key, "\":\"", id, "\""] {
                json.extend_from_slice(text.as_bytes());
            }
        }
        let mut stamp = Self(json);
        for (key, value) in &metadata.0 {
            stamp.add(key, value.as_str());
        }
        stamp
    }

    pub(crate) fn add(&mut self, key: &str, value: impl Into<serde_json::Value>) {
        let entry = format!(",{}:{}", serde_json::Value::from(key), value.into());
        self.0.extend_from_slice(entry.as_bytes());
    }

    pub(crate) fn into_json(mut self) -> Vec<u8> {
        self.0.push(b'}');
        self.0
    }
}
