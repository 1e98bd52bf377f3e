//! An application whose users must be kept apart, and whose messages can be slow or large.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use dewdrop::prelude::*;
use dewdrop::{Builder, Error};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::sync::Semaphore;

use crate::support::Journal;

pub const MODULE: &str = "http::club";

/// Holds up `Queue` until it is given permits.
#[derive(Clone)]
pub struct Door(pub Arc<Semaphore>);

pub fn provide(builder: Builder) -> (Builder, Door, Journal) {
    let door = Door(Arc::new(Semaphore::new(0)));
    let journal = Journal::default();
    (builder.provide(door.clone()).provide(journal.clone()), door, journal)
}

/// Its reply is for its caller alone.
#[command(expose)]
pub struct Pay {
    #[aggregate_id]
    pub wallet: String,
}

#[command(expose)]
pub struct Award(#[aggregate_id] pub String);

/// It stores a follow-up, and no event.
#[command(expose)]
pub struct Remind(#[aggregate_id] pub String);

#[command(expose)]
pub struct Queue(#[aggregate_id] pub String);

/// It takes 20 ms, in an `async` handler.
#[command(expose)]
pub struct Ponder(#[aggregate_id] pub String);

/// The same, in a handler that keeps its thread.
#[command(expose)]
pub struct Compute(#[aggregate_id] pub String);

#[command(expose)]
pub struct Jot {
    #[aggregate_id]
    pub wallet: String,
    pub content: Value,
}

#[event(expose)]
pub struct Paid;

#[event(expose)]
pub struct Jotted {
    pub content: Value,
}

/// An aggregate stores it, where no macro can see that.
#[event(expose)]
pub struct BonusGranted;

#[event(expose, publishable)]
pub struct Knocked {
    pub content: Option<Value>,
}

#[event(expose, publishable = false)]
pub struct Reminded;

#[aggregate]
#[derive(Default)]
pub struct Wallet {
    #[aggregate_id]
    wallet: String,
}

#[aggregate]
impl Wallet {
    #[command_handler]
    fn pay(&self, _: &Pay, context: &CommandContext) -> Reply<String, Paid> {
        Reply::new(format!("the code of {}", context.metadata("caller").unwrap_or("nobody")), Paid)
    }

    #[command_handler]
    fn award(&self, _: &Award) -> Events {
        Events::new().with(BonusGranted)
    }

    #[command_handler]
    fn remind(&self, _: &Remind, context: &CommandContext) {
        context.publish(Reminded);
    }

    #[command_handler]
    async fn queue(&self, _: &Queue, door: Inject<Door>, journal: Inject<Journal>) -> Paid {
        journal.note("started");
        door.0.acquire().await.unwrap().forget();
        Paid
    }

    #[command_handler]
    async fn ponder(&self, _: &Ponder) -> Paid {
        tokio::time::sleep(Duration::from_millis(20)).await;
        Paid
    }

    #[command_handler]
    fn compute(&self, _: &Compute) -> Paid {
        std::thread::sleep(Duration::from_millis(20));
        Paid
    }

    #[command_handler]
    fn jot(&self, command: &Jot) -> Jotted {
        Jotted { content: command.content.clone() }
    }
}

/// The value of one metadata key, as its handler sees it.
#[query(expose)]
pub struct Metadata(pub String);

/// Text of this length, which differs with the seed and with each payment.
#[query(expose)]
pub struct Text {
    pub length: usize,
    pub seed: u32,
}

#[query(expose)]
pub struct Payments;

/// It fails with the kind that has this code.
#[query(expose)]
pub struct Fail(pub String);

/// How many points there are. Each takes a byte once it is decoded.
#[query(expose)]
pub struct Count(pub Vec<Point>);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Point {
    #[serde(rename = "")]
    x: u8,
}

/// Each item takes half a kilobyte, outside its list.
#[query(expose)]
pub struct CountBoxes(pub Vec<Option<Box<Spacious>>>);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Spacious {
    numbers: Option<[u128; 32]>,
}

/// It is its own answer.
#[query(expose)]
pub struct Mirror {
    wide: u128,
    by_number: BTreeMap<i16, (char, Option<f32>)>,
    shapes: Vec<Shape>,
    raw: Box<serde_json::value::RawValue>,
    open: Open,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
enum Shape {
    Dot,
    Circle(u8),
    Line(i64, i64),
    Square { side: Uuid },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Open {
    id: u8,
    #[serde(flatten)]
    rest: BTreeMap<String, Value>,
}

#[read_model]
#[stream(Paid)]
#[derive(Default)]
pub struct Desk {
    payments: u32,
}

#[read_model]
impl Desk {
    #[event_handler]
    fn paid(&mut self, _: &Paid) {
        self.payments += 1;
    }

    #[query_handler]
    fn payments(&self, _: &Payments) -> u32 {
        self.payments
    }

    #[query_handler]
    fn metadata(&self, query: &Metadata, context: &QueryContext) -> Option<String> {
        context.metadata(&query.0).map(str::to_owned)
    }

    #[query_handler]
    fn text(&self, query: &Text) -> Box<serde_json::value::RawValue> {
        let json = format!("\"{}/{}/{}\"", query.seed, self.payments, "x".repeat(query.length));
        serde_json::value::RawValue::from_string(json).unwrap()
    }

    #[query_handler]
    fn fail(&self, query: &Fail) -> Result<(), Error> {
        let kind = KINDS.into_iter().find(|kind| kind.code() == query.0).unwrap();
        Err(Error::new(kind, "as asked"))
    }

    #[query_handler]
    fn count(&self, query: &Count) -> usize {
        query.0.len()
    }

    #[query_handler]
    fn count_boxes(&self, query: &CountBoxes) -> usize {
        query.0.len()
    }

    #[query_handler]
    fn mirror(&self, query: &Mirror) -> Mirror {
        query.clone()
    }
}

pub const KINDS: [dewdrop::ErrorKind; 15] = {
    use dewdrop::ErrorKind::*;
    [
        AlreadyExists,
        Configuration,
        Conflict,
        Cycle,
        Decoding,
        Encoding,
        Handler,
        Invalid,
        NotFound,
        OutcomeUnknown,
        Refused,
        Rejected,
        Stopped,
        Store,
        TimedOut,
    ]
};
