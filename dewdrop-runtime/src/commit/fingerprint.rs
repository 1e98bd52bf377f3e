//! Tells a repeated command from another one under the same idempotency key.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use uuid::Uuid;

use super::command::AnyCommand;
use crate::limits::NESTING;

/// Hashes that are the same for equal commands.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Fingerprint {
    /// Of the command's JSON, in whatever order a `HashMap` gives its items. Format 1 has only this.
    pub command: Uuid,
    /// Of the command's canonical text, if its JSON may hold a set or a `Some(None)`.
    pub exact: Option<Uuid>,
}

fn hash(text: &str) -> Uuid {
    Uuid::new_v5(&Uuid::NAMESPACE_OID, text.as_bytes())
}

impl Fingerprint {
    /// What is stored in the open for a command with personal values. A hash of its content would
    /// confirm a guess at them, even after their erasure.
    pub(super) fn of_name(name: &str) -> Self {
        Self { command: hash(name), exact: None }
    }

    pub(super) fn of(command: &dyn AnyCommand) -> serde_json::Result<Self> {
        let json = command.to_json()?;
        let mut text = command.name().to_owned();
        write_sorted(&json, NESTING, &mut text);
        let mut exact = None;
        if json.contains('[') || json.contains("null") {
            exact = Some(hash(&format!("{} {}", command.name(), command.to_canonical()?)));
        }
        Ok(Self { command: hash(&text), exact })
    }

    /// Whether this command is the one whose fingerprint was stored.
    pub(super) fn matches(self, stored: Self) -> bool {
        match stored.exact {
            Some(_) => self.exact == stored.exact,
            None => self.command == stored.command,
        }
    }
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
