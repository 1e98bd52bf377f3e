//! Appends exactly once, even when the store's reply is lost.

use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime};

use tokio::time::Instant;

use crate::backoff::Backoff;
use crate::handler::{Inline, Services};
use crate::limits::PAGE_EVENTS;
use crate::message::{AnyEvent, Position};
use crate::store::read_events;
use crate::store::tags::{Boundary, EventTags, LockedLog};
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

/// An append to one stream, with its events' tags.
pub(crate) fn part_of(
    services: &Services,
    stream: &Arc<str>,
    expected: ExpectedRevision,
    events: &[AnyEvent],
    Extras { keys, unused_keys, slots }: Extras,
) -> Append {
    let stream = Arc::clone(stream);
    let data = events.iter().map(|event| event.data().clone()).collect();
    let is_shared = services.shares_with_java(&stream);
    let mut boundary = Boundary::default();
    if services.tag_indexes.get().is_some() {
        boundary.tags.extend(events.iter().map(|event| tags_of(services, event)));
        boundary
            .tags
            .truncate(boundary.tags.iter().rposition(Option::is_some).map_or(0, |at| at + 1));
    }
    Append { stream, expected, events: data, keys, unused_keys, slots, is_shared, boundary }
}

/// An event that this program cannot read, such as one that another release has scheduled, is stored
/// without tags. It then counts as unindexed, so no decision overlooks it.
fn tags_of(services: &Services, event: &AnyEvent) -> Option<EventTags> {
    let has_tags = |&kind: &usize| !services.catalog.event_type(kind).options.tags.is_empty();
    let index = Arc::clone(services.tag_index(event.kind().filter(has_tags))?);
    Some(EventTags { tags: index.row_tags(event.tags().ok()?), index })
}

/// Stores `events` in one stream, as [`store`] does.
pub(crate) async fn commit(
    services: &Services,
    stream: &Arc<str>,
    expected: ExpectedRevision,
    events: &[AnyEvent],
    extras: Extras,
) -> Result<(), StoreError> {
    let append = Arc::new(part_of(services, stream, expected, events, extras));
    store(services, &append, events, None).await
}

/// Stores `append`, sets the revisions and positions of its `events`, and hands them to the feed.
///
/// The first part has to show whether the append was stored: it has events, or if no part has any,
/// keys of its own.
pub(crate) async fn store(
    services: &Services,
    append: &Arc<Append>,
    events: &[AnyEvent],
    lock: Option<Box<dyn LockedLog>>,
) -> Result<(), StoreError> {
    let head_before = services.feed.acknowledged();
    let appended = match send(services, append, lock).await {
        // It only checks its conditions, so it has left nothing to find.
        Err(StoreError::OutcomeUnknown(cause)) if events.is_empty() && append.keys.is_empty() => {
            Err(StoreError::Failed(cause))
        }
        Err(StoreError::OutcomeUnknown(cause)) => {
            Box::pin(resolve_unknown(services, append, head_before, cause)).await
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
    let first_part = (appended.first_revision..).take(append.events.len());
    let later_parts = events.iter().skip(append.events.len()).map(AnyEvent::revision);
    for ((event, position), revision) in
        events.iter().zip(appended.positions).zip(first_part.chain(later_parts))
    {
        event.set_place(revision, position);
    }
    services.feed.committed(events);
    services.remove_erased_tags(events).await;
    Ok(())
}

async fn send(
    services: &Services,
    append: &Arc<Append>,
    lock: Option<Box<dyn LockedLog>>,
) -> Result<Appended, StoreError> {
    let is_followed = |inline: &dyn Inline| {
        append.all_events().any(|(stream, event, _)| inline.follows(stream, event.event_type()))
    };
    match (services.inline.get().map(Weak::upgrade), lock) {
        (Some(None), _) => Err(StoreError::Failed("the application has shut down".to_owned())),
        (Some(Some(inline)), lock) if is_followed(&*inline) => {
            inline.append(Arc::clone(append), lock.and_then(LockedLog::into_session)).await
        }
        (_, Some(lock)) => lock.append_and_unlock(Arc::clone(append)).await,
        (_, None) => services.store.append(Arc::clone(append)).await,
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
    // Why the store has refused a second try, where it would refuse the first one too.
    let mut refusal: Option<StoreError> = None;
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
            // The cause was there before this search, which has not found the append, so it is another's.
            Ok(None) if let Some(refusal) = refusal => return Err(refusal),
            // The first attempt may still be on its way. Both attempts expect the same revision, so
            // only one can be stored.
            Ok(None) if append.expected != ExpectedRevision::Any => {
                send(services, append, None).await
            }
            Ok(None) => continue,
            Err(error) => Err(error),
        };
        match outcome {
            Ok(appended) => return Ok(appended),
            Err(StoreError::Failed(latest) | StoreError::OutcomeUnknown(latest)) => cause = latest,
            Err(lasting @ (StoreError::DuplicateKey | StoreError::ConditionFailed)) => {
                refusal = Some(lasting)
            }
            Err(_) => refusal = None,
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
        // A store with tags gives all parts of an append the positions that follow one another.
        Some(first) if is_first(first) && !append.boundary.rest.is_empty() => {
            let before = u64::from(first.position).saturating_sub(1);
            Ok(Some(Appended::following(before, first.revision, append.all_events().count())))
        }
        Some(first) if is_first(first) => {
            Ok(Some(Appended::new(first.revision, stored.iter().map(|event| event.position))))
        }
        Some(other) => Err(StoreError::WrongRevision { actual: Some(other.revision) }),
    }
}
