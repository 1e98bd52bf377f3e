//! Replays a log one event at a time, with no help from Dewdrop, and compares.

use std::collections::HashMap;

use dewdrop::store::RecordedEvent;
use dewdrop::{Position, Uuid};
use serde::{Deserialize, Serialize};

use super::program::{Claimed, Moved, Posted, Seen, Trace};

/// How a call ended, for its caller.
#[derive(Debug, Serialize, Deserialize)]
pub enum Outcome {
    /// With the position of its last event.
    Stored(Uuid, Position),
    /// The log's head was `before` when the call began, and `after` when it had ended.
    Refused {
        call: Uuid,
        seen: Seen,
        before: Position,
        after: Position,
    },
    Failed(Uuid),
    Unknown,
}

#[derive(Debug, Default)]
pub struct Counts {
    pub stored: usize,
    pub refused: usize,
}

/// Each counter's values, with the position from which each holds.
#[derive(Default)]
struct History(HashMap<String, Vec<(Position, i64)>>);

impl History {
    fn at(&self, counter: &str, position: Position) -> i64 {
        let values = self.0.get(counter).map_or(&[][..], Vec::as_slice);
        values[..values.partition_point(|(from, _)| *from <= position)]
            .last()
            .map_or(0, |last| last.1)
    }

    fn shows(&self, seen: &Seen, position: Position) -> bool {
        seen.iter().all(|(counter, value)| self.at(counter, position) == *value)
    }
}

fn changes_of(event: &RecordedEvent) -> (Trace, Vec<(String, i64)>) {
    let payload = event.data.payload();
    match event.data.event_type() {
        "Moved" => {
            let Moved { course, student, change, trace } = serde_json::from_slice(payload).unwrap();
            let counters = [
                format!("course {course}"),
                format!("student {student}"),
                format!("place {course} {student}"),
            ];
            (trace, counters.map(|counter| (counter, change)).into())
        }
        "Posted" => {
            let Posted { account, change, trace } = serde_json::from_slice(payload).unwrap();
            assert_eq!(*event.stream, format!("Account-{account}"));
            (
                trace,
                vec![
                    (format!("balance {account}"), change),
                    (format!("turnover {account}"), change.abs()),
                ],
            )
        }
        _ => {
            let Claimed { name, trace } = serde_json::from_slice(payload).unwrap();
            (trace, vec![(format!("name {}", name.to_lowercase()), 1), ("names".to_owned(), 1)])
        }
    }
}

pub fn check(log: &[RecordedEvent], outcomes: &[Outcome]) -> Counts {
    let mut history = History::default();
    let mut ends = HashMap::new();
    let events: Vec<_> = log.iter().map(|event| (event.position, changes_of(event))).collect();
    for commit in events.chunk_by(|(_, (one, _)), (_, (other, _))| one.call == other.call) {
        let (first, (trace, _)) = &commit[0];
        assert!(history.shows(&trace.seen, *first), "the handler at {first} saw {:?}", trace.seen);
        assert_eq!(commit.len(), trace.events, "the command at {first} is not whole");
        let last = commit[commit.len() - 1].0;
        assert_eq!(ends.insert(trace.call, last), None, "the command at {first} is stored twice");
        for (position, (_, changes)) in commit {
            for (counter, change) in changes {
                let value = history.at(counter, *position) + change;
                assert!(value >= 0 || !counter.starts_with("balance"), "{counter} at {position}");
                assert!(value <= 1 || !counter.starts_with("name "), "{counter} at {position}");
                history.0.entry(counter.clone()).or_default().push((*position, value));
            }
        }
    }
    let mut counts = Counts::default();
    for outcome in outcomes {
        match outcome {
            Outcome::Stored(call, position) => {
                assert_eq!(ends.get(call), Some(position), "{outcome:?}");
                counts.stored += 1;
            }
            Outcome::Refused { call, seen, before, after } => {
                let between = ends.values().filter(|end| (before..=after).contains(end));
                let was_true = between.chain([before]).any(|&at| history.shows(seen, at));
                assert!(was_true && !ends.contains_key(call), "{outcome:?}");
                counts.refused += 1;
            }
            Outcome::Failed(call) => assert!(!ends.contains_key(call), "{outcome:?}"),
            Outcome::Unknown => {}
        }
    }
    counts
}
