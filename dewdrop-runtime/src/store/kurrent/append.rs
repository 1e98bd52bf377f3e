//! Appends, with keys, in terms of the server's own record numbers.

use std::num::NonZeroUsize;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use eventstore::{StreamPosition, StreamState};
use lru::LruCache;
use uuid::Uuid;

use super::client::Server;
use super::record::{self, Extra, KEYS_TYPE, Key};
use super::shared::{self, KeysTail};
use super::stream;
use crate::backoff::Backoff;
use crate::clock::{Micros, from_micros, to_micros};
use crate::message::Position;
use crate::message::fields::hash;
use crate::store::{Append, Appended, Direction, EventData, ExpectedRevision, StoreError};

const REMEMBERED_STREAMS: NonZeroUsize = NonZeroUsize::new(10_000).unwrap();

/// An append that expects any revision loses to other nodes this often at most.
const ATTEMPTS: usize = 100;

/// The end of a stream.
#[derive(Clone, Copy, Default)]
struct Tail {
    /// The server's number for its last record.
    last: Option<u64>,
    /// How many of its records hold only keys.
    skipped: u64,
    /// The time of its last record.
    time: Micros,
    /// Whether its last event shows that Java uses it too.
    is_shared: bool,
}

impl Tail {
    fn revision(self) -> Option<u64> {
        self.last?.checked_sub(self.skipped)
    }
}

pub(super) struct Appender {
    /// Streams that we last saw end with an event, which saves a read before the next append.
    tails: parking_lot::Mutex<LruCache<Arc<str>, Tail>>,
    /// Appends that expect any revision take turns, by a hash of their stream.
    turns: [tokio::sync::Mutex<()>; 32],
}

impl Appender {
    pub(super) fn new() -> Self {
        let mut tails = LruCache::unbounded();
        tails.resize(REMEMBERED_STREAMS);
        Self { tails: parking_lot::Mutex::new(tails), turns: Default::default() }
    }

    pub(super) async fn append(
        &self,
        server: &Server,
        append: &Append,
    ) -> Result<Appended, StoreError> {
        let _turn = match append.expected {
            ExpectedRevision::Any => Some(
                self.turns[hash(append.stream.as_bytes()) as usize % self.turns.len()].lock().await,
            ),
            _ => None,
        };
        // A guess is safe, since the server refuses the append unless it is right.
        let remembered = self.tails.lock().pop(&append.stream);
        let guess =
            remembered.or((append.expected == ExpectedRevision::NoStream).then(Tail::default));
        let mut guess = guess.filter(|tail| append.expected.check(tail.revision()).is_ok());
        let mut backoff = Backoff::new(Duration::from_millis(1), Duration::from_millis(32));
        for attempt in 0..ATTEMPTS {
            let tail = match guess.take() {
                Some(tail) => tail,
                None => check_tail(server, append).await?,
            };
            let outcome = if (append.is_shared || tail.is_shared) && !append.keys.is_empty() {
                self.append_to_shared(server, append).await
            } else {
                self.append_at(server, append, tail).await
            };
            match outcome {
                Err(StoreError::WrongRevision { .. }) if attempt > 0 => backoff.pause().await,
                Err(StoreError::WrongRevision { .. }) => {}
                outcome => return outcome,
            }
        }
        Err(StoreError::Failed(format!("other writers kept changing {:?}; retry", append.stream)))
    }

    async fn append_to_shared(
        &self,
        server: &Server,
        append: &Append,
    ) -> Result<Appended, StoreError> {
        let keys = KeysTail::read(server, append).await?;
        let tail = check_tail(server, append).await?;
        keys.add(server, append, tail.last).await?;
        if append.events.is_empty() {
            return Ok(Appended::new(append.expected.check(tail.revision())?, []));
        }
        self.append_at(server, append, tail).await
    }

