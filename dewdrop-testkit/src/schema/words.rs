//! The words for shapes that have no parts, which writing and parsing share.

use std::collections::BTreeSet;

use dewdrop_runtime::__private::schema::{Float, ListKind, Shape, TEXT_SAMPLES};

pub(super) const FORMAT: &str = "1";
/// The label of the line about a struct's other fields, or an enum's other tags.
pub(super) const OTHERS: &str = "..";

pub(super) const LISTS: [(ListKind, &str); 3] =
    [(ListKind::Plain, "list"), (ListKind::Set, "set"), (ListKind::NonEmpty, "non-empty-list")];

pub(super) fn all_samples() -> BTreeSet<&'static str> {
    TEXT_SAMPLES.iter().map(|&(name, _)| name).collect()
}

/// The shapes that are written as one word.
pub(super) fn named_shapes() -> &'static [(&'static str, Shape)] {
    static SHAPES: std::sync::OnceLock<Vec<(&str, Shape)>> = std::sync::OnceLock::new();
    let text = |samples: &[&'static str]| Shape::Text(samples.iter().copied().collect());
    let signed = |bits: u32| Shape::Integer(i128::MIN >> (128 - bits), i128::MAX >> (128 - bits));
    let unsigned = |bits: u32| Shape::Integer(0, i128::MAX >> 127_u32.saturating_sub(bits));
    SHAPES.get_or_init(|| {
        let decimal = vec![
            Shape::Integer(i64::MIN.into(), u64::MAX.into()),
            Shape::Float(Float::Limited),
            text(&["digits", "fraction", "negative"]),
        ];
        vec![
            ("any", Shape::Any),
            ("null", Shape::Null),
            ("bool", Shape::Bool),
            ("i8", signed(8)),
            ("i16", signed(16)),
            ("i32", signed(32)),
            ("i64", signed(64)),
            ("i128", signed(128)),
            ("u8", unsigned(8)),
            ("u16", unsigned(16)),
            ("u32", unsigned(32)),
            ("u64", unsigned(64)),
            ("u128", unsigned(128)),
            ("f32", Shape::Float(Float::Single)),
            ("f64", Shape::Float(Float::Double)),
            ("number", Shape::Float(Float::Limited)),
            ("decimal", Shape::OneOf(decimal)),
            ("string", Shape::Text(all_samples())),
            ("char", text(&["letter"])),
            ("uuid", text(&["uuid"])),
            ("datetime", text(&["datetime"])),
            ("local-datetime", text(&["local-datetime"])),
            ("date", text(&["date"])),
            ("time", text(&["time"])),
        ]
    })
}

/// Whether a name can be written without quotes.
pub(super) fn is_bare(name: &str) -> bool {
    let is_plain = |letter: char| letter.is_ascii_alphanumeric() || "_-.$@/[]".contains(letter);
    !name.is_empty() && !name.starts_with('.') && name.chars().all(is_plain)
}
