//! The errors that a type gives while it is traced, and the log of one call.

use std::cell::RefCell;
use std::fmt::{self, Display};

use serde::de::{Expected, Unexpected};

/// An untagged enum that contains itself directly gives errors without end.
const MOST_REFUSALS: usize = 1_000;

pub(super) type Names = &'static [&'static str];

/// Why a type did not read its input.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Refusal {
    /// It met the nonsense sample, where it expected what the text says.
    Nonsense(String),
    WrongType,
    /// The sample is one that JSON would not give to this type, so the reader has refused it.
    NotJson,
    WrongValue(String),
    TooFewItems,
    /// A tuple was read in full, and its array went on.
    TooManyItems,
    Missing(&'static str),
    Duplicate(&'static str),
    UnknownField(Names),
    UnknownVariant(Names),
    Custom(String),
    /// An earlier variant of an untagged enum took the input before the one in question saw it.
    Taken,
    Panicked,
}

/// What a type asked the reader for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Request {
    /// Whatever is there. The visitor's type then says nothing of the user's type.
    Any,
    Struct(Names),
    Enum(Names),
    /// The content of a tuple or struct variant, whose visitor gives the whole enum.
    Variant(Option<Names>),
    Other,
}

/// What happened in one call. Only `refusals` sees into serde's buffers.
#[derive(Default)]
pub(super) struct Log {
    /// Every error until the watched sample was accepted, even those that serde discarded.
    pub refusals: Vec<Refusal>,
    /// This also counts those that came later.
    errors_made: usize,
    /// The request for the watched sample, and the type that its visitor gives.
    pub request: Option<(Request, &'static str)>,
    /// The type that was to be read from the watched sample.
    pub rust_type: Option<&'static str>,
    /// Set once the watched sample is accepted: a hash of which variant it gave, if an enum.
    pub accepted: Option<u64>,
}

thread_local! {
    /// Serde makes errors through functions with no receiver, so the log cannot be passed to them.
    pub(super) static LOG: RefCell<Log> = RefCell::default();
}

impl Refusal {
    fn logged(self) -> Self {
        let count = LOG.with_borrow_mut(|log| {
            if log.accepted.is_none() {
                log.refusals.push(self.clone());
            }
            log.errors_made += 1;
            log.errors_made
        });
        if count > MOST_REFUSALS {
            std::panic::resume_unwind(Box::new(()));
        }
        self
    }
}

impl serde::de::Error for Refusal {
    fn custom<T: Display>(message: T) -> Self {
        Self::Custom(message.to_string()).logged()
    }

    fn invalid_type(found: Unexpected<'_>, expected: &dyn Expected) -> Self {
        match found {
            Unexpected::NewtypeStruct => Self::Nonsense(expected.to_string()).logged(),
            _ => Self::WrongType.logged(),
        }
    }

    fn invalid_value(_: Unexpected<'_>, expected: &dyn Expected) -> Self {
        Self::WrongValue(expected.to_string()).logged()
    }

    fn invalid_length(_: usize, expected: &dyn Expected) -> Self {
        let is_surplus = expected.to_string().ends_with(" in sequence");
        if is_surplus { Self::TooManyItems } else { Self::TooFewItems }.logged()
    }

    fn unknown_variant(_: &str, expected: Names) -> Self {
        Self::UnknownVariant(expected).logged()
    }

    fn unknown_field(_: &str, expected: Names) -> Self {
        Self::UnknownField(expected).logged()
    }

    fn missing_field(field: &'static str) -> Self {
        Self::Missing(field).logged()
    }

    fn duplicate_field(field: &'static str) -> Self {
        Self::Duplicate(field).logged()
    }
}

impl Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Custom(message) => f.write_str(message),
            Self::Nonsense(expected) | Self::WrongValue(expected) => {
                write!(f, "expected {expected}")
            }
            Self::Missing(field) => write!(f, "missing field `{field}`"),
            Self::Panicked => f.write_str("it panics"),
            _ => f.write_str("invalid input"),
        }
    }
}

impl std::error::Error for Refusal {}
