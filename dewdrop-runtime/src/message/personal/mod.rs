//! Personal values, and as much of their keys as needs no store. `keyring/` fetches and erases keys.
//!
//! Invariant: a value reads as erased only if its key is known to be erased. A key that is missing,
//! or a ciphertext that has changed, is an error.

#![cfg_attr(not(feature = "personal"), allow(dead_code, reason = "nothing makes a personal value"))]

pub(crate) mod cache;
pub(crate) mod cipher;
pub(crate) mod gathering;
pub(crate) mod key;
mod keys_read;
#[cfg(feature = "personal")]
mod read;
pub(crate) mod scope;
pub(crate) mod sealed;
#[cfg(feature = "personal")]
pub(crate) mod value;
#[cfg(feature = "personal")]
mod write;

pub(crate) use self::cipher::IS_ENABLED;
pub(crate) use self::key::{Key, KeyId, Keys};
pub(crate) use self::keys_read::KeysRead;
pub(crate) use self::scope::{Form, in_form};
use crate::limits::ID_BYTES;

/// Why a personal value is refused as a sequence or an association, or within an indexed value.
pub(crate) const NOT_A_KEY: &str = "a personal value would be stored unsealed there; use its subject's id, or index it in a field of its own";
/// What a test compares in place of an erased value.
const ERASED_IN_TESTS: &str = "(erased)";
/// The fields of a value that an upcaster has made: its subject, and the value. It is never stored.
pub(crate) const UNSEALED_FIELDS: [&str; 2] = ["$subject", "$value"];

/// The error leaves the subject out, since that may be personal too.
pub(crate) fn check_subject(subject: &str) -> Result<(), String> {
    if (1..=ID_BYTES).contains(&subject.len()) {
        return Ok(());
    }
    Err(format!("a personal value's subject has {} bytes; use 1 to {ID_BYTES}", subject.len()))
}
