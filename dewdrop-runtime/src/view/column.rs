//! The constants by which a query names a row's fields, and the values that they are compared with.

use std::fmt;
use std::marker::PhantomData;

#[cfg(feature = "personal")]
use crate::message::personal::value::Personal;

/// A field of the row type `R`, whose values are `T`s. For a list with `#[index(each)]`, `T` is the
/// type of an item.
///
/// `#[dewdrop_cache(stored)]` makes a constant for each field, under its name in upper case. A query
/// can use those of keys and of indexed fields.
pub struct Column<R, T, Kind = Whole> {
    pub(super) index: usize,
    types: PhantomData<fn(R, Kind) -> T>,
}

impl<R, T, Kind> Column<R, T, Kind> {
    #[doc(hidden)]
    #[must_use]
    pub const fn __at(index: usize) -> Self {
        Self { index, types: PhantomData }
    }
}

impl<R, T, Kind> Clone for Column<R, T, Kind> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<R, T, Kind> Copy for Column<R, T, Kind> {}

impl<R, T, Kind> fmt::Debug for Column<R, T, Kind> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Column").finish_non_exhaustive()
    }
}

/// The kind of a key, or of a field with `#[index]`.
pub enum Whole {}
/// The kind of a field with `#[index(each)]`.
pub enum Each {}
/// The kind of any other field. It has a constant only so that its use gets an error with a remedy.
pub enum NoIndex {}

/// The kind of a field that can be compared as a whole.
#[diagnostic::on_unimplemented(
    message = "this field has no index on its whole value",
    label = "put `#[index]` on the field; for one with `#[index(each)]`, use `contains`"
)]
pub trait IsWhole {}

#[diagnostic::do_not_recommend]
impl IsWhole for Whole {}

/// The kind of a field whose items can be looked for.
#[diagnostic::on_unimplemented(
    message = "this field has no index on its items",
    label = "put `#[index(each)]` on the field, if it is a `Vec` or a set; otherwise use `eq`"
)]
pub trait IsEach {}

#[diagnostic::do_not_recommend]
impl IsEach for Each {}

/// The kind of a field that has an index of either kind.
#[diagnostic::on_unimplemented(
    message = "this field has no index",
    label = "put `#[index]` on the field, or `#[index(each)]` if it is a list"
)]
pub trait IsIndexed {}

#[diagnostic::do_not_recommend]
impl IsIndexed for Whole {}
#[diagnostic::do_not_recommend]
impl IsIndexed for Each {}

/// A value for a key or a field of type `T`: a `T`, a reference to one, a `&str` for a `String`, or
/// any of those for an `Option` or a `Personal`.
#[diagnostic::on_unimplemented(
    message = "expected a value of type `{T}`, found `{Self}`",
    label = "pass a `{T}`, as the row has, or a reference to one"
)]
pub trait IntoValue<T> {
    /// The value itself.
    fn into_value(self) -> T;
}

macro_rules! into_value {
    ($([$($generics:tt)*] $from:ty => $to:ty: |$value:ident| $convert:expr;)*) => {$(
        #[diagnostic::do_not_recommend]
        impl<$($generics)*> IntoValue<$to> for $from {
            fn into_value(self) -> $to {
                let $value = self;
                $convert
            }
        }
    )*};
}

into_value! {
    [T] T => T: |value| value;
    [T: Clone] &T => T: |value| value.clone();
    [T: Clone] &&T => T: |value| T::clone(value);
    [T] T => Option<T>: |value| Some(value);
    [T: Clone] &T => Option<T>: |value| Some(value.clone());
    [] &str => String: |text| text.to_owned();
    [] &&str => String: |text| (*text).to_owned();
    [] &str => Option<String>: |text| Some(text.to_owned());
}

#[cfg(feature = "personal")]
into_value! {
    [T] T => Personal<T>: |value| Personal::plain(value);
    [T: Clone] &T => Personal<T>: |value| Personal::plain(value.clone());
    [T] T => Option<Personal<T>>: |value| Some(Personal::plain(value));
    [T: Clone] &T => Option<Personal<T>>: |value| Some(Personal::plain(value.clone()));
    [] &str => Personal<String>: |text| Personal::plain(text.to_owned());
    [] &&str => Personal<String>: |text| Personal::plain((*text).to_owned());
    [] &str => Option<Personal<String>>: |text| Some(Personal::plain(text.to_owned()));
}

/// The type of a field that `starts_with` takes.
#[diagnostic::on_unimplemented(
    message = "`starts_with` cannot look into a `{Self}`",
    label = "expected a field that is a `String` or an `Option<String>`; use `range` or `eq`"
)]
pub trait Text {
    /// Whether the text is in an `Option`.
    const IS_OPTIONAL: bool;
}

#[diagnostic::do_not_recommend]
impl Text for String {
    const IS_OPTIONAL: bool = false;
}

#[diagnostic::do_not_recommend]
impl Text for Option<String> {
    const IS_OPTIONAL: bool = true;
}
