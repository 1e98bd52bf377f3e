//! The program under the model test, and its random calls. Each seed has its own names.

use std::sync::Arc;
use std::time::SystemTime;

use dewdrop::prelude::*;
use dewdrop::store::{Append, EventData, Store};
use fastrand::Rng;
use serde::{Deserialize, Serialize};

use super::serial::Outcome;

pub const MODULE: &str = "decision::model::program";
pub const SEATS: i64 = 4;
const ACCOUNTS: u64 = 4;

/// Counters by name, as `serial` keeps them, with the values that a handler saw.
pub type Seen = Vec<(String, i64)>;

/// Which call stored an event, how many events it stored, and what it saw before them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Trace {
    pub call: Uuid,
    pub events: usize,
    pub seen: Seen,
}

#[derive(Debug)]
struct Refused(Seen);

impl std::fmt::Display for Refused {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:?}", self.0)
    }
}

fn allow(is_allowed: bool, call: Uuid, events: usize, seen: Seen) -> Result<Trace, Refused> {
    if is_allowed { Ok(Trace { call, events, seen }) } else { Err(Refused(seen)) }
}

/// A student joins a course, or with a negative `change` leaves it.
#[event]
pub struct Moved {
    #[tag]
    pub course: String,
    #[tag]
    pub student: String,
    pub change: i64,
    pub trace: Trace,
}

#[event]
pub struct Posted {
    #[tag]
    pub account: String,
    pub change: i64,
    pub trace: Trace,
}

#[event]
pub struct Claimed {
    #[tag(with = str::to_lowercase)]
    pub name: String,
    pub trace: Trace,
}

