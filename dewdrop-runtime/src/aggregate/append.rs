//! Appends exactly once, even when the store's reply is lost.

use std::sync::Arc;

use super::repository::read_events;
use crate::backoff::Backoff;
use crate::limits::PAGE_EVENTS;
use crate::message::any_event::AnyEvent;
use crate::message::position::Position;
use crate::services::Services;
use crate::store::{
    Append, Appended, ExpectedRevision, Filter, KeyRecord, LogRead, RecordedEvent, Store,
    StoreError,
};

/// Looks at the store, with pauses that add up to a few seconds, before the outcome is called unknown.
const LOOKS: usize = 7;

/// Stores `events`, gives each its place, and hands them to the feed.
pub(crate) async fn commit(
    services: &Services,
    stream: &Arc<str>,
    expected: ExpectedRevision,
    events: &[AnyEvent],
    keys: Vec<KeyRecord>,
) -> Result<(), StoreError> {
    let data = events.iter().map(|event| event.data().clone()).collect();
    let append = Arc::new(Append { stream: Arc::clone(stream), expected, events: data, keys });
    let head_before = services.feed.acknowledged();
    let appended = match services.store.append(Arc::clone(&append)).await {
        Err(StoreError::OutcomeUnknown(cause)) => {
            Box::pin(settle(&*services.store, &append, head_before, cause)).await
        }
        Err(StoreError::Failed(cause)) => {
            Err(StoreError::Failed(format!("nothing was stored in {stream:?}: {cause}")))
        }
        outcome => outcome,
    }?;
    for ((event, position), revision) in
        events.iter().zip(appended.positions).zip(appended.first_revision..)
    {
        event.set_place(revision, position);
    }
    services.feed.committed(events);
    Ok(())
}

async fn settle(
    store: &dyn Store,
    append: &Arc<Append>,
    head_before: Position,
    mut cause: String,
) -> Result<Appended, StoreError> {
    let mut backoff = Backoff::for_outage();
    for look in 0..LOOKS {
        if look > 0 {
            backoff.pause().await;
        }
        let outcome = match find(store, append, head_before).await {
            Ok(Some(appended)) => return Ok(appended),
            Err(conflict @ StoreError::WrongRevision { .. }) => return Err(conflict),
            // The first attempt may still be on its way. Both expect one revision, so only one can win.
            Ok(None) if append.expected != ExpectedRevision::Any => {
                store.append(Arc::clone(append)).await
            }
            Ok(None) => continue,
            Err(error) => Err(error),
        };
        match outcome {
            Ok(appended) => return Ok(appended),
            Err(StoreError::Failed(latest) | StoreError::OutcomeUnknown(latest)) => cause = latest,
            Err(_taken_meanwhile) => {}
        }
    }
    Err(StoreError::OutcomeUnknown(format!(
        "the write to {:?} may have been stored: {cause}; look at the aggregate, or retry with the same idempotency key",
        append.stream
    )))
}

/// Where the append's events are, if they were stored. A conflict means that they never will be.
async fn find(
    store: &dyn Store,
    append: &Append,
    head_before: Position,
) -> Result<Option<Appended>, StoreError> {
    let is_first = |event: &RecordedEvent| {
        append.events.first().is_some_and(|first| first.id() == event.data.id())
    };
    let from = match append.expected {
        ExpectedRevision::NoStream => 0,
        ExpectedRevision::Exact(revision) => revision.saturating_add(1),
        ExpectedRevision::Any => {
            let mut read = LogRead::forward(
                head_before,
                Filter::default().or_stream(&*append.stream),
                PAGE_EVENTS,
            );
            loop {
                let page = store.read_log(&read).await?;
                match page.events.iter().find(|event| is_first(event)) {
                    Some(first) => break first.revision,
                    None if page.is_last => return Ok(None),
                    None => read.from = page.next,
                }
            }
        }
    };
    let stored = read_events(store, &append.stream, from, append.events.len()).await?;
    match stored.first() {
        None => Ok(None),
        Some(first) if is_first(first) => {
            Ok(Some(Appended::new(first.revision, stored.iter().map(|event| event.position))))
        }
        Some(other) => Err(StoreError::WrongRevision { actual: Some(other.revision) }),
    }
}
