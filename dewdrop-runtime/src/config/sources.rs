//! Reads the file and the variables into entries.

use std::io::Read;
use std::path::Path;

use toml::de::{DeTable, DeValue};

use super::GivenSetting;
use super::keys::Value;
use crate::error::Error;
use crate::text::Decoded;

const FILE_BYTES: u64 = 1 << 20;
const PREFIX: &str = "DEWDROP_";
/// Variables for tests, which are not settings.
const TEST_PREFIX: &str = "TEST_";
/// The variable of the testkit's lock file, which is not a setting either.
const LOCK: &str = "LOCK";

pub(super) fn file(path: &Path) -> Result<Vec<GivenSetting>, Error> {
    let unreadable = |cause: &dyn std::fmt::Display| {
        Error::configuration(format!("cannot read the settings in {path:?}: {cause}"))
    };
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| Decoded::new(file)?.take(FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| unreadable(&error))?;
    if bytes.len() as u64 > FILE_BYTES {
        return Err(unreadable(&format_args!("it is larger than {FILE_BYTES} bytes")));
    }
    let line_at =
        |bytes: &[u8], at: usize| 1 + bytes.iter().take(at).filter(|&&byte| byte == b'\n').count();
    let text = std::str::from_utf8(&bytes).map_err(|error| {
        let line = line_at(&bytes, error.valid_up_to());
        unreadable(&format_args!("line {line} is not UTF-8; save the file as UTF-8"))
    })?;
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let place = |at: usize| format!("{}, line {}", path.display(), line_at(text.as_bytes(), at));
    // The parser's own text quotes the line, which may hold a password.
    let table = DeTable::parse(&text).map_err(|error| {
        let at = error.span().map_or(0, |span| span.start);
        let line = text.lines().nth(line_at(text.as_bytes(), at) - 1).unwrap_or_default();
        let cause = unseen_cause(line).unwrap_or(error.message());
        Error::configuration(format!("{}: this is not TOML: {cause}", place(at)))
    })?;
    let mut entries = Vec::new();
    flatten(table.get_ref(), &[], &place, &mut entries);
    Ok(entries)
}

/// What word processors, web pages and Windows paths bring, which the parser's message does not name.
fn unseen_cause(line: &str) -> Option<&'static str> {
    if line.contains(['\u{a0}', '\u{200b}', '\u{202f}', '\u{feff}']) {
        Some("it has a no-break or zero-width space; type the line again")
    } else if line.contains(['‘', '’', '“', '”', '„']) {
        Some("it has curly quotes; use straight ones")
    } else {
        line.contains(":\\").then_some(super::keys::BACKSLASHES)
    }
}

fn flatten(
    table: &DeTable<'_>,
    parent: &[String],
    place: &dyn Fn(usize) -> String,
    entries: &mut Vec<GivenSetting>,
) {
    for (key, value) in table {
        let path = [parent, &[key.get_ref().to_string()]].concat();
        match value.get_ref() {
            DeValue::Table(inner) => flatten(inner, &path, place, entries),
            value => {
                let place = place(key.span().start);
                entries.push(GivenSetting {
                    path,
                    value: value_of(value),
                    place,
                    is_variable: false,
                });
            }
        }
    }
}

fn value_of(value: &DeValue<'_>) -> Value {
    match value {
        DeValue::String(text) => Value::Text(text.trim().to_owned()),
        DeValue::Boolean(flag) => Value::Text(flag.to_string()),
        DeValue::Integer(number) => i128::from_str_radix(number.as_str(), number.radix())
            .map_or(Value::Other, |number| Value::Text(number.to_string())),
        DeValue::Array(items) => {
            Value::List(items.iter().map(|item| value_of(item.get_ref())).collect())
        }
        _ => Value::Other,
    }
}

pub(super) fn variables() -> Result<Vec<GivenSetting>, Error> {
    let mut entries = Vec::new();
    for (name, value) in std::env::vars_os() {
        let place = name.to_string_lossy().into_owned();
        let is_setting = |key: &&str| !key.starts_with(TEST_PREFIX) && *key != LOCK;
        let Some(key) = place.strip_prefix(PREFIX).filter(is_setting) else { continue };
        let not_text = || Error::configuration(format!("{place} is not UTF-8; set it to text"));
        let value = value.to_str().ok_or_else(not_text)?.trim();
        if !value.is_empty() {
            let path = key.split("__").map(str::to_owned).collect();
            entries.push(GivenSetting {
                path,
                value: Value::Text(value.to_owned()),
                place,
                is_variable: true,
            });
        }
    }
    Ok(entries)
}
