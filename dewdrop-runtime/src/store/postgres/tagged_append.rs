//! Sends queries, and appends with tags or conditions, as the arguments of `tags.sql`'s functions.

use std::sync::Arc;

use foldhash::HashMap;
use tokio_postgres::Row;
use tokio_postgres::types::Type;

use super::append::expected;
use super::statement::{Parameter, Statements, column};
use crate::clock::to_micros;
use crate::store::sql::signed;
use crate::store::tags::{LONGEST_LAG, TagIndex, TagQuery, kept_indexes};
use crate::store::{Append, EventData, SlotVersion, StoreError, category_of};

/// The arguments of `find_tagged`, which `append_tagged` starts with.
#[derive(Default)]
pub(super) struct QueryColumns<'a> {
    index_ids: Vec<i64>,
    prefixes: Vec<&'a str>,
    name_indexes: Vec<i32>,
    names: Vec<&'a str>,
    query_indexes: Vec<i32>,
    afters: Vec<i64>,
    limits: Vec<i32>,
    firsts: Vec<i32>,
    lasts: Vec<i32>,
    wanted: Vec<i64>,
}

/// A length, which is also the number of the last item of a SQL array.
fn count<T>(items: &[T]) -> i32 {
    items.len().try_into().unwrap_or(i32::MAX)
}

