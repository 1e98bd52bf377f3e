//! The serial interpreter: one list of sagas, and one event at a time.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::script::{Act, Body, Event, Fault, Op, Script, Value};

/// What came of a script. A saga is known by the id of its start event.
#[derive(Default)]
pub struct Outcome {
    /// What each saga has reported, in order.
    pub reports: BTreeMap<u32, Vec<String>>,
    /// The sagas that got each event that may be late.
    pub late: Vec<(u32, u32)>,
    /// Each running saga's associations, and its number of deadlines.
    pub running: BTreeMap<u32, (BTreeSet<Value>, usize)>,
    /// The events that are still dead letters.
    pub letters: BTreeSet<u32>,
    /// The events that are letters because a crash has left it open whether they were handled.
    pub in_doubt: BTreeSet<u32>,
}

#[derive(Default)]
struct Saga {
    id: u32,
    steps: u32,
    values: BTreeSet<Value>,
    deadlines: BTreeMap<(u32, u32), Body>,
    has_ended: bool,
    reports: Vec<String>,
}

impl Saga {
    /// Runs a handler, and then the handlers of its refusals.
    fn handle(&mut self, body: &Body) {
        let mut outbox = VecDeque::new();
        self.step(body, &mut outbox);
        while let Some(sent) = outbox.pop_front() {
            match sent {
                Ok(report) => self.reports.push(report),
                Err(refused) => self.step(&refused, &mut outbox),
            }
        }
    }

    fn step(&mut self, body: &Body, outbox: &mut VecDeque<Result<String, Body>>) {
        if body.fault == Fault::Always {
            return;
        }
        self.steps += 1;
        for op in &body.ops {
            match op {
                Op::Send(_, Fault::Always) => {}
                Op::Send(id, _) => outbox.push_back(Ok(format!("sent {id}"))),
                Op::Refused(body) => outbox.push_back(Err(body.clone())),
                _ if self.has_ended => {}
                Op::Associate(value) => drop(self.values.insert(*value)),
                Op::Dissociate(value) => drop(self.values.remove(value)),
                Op::Schedule(hour, body) => {
                    drop(self.deadlines.insert((*hour, body.id), body.clone()))
                }
                Op::Cancel => self.deadlines.clear(),
                Op::End => {
                    self.has_ended = true;
                    self.values.clear();
                    self.deadlines.clear();
                }
            }
        }
        outbox.push_back(Ok(format!("step {} is {}", self.steps, body.id)));
    }
}

pub fn run(script: &Script) -> Outcome {
    let mut sagas = Vec::new();
    let mut outcome = Outcome::default();
    for act in &script.acts {
        act.events().iter().for_each(|event| deliver(event, &mut sagas, &mut outcome));
        if let Act::Tick(hour) = act {
            for saga in &mut sagas {
                while let Some(due) =
                    saga.deadlines.first_entry().filter(|due| due.key().0 <= *hour)
                {
                    let body = due.remove();
                    saga.handle(&body);
                }
            }
        }
    }
    for saga in sagas {
        outcome.reports.insert(saga.id, saga.reports);
        if !saga.has_ended {
            outcome.running.insert(saga.id, (saga.values, saga.deadlines.len()));
        }
    }
    outcome
}

fn deliver(event: &Event, sagas: &mut Vec<Saga>, outcome: &mut Outcome) {
    let Event { value, body, .. } = event;
    let has_value = |saga: &Saga| saga.values.contains(value);
    if event.is_start && body.fault != Fault::Always && !sagas.iter().any(has_value) {
        sagas.push(Saga { id: body.id, values: [*value].into(), ..Saga::default() });
    }
    for saga in sagas.iter_mut().filter(|saga| has_value(saga)) {
        match event.may_be_late() {
            true if body.fault == Fault::Always => {}
            true => outcome.late.push((body.id, saga.id)),
            false => saga.handle(body),
        }
    }
}

impl Outcome {
    /// Fails unless `real` is this outcome. An event that came too late may be a letter instead.
    pub fn check(&self, real: &Self) -> Result<(), String> {
        for id in self.reports.keys().chain(real.reports.keys()) {
            let [serial, found] = [self, real].map(|outcome| outcome.reports.get(id));
            if serial != found {
                return Err(format!("saga {id} reports {found:?}, and in series {serial:?}"));
            }
        }
        if self.running != real.running {
            return Err(format!(
                "{:?} are running, and in series {:?}",
                real.running, self.running
            ));
        }
        let mut owed = BTreeSet::new();
        for pair @ (event, saga) in self.late.iter().chain(&real.late) {
            let [serial, found] = [self, real]
                .map(|outcome| outcome.late.iter().filter(|other| *other == pair).count());
            if found < serial && real.in_doubt.contains(event) {
                continue;
            }
            if found < serial && !self.running.contains_key(saga) {
                owed.insert(*event);
            } else if found != serial {
                return Err(format!(
                    "saga {saga} got {event} {found} times, and in series {serial}"
                ));
            }
        }
        if !owed.is_subset(&real.letters) || !(&real.letters - &owed).is_subset(&real.in_doubt) {
            return Err(format!(
                "{:?} are still letters, and {owed:?} came too late",
                real.letters
            ));
        }
        Ok(())
    }
}