/// A model that adds up one type of event, and gives the sum with its counter's name.
macro_rules! sum {
    ($model:ident($($tag:ident)*), $event:ident, $change:expr, $name:literal) => {
        #[decision_model]
        #[derive(Default)]
        struct $model {
            $(#[tag] $tag: String,)*
            sum: i64,
        }

        #[decision_model]
        impl $model {
            #[event_handler]
            fn add(&mut self, event: &$event) {
                let change: fn(&$event) -> i64 = $change;
                self.sum += change(event);
            }

            fn seen(&self) -> (String, i64) {
                (format!($name, $(self.$tag.to_lowercase()),*), self.sum)
            }
        }
    };
}

sum!(Course(course), Moved, |event| event.change, "course {}");
sum!(Student(student), Moved, |event| event.change, "student {}");
sum!(Place(course student), Moved, |event| event.change, "place {} {}");
sum!(Name(name), Claimed, |_| 1, "name {}");
sum!(Names(), Claimed, |_| 1, "names");
sum!(Turnover(account), Posted, |event| event.change.abs(), "turnover {}");

#[command]
struct Enrol {
    call: Uuid,
    courses: Vec<String>,
    student: String,
}

#[decision]
fn enrol(
    cmd: &Enrol,
    #[model(course = cmd.courses)] courses: &[Course],
    #[model] student: &Student,
) -> Result<Vec<Moved>, Refused> {
    let has_room = courses.iter().all(|course| course.sum < SEATS) && student.sum < SEATS;
    let seen = courses.iter().map(Course::seen).chain([student.seen()]).collect();
    let trace = allow(has_room, cmd.call, courses.len(), seen)?;
    Ok(cmd.courses.iter().map(|course| moved(course, &cmd.student, 1, trace.clone())).collect())
}

#[command]
struct Leave {
    call: Uuid,
    course: String,
    student: String,
}

#[decision]
async fn leave(cmd: &Leave, #[model] place: &Place) -> Result<Moved, Refused> {
    tokio::task::yield_now().await;
    let trace = allow(place.sum > 0, cmd.call, 1, vec![place.seen()])?;
    Ok(moved(&cmd.course, &cmd.student, -place.sum, trace))
}

/// An aggregate that no decision takes, so its cell writes tagged events beside the decisions.
#[aggregate]
#[derive(Default)]
struct Office(#[aggregate_id] String);

#[command]
struct Admit(#[aggregate_id] String, Uuid, String);

#[command_handler]
fn admit(_: &Office, Admit(course, call, student): &Admit) -> Result<Moved, Refused> {
    Ok(moved(course, student, 1, allow(true, *call, 1, Vec::new())?))
}

#[aggregate(snapshot_every = 10)]
#[derive(Default)]
struct Account {
    #[aggregate_id]
    account: String,
    balance: i64,
}

#[command]
struct Post(#[aggregate_id] String, Uuid, i64);

#[command]
struct Claim {
    #[aggregate_id]
    account: String,
    call: Uuid,
    name: String,
}

#[aggregate]
impl Account {
    #[command_handler]
    fn post(&self, &Post(_, call, change): &Post) -> Result<Posted, Refused> {
        Ok(self.posted(change, allow(self.balance + change >= 0, call, 1, vec![self.seen()])?))
    }

    #[command_handler]
    fn claim(
        &self,
        cmd: &Claim,
        #[model] name: &Name,
        #[model] all: &Names,
    ) -> Result<Claimed, Refused> {
        let trace = allow(name.sum == 0, cmd.call, 1, vec![self.seen(), name.seen(), all.seen()])?;
        Ok(Claimed { name: cmd.name.clone(), trace })
    }

    #[event_handler]
    fn add(&mut self, event: &Posted) {
        self.balance += event.change;
    }

    fn seen(&self) -> (String, i64) {
        (format!("balance {}", self.account), self.balance)
    }

    fn posted(&self, change: i64, trace: Trace) -> Posted {
        Posted { account: self.account.clone(), change, trace }
    }
}

/// The payee is the one of `payees` that the payer's balance picks.
#[command]
struct Transfer {
    call: Uuid,
    account: String,
    payees: [String; 2],
    amount: i64,
}

#[decision]
fn transfer(
    cmd: &Transfer,
    #[model] from: &Account,
    #[model(id = cmd.payees[from.balance as usize % 2])] to: &Account,
    #[model(account = to.account)] turnover: &Turnover,
) -> Result<Events, Refused> {
    let trace = allow(
        from.balance >= cmd.amount,
        cmd.call,
        2,
        vec![from.seen(), to.seen(), turnover.seen()],
    )?;
    let debit = from.posted(-cmd.amount, trace.clone());
    Ok(Events::new().on(from, debit).on(to, to.posted(cmd.amount, trace)))
}

fn moved(course: &str, student: &str, change: i64, trace: Trace) -> Moved {
    Moved { course: course.into(), student: student.into(), change, trace }
}

pub async fn open_accounts(app: &Dewdrop, seed: u64) {
    for number in 0..ACCOUNTS {
        app.execute_command(Post(format!("a{seed}x{number}"), Uuid::new_v4(), 10)).await.unwrap();
    }
}

/// Sends a command, some with a key, and those again until their outcome is known.
async fn send<C, H>(
    app: &Dewdrop,
    command: C,
    call: Uuid,
    has_key: bool,
) -> Result<Committed, CommandError<Refused>>
where
    C: dewdrop::Command + dewdrop::HandledBy<H, (), Refused> + Clone,
{
    if !has_key {
        return app.execute_command(command).await;
    }
    let keyed = || app.execute_command(command.clone()).idempotency_key(call.to_string());
    loop {
        match keyed().await {
            Err(CommandError::OutcomeUnknown { .. } | CommandError::Failed(_)) => {
                tokio::task::yield_now().await
            }
            // A repeat must change nothing.
            Ok(first) => return Ok(keyed().await.unwrap_or(first)),
            refused => return refused,
        }
    }
}

/// Makes one random call. `store` has no faults.
pub async fn act(app: &Dewdrop, store: &dyn Store, seed: u64, dice: &mut Rng) -> Outcome {
    let call = Uuid::new_v4();
    let mut pick = |kind: &str, count: u64| format!("{kind}{seed}x{}", dice.u64(..count));
    let (course, other_course, student) = (pick("c", 5), pick("c", 5), pick("s", 5));
    let (account, payees) = (pick("a", ACCOUNTS), [pick("a", ACCOUNTS), pick("a", ACCOUNTS)]);
    let names = [pick("n", 12), pick("N", 12)];
    let (has_key, amount) = (dice.u8(..3) == 0, dice.i64(1..12));
    let direct = || Trace { call, events: 1, seen: Vec::new() };
    let Ok(before) = store.head().await else { return Outcome::Unknown };
    let answer = match dice.u8(..20) {
        0..5 => {
            let mut courses = vec![course, other_course];
            courses.truncate(dice.usize(1..=2));
            courses.dedup();
            send(app, Enrol { call, courses, student }, call, has_key).await
        }
        5..9 => send(app, Leave { call, course, student }, call, has_key).await,
        9 => send(app, Admit(course, call, student), call, has_key).await,
        10..12 => send(app, Post(account, call, amount - 6), call, has_key).await,
        12..14 => {
            send(app, Claim { account, call, name: dice.choice(names).unwrap() }, call, has_key)
                .await
        }
        14..17 => send(app, Transfer { call, account, payees, amount }, call, has_key).await,
        17 => {
            let event = Posted { account: account.clone(), change: 1, trace: direct() };
            let stored = app.append::<Account>(account, ExpectedRevision::Any, event).await;
            return stored.map_or(Outcome::Unknown, |one| Outcome::Stored(call, one.position()));
        }
        18 => {
            let stored = app.publish(moved(&course, &student, -1, direct())).await;
            return stored.map_or(Outcome::Unknown, |one| Outcome::Stored(call, one.position()));
        }
        // As a release that does not know the tags would store it.
        _ => {
            let payload = serde_json::to_vec(&moved(&course, &student, 1, direct())).unwrap();
            let event = EventData::new(call, "Moved", SystemTime::now(), &payload, b"{}");
            let stored = store
                .append(Arc::new(Append::new("Old-1", ExpectedRevision::Any, vec![event])))
                .await;
            return stored.map_or(Outcome::Unknown, |one| Outcome::Stored(call, one.positions[0]));
        }
    };
    match answer {
        Ok(receipt) => Outcome::Stored(call, receipt.position()),
        Err(CommandError::Rejected(Refused(seen))) => {
            let after = store.head().await.unwrap_or(u64::MAX.into());
            Outcome::Refused { call, seen, before, after }
        }
        Err(CommandError::Failed(_)) => Outcome::Failed(call),
        Err(CommandError::OutcomeUnknown { .. }) => Outcome::Unknown,
        Err(other) => panic!("seed {seed}: {other}"),
    }
}
