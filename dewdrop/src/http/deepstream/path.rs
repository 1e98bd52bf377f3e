//! A place within a record, such as `a.b[1]`.

use std::collections::BTreeMap;

use serde_json::value::RawValue;

use super::raw;
use crate::http::failure::Failure;
use crate::http::input;

const PATH_BYTES: usize = 1024;
const PATH_STEPS: usize = 32;
/// An array is filled with nulls up to the index.
const LAST_INDEX: usize = 9999;

enum Step {
    Key(String),
    Index(usize),
}

pub(super) struct Path {
    pub text: String,
    steps: Vec<Step>,
}

impl Path {
    pub(super) fn parse(text: &str) -> Result<Self, Failure> {
        let malformed = || {
            Failure::invalid(format!(
                "a path is like `a.b[1]`, with at most {PATH_BYTES} bytes, {PATH_STEPS} steps, and indexes up to {LAST_INDEX}"
            ))
        };
        if text.len() > PATH_BYTES {
            return Err(malformed());
        }
        let mut steps = Vec::new();
        for part in text.split('.').filter(|part| !part.is_empty()) {
            let mut pieces = part.split('[');
            steps.extend(
                pieces.next().filter(|key| !key.is_empty()).map(|key| Step::Key(key.to_owned())),
            );
            for piece in pieces {
                let digits = piece
                    .strip_suffix(']')
                    .filter(|digits| digits.bytes().all(|byte| byte.is_ascii_digit()));
                let index = digits
                    .and_then(|digits| digits.parse().ok())
                    .filter(|&index| index <= LAST_INDEX);
                steps.push(Step::Index(index.ok_or_else(malformed)?));
            }
        }
        if (1..=PATH_STEPS).contains(&steps.len()) {
            Ok(Self { text: text.to_owned(), steps })
        } else {
            Err(malformed())
        }
    }

    /// `record` with `value` at this place. What is not on the way stays byte for byte.
    pub(super) fn set(
        &self,
        record: Option<&RawValue>,
        value: &RawValue,
    ) -> Result<Box<RawValue>, Failure> {
        set(&self.steps, record, value)
    }
}

fn set(
    steps: &[Step],
    within: Option<&RawValue>,
    value: &RawValue,
) -> Result<Box<RawValue>, Failure> {
    let Some((step, rest)) = steps.split_first() else { return Ok(value.to_owned()) };
    // Whatever is in the way and of another kind is replaced.
    let json = within.map_or("", RawValue::get);
    match step {
        Step::Key(key) => {
            let mut members: BTreeMap<String, &RawValue> =
                if json.starts_with('{') { input::json(json.as_bytes())? } else { BTreeMap::new() };
            let inner = set(rest, members.get(key).copied(), value)?;
            members.insert(key.clone(), &inner);
            Ok(raw(&members))
        }
        Step::Index(index) => {
            let mut items: Vec<&RawValue> =
                if json.starts_with('[') { input::json(json.as_bytes())? } else { Vec::new() };
            let inner = set(rest, items.get(*index).copied(), value)?;
            items.resize(items.len().max(index + 1), RawValue::NULL);
            items[*index] = &inner;
            Ok(raw(&items))
        }
    }
}
