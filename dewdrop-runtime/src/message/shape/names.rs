//! Collects names from a value that tracing has built, for the places where serde lists none.

use std::collections::BTreeSet;
use std::panic::{AssertUnwindSafe, catch_unwind};

use serde_json::Value;

use crate::message::Erased;

const LONGEST_NAME: usize = 200;

pub(crate) type Encode = fn(&Erased) -> Result<Vec<u8>, String>;
pub(crate) type Describe = fn(&Erased) -> String;

/// Adds whatever may be the name of a field or a variant. Each is tested before it is believed.
pub(super) fn collect(
    value: &Erased,
    encode: Option<Encode>,
    describe: Option<Describe>,
    names: &mut BTreeSet<String>,
) {
    let json = || serde_json::from_slice(&encode?(value).ok()?).ok();
    if let Ok(Some(json)) = catch_unwind(AssertUnwindSafe(json)) {
        collect_from_json(&json, names);
    }
    if let Ok(Some(text)) = catch_unwind(AssertUnwindSafe(|| Some(describe?(value)))) {
        let is_in_name = |letter: char| letter.is_alphanumeric() || letter == '_';
        let before_colons =
            text.split(':').filter_map(|part| part.rsplit(|c| !is_in_name(c)).next());
        names.extend(before_colons.filter(|name| !name.is_empty()).flat_map(spellings));
    }
}

fn collect_from_json(json: &Value, names: &mut BTreeSet<String>) {
    match json {
        Value::String(text) if text.len() <= LONGEST_NAME => drop(names.insert(text.clone())),
        Value::Array(items) => items.iter().for_each(|item| collect_from_json(item, names)),
        Value::Object(members) => {
            for (name, value) in members {
                names.insert(name.clone());
                collect_from_json(value, names);
            }
        }
        _ => {}
    }
}

/// A field's Rust name under each of serde's `rename_all` rules.
pub(super) fn spellings(name: &str) -> [String; 6] {
    let capitalised = |word: &str| {
        let mut letters = word.chars();
        letters.next().into_iter().flat_map(char::to_uppercase).chain(letters).collect::<String>()
    };
    let (first, rest) = name.split_once('_').unwrap_or((name, ""));
    let rest: String = rest.split('_').map(capitalised).collect();
    let kebab = name.replace('_', "-");
    [
        format!("{first}{rest}"),
        capitalised(first) + &rest,
        name.to_owned(),
        name.to_uppercase(),
        kebab.to_uppercase(),
        kebab,
    ]
}
