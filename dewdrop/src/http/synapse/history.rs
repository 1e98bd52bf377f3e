//! The exposed events of every aggregate with one id, and the outside events that name it.

use std::collections::BTreeMap;

use axum::http::header;
use axum::response::{IntoResponse, Response};

use super::message::JSON;
use super::outward::{AGGREGATES, for_caller};
use crate::http::access::{Action, Caller};
use crate::http::failure::Failure;
use crate::http::input::Parameters;
use crate::http::memory::Reservation;
use crate::{AnyEvent, Error, Position};

/// One answer covers at most this many revisions, and reads about `READ_BYTES` of each stream.
const REVISIONS: u64 = 10_000;
const READ_BYTES: usize = 64 << 20;
/// An answer's largest encoded size. The events of its first revision are given whatever their
/// size.
const ANSWER_BYTES: usize = 32 << 20;
const PAGE_EVENTS: usize = 1000;
/// Other requests get the thread each time that this much is encoded.
const YIELD_BYTES: usize = 64 << 10;

pub(super) async fn of_aggregate(
    caller: Caller,
    parameters: Parameters,
) -> Result<Response, Failure> {
    let id = parameters.text("id");
    let mut reservation = caller.reservation();
    caller.check(Action::ReadAggregate, id)?;
    let from = parameters.parsed::<u64>("from")?.unwrap_or(0);
    let history = loop {
        match History::read(&caller, id, from, &mut reservation).await {
            Ok(history) => break history,
            Err(Stop::Failed(error)) => return Err(error.into()),
            // The partial answer is dropped before the wait, or such requests could hold up one
            // another. A shorter answer will not do, since Synapse's clients do not know `next`.
            Err(Stop::NeedsMemory(bytes)) => {
                reservation = caller.reservation();
                reservation.reserve((2 * bytes).min(2 * ANSWER_BYTES)).await?;
            }
        }
    };
    Ok(([(header::CONTENT_TYPE, JSON)], reservation.respond(history.into_json())).into_response())
}

/// Why `History::read` gave up.
enum Stop {
    Failed(Error),
    /// The answer needs at least this many bytes of memory, which are not free now.
    NeedsMemory(usize),
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

/// The events of several streams, from one revision up to another.
struct History {
    from: u64,
    /// The first revision that is left out.
    end: u64,
    has_more: bool,
    /// Each event's position and JSON, by revision.
    items: BTreeMap<u64, Vec<(Position, Vec<u8>)>>,
    size: usize,
}

impl History {
    async fn read(
        caller: &Caller,
        id: &str,
        from: u64,
        reservation: &mut Reservation,
    ) -> Result<Self, Stop> {
        let end = from.saturating_add(REVISIONS);
        let items = BTreeMap::new();
        let mut history = Self { from, end, has_more: false, items, size: 0 };
        for category in caller.edge.aggregates().chain([AGGREGATES]).collect::<Vec<_>>() {
            let mut next = from;
            let mut read = 0;
            'stream: loop {
                let _page = caller.page().await?;
                let (events, is_last) = caller.edge.read(category, id, next, PAGE_EVENTS).await?;
                for event in events {
                    if read > READ_BYTES {
                        history.end_at(event.revision());
                    }
                    (next, read) =
                        (event.revision().saturating_add(1), read + event.payload().len());
                    if event.revision() < history.end {
                        let before = history.size;
                        history.add(caller, &event, reservation)?;
                        if history.size / YIELD_BYTES != before / YIELD_BYTES {
                            tokio::task::yield_now().await;
                        }
                    }
                    if event.revision() >= history.end {
                        history.has_more = true;
                        break 'stream;
                    }
                }
                if is_last {
                    break;
                }
            }
        }
        Ok(history)
    }

    /// Adds an event. If the answer would be too large, the history ends at an earlier revision.
    fn add(
        &mut self,
        caller: &Caller,
        event: &AnyEvent,
        reservation: &mut Reservation,
    ) -> Result<(), Stop> {
        if !caller.may_read(event) {
            return Ok(());
        }
        let Some(message) = for_caller(caller, event)? else { return Ok(()) };
        let json = message.as_json();
        let revision = event.revision();
        while self.size + json.size() > ANSWER_BYTES {
            let last = self.items.keys().next_back().map_or(revision, |&last| last.max(revision));
            if last == self.from {
                break;
            }
            self.end_at(last);
            if last == revision {
                return Ok(());
            }
        }
        // The items and the answer that they are copied into exist side by side.
        let needed = 2 * ANSWER_BYTES.min(self.size + json.size());
        if !reservation.try_add(needed.saturating_sub(reservation.filled())) {
            return Err(Stop::NeedsMemory(needed));
        }
        let item = json.to_vec();
        self.size += item.len();
        self.items.entry(revision).or_default().push((event.position(), item));
        Ok(())
    }

    fn end_at(&mut self, revision: u64) {
        (self.end, self.has_more) = (self.end.min(revision), true);
        let dropped = self.items.split_off(&self.end).into_values().flatten();
        self.size -= dropped.map(|(_, item)| item.len()).sum::<usize>();
    }

    fn into_json(self) -> Vec<u8> {
        let mut items: Vec<_> = self.items.into_values().flatten().collect();
        items.sort_by_key(|&(position, _)| position);
        let mut json = Vec::with_capacity(self.size + items.len() + 64);
        json.extend_from_slice(br#"{"items":["#);
        for (index, (_, item)) in items.into_iter().enumerate() {
            json.extend((index > 0).then_some(b','));
            json.extend_from_slice(&item);
        }
        let next = if self.has_more { format!(r#","next":{}"#, self.end) } else { String::new() };
        json.extend_from_slice(format!("]{next}}}").as_bytes());
        json
    }
}
