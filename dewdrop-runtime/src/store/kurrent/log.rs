//! Reads of `$all`. A position is a commit position, which the events of a legacy transaction share.

use eventstore::{ReadAllOptions, RecordedEvent, StreamPosition, SubscriptionFilter};

use super::client::Server;
use super::record;
use crate::limits::PAGE_EVENTS;
use crate::message::position::Position;
use crate::store::log::PageBuilder;
use crate::store::{Direction, Filter, LogRead, Page, StoreError};

pub(super) async fn head(server: &Server) -> Result<Position, StoreError> {
    let last = server.read_all(ReadAllOptions::default().position(StreamPosition::End), 1).await?;
    Ok(last.records.first().map_or(0, |record| record.position.commit).into())
}

pub(super) async fn read(server: &Server, read: &LogRead) -> Result<Page, StoreError> {
    let from = u64::from(read.from);
    let is_forward = read.direction == Direction::Forward;
    // Read first, so that the last page covers the log up to it.
    let head = if is_forward { head(server).await? } else { Position::START };
    let mut filler = Filler { read, page: PageBuilder::new(read.limit), last: None };
    if (is_forward && head <= read.from) || (!is_forward && from == 0) {
        return Ok(Page::new(Vec::new(), read.from, true));
    }
    let mut at = eventstore::Position { commit: from, prepare: from };
    let filtered = || ReadAllOptions::default().filter(server_filter(&read.filter));
    if !is_forward {
        // A backward read leaves out the record that it starts at.
        let first = server
            .read_all(ReadAllOptions::default().position(StreamPosition::Position(at)), 1)
            .await?;
        if let Some(record) = first.records.first().filter(|record| record.position == at) {
            filler.offer(record);
        }
    }
    loop {
        let options = filtered().position(if at.commit == 0 {
            StreamPosition::Start
        } else {
            StreamPosition::Position(at)
        });
        let options = if is_forward { options.forwards() } else { options.backwards() };
        let chunk = server.read_all(options, read.limit.min(PAGE_EVENTS) + 2).await?;
        // A forward read includes the record that it starts at.
        let is_new = |record: &&RecordedEvent| {
            record.position != at && (!is_forward || record.position.commit > from)
        };
        if let Some(beyond) =
            chunk.records.iter().filter(is_new).find_map(|record| filler.offer(record))
        {
            let next = if is_forward { filler.last.unwrap_or(from) } else { beyond };
            return Ok(Page::new(filler.page.into_events(), next.into(), false));
        }
        match chunk.records.last() {
            Some(last) if !chunk.is_last => at = last.position,
            _ if is_forward => {
                let next = head.max(filler.last.unwrap_or(from).into());
                return Ok(Page::new(filler.page.into_events(), next, true));
            }
            _ => return Ok(Page::new(filler.page.into_events(), Position::START, true)),
        }
    }
}

struct Filler<'a> {
    read: &'a LogRead,
    page: PageBuilder,
    /// The commit position of the last record taken.
    last: Option<u64>,
}

impl Filler<'_> {
    /// Takes a record, or gives its position if it belongs to the next page. A page never ends
    /// between records that share a position.
    fn offer(&mut self, stored: &RecordedEvent) -> Option<u64> {
        let commit = stored.position.commit;
        if self.page.is_full() && self.last != Some(commit) {
            return Some(commit);
        }
        self.last = Some(commit);
        if let Some(event) = record::decode(stored)
            .filter(|event| self.read.filter.matches(&event.stream, event.data.event_type()))
        {
            self.page.push(event);
        }
        None
    }
}

/// Covers `filter`, and may let more through: the server filters by names or by types, not by both.
fn server_filter(filter: &Filter) -> SubscriptionFilter {
    let names = filter
        .categories
        .iter()
        .map(|category| format!("{category}-"))
        .chain(filter.streams.iter().cloned());
    let has_names = !filter.categories.is_empty() || !filter.streams.is_empty();
    match (filter.everything, has_names, !filter.event_types.is_empty()) {
        (false, true, false) => {
            names.fold(SubscriptionFilter::on_stream_name(), SubscriptionFilter::add_prefix)
        }
        (false, false, true) => filter
            .event_types
            .iter()
            .fold(SubscriptionFilter::on_event_type(), SubscriptionFilter::add_prefix),
        _ => SubscriptionFilter::on_event_type().exclude_system_events(),
    }
}
