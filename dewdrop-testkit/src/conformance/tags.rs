//! Tags, conditions and appends to several streams, on a store that has them.

use std::sync::Arc;
use std::time::Duration;

use dewdrop_runtime::__private::tags::{Backfill, EventTags, Matches, TagIndex, TagQuery, Tags};
use dewdrop_runtime::__private::uuid::Uuid;
use dewdrop_runtime::ExpectedRevision::{Any, Exact, NoStream};
use dewdrop_runtime::Position;
use dewdrop_runtime::store::{Append, Appended, KeyRecord, StoreError};
use futures_util::future::join_all;

use super::{Subject, event, time, unique};

pub(super) async fn check(subject: &Subject) {
    let Some(tags) = subject.store.tags() else { return };
    for _ in 0..2 {
        tags.prepare_tags().await.expect("preparing the index, also when it is there");
    }
    queries(&Indexed::new(subject, tags)).await;
    conditions(&Indexed::new(subject, tags)).await;
    races(&Indexed::new(subject, tags)).await;
    gaps(&Indexed::new(subject, tags)).await;
    several_streams(&Indexed::new(subject, tags)).await;
    lock(&Indexed::new(subject, tags)).await;
    erasure(&Indexed::new(subject, tags)).await;
}

/// An event type of its own, with an alias. Tags are small numbers, which this makes its own.
struct Indexed<'a> {
    subject: &'a Subject,
    tags: &'a dyn Tags,
    index: Arc<TagIndex>,
}

impl<'a> Indexed<'a> {
    fn new(subject: &'a Subject, tags: &'a dyn Tags) -> Self {
        let id = Uuid::new_v4().as_u64_pair().1.cast_signed();
        let index =
            TagIndex { id, prefix: String::new(), personal: None, types: vec![unique(), unique()] };
        Self { subject, tags, index: Arc::new(index) }
    }

    fn own(&self, tags: &[i64]) -> Vec<i64> {
        tags.iter().map(|tag| tag ^ self.index.id).collect()
    }

    fn query(&self, tags: &[i64], after: Position, limit: usize) -> TagQuery {
        TagQuery { index: Arc::clone(&self.index), tags: self.own(tags), after, limit }
    }

    /// An append of one event to a new stream.
    fn tagged(&self, tags: &[i64]) -> Append {
        let mut append = Append::new(unique(), NoStream, vec![event(&self.index.types[0])]);
        let tags = EventTags { index: Arc::clone(&self.index), tags: self.own(tags) };
        append.boundary.tags.push(Some(tags));
        append
    }

    /// The same, unless an event with `wanted` lies after `after`.
    fn unless(&self, tags: &[i64], wanted: &[i64], after: Position) -> Append {
        let mut append = self.tagged(tags);
        append.boundary.conditions.push(self.query(wanted, after, 1));
        append
    }

    async fn send(&self, append: Append) -> Result<Appended, StoreError> {
        self.subject.store.append(Arc::new(append)).await
    }

    async fn add(&self, tags: &[i64]) -> Position {
        self.send(self.tagged(tags)).await.expect("an append with tags").positions[0]
    }

    async fn find(&self, tags: &[i64], after: Position, limit: usize) -> Matches {
        let found = self.tags.find_tagged(vec![self.query(tags, after, limit)]).await;
        found.expect("a query").matches.remove(0)
    }

    async fn indexed_to(&self) -> Position {
        self.tags.indexed_to(self.index.id).await.expect("a read of an index's progress")
    }
}

async fn queries(on: &Indexed<'_>) {
    let mut at = Vec::new();
    for tags in [&[1, 2][..], &[1], &[2], &[], &[1, 2, 3], &[2, 3], &[1, 2]] {
        at.push(on.add(tags).await);
    }
    on.subject.add(&unique(), &unique()).await;
    let cases: [(&[i64], Position, usize, &[usize]); 8] = [
        (&[1], Position::START, 10, &[0, 1, 4, 6]),
        (&[1], at[1], 10, &[4, 6]),
        (&[1], Position::START, 2, &[0, 1]),
        (&[2, 1], Position::START, 10, &[0, 4, 6]),
        (&[1, 2], at[0], 1, &[4]),
        (&[3, 1, 2], Position::START, 10, &[4]),
        (&[1, 4], Position::START, 10, &[]),
        (&[], at[1], 3, &[2, 3, 4]),
    ];
    let queries = cases.iter().map(|&(tags, after, limit, _)| on.query(tags, after, limit));
    let found = on.tags.find_tagged(queries.collect()).await.expect("many queries");
    assert!(found.head > at[6], "an answer says where the log ended");
    for ((tags, .., expected), matches) in cases.iter().zip(&found.matches) {
        let tagged = expected.iter().map(|&index| at[index]).collect();
        assert_eq!(*matches, Matches { tagged, unindexed: Vec::new() }, "the tags {tags:?}");
    }
    assert_eq!(found.matches.len(), cases.len(), "each query has an answer");
    let events = on.tags.read_at(&[at[1], at[4]]).await.expect("a read by position");
    assert_eq!(events.iter().map(|event| event.position).collect::<Vec<_>>(), [at[1], at[4]]);
}

