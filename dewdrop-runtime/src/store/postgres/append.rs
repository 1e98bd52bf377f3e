//! Calls the schema's append functions, and reads their result.

use std::sync::Arc;

use tokio_postgres::Row;
use tokio_postgres::types::Type;

use super::statement::{Parameter, Statements, column};
use crate::clock::to_micros;
use crate::store::sql::signed;
use crate::store::tail::SeenEvent;
use crate::store::{
    Append, Appended, EventData, ExpectedRevision, SlotVersion, StoreError, category_of,
};

const WRONG_REVISION: i64 = -1;

pub(super) type Outcome = Result<Appended, StoreError>;

/// Stores appends to different streams in one statement.
pub(super) async fn store(
    on: &mut impl Statements,
    appends: &[Arc<Append>],
) -> Result<Vec<Outcome>, StoreError> {
    let rows = match appends {
        [only] if only.keys.is_empty() && only.slots.is_empty() && only.events.len() == 1 => {
            store_one(on, only, &only.events[0]).await?
        }
        _ => store_many(on, appends).await?,
    };
    let numbers = rows.first().and_then(|row| row.try_get::<_, Vec<i64>>(0).ok());
    let numbers = numbers.filter(|numbers| numbers.len() == 2 * appends.len());
    let numbers = numbers.ok_or_else(|| {
        StoreError::OutcomeUnknown(format!(
            "the append function on {} gave a strange result",
            on.database().place()
        ))
    })?;
    let (revisions, heads) = numbers.split_at(appends.len());
    let outcome = |(append, (&revision, &head)): (&Arc<Append>, (&i64, &i64))| {
        let actual = u64::try_from(revision).ok();
        match u64::try_from(head) {
            Ok(head) => Ok(Appended::following(
                head,
                actual.map_or(0, |actual| actual + 1),
                append.events.len(),
            )),
            Err(_) if head == WRONG_REVISION => Err(StoreError::WrongRevision { actual }),
            Err(_) => Err(StoreError::DuplicateKey),
        }
    };
    Ok(appends.iter().zip(revisions.iter().zip(heads)).map(outcome).collect())
}

/// The last event of an append that was stored, if it had any.
pub(super) fn last_event(append: &Append, appended: &Appended) -> Option<SeenEvent> {
    Some(SeenEvent { position: *appended.positions.last()?, id: append.events.last()?.id() })
}

fn expected(append: &Append) -> Option<i64> {
    match append.expected {
        ExpectedRevision::Any => None,
        ExpectedRevision::NoStream => Some(-1),
        ExpectedRevision::Exact(revision) => Some(signed(revision)),
    }
}

async fn store_one(
    on: &mut impl Statements,
    append: &Append,
    event: &EventData,
) -> Result<Vec<Row>, StoreError> {
    let parameters: [Parameter<'_>; 8] = [
        (&&*append.stream, Type::TEXT),
        (&category_of(&append.stream), Type::TEXT),
        (&expected(append), Type::INT8),
        (&event.event_type(), Type::TEXT),
        (&event.id(), Type::UUID),
        (&event.timestamp(), Type::TIMESTAMPTZ),
        (&event.payload(), Type::BYTEA),
        (&event.metadata(), Type::BYTEA),
    ];
    let schema = &on.database().schema;
    let sql = format!("SELECT {schema}.append_one($1, $2, $3, $4, $5, $6, $7, $8)");
    on.run(&sql, &parameters).await
}

async fn store_many(
    on: &mut impl Statements,
    appends: &[Arc<Append>],
) -> Result<Vec<Row>, StoreError> {
    let appends: Vec<&Append> = appends.iter().map(AsRef::as_ref).collect();
    let numbered = || appends.iter().zip(1_i32..);
    let events: Vec<_> = numbered()
        .flat_map(|(append, n)| {
            append.events.iter().zip(1_i64..).map(move |(event, place)| (n, place, event))
        })
        .collect();
    let keys: Vec<_> =
        numbered().flat_map(|(append, n)| append.keys.iter().map(move |key| (n, key))).collect();
    let slots: Vec<_> =
        numbered().flat_map(|(append, n)| append.slots.iter().map(move |slot| (n, slot))).collect();
    let parameters: [Parameter<'_>; 21] = [
        (&column(&appends, |&append| &*append.stream), Type::TEXT_ARRAY),
        (&column(&appends, |&append| category_of(&append.stream)), Type::TEXT_ARRAY),
        (&column(&appends, |append| expected(append)), Type::INT8_ARRAY),
        (&column(&appends, |append| signed(append.events.len())), Type::INT8_ARRAY),
        (&column(&events, |&(n, ..)| n), Type::INT4_ARRAY),
        (&column(&events, |&(_, place, _)| place), Type::INT8_ARRAY),
        (&column(&events, |&(.., event)| event.event_type()), Type::TEXT_ARRAY),
        (&column(&events, |&(.., event)| event.id()), Type::UUID_ARRAY),
        (&column(&events, |&(.., event)| event.timestamp()), Type::TIMESTAMPTZ_ARRAY),
        (&column(&events, |&(.., event)| event.payload()), Type::BYTEA_ARRAY),
        (&column(&events, |&(.., event)| event.metadata()), Type::BYTEA_ARRAY),
        (&column(&keys, |&(n, _)| n), Type::INT4_ARRAY),
        (&column(&keys, |&(_, key)| key.key.as_str()), Type::TEXT_ARRAY),
        (&column(&keys, |&(_, key)| key.outcome.as_str()), Type::TEXT_ARRAY),
        (&column(&keys, |&(_, key)| to_micros(key.stored_at)), Type::INT8_ARRAY),
        (&column(&keys, |&(_, key)| to_micros(key.expires_at)), Type::INT8_ARRAY),
        (&column(&slots, |&(n, _)| n), Type::INT4_ARRAY),
        (&column(&slots, |&(_, slot)| &*slot.kind), Type::TEXT_ARRAY),
        (&column(&slots, |&(_, slot)| &slot.key), Type::TEXT_ARRAY),
        (&column(&slots, |_| signed(u64::from(SlotVersion::random()))), Type::INT8_ARRAY),
        (&column(&slots, |&(_, slot)| slot.data.as_deref()), Type::BYTEA_ARRAY),
    ];
    let arguments = "$1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15, $16";
    let schema = &on.database().schema;
    let call = format!("SELECT {schema}.append({arguments})");
    if slots.is_empty() {
        return on.run(&call, &parameters[..16]).await;
    }
    // The slots go in beside the function, so that a schema of format 1 needs no change.
    let sql = format!(
        "WITH appended(result) AS ({call}), created AS (\
           INSERT INTO {schema}.dewdrop_slots SELECT kind, key, version, data \
           FROM appended, unnest($17, $18, $19, $20, $21) AS slot(n, kind, key, version, data) \
           WHERE result[cardinality($1) + n] >= 0 ON CONFLICT DO NOTHING) \
         SELECT result FROM appended"
    );
    on.run(&sql, &parameters).await
}
