//! The task that stores whatever appends are waiting with one statement.

use std::collections::VecDeque;
use std::sync::Arc;

use foldhash::HashSet;
use tokio::sync::{mpsc, oneshot, watch};
use tokio_postgres::types::Type;
use tokio_util::sync::CancellationToken;

use super::database::{Database, Parameter};
use crate::clock::to_micros;
use crate::store::sql::signed;
use crate::store::{Append, Appended, ExpectedRevision, StoreError, category_of};

const QUEUE: usize = 4096;
const GROUP_APPENDS: usize = 512;
const GROUP_BYTES: usize = 8 << 20;

const WRONG_REVISION: i64 = -1;

type Outcome = Result<Appended, StoreError>;
type Job = (Arc<Append>, oneshot::Sender<Outcome>);

pub(super) struct Writer {
    jobs: mpsc::Sender<Job>,
    closing: CancellationToken,
    closed: CancellationToken,
}

impl Writer {
    /// `announcer` is told the position after each commit.
    pub(super) fn start(database: Arc<Database>, announcer: watch::Sender<u64>) -> Self {
        let (jobs, queue) = mpsc::channel(QUEUE);
        let writer =
            Self { jobs, closing: CancellationToken::new(), closed: CancellationToken::new() };
        let (closing, closed) = (writer.closing.clone(), writer.closed.clone().drop_guard());
        tokio::spawn(async move {
            serve(&database, queue, &announcer, &closing).await;
            drop(closed);
        });
        writer
    }

    pub(super) async fn append(&self, append: Arc<Append>) -> Outcome {
        let (caller, outcome) = oneshot::channel();
        self.jobs
            .send((append, caller))
            .await
            .map_err(|_| StoreError::Failed("the PostgreSQL store is closed".to_owned()))?;
        outcome.await.unwrap_or_else(|_| {
            Err(StoreError::OutcomeUnknown("the PostgreSQL writer has stopped".to_owned()))
        })
    }

    pub(super) async fn close(&self) {
        self.closing.cancel();
        self.closed.cancelled().await;
    }
}

async fn serve(
    database: &Database,
    mut queue: mpsc::Receiver<Job>,
    announcer: &watch::Sender<u64>,
    closing: &CancellationToken,
) {
    let parameters: Vec<_> = (1..=16).map(|number| format!("${number}")).collect();
    let sql = format!("SELECT {}.append({})", database.schema, parameters.join(", "));
    let mut waiting = VecDeque::new();
    loop {
        if waiting.is_empty() {
            let first = closing.run_until_cancelled(queue.recv()).await.unwrap_or_else(|| {
                queue.close();
                queue.try_recv().ok()
            });
            let Some(first) = first else { return };
            waiting.push_back(first);
        }
        while waiting.len() < GROUP_APPENDS
            && let Ok(job) = queue.try_recv()
        {
            waiting.push_back(job);
        }
        let (appends, callers): (Vec<_>, Vec<_>) = take_group(&mut waiting).into_iter().unzip();
        let outcomes = store(database, &sql, &appends)
            .await
            .unwrap_or_else(|error| vec![Err(error); appends.len()]);
        if let Some(&last) =
            outcomes.iter().flatten().filter_map(|appended| appended.positions.last()).max()
        {
            announcer.send_replace(last.into());
        }
        for (caller, outcome) in callers.into_iter().zip(outcomes) {
            // The caller may have given up.
            let _ = caller.send(outcome);
        }
    }
}

/// Takes the first append of each stream, up to the size of a group.
fn take_group(waiting: &mut VecDeque<Job>) -> Vec<Job> {
    let (mut streams, mut size, mut group) =
        (HashSet::default(), 0, Vec::with_capacity(waiting.len()));
    for job in std::mem::take(waiting) {
        if size < GROUP_BYTES && streams.insert(Arc::clone(&job.0.stream)) {
            size += job.0.size();
            group.push(job);
        } else {
            waiting.push_back(job);
        }
    }
    group
}

async fn store(
    database: &Database,
    sql: &str,
    appends: &[Arc<Append>],
) -> Result<Vec<Outcome>, StoreError> {
    fn column<R, T>(rows: &[R], value: impl Fn(&R) -> T) -> Vec<T> {
        rows.iter().map(value).collect()
    }
    let appends: Vec<&Append> = appends.iter().map(AsRef::as_ref).collect();
    let numbered = || appends.iter().zip(1_i32..);
    let events: Vec<_> = numbered()
        .flat_map(|(append, n)| {
            append.events.iter().zip(1_i64..).map(move |(event, place)| (n, place, event))
        })
        .collect();
    let keys: Vec<_> =
        numbered().flat_map(|(append, n)| append.keys.iter().map(move |key| (n, key))).collect();
    let expected = |append: &&Append| match append.expected {
        ExpectedRevision::Any => None,
        ExpectedRevision::NoStream => Some(-1),
        ExpectedRevision::Exact(revision) => Some(signed(revision)),
    };
    let parameters: [Parameter<'_>; 16] = [
        (&column(&appends, |&append| &*append.stream), Type::TEXT_ARRAY),
        (&column(&appends, |&append| category_of(&append.stream)), Type::TEXT_ARRAY),
        (&column(&appends, expected), Type::INT8_ARRAY),
        (&column(&appends, |append| signed(append.events.len())), Type::INT8_ARRAY),
        (&column(&events, |&(n, ..)| n), Type::INT4_ARRAY),
        (&column(&events, |&(_, place, _)| place), Type::INT8_ARRAY),
        (&column(&events, |&(.., event)| event.event_type()), Type::TEXT_ARRAY),
        (&column(&events, |&(.., event)| event.id()), Type::UUID_ARRAY),
        (&column(&events, |&(.., event)| event.time()), Type::TIMESTAMPTZ_ARRAY),
        (&column(&events, |&(.., event)| event.payload()), Type::BYTEA_ARRAY),
        (&column(&events, |&(.., event)| event.metadata()), Type::BYTEA_ARRAY),
        (&column(&keys, |&(n, _)| n), Type::INT4_ARRAY),
        (&column(&keys, |&(_, key)| key.key.as_str()), Type::TEXT_ARRAY),
        (&column(&keys, |&(_, key)| key.outcome.as_str()), Type::TEXT_ARRAY),
        (&column(&keys, |&(_, key)| to_micros(key.stored_at)), Type::INT8_ARRAY),
        (&column(&keys, |&(_, key)| to_micros(key.expires_at)), Type::INT8_ARRAY),
    ];
    let rows = database.write(sql, &parameters).await?;
    let numbers = rows
        .first()
        .and_then(|row| row.try_get::<_, Vec<i64>>(0).ok())
        .filter(|numbers| numbers.len() == 2 * appends.len());
    let numbers = numbers.ok_or_else(|| {
        StoreError::OutcomeUnknown(format!(
            "the append function on {} gave a strange result",
            database.place()
        ))
    })?;
    let (revisions, heads) = numbers.split_at(appends.len());
    let outcome = |(append, (&revision, &head)): (&&Append, (&i64, &i64))| {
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