async fn conditions(on: &Indexed<'_>) {
    let first = on.add(&[1, 2]).await;
    for wanted in [&[1][..], &[1, 2], &[]] {
        let refused = on.unless(&[9], wanted, Position::START);
        assert_eq!(on.send(refused).await, Err(StoreError::ConditionFailed), "the tags {wanted:?}");
    }
    assert_eq!(
        on.find(&[9], Position::START, 1).await,
        Matches::default(),
        "a refusal stores nothing"
    );
    for (wanted, after) in [(&[1][..], first), (&[3], Position::START), (&[1, 3], Position::START)]
    {
        on.send(on.unless(&[2], wanted, after))
            .await
            .expect("only an event that matches conflicts");
    }
    let head = on.subject.store.head().await.expect("the head");
    for (wanted, holds) in [(1, true), (2, false)] {
        let mut only_checks = Append::new(unique(), NoStream, Vec::new());
        only_checks.boundary.conditions.push(on.query(&[wanted], first, 1));
        assert_eq!(
            on.send(only_checks).await.is_ok(),
            holds,
            "an append with no events is checked too"
        );
    }
    assert_eq!(on.subject.store.head().await, Ok(head), "and it stores nothing");
}

/// The appends arrive together, so a store that groups them has to check each against the others.
async fn races(on: &Indexed<'_>) {
    for wanted in [&[1][..], &[1, 2], &[]] {
        let after = on.subject.store.head().await.expect("the head");
        let outcomes = join_all((0..16).map(|_| on.send(on.unless(&[1, 2], wanted, after)))).await;
        let lost = outcomes.iter().filter(|outcome| **outcome == Err(StoreError::ConditionFailed));
        assert_eq!(lost.count(), 15, "one of the appends for {wanted:?} wins: {outcomes:?}");
    }
    let apart = (10..26).map(|tag| on.send(on.unless(&[tag], &[tag], Position::START)));
    assert!(join_all(apart).await.iter().all(Result::is_ok), "appends with other tags all succeed");

    let after = on.subject.store.head().await.expect("the head");
    let untagged = Append::new(unique(), NoStream, vec![event(&on.index.types[0])]);
    let (untagged, checked) =
        tokio::join!(on.send(untagged), on.send(on.unless(&[5], &[5], after)));
    let untagged = untagged.expect("an append with no tags").positions[0];
    assert!(
        checked.as_ref().map_or_else(
            |error| *error == StoreError::Unindexed,
            |own| own.positions[0] < untagged
        ),
        "a condition sees an untagged event of its own group: {checked:?}"
    );
}

async fn gaps(on: &Indexed<'_>) {
    let before = on.add(&[1]).await;
    on.subject.add(&format!("other.{}", unique()), &on.index.types[0]).await;
    let alone = on.find(&[2], Position::START, 10).await;
    assert_eq!(alone, Matches::default(), "another stream prefix has its own index");

    let gap = on.subject.add(&unique(), &on.index.types[1]).await.positions[0];
    let later = on.add(&[1]).await;
    assert!((before..gap).contains(&on.indexed_to().await), "an index stops at an untagged event");
    assert!(
        on.find(&[2], Position::START, 10).await.unindexed.contains(&gap),
        "which every query finds"
    );
    assert_eq!(on.send(on.unless(&[], &[2], before)).await, Err(StoreError::Unindexed));
    assert_eq!(on.send(on.unless(&[], &[1], before)).await, Err(StoreError::ConditionFailed));
    let last =
        on.send(on.unless(&[3], &[2], later)).await.expect("an append that has read past it");

    let backfill = |after, to| {
        let rows = vec![(on.own(&[2])[0], gap)];
        on.tags.backfill(Backfill { index: on.index.id, rows, after, to })
    };
    backfill(gap, later).await.expect("a backfill");
    assert!(on.indexed_to().await < gap, "a backfill that leaves a hole moves nothing");
    backfill(before, gap).await.expect("a backfill with a row that is there");
    assert!(on.indexed_to().await >= last.positions[0], "a closed gap joins what was tagged since");
    let found = on.find(&[2], Position::START, 10).await;
    assert_eq!(found, Matches { tagged: vec![gap], unindexed: Vec::new() });
}

