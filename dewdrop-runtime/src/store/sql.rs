//! What the SQL stores share.

use super::{Direction, LogRead};
use crate::error::Error;

const SCHEMA_VERSION: i64 = 1;

/// Each append with keys also removes up to this many expired ones for each key that it adds.
pub(super) const PURGED_PER_KEY: i64 = 2;

pub(super) fn check_schema_version(place: &str, found: Option<i64>) -> Result<(), Error> {
    match found {
        None | Some(SCHEMA_VERSION) => Ok(()),
        Some(found) => Err(Error::configuration(format!(
            "{place} has schema version {found}, and this program knows version {SCHEMA_VERSION}; \
             upgrade Dewdrop to open a newer store"
        ))),
    }
}

/// SQL integers are signed; a bound past their range is as good as the largest.
pub(super) fn signed(number: impl TryInto<i64>) -> i64 {
    number.try_into().unwrap_or(i64::MAX)
}

/// A read of the whole log, in the words of SQL.
pub(super) struct Selection<'a> {
    /// The events wanted have positions in `after + 1..=up_to`.
    pub after: i64,
    pub up_to: i64,
    pub order: &'static str,
    /// Pairs of an indexed column and a value. An event is wanted if it matches any.
    pub selectors: Vec<(&'static str, &'a str)>,
}

impl<'a> Selection<'a> {
    pub(super) fn of(read: &'a LogRead) -> Self {
        let from = signed(u64::from(read.from));
        let (after, up_to, order) = match read.direction {
            Direction::Forward => (from, i64::MAX, "ASC"),
            Direction::Backward => (0, from, "DESC"),
        };
        let filter = &read.filter;
        let selectors = [
            ("category", &filter.categories),
            ("type", &filter.event_types),
            ("stream", &filter.streams),
        ]
        .into_iter()
        .flat_map(|(column, values)| values.iter().map(move |value| (column, value.as_str())))
        .collect();
        Self { after, up_to, order, selectors }
    }
}
