//! Follow-ups, what processors send, and schedules.

use std::time::SystemTime;

use dewdrop_testkit::{Call, Fault, FaultyStore, Fixture};

use super::*;

on_every_store!(
    follow_ups_are_sent_only_with_their_commit,
    a_follow_up_has_one_effect_whatever_is_lost,
    a_processor_sends_once,
    schedules_fire_once_in_order_and_can_be_cancelled,
);

pub mod gifts {
    use super::*;

    /// Withdraws the amount, and deposits 1 and then 2 in the other account.
    #[command]
    pub struct Give(#[aggregate_id] pub String, pub String, pub i64);

    #[event]
    pub struct Thanked(pub i64);

    #[command_handler]
    fn give(
        account: &Account,
        command: &Give,
        context: &CommandContext,
    ) -> Result<Option<Withdrawn>, &'static str> {
        context.send(deposit(&command.1, 1));
        context.send(deposit(&command.1, 2));
        if command.2 > account.balance {
            return Err("too generous");
        }
        Ok((command.2 > 0).then(|| withdrawn(&account.account_id, command.2)))
    }

    #[command]
    pub struct Remind(#[aggregate_id] pub String, pub SystemTime);

    #[command_handler]
    fn remind(_: &Account, command: &Remind, context: &CommandContext) -> Reply<ScheduleToken, ()> {
        Reply::new(context.schedule_event(command.1, Thanked(7)), ())
    }

    #[event_processor]
    #[derive(Default)]
    pub struct Welcome;

    #[event_processor]
    impl Welcome {
        #[event_handler(retry_delay = "1ms")]
        fn closed(
            &self,
            _: &Closed,
            context: &EventContext,
            script: Inject<Script>,
        ) -> Result<(), Bounced> {
            context.send(deposit("b", 10));
            context.publish(Thanked(1));
            context.schedule_event(SystemTime::UNIX_EPOCH, Thanked(2));
            let token =
                context.schedule_event(context.timestamp() + Duration::from_secs(3600), Thanked(3));
            context.cancel_schedule(token);
            script.check(0)
        }
    }
}
use gifts::*;

fn giving(backend: &Backend, script: &Script) -> Builder {
    brisk(backend.builder("bank"))
        .scan("suite::processor::sending")
        .provide(script.clone())
        .correlate(["user"])
}

fn give(to: &str, amount: i64) -> Give {
    Give("a".into(), to.into(), amount)
}

async fn sent(app: &Dewdrop) -> Processor {
    let outbox = app.processor("dewdrop-outbox").unwrap();
    outbox.caught_up().await.unwrap();
    outbox
}

async fn payloads(backend: &Backend, stream: &str) -> Vec<String> {
    let events = backend.log().await.into_iter().filter(|event| &*event.stream == stream);
    events.map(|event| String::from_utf8_lossy(event.data.payload()).into_owned()).collect()
}

async fn follow_ups_are_sent_only_with_their_commit(backend: Backend) {
    let script = Script::default();
    let app = giving(&backend, &script).run_processors(false).start().await.unwrap();
    open_with(&app, "a", 10).await;
    open_with(&app, "b", 100).await;
    app.execute_command(give("b", 99)).await.unwrap_err();
    let given = app
        .execute_command(give("b", 5))
        .metadata("user", "u")
        .metadata("other", "o")
        .await
        .unwrap();
    for is_repeat in [false, true] {
        let eventless = app.execute_command(give("b", 0)).idempotency_key("k").await.unwrap();
        assert_eq!((eventless.is_duplicate(), eventless.revision()), (is_repeat, Some(2)));
    }
    app.execute_command(give("late", 1)).await.unwrap();
    app.shutdown().await.unwrap();

    let app = giving(&backend, &script).start().await.unwrap();
    let outbox = sent(&app).await;
    let mut deposits = app.subscribe::<Deposited>().after(given.position());
    for (amount, is_caused) in [(1, true), (2, true), (1, false), (2, false)] {
        let (event, context) = deposits.next().await.unwrap().unwrap();
        assert_eq!(
            (event.amount, context.correlation_id() == given.correlation_id()),
            (amount, is_caused)
        );
        assert_eq!(
            (context.metadata("user"), context.metadata("other")),
            (is_caused.then_some("u"), None)
        );
    }
    assert_eq!(stored_balance(&app, "b").await, 106);

    outbox.retry_dead_letters().await.unwrap();
    let refused = outbox.dead_letters().await.unwrap();
    assert_eq!((refused.len(), refused[0].event_type(), refused[0].attempts()), (2, "Deposit", 2));
    assert_mentions(
        format!("{} {}", refused[0].error(), refused[0].command().unwrap()),
        &["does not exist", "late"],
    );
    app.execute_command(open("late")).await.unwrap();
    outbox.retry_dead_letters().await.unwrap();
    assert_eq!(
        (stored_balance(&app, "late").await, outbox.dead_letters().await.unwrap().len()),
        (3, 0)
    );
}

async fn a_follow_up_has_one_effect_whatever_is_lost(backend: Backend) {
    let faulty = FaultyStore::around(backend.open().await);
    let builder = giving(&backend, &Script::default());
    let app =
        builder.store(faulty.clone()).lease(Duration::from_millis(600)).start().await.unwrap();
    open_with(&app, "a", 100).await;
    let mut expected = *open_with(&app, "b", 100).await.reply();
    for (call, fault) in [
        (Call::Append, Fault::Fail),
        (Call::Append, Fault::LoseReply),
        (Call::WriteSlot, Fault::LoseReply),
    ] {
        for (nth, amount) in [(1, 0), (1, 1), (2, 1), (3, 0)] {
            faulty.inject(call, nth, fault.clone());
            expected += 3 * i64::from(app.execute_command(give("b", amount)).await.is_ok());
            sent(&app).await;
            faulty.heal();
            assert_eq!(stored_balance(&app, "b").await, expected, "{call:?} {fault:?} {nth}");
        }
    }

    // The node freezes before its commit, for so long that the outbox gives up on the commit.
    let gate = Gate::new();
    faulty.inject(Call::Append, 1, Fault::Hold(gate.clone()));
    let (given, ()) = tokio::join!(app.execute_command(give("b", 1)), async {
        gate.reached().await;
        assert_eq!(
            (sent(&app).await.name(), stored_balance(&app, "b").await),
            ("dewdrop-outbox", expected)
        );
        gate.open();
    });
    given.unwrap();
    sent(&app).await;
    assert_eq!(stored_balance(&app, "b").await, expected + 3);
}

async fn a_processor_sends_once(backend: Backend) {
    let script = Script::default();
    let app = giving(&backend, &script).start().await.unwrap();
    let welcome = app.processor("Welcome").unwrap();
    open_with(&app, "a", 1).await;
    open_with(&app, "b", 100).await;
    script.fail(0, 2);
    app.execute_command(Close { account_id: "a".into() }).await.unwrap();
    for _ in 0..2 {
        welcome.caught_up().await.unwrap();
        sent(&app).await;
        assert_eq!(stored_balance(&app, "b").await, 110);
        assert_eq!(payloads(&backend, "_published-Thanked").await, ["1", "2"]);
        welcome.reset().await.unwrap();
    }
}

async fn schedules_fire_once_in_order_and_can_be_cancelled(backend: Backend) {
    let script = Script::default();
    let now = SystemTime::now();
    let app = giving(&backend, &script).run_processors(false).start().await.unwrap();
    let mut tokens = Vec::new();
    for (number, seconds) in [(3, 10), (1, 30), (9, 20), (2, 20), (4, 10)] {
        tokens.push(
            app.schedule_event(now - Duration::from_secs(seconds), Thanked(number)).await.unwrap(),
        );
    }
    assert!(
        app.cancel_schedule(tokens[2]).await.unwrap()
            && !app.cancel_schedule(tokens[2]).await.unwrap()
    );
    let far = app.schedule_event(now + Duration::from_secs(3600), Thanked(5)).await.unwrap();
    // The reminder is cancelled before the outbox has even stored it.
    open_with(&app, "b", 1).await;
    let due = SystemTime::now() + Duration::from_secs(2);
    let reminder = app.execute_command(Remind("b".into(), due)).await.unwrap().into_reply();
    assert!(app.cancel_schedule(reminder).await.unwrap());
    eventually(async || SystemTime::now() > due).await;
    let nodes = tokio::join!(giving(&backend, &script).start(), giving(&backend, &script).start());
    sent(nodes.0.as_ref().unwrap()).await;
    assert_eq!(payloads(&backend, "_published-Thanked").await, ["1", "2", "3", "4"]);
    assert!(
        !app.cancel_schedule(tokens[0]).await.unwrap() && app.cancel_schedule(far).await.unwrap()
    );

    let soon = SystemTime::now() + Duration::from_millis(150);
    let mut openings = app.subscribe::<Opened>();
    app.schedule_command(soon, open("a")).await.unwrap();
    assert!(openings.next().await.unwrap().unwrap().1.timestamp() >= soon);
}

#[test]
fn a_fixture_sees_follow_ups_and_given_events_send_nothing() {
    let builder = scan("bank").scan("suite::processor::sending").provide(Script::default());
    Fixture::with(builder)
        .given((
            opened("a"),
            deposited("a", 5),
            opened("b"),
            opened("c"),
            Closed { account_id: "c".into() },
        ))
        .when(give("b", 5))
        .then_commands((deposit("b", 1), deposit("b", 2)))
        .then_events((withdrawn("a", 5), deposited("b", 1), deposited("b", 2)))
        .and()
        .when(Close { account_id: "a".into() })
        .then_events((
            Closed { account_id: "a".into() },
            deposited("b", 10),
            Thanked(1),
            Thanked(2),
        ))
        .and()
        .when_time_elapses(Duration::from_secs(7200))
        .then_no_events();
}
