//! `erase` and `copy-keys`, and what other commands say of keys.

use std::sync::Arc;

use dewdrop::__private::transfer::{self, Copied};
use dewdrop::serde_json::json;
use dewdrop::store::Store;

use crate::Invocation;
use crate::arguments::KeyStore;
use crate::failure::Failure;

pub const NO_KEYS_IN_EXPORT: &str = "The export has sealed personal values, and none of their keys. Without this \
    store's keys, or its application's key store, those values cannot be read.";
pub const NO_KEYS_IN_IMPORT: &str = "The events have sealed personal values, and an export has no keys. No \
    application starts here until it has them: run `dewdrop --store OLD_URL copy-keys THIS_URL`, or give it the \
    `key_store` that it had.";

pub fn open_key_store(
    invocation: &mut Invocation,
    key_store: &KeyStore,
) -> Result<Option<Arc<dyn Store>>, Failure> {
    let open = |url: &String| invocation.open(url).map_err(Failure::opening("key store"));
    key_store.key_store.as_ref().map(open).transpose()
}

pub fn erase(
    invocation: &mut Invocation,
    url: &str,
    subject: &str,
    prefix: &str,
    key_store: &KeyStore,
) -> Result<(), Failure> {
    let store = invocation.open(url)?;
    let keys = open_key_store(invocation, key_store)?;
    let had_key =
        invocation.runtime.block_on(transfer::erase(&store, keys.as_ref(), prefix, subject))?;
    if invocation.output.is_json {
        return invocation.output.json(&json!({ "hadKey": had_key }));
    }
    invocation.output.text(match had_key {
        true => "The subject is erased.",
        false => {
            "The subject has no key here: it is erased already, or has never had a sealed value."
        }
    })
}

pub fn copy_keys(
    invocation: &mut Invocation,
    url: &str,
    to_url: &str,
    removes: bool,
) -> Result<(), Failure> {
    let source = invocation.open(url).map_err(Failure::opening("source"))?;
    let target = invocation.open_or_create(to_url).map_err(Failure::opening("target"))?;
    let count = invocation.runtime.block_on(transfer::copy_keys(&source, &target, removes))?;
    if invocation.output.is_json {
        return invocation.output.json(&json!({ "personalKeys": count, "removed": removes }));
    }
    invocation.output.text(&format!("Keys of personal values: {count}."))?;
    invocation.output.text(match removes {
        true => {
            "The source no longer has them, so its application needs the target as its `key_store`."
        }
        false => "The source still has them, and an erasure in one store does not reach the other.",
    })
}

/// What a copy leaves the operator to do about keys.
pub fn notes(copied: &Copied) -> Vec<String> {
    let mut notes = Vec::new();
    if copied.keyrings.personal_keys > 0 {
        notes.push(format!(
            "The keys of personal values are copied ({}). An erasure in the target does not reach the \
             source, so delete that once you no longer need it.",
            copied.keyrings.personal_keys
        ));
    }
    if copied.keyrings.needs_key_store {
        notes.push(
            "The keys of personal values are in another store, and are not copied. The target's \
             application needs the same `key_store`, and the source's must then no longer use it."
                .to_owned(),
        );
    }
    notes.extend(
        copied
            .sealed
            .iter()
            .map(|(rule, count)| format!("Events sealed by `{rule}` in this run: {count}.")),
    );
    if !copied.sealed.is_empty() {
        notes.push(
            "Only events are sealed, and snapshots are left out. The source keeps its plain values, \
             and so do the target's running sagas, timers and dead letters. Erase again each subject \
             that was erased while it had plain values."
                .to_owned(),
        );
    }
    notes
}
