//! Scripts, and how they are drawn from a seed.

use std::collections::BTreeSet;
use std::fmt;

use fastrand::Rng;
use serde::{Deserialize, Serialize};

/// A property and its value. There are few, so that sagas share them and start them again.
pub type Value = (char, u8);

/// What a handler does. Each id is that of something that can go wrong.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Op {
    Associate(Value),
    Dissociate(Value),
    End,
    /// Sets a deadline within this hour, whose handler does the same as an event's.
    Schedule(u32, Body),
    Cancel,
    /// Sends a command that is refused, and whose rejection handler does the same as an event's.
    Refused(Body),
    /// Sends a command whose handler meets this fault.
    Send(u32, Fault),
}

/// How a handler fails.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Fault {
    None,
    /// At its first attempt.
    Once,
    /// Until a fix.
    UntilFixed,
    /// For good, so that its letter is discarded.
    Always,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Body {
    pub id: u32,
    pub fault: Fault,
    pub ops: Vec<Op>,
}

/// Whether an event decodes before it is fixed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Garbled {
    No,
    /// Its association value can still be read from its JSON.
    WithValue,
    /// Nothing says which saga it is for.
    Wholly,
}

#[derive(Clone, Debug)]
pub struct Event {
    pub is_start: bool,
    pub value: Value,
    pub body: Body,
    pub garbled: Garbled,
}

impl Event {
    /// Whether the event may reach its sagas after later ones. It then only reports itself.
    pub fn may_be_late(&self) -> bool {
        self.garbled == Garbled::Wholly && !self.is_start && self.body.ops.is_empty()
    }
}

#[derive(Clone, Debug)]
pub enum Act {
    /// Stores events in one append.
    Store(Vec<Event>),
    /// Waits until every event is handled or parked.
    Settle,
    /// Settles, and moves the clock to the end of this hour.
    Tick(u32),
    /// Fixes the faults with these ids, and retries the letter that the number picks.
    RetryOne(Vec<u32>, usize),
    /// Fixes the faults with these ids, which is all, retries every letter, and discards those that
    /// still fail.
    Repair(Vec<u32>),
    /// Stores events. The working node stops dead at its nth append or write of slots, before or
    /// after that call takes effect, and a node with these fixes takes over.
    Crash {
        events: Vec<Event>,
        is_append: bool,
        nth: usize,
        is_after: bool,
        fixed: Vec<u32>,
    },
    /// The nodes that have stopped dead go on from where they were.
    Thaw,
    Restart,
    Split,
}

impl Act {
    pub fn events(&self) -> &[Event] {
        if let Self::Store(events) | Self::Crash { events, .. } = self { events } else { &[] }
    }
}

#[derive(Clone)]
pub struct Script {
    pub seed: u64,
    pub segments: u32,
    pub acts: Vec<Act>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Deadlines {
    Some,
    /// For nodes whose clocks the script cannot move.
    #[allow(dead_code, reason = "the simulation shares this file")]
    None,
}

impl Script {
    pub fn random(seed: u64, deadlines: Deadlines) -> Self {
        let mut rng = Rng::with_seed(seed);
        let segments = [1, 4][rng.usize(..2)];
        // Few faults give short scripts that reach far; many give queues of letters.
        let faults = [0, 5, 10, 20][rng.usize(..4)];
        let length = rng.usize(3..16);
        let mut author = Author {
            rng,
            faults,
            has_deadlines: deadlines == Deadlines::Some,
            ..Author::default()
        };
        (0..length).for_each(|_| author.act());
        author.repair();
        author.tick();
        author.repair();
        Self { seed, segments, acts: author.acts }
    }

    /// Each script that has one event fewer, or one op fewer in an event.
    pub fn smaller(&self) -> Vec<Self> {
        let mut all = Vec::new();
        for (at, act) in self.acts.iter().enumerate() {
            for (index, event) in act.events().iter().enumerate() {
                for op in [None].into_iter().chain((0..event.body.ops.len()).map(Some)) {
                    let mut script = self.clone();
                    if let Act::Store(events) | Act::Crash { events, .. } = &mut script.acts[at] {
                        match op {
                            Some(op) => drop(events[index].body.ops.remove(op)),
                            None => drop(events.remove(index)),
                        }
                    }
                    all.push(script);
                }
            }
        }
        all
    }
}

impl fmt::Display for Script {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{} segments", self.segments)?;
        self.acts.iter().try_for_each(|act| writeln!(f, "{act:?}"))
    }
}

/// Draws acts. It keeps out the two things that the manual excepts from a serial run: a start event
/// for a value that a saga has yet to associate, and a deadline that is set after it is due.
#[derive(Default)]
struct Author {
    rng: Rng,
    /// The chance of each fault, in percent.
    faults: u32,
    has_deadlines: bool,
    acts: Vec<Act>,
    ids: u32,
    hour: u32,
    /// Whether a saga may be parked, so that its handlers run late.
    has_letters: bool,
    /// Whether a rejection handler may be running late, which lasts until the nodes have settled.
    has_refusals: bool,
    has_frozen_letters: bool,
    late_values: BTreeSet<Value>,
    has_late_deadline: bool,
    deadlines: Vec<(u32, Body)>,
    unfixed: Vec<u32>,
}

