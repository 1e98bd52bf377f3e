//! What the SQL stores share.

use std::sync::Arc;

use super::session::NameColumn;
use super::{Direction, LogRead};
use crate::error::{Error, ErrorKind};

/// A store is made at version 1, and is raised to this when it gets keys for personal values.
pub(super) const SCHEMA_VERSION: i64 = 2;

/// Each append with keys also removes up to this many expired ones for each key that it adds.
pub(super) const PURGED_PER_KEY: i64 = 2;

pub(super) fn check_schema_version(place: &str, found: Option<i64>) -> Result<(), Error> {
    match found {
        None | Some(1..=SCHEMA_VERSION) => Ok(()),
        Some(found) => Err(Error::configuration(format!(
            "{place} has schema version {found}, and this program knows version {SCHEMA_VERSION}; \
             upgrade Dewdrop to open a newer store"
        ))),
    }
}

pub(super) fn no_store(place: &str) -> Error {
    Error::new(ErrorKind::NotFound, format!("there is no Dewdrop store in {place}; check the URL"))
}

/// SQL integers are signed; a bound past their range is as good as the largest.
pub(super) fn signed(number: impl TryInto<i64>) -> i64 {
    number.try_into().unwrap_or(i64::MAX)
}

/// With more categories, types and streams than this in a filter, one scan is cheaper than merging
/// their indexes.
const MOST_SELECTORS: usize = 100;

pub(super) const EVENT_COLUMNS: &str = "position, stream, revision, type, id, time, data, metadata";

/// A read of the whole log, in SQL that both stores take.
pub(super) struct LogQuery<'a> {
    pub sql: String,
    /// Parameters 1 and 2: events come from the positions `after + 1..=up_to`. Parameter 3 is the
    /// limit.
    pub after: i64,
    pub up_to: i64,

    /// The parameters from 4 on.
    pub names: Vec<&'a str>,
}

impl<'a> LogQuery<'a> {
    /// `sigil` is what a numbered parameter starts with.
    pub(super) fn new(read: &'a LogRead, table: &str, sigil: char) -> Self {
        let from = signed(u64::from(read.from));
        let (after, up_to, direction) = match read.direction {
            Direction::Forward => (from, i64::MAX, "ASC"),
            Direction::Backward => (0, from, "DESC"),
        };
        let filter = &read.filter;
        let columns = [
            ("category", &filter.categories),
            ("type", &filter.event_types),
            ("stream", &filter.streams),
        ];
        let mut selectors = Vec::new();
        let mut names = Vec::new();
        for (column, values) in columns.into_iter().filter(|_| !filter.everything) {
            for value in values {
                names.push(value.as_str());
                selectors.push((column, format!("{sigil}{}", names.len() + 3)));
            }
        }
        let range = format!("position > {sigil}1 AND position <= {sigil}2");
        // A planner that cannot see the limit follows the index, even with no statistics.
        let limit = format!("LIMIT (SELECT {sigil}3)");
        let in_order =
            |condition: &str| format!("{condition} ORDER BY position {direction} {limit}");
        let selected = |(column, name): &(&str, String)| match *column {
            // The stream's own index is by revision, so `after` is turned into one.
            "stream" => format!(
                "stream = {name} AND {range} AND revision > coalesce((SELECT revision FROM {table} \
                 WHERE {sigil}1 > 0 AND stream = {name} AND position + 0 <= {sigil}1 ORDER BY revision DESC LIMIT 1), -1) \
                 ORDER BY revision {direction} {limit}"
            ),
            _ => in_order(&format!("{column} = {name} AND {range}")),
        };
        let unindexed = |column| match sigil {
            '?' => format!("+{column}"),
            _ => format!("{column} || ''"),
        };
        let selection = match selectors.as_slice() {
            [] => in_order(&format!("{} AND {range}", filter.everything)),
            many if many.len() > MOST_SELECTORS || (read.is_dense && sigil == '?') => {
                let lists = many.chunk_by(|a, b| a.0 == b.0).map(|same| {
                    let names: Vec<_> = same.iter().map(|(_, name)| name.as_str()).collect();
                    format!("{} IN ({})", unindexed(same[0].0), names.join(", "))
                });
                in_order(&format!("({}) AND {range}", lists.collect::<Vec<_>>().join(" OR ")))
            }
            [only] => selected(only),
            several => {
                let part = |selector| {
                    format!(
                        "SELECT position FROM (SELECT position FROM {table} WHERE {}) part",
                        selected(selector)
                    )
                };
                let union = several.iter().map(part).collect::<Vec<_>>().join(" UNION ");
                in_order(&format!("position IN ({union} ORDER BY 1 {direction} {limit})"))
            }
        };
        let sql = format!("SELECT {EVENT_COLUMNS} FROM {table} WHERE {selection}");
        Self { sql, after, up_to, names }
    }
}

/// The query of `Database::names`. Parameter 1 is the prefix, and parameter 2 the limit.
pub(super) fn names_query(column: NameColumn, table: &str, sigil: char) -> String {
    let column = column.as_sql();
    let has_prefix = format!("substr(name, 1, length({sigil}1)) = {sigil}1");
    format!(
        "WITH RECURSIVE names(name) AS (\
           SELECT min({column}) FROM {table} WHERE {column} >= {sigil}1 UNION ALL \
           SELECT (SELECT min({column}) FROM {table} WHERE {column} > name) FROM names WHERE {has_prefix}) \
         SELECT name FROM names WHERE {has_prefix} LIMIT {sigil}2"
    )
}

/// Shares one allocation among neighbouring rows that repeat a name.
#[derive(Default)]
pub(super) struct Repeated(Arc<str>);

impl Repeated {
    pub(super) fn share(&mut self, name: &str) -> Arc<str> {
        if *self.0 != *name {
            self.0 = name.into();
        }
        Arc::clone(&self.0)
    }
}
