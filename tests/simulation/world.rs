//! What one run's tasks share: the store, the dice, the time, and the record of what happened.

use std::collections::BTreeMap;
use std::fmt;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::RangeInclusive;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use dewdrop::__private::Clock;
use dewdrop::Uuid;
use dewdrop::store::MemoryStore;
use fastrand::Rng;
use tokio::time::{Instant, sleep};

use crate::clients::Operation;
use crate::domain::audit::Deliveries;
use crate::node::Node;
use crate::run::Report;
use crate::scripted::Run;

pub const LEASE: Duration = Duration::from_secs(6);
/// How long faults strike and clients start commands.
pub const STORM: Duration = Duration::from_secs(30);
/// The nodes' clocks move in steps of this.
const TICK: Duration = Duration::from_millis(200);

/// What differs from seed to seed, so that no one kind of fault always hides the others.
#[derive(Debug)]
pub struct Weather {
    /// Of a thousand store calls.
    pub faults: u64,
    /// The longest way to the store, or back, in milliseconds.
    pub latency: u64,
    /// How far a node's clock may be ahead.
    pub skew: Duration,
    pub segments: u32,
    pub has_hints: bool,
    /// Whether another program keeps writing to the log, so that no worker is ever idle for long.
    pub has_neighbour: bool,
    pub aggregate_cache: usize,
    pub has_transactions: bool,
}

pub struct World {
    pub store: MemoryStore,
    pub weather: Weather,
    pub seed: u64,
    /// The faults of the scripted sagas.
    pub run: Run,
    /// Each machine's clock, and how far it is ahead.
    clocks: Vec<(Clock, Duration)>,
    began: Instant,
    is_traced: bool,
    state: Mutex<State>,
}

pub struct State {
    /// By machine.
    pub nodes: Vec<Option<Node>>,
    pub operations: Vec<Operation>,
    pub deliveries: Deliveries,
    /// The first broken promise that the log would not show.
    pub violation: Option<String>,
    dice: Rng,
    trace: DefaultHasher,
    tally: BTreeMap<&'static str, u64>,
}

impl World {
    pub fn new(seed: u64, is_traced: bool) -> Arc<Self> {
        // Not the sequence from which the runtime draws its ids.
        let mut dice = Rng::with_seed(!seed);
        let weather = Weather {
            faults: [0, 10, 40, 120][dice.usize(..4)],
            latency: [2, 10, 40][dice.usize(..3)],
            skew: [Duration::ZERO, LEASE / 4][dice.usize(..2)],
            segments: dice.u32(1..=3),
            has_hints: dice.bool(),
            has_neighbour: dice.bool(),
            aggregate_cache: [1, 100][dice.usize(..2)],
            has_transactions: dice.usize(..3) > 0,
        };
        let clocks: Vec<_> = (0..dice.usize(2..=3))
            .map(|_| weather.skew * dice.u32(..=100) / 100)
            .map(|ahead| (Clock::manual(wall_time(ahead)), ahead))
            .collect();
        if is_traced {
            println!("seed {seed}: {} machines, {weather:?}", clocks.len());
        }
        let state = Mutex::new(State {
            nodes: vec![None; clocks.len()],
            operations: Vec::new(),
            deliveries: Deliveries::default(),
            violation: None,
            dice,
            trace: DefaultHasher::new(),
            tally: BTreeMap::new(),
        });
        let store = MemoryStore::new();
        let began = Instant::now();
        let run = Run::new(Uuid::from_u64_pair(seed + 1, 0), clocks[0].0.clone());
        Arc::new(Self { store, weather, seed, run, clocks, began, is_traced, state })
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("a panic ends the run")
    }

    pub fn machines(&self) -> usize {
        self.clocks.len()
    }

    pub fn clock(&self, machine: usize) -> Clock {
        self.clocks[machine].0.clone()
    }

    pub fn elapsed(&self) -> Duration {
        self.began.elapsed()
    }

    pub fn is_stormy(&self) -> bool {
        self.elapsed() < STORM
    }

    /// Keeps the nodes' clocks in step with tokio's.
    pub async fn keep_time(self: Arc<Self>) {
        loop {
            sleep(TICK).await;
            for (clock, ahead) in &self.clocks {
                clock.set(wall_time(self.elapsed() + *ahead));
            }
        }
    }

    pub fn roll(&self, range: RangeInclusive<u64>) -> u64 {
        self.state().dice.u64(range)
    }

    pub fn one_in(&self, times: u64) -> bool {
        self.roll(1..=times) == 1
    }

    pub fn millis(&self, range: RangeInclusive<u64>) -> Duration {
        Duration::from_millis(self.roll(range))
    }

    pub fn pick(&self, choices: usize) -> usize {
        self.state().dice.usize(..choices)
    }

    /// Adds a line to the trace.
    pub fn note(&self, machine: usize, what: fmt::Arguments<'_>) {
        let line = format!("{:>6} ms  node {machine}  {what}", self.elapsed().as_millis());
        line.hash(&mut self.state().trace);
        if self.is_traced {
            println!("{line}");
        }
    }

    /// Shows a slot's content, but keeps it out of the hash: it may name this host and process.
    pub fn show(&self, data: &[u8]) {
        if self.is_traced {
            println!("{:19}{}", "", String::from_utf8_lossy(data));
        }
    }

    pub fn count(&self, what: &'static str) {
        *self.state().tally.entry(what).or_default() += 1;
    }

    pub fn violate(&self, promise: String) {
        self.state().violation.get_or_insert(promise);
    }

    pub fn report(&self, verdict: Result<(), String>) -> Report {
        // The nodes refer to the world, so neither would be freed otherwise.
        let nodes = std::mem::take(&mut self.state().nodes);
        drop(nodes);
        let state = self.state();
        Report { verdict, hash: state.trace.finish(), tally: state.tally.clone() }
    }
}

fn wall_time(elapsed: Duration) -> SystemTime {
    UNIX_EPOCH + Duration::from_secs(1_800_000_000) + elapsed
}
