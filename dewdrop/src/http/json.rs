//! Reads a caller's JSON without building a tree, which can take a hundred times the text's size.

use std::fmt;

use serde::de::{Error as _, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

use super::failure::Failure;
use crate::__private::edge::excerpt;

const NESTING: usize = 64;

/// The depth and the counts that one pass over JSON text finds. They mean nothing for other bytes.
#[derive(Default)]
pub(super) struct Shape {
    depth: usize,
    objects: usize,
    /// About how many values the JSON has, at any depth.
    pub values: usize,
}

impl Shape {
    pub(super) fn of(json: &[u8]) -> Self {
        let mut shape = Self { values: 1, ..Self::default() };
        let mut depth = 0_usize;
        let mut rest = json;
        while let [byte, following @ ..] = rest {
            rest = following;
            match byte {
                b'"' => rest = after_text(rest),
                b'[' | b'{' => {
                    depth += 1;
                    shape.depth = shape.depth.max(depth);
                    shape.objects += usize::from(*byte == b'{');
                    shape.values += 1;
                }
                b']' | b'}' => depth = depth.saturating_sub(1),
                b',' => shape.values += 1,
                _ => {}
            }
        }
        shape
    }

    /// About how much memory the JSON would take as a `serde_json::Value`, apart from its text.
    pub(super) fn decoded_bytes(&self) -> usize {
        self.objects.saturating_mul(640).saturating_add(self.values.saturating_mul(96))
    }
}

/// What follows a string, given what follows its opening quote.
fn after_text(mut rest: &[u8]) -> &[u8] {
    loop {
        match rest {
            [] => return rest,
            [b'"', following @ ..] => return following,
            [b'\\', _, following @ ..] | [_, following @ ..] => rest = following,
        }
    }
}

/// Checks the nesting of JSON, and leaves out a byte-order mark.
pub(super) fn shallow(json: &[u8]) -> Result<&[u8], Failure> {
    if Shape::of(json).depth > NESTING {
        return Err(Failure::invalid(format!("JSON has at most {NESTING} levels")));
    }
    Ok(json.strip_prefix(b"\xef\xbb\xbf").unwrap_or(json))
}

fn unreadable(cause: serde_json::Error) -> Failure {
    Failure::invalid(format!("cannot read the body: {}", excerpt(&cause)))
}

/// Parses JSON whose nesting is within the limit. Nothing here bounds the decoded size, so either
/// the caller cannot make a `T` large, or the caller has to be an admin.
pub(super) fn parse<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Result<T, Failure> {
    serde_json::from_slice(shallow(bytes)?).map_err(unreadable)
}

/// Calls `visit` with each member of an object.
pub(super) fn each_member<'a>(
    object: &'a RawValue,
    mut visit: impl FnMut(String, &'a RawValue) -> Result<(), Failure>,
) -> Result<(), Failure> {
    let mut failure = None;
    let parts = Parts { expected: "an object", visit: &mut visit, failure: &mut failure };
    object.deserialize_map(parts).map_err(|cause| failure.unwrap_or_else(|| unreadable(cause)))
}

/// Calls `visit` with each item of an array.
pub(super) fn each_item<'a>(
    array: &'a RawValue,
    mut visit: impl FnMut(&'a RawValue) -> Result<(), Failure>,
) -> Result<(), Failure> {
    let mut failure = None;
    let mut visit = |_, item| visit(item);
    let parts = Parts { expected: "an array", visit: &mut visit, failure: &mut failure };
    array.deserialize_seq(parts).map_err(|cause| failure.unwrap_or_else(|| unreadable(cause)))
}

/// An array's items, undecoded. Fails with `too_many` if there are more than `limit`.
pub(super) fn items(
    array: &RawValue,
    limit: usize,
    too_many: impl Fn() -> Failure,
) -> Result<Vec<&RawValue>, Failure> {
    let mut items = Vec::new();
    each_item(array, |item| {
        items.push(item);
        if items.len() > limit { Err(too_many()) } else { Ok(()) }
    })?;
    Ok(items)
}

/// A serde visitor that hands each member or item to `visit`, undecoded.
struct Parts<'a, 'v> {
    expected: &'static str,
    visit: &'v mut dyn FnMut(String, &'a RawValue) -> Result<(), Failure>,
    /// Keeps the failure of `visit`, since serde can pass on only the text of an error.
    failure: &'v mut Option<Failure>,
}

impl<'a> Parts<'a, '_> {
    fn take(&mut self, name: String, value: &'a RawValue) -> Result<(), &'static str> {
        *self.failure = (self.visit)(name, value).err();
        self.failure.as_ref().map_or(Ok(()), |_| Err("a part was refused"))
    }
}

impl<'a> Visitor<'a> for Parts<'a, '_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.expected)
    }

    fn visit_map<A: MapAccess<'a>>(mut self, mut members: A) -> Result<(), A::Error> {
        while let Some((name, value)) = members.next_entry()? {
            self.take(name, value).map_err(A::Error::custom)?;
        }
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'a>>(mut self, mut items: A) -> Result<(), A::Error> {
        while let Some(item) = items.next_element()? {
            self.take(String::new(), item).map_err(A::Error::custom)?;
        }
        Ok(())
    }
}
