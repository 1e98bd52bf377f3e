//! A saga that does what its events say, and reports each step through a command.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use dewdrop::__private::Clock;
use dewdrop::prelude::*;
use dewdrop::store::EventData;
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::json;

use super::script::{Body, Event, Fault, Garbled, Op};

pub const HOUR: Duration = Duration::from_secs(3600);

/// The garbled events that have been fixed, by run and id. Decoding can see only a static.
static FIXED_EVENTS: Mutex<BTreeSet<(Uuid, u32)>> = Mutex::new(BTreeSet::new());

/// What the nodes of one run share.
#[derive(Clone)]
pub struct Run {
    id: Uuid,
    pub clock: Clock,
    pub began: SystemTime,
    /// The faults that are fixed, or that struck their one time.
    over: Arc<Mutex<BTreeSet<u32>>>,
}

impl Run {
    pub fn new(id: Uuid, clock: Clock) -> Self {
        FIXED_EVENTS.lock().unwrap().retain(|(run, _)| *run != id);
        Self { id, began: clock.now(), clock, over: Arc::default() }
    }

    /// An event of a script, as another program would store it.
    pub fn data_of(&self, event: &Event) -> EventData {
        let Event { is_start, value: (property, value), body, garbled } = event;
        let field =
            if *garbled == Garbled::Wholly { "hidden".into() } else { property.to_string() };
        let garbling = (*garbled != Garbled::No).then_some(Garbling(self.id, body.id));
        let payload = json!({
            field: value, "body": body, "mayBeLate": event.may_be_late(), "garbling": garbling
        });
        let name =
            format!("{}{}", if *is_start { "Start" } else { "On" }, property.to_ascii_uppercase());
        let id = Uuid::from_u128(self.id.as_u128() ^ u128::from(body.id));
        EventData::new(id, name, self.clock.now(), payload.to_string().as_bytes(), b"{}")
    }

    pub fn fix(&self, ids: impl IntoIterator<Item = u32>) {
        for id in ids {
            self.over.lock().unwrap().insert(id);
            FIXED_EVENTS.lock().unwrap().insert((self.id, id));
        }
    }

    fn meet(&self, id: u32, fault: Fault) -> Result<(), String> {
        let mut over = self.over.lock().unwrap();
        let fails = match fault {
            Fault::None => false,
            Fault::Once => over.insert(id),
            Fault::UntilFixed => !over.contains(&id),
            Fault::Always => return Err(format!("{id} fails for good")),
        };
        if fails { Err(format!("{id} fails for now")) } else { Ok(()) }
    }
}

/// Decodes only once the event that it names is fixed.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Garbling(Uuid, u32);

impl<'de> Deserialize<'de> for Garbling {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let (run, id) = Deserialize::deserialize(from)?;
        let is_fixed = FIXED_EVENTS.lock().unwrap().contains(&(run, id));
        is_fixed.then_some(Self(run, id)).ok_or_else(|| serde::de::Error::custom("it is garbled"))
    }
}

macro_rules! events {
    ($($name:ident $field:ident),*) => {$(
        #[event]
        pub struct $name {
            #[serde(alias = "hidden")]
            $field: u8,
            body: Body,
            may_be_late: bool,
            garbling: Option<Garbling>,
        }
    )*};
}
events!(StartA a, StartB b, OnA a, OnB b);

#[command]
pub struct Report {
    #[aggregate_id]
    saga: u32,
    text: String,
    fault: Option<(u32, Fault)>,
}

