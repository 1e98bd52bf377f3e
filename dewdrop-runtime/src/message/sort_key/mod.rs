//! Values as bytes that sort as the values do, so that every store compares them alike.
//!
//! Invariant: no value's bytes begin with those of another value of its type. So the bytes of several
//! values, one after another, sort by the first and then by the next. Stored views hold these bytes;
//! a change to them needs a new `LAYOUT` in `view/generation.rs`.

mod other_crates;

use std::fmt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::Serialize;
use uuid::Uuid;

#[cfg(feature = "rust_decimal")]
pub(crate) use self::other_crates::DECIMAL_PLACES;
use super::canonical::canonical;
use crate::error::Error;

/// A type by which a stored view's rows can be ordered, and that `range` takes.
///
/// Push the parts by which two values are compared, the most significant first. Values with the same
/// parts count as equal, in `eq` too. Which parts a value has may depend only on its earlier ones.
/// After a change to the order, raise the view's `version`.
///
/// ```
/// # use dewdrop_runtime::{Ordered, SortKey};
/// struct Release {
///     major: u32,
///     minor: u32,
/// }
///
/// impl Ordered for Release {
///     fn sort_key(&self, key: &mut SortKey) {
///         key.push(&self.major).push(&self.minor);
///     }
/// }
/// ```
#[diagnostic::on_unimplemented(
    message = "`{Self}` has no order that a table can use",
    label = "implement `dewdrop::Ordered` for it, or use `eq` or `any_of`",
    note = "the types of chrono, jiff, time and rust_decimal need the cargo feature of that name"
)]
pub trait Ordered {
    /// Adds this value's parts to `key`.
    fn sort_key(&self, key: &mut SortKey);
}

/// The parts by which a value is compared; see [`Ordered`].
pub struct SortKey {
    bytes: Vec<u8>,
    /// A NaN is neither equal to anything, nor less or greater.
    has_nan: bool,
    problem: Option<String>,
}

impl SortKey {
    /// Adds the next part.
    pub fn push(&mut self, part: &(impl Ordered + ?Sized)) -> &mut Self {
        part.sort_key(self);
        self
    }

    pub(crate) fn new() -> Self {
        Self { bytes: Vec::new(), has_nan: false, problem: None }
    }

    /// Adds a value of a type with no order, by its serde form. One that is written as an integer or
    /// a string sorts as that, so that a user's id type pages in its natural order.
    pub(crate) fn push_serialized(&mut self, value: &impl Serialize) {
        let text = match canonical(value) {
            Ok(text) => text,
            Err(cause) => return self.fail(cause),
        };
        if let Ok(number) = text.parse::<i128>() {
            self.push(&0_u8).push(&number);
        } else if let Ok(number) = text.parse::<u128>() {
            self.push(&1_u8).push(&number);
        } else if let Ok(string) = serde_json::from_str::<String>(&text) {
            self.push(&2_u8).push(&string);
        } else {
            self.push(&3_u8).push(&text);
        }
    }

    /// Adds the bytes with which every text that begins with `prefix` begins. The byte that follows
    /// those is never 0xff.
    pub(crate) fn push_text_prefix(&mut self, prefix: &[u8]) {
        for (index, run) in prefix.split(|&byte| byte == 0).enumerate() {
            if index > 0 {
                self.bytes.extend([0, 0xff]);
            }
            self.bytes.extend(run);
        }
    }

    fn push_text(&mut self, text: &[u8]) {
        self.push_text_prefix(text);
        self.bytes.extend([0, 1]);
    }

    pub(crate) fn fail(&mut self, cause: impl fmt::Display) {
        self.problem.get_or_insert_with(|| cause.to_string());
    }

    pub(crate) fn has_nan(&self) -> bool {
        self.has_nan
    }

    pub(crate) fn into_bytes(self) -> Result<Vec<u8>, Error> {
        let failed = |cause| Error::encoding(format!("a value cannot be indexed: {cause}"));
        self.problem.map_or(Ok(self.bytes), |cause| Err(failed(cause)))
    }
}

impl fmt::Debug for SortKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SortKey").finish_non_exhaustive()
    }
}

macro_rules! integers {
    ($($integer:ty as $stored:ty),*) => {$(
        #[diagnostic::do_not_recommend]
        impl Ordered for $integer {
            fn sort_key(&self, key: &mut SortKey) {
                // Flipping the sign bit puts negative numbers first.
                key.bytes.extend((*self as $stored ^ <$stored>::MIN).to_be_bytes());
            }
        }
    )*};
}

integers!(u8 as u8, u16 as u16, u32 as u32, u64 as u64, u128 as u128, usize as u64);
integers!(i8 as i8, i16 as i16, i32 as i32, i64 as i64, i128 as i128, isize as i64);
integers!(bool as u8, char as u32);

/// Implements [`Ordered`] for types, each with an expression that pushes its parts.
macro_rules! ordered {
    ($($ordered:ty: |$value:ident, $key:ident| $push:expr;)*) => {$(
        #[diagnostic::do_not_recommend]
        impl Ordered for $ordered {
            fn sort_key(&self, $key: &mut SortKey) {
                let $value = self;
                $push;
            }
        }
    )*};
}
#[allow(unused_imports, reason = "only the features of other crates need it")]
use ordered;

ordered! {
    f32: |number, key| key.push(&f64::from(*number));
    f64: |number, key| {
        key.has_nan |= number.is_nan();
        // Adding zero turns -0.0 into 0.0, which Rust finds equal.
        let bits = (number + 0.0).to_bits();
        key.push(&if bits >> 63 == 1 { !bits } else { bits | 1 << 63 })
    };
    str: |text, key| key.push_text(text.as_bytes());
    String: |text, key| key.push_text(text.as_bytes());
    Uuid: |id, key| key.bytes.extend(id.as_bytes());
    Duration: |span, key| key.push(&span.as_secs()).push(&span.subsec_nanos());
    SystemTime: |time, key| key.push(&match time.duration_since(UNIX_EPOCH) {
        Ok(after) => after.as_nanos().cast_signed(),
        Err(before) => -before.duration().as_nanos().cast_signed(),
    });
}

#[diagnostic::do_not_recommend]
impl<T: Ordered> Ordered for Option<T> {
    fn sort_key(&self, key: &mut SortKey) {
        key.push(&self.is_some());
        if let Some(value) = self {
            value.sort_key(key);
        }
    }
}
