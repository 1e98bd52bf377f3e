//! `Personal<T>`, as users see it.

use std::fmt::{self, Display};
use std::sync::{Arc, OnceLock};

use super::key::{Key, KeyId};
use super::scope::{self, Form};

/// A value that belongs to one person, and that [`Dewdrop::erase`](crate::Dewdrop::erase) makes
/// unreadable.
///
/// Wherever Dewdrop stores it, it is sealed under its subject's key. Your own serde calls, and
/// answers over HTTP, give the plain value or `null`. Two of these are equal if their values are,
/// whoever their subjects are. Clones share the value, and `Debug` hides it. The default is erased.
///
/// ```
/// # use dewdrop_runtime::Personal;
/// let email = Personal::new("user-7", "ann@example.org".to_owned());
/// assert_eq!(email.get().map(String::as_str), Some("ann@example.org"));
/// assert_eq!(format!("{email:?}"), "Personal(..)");
/// assert!(Personal::<String>::default().is_erased());
/// ```
pub struct Personal<T>(pub(super) Option<Arc<Held<T>>>);

pub(super) struct Held<T> {
    pub value: T,
    pub origin: Origin,
    /// What it was first stored as, or read from. It is stored as that again, so it stays erased
    /// once that key is, and equal states have equal JSON.
    pub sealed: OnceLock<(Arc<Key>, Box<str>)>,
}

impl<T> Held<T> {
    /// The key that it was read with, or else first sealed with.
    pub(super) fn key(&self) -> Option<&Arc<Key>> {
        match &self.origin {
            Origin::Read(key) => Some(key),
            _ => self.sealed.get().map(|(key, _)| key),
        }
    }
}

#[derive(Clone)]
pub(super) enum Origin {
    /// It was made for this subject.
    New(Arc<str>),
    /// It was read with this key, or made from a value that was.
    Read(Arc<Key>),
    /// It was stored before its field became personal, and so is stored as it is.
    Plain,
    /// It was read from an answer, which has no subject. It cannot be stored.
    Answer,
}

impl<T> Personal<T> {
    /// A value that belongs to `subject`, whose text has 1 to 1,024 bytes.
    ///
    /// It is sealed with the key that the subject has when it is first stored, which is a new one
    /// after an erasure.
    pub fn new(subject: impl Display, value: T) -> Self {
        Self::of(value, Origin::New(subject.to_string().into()))
    }

    /// The value, or `None` once its subject is erased.
    #[must_use]
    pub fn get(&self) -> Option<&T> {
        self.held().map(|held| &held.value)
    }

    /// Whether [`Personal::get`] gives `None`.
    #[must_use]
    pub fn is_erased(&self) -> bool {
        self.held().is_none()
    }

    /// A value made from this one, which is erased with it. Prefer this to [`Personal::new`] for
    /// anything derived from a stored value, since a new one would outlive an erasure under way.
    pub fn map<U>(&self, make: impl FnOnce(&T) -> U) -> Personal<U> {
        let derived = |held: &Held<T>| {
            let origin = held.key().cloned().map_or_else(|| held.origin.clone(), Origin::Read);
            Personal::of(make(&held.value), origin)
        };
        self.held().map(derived).unwrap_or_default()
    }

    /// A value that is only searched for.
    pub(crate) fn plain(value: T) -> Self {
        Self::of(value, Origin::Answer)
    }

    pub(super) fn of(value: T, origin: Origin) -> Self {
        Self(Some(Arc::new(Held { value, origin, sealed: OnceLock::new() })))
    }

    pub(super) fn held(&self) -> Option<&Held<T>> {
        self.0.as_deref().filter(|held| !held.key().is_some_and(|key| key.is_erased()))
    }

    /// The id of the key that it was read with.
    pub(crate) fn key_id(&self) -> Option<KeyId> {
        if let Origin::Read(key) = &self.0.as_ref()?.origin { Some(key.id) } else { None }
    }
}

impl<T> Default for Personal<T> {
    fn default() -> Self {
        Self(None)
    }
}

impl<T> Clone for Personal<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T: PartialEq> PartialEq for Personal<T> {
    fn eq(&self, other: &Self) -> bool {
        let is_equal = self.get() == other.get();
        if scope::form() == Form::Compared {
            let keys = [self, other].into_iter().filter_map(|one| one.0.as_ref()?.key());
            let erased_at = keys.map(|key| key.erased_at()).max().unwrap_or(0);
            scope::count(|tally| tally.erased_at = tally.erased_at.max(erased_at));
        }
        is_equal
    }
}

impl<T: Eq> Eq for Personal<T> {}

impl<T> fmt::Debug for Personal<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.is_erased() { "Personal(erased)" } else { "Personal(..)" })
    }
}

#[cfg(feature = "validation")]
impl<T: validator::ValidateEmail> validator::ValidateEmail for Personal<T> {
    fn as_email_string(&self) -> Option<std::borrow::Cow<'_, str>> {
        self.get()?.as_email_string()
    }
}

#[cfg(feature = "validation")]
impl<T: validator::ValidateLength<u64>> validator::ValidateLength<u64> for Personal<T> {
    fn length(&self) -> Option<u64> {
        self.get()?.length()
    }
}

#[cfg(feature = "edge")]
impl<T: schemars::JsonSchema> schemars::JsonSchema for Personal<T> {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> std::borrow::Cow<'static, str> {
        format!("Personal_{}", T::schema_name()).into()
    }

    fn json_schema(generator: &mut schemars::SchemaGenerator) -> schemars::Schema {
        let value = generator.subschema_for::<T>().to_value();
        let schema = if generator.contract().is_serialize() {
            crate::message::wire::personal_in_answer(&value)
        } else {
            crate::message::wire::personal_in_request(&value)
        };
        schema.try_into().unwrap_or_default()
    }
}
