//! Idempotency keys.

use std::sync::Arc;

use dewdrop_runtime::ExpectedRevision::{self, Exact, NoStream};
use dewdrop_runtime::store::{
    Append, EventData, Filter, KeyLookup, KeyRecord, LogRead, StoreError,
};
use futures_util::future::join_all;

use super::{Subject, event, time, unique};

pub(super) async fn check(subject: &Subject) {
    keys_are_stored_with_their_events(subject).await;
    a_key_without_events_is_final_and_unseen(subject).await;
    an_old_key_hides_no_newer_one(subject).await;
    every_key_is_listed_once(subject).await;
}

fn record(key: &str, outcome: &str, stored_at: u64) -> KeyRecord {
    KeyRecord::new(
        key,
        format!(r#"{{"outcome":"{outcome}"}}"#),
        time(stored_at),
        time(stored_at + 1_000_000_000),
    )
}

async fn append(
    subject: &Subject,
    stream: &str,
    expected: ExpectedRevision,
    events: Vec<EventData>,
    key: KeyRecord,
) -> Result<u64, StoreError> {
    let append = Append::new(stream, expected, events).with_key(key);
    subject.store.append(Arc::new(append)).await.map(|appended| appended.first_revision)
}

async fn find(subject: &Subject, stream: &str, key: &str, now: u64) -> Option<KeyRecord> {
    subject
        .store
        .find_key(&KeyLookup::new(stream, key, time(0), time(now)))
        .await
        .expect("a search for a key")
}

async fn keys_are_stored_with_their_events(subject: &Subject) {
    let stream = unique() + "-1";
    let other = unique() + "-1";
    let events = vec![event("A"), event("B")];
    assert_eq!(
        append(subject, &stream, NoStream, events.clone(), record("k'1", "first", 0)).await,
        Ok(0)
    );
    assert!(
        append(subject, &stream, NoStream, vec![event("A")], record("lost", "", 0)).await.is_err()
    );
    for _ in 0..70 {
        subject.add(&stream, "Busy").await;
    }
    assert_eq!(find(subject, &stream, "k'1", 1).await, Some(record("k'1", "first", 0)));
    assert_eq!(find(subject, &stream, "lost", 1).await, None, "a refused append stores no key");
    assert_eq!(find(subject, &other, "k'1", 1).await, None, "a key belongs to its stream");
    let stored = subject.whole_stream(&stream).await;
    assert_eq!(
        [&stored[0].data, &stored[1].data],
        [&events[0], &events[1]],
        "a key leaves its events as they are"
    );

    let brief = |outcome, at| KeyRecord::new("brief", outcome, time(at), time(at + 10));
    assert_eq!(append(subject, &other, NoStream, vec![event("A")], brief("1", 0)).await, Ok(0));
    assert_eq!(find(subject, &other, "brief", 10).await, None, "a key expires");
    assert_eq!(append(subject, &other, Exact(0), vec![event("A")], brief("2", 10)).await, Ok(1));
    assert_eq!(find(subject, &other, "brief", 11).await, Some(brief("2", 10)));
}

async fn a_key_without_events_is_final_and_unseen(subject: &Subject) {
    let stream = unique() + "-1";
    let start = subject.store.head().await.expect("the head");
    assert_eq!(
        append(subject, &stream, NoStream, Vec::new(), record("before", "refused", 0)).await,
        Ok(0)
    );
    assert_eq!(
        append(subject, &stream, NoStream, vec![event("A")], record("made", "", 0)).await,
        Ok(0)
    );
    let rivals = join_all(
        (0..5).map(|_| append(subject, &stream, Exact(0), Vec::new(), record("k", "refused", 0))),
    )
    .await;
    assert_eq!(rivals.iter().flatten().count(), 1, "{rivals:?}");
    let late =
        append(subject, &stream, Exact(0), vec![event("Late")], record("k", "accepted", 0)).await;
    assert_eq!(late, Err(StoreError::DuplicateKey));
    assert_eq!(find(subject, &stream, "k", 1).await, Some(record("k", "refused", 0)));
    assert_eq!(
        subject.append(&stream, Exact(0), vec![event("B")]).await.map(|done| done.first_revision),
        Ok(1)
    );
    assert_eq!(
        subject.append(&stream, Exact(3), vec![event("C")]).await,
        Err(StoreError::WrongRevision { actual: Some(1) })
    );
    let log = subject
        .store
        .read_log(&LogRead::forward(start, Filter::default().or_stream(&stream), 10))
        .await
        .expect("a read");
    for events in [subject.whole_stream(&stream).await, log.events] {
        let seen: Vec<_> =
            events.iter().map(|event| (event.revision, event.data.event_type())).collect();
        assert_eq!(seen, [(0, "A"), (1, "B")], "a key takes no revision");
    }
    let from_second = subject.store.read_stream(&stream, 1, 1).await.expect("a read");
    assert_eq!(
        from_second.events.iter().map(|event| event.data.event_type()).collect::<Vec<_>>(),
        ["B"]
    );
}

/// A copy stores keys in another order than they were made.
async fn an_old_key_hides_no_newer_one(subject: &Subject) {
    let stream = unique() + "-1";
    let day = 86_400;
    let keys = [record("first", "", day), record("newest", "", 9 * day), record("old", "", 0)];
    let both = Append::new(&*stream, NoStream, Vec::new())
        .with_key(keys[0].clone())
        .with_key(keys[1].clone());
    subject.store.append(Arc::new(both)).await.expect("an append of keys");
    assert_eq!(append(subject, &stream, NoStream, Vec::new(), keys[2].clone()).await, Ok(0));
    let later = record("older", "", 0);
    assert_eq!(append(subject, &stream, NoStream, Vec::new(), later).await, Ok(0));
    for key in keys {
        let lookup = KeyLookup::new(&*stream, &key.key, key.stored_at, time(10 * day));
        assert_eq!(subject.store.find_key(&lookup).await, Ok(Some(key)));
    }
}

async fn every_key_is_listed_once(subject: &Subject) {
    let name = unique();
    let mut stored = Vec::new();
    for (number, events) in [vec![event("A")], Vec::new()].into_iter().enumerate() {
        let stream = format!("{name}-{number}");
        let mut append = Append::new(&*stream, NoStream, events);
        append.keys.extend((0..700).map(|key| record(&format!("k{key:03}"), "é", key)));
        stored.extend(append.keys.iter().map(|key| (stream.clone(), key.clone())));
        subject.store.append(Arc::new(append)).await.expect("an append of keys");
    }
    let mut listed = Vec::new();
    let mut from = None::<String>;
    loop {
        let page = subject.store.list_keys(from.as_deref()).await.expect("a listing of keys");
        // A store need not list its keys.
        let Some(page) = page else { return assert_eq!(from, None, "a listing has an end") };
        listed.extend(page.keys.into_iter().filter(|(stream, _)| stream.starts_with(&name)));
        from = page.next;
        if from.is_none() {
            break;
        }
    }
    listed.sort_by(|a, b| (&a.0, &a.1.key).cmp(&(&b.0, &b.1.key)));
    assert!(listed == stored, "{} keys are stored, and {} listed", stored.len(), listed.len());
}
