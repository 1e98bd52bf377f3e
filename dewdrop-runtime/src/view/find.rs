//! The builder of a search in a table.

use std::any::{Any, type_name};
use std::fmt;
use std::marker::PhantomData;
use std::ops::{Bound, RangeBounds};

use super::column::{Column, IntoValue, IsEach, IsIndexed, IsWhole, Text};
use super::layout::owned;
use super::link::{Link, call};
use super::query::Search;
use super::sum::Summable;
use super::table::TableCall;
use crate::error::Error;
use crate::limits::FILTER_VALUES;
use crate::message::paged::{Cursor, Paged};
use crate::message::sort_key::{Ordered, SortKey};
use crate::read_model::cache::Cached;

/// A search in a [`Table`](crate::Table). Await it for a page of rows, or end it with
/// [`count`](Self::count), [`sum`](Self::sum) or [`count_by`](Self::count_by).
///
/// A row has to pass every filter. A step that is past a limit fails the search when it is awaited.
#[must_use = "a search does nothing until it is awaited"]
pub struct Find<V> {
    link: Option<Link>,
    search: Search,
    row: PhantomData<fn() -> V>,
}

impl<V: Cached> Find<V> {
    pub(super) fn new(link: Option<Link>) -> Self {
        Self { link, search: Search::default(), row: PhantomData }
    }

    fn sort_key(column: usize, value: &dyn Any) -> SortKey {
        let mut key = SortKey::new();
        V::ROW.inspect(|row| row.write_value(column, value, &mut key));
        key
    }

    fn with(mut self, step: impl FnOnce(&mut Search)) -> Self {
        step(&mut self.search);
        self
    }

    /// Keeps the rows whose field equals `value`.
    pub fn eq<T: 'static>(
        self,
        column: Column<V, T, impl IsWhole>,
        value: impl IntoValue<T>,
    ) -> Self {
        let value = Self::sort_key(column.index, &value.into_value());
        self.with(|search| search.any_of(column.index, vec![value]))
    }

    /// Keeps the rows whose field equals one of up to 10,000 values. With none, no row is kept.
    pub fn any_of<T: 'static>(
        self,
        column: Column<V, T, impl IsWhole>,
        values: impl IntoIterator<Item: IntoValue<T>>,
    ) -> Self {
        let values = values.into_iter().take(FILTER_VALUES + 1);
        let values = values.map(|value| Self::sort_key(column.index, &value.into_value()));
        self.with(|search| search.any_of(column.index, values.collect()))
    }

    /// Keeps the rows whose field is within `range`.
    pub fn range<T: Ordered + 'static>(
        self,
        column: Column<V, T, impl IsWhole>,
        range: impl RangeBounds<T>,
    ) -> Self {
        let key = |bound: Bound<&T>| bound.map(|value| Self::sort_key(column.index, value));
        self.with(|search| {
            search.range(column.index, key(range.start_bound()), key(range.end_bound()))
        })
    }

    /// Keeps the rows whose text begins with `prefix`, byte for byte.
    pub fn starts_with<T: Text>(
        self,
        column: Column<V, T, impl IsWhole>,
        prefix: impl AsRef<str>,
    ) -> Self {
        let mut key = SortKey::new();
        if T::IS_OPTIONAL {
            key.push(&true);
        }
        key.push_text_prefix(prefix.as_ref().as_bytes());
        self.with(|search| search.starts_with(column.index, key))
    }

    /// Keeps the rows whose list, which has `#[index(each)]`, holds `item`.
    pub fn contains<T: 'static>(
        self,
        column: Column<V, T, impl IsEach>,
        item: impl IntoValue<T>,
    ) -> Self {
        let item = Self::sort_key(column.index, &item.into_value());
        self.with(|search| search.any_of(column.index, vec![item]))
    }

    /// Orders the rows by a field, and equal ones by their primary key. It replaces an earlier order.
    pub fn order_by<T: Ordered>(self, column: Column<V, T, impl IsWhole>) -> Self {
        self.with(|search| search.order_by(column.index, false))
    }

    /// The exact reverse of [`Find::order_by`].
    pub fn order_by_desc<T: Ordered>(self, column: Column<V, T, impl IsWhole>) -> Self {
        self.with(|search| search.order_by(column.index, true))
    }

    /// Begins after the page whose `next` is `cursor`, or with `None` at the first row.
    pub fn after(self, cursor: impl Into<Option<Cursor>>) -> Self {
        self.with(|search| search.after = cursor.into())
    }

    /// Passes over up to 100,000 rows. The store reads them all, so prefer [`Find::after`].
    pub fn offset(self, rows: usize) -> Self {
        self.with(|search| search.offset = rows)
    }

    /// How many rows a page has, or how many values [`Find::count_by`] gives: from 1 to 10,000. The
    /// default is 100.
    pub fn limit(self, rows: usize) -> Self {
        self.with(|search| search.limit = rows)
    }

    /// How many rows pass the filters, on all pages.
    pub fn count(self) -> TableCall<u64> {
        call(self.link, move |rows, table| Box::pin(self.search.count(rows, table)))
    }

    /// The exact sum of a field over the rows that pass the filters, on all pages. It is an error if
    /// the field's type cannot hold it.
    pub fn sum<T: Summable>(self, column: Column<V, T, impl IsWhole>) -> TableCall<T> {
        let column = column.index;
        call(self.link, move |rows, table| {
            Box::pin(async move {
                let total = self.search.sum(rows, table, column, T::add).await?;
                T::from_total(&total).ok_or_else(|| {
                    Error::encoding(format!(
                        "the sum of `{}` in {table} overflows `{}`; give the field a wider type",
                        table.row.shape.columns[column].name,
                        type_name::<T>()
                    ))
                })
            })
        })
    }

    /// A field's values, each with how many of the rows that pass the filters have it: the commonest
    /// first, and then in order, up to the limit. For `#[index(each)]`, it counts rows by item.
    pub fn count_by<T: Send + 'static>(
        self,
        column: Column<V, T, impl IsIndexed>,
    ) -> TableCall<Vec<(T, u64)>> {
        let column = column.index;
        call(self.link, move |rows, table| {
            Box::pin(async move {
                let counts = self.search.count_by(rows, table, column).await?.into_iter();
                counts.map(|(value, count)| Ok((owned(value)?, count))).collect()
            })
        })
    }
}

impl<V: Cached> IntoFuture for Find<V> {
    type Output = Paged<V>;
    type IntoFuture = TableCall<Paged<V>>;

    fn into_future(self) -> TableCall<Paged<V>> {
        call(self.link, move |rows, table| {
            Box::pin(async move {
                let Paged { items, next } = self.search.page(rows, table).await?;
                Ok(Paged { items: items.into_iter().map(owned).collect::<Result<_, _>>()?, next })
            })
        })
    }
}

impl<V> Clone for Find<V> {
    fn clone(&self) -> Self {
        Self { link: self.link.clone(), search: self.search.clone(), row: PhantomData }
    }
}

impl<V> fmt::Debug for Find<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Find").finish_non_exhaustive()
    }
}
