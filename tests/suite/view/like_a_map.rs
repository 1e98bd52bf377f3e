//! For any log, a table's rows equal the entries of a map of the same type.

use std::collections::BTreeMap;

use dewdrop::prelude::*;
use dewdrop::{Error, Handled, Intercepted, Interceptor, Table};
use fastrand::Rng;

use crate::processor::brisk;
use crate::support::Backend;

on_table_stores!(random_logs_give_equal_rows, a_long_past_and_a_long_wait_are_brought_whole);

const SEEDS: u64 = 6;

#[creation_event]
struct Made {
    id: String,
    team: Option<u8>,
}

#[event]
struct Touched {
    id: String,
}

#[event]
struct Dropped {
    id: String,
}

#[event]
struct Assigned {
    id: String,
    team: Option<u8>,
    backup: u8,
}

#[event]
struct Passed {
    from: String,
    to: Vec<String>,
}

/// It reaches the entries that have the team in either key.
#[event]
struct Cheered {
    team: u8,
}

/// It moves entries on to another team, whose past may move them back.
#[event]
struct Merged {
    team: u8,
    into: u8,
}

#[event]
struct Disbanded {
    backup: u8,
}

#[event]
struct Alerted {
    teams: Vec<u8>,
}

#[creation_event]
struct Paired {
    id: String,
    team: u8,
}

#[event]
struct Parted {
    id: String,
    team: u8,
}

#[dewdrop_cache(stored)]
#[derive(Default, PartialEq)]
struct Member {
    #[primary_cache_key(creation_event = Made)]
    id: String,
    #[foreign_cache_key]
    team: Option<u8>,
    #[foreign_cache_key(event_field = "team")]
    backup: u8,
    /// Depends on which events it has had, and on their order.
    trail: u64,
    #[index(each)]
    last: Vec<u64>,
}

impl Member {
    fn note(&mut self, handler: u64, context: &EventContext) {
        self.trail = step(self.trail, handler, context);
        self.last = vec![handler, self.trail % 3];
    }
}

fn step(trail: u64, handler: u64, context: &EventContext) -> u64 {
    trail.wrapping_mul(1_000_003).wrapping_add(u64::from(context.position()) * 16 + handler)
}

#[dewdrop_cache]
impl Member {
    #[event_handler]
    fn made(&mut self, event: &Made, context: &EventContext) {
        self.team = event.team;
        self.note(1, context);
    }

    #[event_handler]
    fn touched(&mut self, _: &Touched, context: &EventContext) {
        self.note(2, context);
    }

    #[event_handler(remove)]
    fn dropped(&mut self, _: &Dropped) {}

    #[event_handler]
    fn assigned(&mut self, event: &Assigned, context: &EventContext) {
        self.team = event.team;
        self.backup = event.backup;
        self.note(3, context);
    }

    #[event_handler(by = from, key = id)]
    fn gave(&mut self, _: &Passed, context: &EventContext) {
        self.note(4, context);
    }

    #[event_handler(by = to, key = id)]
    fn got(&mut self, _: &Passed, context: &EventContext) {
        self.note(5, context);
    }

    #[event_handler]
    fn cheered(&mut self, _: &Cheered, context: &EventContext) {
        self.note(6, context);
    }

    #[event_handler(key = team)]
    fn merged(&mut self, event: &Merged, context: &EventContext) {
        self.team = Some(event.into);
        self.note(7, context);
    }

    #[event_handler(remove)]
    fn disbanded(&mut self, _: &Disbanded) {}

    #[event_handler(by = teams, key = team)]
    fn alerted(&mut self, _: &Alerted, context: &EventContext) {
        self.note(8, context);
    }
}

#[dewdrop_cache(stored)]
#[derive(Default, PartialEq)]
struct Pair {
    #[primary_cache_key(creation_event = Paired)]
    #[foreign_cache_key]
    id: String,
    #[primary_cache_key]
    #[foreign_cache_key]
    team: u8,
    trail: u64,
}

#[dewdrop_cache]
impl Pair {
    #[event_handler]
    fn paired(&mut self, _: &Paired, context: &EventContext) {
        self.trail = step(self.trail, 1, context);
    }

    #[event_handler(remove)]
    fn parted(&mut self, _: &Parted) {}

    #[event_handler]
    fn touched(&mut self, _: &Touched, context: &EventContext) {
        self.trail = step(self.trail, 2, context);
    }

    #[event_handler]
    fn cheered(&mut self, _: &Cheered, context: &EventContext) {
        self.trail = step(self.trail, 3, context);
    }
}

/// The members, the pairs, and how many members have each item in `last`.
type Everything = (Vec<Member>, Vec<Pair>, BTreeMap<u64, u64>);

struct FromMap;
struct FromTable;

