//! Calls the schema's append functions, and reads their result.

use std::sync::Arc;

use tokio_postgres::Row;
use tokio_postgres::types::Type;
use uuid::Uuid;

use super::database::Database;
use super::statement::{Parameter, Statements, column};
use crate::clock::to_micros;
use crate::store::sql::signed;
use crate::store::tail::SeenEvent;
use crate::store::{
    Append, Appended, EventData, ExpectedRevision, SlotVersion, StoreError, category_of,
};

const WRONG_REVISION: i64 = -1;
const CONDITION_FAILED: i64 = -3;
const UNINDEXED: i64 = -4;
/// An expected revision that no stream is ever at.
const NO_REVISION: i64 = -2;

pub(super) type AppendResult = Result<Appended, StoreError>;

/// What a statement does if another transaction has the log's lock.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum IfLocked {
    Wait,
    GiveUp,
}

/// Stores appends to different streams in one statement, which waits for the log's lock.
pub(super) async fn store(
    on: &mut impl Statements,
    appends: &[Arc<Append>],
) -> Result<Vec<AppendResult>, StoreError> {
    try_store(on, appends, IfLocked::Wait).await?.ok_or_else(|| strange_result(on.database()))
}

/// `None` if the statement has given up. One with tags or conditions never does.
pub(super) async fn try_store(
    on: &mut impl Statements,
    appends: &[Arc<Append>],
    if_locked: IfLocked,
) -> Result<Option<Vec<AppendResult>>, StoreError> {
    let schema = on.database().schema.clone();
    let lock = on.database().log_lock;
    let select = |call: String| match if_locked {
        IfLocked::Wait => format!("SELECT {schema}.{call}"),
        IfLocked::GiveUp => {
            format!("SELECT CASE WHEN pg_try_advisory_xact_lock({lock}) THEN {schema}.{call} END")
        }
    };
    let rows = match appends {
        _ if appends.iter().any(|append| !append.boundary.is_empty()) => {
            Box::pin(super::tagged_append::run(on, appends)).await?
        }
        [only]
            if only.checked_keys().next().is_none()
                && only.slots.is_empty()
                && only.events.len() == 1 =>
        {
            let sql = select("append_one($1, $2, $3, $4, $5, $6, $7, $8)".to_owned());
            run_with_one(on, &sql, only, &only.events[0]).await?
        }
        _ => {
            let mut sql = select(format!("append({})", arguments(&schema, appends)));
            if appends.iter().any(|append| !append.slots.is_empty()) {
                // The slots go in beside the function, so that a schema of format 1 needs no change.
                sql = format!(
                    "WITH appended(result) AS ({sql}), created AS (\
                       INSERT INTO {schema}.dewdrop_slots SELECT kind, key, version, data \
                       FROM appended, unnest({SLOTS}) AS slot(n, kind, key, version, data) \
                       WHERE result[cardinality($1) + n] >= 0 ON CONFLICT DO NOTHING) \
                     SELECT result FROM appended"
                );
            }
            run_with_group(on, &sql, appends, None).await?
        }
    };
    results(on.database(), appends, &rows)
}

/// Puts the appends in `dewdrop_staged`, as the group `id`.
pub(super) async fn stage(
    on: &mut impl Statements,
    appends: &[Arc<Append>],
    id: Uuid,
) -> Result<(), StoreError> {
    let schema = &on.database().schema;
    let arguments = arguments(schema, appends);
    let sql = format!("INSERT INTO {schema}.dewdrop_staged VALUES ({arguments}, {SLOTS}, $25)");
    run_with_group(on, &sql, appends, Some(id)).await.map(drop)
}

fn strange_result(database: &Database) -> StoreError {
    let place = database.place();
    StoreError::OutcomeUnknown(format!("the append function on {place} gave a strange result"))
}

/// Reads what an append function gave, in the first column. `None` for a null.
pub(super) fn results(
    database: &Database,
    appends: &[Arc<Append>],
    rows: &[Row],
) -> Result<Option<Vec<AppendResult>>, StoreError> {
    let numbers = match rows.first().map(|row| row.try_get::<_, Option<Vec<i64>>>(0)) {
        Some(Ok(None)) => return Ok(None),
        Some(Ok(Some(numbers))) if numbers.len() == 2 * appends.len() => numbers,
        _ => return Err(strange_result(database)),
    };
    let (revisions, heads) = numbers.split_at(appends.len());
    let result = |(append, (&revision, &head)): (&Arc<Append>, (&i64, &i64))| {
        let actual = u64::try_from(revision).ok();
        match u64::try_from(head) {
            Ok(head) => Ok(Appended::following(
                head,
                actual.map_or(0, |actual| actual + 1),
                append.all_events().count(),
            )),
            Err(_) if head == CONDITION_FAILED => Err(StoreError::ConditionFailed),
            Err(_) if head == UNINDEXED => Err(StoreError::Unindexed),
            // If the revision was right, `arguments` has found a key.
            Err(_) if head == WRONG_REVISION && append.expected.check(actual).is_err() => {
                Err(StoreError::WrongRevision { actual })
            }
            Err(_) => Err(StoreError::DuplicateKey),
        }
    };
    Ok(Some(appends.iter().zip(revisions.iter().zip(heads)).map(result).collect()))
}

/// The last event of an append that was stored, if it had any.
pub(super) fn last_event(append: &Append, appended: &Appended) -> Option<SeenEvent> {
    let id = append.parts().filter_map(|part| part.events.last()).last()?.id();
    Some(SeenEvent { position: *appended.positions.last()?, id })
}

pub(super) fn expected(append: &Append) -> Option<i64> {
    match append.expected {
        ExpectedRevision::Any => None,
        ExpectedRevision::NoStream => Some(-1),
        ExpectedRevision::Exact(revision) => Some(signed(revision)),
    }
}

async fn run_with_one(
    on: &mut impl Statements,
    sql: &str,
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
    on.run(sql, &parameters).await
}

/// The parameters of [`run_with_group`] that have the slots.
const SLOTS: &str = "$17, $18, $19, $20, $21";

/// The arguments of the function `append`, from the parameters of [`run_with_group`].
fn arguments(schema: &str, appends: &[Arc<Append>]) -> String {
    let mut expected = "$3".to_owned();
    // The function knows only keys that it stores, so an append with a used one is made to fail.
    if appends.iter().any(|append| !append.unused_keys.is_empty()) {
        expected = format!(
            "ARRAY(SELECT CASE WHEN n = ANY (ARRAY(\
               SELECT k.n FROM unnest($22, $23, $24) AS k(n, name, now) WHERE (\
                 SELECT expires_at FROM {schema}.dewdrop_keys WHERE stream = $1[k.n] AND key = k.name) > k.now)) \
             THEN {NO_REVISION} ELSE revision END FROM unnest($3) WITH ORDINALITY AS e(revision, n))"
        );
    }
    format!("$1, $2, {expected}, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15, $16")
}

async fn run_with_group(
    on: &mut impl Statements,
    sql: &str,
    appends: &[Arc<Append>],
    id: Option<Uuid>,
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
    let unused: Vec<_> = numbered()
        .flat_map(|(append, n)| append.unused_keys.iter().map(move |key| (n, key)))
        .collect();
    let parameters: [Parameter<'_>; 25] = [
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
        (&column(&unused, |&(n, _)| n), Type::INT4_ARRAY),
        (&column(&unused, |&(_, (key, _))| key), Type::TEXT_ARRAY),
        (&column(&unused, |&(_, (_, now))| to_micros(*now)), Type::INT8_ARRAY),
        (&id, Type::UUID),
    ];
    on.run(sql, &parameters).await
}
