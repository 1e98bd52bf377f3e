//! Stopping, resetting, splitting and watching a processor.

use dewdrop::ErrorKind;
use dewdrop_testkit::{Call, Fault, FaultyStore};

use super::*;

on_every_store!(
    a_stop_holds_on_every_node_and_across_restarts,
    a_reset_replays_from_where_it_is_told,
    a_reset_to_a_time_replays_the_events_before_one_from_a_slow_clock,
    segments_split_and_merge_without_loss,
    a_silent_nodes_share_is_taken_over,
);

async fn a_stop_holds_on_every_node_and_across_restarts(backend: Backend) {
    let script = Script::default();
    let (worker, _) = start(builder(&backend, &script)).await;
    let (app, mail) = start(
        builder(&backend, &script).processor("mail", ProcessorOptions::new().run_here(false)),
    )
    .await;
    store(&app, "a", [1]).await;
    mail.caught_up().await.unwrap();
    mail.stop().await.unwrap();
    store(&app, "a", 2..=3).await;
    worker.shutdown().await.unwrap();
    let (worker, _) = start(builder(&backend, &script)).await;
    let stopped = mail.caught_up().await.unwrap_err();
    assert_eq!((stopped.kind(), script.done()), (ErrorKind::Stopped, "a1".into()));
    let status = mail.status().await.unwrap();
    assert_eq!((status.is_stopped(), status.lag(), status.is_caught_up()), (true, 2, false));
    mail.start().await.unwrap();
    mail.caught_up().await.unwrap();
    assert_eq!(script.done(), "a1 a2 a3");
    worker.shutdown().await.unwrap();
    store(&app, "a", [4]).await;
    assert_mentions(mail.caught_up().await.unwrap_err(), &["mail", "no node runs it"]);
}

