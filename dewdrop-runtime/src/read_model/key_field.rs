//! The fields by which an event is routed, and the keys in them.

use std::any::Any;
use std::collections::{BTreeSet, HashSet};
use std::marker::PhantomData;

use super::route::{KEY_PARTS, Route};
use crate::message::Field;
use crate::message::fields::key_in;

/// An event's routing fields, in the order of [`Route::fields`].
pub type KeyFields<'a> = [&'a dyn Any; KEY_PARTS];

/// Takes each of several values in turn.
pub type Visit<'a> = &'a mut dyn FnMut(&dyn Any);

/// The key at an index of a [`Route`] has the type `K`.
pub trait KeyAt<const INDEX: usize, K> {}

impl<C> KeyAt<{ Route::NO_KEY }, ()> for C {}

/// An event's field holds keys of type `K`: one, perhaps one, or a list.
#[diagnostic::on_unimplemented(
    message = "this message's key field is a `{Self}`, but the key that it routes to is a `{K}`",
    label = "give both the same type"
)]
pub trait HoldsKeys<K> {}

macro_rules! holds_keys {
    ($($field:ty),*) => {$(
        #[diagnostic::do_not_recommend]
        impl<K> HoldsKeys<K> for $field {}
        #[diagnostic::do_not_recommend]
        impl<K> HoldsKeys<Option<K>> for $field {}
    )*};
}

holds_keys!(K, Vec<K>, HashSet<K>, BTreeSet<K>);

#[diagnostic::do_not_recommend]
impl<K> HoldsKeys<K> for Option<K> {}

/// Returns an event's routing field. A call compiles only if the field has the key's type.
pub fn check_key<const NAME: u64, const INDEX: usize, E, C, T, K>(event: &E) -> &dyn Any
where
    E: Field<NAME, T>,
    C: KeyAt<INDEX, K>,
    T: HoldsKeys<K> + 'static,
{
    event.field()
}

/// The keys in a field for which [`HoldsKeys`] was checked. A list may repeat one.
pub fn keys_in<K: Any>(field: &dyn Any) -> impl Iterator<Item = &K> {
    let one = key_in::<K>(field);
    let mut many = Vec::new();
    if one.is_none() {
        many.extend(field.downcast_ref::<Vec<K>>().into_iter().flatten());
        many.extend(field.downcast_ref::<Vec<Option<K>>>().into_iter().flatten().flatten());
        many.extend(field.downcast_ref::<HashSet<Option<K>>>().into_iter().flatten().flatten());
        many.extend(field.downcast_ref::<BTreeSet<Option<K>>>().into_iter().flatten().flatten());
        many.extend(field.downcast_ref::<HashSet<K>>().into_iter().flatten());
        many.extend(field.downcast_ref::<BTreeSet<K>>().into_iter().flatten());
    }
    one.into_iter().chain(many)
}

/// Finds one part of a primary key in an event's field. The inherent function is for a part that is
/// an `Option`, which an event may have bare, and [`PlainPart`] for any other.
pub struct KeyPart<K>(PhantomData<K>);

impl<K: Any + Clone> KeyPart<Option<K>> {
    /// The part's values in `field`.
    pub fn values_in(field: &dyn Any) -> Vec<Option<K>> {
        let values: Vec<_> = keys_in::<Option<K>>(field).cloned().collect();
        if values.is_empty() { keys_in::<K>(field).cloned().map(Some).collect() } else { values }
    }
}

/// See [`KeyPart`].
pub trait PlainPart<K: Any> {
    /// The part's values in `field`.
    fn values_in(field: &dyn Any) -> impl Iterator<Item = &K> {
        keys_in(field)
    }
}

impl<K: Any> PlainPart<K> for KeyPart<K> {}