#[command]
pub struct Refuse(#[aggregate_id] u32, Body);

#[event]
pub struct Reported {
    pub saga: u32,
    pub text: String,
}

#[aggregate]
#[derive(Default)]
pub struct Diary(#[aggregate_id] u32);

#[aggregate]
impl Diary {
    #[command_handler]
    fn report(&self, command: &Report, run: Inject<Run>) -> Reported {
        if let Some(Err(why)) = command.fault.map(|(id, fault)| run.meet(id, fault)) {
            // This is a panic that prints nothing.
            std::panic::resume_unwind(Box::new(why));
        }
        Reported { saga: command.saga, text: command.text.clone() }
    }

    #[command_handler]
    fn refuse(&self, _: &Refuse) -> Result<(), &'static str> {
        Err("no")
    }
}

#[saga]
#[derive(Default)]
pub struct Actor {
    pub id: u32,
    steps: u32,
    /// The bodies of the deadlines, by the second at which each is due.
    deadlines: BTreeMap<u64, Body>,
}

#[saga]
impl Actor {
    #[saga_event_handler(init, association_property = a)]
    fn start_a(
        &mut self,
        event: &StartA,
        saga: &mut SagaContext,
        run: Inject<Run>,
    ) -> Result<(), String> {
        self.step(&event.body, saga, &run)
    }

    #[saga_event_handler(init, association_property = b)]
    async fn start_b(
        &mut self,
        event: &StartB,
        saga: &mut SagaContext,
        run: Inject<Run>,
    ) -> Result<(), String> {
        tokio::task::yield_now().await;
        self.step(&event.body, saga, &run)
    }

    #[saga_event_handler(association_property = a)]
    fn on_a(
        &mut self,
        event: &OnA,
        saga: &mut SagaContext,
        run: Inject<Run>,
    ) -> Result<(), String> {
        self.hear(&event.body, event.may_be_late, saga, &run)
    }

    #[saga_event_handler(association_property = b)]
    async fn on_b(
        &mut self,
        event: &OnB,
        saga: &mut SagaContext,
        run: Inject<Run>,
    ) -> Result<(), String> {
        // Some wait long enough for the earlier steps to be stored meanwhile.
        let millis = if event.body.id.is_multiple_of(5) { 70 } else { 1 };
        tokio::time::sleep(Duration::from_millis(millis)).await;
        self.hear(&event.body, event.may_be_late, saga, &run)
    }

    #[deadline_handler(name = "due")]
    fn due(&mut self, saga: &mut SagaContext, run: Inject<Run>) -> Result<(), String> {
        let (_, body) = self.deadlines.pop_first().ok_or("a deadline fired that is not set")?;
        self.step(&body, saga, &run)
    }

    #[rejection_handler]
    fn refused(
        &mut self,
        command: &Refuse,
        saga: &mut SagaContext,
        run: Inject<Run>,
    ) -> Result<(), String> {
        self.step(&command.1, saga, &run)
    }

    fn hear(
        &mut self,
        body: &Body,
        may_be_late: bool,
        saga: &mut SagaContext,
        run: &Run,
    ) -> Result<(), String> {
        if !may_be_late {
            return self.step(body, saga, run);
        }
        run.meet(body.id, body.fault)?;
        saga.send(Report { saga: self.id, text: format!("late {}", body.id), fault: None });
        Ok(())
    }

    fn step(&mut self, body: &Body, saga: &mut SagaContext, run: &Run) -> Result<(), String> {
        if self.steps == 0 {
            self.id = body.id;
        }
        self.steps += 1;
        let report = |text, fault| Report { saga: self.id, text, fault };
        for op in &body.ops {
            match op {
                Op::Associate((property, value)) => saga.associate(*property, value),
                Op::Dissociate((property, value)) => saga.dissociate(*property, value),
                Op::End => saga.end(),
                Op::Schedule(hour, body) => {
                    // The second half of each hour has the deadlines, in the order of their ids.
                    let second = u64::from(hour * 3600 + 1800 + body.id);
                    let due = run.began + Duration::from_secs(second);
                    saga.schedule_deadline("due", due.duration_since(run.clock.now()).unwrap());
                    self.deadlines.insert(second, body.clone());
                }
                Op::Cancel => {
                    saga.cancel_deadline("due");
                    self.deadlines.clear();
                }
                Op::Refused(body) => saga.send(Refuse(self.id, body.clone())),
                Op::Send(id, fault) => saga.send(report(format!("sent {id}"), Some((*id, *fault)))),
            }
        }
        saga.send(report(format!("step {} is {}", self.steps, body.id), None));
        // The failure comes last, so that it has something to leave no trace of.
        run.meet(body.id, body.fault)
    }
}
