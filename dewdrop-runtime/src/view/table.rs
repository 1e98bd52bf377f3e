//! The type of a stored view's field.

use std::any::Any;
use std::collections::HashMap;
use std::fmt;
use std::marker::PhantomData;
use std::pin::Pin;

use super::column::IntoValue;
use super::find::Find;
use super::layout::{Key, TableType, owned, shortened};
use super::link::{Link, call};
use crate::error::Error;
use crate::limits::TABLE_KEYS;
use crate::message::Erased;
use crate::read_model::cache::{CacheField, CacheKey, CachePlace, CacheType, Cached, PrimaryKey};

/// A read or a write of a [`Table`], which does nothing until it is awaited.
pub(super) type TableCall<T> = Pin<Box<dyn Future<Output = T> + Send>>;

/// A keyed cache whose rows are in the database. `V` has `#[dewdrop_cache(stored)]`, and `K` is the
/// type of its primary key.
///
/// Its calls give values, not `Result`s. One that fails ends the handler at that `await`: the query
/// then returns the error, and an event comes again.
///
/// # Panics
/// If a call is awaited outside the handlers that Dewdrop runs, as on a model that a test has made.
pub struct Table<K, V> {
    link: Option<Link>,
    types: PhantomData<fn(K) -> V>,
}

impl<K: CacheKey, V: Cached> Table<K, V> {
    /// The row with this key.
    pub fn get<'a, Q: ?Sized>(&self, key: &'a Q) -> TableCall<Option<V>>
    where
        &'a Q: IntoValue<K>,
    {
        let key = key.into_value();
        call(self.link.clone(), move |rows, table| {
            Box::pin(async move {
                let found = rows.get(table, vec![stored_key(table, &key)?]).await?.pop();
                found.map(|(_, row)| owned(row)).transpose()
            })
        })
    }

    /// The rows that have these keys, in one read. It takes up to 100,000 keys.
    pub fn get_many(
        &self,
        keys: impl IntoIterator<Item: IntoValue<K>>,
    ) -> TableCall<HashMap<K, V>> {
        let keys: Vec<K> =
            keys.into_iter().take(TABLE_KEYS + 1).map(IntoValue::into_value).collect();
        call(self.link.clone(), move |rows, table| {
            Box::pin(async move {
                if keys.len() > TABLE_KEYS {
                    let message = format!("`get_many` takes up to {TABLE_KEYS} keys; pass fewer");
                    return Err(Error::invalid(message));
                }
                let keys = keys.into_iter().map(|key| Ok((stored_key(table, &key)?, key)));
                let mut keys = keys.collect::<Result<HashMap<_, _>, Error>>()?;
                let found = rows.get(table, keys.keys().cloned().collect()).await?.into_iter();
                let found = found.filter_map(|(stored, row)| Some((keys.remove(&stored)?, row)));
                found.map(|(key, row)| Ok((key, owned(row)?))).collect()
            })
        })
    }

    /// Begins a search. With no further step, it gives the first 100 rows by primary key.
    pub fn find(&self) -> Find<V> {
        Find::new(self.link.clone())
    }

    /// Stores a row as it is, in place of any with its primary key. Later events reach it by its
    /// keys, but it gets no earlier ones.
    pub fn put(&mut self, row: V) -> TableCall<()> {
        call(self.link.clone(), move |rows, table| {
            Box::pin(async move { rows.set(table, table.key_in(&row)?, Some(Box::new(row))).await })
        })
    }

    /// Removes the row with this key, if there is one.
    pub fn remove<'a, Q: ?Sized>(&mut self, key: &'a Q) -> TableCall<()>
    where
        &'a Q: IntoValue<K>,
    {
        let key = key.into_value();
        call(self.link.clone(), move |rows, table| {
            Box::pin(async move { rows.set(table, stored_key(table, &key)?, None).await })
        })
    }

    fn connect(field: &mut Erased, link: &dyn Any) {
        if let Some(table) = field.downcast_mut::<Self>() {
            table.link = link.downcast_ref().cloned();
        }
    }
}

fn stored_key(table: &TableType, key: &dyn Any) -> Result<Key, Error> {
    table.row.sort_key_of(key).into_bytes().map(shortened)
}

impl<K, V> Default for Table<K, V> {
    fn default() -> Self {
        Self { link: None, types: PhantomData }
    }
}

impl<K, V> fmt::Debug for Table<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Table").finish_non_exhaustive()
    }
}

#[diagnostic::do_not_recommend]
impl<K: CacheKey, V: Cached + PrimaryKey<K>> CacheField for Table<K, V> {
    const TYPE: CacheType = CacheType {
        lacks_primary_key: V::KEYS.primary.is_empty(),
        // The model's own handlers may `put` the rows, so `start` checks this.
        lacks_creation_event: false,
        lacks_row: V::ROW.is_none(),
        keys: const { &V::KEYS },
        handlers: || V::ROW.map_or_else(Vec::new, |row| (row.shape.handlers)()),
        place: CachePlace::Table { row: V::ROW, connect: Self::connect },
    };
}
