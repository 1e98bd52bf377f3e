//! A search, and how it becomes reads of the store's tables.

mod filters;
mod page;
pub(super) mod read;
mod totals;

use std::ops::Bound;

use super::layout::{Key, shortened};
use crate::error::Error;
use crate::limits::{FILTER_VALUES, FILTERS};
use crate::message::paged::{Cursor, DEFAULT_LIMIT};
use crate::message::sort_key::SortKey;

/// What a `Find` has been told. Columns are those of the row's type.
#[derive(Clone)]
pub(super) struct Search {
    filters: Vec<(usize, Filter)>,
    /// The first step that was wrong.
    problem: Option<Error>,
    order: Option<usize>,
    is_descending: bool,
    pub after: Option<Cursor>,
    pub offset: usize,
    pub limit: usize,
}

/// A bound is a whole sort key, or lies between two.
#[derive(Clone)]
enum Filter {
    AnyOf(Vec<Key>),
    AtLeast(Vec<u8>),
    Below(Vec<u8>),
}

impl Default for Search {
    fn default() -> Self {
        Self {
            filters: Vec::new(),
            problem: None,
            order: None,
            is_descending: false,
            after: None,
            offset: 0,
            limit: DEFAULT_LIMIT,
        }
    }
}

impl Search {
    fn add(&mut self, column: usize, filter: Result<Filter, Error>) {
        let too_many = || {
            Error::invalid(format!(
                "a search takes up to {FILTERS} filters; combine some with `any_of`"
            ))
        };
        match filter {
            Ok(filter) if self.filters.len() < FILTERS => self.filters.push((column, filter)),
            Ok(_) => drop(self.problem.get_or_insert_with(too_many)),
            Err(error) => drop(self.problem.get_or_insert(error)),
        }
    }

    pub(super) fn any_of(&mut self, column: usize, values: Vec<SortKey>) {
        if values.len() > FILTER_VALUES {
            let message = format!("`any_of` takes up to {FILTER_VALUES} values; pass fewer");
            return self.add(column, Err(Error::invalid(message)));
        }
        let values = values.into_iter().filter(|value| !value.has_nan());
        let values = values.map(|value| value.into_bytes().map(shortened));
        self.add(column, values.collect::<Result<_, _>>().map(Filter::AnyOf));
    }

    pub(super) fn range(&mut self, column: usize, start: Bound<SortKey>, end: Bound<SortKey>) {
        // No sort key begins with another, so this lies between a key and the next.
        let past = |key: SortKey| key.into_bytes().map(|bytes| [&bytes[..], &[0]].concat());
        for (bound, is_start) in [(start, true), (end, false)] {
            let filter = match (bound, is_start) {
                (Bound::Unbounded, _) => continue,
                (Bound::Included(key) | Bound::Excluded(key), _) if key.has_nan() => {
                    Ok(Filter::AnyOf(Vec::new()))
                }
                (Bound::Included(key), true) => key.into_bytes().map(Filter::AtLeast),
                (Bound::Excluded(key), true) => past(key).map(Filter::AtLeast),
                (Bound::Included(key), false) => past(key).map(Filter::Below),
                (Bound::Excluded(key), false) => key.into_bytes().map(Filter::Below),
            };
            self.add(column, filter);
        }
    }

    pub(super) fn starts_with(&mut self, column: usize, prefix: SortKey) {
        let prefix = prefix.into_bytes();
        self.add(column, prefix.clone().map(Filter::AtLeast));
        self.add(column, prefix.map(|prefix| Filter::Below([&prefix[..], &[0xff]].concat())));
    }

    pub(super) fn order_by(&mut self, column: usize, is_descending: bool) {
        self.order = Some(column);
        self.is_descending = is_descending;
    }
}
