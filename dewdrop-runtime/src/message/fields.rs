//! A message's fields as the compiler sees them, so that keys are routed at compile time.

use std::any::Any;
use std::fmt::{self, Display};
use std::hash::Hash;

use serde::Serialize;
use serde::de::DeserializeOwned;

/// A type that identifies an aggregate: a `Uuid`, a `String`, an integer, or a type of your own
/// with the traits listed here. Its `Display` text names the stream.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be an id",
    label = "an id needs `Display + Clone + Eq + Hash` and serde"
)]
pub trait Id:
    Display + Clone + Eq + Hash + Serialize + DeserializeOwned + Send + Sync + 'static
{
    #[doc(hidden)]
    fn __text(id: &Self) -> String {
        id.to_string()
    }

    #[doc(hidden)]
    fn __target(id: &Self) -> Target {
        Target::new(id.clone())
    }
}

#[diagnostic::do_not_recommend]
impl<T> Id for T where
    T: Display + Clone + Eq + Hash + Serialize + DeserializeOwned + Send + Sync + 'static
{
}

pub(crate) trait AnyId: Any + Display + Send + Sync {}

impl<I: Id> AnyId for I {}

/// An aggregate's id, of any type.
pub struct Target(pub(crate) Box<dyn AnyId>);

impl Target {
    pub(crate) fn new(id: impl Id) -> Self {
        Self(Box::new(id))
    }

    /// Whether the id displays as `text`. Every stored event is asked, so no string is built.
    pub(crate) fn has_text(&self, text: &str) -> bool {
        struct Rest<'a>(&'a str);

        impl fmt::Write for Rest<'_> {
            fn write_str(&mut self, part: &str) -> fmt::Result {
                self.0 = self.0.strip_prefix(part).ok_or(fmt::Error)?;
                Ok(())
            }
        }

        let mut rest = Rest(text);
        fmt::write(&mut rest, format_args!("{}", self.0)).is_ok() && rest.0.is_empty()
    }
}

/// An id, a reference to one, or a `&str` where the id is a `String`.
#[diagnostic::on_unimplemented(message = "expected an id of type `{I}`, found `{Self}`")]
pub trait IntoId<I> {
    /// The id itself.
    fn into_id(self) -> I;
}

impl<I: Id> IntoId<I> for I {
    fn into_id(self) -> I {
        self
    }
}

impl<I: Id> IntoId<I> for &I {
    fn into_id(self) -> I {
        self.clone()
    }
}

impl IntoId<String> for &str {
    fn into_id(self) -> String {
        self.to_owned()
    }
}

/// The field whose name hashes to `NAME`. Its type is a parameter so that it may be private.
pub trait Field<const NAME: u64, T> {
    /// The field's value.
    fn field(&self) -> &T;
}

/// The name hash that stands for no field, for an event that needs no routing.
pub const NO_FIELD: u64 = 0;

impl<M> Field<NO_FIELD, ()> for M {
    fn field(&self) -> &() {
        &()
    }
}

/// The field of `message` whose name hashes to `NAME`.
pub fn field<const NAME: u64, M: Field<NAME, T>, T>(message: &M) -> &T {
    message.field()
}

/// The type of a message's `#[aggregate_id]` is that of its aggregate, `I`.
#[diagnostic::on_unimplemented(
    message = "this message's id is a `{Self}`, but the aggregate's id is a `{I}`",
    label = "give both `#[aggregate_id]` fields the same type"
)]
pub trait SameId<I> {}

#[diagnostic::do_not_recommend]
impl<I> SameId<I> for I {}

/// Stands for the id of an event that has none.
pub struct NoId;

#[diagnostic::do_not_recommend]
impl<I: Id> SameId<I> for NoId {}

/// A message's field holds a key of type `K`, perhaps in an `Option`.
#[diagnostic::on_unimplemented(
    message = "this message's key field is a `{Self}`, but the key that it routes to is a `{K}`",
    label = "give both the same type"
)]
pub trait HoldsKey<K> {
    /// Does nothing. Generated code names this function so that the compiler checks the bound.
    fn check() {}
}

#[diagnostic::do_not_recommend]
impl<K> HoldsKey<K> for K {}
#[diagnostic::do_not_recommend]
impl<K> HoldsKey<K> for Option<K> {}
#[diagnostic::do_not_recommend]
impl<K> HoldsKey<Option<K>> for K {}

/// The key in a field for which [`HoldsKey`] was checked.
pub fn key_in<K: Any>(field: &dyn Any) -> Option<&K> {
    field.downcast_ref::<K>().or_else(|| field.downcast_ref::<Option<K>>()?.as_ref())
}

/// A field's name as a number, for const generics, which cannot be strings. It is never 0, which is
/// `NO_FIELD`.
#[must_use]
pub const fn name_hash(name: &str) -> u64 {
    hash(name.as_bytes()) | 1
}

/// FNV-1a. Snapshots store its results, so the algorithm must not change.
pub(crate) const fn hash(bytes: &[u8]) -> u64 {
    let mut hash = 0xcbf2_9ce4_8422_2325_u64;
    let mut index = 0;
    while index < bytes.len() {
        hash = (hash ^ bytes[index] as u64).wrapping_mul(0x0100_0000_01b3);
        index += 1;
    }
    hash
}

/// Whether `names` has `name`, at compile time.
#[must_use]
pub const fn contains(names: &[&str], name: &str) -> bool {
    let mut index = 0;
    while index < names.len() {
        if name_hash(names[index]) == name_hash(name) {
            return true;
        }
        index += 1;
    }
    false
}
