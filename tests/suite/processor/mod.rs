//! Event processors: delivery, control and failures.

mod control;
mod failures;
mod outbox;
mod sending;

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use dewdrop::prelude::*;
use dewdrop::{Builder, Processor, ProcessorOptions};
use dewdrop_testkit::Gate;

use crate::bank::*;
use crate::support::{Backend, Journal, assert_mentions, eventually, scan};

on_every_store!(
    a_new_processor_starts_at_the_end,
    nothing_is_delivered_again_after_clean_restarts,
    nodes_share_the_segments_and_hand_them_over,
    shutdown_waits_for_a_slow_handler,
);

/// Says how the handler treats each amount, and keeps what it did.
#[derive(Clone, Default)]
pub struct Script {
    pub journal: Journal,
    failing: Arc<Mutex<HashMap<i64, usize>>>,
    gates: Arc<Mutex<HashMap<i64, Gate>>>,
}

#[derive(Debug)]
pub struct Bounced(pub i64);

impl std::fmt::Display for Bounced {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "mail {} bounced", self.0)
    }
}

impl Script {
    pub fn fail(&self, amount: i64, times: usize) {
        self.failing.lock().unwrap().insert(amount, times);
    }

    pub fn hold(&self, amount: i64) -> Gate {
        self.gates.lock().unwrap().entry(amount).or_default().clone()
    }

    pub async fn run(&self, amount: i64) -> Result<(), Bounced> {
        let gate = self.gates.lock().unwrap().get(&amount).cloned();
        if let Some(gate) = gate {
            gate.pass().await;
        }
        self.check(amount)
    }

    pub fn check(&self, amount: i64) -> Result<(), Bounced> {
        match self.failing.lock().unwrap().get_mut(&amount) {
            Some(times @ 1..) => *times -= 1,
            _ => return Ok(()),
        }
        assert_ne!(amount, CURSED, "unlucky");
        Err(Bounced(amount))
    }

    pub fn done(&self) -> String {
        self.journal.entries().join(" ")
    }
}

pub mod mail {
    use super::*;

    #[event_processor(name = "mail")]
    #[derive(Default)]
    pub struct Mail;

    #[event_processor]
    impl Mail {
        #[event_handler(retry = 2, retry_delay = "1ms")]
        async fn deposited(
            &self,
            event: &Deposited,
            context: &EventContext,
            script: Inject<Script>,
        ) -> Result<(), Bounced> {
            script.run(event.amount).await?;
            let mark = if context.is_replay() { "*" } else { "" };
            script.journal.note(format!("{}{}{mark}", event.account_id, event.amount));
            Ok(())
        }

        #[event_handler(replay = false)]
        fn closed(&self, event: &Closed, script: Inject<Script>) {
            script.journal.note(format!("bye-{}", event.account_id));
        }

        #[reset_handler]
        fn reset(&self, script: Inject<Script>) {
            script.journal.note("reset");
        }
    }
}

pub fn brisk(builder: Builder) -> Builder {
    builder.poll_interval(Duration::from_millis(20)).lease(Duration::from_secs(3))
}

fn builder(backend: &Backend, script: &Script) -> Builder {
    brisk(backend.builder("bank").scan("suite::processor::mail").provide(script.clone()))
}

async fn start(builder: Builder) -> (Dewdrop, Processor) {
    let app = builder.start().await.unwrap();
    let mail = app.processor("mail").unwrap();
    (app, mail)
}

pub async fn store(app: &Dewdrop, id: &str, amounts: impl IntoIterator<Item = i64>) -> Position {
    let events: Events = amounts.into_iter().map(|amount| deposited(id, amount)).collect();
    app.append::<Account>(id, ExpectedRevision::Any, events).await.unwrap().position()
}

/// Each stream's amounts were handled once, and in order.
#[track_caller]
fn assert_in_order(script: &Script, streams: &[&str], last: i64) {
    let entries = script.journal.entries();
    for id in streams {
        let amounts =
            entries.iter().filter_map(|entry| entry.strip_prefix(id)?.parse::<i64>().ok());
        assert_eq!(amounts.collect::<Vec<_>>(), (1..=last).collect::<Vec<_>>(), "{id}");
    }
}

const STREAMS: [&str; 12] = ["a", "b", "c", "d", "e", "f", "g", "h", "i", "j", "k", "l"];

async fn a_new_processor_starts_at_the_end(backend: Backend) {
    let old = backend.start("bank").await;
    let script = Script::default();
    store(&old, "a", 1..=1000).await;
    let (app, _) = start(builder(&backend, &script).run_processors(false)).await;
    app.shutdown().await.unwrap();
    store(&old, "b", [1]).await;
    start(builder(&backend, &script)).await.1.caught_up().await.unwrap();
    assert_eq!(script.done(), "b1");
}

async fn nothing_is_delivered_again_after_clean_restarts(backend: Backend) {
    let script = Script::default();
    let (app, mail) = start(builder(&backend, &script)).await;
    open_with(&app, "a", 1).await;
    app.execute_command(withdraw("a", 1)).await.unwrap();
    eventually(async || script.done() == "a1").await;
    assert_eq!(mail.status().await.unwrap().lag(), 0);
    app.shutdown().await.unwrap();
    for _ in 0..2 {
        let (app, mail) = start(builder(&backend, &script)).await;
        mail.caught_up().await.unwrap();
        app.shutdown().await.unwrap();
    }
    assert_eq!(script.done(), "a1");
}

