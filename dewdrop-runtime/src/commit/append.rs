//! Appends exactly once, even when the store's reply is lost.

use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime};

use tokio::time::Instant;

use crate::backoff::Backoff;
use crate::handler::{Inline, Services};
use crate::limits::PAGE_EVENTS;
use crate::message::{AnyEvent, Position};
use crate::store::read_events;
use crate::store::{
    Append, Appended, EventData, ExpectedRevision, Filter, KeyLookup, KeyRecord, LogPages, LogRead,
    RecordedEvent, SlotChange, Store, StoreError,
};

/// How many times the store is searched for an append whose reply was lost, before its outcome is
/// reported as unknown. The pauses in between add up to a few seconds.
const SEARCHES: usize = 7;
/// No search begins after this long, because each one is slow if the store does not answer.
const SEARCH_TIME: Duration = Duration::from_secs(30);

/// What an append has besides its events. The fields are those of [`Append`].
#[derive(Default)]
pub(crate) struct Extras {
    pub keys: Vec<KeyRecord>,
    pub unused_keys: Vec<(String, SystemTime)>,
    pub slots: Vec<SlotChange>,
}

impl From<KeyRecord> for Extras {
    fn from(key: KeyRecord) -> Self {
        Self { keys: vec![key], ..Self::default() }
    }
}

/// Stores `events`, sets their revisions and positions, and hands them to the feed.
pub(crate) async fn commit(
    services: &Services,
    stream: &Arc<str>,
    expected: ExpectedRevision,
    events: &[AnyEvent],
    Extras { keys, unused_keys, slots }: Extras,
) -> Result<(), StoreError> {
    let stream = Arc::clone(stream);
    let data = events.iter().map(|event| event.data().clone()).collect();
    let is_shared = services.shares_with_java(&stream);
    let append =
        Arc::new(Append { stream, expected, events: data, keys, unused_keys, slots, is_shared });
    let head_before = services.feed.acknowledged();
    let appended = match send(services, &append).await {
        Err(StoreError::OutcomeUnknown(cause)) => {
            Box::pin(resolve_unknown(services, &append, head_before, cause)).await
        }
        Err(StoreError::Failed(cause)) => {
            Err(StoreError::Failed(format!("nothing was stored in {:?}: {cause}", append.stream)))
        }
        outcome => outcome,
    };
    if matches!(appended, Err(StoreError::Failed(_) | StoreError::OutcomeUnknown(_))) {
        services.probe.note_failed_append(append.events.iter().map(EventData::size).sum());
    }
    let appended = appended?;
    for ((event, position), revision) in
        events.iter().zip(appended.positions).zip(appended.first_revision..)
    {
        event.set_place(revision, position);
    }
    services.feed.committed(events);
    Ok(())
}

async fn send(services: &Services, append: &Arc<Append>) -> Result<Appended, StoreError> {
    let is_followed = |inline: &dyn Inline| {
        append.events.iter().any(|event| inline.follows(&append.stream, event.event_type()))
    };
    match services.inline.get().map(Weak::upgrade) {
        Some(None) => Err(StoreError::Failed("the application has shut down".to_owned())),
        Some(Some(inline)) if is_followed(&*inline) => inline.append(Arc::clone(append)).await,
        _ => services.store.append(Arc::clone(append)).await,
    }
}

/// Finds out whether an append with a lost reply was stored, and resends it where that is safe.
async fn resolve_unknown(
    services: &Services,
    append: &Arc<Append>,
    head_before: Position,
    mut cause: String,
) -> Result<Appended, StoreError> {
    let mut backoff = Backoff::for_outage();
    let started = Instant::now();
    let mut has_taken_key = false;
    let is_worth_it =
        |_: &usize| started.elapsed() < SEARCH_TIME && services.feed.check_intact().is_ok();
    for search in (0..SEARCHES).take_while(is_worth_it) {
        if search > 0 {
            backoff.pause().await;
        }
        let found = if append.events.is_empty() {
            find_keys(&*services.store, append).await
        } else {
            find(&*services.store, append, head_before).await
        };
        let outcome = match found {
            // The append may be visible but not yet durable, as when a standby has not answered.
            Ok(Some(appended)) => services.store.confirm().await.map(|()| appended),
            Err(lost @ (StoreError::WrongRevision { .. } | StoreError::DuplicateKey)) => {
                return Err(lost);
            }
            // The key was there before this search, which has not found the append, so it is another's.
            Ok(None) if has_taken_key => return Err(StoreError::DuplicateKey),
            // The first attempt may still be on its way. Both attempts expect the same revision, so
            // only one can be stored.
            Ok(None) if append.expected != ExpectedRevision::Any => send(services, append).await,
            Ok(None) => continue,
            Err(error) => Err(error),
        };
        match outcome {
            Ok(appended) => return Ok(appended),
            Err(StoreError::Failed(latest) | StoreError::OutcomeUnknown(latest)) => cause = latest,
            Err(taken) => has_taken_key = taken == StoreError::DuplicateKey,
        }
    }
    Err(StoreError::OutcomeUnknown(format!(
        "the write to {:?} may have been stored: {cause}; look at the aggregate, or retry with the same idempotency key",
        append.stream
    )))
}

/// As [`find`], for an append that has only keys.
async fn find_keys(store: &dyn Store, append: &Append) -> Result<Option<Appended>, StoreError> {
    let next = if let ExpectedRevision::Exact(last) = append.expected { last + 1 } else { 0 };
    // The stream is read before the keys: once it has moved on, missing keys can no longer arrive.
    let newer = store.read_stream(&append.stream, next, 1).await?.events.pop();
    let mut missing = 0;
    for ours in &append.keys {
        let at = ours.stored_at;
        let lookup = KeyLookup::new(Arc::clone(&append.stream), &ours.key, at, at);
        match store.find_key(&lookup).await? {
            Some(stored) if stored.outcome != ours.outcome => return Err(StoreError::DuplicateKey),
            Some(_) => {}
            None => missing += 1,
        }
    }
    match newer {
        _ if missing == 0 => Ok(Some(Appended::new(next, []))),
        Some(newer) => Err(StoreError::WrongRevision { actual: Some(newer.revision) }),
        None => Ok(None),
    }
}

/// Where the append's events are, if they were stored. `WrongRevision` means that they never will
/// be.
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
            let filter = Filter::default().or_stream(&*append.stream);
            let pages = LogPages::new(store, LogRead::forward(head_before, filter, PAGE_EVENTS));
            let Some(first) = pages.find(is_first).await? else { return Ok(None) };
            first.revision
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