async fn several_streams(on: &Indexed<'_>) {
    let [one, two, read, keyed] = [(); 4].map(|()| unique());
    on.subject.add(&two, "Old").await;
    on.subject.add(&read, "Old").await;
    let append = |read_at, key: &str| {
        let mut append = Append::new(&*one, Any, vec![event("A")]);
        let mut tagged = on.tagged(&[1]);
        (tagged.stream, tagged.expected) = (two.as_str().into(), Any);
        append.boundary.rest = vec![
            tagged,
            Append::new(&*one, Any, vec![event("B"), event("C")]),
            Append::new(&*read, Exact(read_at), Vec::new()),
            Append::new(&*keyed, Any, Vec::new()).with_key(KeyRecord::new(
                key,
                "1",
                time(0),
                time(9),
            )),
        ];
        append
    };
    assert_eq!(on.send(append(1, "k")).await, Err(StoreError::ConditionFailed));
    let stored = on.send(append(0, "k")).await.expect("an append to several streams");
    assert_eq!(on.send(append(0, "k")).await, Err(StoreError::DuplicateKey));

    let first = u64::from(stored.positions[0]);
    let at: Vec<_> = (first..first + 4).map(Position::from).collect();
    assert_eq!(stored, Appended::new(0, at.clone()), "the parts' positions follow one another");
    let places = async |stream| -> Vec<_> {
        let events = on.subject.whole_stream(stream).await;
        events.iter().map(|event| (event.revision, event.position)).collect()
    };
    assert_eq!(
        places(&one).await,
        [(0, at[0]), (1, at[2]), (2, at[3])],
        "a refusal stores no part"
    );
    assert_eq!(places(&two).await[1..], [(1, at[1])]);
    assert_eq!(on.find(&[1], Position::START, 10).await.tagged, [at[1]]);
}

async fn lock(on: &Indexed<'_>) {
    let take = async || on.tags.lock_log(Duration::from_secs(30)).await.expect("the log's lock");
    // A lock that is dropped ends.
    drop(take().await);
    let first = on.add(&[1]).await;
    let Some(mut lock) = take().await else { return };
    let locked = async {
        let found = lock.find_tagged(vec![on.query(&[1], Position::START, 10)]).await;
        assert_eq!(found.expect("a query under the lock").matches[0].tagged, [first]);
        let event = lock.read_at(&[first]).await.expect("a read under the lock").remove(0);
        let page = lock.read_stream(&event.stream, 0).await.expect("a read under the lock");
        assert_eq!(page.events, [event]);
        lock.append_and_unlock(Arc::new(on.unless(&[1], &[1], first))).await
    };
    let (other, own) = tokio::join!(biased; on.add(&[1]), locked);
    assert!(own.expect("the holder cannot lose").positions[0] < other, "others wait for the lock");
}

/// The rows are those of two keys that have given one tag, and whose upper halves are the same.
async fn erasure(on: &Indexed<'_>) {
    let (upper, hash) = (on.index.id >> 32 << 32 & i64::MAX | 1 << 62, on.index.id & 0xffff_ffff);
    let keys = [upper | hash ^ 1, upper | hash ^ 2];
    let rows = |key| on.own(&[hash, key, upper | hash]);
    let at = [on.add(&rows(keys[0])).await, on.add(&rows(keys[1])).await];
    for _ in 0..2 {
        on.tags.remove_personal(vec![keys[0]]).await.expect("a removal, also of nothing");
    }
    for row in rows(keys[1]) {
        assert_eq!(
            on.find(&[row], Position::START, 9).await.tagged,
            [at[1]],
            "other keys' rows stay"
        );
    }
    let own = on.find(&on.own(&keys[..1]), Position::START, 9).await;
    assert_eq!(own, Matches::default(), "the key's own row goes");
    assert_eq!(on.find(&[], Position::START, 9).await.tagged, at, "the type's rows stay");
}