impl Author {
    fn act(&mut self) {
        match self.rng.u32(..20) {
            0..9 => {
                let events = self.events();
                self.acts.push(Act::Store(events));
            }
            9 | 10 => self.settle(),
            11 | 12 => self.tick(),
            13 => {
                let fixed = self.some_fixes();
                self.acts.push(Act::RetryOne(fixed, self.rng.usize(..100)));
            }
            14 => {
                // With no later event before its fix, any event can be wholly garbled.
                let last = Event { garbled: Garbled::Wholly, ..self.event() };
                self.unfixed.push(last.body.id);
                self.acts.push(Act::Store(vec![last]));
                self.repair();
            }
            15 => self.repair(),
            16 | 17 => {
                self.settle();
                let events = self.events();
                let is_append = self.rng.usize(..3) == 2;
                let nth = self.rng.usize(1..8);
                self.has_frozen_letters |= self.has_letters;
                let fixed = self.some_fixes();
                self.acts.push(Act::Crash {
                    events,
                    is_append,
                    nth,
                    is_after: self.rng.bool(),
                    fixed,
                });
            }
            18 => self.thaw(),
            _ => self.acts.push(if self.rng.bool() { Act::Restart } else { Act::Split }),
        }
    }

    fn some_fixes(&mut self) -> Vec<u32> {
        self.unfixed.iter().copied().filter(|_| self.rng.bool()).collect()
    }

    fn settle(&mut self) {
        self.acts.push(Act::Settle);
        self.has_refusals = false;
        if !self.has_letters {
            self.late_values.clear();
            self.has_late_deadline = false;
        }
    }

    fn repair(&mut self) {
        self.acts.push(Act::Repair(std::mem::take(&mut self.unfixed)));
        self.has_letters = false;
        self.settle();
    }

    fn thaw(&mut self) {
        self.acts.push(Act::Thaw);
        // With no transactions, a letter may land that its node's successor has dealt with.
        self.has_letters |= std::mem::take(&mut self.has_frozen_letters);
    }

    fn tick(&mut self) {
        // No node stays frozen for as long as an ended saga is remembered.
        let has_frozen_letters = self.has_frozen_letters;
        self.thaw();
        self.settle();
        if self.has_late_deadline || has_frozen_letters {
            self.repair();
        }
        self.acts.push(Act::Tick(self.hour));
        let hour = self.hour;
        let due: Vec<_> = self.deadlines.extract_if(.., |(due, _)| *due <= hour).collect();
        due.iter().for_each(|(_, body)| self.note(body));
        self.hour += 1;
        self.settle();
    }

    fn events(&mut self) -> Vec<Event> {
        (0..self.rng.usize(1..7)).map(|_| self.event()).collect()
    }

    fn is_faulty(&mut self) -> bool {
        self.rng.u32(..100) < self.faults
    }

    fn event(&mut self) -> Event {
        let value = self.value();
        let is_start = self.rng.u32(..5) < 2 && !self.late_values.contains(&value);
        let mut event = Event { is_start, value, body: self.body(0), garbled: Garbled::No };
        if self.is_faulty() {
            event.garbled = Garbled::WithValue;
            if !is_start && self.rng.bool() {
                event.garbled = Garbled::Wholly;
                event.body = Body { fault: Fault::None, ops: Vec::new(), ..event.body };
            }
            self.has_letters = true;
            self.unfixed.push(event.body.id);
        }
        self.note(&event.body);
        event
    }

    fn value(&mut self) -> Value {
        (['a', 'b'][self.rng.usize(..2)], self.rng.u8(..3))
    }

    fn id(&mut self) -> u32 {
        self.ids += 1;
        self.ids
    }

    fn fault(&mut self) -> Fault {
        let faults = [Fault::Once, Fault::UntilFixed, Fault::UntilFixed, Fault::Always];
        if self.is_faulty() { faults[self.rng.usize(..4)] } else { Fault::None }
    }

    fn body(&mut self, depth: u32) -> Body {
        let id = self.id();
        let fault = self.fault();
        Body { id, fault, ops: (0..self.rng.usize(..3)).map(|_| self.op(depth)).collect() }
    }

    fn op(&mut self, depth: u32) -> Op {
        match self.rng.u32(..if depth == 0 { 14 } else { 11 }) {
            0..4 => Op::Associate(self.value()),
            4 | 5 => Op::Dissociate(self.value()),
            6..9 => Op::End,
            9 => Op::Send(self.id(), self.fault()),
            10 => Op::Cancel,
            11 | 12 if self.has_deadlines => {
                let mut body = self.body(1);
                // A deadline whose letter is discarded would stay in the saga's own list.
                body.fault = if body.fault == Fault::Always { Fault::Once } else { body.fault };
                Op::Schedule(self.hour + self.rng.u32(..2), body)
            }
            _ => Op::Refused(self.body(1)),
        }
    }

    /// Notes what a handler that is about to run may leave undone.
    fn note(&mut self, body: &Body) {
        self.note_fault(body.id, body.fault);
        for op in &body.ops {
            let is_late = self.has_letters || self.has_refusals;
            match op {
                Op::Associate(value) if is_late => drop(self.late_values.insert(*value)),
                Op::Schedule(hour, body) => {
                    self.has_late_deadline |= is_late;
                    self.deadlines.push((*hour, body.clone()));
                }
                Op::Refused(body) => {
                    self.has_refusals = true;
                    self.note(body);
                }
                Op::Send(id, fault) => {
                    // A command waits for its retry as a letter, even if it fails only once.
                    self.has_refusals |= *fault == Fault::Once;
                    self.note_fault(*id, *fault);
                }
                _ => {}
            }
        }
    }

    fn note_fault(&mut self, id: u32, fault: Fault) {
        if matches!(fault, Fault::UntilFixed | Fault::Always) {
            self.has_letters = true;
            self.unfixed.push(id);
        }
    }
}