async fn owners(processor: &Processor) -> Vec<usize> {
    let mut counts = HashMap::<_, usize>::new();
    for owner in processor.status().await.unwrap().segments().iter().filter_map(|one| one.owner()) {
        *counts.entry(owner.to_owned()).or_default() += 1;
    }
    let mut counts: Vec<_> = counts.into_values().collect();
    counts.sort_unstable();
    counts
}

async fn nodes_share_the_segments_and_hand_them_over(backend: Backend) {
    let script = Script::default();
    // The lease outlasts the test, which shows that no handover waits for a lease to run out.
    let node = || {
        let options = ProcessorOptions::new().segments(4);
        start(builder(&backend, &script).lease(Duration::from_secs(600)).processor("mail", options))
    };
    let (first, mail) = node().await;
    let mut others = Vec::new();
    for (round, shares) in [vec![2, 2], vec![1, 1, 2]].into_iter().enumerate() {
        others.push(node().await);
        for id in STREAMS {
            store(&first, id, (1..=10).map(|amount| amount + 10 * round as i64)).await;
        }
        eventually(async || owners(&mail).await == shares).await;
    }
    first.shutdown().await.unwrap();
    let (app, mail) = &others[0];
    for id in STREAMS {
        store(app, id, 21..=22).await;
    }
    mail.caught_up().await.unwrap();
    assert_in_order(&script, &STREAMS, 22);
    eventually(async || owners(mail).await == [2, 2]).await;
}

async fn shutdown_waits_for_a_slow_handler(backend: Backend) {
    let script = Script::default();
    let (app, _) = start(builder(&backend, &script)).await;
    let gate = script.hold(1);
    store(&app, "a", 1..=2).await;
    gate.reached().await;
    let (stopped, ()) = tokio::join!(app.shutdown(), async {
        assert_mentions(app.execute_command(open("b")).await.unwrap_err(), &["shut down"]);
        gate.open();
    });
    stopped.unwrap();
    assert_eq!(script.done(), "a1");

    let gate = script.hold(3);
    let (app, _) =
        start(builder(&backend, &script).handler_timeout(Duration::from_millis(700))).await;
    store(&app, "a", [3]).await;
    gate.reached().await;
    assert_mentions(app.shutdown().await.unwrap_err(), &["Mail::deposited", "was stopped after"]);
    gate.open();
    start(builder(&backend, &script)).await.1.caught_up().await.unwrap();
    assert_eq!(script.done(), "a1 a2 a3");
}

#[tokio::test]
async fn concurrency_bounds_the_handlers_of_one_node() {
    let backend = Backend::memory().await;
    let script = Script::default();
    let options = ProcessorOptions::new().segments(8).concurrency(1);
    let (app, mail) = start(builder(&backend, &script).processor("mail", options)).await;
    let gate = script.hold(99);
    store(&app, "z", [99]).await;
    gate.reached().await;
    for id in STREAMS {
        store(&app, id, [1]).await;
    }
    assert_eq!((mail.status().await.unwrap().lag(), script.done()), (13, String::new()));
    gate.open();
    mail.caught_up().await.unwrap();
    assert_in_order(&script, &STREAMS, 1);
}

mod audit {
    use super::*;

    #[event_processor(start = Beginning, sequence_by = owner)]
    #[derive(Default)]
    pub struct Audit;

    #[event_processor]
    impl Audit {
        #[event_handler(retry = 0)]
        fn opened(&self, event: &Opened, script: Inject<Script>) -> Result<(), Bounced> {
            script.check(0).map(|()| script.journal.note(&event.account_id))
        }

        #[event_handler(priority = -1)]
        fn any(&self, event: &AnyEvent, script: Inject<Script>) {
            script.journal.note(event.event_type());
        }
    }
}

#[tokio::test]
async fn handlers_run_by_priority_and_a_field_can_be_the_sequence() {
    let backend = Backend::memory().await;
    let script = Script::default();
    let old = backend.start("bank").await;
    old.execute_command(open("a")).await.unwrap();
    old.execute_command(open("b")).await.unwrap();
    old.execute_command(Open { account_id: "c".into(), owner: "Bob".into() }).await.unwrap();
    backend.write_raw("Other-1", "Unknown", "{}", "{}").await;
    script.fail(0, 1);
    let app = backend.builder("processor::audit").provide(script.clone()).start().await.unwrap();
    let audit = app.processor("Audit").unwrap();
    audit.caught_up().await.unwrap();
    assert_eq!(script.done(), "Opened Opened c Unknown");
    audit.retry_dead_letters().await.unwrap();
    // The handler that had succeeded is not run again.
    assert_eq!(script.done(), "Opened Opened c Unknown a Opened b");
}

#[tokio::test]
async fn mistakes_in_the_set_up_fail_the_start() {
    let mail = || scan("processor::mail").provide(Script::default());
    let options = ProcessorOptions::new;
    for (builder, parts) in [
        (scan("processor::mail"), ["Mail::deposited", "Script"]),
        (mail().processor("post", options()), ["no such processor", "\"mail\""]),
        (mail().processor("mail", options().segments(257)), ["segments", "1 to 256"]),
        (
            mail().processor("mail", options().database("sqlite://x")),
            ["only a SQL read model", "mail"],
        ),
    ] {
        assert_mentions(builder.start().await.unwrap_err(), &parts);
    }
    let app = mail().start().await.unwrap();
    assert_eq!(
        app.processors().iter().map(Processor::name).collect::<Vec<_>>(),
        ["mail", "dewdrop-outbox"]
    );
    assert_mentions(app.processor("post").unwrap_err(), &["post", "mail"]);
}
