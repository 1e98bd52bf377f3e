//! A path within a record, such as `a.b[1]`, and how a value is written there.

use std::ops::Range;

use serde_json::value::RawValue;

use super::budget::Budget;
use super::raw;
use crate::http::failure::Failure;
use crate::http::json;

const PATH_BYTES: usize = 1024;
const PATH_STEPS: usize = 32;
/// The highest index in a path. It is limited because an array is filled with nulls up to the
/// index.
const LAST_INDEX: usize = 9999;

enum PathPart {
    Key(String),
    Index(usize),
}

pub(super) struct Path {
    pub text: String,
    steps: Vec<PathPart>,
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
                pieces
                    .next()
                    .filter(|key| !key.is_empty())
                    .map(|key| PathPart::Key(key.to_owned())),
            );
            for piece in pieces {
                let digits = piece
                    .strip_suffix(']')
                    .filter(|digits| digits.bytes().all(|byte| byte.is_ascii_digit()));
                let index = digits
                    .and_then(|digits| digits.parse().ok())
                    .filter(|&index| index <= LAST_INDEX);
                steps.push(PathPart::Index(index.ok_or_else(malformed)?));
            }
        }
        if (1..=PATH_STEPS).contains(&steps.len()) {
            Ok(Self { text: text.to_owned(), steps })
        } else {
            Err(malformed())
        }
    }

    /// `record` with `value` at this path. The rest stays byte for byte, except that a value on the
    /// path is replaced if it is not the kind of container that the path needs.
    pub(super) fn set(
        &self,
        record: Option<&RawValue>,
        value: &RawValue,
        budget: &mut Budget,
    ) -> Result<String, Failure> {
        let whole = record.map_or("", RawValue::get);
        let mut within = record;
        // The range of `whole` that is replaced, and the new JSON before and after the value there.
        let mut replaced = 0..whole.len();
        let mut opening = String::new();
        let mut closing = Vec::new();
        for step in &self.steps {
            let container = within.take().filter(|json| json.get().starts_with(step.brackets().0));
            let Some(container) = container else {
                opening.push(step.brackets().0);
                step.lead_in(0, &mut opening);
                closing.push(step.brackets().1);
                continue;
            };
            // The container is scanned twice: to find its end, and to find its parts.
            budget.effort += 2 * container.get().len();
            let (found, count) = step.find(container)?;
            replaced = match found {
                Some(found) => place_in(whole, found),
                None => {
                    opening.extend((count > 0).then_some(','));
                    step.lead_in(count, &mut opening);
                    let end = place_in(whole, container).end - 1;
                    end..end
                }
            };
            within = found;
        }
        let closing: String = closing.into_iter().rev().collect();
        let before = &whole[..replaced.start];
        let after = &whole[replaced.end..];
        Ok([before, &opening, value.get(), &closing, after].concat())
    }
}

impl PathPart {
    fn brackets(&self) -> (char, char) {
        match self {
            Self::Key(_) => ('{', '}'),
            Self::Index(_) => ('[', ']'),
        }
    }

    /// The value that this step leads to in `container`, and how many parts the container has.
    fn find<'a>(&self, container: &'a RawValue) -> Result<(Option<&'a RawValue>, usize), Failure> {
        let mut found = None;
        let mut count = 0;
        let mut visit = |name: Option<String>, part| {
            let is_it = match self {
                Self::Key(key) => name.as_ref() == Some(key),
                Self::Index(index) => count == *index,
            };
            (found, count) = (is_it.then_some(part).or(found), count + 1);
            Ok(())
        };
        match self {
            Self::Key(_) => json::each_member(container, |name, part| visit(Some(name), part)),
            Self::Index(_) => json::each_item(container, |part| visit(None, part)),
        }?;
        Ok((found, count))
    }

    /// Adds what comes before the value, in a container that has `count` parts.
    fn lead_in(&self, count: usize, json: &mut String) {
        match self {
            Self::Key(key) => json.extend([raw(key).get(), ":"]),
            Self::Index(index) => json.push_str(&"null,".repeat(index - count)),
        }
    }
}

/// Where `part`, which was borrowed from `whole`, lies in it.
fn place_in(whole: &str, part: &RawValue) -> Range<usize> {
    let start = part.get().as_ptr().addr() - whole.as_ptr().addr();
    start..start + part.get().len()
}
