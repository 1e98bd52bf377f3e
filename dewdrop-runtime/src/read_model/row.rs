//! A cache entry with the option `stored`, as its macro describes it.

use std::any::{Any, type_name};
use std::collections::{BTreeSet, HashSet, VecDeque};
use std::marker::PhantomData;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::cache::{CacheHandler, CacheHandlers, Cached};
use super::key_field::{KeyFields, Visit, keys_in};
#[cfg(feature = "personal")]
use crate::message::personal::value::Personal;
use crate::message::personal::{Form, in_form};
use crate::message::sort_key::{Ordered, SortKey};
use crate::message::{Erased, JsonFormat};

/// The type of a table's rows.
pub struct RowType {
    pub(crate) shape: RowShape,
    pub(crate) rust_name: fn() -> &'static str,
    pub(crate) format: fn() -> JsonFormat,
    pub(crate) clone: fn(&Erased) -> Option<Box<Erased>>,
    /// Makes a blank row with a primary key.
    pub(crate) with_key: fn(&dyn Any) -> Box<Erased>,
    pub(crate) each_primary_key: fn(&KeyFields<'_>, Visit<'_>),
}

/// What only the macro knows of a [`RowType`].
pub struct RowShape {
    /// The hashes of the struct's source and of its `impl` block's.
    pub token_hashes: [u64; 2],
    /// The handlers of the `impl` block, if there is one.
    pub handlers: fn() -> Vec<CacheHandler>,
    /// The fields that are keys, have an index, or follow another in one.
    pub columns: &'static [ColumnType],
    /// The columns of the primary key.
    pub primary: &'static [usize],
    /// Visits the parts of a primary key.
    pub each_part: fn(&dyn Any, Visit<'_>),
    /// Each foreign key's column, with a function that visits an event field's keys as that
    /// column's type.
    pub foreign: &'static [(usize, EachKey)],
}

type EachKey = fn(&dyn Any, Visit<'_>);

/// One field that queries can name.
pub struct ColumnType {
    /// The field's name.
    pub name: &'static str,
    /// The field's type, as it is written.
    pub written_type: &'static str,
    /// Whether it is a list with `#[index(each)]`.
    pub is_each: bool,
    /// Whether an index starts with it.
    pub is_indexed: bool,
    /// For each `#[index(then = ..)]`, the column that it names.
    pub then: &'static [usize],
    /// Visits a row's value, or each item.
    pub each_value: fn(&Erased, Visit<'_>),
    /// The type of the value, or of an item.
    pub value_type: ValueType,
}

/// How the values of one column are compared.
#[derive(Clone, Copy)]
pub struct ValueType {
    pub(crate) is_ordered: bool,
    /// Whether a store gets only a keyed hash of what `write` gives.
    pub(crate) is_personal: bool,
    pub(crate) write: fn(&dyn Any, &mut SortKey),
    pub(crate) clone: fn(&dyn Any) -> Option<Box<Erased>>,
}

fn clone_as<T: Any + Clone + Send + Sync>(value: &dyn Any) -> Option<Box<Erased>> {
    Some(Box::new(value.downcast_ref::<T>()?.clone()))
}

impl RowType {
    /// The type `V`.
    #[must_use]
    pub const fn new<V: Cached + Clone + Serialize + DeserializeOwned>(shape: RowShape) -> Self {
        Self {
            shape,
            rust_name: type_name::<V>,
            format: JsonFormat::of::<V>,
            clone: |row| clone_as::<V>(row),
            with_key: |key| {
                let mut row = V::blank();
                row.set_primary_key(key);
                Box::new(row)
            },
            each_primary_key: V::each_primary_key,
        }
    }

    pub(crate) fn has_personal_column(&self) -> bool {
        self.shape.columns.iter().any(|column| column.value_type.is_personal)
    }

    /// Adds a value of one column to a sort key.
    pub(crate) fn write_value(&self, column: usize, value: &dyn Any, key: &mut SortKey) {
        match self.shape.columns.get(column) {
            Some(column) => (column.value_type.write)(value, key),
            None => key.fail("it has no such column"),
        }
    }

    /// The sort key of a primary key.
    pub(crate) fn sort_key_of(&self, primary_key: &dyn Any) -> SortKey {
        let mut key = SortKey::new();
        let mut columns = self.shape.primary.iter();
        (self.shape.each_part)(primary_key, &mut |part| {
            columns.next().inspect(|&&column| self.write_value(column, part, &mut key));
        });
        key
    }

    /// The sort key of a row's values in these columns.
    pub(crate) fn sort_key_in(&self, row: &Erased, columns: &[usize]) -> SortKey {
        let mut key = SortKey::new();
        for &column in columns {
            let visit = &mut |value: &dyn Any| self.write_value(column, value, &mut key);
            (self.shape.columns[column].each_value)(row, visit);
        }
        key
    }
}

/// Finds out what a type of a stored cache can do: an inherent constant wins over that of a trait
/// below.
pub struct RowProbe<T>(PhantomData<T>);

impl<T: Ordered + Any + Clone + Send + Sync> RowProbe<T> {
    /// Values that are compared by their own order.
    pub const VALUE_TYPE: ValueType = ValueType {
        is_ordered: true,
        is_personal: false,
        write: |value, key| match value.downcast_ref::<T>() {
            Some(value) => value.sort_key(key),
            None => key.fail("it has another type"),
        },
        clone: clone_as::<T>,
    };
}

/// The type of a field whose index has keyed hashes.
#[cfg(feature = "personal")]
trait PersonalColumn: Any + Clone + Send + Sync {
    /// Adds the plain value. All that are erased count as equal.
    fn write(&self, key: &mut SortKey);
}

#[cfg(feature = "personal")]
impl<T: Serialize + Send + Sync + 'static> PersonalColumn for Personal<T> {
    fn write(&self, key: &mut SortKey) {
        let value = self.get();
        key.push(&value.is_some());
        value.inspect(|value| in_form(Form::Refused, || key.push_serialized(value)));
    }
}

#[cfg(feature = "personal")]
impl<T: PersonalColumn> PersonalColumn for Option<T> {
    fn write(&self, key: &mut SortKey) {
        key.push(&self.is_some());
        self.as_ref().inspect(|value| value.write(key));
    }
}

#[cfg(feature = "personal")]
macro_rules! personal_columns {
    ($($column:ty),*) => {$(
        impl<T: Serialize + Send + Sync + 'static> RowProbe<$column> {
            /// Values that are compared by a keyed hash.
            pub const VALUE_TYPE: ValueType = ValueType {
                is_ordered: false,
                is_personal: true,
                write: |value, key| match value.downcast_ref::<$column>() {
                    Some(value) => value.write(key),
                    None => key.fail("it has another type"),
                },
                clone: clone_as::<$column>,
            };
        }
    )*};
}

#[cfg(feature = "personal")]
personal_columns!(Personal<T>, Option<Personal<T>>);

/// See [`RowProbe`].
pub trait Unordered {
    /// Values that are compared by their serde form.
    const VALUE_TYPE: ValueType;
}

impl<T: Serialize + Any + Clone + Send + Sync> Unordered for RowProbe<T> {
    const VALUE_TYPE: ValueType = ValueType {
        is_ordered: false,
        is_personal: false,
        write: |value, key| match value.downcast_ref::<T>() {
            Some(value) => in_form(Form::Refused, || key.push_serialized(value)),
            None => key.fail("it has another type"),
        },
        clone: clone_as::<T>,
    };
}

impl<F: Any + Clone> RowProbe<Option<F>> {
    /// For a foreign key that may be unset.
    pub const EACH_KEY: EachKey =
        |field, visit| keys_in::<F>(field).for_each(|key| visit(&Some(key.clone())));
}

/// See [`RowProbe`].
pub trait RequiredKey {
    /// For a foreign key that is always set.
    const EACH_KEY: EachKey;
}

impl<F: Any> RequiredKey for RowProbe<F> {
    const EACH_KEY: EachKey = |field, visit| keys_in::<F>(field).for_each(|key| visit(key));
}

impl<V: CacheHandlers> RowProbe<V> {
    /// The hash and the handlers of the cache's `impl` block.
    pub const BLOCK: (u64, fn() -> Vec<CacheHandler>) = (V::TOKEN_HASH, V::handlers);
}

/// See [`RowProbe`].
pub trait NoBlock {
    /// For rows that only `put` writes.
    const BLOCK: (u64, fn() -> Vec<CacheHandler>) = (0, Vec::new);
}

impl<V> NoBlock for RowProbe<V> {}

/// The type of a field with `#[index(each)]`.
#[diagnostic::on_unimplemented(
    message = "`#[index(each)]` cannot go on a `{Self}`",
    label = "expected a `Vec` or a set; remove `(each)` to index the value as a whole"
)]
pub trait Collection {
    /// The type of the items.
    type Item: Any;
    /// Visits each item.
    fn each_item(&self, visit: Visit<'_>);
}

macro_rules! collections {
    ($($collection:ident<T $(, $hasher:ident)?>),*) => {$(
        #[diagnostic::do_not_recommend]
        impl<T: Any $(, $hasher)?> Collection for $collection<T $(, $hasher)?> {
            type Item = T;

            fn each_item(&self, visit: Visit<'_>) {
                self.iter().for_each(|item| visit(item));
            }
        }
    )*};
}

collections!(Vec<T>, VecDeque<T>, BTreeSet<T>, HashSet<T, S>);
