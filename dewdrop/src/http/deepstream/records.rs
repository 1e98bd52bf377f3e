//! Records. Each is a stream, and each event holds the whole record after a write or a deletion.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::batch::RequestBatch;
use super::budget::Budget;
use super::request::RecordAction;
use super::{Refusal, Reply, raw};
use crate::__private::edge::{Call, Edge, OutsideEvent};
use crate::http::access::Action;
use crate::http::failure::Failure;
use crate::http::json;
use crate::{AnyEvent, Error, ErrorKind, ExpectedRevision};

pub(super) const RECORD_BYTES: usize = 1 << 20;
const CATEGORY: &str = "_record";
const WRITTEN: &str = "dewdrop:RecordWritten";
const DELETED: &str = "dewdrop:RecordDeleted";
/// A write gives up after this many conflicts in a row with other writers.
const ATTEMPTS: usize = 1000;

#[derive(Serialize, Deserialize)]
struct Written<'a> {
    version: u64,
    #[serde(borrow)]
    data: &'a RawValue,
    /// The path that the write changed, or `None` if it replaced the whole record.
    path: Option<String>,
}

/// What an item does, given the current record: reply at once, or store an event of this type.
enum RecordChange {
    Answer(Reply),
    Store(&'static str, Box<RawValue>),
}

pub(super) async fn run(
    batch: &mut RequestBatch<'_>,
    name: &str,
    action: RecordAction<'_>,
) -> Result<Reply, Refusal> {
    let caller = batch.caller;
    let edge = &batch.caller.edge;
    let metadata = &caller.metadata(BTreeMap::new(), batch.headers)?;
    let right = match action {
        RecordAction::Read | RecordAction::Head => Action::ReadRecord,
        RecordAction::Write { .. } => Action::WriteRecord,
        RecordAction::Delete => Action::DeleteRecord,
    };
    caller.check(right, name)?;
    for _ in 0..ATTEMPTS {
        batch.budget.check()?;
        let mut page = caller.shared.memory.pages.permit(caller.holder, 4 * RECORD_BYTES).await?;
        let known = batch.last_record.take().filter(|(other, _)| other == name);
        let last =
            last_event(edge, name, known.map_or(0, |(_, revision)| revision), &mut batch.budget)
                .await?;
        batch.last_record = last.as_ref().map(|event| (name.to_owned(), event.revision()));
        let current =
            last.as_ref().filter(|event| event.event_type() == WRITTEN).map(decode).transpose()?;
        let (event_type, json) = match decide(batch, name, &action, current)? {
            RecordChange::Answer(reply) => return Ok(reply),
            RecordChange::Store(event_type, json) => (event_type, json),
        };
        // The permit is set to the real size before the commit, which takes far longer than a read.
        // Most records are small.
        page.set(3 * json.get().len() + last.as_ref().map_or(0, |event| event.payload().len()));
        let outside = OutsideEvent { category: CATEGORY, id: name, event_type, notes: &[] };
        let draft =
            edge.draft_outside(Call { name, json: json.get().as_bytes(), metadata }, &outside)?;
        let expected = last
            .as_ref()
            .map_or(ExpectedRevision::NoStream, |event| ExpectedRevision::Exact(event.revision()));
        match edge.append(draft, expected, page).await {
            Err(error) if error.kind() == ErrorKind::Conflict => {}
            outcome => {
                batch.budget.output += json.get().len();
                return Ok(outcome.map(|_| Reply::new())?);
            }
        }
    }
    Err(Error::new(ErrorKind::Conflict, "other writers kept changing the record; try again").into())
}

fn decide(
    batch: &mut RequestBatch<'_>,
    name: &str,
    action: &RecordAction<'_>,
    current: Option<Written<'_>>,
) -> Result<RecordChange, Refusal> {
    let (now, old) = current.map_or((0, None), |record| (record.version, Some(record.data)));
    let (data, path, version) = match (action, old) {
        (RecordAction::Head, _) => {
            let version = if old.is_some() { raw(&now) } else { raw(&-1) };
            return Ok(RecordChange::Answer(Reply::from([("version", version)])));
        }
        (RecordAction::Read, Some(data)) => {
            let reply = Reply::from([("version", raw(&now)), ("data", data.to_owned())]);
            return Ok(RecordChange::Answer(reply));
        }
        (RecordAction::Read, None) => {
            let message = format!("there is no record {name:?}");
            return Err(Refusal::new("RECORD_NOT_FOUND", message, Reply::new()));
        }
        (RecordAction::Delete, None) => return Ok(RecordChange::Answer(Reply::new())),
        (RecordAction::Delete, Some(_)) => {
            return Ok(RecordChange::Store(DELETED, raw(&Reply::new())));
        }
        (RecordAction::Write { data, path, version }, _) => (data, path, version),
    };
    let next = now.saturating_add(1);
    if version.is_some_and(|version| version != next) {
        let mut extra = Reply::from([("currentVersion", raw(&now))]);
        // A conflict must not show a record to someone who may only write it.
        if batch.caller.allows(Action::ReadRecord, name) {
            extra.insert("currentData", old.map_or_else(|| raw(&Reply::new()), ToOwned::to_owned));
        }
        return Err(Refusal::new("VERSION_EXISTS", format!("the next version is {next}"), extra));
    }
    let changed = path.as_ref().map(|path| path.set(old, data, &mut batch.budget)).transpose()?;
    let record = changed.as_deref().unwrap_or(data.get());
    let data = match record.len() {
        ..=RECORD_BYTES => json::parse(record.as_bytes()),
        _ => Err(Failure::invalid(format!("a record has at most {RECORD_BYTES} bytes"))),
    };
    let data = data.inspect_err(|_| batch.budget.output += record.len())?;
    let path = path.as_ref().map(|path| path.text.clone());
    Ok(RecordChange::Store(WRITTEN, raw(&Written { version: next, data, path })))
}

fn decode(event: &AnyEvent) -> Result<Written<'_>, Error> {
    serde_json::from_slice(event.payload()).map_err(|cause| {
        Error::new(ErrorKind::Decoding, format!("cannot read the {event}: {cause}"))
    })
}

/// Finds a record's last event. Streams are read forwards only, so the search doubles its stride
/// until it is past the end, and then halves it. The stream has reached the revision `first`,
/// unless it is empty.
async fn last_event(
    edge: &Edge,
    name: &str,
    first: u64,
    budget: &mut Budget,
) -> Result<Option<AnyEvent>, Error> {
    let mut known = None::<AnyEvent>;
    let mut stride = 1_u64;
    let mut is_growing = true;
    while stride > 0 {
        let revision =
            known.as_ref().map_or(first, |event| event.revision().saturating_add(stride));
        let found = edge.read(CATEGORY, name, revision, 1).await?.0.pop();
        budget.effort += found.as_ref().map_or(0, |event| event.payload().len());
        is_growing &= found.is_some();
        stride = match (is_growing, &known) {
            (true, None) => 1,
            (true, Some(_)) => stride.saturating_mul(2),
            (false, _) => stride / 2,
        };
        known = found.or(known);
    }
    Ok(known)
}