macro_rules! model {
    ($name:ident, $cache:ident) => {
        #[read_model]
        #[stream(name = "Log")]
        #[derive(Default)]
        struct $name {
            #[dewdrop_cache]
            members: $cache<String, Member>,
            #[dewdrop_cache]
            pairs: $cache<(String, u8), Pair>,
        }
    };
}

model!(InMap, BTreeMap);
model!(InTable, Table);

#[read_model]
impl InMap {
    #[query_handler]
    fn all(&self, _: &FromMap) -> Everything {
        let mut counts = BTreeMap::new();
        for member in self.members.values() {
            let items: std::collections::BTreeSet<_> = member.last.iter().collect();
            items.into_iter().for_each(|&item| *counts.entry(item).or_default() += 1);
        }
        (self.members.values().cloned().collect(), self.pairs.values().cloned().collect(), counts)
    }
}

#[read_model]
impl InTable {
    #[query_handler]
    async fn all(&self, _: &FromTable) -> Everything {
        let counts = self.members.find().count_by(Member::LAST).await.into_iter().collect();
        (self.members.find().await.items, self.pairs.find().limit(1000).await.items, counts)
    }
}

log!();

/// With an interceptor, a view takes its events one at a time.
struct PassOn;

impl Interceptor for PassOn {
    async fn intercept(&self, message: Intercepted<'_>) -> Result<Handled, Error> {
        Ok(message.proceed().await)
    }
}

fn random_event(random: &mut Rng, events: &mut Events) {
    // Some keys are too long for an index, and differ only at their ends.
    let mut id = || format!("{}{}", "k".repeat(random.usize(..2) * 700), random.u8(..8));
    let [id, second, third] = [id(), id(), id()];
    let [team, other] = [random.u8(..6), random.u8(..6)];
    let perhaps = Some(team).filter(|_| random.u8(..4) > 0);
    match random.u8(..100) {
        0..15 => events.push(Made { id, team: perhaps }),
        15..35 => events.push(Touched { id }),
        35..42 => events.push(Dropped { id }),
        42..54 => events.push(Assigned { id, team: perhaps, backup: other }),
        54..62 => events.push(Passed { from: id, to: vec![second.clone(), third, second] }),
        62..72 => events.push(Cheered { team }),
        72..77 => events.push(Merged { team, into: other }),
        77..78 => events.push(Disbanded { backup: 5 }),
        78..83 => events.push(Alerted { teams: vec![team, other, team] }),
        83..94 => events.push(Paired { id, team }),
        _ => events.push(Parted { id, team }),
    }
}

async fn assert_equal(app: &Dewdrop, seed: u64) -> Everything {
    let rows = app.execute_query(FromTable).await.unwrap();
    assert_eq!(rows, app.execute_query(FromMap).await.unwrap(), "seed {seed}");
    rows
}

async fn random_logs_give_equal_rows(backend: Backend) {
    let mut compared = 0;
    for seed in 0..SEEDS {
        let random = &mut Rng::with_seed(seed);
        let start = async |is_intercepted| {
            let builder =
                brisk(backend.builder("view::like_a_map")).stream_prefix(format!("s{seed}"));
            let builder = if is_intercepted { builder.intercept(PassOn) } else { builder };
            builder.start().await.unwrap()
        };
        let mut app = start(false).await;
        for _ in 0..15 {
            // A stopped view takes all the commands of a round in one window.
            let is_stopped = random.u8(..4) == 0;
            if is_stopped {
                app.processor("InTable").unwrap().stop().await.unwrap();
            }
            for _ in 0..random.u8(1..6) {
                let mut events = Events::new();
                (0..random.u8(1..10)).for_each(|_| random_event(random, &mut events));
                store(&app, events).await;
            }
            if random.u8(..5) == 0 {
                app.shutdown().await.unwrap();
                app = start(random.bool()).await;
            }
            if is_stopped {
                app.processor("InTable").unwrap().start().await.unwrap();
            }
            compared += assert_equal(&app, seed).await.0.len();
        }
        app.processor("InTable").unwrap().reset().await.unwrap();
        assert_equal(&app, seed).await;
        app.shutdown().await.unwrap();
    }
    assert!(compared > 300, "the logs leave only {compared} rows");
}

async fn a_long_past_and_a_long_wait_are_brought_whole(backend: Backend) {
    let app = backend.start("view::like_a_map").await;
    let made = |id: &str| Made { id: id.to_owned(), team: Some(1) };
    // Each history has more than one page of stored events.
    let events = (0..8300).map(|_| (Cheered { team: 1 }, Touched { id: "a".to_owned() }));
    store(&app, Events::from_iter(events)).await;
    assert_eq!(assert_equal(&app, 0).await.0, []);
    store(&app, (made("a"), Cheered { team: 1 }, made("b"))).await;
    assert_eq!(assert_equal(&app, 0).await.0.len(), 2);
}