    async fn append_at(
        &self,
        server: &Server,
        append: &Append,
        tail: Tail,
    ) -> Result<Appended, StoreError> {
        let next_revision = append.expected.check(tail.revision())?;
        let mut keys = append.keys.iter().map(Key::of).collect::<Vec<_>>();
        let mut skipped = tail.skipped;
        let keys_only;
        let events = match (append.events.as_slice(), append.keys.first()) {
            ([], None) => return Ok(Appended::new(next_revision, [])),
            ([], Some(_)) => {
                skipped += 1;
                // A search stops at the first record that is too old, so old keys that are copied
                // here must not hide newer ones behind them.
                let times = append.keys.iter().map(|key| to_micros(key.stored_at));
                let time = from_micros(times.fold(tail.time, Micros::max));
                keys_only = [EventData::new(Uuid::new_v4(), KEYS_TYPE, time, b"{}", b"{}")];
                &keys_only
            }
            (events, _) => events,
        };
        let mut encode = |event: &EventData| {
            let time = to_micros(event.timestamp());
            record::encode(event, &Extra { time, skipped, keys: std::mem::take(&mut keys) })
        };
        let records = events.iter().map(&mut encode).collect::<Result<_, _>>()?;
        let written = server
            .append(
                &append.stream,
                tail.last.map_or(StreamState::NoStream, StreamState::StreamRevision),
                records,
            )
            .await?;
        if append.events.is_empty() {
            return Ok(Appended::new(next_revision, []));
        }
        let last = written.next_expected_version;
        let time = events.last().map_or(0, |event| to_micros(event.timestamp()));
        let tail = Tail { last: Some(last), skipped, time, is_shared: append.is_shared };
        self.tails.lock().put(Arc::clone(&append.stream), tail);
        // After a soft delete, a new stream goes on from the old one's numbers.
        let first = (last + 1).saturating_sub(events.len() as u64);
        let positions = match events.len() {
            1 => vec![written.position.commit.into()],
            count => positions(server, &append.stream, first, count).await?,
        };
        Ok(Appended::new(first.saturating_sub(skipped), positions))
    }
}

/// Reads the stream's end, and checks the append against it.
async fn check_tail(server: &Server, append: &Append) -> Result<Tail, StoreError> {
    let mut tail = None;
    let mut is_taken = false;
    let truncated_at = stream::scan(
        server,
        &append.stream,
        Direction::Backward,
        StreamPosition::End,
        1,
        |stored| {
            let (_, extra) = record::split(stored);
            let tail = tail.get_or_insert(Tail {
                last: Some(stored.revision),
                skipped: extra.skipped,
                time: extra.time,
                is_shared: false,
            });
            if stored.event_type != KEYS_TYPE {
                tail.is_shared = shared::shows_java(stored);
                return ControlFlow::Break(());
            }
            // Keys that came with events have moved the revision, which the caller has checked.
            is_taken |= extra.takes_a_key_of(append);
            ControlFlow::Continue(())
        },
    )
    .await?;
    let tail = tail.unwrap_or(Tail { last: truncated_at, ..Tail::default() });
    append.expected.check(tail.revision())?;
    if is_taken { Err(StoreError::DuplicateKey) } else { Ok(tail) }
}

/// The server gives only the last event's position.
async fn positions(
    server: &Server,
    stream: &str,
    first: u64,
    count: usize,
) -> Result<Vec<Position>, StoreError> {
    let mut positions = Vec::with_capacity(count);
    let read = stream::scan(
        server,
        stream,
        Direction::Forward,
        StreamPosition::Position(first),
        count,
        |stored| {
            positions.push(stored.position.commit.into());
            if positions.len() == count {
                ControlFlow::Break(())
            } else {
                ControlFlow::Continue(())
            }
        },
    );
    match read.await {
        Ok(_) if positions.contains(&u64::MAX.into()) => Err(StoreError::OutcomeUnknown(format!(
            "{} gives no positions for the events of {stream:?}; upgrade the server",
            server.place
        ))),
        Ok(_) if positions.len() == count => Ok(positions),
        Ok(_) => Err(StoreError::OutcomeUnknown(format!(
            "the events of {stream:?} were truncated as soon as they were stored"
        ))),
        Err(error) => Err(StoreError::OutcomeUnknown(error.to_string())),
    }
}
