//! Reads of the whole log.

use dewdrop_runtime::Position;
use dewdrop_runtime::store::{Filter, LogRead, RecordedEvent};
use futures_util::future::join_all;

use super::{Subject, unique};

pub(super) async fn check(subject: &Subject) {
    filters_select_in_log_order(subject).await;
    the_last_page_reaches_the_head(subject).await;
    a_live_reader_misses_nothing(subject).await;
}

/// Every event of a read, and the position at which it ended.
async fn read_all(subject: &Subject, mut read: LogRead) -> (Vec<RecordedEvent>, Position) {
    let mut events = Vec::new();
    loop {
        let page = subject.store.read_log(&read).await.expect("a read of the log");
        assert!(page.events.len() <= read.limit, "a page keeps its limit");
        assert!(page.is_last || page.next != read.from, "a page before the last moves on");
        events.extend(page.events);
        read.from = page.next;
        if page.is_last {
            return (events, read.from);
        }
    }
}

async fn head(subject: &Subject) -> Position {
    subject.store.head().await.expect("the head")
}

async fn filters_select_in_log_order(subject: &Subject) {
    let start = head(subject).await;
    let user = format!("eu.{}", unique());
    let created = unique();
    let renamed = unique();
    let group = format!("{user}Group");
    let lookalike = user.replace('.', "x");
    let mut positions = Vec::new();
    for (stream, event_type) in [
        (format!("{user}-1"), created.clone()),
        (format!("{group}-1"), created.clone()),
        (format!("{user}-1-2"), renamed.clone()),
        (format!("{lookalike}-1"), format!("{renamed}Twice")),
        (format!("{group}-{user}-1"), renamed.clone()),
        (format!("{user}-1"), renamed.clone()),
    ] {
        positions.extend(subject.add(&stream, &event_type).await.positions);
    }
    let none = Filter::default;
    let many =
        (0..150).fold(none().or_category(&group), |filter, _| filter.or_event_type(unique()));
    let cases: [(Filter, &[usize]); 9] = [
        (none(), &[]),
        (none().or_category(&user), &[0, 2, 5]),
        (none().or_category(&user).or_category(&group), &[0, 1, 2, 4, 5]),
        (none().or_event_type(&renamed), &[2, 4, 5]),
        (none().or_stream(format!("{user}-1")), &[0, 5]),
        (none().or_category(&user).or_event_type(&created), &[0, 1, 2, 5]),
        (
            none().or_stream(format!("{group}-1")).or_category(&lookalike).or_event_type(&renamed),
            &[1, 2, 3, 4, 5],
        ),
        (none().or_category(user.to_lowercase()), &[]),
        (many, &[1, 4]),
    ];
    let found =
        |events: Vec<RecordedEvent>| events.iter().map(|event| event.position).collect::<Vec<_>>();
    for (filter, indexes) in cases {
        let mut expected: Vec<_> = indexes.iter().map(|&index| positions[index]).collect();
        for limit in [1, 2, 100] {
            let (events, _) =
                read_all(subject, LogRead::forward(start, filter.clone(), limit)).await;
            assert_eq!(found(events), expected, "forward by {limit} through {filter:?}");
        }
        let (later, _) =
            read_all(subject, LogRead::forward(positions[2], filter.clone(), 100)).await;
        assert!(
            found(later).iter().eq(expected.iter().filter(|&&position| position > positions[2])),
            "`after` is exclusive"
        );
        expected.reverse();
        for (newest, limit) in
            [(head(subject).await, 1), (head(subject).await, 100), (positions[2], 2)]
        {
            let (events, _) =
                read_all(subject, LogRead::backward(newest, filter.clone(), limit)).await;
            let expected = expected.iter().filter(|&&position| position <= newest);
            assert!(
                found(events).iter().eq(expected),
                "backward from {newest} by {limit} through {filter:?}"
            );
        }
    }
    let (everything, _) = read_all(subject, LogRead::forward(start, Filter::all(), 4)).await;
    assert!(
        found(everything).iter().filter(|position| positions.contains(position)).eq(&positions)
    );
}

async fn the_last_page_reaches_the_head(subject: &Subject) {
    let start = head(subject).await;
    let category = unique();
    subject.add(&format!("{category}-1"), "Wanted").await;
    let unwanted = subject.add(&(unique() + "-1"), "Unwanted").await.positions[0];
    assert!(head(subject).await >= unwanted, "the head covers every stored event");
    let filter = Filter::default().or_category(&category);
    let (events, end) = read_all(subject, LogRead::forward(start, filter.clone(), 10)).await;
    assert!(events.len() == 1 && end >= unwanted, "a read moves past what its filter leaves out");
    let next = subject.add(&format!("{category}-1"), "Wanted").await.positions[0];
    let (events, _) = read_all(subject, LogRead::forward(end, filter, 10)).await;
    assert_eq!(events.iter().map(|event| event.position).collect::<Vec<_>>(), [next]);
}

async fn a_live_reader_misses_nothing(subject: &Subject) {
    const WRITERS: usize = 8;
    const EACH: usize = 15;
    let mut position = head(subject).await;
    let category = unique();
    let writers = join_all((0..WRITERS).map(|writer| {
        let stream = format!("{category}-{writer}");
        async move {
            let mut positions = Vec::new();
            for _ in 0..EACH {
                positions.extend(subject.add(&stream, "A").await.positions);
            }
            positions
        }
    }));
    let filter = Filter::default().or_category(&category);
    let mut seen = Vec::new();
    let mut read_on = async || {
        let (events, end) = read_all(subject, LogRead::forward(position, filter.clone(), 7)).await;
        position = end;
        seen.extend(events.iter().map(|event| event.position));
    };
    let mut writers = std::pin::pin!(writers);
    let mut written: Vec<_> = loop {
        tokio::select! {
            biased;
            written = &mut writers => break written.concat(),
            () = async { read_on().await; tokio::task::yield_now().await } => {}
        }
    };
    read_on().await;
    written.sort();
    assert_eq!(seen, written, "a reader gets every event once, in order");
}
