//! A page of results, and the cursor that leads to the next.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::fields::hash;
use crate::error::Error;

/// How many items a page has unless its caller asks for another number.
pub(crate) const DEFAULT_LIMIT: usize = 100;
const MOST_ITEMS: usize = 10_000;
/// The most characters in a cursor.
const CURSOR_CHARACTERS: usize = 16 << 10;
/// The bytes of each of a cursor's two hashes.
const HASH_BYTES: usize = 8;

/// Some results, and where the next ones begin.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "edge", derive(schemars::JsonSchema), schemars(rename = "Paged_{T}"))]
pub struct Paged<T> {
    /// The results, in the order that was asked for.
    pub items: Vec<T>,
    /// What `.after(..)` takes to give the next page. It is `None` on the last page.
    pub next: Option<Cursor>,
}

impl<T> Paged<T> {
    /// The same page, with each item turned into another.
    pub fn map<U>(self, change: impl FnMut(T) -> U) -> Paged<U> {
        Paged { items: self.items.into_iter().map(change).collect(), next: self.next }
    }
}

/// A place in one ordering of results. As text it is safe in a URL.
///
/// A cursor grants nothing and hides nothing: it only says where a page begins.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Cursor {
    /// A hash of the description of the ordering.
    ordering: u64,
    /// The sort key of the last item that was given.
    key: Vec<u8>,
}

impl Cursor {
    pub(crate) fn new(ordering: &str, key: &[u8]) -> Self {
        Self { ordering: hash(ordering.as_bytes()), key: key.to_vec() }
    }

    /// The cursor's key, if the cursor comes from this ordering.
    pub(crate) fn key_in(&self, ordering: &str) -> Result<&[u8], Error> {
        if self.ordering == hash(ordering.as_bytes()) {
            return Ok(&self.key);
        }
        Err(Error::invalid(
            "the cursor comes from another list or another order; use the `next` of the page before",
        ))
    }

    pub(crate) fn damaged() -> Error {
        Error::invalid("the cursor is damaged; use the `next` of the page before, as it is")
    }
}

/// Fails unless a page may have `limit` items.
pub(crate) fn check_limit(limit: usize) -> Result<(), Error> {
    if (1..=MOST_ITEMS).contains(&limit) {
        return Ok(());
    }
    Err(Error::invalid(format!("`.limit({limit})` is out of range; use 1 to {MOST_ITEMS}")))
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let content = [&self.ordering.to_be_bytes(), &self.key[..]].concat();
        let checksum = hash(&content).to_be_bytes();
        content.iter().chain(&checksum).try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

impl fmt::Debug for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Cursor({self})")
    }
}

impl FromStr for Cursor {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let parse = || {
            let (pairs, []) = text.as_bytes().as_chunks::<2>() else { return None };
            let digit = |digit: u8| b"0123456789abcdef".iter().position(|&own| own == digit);
            let byte = |&[high, low]: &[u8; 2]| u8::try_from(digit(high)? * 16 + digit(low)?).ok();
            let bytes = pairs.iter().map(byte).collect::<Option<Vec<_>>>()?;
            let (content, checksum) = bytes.split_last_chunk::<HASH_BYTES>()?;
            let (ordering, key) = content.split_first_chunk::<HASH_BYTES>()?;
            let cursor = Self { ordering: u64::from_be_bytes(*ordering), key: key.to_vec() };
            (hash(content) == u64::from_be_bytes(*checksum)).then_some(cursor)
        };
        (text.len() <= CURSOR_CHARACTERS).then(parse).flatten().ok_or_else(Self::damaged)
    }
}

impl Serialize for Cursor {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Cursor {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        String::deserialize(from)?.parse().map_err(serde::de::Error::custom)
    }
}

#[cfg(feature = "edge")]
impl schemars::JsonSchema for Cursor {
    fn schema_name() -> std::borrow::Cow<'static, str> {
        "Cursor".into()
    }

    fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
        schemars::json_schema!({
            "type": "string",
            "description": "The `next` of the page before, as it is.",
            "maxLength": CURSOR_CHARACTERS,
        })
    }
}
