//! Puts a script through real nodes.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use dewdrop::__private::{Clock, TestApp};
use dewdrop::store::{Append, Store};
use dewdrop::{Builder, DeadLetter, Dewdrop, ExpectedRevision, Processor, ProcessorOptions, Uuid};
use dewdrop_testkit::{Call, Fault, FaultyStore, Gate};
use tokio::time::{Instant, timeout};

use super::observed::{self, is_doomed, settled_letters};
use super::program::{HOUR, Run};
use super::script::{Act, Event, Script};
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
    run: Run,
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
        run: Run::new(Uuid::new_v4(), Clock::manual(SystemTime::now())),
        prefix: format!("s{}x", script.seed),
        skipped: Arc::default(),
        working: None,
        frozen: Vec::new(),
    };
    let time = keep_time(cluster.run.clone(), Arc::clone(&cluster.skipped));
    let acts = async {
        let operator = cluster.builder().run_processors(false).start().await.unwrap();
        let saga = operator.processor("Actor").unwrap();
        cluster.start_node().await;
        for act in &script.acts {
            cluster.act(act, &saga).await;
        }
        let log = backend.log().await;
        let own = log.iter().filter(|event| event.stream.starts_with(&cluster.prefix));
        let outcome = observed::outcome(own, &saga).await.unwrap();
        cluster.working.take().unwrap().app.shutdown().await.unwrap();
        operator.shutdown().await.unwrap();
        outcome
    };
    tokio::select! {
        () = time => unreachable!(),
        outcome = timeout(Duration::from_secs(90), acts) => outcome.map_err(|_| "it hangs".into()),
    }
}

async fn keep_time(run: Run, skipped: Arc<AtomicU64>) {
    let began = Instant::now();
    let mut ticks = tokio::time::interval(Duration::from_millis(5));
    loop {
        ticks.tick().await;
        let skipped = Duration::from_millis(skipped.load(Ordering::Relaxed));
        run.clock.set(run.began + began.elapsed() + skipped);
    }
}

/// Waits until every event is handled or parked, however long a takeover takes.
async fn settle(saga: &Processor) {
    eventually(async || saga.caught_up().await.is_ok()).await;
}

async fn doomed_letter(saga: &Processor) -> Option<DeadLetter> {
    let mut letters = None;
    eventually(async || {
        letters = settled_letters(saga).await.ok().flatten();
        letters.is_some()
    })
    .await;
    letters?.into_iter().find(is_doomed)
}

impl Cluster<'_> {
    fn builder(&self) -> Builder {
        let options = ProcessorOptions::new().segments(self.script.segments);
        let builder = scan("saga::model::program")
            .store(Arc::clone(&self.store))
            .stream_prefix(&self.prefix)
            .provide(self.run.clone())
            .lease(LEASE)
            .poll_interval(Duration::from_millis(20))
            .idempotency_lifetime(HOUR / 2)
            .processor("Actor", options.retry(1).retry_delay(Duration::from_millis(1)));
        TestApp::with_clock(builder, self.run.clock.clone())
    }

    async fn start_node(&mut self) {
        let store = FaultyStore::around(Arc::clone(&self.store));
        let app = self.builder().store(store.clone()).start().await.unwrap();
        self.working = Some(Node { app, store, gate: Gate::new() });
    }

    async fn skip(&self, time: Duration) {
        let then = self.run.clock.now() + time;
        self.skipped.fetch_add(time.as_millis() as u64 + 1, Ordering::Relaxed);
        eventually(async || self.run.clock.now() >= then).await;
    }

    async fn act(&mut self, act: &Act, saga: &Processor) {
        match act {
            Act::Store(events) => self.append(events).await,
            Act::Settle => settle(saga).await,
            Act::Tick(hour) => {
                let end = self.run.began + HOUR * (hour + 1);
                self.skip(end.duration_since(self.run.clock.now()).unwrap()).await;
            }
            Act::RetryOne(fixed, pick) => {
                settle(saga).await;
                self.run.fix(fixed.iter().copied());
                let letters = saga.dead_letters().await.unwrap();
                if let Some(letter) = letters.get(pick % letters.len().max(1)) {
                    saga.retry_dead_letter(letter.id()).await.unwrap();
                }
            }
            Act::Repair(fixed) => self.repair(fixed, saga).await,
            Act::Crash { events, is_append, nth, is_after, fixed } => {
                let call = if *is_append { Call::Append } else { Call::WriteSlot };
                self.crash(events, (call, *nth, *is_after), saga).await;
                self.run.fix(fixed.iter().copied());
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
        let data = events.iter().map(|event| self.run.data_of(event)).collect();
        let stream = format!("{}.Script-1", self.prefix);
        let append = Append::new(stream, ExpectedRevision::Any, data);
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
        self.run.fix(fixed.iter().copied());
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
}
