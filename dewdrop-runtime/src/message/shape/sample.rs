//! The made-up input that a type is asked to read.

/// A name that no field or variant has.
pub(super) const UNKNOWN_NAME: &str = "zz unknown";

/// A JSON value, or one of a few things that only serde's data model has.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Sample {
    Null,
    Bool,
    Integer(i128),
    Float(f64),
    Text(String),
    List(Vec<Sample>),
    /// A key may occur twice.
    Object(Vec<Member>),
    /// A field or variant by its position, which derived code accepts in place of its name.
    Index(u64),
    /// What no type reads, though serde can buffer it: nested newtypes. JSON has none, so an
    /// error about a newtype is about this sample.
    Nonsense,
    /// The sample that the question is about.
    Watched(Box<Sample>),
}

pub(super) type Member = (Sample, Sample);

impl Sample {
    pub(super) fn text(text: &str) -> Self {
        Self::Text(text.to_owned())
    }

    /// A larger number, or a later date or time. Other samples stay as they are.
    pub(super) fn later(&self) -> Self {
        match self {
            Self::Integer(number) => Self::Integer(number + 1),
            Self::Float(number) => Self::Float(number * 2.0),
            Self::Text(text) => Self::Text(text.replace("-02", "-03").replace(":05", ":06")),
            _ => self.clone(),
        }
    }
}
