//! Reads of one stream.

use std::ops::ControlFlow;

use eventstore::{RecordedEvent, StreamPosition};

use super::client::Server;
use super::{record, shared};
use crate::clock::to_micros;
use crate::limits::PAGE_EVENTS;
use crate::store::log::PageBuilder;
use crate::store::{Direction, KeyLookup, KeyRecord, Page, StoreError};

/// Allows for clocks that differ between the nodes which wrote a stream.
pub(super) const SKEW_MICROS: i64 = 10 * 60 * 1_000_000;

/// Shows `visit` the records from `from` on, until it breaks. Later reads ask for more at once.
///
/// If the stream has no records left at all, this gives its last revision.
pub(super) async fn scan(
    server: &Server,
    stream: &str,
    direction: Direction,
    mut from: StreamPosition<u64>,
    mut count: usize,
    mut visit: impl FnMut(&RecordedEvent) -> ControlFlow<()>,
) -> Result<Option<u64>, StoreError> {
    loop {
        let chunk = server.read_stream(stream, direction, from, count).await?;
        let Some(last) = chunk.records.last() else {
            return Ok(chunk
                .last_revision
                .filter(|_| matches!(from, StreamPosition::Start | StreamPosition::End)));
        };
        let next = if direction == Direction::Forward {
            last.revision.checked_add(1)
        } else {
            last.revision.checked_sub(1)
        };
        let has_stopped = chunk.records.iter().try_for_each(&mut visit).is_break();
        match next {
            Some(next) if !has_stopped && !chunk.is_last => from = StreamPosition::Position(next),
            _ => return Ok(None),
        }
        count = count.saturating_mul(8).min(PAGE_EVENTS);
    }
}

pub(super) async fn read(
    server: &Server,
    stream: &str,
    from: u64,
    limit: usize,
) -> Result<Page, StoreError> {
    let mut page = PageBuilder::new(limit);
    let start = match from {
        0 => StreamPosition::Start,
        // The server's revisions are signed.
        _ if i64::try_from(from).is_err() => return Ok(page.finish_stream()),
        // A record's number is never below its revision.
        _ => StreamPosition::Position(from),
    };
    let truncated_at =
        scan(server, stream, Direction::Forward, start, limit.clamp(1, PAGE_EVENTS), |stored| {
            if let Some(event) = record::decode(stored).filter(|event| event.revision >= from) {
                page.push(event);
            }
            if page.is_full() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        })
        .await?;
    Ok(Page { truncated_at, ..page.finish_stream() })
}

/// The server has no index of keys, so this reads the stream back as far as the key could be.
pub(super) async fn find_key(
    server: &Server,
    lookup: &KeyLookup,
) -> Result<Option<KeyRecord>, StoreError> {
    let (found, may_be_shared) = search(server, &lookup.stream, lookup).await?;
    if found.is_some() || !(may_be_shared || lookup.is_shared) {
        return Ok(found);
    }
    Ok(search(server, &shared::keys_stream(&lookup.stream), lookup).await?.0)
}

/// Also gives whether `stream` may be one that Java uses, as an empty one always may.
async fn search(
    server: &Server,
    stream: &str,
    lookup: &KeyLookup,
) -> Result<(Option<KeyRecord>, bool), StoreError> {
    let mut found = None;
    let oldest = to_micros(lookup.since).saturating_sub(SKEW_MICROS);
    let mut is_empty = true;
    let mut is_shared = false;
    scan(server, stream, Direction::Backward, StreamPosition::End, 32, |stored| {
        let (_, extra) = record::split(stored);
        is_empty &= stored.event_type == record::KEYS_TYPE;
        is_shared |= shared::shows_java(stored);
        found = extra.keys.into_iter().find(|key| key.key == lookup.key);
        if found.is_some() || extra.time < oldest {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(())
        }
    })
    .await?;
    let found = found.filter(|key| key.holds_at(lookup.now)).map(record::Key::into_record);
    Ok((found, is_empty || is_shared))
}