/// `$1, $2, ..` for a call with these parameters.
pub(super) fn placeholders(parameters: &[Parameter<'_>]) -> String {
    (1..=parameters.len()).map(|n| format!("${n}")).collect::<Vec<_>>().join(", ")
}

impl<'a> QueryColumns<'a> {
    pub(super) fn of(queries: impl IntoIterator<Item = &'a TagQuery>) -> Self {
        let mut columns = Self::default();
        for query in queries {
            let index = columns.number_of(&query.index);
            columns.query_indexes.push(index);
            columns.afters.push(signed(u64::from(query.after)));
            columns.limits.push(query.limit.try_into().unwrap_or(i32::MAX));
            columns.firsts.push(count(&columns.wanted) + 1);
            columns.wanted.extend(&query.tags);
            columns.lasts.push(count(&columns.wanted));
        }
        columns
    }

    /// Adds an index if it is new.
    fn number_of(&mut self, index: &'a TagIndex) -> i32 {
        if let Some(at) = self.index_ids.iter().position(|&id| id == index.id) {
            return count(&self.index_ids[..=at]);
        }
        self.index_ids.push(index.id);
        self.prefixes.push(&index.prefix);
        self.names.extend(index.types.iter().map(String::as_str));
        self.name_indexes.resize(self.names.len(), count(&self.index_ids));
        count(&self.index_ids)
    }

    pub(super) fn parameters(&self) -> [Parameter<'_>; 10] {
        [
            (&self.index_ids, Type::INT8_ARRAY),
            (&self.prefixes, Type::TEXT_ARRAY),
            (&self.name_indexes, Type::INT4_ARRAY),
            (&self.names, Type::TEXT_ARRAY),
            (&self.query_indexes, Type::INT4_ARRAY),
            (&self.afters, Type::INT8_ARRAY),
            (&self.limits, Type::INT4_ARRAY),
            (&self.firsts, Type::INT4_ARRAY),
            (&self.lasts, Type::INT4_ARRAY),
            (&self.wanted, Type::INT8_ARRAY),
        ]
    }
}

/// The rows of a group. Numbers count from 1, as in SQL.
#[derive(Default)]
struct Rows<'a> {
    counts: Vec<i64>,
    first_parts: Vec<i32>,
    /// Each with its append's number.
    parts: Vec<(i32, &'a Append)>,
    /// Each with its part's number, and its place among the new events of its stream and its append.
    events: Vec<(i32, i64, i64, &'a EventData)>,
    /// Each with its append's number, and its event's place in that.
    tags: Vec<(i32, i64, i64)>,
    /// Each with its part's number, its outcome, and when it is stored and expires.
    keys: Vec<(i32, &'a str, Option<&'a str>, i64, i64)>,
}

impl<'a> Rows<'a> {
    fn of(appends: &[&'a Append]) -> Self {
        let mut rows = Self::default();
        let mut added = HashMap::<&str, i64>::default();
        for (append, n) in appends.iter().zip(1..) {
            rows.first_parts.push(count(&rows.parts) + 1);
            let mut place = 0;
            for part in append.parts() {
                rows.parts.push((n, part));
                let number = count(&rows.parts);
                let offset = added.entry(&part.stream).or_default();
                for (_, event, tags) in part.own_events() {
                    (*offset, place) = (*offset + 1, place + 1);
                    rows.events.push((number, *offset, place, event));
                    let tags = tags.into_iter().flat_map(|tags| &tags.tags);
                    rows.tags.extend(tags.map(|&tag| (n, place, tag)));
                }
                rows.keys.extend(part.keys.iter().map(|key| {
                    let stored_at = to_micros(key.stored_at);
                    (number, &*key.key, Some(&*key.outcome), stored_at, to_micros(key.expires_at))
                }));
                let unused = part.unused_keys.iter();
                rows.keys
                    .extend(unused.map(|(key, now)| (number, &**key, None, to_micros(*now), 0)));
            }
            rows.counts.push(place);
        }
        rows
    }
}

/// Calls `append_tagged`, which waits for the log's lock.
pub(super) async fn run(
    on: &mut impl Statements,
    appends: &[Arc<Append>],
) -> Result<Vec<Row>, StoreError> {
    let appends: Vec<&Append> = appends.iter().map(AsRef::as_ref).collect();
    let numbered = || appends.iter().zip(1_i32..);
    let conditions: Vec<_> = numbered()
        .flat_map(|(append, n)| append.boundary.conditions.iter().map(move |query| (n, query)))
        .collect();
    let slots: Vec<_> =
        numbered().flat_map(|(append, n)| append.slots.iter().map(move |slot| (n, slot))).collect();
    let mut queries = QueryColumns::of(conditions.iter().map(|&(_, query)| query));
    let kept = kept_indexes(&appends);
    for (index, _) in &kept {
        queries.number_of(index);
    }
    let longest_lags = column(&queries.index_ids, |&id| {
        let &(_, is_written) = kept.iter().find(|(index, _)| index.id == id)?;
        Some(if is_written { 0 } else { signed(LONGEST_LAG) })
    });
    let Rows { counts, first_parts, parts, events, tags, keys } = Rows::of(&appends);
    let rest: [Parameter<'_>; 29] = [
        (&column(&conditions, |&(n, _)| n), Type::INT4_ARRAY),
        (&longest_lags, Type::INT8_ARRAY),
        (&counts, Type::INT8_ARRAY),
        (&first_parts, Type::INT4_ARRAY),
        (&column(&parts, |&(n, _)| n), Type::INT4_ARRAY),
        (&column(&parts, |&(_, part)| &*part.stream), Type::TEXT_ARRAY),
        (&column(&parts, |&(_, part)| category_of(&part.stream)), Type::TEXT_ARRAY),
        (&column(&parts, |&(_, part)| expected(part)), Type::INT8_ARRAY),
        (&column(&events, |&(part, ..)| part), Type::INT4_ARRAY),
        (&column(&events, |&(_, offset, ..)| offset), Type::INT8_ARRAY),
        (&column(&events, |&(.., place, _)| place), Type::INT8_ARRAY),
        (&column(&events, |&(.., event)| event.event_type()), Type::TEXT_ARRAY),
        (&column(&events, |&(.., event)| event.id()), Type::UUID_ARRAY),
        (&column(&events, |&(.., event)| event.timestamp()), Type::TIMESTAMPTZ_ARRAY),
        (&column(&events, |&(.., event)| event.payload()), Type::BYTEA_ARRAY),
        (&column(&events, |&(.., event)| event.metadata()), Type::BYTEA_ARRAY),
        (&column(&tags, |&(n, ..)| n), Type::INT4_ARRAY),
        (&column(&tags, |&(_, place, _)| place), Type::INT8_ARRAY),
        (&column(&tags, |&(.., tag)| tag), Type::INT8_ARRAY),
        (&column(&keys, |&(part, ..)| part), Type::INT4_ARRAY),
        (&column(&keys, |&(_, name, ..)| name), Type::TEXT_ARRAY),
        (&column(&keys, |&(_, _, outcome, ..)| outcome), Type::TEXT_ARRAY),
        (&column(&keys, |&(.., stored_at, _)| stored_at), Type::INT8_ARRAY),
        (&column(&keys, |&(.., expires_at)| expires_at), Type::INT8_ARRAY),
        (&column(&slots, |&(n, _)| n), Type::INT4_ARRAY),
        (&column(&slots, |&(_, slot)| &*slot.kind), Type::TEXT_ARRAY),
        (&column(&slots, |&(_, slot)| &slot.key), Type::TEXT_ARRAY),
        (&column(&slots, |_| signed(u64::from(SlotVersion::random()))), Type::INT8_ARRAY),
        (&column(&slots, |&(_, slot)| slot.data.as_deref()), Type::BYTEA_ARRAY),
    ];
    let parameters = [&queries.parameters()[..], &rest].concat();
    let schema = &on.database().schema;
    let sql = format!("SELECT {schema}.append_tagged({})", placeholders(&parameters));
    on.run(&sql, &parameters).await
}
