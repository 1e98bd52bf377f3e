//! Appends, and reads of one stream.

use dewdrop_runtime::__private::uuid::Uuid;
use dewdrop_runtime::ExpectedRevision::{Any, Exact, NoStream};
use dewdrop_runtime::store::{EventData, StoreError};
use futures_util::future::join_all;

use super::{Subject, event, event_with, time, unique};

pub(super) async fn check(subject: &Subject) {
    streams_are_listed_in_byte_order(subject).await;
    revisions_are_checked(subject).await;
    bytes_come_back_as_written(subject).await;
    reads_start_at_a_revision(subject).await;
    one_of_many_rivals_wins(subject).await;
    odd_names_stay_apart(subject).await;
    large_streams_come_in_pages(subject).await;
}

async fn revisions_are_checked(subject: &Subject) {
    let stream = unique() + "-1";
    let two = || vec![event("A"), event("B")];
    let at = |actual| Err(StoreError::WrongRevision { actual });
    assert_eq!(
        subject.append(&stream, Exact(0), two()).await,
        at(None),
        "a missing stream has no revision"
    );
    assert_eq!(
        subject.append(&stream, NoStream, two()).await.map(|done| done.first_revision),
        Ok(0)
    );
    for wrong in [NoStream, Exact(0), Exact(2), Exact(u64::MAX)] {
        assert_eq!(subject.append(&stream, wrong, two()).await, at(Some(1)), "expecting {wrong:?}");
    }
    assert_eq!(
        subject.append(&stream, Exact(1), two()).await.map(|done| done.first_revision),
        Ok(2)
    );
    assert_eq!(subject.append(&stream, Any, two()).await.map(|done| done.first_revision), Ok(4));
    let revisions: Vec<_> =
        subject.whole_stream(&stream).await.iter().map(|event| event.revision).collect();
    assert_eq!(revisions, [0, 1, 2, 3, 4, 5], "a refused append stores nothing");
}

async fn bytes_come_back_as_written(subject: &Subject) {
    let stream = unique() + "-1";
    let json =
        r#"{ "b":1.10, "a":"\u0000🌱","n":340282366920938463463374607431768211455,"a":1e308}"#;
    let events = vec![
        event_with("Json", json.as_bytes()),
        event_with("Binary", &[0, 159, 146, 150, 255]),
        EventData::new(
            Uuid::new_v4(),
            "Ünï \"code\"",
            time(9),
            b"",
            r#"{"k":"\u0000🌱"}"#.as_bytes(),
        ),
    ];
    let appended = subject.append(&stream, NoStream, events.clone()).await.expect("an append");
    let stored = subject.whole_stream(&stream).await;
    assert_eq!(stored.iter().map(|event| event.data.clone()).collect::<Vec<_>>(), events);
    assert_eq!(stored.iter().map(|event| event.position).collect::<Vec<_>>(), appended.positions);
    assert!(appended.positions.is_sorted_by(|a, b| a < b), "positions rise");
    assert!(stored.iter().all(|event| *event.stream == stream));
}

async fn reads_start_at_a_revision(subject: &Subject) {
    let stream = unique() + "-1";
    let missing =
        subject.store.read_stream(&stream, 0, 10).await.expect("a read of a missing stream");
    assert!(missing.events.is_empty() && missing.is_last);
    subject
        .append(&stream, NoStream, (0..5).map(|_| event("A")).collect())
        .await
        .expect("an append");
    for (from, limit, expected) in
        [(1, 2, &[1, 2][..]), (3, 10, &[3, 4]), (5, 10, &[]), (u64::MAX, 1, &[])]
    {
        let page = subject.store.read_stream(&stream, from, limit).await.expect("a read");
        assert_eq!(page.events.iter().map(|event| event.revision).collect::<Vec<_>>(), expected);
        assert_eq!(page.is_last, from != 1, "whether the read from {from} is the last");
    }
}

async fn one_of_many_rivals_wins(subject: &Subject) {
    let stream = unique() + "-1";
    subject.add(&stream, "First").await;
    for (expected, winners) in [(Exact(0), 1), (Any, 20)] {
        let before = subject.whole_stream(&stream).await.len();
        let outcomes = join_all(
            (0..20).map(|_| subject.append(&stream, expected, vec![event("A"), event("B")])),
        )
        .await;
        assert!(
            outcomes
                .iter()
                .all(|outcome| matches!(outcome, Ok(_) | Err(StoreError::WrongRevision { .. }))),
            "{outcomes:?}"
        );
        assert_eq!(outcomes.iter().flatten().count(), winners, "successes expecting {expected:?}");
        let stored = subject.whole_stream(&stream).await;
        let types: Vec<_> = stored[before..].iter().map(|event| event.data.event_type()).collect();
        assert_eq!(types, ["A", "B"].repeat(winners), "appends do not interleave");
    }
}

async fn odd_names_stay_apart(subject: &Subject) {
    let category = unique();
    let long = "long".repeat(256);
    let ids = [
        "a", "A", "a-b", "a ", "a%", "a_", "'; --", "\"", "$all", "a/b\\c", "счёт", "é",
        "e\u{301}", ".*", "{a,b}", "NULL", &long,
    ];
    for id in ids {
        subject
            .append(&format!("{category}-{id}"), NoStream, vec![event_with("A", id.as_bytes())])
            .await
            .expect(id);
    }
    for id in ids {
        let stored = subject.whole_stream(&format!("{category}-{id}")).await;
        assert_eq!(
            stored.iter().map(|event| event.data.payload()).collect::<Vec<_>>(),
            [id.as_bytes()]
        );
    }
}

async fn large_streams_come_in_pages(subject: &Subject) {
    let stream = unique() + "-1";
    let payload = vec![b'7'; 700 << 10];
    for _ in 0..8 {
        subject
            .append(&stream, Any, vec![event_with("Large", &payload)])
            .await
            .expect("a large append");
    }
    let first = subject.store.read_stream(&stream, 0, 100).await.expect("a read");
    assert!(first.events.len() < 8 && !first.is_last, "a page ends at about 4 MiB");
    assert_eq!(
        subject
            .whole_stream(&stream)
            .await
            .iter()
            .filter(|event| event.data.payload() == payload)
            .count(),
        8
    );
}

async fn streams_are_listed_in_byte_order(subject: &Subject) {
    let name = unique();
    let [upper, lower, accented] = ["Z", "a", "é"].map(|id| format!("{name}-{id}"));
    for stream in [&accented, &lower, &upper, &lower] {
        subject.add(stream, "A").await;
    }
    let first = subject.store.list_streams(&name, 2).await;
    assert_eq!(first, Ok(vec![(upper, 0), (lower.clone(), 1)]));
    let rest = subject.store.list_streams(&lower, 2).await;
    assert_eq!(rest, Ok(vec![(lower, 1), (accented, 0)]));
}
