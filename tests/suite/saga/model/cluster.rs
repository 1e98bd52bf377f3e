//! Puts a script through real nodes.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use dewdrop::__private::TestApp;
use dewdrop::store::{Append, EventData, Store};
use dewdrop::{Builder, DeadLetter, Dewdrop, ExpectedRevision, Processor, ProcessorOptions, Uuid};
use dewdrop_testkit::{Call, Fault, FaultyStore, Gate};
use serde_json::json;
use tokio::time::{Instant, timeout};

use super::program::{Actor, HOUR, Reported, World};
use super::script::{Act, Event, Garbled, Script};
use super::serial::Outcome;
use crate::support::{Backend, eventually, scan};

const LEASE: Duration = Duration::from_secs(6);
const CALLS: [Call; 7] = [
    Call::Append,
    Call::ReadStream,
    Call::ReadLog,
    Call::Head,
    Call::FindKey,
    Call::ReadSlot,
    Call::WriteSlot,
];

struct Node {
    app: Dewdrop,
    store: FaultyStore,
    /// What holds the calls of a node that has stopped dead.
    gate: Gate,
}

struct Cluster<'a> {
    script: &'a Script,
    store: Arc<dyn Store>,
    world: World,
    /// Keeps this run's streams and slots apart from others in the same store.
    prefix: String,
    /// How far the clock is ahead of the time that has passed, in milliseconds.
    skipped: Arc<AtomicU64>,
    working: Option<Node>,
    frozen: Vec<Node>,
}

pub async fn run(script: &Script, backend: &Backend) -> Result<Outcome, String> {
    let mut cluster = Cluster {
        script,
        store: backend.open().await,
        world: World::new(),
        prefix: format!("s{}", script.seed),
        skipped: Arc::default(),
        working: None,
        frozen: Vec::new(),
    };
    let time = keep_time(cluster.world.clone(), Arc::clone(&cluster.skipped));
    let acts = async {
        let operator = cluster.builder().run_processors(false).start().await.unwrap();
        let saga = operator.processor("Actor").unwrap();
        cluster.start_node().await;
        for act in &script.acts {
            cluster.act(act, &saga).await;
        }
        let outcome = cluster.outcome(&saga, backend).await;
        cluster.working.take().unwrap().app.shutdown().await.unwrap();
        operator.shutdown().await.unwrap();
        outcome
    };
    tokio::select! {
        () = time => unreachable!(),
        outcome = timeout(Duration::from_secs(90), acts) => outcome.map_err(|_| "it hangs".into()),
    }
}

async fn keep_time(world: World, skipped: Arc<AtomicU64>) {
    let began = Instant::now();
    let mut ticks = tokio::time::interval(Duration::from_millis(5));
    loop {
        ticks.tick().await;
        let skipped = Duration::from_millis(skipped.load(Ordering::Relaxed));
        world.clock.set(world.began + began.elapsed() + skipped);
    }
}

/// Waits until every event is handled or parked, however long a takeover takes.
async fn settle(saga: &Processor) {
    eventually(async || saga.caught_up().await.is_ok()).await;
}

async fn doomed_letter(saga: &Processor) -> Option<DeadLetter> {
    // A letter that fails at its first attempt gets another by itself.
    let is_waiting = |letter: &DeadLetter| letter.retry_at().is_some();
    eventually(async || {
        settle(saga).await;
        !saga.dead_letters().await.unwrap().iter().any(is_waiting)
    })
    .await;
    settle(saga).await;
    let letters = saga.dead_letters().await.unwrap();
    letters.into_iter().find(|letter| letter.error().contains("for good"))
}

fn event_id(letter: &DeadLetter) -> Option<u32> {
    let payload: serde_json::Value = serde_json::from_slice(letter.event()?.payload()).ok()?;
    payload["body"]["id"].as_u64()?.try_into().ok()
}

