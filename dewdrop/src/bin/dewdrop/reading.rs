//! `streams`, `read` and `tail`.

use std::time::Duration;

use dewdrop::__private::transfer::LogReader;
use dewdrop::Position;
use dewdrop::serde_json::json;
use dewdrop::store::{Filter, LogRead, Store, StoreError};

use crate::Invocation;
use crate::arguments::Tail;
use crate::failure::Failure;

const PAGE_EVENTS: usize = 1024;
/// A store with no index of names reads its whole log for each page of them.
const PAGE_STREAMS: [usize; 2] = [2_000, 100_000];
const POLL: Duration = Duration::from_millis(200);

pub fn streams(
    invocation: &mut Invocation,
    url: &str,
    prefix: &str,
    limit: Option<usize>,
) -> Result<(), Failure> {
    let store = invocation.open(url)?;
    let largest = PAGE_STREAMS[usize::from(store.database().is_none())];
    let mut from = prefix.to_owned();
    let mut left = limit.unwrap_or(usize::MAX);
    while left > 0 {
        let size = left.min(largest);
        let mut page = invocation.runtime.block_on(store.list_streams(&from, size))?;
        page.retain(|(name, _)| name.starts_with(prefix));
        for (name, revision) in &page {
            if invocation.output.is_json {
                invocation.output.json(&json!({ "stream": name, "revision": revision }))?;
            } else {
                invocation.output.text(&format!("{name}  {revision}"))?;
            }
        }
        let Some((last, _)) = page.get(size - 1) else { break };
        // No name holds a NUL, so this is the least name after the last.
        (from, left) = (format!("{last}\u{1}"), left - size);
    }
    Ok(())
}

pub fn read(
    invocation: &mut Invocation,
    url: &str,
    stream: &str,
    mut from: u64,
    limit: Option<usize>,
) -> Result<(), Failure> {
    let store = invocation.open(url)?;
    let page = |from, size| invocation.runtime.block_on(store.read_stream(stream, from, size));
    if page(0, 1)?.events.is_empty() {
        return Err(Failure::Message(format!(
            "the stream {stream:?} has no events; `dewdrop streams` lists those that have"
        )));
    }
    let mut left = limit.unwrap_or(usize::MAX);
    while left > 0 {
        let page = page(from, left.min(PAGE_EVENTS))?;
        page.events.iter().try_for_each(|event| invocation.output.event(event))?;
        let Some(last) = page.events.last().filter(|_| !page.is_last) else { break };
        (from, left) = (last.revision + 1, left.saturating_sub(page.events.len()));
    }
    Ok(())
}

pub fn tail(invocation: &mut Invocation, url: &str, options: &Tail) -> Result<(), Failure> {
    let store = invocation.open(url)?;
    let filter = filter_of(options);
    let after = match options.after {
        Some(position) => position.into(),
        None => invocation.runtime.block_on(before_last(&*store, &filter, options.lines))?,
    };
    let mut log = LogReader::new(&*store, after, filter);
    loop {
        while let Some(page) = invocation.runtime.block_on(log.page())? {
            page.iter().try_for_each(|event| invocation.output.event(event))?;
        }
        invocation.output.flush()?;
        if options.no_follow {
            return Ok(());
        }
        std::thread::sleep(POLL);
        log.resume();
    }
}

fn filter_of(options: &Tail) -> Filter {
    let filter = options.stream.iter().fold(Filter::default(), Filter::or_stream);
    let filter = options.category.iter().fold(filter, Filter::or_category);
    let filter = options.event_type.iter().fold(filter, Filter::or_event_type);
    if filter == Filter::default() { Filter::all() } else { filter }
}

/// The position after which the last `count` events come.
async fn before_last(
    store: &dyn Store,
    filter: &Filter,
    count: u64,
) -> Result<Position, StoreError> {
    let mut read = LogRead::backward(store.head().await?, filter.clone(), 1);
    if count == 0 {
        return Ok(read.from);
    }
    let mut left = usize::try_from(count).unwrap_or(usize::MAX);
    // Events that share a position are shown together, so the cut falls before them all.
    let mut oldest = None;
    loop {
        read.limit = left.saturating_add(1).min(PAGE_EVENTS);
        let page = store.read_log(&read).await?;
        for event in page.events {
            if left == 0 && oldest != Some(event.position) {
                return Ok(event.position);
            }
            (left, oldest) = (left.saturating_sub(1), Some(event.position));
        }
        if page.is_last {
            return Ok(Position::START);
        }
        read.from = page.next;
    }
}
