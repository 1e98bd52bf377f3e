//! What the outbox does beside work that fails, and what its work costs.

use std::time::SystemTime;

use dewdrop::store::MemoryStore;
use dewdrop_testkit::{Call, Fault, FaultyStore};
use futures_util::future::join_all;
use serde_json::json;

use super::sending::gifts::Give;
use super::*;

on_every_store!(
    a_cancelled_schedule_stays_cancelled,
    a_failing_command_holds_up_no_other,
    a_busy_log_does_not_hide_another_nodes_timer,
);

mod chores {
    use super::*;

    /// Its handler fails as the script says for 1.
    #[command]
    pub struct Chore(#[aggregate_id] pub String);

    /// Schedules a deposit of 100, before or after it sends a chore.
    #[command]
    pub struct Plan(#[aggregate_id] pub String, pub SystemTime, pub bool);

    #[event]
    pub struct Done;

    #[aggregate]
    #[derive(Default)]
    pub struct House(#[aggregate_id] String);

    #[aggregate]
    impl House {
        #[command_handler]
        fn chore(&self, _: &Chore, script: Inject<Script>) -> Done {
            script.check(1).unwrap();
            Done
        }

        #[command_handler]
        fn plan(
            &self,
            Plan(id, at, is_first): &Plan,
            context: &CommandContext,
        ) -> Reply<ScheduleToken, ()> {
            let schedule = || context.schedule_command(*at, deposit(id, 100));
            let first = is_first.then(schedule);
            context.send(Chore(id.clone()));
            Reply::new(first.unwrap_or_else(schedule), ())
        }
    }

    pub async fn chores_done(backend: &Backend) -> usize {
        backend.log().await.iter().filter(|event| event.data.event_type() == "Done").count()
    }
}
use chores::*;

fn builder(backend: &Backend, script: &Script) -> Builder {
    brisk(backend.builder("bank")).scan("suite::processor::outbox").provide(script.clone())
}

async fn a_cancelled_schedule_stays_cancelled(backend: Backend) {
    let script = Script::default();
    let options = ProcessorOptions::new().retry(0);
    let app =
        builder(&backend, &script).processor("dewdrop-outbox", options).start().await.unwrap();
    let outbox = app.processor("dewdrop-outbox").unwrap();
    let due = SystemTime::now() + Duration::from_secs(3);
    script.fail(1, 2);
    for (id, is_first) in [("a", true), ("b", false)] {
        app.execute_command(open(id)).await.unwrap();
        let token = app.execute_command(Plan(id.into(), due, is_first)).await.unwrap().into_reply();
        outbox.caught_up().await.unwrap();
        assert!(app.cancel_schedule(token).await.unwrap());
    }
    eventually(async || SystemTime::now() > due).await;
    outbox.caught_up().await.unwrap();
    assert_eq!(outbox.dead_letters().await.unwrap().len(), 2);
    outbox.retry_dead_letters().await.unwrap();
    outbox.caught_up().await.unwrap();
    assert_eq!([stored_balance(&app, "a").await, stored_balance(&app, "b").await], [0, 0]);
    assert_eq!(chores_done(&backend).await, 2);
}

async fn a_failing_command_holds_up_no_other(backend: Backend) {
    let script = Script::default();
    let now = SystemTime::now();
    let older = builder(&backend, &script).run_processors(false).start().await.unwrap();
    open_with(&older, "a", 5).await;
    older.schedule_command(now, Chore("a".into())).await.unwrap();
    older.schedule_command(now, withdraw("a", CURSED)).await.unwrap();
    older.schedule_command(now, deposit("a", 10)).await.unwrap();
    older.execute_command(deposit("a", 20)).await.unwrap();

    // This release has no `Chore`, and waits an hour before a retry.
    let options = ProcessorOptions::new().retry(3).retry_delay(Duration::from_secs(3600));
    let app =
        brisk(backend.builder("bank")).processor("dewdrop-outbox", options).start().await.unwrap();
    eventually(async || stored_balance(&app, "a").await == 35).await;
    let letters = app.processor("dewdrop-outbox").unwrap().dead_letters().await.unwrap();
    let facts = letters
        .iter()
        .map(|letter| (letter.event_type(), letter.attempts(), letter.retry_at().is_some()));
    assert_eq!(facts.collect::<Vec<_>>(), [("Chore", 1, false), ("Withdraw", 1, true)]);
}

#[tokio::test]
async fn catching_up_includes_a_commands_first_retries() {
    let script = Script::default();
    let options = ProcessorOptions::new().retry_delay(Duration::from_millis(100));
    let backend = Backend::memory().await;
    let builder = builder(&backend, &script).processor("dewdrop-outbox", options);
    let app = builder.start().await.unwrap();
    script.fail(1, 2);
    app.schedule_command(SystemTime::UNIX_EPOCH, Chore("a".into())).await.unwrap();
    app.processor("dewdrop-outbox").unwrap().caught_up().await.unwrap();
    assert_eq!(chores_done(&backend).await, 1);
}

async fn a_busy_log_does_not_hide_another_nodes_timer(backend: Backend) {
    let builder = backend.builder("bank").scan("suite::processor::mail").provide(Script::default());
    let app = brisk(builder).lease(Duration::from_secs(2)).start().await.unwrap();
    open_with(&app, "a", 1).await;
    app.processor("mail").unwrap().caught_up().await.unwrap();
    let store = backend.open().await;
    let work =
        json!({ "id": Uuid::new_v4(), "sequence": "", "position": 0, "item": { "effects": [] } });
    let timer = json!({ "due": 0, "order": 0, "work": work }).to_string();
    store.write_slot("timer:mail", "0", None, timer.as_bytes()).await.unwrap();
    eventually(async || {
        app.execute_command(deposit("a", 1)).await.unwrap();
        store.read_slot("timer:mail", "0").await.unwrap().is_none()
    })
    .await;
}

#[tokio::test]
async fn follow_ups_are_stored_in_their_commands_own_append() {
    let faulty = FaultyStore::new(MemoryStore::new());
    let builder = scan("bank").scan("suite::processor::sending").provide(Script::default());
    let app = builder.store(faulty.clone()).run_processors(false).start().await.unwrap();
    open_with(&app, "a", 10).await;
    let give = || app.execute_command(Give("a".into(), "a".into(), 5));
    give().await.unwrap();
    let calls = || [Call::Append, Call::WriteSlot].map(|call| faulty.calls(call));
    let [appends, writes] = calls();
    give().await.unwrap();
    assert_eq!(calls(), [appends + 1, writes]);
}

#[tokio::test(start_paused = true)]
async fn keys_that_are_needed_together_are_looked_up_together() {
    let (app, faulty) = Backend::memory().await.start_faulty("bank").await;
    faulty.inject_always(Call::FindKey, Fault::Delay(Duration::from_millis(1)));
    for is_repeat in [false, true] {
        let before = faulty.calls(Call::FindKey);
        let send =
            |id: u32| app.execute_command(open(&id.to_string())).idempotency_key("k").into_future();
        for receipt in join_all((0..50).map(send)).await {
            assert_eq!(receipt.unwrap().is_duplicate(), is_repeat);
        }
        assert_eq!(faulty.calls(Call::FindKey) - before, if is_repeat { 2 } else { 0 });
    }
}

#[tokio::test]
async fn a_command_that_is_sent_again_keeps_its_first_outcome_if_its_handler_now_fails() {
    let backend = Backend::memory().await;
    let script = Script::default();
    let idle = builder(&backend, &script).run_processors(false).start().await.unwrap();

    idle.schedule_command(SystemTime::UNIX_EPOCH, Chore("a".into())).await.unwrap();
    let store = backend.open().await;
    let timer = store.list_slots("timer:dewdrop-outbox", "", 1).await.unwrap().remove(0);
    for failures in [0, 0, 99] {
        script.fail(1, failures);
        let app = builder(&backend, &script).start().await.unwrap();
        let outbox = app.processor("dewdrop-outbox").unwrap();
        outbox.caught_up().await.unwrap();
        assert_eq!(
            (chores_done(&backend).await, outbox.dead_letters().await.unwrap().len()),
            (1, 0)
        );
        app.shutdown().await.unwrap();
        store.write_slot("timer:dewdrop-outbox", &timer.key, None, &timer.data).await.unwrap();
    }
}
