//! The rows of the tags that personal values give, and how an erasure finds them with no value left.
//!
//! Such a tag's number is 32 bits of a keyed hash. Its event has two more rows: the [`key_tag`] of the
//! value's key, and a copy of the tag under that number's upper half. So one range of the index has
//! all that a key has given, and a row counts as the key's only beside the whole `key_tag`.

use std::fmt;

use crate::message::personal::KeyId;
use crate::message::personal::cache::Ring;
use crate::message::tag::{Tag, TagField};

/// The lower half of a number.
pub(crate) const LOWER_HALF: i64 = 0xffff_ffff;

/// The number that marks the events in which a key's values give tags. Its upper half is never 0.
pub(crate) fn key_tag(key: KeyId) -> i64 {
    key.own().cast_signed() | 1 << 62
}

/// The names of one event type's personal tags, and the ring that hashes them.
pub struct PersonalTags {
    names: Vec<&'static str>,
    ring: Ring,
}

impl PersonalTags {
    /// `None` if no field is personal.
    pub(crate) fn of(fields: &[TagField], ring: Option<&Ring>) -> Option<Self> {
        let names: Vec<_> =
            fields.iter().filter(|field| field.is_personal).map(|field| field.name).collect();
        ring.filter(|_| !names.is_empty()).cloned().map(|ring| Self { names, ring })
    }

    /// `None` for a tag that is not personal.
    pub(super) fn row_tag(&self, index: i64, tag: &Tag) -> Option<i64> {
        self.names.contains(&tag.name).then(|| {
            let parts =
                [b"tag", &index.to_be_bytes()[..], tag.name.as_bytes(), tag.text.as_bytes()];
            let [a, b, c, d, ..] = self.ring.hash_key.hash(&parts);
            u32::from_be_bytes([a, b, c, d]).into()
        })
    }
}

impl fmt::Debug for PersonalTags {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("PersonalTags").field(&self.names).finish()
    }
}

/// The rows by which an erasure of `key` finds the tag with this number.
pub(super) fn traces(key: KeyId, number: i64) -> [i64; 2] {
    [key_tag(key), key_tag(key) & !LOWER_HALF | number]
}

/// The statement of `Tags::remove_personal` for one key tag, which is its `parameter`.
#[cfg(any(feature = "sqlite", feature = "postgres"))]
pub(crate) fn removal_sql(table: &str, parameter: &str) -> String {
    format!(
        "WITH traces AS (SELECT tag, position FROM {table} AS trace \
           WHERE tag BETWEEN ({parameter} | {LOWER_HALF}) - {LOWER_HALF} AND ({parameter} | {LOWER_HALF}) \
           AND EXISTS (SELECT 1 FROM {table} WHERE tag = {parameter} AND position = trace.position)) \
         DELETE FROM {table} WHERE (tag, position) IN \
           (SELECT tag, position FROM (SELECT tag, position FROM traces \
            UNION ALL SELECT tag & {LOWER_HALF}, position FROM traces) AS doomed)"
    )
}
