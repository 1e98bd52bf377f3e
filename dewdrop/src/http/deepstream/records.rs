//! Records. Each is a stream, and each event holds the whole record after a write or a deletion.

use std::collections::BTreeMap;

use axum::http::HeaderMap;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::request::RecordAction;
use super::{BODY_BYTES, Refusal, Reply, raw};
use crate::__private::edge::{Call, Edge, Outside};
use crate::http::access::{Action, Tenant};
use crate::http::failure::Failure;
use crate::http::input::shallow;
use crate::{AnyEvent, Error, ErrorKind, ExpectedRevision};

const CATEGORY: &str = "_record";
const WRITTEN: &str = "dewdrop:RecordWritten";
const DELETED: &str = "dewdrop:RecordDeleted";
/// A write gives up once others have won this often in a row.
const ATTEMPTS: usize = 1000;

#[derive(Serialize, Deserialize)]
struct Written {
    version: u64,
    data: Box<RawValue>,
    /// What the write changed, unless that was all of it.
    path: Option<String>,
}

pub(super) async fn run(
    tenant: &Tenant,
    name: &str,
    action: RecordAction<'_>,
    headers: &HeaderMap,
    spent: &mut usize,
) -> Result<Reply, Refusal> {
    let (edge, metadata) = (&tenant.edge, &tenant.metadata(BTreeMap::new(), headers)?);
    let right = match action {
        RecordAction::Read | RecordAction::Head => Action::ReadRecord,
        RecordAction::Write { .. } => Action::WriteRecord,
        RecordAction::Delete => Action::DeleteRecord,
    };
    tenant.check(right, name)?;
    let mut last = None;
    for _ in 0..ATTEMPTS {
        last = last_event(edge, name, last).await?;
        let current =
            last.as_ref().filter(|event| event.event_type() == WRITTEN).map(decode).transpose()?;
        let (event_type, json) = match (&action, current) {
            (RecordAction::Head, current) => {
                return Ok(Reply::from([(
                    "version",
                    current.map_or_else(|| raw(&-1), |record| raw(&record.version)),
                )]));
            }
            (RecordAction::Read, Some(record)) => {
                return Ok(Reply::from([("version", raw(&record.version)), ("data", record.data)]));
            }
            (RecordAction::Read, None) => {
                return Err(Refusal {
                    event: "RECORD_NOT_FOUND",
                    message: format!("there is no record {name:?}"),
                    extra: Reply::new(),
                });
            }
            (RecordAction::Delete, None) => return Ok(Reply::new()),
            (RecordAction::Delete, Some(_)) => (DELETED, raw(&Reply::new())),
            (RecordAction::Write { data, path, version }, current) => {
                let (now, old) =
                    current.map_or((0, None), |record| (record.version, Some(record.data)));
                let next = now.saturating_add(1);
                if version.is_some_and(|version| version != next) {
                    let mut extra = Reply::from([("currentVersion", raw(&now))]);
                    // A conflict must not show a record to someone who may only write it.
                    extra.extend(
                        tenant
                            .allows(Action::ReadRecord, name)
                            .then(|| ("currentData", old.unwrap_or_else(|| raw(&Reply::new())))),
                    );
                    return Err(Refusal {
                        event: "VERSION_EXISTS",
                        message: format!("the next version is {next}"),
                        extra,
                    });
                }
                let data = path.as_ref().map_or_else(
                    || Ok((*data).to_owned()),
                    |path| path.set(old.as_deref(), data),
                )?;
                if shallow(data.get().as_bytes())?.len() > BODY_BYTES {
                    return Err(Failure::invalid(format!(
                        "a record has at most {BODY_BYTES} bytes"
                    ))
                    .into());
                }
                (
                    WRITTEN,
                    raw(&Written {
                        version: next,
                        data,
                        path: path.as_ref().map(|path| path.text.clone()),
                    }),
                )
            }
        };
        let outside = Outside { category: CATEGORY, id: name, event_type, notes: &[] };
        let draft =
            edge.draft_outside(Call { name, json: json.get().as_bytes(), metadata }, &outside)?;
        let expected = last
            .as_ref()
            .map_or(ExpectedRevision::NoStream, |event| ExpectedRevision::Exact(event.revision()));
        match edge.append(draft, expected).await {
            Err(error) if error.kind() == ErrorKind::Conflict => {}
            outcome => {
                *spent += json.get().len();
                return Ok(outcome.map(|_| Reply::new())?);
            }
        }
    }
    Err(Error::new(ErrorKind::Conflict, "other writers kept changing the record; try again").into())
}

fn decode(event: &AnyEvent) -> Result<Written, Error> {
    serde_json::from_slice(event.payload()).map_err(|cause| {
        Error::new(ErrorKind::Decoding, format!("cannot read the {event}: {cause}"))
    })
}

/// Streams are read forwards only, so this doubles its stride until it is past the end, and then
/// halves it. `known` is an event that was read before.
async fn last_event(
    edge: &Edge,
    name: &str,
    mut known: Option<AnyEvent>,
) -> Result<Option<AnyEvent>, Error> {
    let (mut stride, mut is_growing) = (1_u64, true);
    while stride > 0 {
        let revision = known.as_ref().map_or(0, |event| event.revision().saturating_add(stride));
        let found = edge.read(CATEGORY, name, revision, 1).await?.pop();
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
