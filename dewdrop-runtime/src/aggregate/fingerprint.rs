//! Tells a repeated command from another one under the same idempotency key.

use std::collections::BTreeMap;

use serde_json::value::RawValue;
use uuid::Uuid;

use crate::limits::NESTING;

/// A hash that is the same for equal commands, in whatever order a `HashMap` gives its items.
pub(super) fn fingerprint(name: &str, json: &str) -> Uuid {
    let mut text = name.to_owned();
    write_sorted(json, NESTING, &mut text);
    Uuid::new_v5(&Uuid::NAMESPACE_OID, text.as_bytes())
}

/// Copies JSON with each object's keys in order. Numbers stay text, so that none is rounded.
fn write_sorted(json: &str, levels: usize, text: &mut String) {
    let members: Option<Vec<(String, &RawValue)>> = match json.as_bytes().first() {
        Some(b'{') if levels > 0 => {
            serde_json::from_str::<BTreeMap<_, _>>(json).ok().map(Vec::from_iter)
        }
        Some(b'[') if levels > 0 => serde_json::from_str::<Vec<_>>(json)
            .ok()
            .map(|items| items.into_iter().map(|item| (String::new(), item)).collect()),
        _ => None,
    };
    let Some(members) = members else { return text.push_str(json) };
    text.push_str(&json[..1]);
    for (key, value) in members {
        text.push_str(&format!("{}:{key}", key.len()));
        write_sorted(value.get(), levels - 1, text);
        text.push(',');
    }
    text.push(';');
}