async fn a_reset_to_a_time_replays_the_events_before_one_from_a_slow_clock(backend: Backend) {
    use dewdrop::store::{Append, EventData};
    let now = std::time::SystemTime::now();
    let ago = |seconds| now - std::time::Duration::from_secs(seconds);
    let log = backend.open().await;
    for (amount, age) in [(1, 900), (2, 300), (3, 200), (4, 700), (5, 100)] {
        let payload = format!(r#"{{"accountId":"a","amount":{amount}}}"#);
        let event =
            EventData::new(Uuid::new_v4(), "Deposited", ago(age), payload.as_bytes(), b"{}");
        log.append(Append::new("Account-a", ExpectedRevision::Any, vec![event]).into())
            .await
            .unwrap();
    }
    let script = Script::default();
    let (_app, mail) = start(builder(&backend, &script)).await;
    for since in [600, 50] {
        mail.reset_to_time(ago(since)).await.unwrap();
        mail.caught_up().await.unwrap();
    }
    assert_eq!(script.done(), "reset a2* a3* a4* a5* reset");
}

async fn a_reset_replays_from_where_it_is_told(backend: Backend) {
    let script = Script::default();
    let (app, mail) = start(builder(&backend, &script)).await;
    let first = open_with(&app, "a", 1).await.position();
    store(&app, "a", [2]).await;
    let third = app.execute_command(deposit("a", 3)).await.unwrap().events()[0].timestamp();
    app.execute_command(Close { account_id: "a".into() }).await.unwrap();
    mail.caught_up().await.unwrap();

    let gate = script.hold(2);
    let mut statuses = mail.watch_status();
    mail.reset().await.unwrap();
    gate.reached().await;
    let replaying = statuses.next().await.unwrap().unwrap();
    assert!(replaying.is_replaying() && replaying.segments()[0].replay_until() > Some(first));
    store(&app, "b", [4]).await;
    gate.open();
    while !statuses.next().await.unwrap().unwrap().is_caught_up() {}
    assert!(!mail.status().await.unwrap().is_replaying());
    mail.reset_to(first).await.unwrap();
    mail.caught_up().await.unwrap();
    mail.reset_to_time(third).await.unwrap();
    mail.caught_up().await.unwrap();
    assert_eq!(
        script.done(),
        "a1 a2 a3 bye-a reset a1* a2* a3* b4 reset a2* a3* b4* reset a3* b4*"
    );
    assert_mentions(mail.reset_to(u64::MAX.into()).await.unwrap_err(), &["past the end"]);
    app.shutdown().await.unwrap();
    while statuses.next().await.is_some() {}
}

async fn segments_split_and_merge_without_loss(backend: Backend) {
    let script = Script::default();
    let options = ProcessorOptions::new().retry(u32::MAX);
    let (app, mail) = start(builder(&backend, &script).processor("mail", options.clone())).await;
    mail.split_segment(0).await.unwrap();
    // One half is stuck at its first event while the other gets ahead.
    script.fail(99, usize::MAX);
    store(&app, "z", [99]).await;
    for id in STREAMS {
        store(&app, id, 1..=5).await;
    }
    let is_uneven = |status: dewdrop::ProcessorStatus| {
        status.segments().iter().filter(|one| one.is_caught_up()).count() == 1
    };
    eventually(async || is_uneven(mail.status().await.unwrap())).await;
    assert!(!script.done().is_empty());
    mail.merge_segment(0).await.unwrap();
    assert_mentions(mail.merge_segment(0).await.unwrap_err(), &["cannot merge segment 0"]);
    app.shutdown().await.unwrap();

    let (app, mail) =
        start(builder(&backend, &script).processor("mail", options.segments(3))).await;
    script.fail(99, 0);
    for id in STREAMS {
        store(&app, id, 6..=7).await;
    }
    mail.split_segment(2).await.unwrap();
    mail.caught_up().await.unwrap();
    assert_eq!(mail.status().await.unwrap().segments().len(), 4);
    assert_in_order(&script, &STREAMS, 7);
}

async fn a_silent_nodes_share_is_taken_over(backend: Backend) {
    let frozen = Script::default();
    let script = Script::default();
    let faulty = FaultyStore::around(backend.open().await);
    let (_first, mail) =
        start(builder(&backend, &frozen).store(faulty.clone()).lease(Duration::from_secs(1))).await;
    eventually(async || owners(&mail).await == [1]).await;
    let thaw = Gate::new();
    faulty.inject_always(Call::WriteSlot, Fault::Hold(thaw.clone()));
    let gate = frozen.hold(1);
    let (app, mail) = start(builder(&backend, &script)).await;
    store(&app, "a", 1..=2).await;
    mail.caught_up().await.unwrap();
    assert_eq!(script.done(), "a1 a2");
    let position = mail.status().await.unwrap().segments()[0].position();
    thaw.open();
    gate.open();
    store(&app, "a", [3]).await;
    mail.caught_up().await.unwrap();
    assert!(mail.status().await.unwrap().segments()[0].position() > position);
    assert!(script.done() == "a1 a2 a3" && ["", "a1"].contains(&&*frozen.done()));
}

#[tokio::test]
async fn a_failing_store_is_shown_and_survived() {
    let backend = Backend::memory().await;
    let script = Script::default();
    let faulty = FaultyStore::around(backend.open().await);
    let (_app, mail) = start(builder(&backend, &script).store(faulty.clone())).await;
    faulty.inject_always(Call::ReadLog, Fault::Fail);
    store(&backend.start("bank").await, "a", [1]).await;
    assert_mentions(mail.caught_up().await.unwrap_err(), &["injected fault"]);
    let (_other, seen) = start(builder(&backend, &script).run_processors(false)).await;
    eventually(async || {
        seen.status().await.unwrap().error().is_some_and(|error| error.contains("injected"))
    })
    .await;
    faulty.heal();
    mail.caught_up().await.unwrap();
    assert_eq!(script.done(), "a1");
}

#[tokio::test(start_paused = true)]
async fn an_idle_application_with_no_processor_writes_nothing() {
    let (_app, faulty) = Backend::memory().await.start_faulty("bank").await;
    let writes = faulty.calls(Call::WriteSlot);
    eventually(async || faulty.calls(Call::Head) > 100).await;
    assert_eq!(faulty.calls(Call::WriteSlot), writes);
}

mod notes {
    use super::*;

    #[event_processor(name = "mail")]
    #[derive(Default)]
    pub struct Mail;

    #[event_processor]
    impl Mail {
        #[event_handler(replay = false, retry = 0)]
        fn deposited(&self, event: &Deposited, script: Inject<Script>) -> Result<(), Bounced> {
            script
                .check(event.amount)
                .map(|()| script.journal.note(format!("{}{}", event.account_id, event.amount)))
        }

        #[reset_handler]
        fn reset(&self, script: Inject<Script>) -> Result<(), Bounced> {
            script.check(0)
        }
    }
}

fn notes(script: &Script) -> Builder {
    brisk(scan("bank").scan("suite::processor::control::notes").provide(script.clone()))
}

#[tokio::test]
async fn a_reset_loses_nothing_that_a_replay_would_not_deliver() {
    let script = Script::default();
    let (app, mail) = start(notes(&script)).await;
    script.fail(1, 1);
    store(&app, "a", 1..=2).await;
    store(&app, "b", [3]).await;
    mail.caught_up().await.unwrap();
    script.fail(0, 1);
    assert_mentions(mail.reset().await.unwrap_err(), &["cannot reset", "mail 0 bounced"]);
    store(&app, "b", [4]).await;
    assert_mentions(mail.caught_up().await.unwrap_err(), &["a reset did not finish"]);
    let (first, second) = tokio::join!(mail.reset(), mail.split_segment(0));
    first.and(second).unwrap();
    mail.caught_up().await.unwrap();
    mail.retry_dead_letters().await.unwrap();
    let mut done = script.journal.entries();
    done.sort();
    assert_eq!(done, ["a1", "a2", "b3", "b4"]);
}

#[tokio::test]
async fn after_a_merge_only_what_was_handled_is_a_replay() {
    let script = Script::default();
    let (app, mail) = start(
        notes(&script).processor("mail", ProcessorOptions::new().segments(2).retry(u32::MAX)),
    )
    .await;
    script.fail(99, usize::MAX);
    store(&app, "z", [99]).await;
    for id in STREAMS {
        store(&app, id, [1]).await;
    }
    eventually(async || {
        mail.status().await.unwrap().segments().iter().any(|one| one.is_caught_up())
    })
    .await;
    mail.merge_segment(0).await.and(mail.reset().await).unwrap();
    script.fail(99, 0);
    mail.caught_up().await.unwrap();
    assert_in_order(&script, &STREAMS, 1);
}