impl Cluster<'_> {
    fn builder(&self) -> Builder {
        let options = ProcessorOptions::new().segments(self.script.segments);
        let builder = scan("saga::model::program")
            .store(Arc::clone(&self.store))
            .stream_prefix(&self.prefix)
            .provide(self.world.clone())
            .lease(LEASE)
            .poll_interval(Duration::from_millis(20))
            .idempotency_lifetime(HOUR / 2)
            .processor("Actor", options.retry(1).retry_delay(Duration::from_millis(1)));
        TestApp::with_clock(builder, self.world.clock.clone())
    }

    async fn start_node(&mut self) {
        let store = FaultyStore::around(Arc::clone(&self.store));
        let app = self.builder().store(store.clone()).start().await.unwrap();
        self.working = Some(Node { app, store, gate: Gate::new() });
    }

    async fn skip(&self, time: Duration) {
        let then = self.world.clock.now() + time;
        self.skipped.fetch_add(time.as_millis() as u64 + 1, Ordering::Relaxed);
        eventually(async || self.world.clock.now() >= then).await;
    }

    async fn act(&mut self, act: &Act, saga: &Processor) {
        match act {
            Act::Store(events) => self.append(events).await,
            Act::Settle => settle(saga).await,
            Act::Tick(hour) => {
                let end = self.world.began + HOUR * (hour + 1);
                self.skip(end.duration_since(self.world.clock.now()).unwrap()).await;
            }
            Act::RetryOne(fixed, pick) => {
                settle(saga).await;
                self.world.fix(fixed.iter().copied());
                let letters = saga.dead_letters().await.unwrap();
                if let Some(letter) = letters.get(pick % letters.len().max(1)) {
                    saga.retry_dead_letter(letter.id()).await.unwrap();
                }
            }
            Act::Repair(fixed) => self.repair(fixed, saga).await,
            Act::Crash { events, call, nth, is_after, fixed } => {
                self.crash(events, (*call, *nth, *is_after), saga).await;
                self.world.fix(fixed.iter().copied());
                self.start_node().await;
            }
            Act::Thaw => {
                for Node { app, store, gate } in self.frozen.drain(..) {
                    store.heal();
                    gate.open();
                    // A node that was told of lost replies may say that it could not save.
                    drop(app.shutdown().await);
                }
            }
            Act::Restart => {
                self.working.take().unwrap().app.shutdown().await.unwrap();
                self.start_node().await;
            }
            Act::Split => saga.split_segment(0).await.unwrap(),
        }
    }

    async fn append(&self, events: &[Event]) {
        if events.is_empty() {
            return;
        }
        let data = |event: &Event| {
            let Event { is_start, value: (property, value), body, garbled } = event;
            let name = if *is_start { "Start" } else { "On" };
            let field =
                if *garbled == Garbled::Wholly { "hidden".into() } else { property.to_string() };
            let garbling = (*garbled != Garbled::No).then_some((self.world.run, body.id));
            let payload = json!({
                field: value, "body": body, "mayBeLate": event.may_be_late(), "garbling": garbling
            });
            let name = format!("{name}{}", property.to_ascii_uppercase());
            let now = self.world.clock.now();
            EventData::new(Uuid::new_v4(), name, now, payload.to_string().as_bytes(), b"{}")
        };
        let stream = format!("{}.Script-1", self.prefix);
        let append = Append::new(stream, ExpectedRevision::Any, events.iter().map(data).collect());
        self.store.append(Arc::new(append)).await.unwrap();
    }

    async fn crash(&mut self, events: &[Event], when: (Call, usize, bool), saga: &Processor) {
        let (call, mut nth, is_after) = when;
        let node = self.working.take().unwrap();
        if is_after {
            node.store.inject(call, nth, Fault::LoseReply);
            nth += 1;
        }
        (nth..nth + 100)
            .for_each(|nth| node.store.inject(call, nth, Fault::Hold(node.gate.clone())));
        self.append(events).await;
        tokio::select! { () = node.gate.reached() => {}, () = settle(saga) => {} }
        for call in CALLS {
            node.store.inject_always(call, Fault::Hold(node.gate.clone()));
        }
        self.frozen.push(node);
        self.skip(LEASE).await;
    }

    async fn repair(&self, fixed: &[u32], saga: &Processor) {
        settle(saga).await;
        self.world.fix(fixed.iter().copied());
        loop {
            saga.retry_dead_letters().await.unwrap();
            let mut has_discarded = false;
            // A discarded step may leave its failing command as a letter of its own.
            while let Some(doomed) = doomed_letter(saga).await {
                saga.discard_dead_letter(doomed.id()).await.unwrap();
                has_discarded = true;
            }
            if !has_discarded {
                return;
            }
        }
    }

    async fn outcome(&self, saga: &Processor, backend: &Backend) -> Outcome {
        let mut outcome = Outcome::default();
        let diaries = format!("{}.Diary-", self.prefix);
        for event in backend.log().await.iter().filter(|event| event.stream.starts_with(&diaries)) {
            let Reported { saga, text } = serde_json::from_slice(event.data.payload()).unwrap();
            match text.strip_prefix("late ") {
                Some(event) => outcome.late.push((event.parse().unwrap(), saga)),
                None => outcome.reports.entry(saga).or_default().push(text),
            }
        }
        for running in saga.sagas(None, 1000).await.unwrap() {
            let value = |(property, value): &(String, String)| {
                (property.parse().unwrap(), value.parse().unwrap())
            };
            let values = running.associations().iter().map(value).collect();
            let id = running.state::<Actor>().unwrap().id;
            outcome.running.insert(id, (values, running.deadlines().len()));
        }
        // A letter that holds no event of the script stands as 0, which is never expected.
        let letters = saga.dead_letters().await.unwrap();
        for letter in letters {
            let ids = if letter.error().contains("crashed") {
                &mut outcome.in_doubt
            } else {
                &mut outcome.letters
            };
            ids.insert(event_id(&letter).unwrap_or(0));
        }
        outcome
    }
}
