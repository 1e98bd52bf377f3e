//! Finds the value objects inside a message, so that their rules run without being asked for.

use std::collections::{BTreeMap, BTreeSet, BinaryHeap, HashMap, HashSet, LinkedList, VecDeque};
use std::marker::PhantomData;
use std::sync::Arc;

use super::{Validator, Violation};
#[cfg(feature = "edge")]
use crate::message::wire::WireType;

/// A list is checked until it has this many violations, so that a huge one costs bounded memory.
const MOST_IN_LIST: usize = 1000;

/// A `#[value_object]`, or a container of them.
pub trait ValueObject {
    /// The rules that it breaks, with paths from itself.
    fn broken_rules(&self) -> Validator;

    /// The description of the value object's JSON.
    #[cfg(feature = "edge")]
    fn wire_type() -> WireType;
}

/// Implements the trait for containers, each with the code that gives its violations.
macro_rules! containers {
    ($($(#[$condition:meta])? [$($parameter:tt)*] $container:ty: |$own:ident| $check:expr;)*) => {$(
        $(#[$condition])?
        impl<T: ValueObject, $($parameter)*> ValueObject for $container {
            fn broken_rules(&self) -> Validator {
                let $own = self;
                $check
            }

            #[cfg(feature = "edge")]
            fn wire_type() -> WireType {
                T::wire_type()
            }
        }
    )*};
}

containers! {
    [] Box<T>: |own| T::broken_rules(own);
    [] Arc<T>: |own| T::broken_rules(own);
    [] Option<T>: |own| own.as_ref().map(T::broken_rules).unwrap_or_default();
    #[cfg(feature = "personal")]
    [] crate::message::personal::value::Personal<T>: |own| own.get().map(T::broken_rules).unwrap_or_default();
    [] Vec<T>: |own| of_items(own);
    [] Box<[T]>: |own| of_items(own);
    [const N: usize] [T; N]: |own| of_items(own);
    [] Arc<[T]>: |own| of_items(&**own);
    [] LinkedList<T>: |own| of_items(own);
    [] BinaryHeap<T>: |own| of_items(own);
    [] VecDeque<T>: |own| of_items(own);
    [] BTreeSet<T>: |own| of_items(own);
    [S] HashSet<T, S>: |own| of_items(own);
    [K] BTreeMap<K, T>: |own| of_items(own.values());
    [K, S] HashMap<K, T, S>: |own| of_items(own.values());
}

/// A map's entries are numbered too, since its keys are input, which may be a secret.
fn of_items<'a, T: ValueObject + 'a>(items: impl IntoIterator<Item = &'a T>) -> Validator {
    let mut found = Validator::new();
    for (index, item) in items.into_iter().enumerate() {
        let broken = item.broken_rules();
        if !broken.0.is_empty() {
            add_within(&mut found, &format!("[{index}]"), broken);
        }
        if found.0.len() >= MOST_IN_LIST {
            break;
        }
    }
    found
}

/// The path of `inner` within `outer`, either of which may be empty.
pub(crate) fn join(outer: &str, inner: &str) -> String {
    let needs_dot = !outer.is_empty() && !inner.is_empty() && !inner.starts_with('[');
    [outer, if needs_dot { "." } else { "" }, inner].concat()
}

/// What follows `field` in `path`, if the path lies in that field.
pub(crate) fn within<'a>(path: &'a str, field: &str) -> Option<&'a str> {
    let rest = path.strip_prefix(field)?;
    let is_whole = field.is_empty() || rest.is_empty() || rest.starts_with('[');
    if is_whole { Some(rest) } else { rest.strip_prefix('.') }
}

/// Adds the violations of the value at `path`.
pub fn add_within(found: &mut Validator, path: &str, broken: Validator) {
    let moved = |Violation { field, message }| Violation { field: join(path, &field), message };
    found.0.extend(broken.0.into_iter().map(moved));
}

/// Joins a type's `own` violations with those of the values inside it, in the order of `fields`.
pub fn in_field_order(own: Validator, inner: Validator, fields: &[&str]) -> Validator {
    let mut found = own.0;
    found.extend(inner.0);
    let rank = |path: &str| fields.iter().position(|field| within(path, field).is_some());
    found.sort_by_cached_key(|one| rank(&one.field).unwrap_or(usize::MAX));
    Validator(found)
}

/// Lets generated code check a field only if its type `T` holds value objects. By autoref, a call on
/// `&&ValueProbe` takes the first of the traits that fits.
pub struct ValueProbe<T>(PhantomData<T>);

impl<T> ValueProbe<T> {
    /// The probe for `T`.
    pub const IT: Self = Self(PhantomData);
}

/// A type that holds value objects.
pub trait HoldsValues<T> {
    /// The rules that they break.
    fn broken_rules(&self, value: &T) -> Validator;

    /// Gives the description of their JSON.
    #[cfg(feature = "edge")]
    fn wire_type(&self) -> Option<fn() -> WireType>;
}

impl<T: ValueObject> HoldsValues<T> for &ValueProbe<T> {
    fn broken_rules(&self, value: &T) -> Validator {
        value.broken_rules()
    }

    #[cfg(feature = "edge")]
    fn wire_type(&self) -> Option<fn() -> WireType> {
        Some(T::wire_type)
    }
}

/// A map whose keys are value objects.
pub trait HoldsKeys<T> {
    /// The rules that the keys break.
    fn broken_in_keys(&self, map: &T) -> Validator;
}

/// What [`HoldsKeys`] takes.
pub trait Keyed {
    /// The rules that the keys break.
    fn broken_in_keys(&self) -> Validator;
}

impl<K: ValueObject, V> Keyed for BTreeMap<K, V> {
    fn broken_in_keys(&self) -> Validator {
        of_items(self.keys())
    }
}

impl<K: ValueObject, V, S> Keyed for HashMap<K, V, S> {
    fn broken_in_keys(&self) -> Validator {
        of_items(self.keys())
    }
}

impl<T: Keyed> Keyed for Option<T> {
    fn broken_in_keys(&self) -> Validator {
        self.as_ref().map(T::broken_in_keys).unwrap_or_default()
    }
}

impl<T: Keyed> HoldsKeys<T> for &ValueProbe<T> {
    fn broken_in_keys(&self, map: &T) -> Validator {
        map.broken_in_keys()
    }
}

/// Every other type.
pub trait HoldsNoValues<T> {
    /// No violations.
    fn broken_in_keys(&self, _: &T) -> Validator {
        Validator::new()
    }

    /// No violations.
    fn broken_rules(&self, _: &T) -> Validator {
        Validator::new()
    }

    /// No description.
    #[cfg(feature = "edge")]
    fn wire_type(&self) -> Option<fn() -> WireType> {
        None
    }
}

impl<T> HoldsNoValues<T> for ValueProbe<T> {}
