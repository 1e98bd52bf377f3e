//! Reads of `$all`. A position is a commit position, which the events of a legacy transaction share.

use eventstore::{ReadAllOptions, RecordedEvent, StreamPosition, SubscriptionFilter};

use super::client::{BAD_POSITION, Chunk, Server};
use super::record;
use crate::limits::PAGE_EVENTS;
use crate::message::Position;
use crate::store::log::PageBuilder;
use crate::store::{Direction, Filter, KeyPage, LogRead, Page, StoreError};

/// The records that the server looks at in one step of a filtered read; its default is 32.
const SCAN_WINDOW: u32 = 4096;

pub(super) async fn head(server: &Server) -> Result<Position, StoreError> {
    let last =
        server.read_all(ReadAllOptions::default().position(StreamPosition::End), None, 1).await?;
    Ok(last.records.first().map_or(0, |record| record.position.commit).into())
}

pub(super) async fn read(server: &Server, read: &LogRead) -> Result<Page, StoreError> {
    let scan = LogSearch {
        server,
        read,
        is_narrow: !read.filter.everything,
        page: PageBuilder::new(read.limit),
        last: None,
    };
    let page = match read.direction {
        Direction::Forward => scan.forward().await?,
        Direction::Backward => scan.backward().await?,
    };
    if page.next != read.from {
        server.note_position(page.next.into());
    }
    Ok(page)
}

/// The place before all the records of one commit.
fn start_of(commit: u64) -> eventstore::Position {
    eventstore::Position { commit, prepare: 0 }
}

/// The records at one commit position: one, or those of a legacy transaction.
async fn whole_commit(server: &Server, commit: u64) -> Result<Vec<RecordedEvent>, StoreError> {
    let mut records = Vec::new();
    let mut at = start_of(commit);
    loop {
        let options = ReadAllOptions::default().position(StreamPosition::Position(at)).forwards();
        let chunk =
            server.read_all(options, Some(at.commit), records.len().min(PAGE_EVENTS) + 2).await?;
        let last = chunk.records.last().map(|record| record.position);
        let last = last.filter(|last| last.commit == commit && !chunk.is_last);
        let is_new =
            |record: &RecordedEvent| record.position.commit == commit && record.position != at;
        records.extend(chunk.records.into_iter().filter(is_new));
        match last {
            Some(last) => at = last,
            None => return Ok(records),
        }
    }
}

/// Keys have no index, so a page is those of the next records of `$all`, and may be empty.
pub(super) async fn keys(server: &Server, from: Option<&str>) -> Result<KeyPage, StoreError> {
    let parse = |text: &str| {
        let (commit, prepare) = text.split_once('/')?;
        Some(eventstore::Position { commit: commit.parse().ok()?, prepare: prepare.parse().ok()? })
    };
    let foreign = || StoreError::Failed("the listing of keys was begun on another store".into());
    let at = from.map(|text| parse(text).ok_or_else(foreign)).transpose()?;
    let options = ReadAllOptions::default()
        .filter(server_filter(&Filter::all()))
        .position(at.map_or(StreamPosition::Start, StreamPosition::Position));
    let chunk = server.read_all(options.forwards(), at.map(|at| at.commit), PAGE_EVENTS).await?;
    // A forward read includes the record that it starts at.
    let new = chunk.records.iter().filter(|stored| Some(stored.position) != at);
    let last = chunk.records.last().filter(|_| !chunk.is_last);
    let next = last.map(|last| format!("{}/{}", last.position.commit, last.position.prepare));
    Ok(KeyPage::new(new.flat_map(record::keys).collect(), next))
}

/// One page while it is read.
struct LogSearch<'a> {
    server: &'a Server,
    read: &'a LogRead,
    /// Whether the server applies the read's filter.
    is_narrow: bool,
    page: PageBuilder,
    /// The commit position of the last record taken.
    last: Option<u64>,
}

impl LogSearch<'_> {
    async fn forward(mut self) -> Result<Page, StoreError> {
        // Read first, so that the last page covers the log up to it.
        let head = head(self.server).await?;
        let from = u64::from(self.read.from);
        if head <= self.read.from {
            return Ok(Page::new(Vec::new(), self.read.from, true));
        }
        let mut at = eventstore::Position { commit: from, prepare: from };
        loop {
            let chunk = match self.chunk(at).await {
                // A checkpoint among events that share a position lies just before them, where the
                // server has no record to start from.
                Err(error) if at.commit == from && from > 0 => {
                    self.chunk(start_of(from + 1)).await.map_err(|_| error)?
                }
                outcome => outcome?,
            };
            // A forward read includes the record that it starts at.
            let records = chunk.records.iter();
            let mut new =
                records.filter(|record| record.position != at && record.position.commit > from);
            let is_full = new.any(|record| self.offer(record).is_some());
            let next = Position::from(self.last.unwrap_or(from));
            match chunk.records.last() {
                _ if is_full => return Ok(Page::new(self.page.into_events(), next, false)),
                Some(last) if !chunk.is_last => at = last.position,
                _ => return Ok(Page::new(self.page.into_events(), head.max(next), true)),
            }
        }
    }

    /// The server leaves out the whole commit that a backward read starts at, so that is read forward.
    async fn backward(mut self) -> Result<Page, StoreError> {
        let mut commit = u64::from(self.read.from);
        while commit > 0 {
            let first = whole_commit(self.server, commit).await?;
            let chunk = self.chunk(start_of(commit)).await?;
            let last = chunk.records.last().filter(|_| !chunk.is_last);
            commit = last.map_or(0, |last| last.position.commit);
            let older = chunk.records.iter().filter(|record| record.position.commit > commit);
            if let Some(beyond) =
                first.iter().rev().chain(older).find_map(|record| self.offer(record))
            {
                return Ok(Page::new(self.page.into_events(), beyond.into(), false));
            }
        }
        Ok(Page::new(self.page.into_events(), Position::START, true))
    }

    /// The server scans until it has enough matches, and says nothing meanwhile. Over a long gap that
    /// outlasts the time limit, so after a failure the records are filtered here.
    async fn chunk(&mut self, at: eventstore::Position) -> Result<Chunk, StoreError> {
        let server = self.server;
        let read = self.read;
        let through = |filter: &Filter| {
            let start =
                if at.commit == 0 { StreamPosition::Start } else { StreamPosition::Position(at) };
            let options = ReadAllOptions::default()
                .filter(server_filter(filter).max(SCAN_WINDOW))
                .position(start);
            if read.direction == Direction::Forward {
                options.forwards()
            } else {
                options.backwards()
            }
        };
        let from = Some(at.commit).filter(|&commit| commit > 0);
        let count = read.limit.min(PAGE_EVENTS) + 2;
        if self.is_narrow {
            match server.read_all(through(&read.filter), from, count).await {
                Ok(chunk) => return Ok(chunk),
                Err(error) if error.to_string().starts_with(BAD_POSITION) => return Err(error),
                Err(error) => tracing::debug!(%error, "a filtered read goes on without its filter"),
            }
            self.is_narrow = false;
        }
        let count = if read.filter.everything { count } else { PAGE_EVENTS };
        server.read_all(through(&Filter::all()), from, count).await
    }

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
    let categories = filter.categories.iter().map(|category| format!("{category}-"));
    let names = categories.chain(filter.streams.iter().cloned());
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
