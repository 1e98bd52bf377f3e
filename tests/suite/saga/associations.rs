//! Associations, deadlines, and handlers that fail.

use std::time::SystemTime;

use super::*;
use crate::processor::{Bounced, Script};

on_every_store!(
    events_find_their_sagas_by_any_association,
    a_failed_handler_leaves_no_trace_and_holds_up_only_its_saga,
    deadlines_fire_once_and_those_that_were_missed_in_order,
    an_event_from_after_a_deadline_cannot_cancel_it,
    a_deadline_whose_letter_is_discarded_is_gone,
);

#[event]
pub struct Placed {
    order: u32,
    customer: Option<String>,
    millis: u64,
}

#[event]
pub struct Moved {
    who: String,
}

#[event]
pub struct Poked {
    order: u32,
    action: String,
}

#[event]
pub struct Held {
    order: u32,
}

#[saga(segments = 3)]
#[derive(Default)]
pub struct Order {
    order: u32,
    seen: u32,
}

#[saga]
impl Order {
    #[saga_event_handler(init, association_property = order, retry = 1, retry_delay = "1ms")]
    fn placed(
        &mut self,
        event: &Placed,
        saga: &mut SagaContext,
        script: Inject<Script>,
    ) -> Result<(), Bounced> {
        (self.order, self.seen) = (event.order, self.seen + 1);
        saga.associate("customer", &event.customer);
        saga.schedule_deadline("late", Duration::from_millis(event.millis));
        saga.send(deposit("a", 1));
        script.check(event.order.into())
    }

    #[saga_event_handler(association_property = who, association_key = "customer")]
    fn moved(&mut self, event: &Moved, context: &EventContext, script: Inject<Script>) {
        script.journal.note(format!(
            "{}:{}:{}:{}",
            self.order,
            event.who,
            self.seen,
            context.revision()
        ));
    }

    #[saga_event_handler(association_property = order)]
    fn poked(&mut self, event: &Poked, saga: &mut SagaContext) {
        match &*event.action {
            "leave" => saga.dissociate("customer", "ada"),
            "adopt" => saga.associate("order", self.order + 100),
            "cancel" => saga.cancel_deadline("late"),
            "monthly" => saga.schedule_deadline("month", MONTH),
            "poison" => saga.send(withdraw("a", CURSED)),
            "refused" => saga.send(deposit("nobody", 1)),
            other => saga.schedule_deadline(other, MONTH),
        }
    }

    #[saga_event_handler(association_property = order)]
    async fn held(&mut self, _: &Held, script: Inject<Script>) -> Result<(), Bounced> {
        script.run(0).await
    }

    #[deadline_handler(name = "late", retry_delay = "1ms")]
    fn late(&mut self, saga: &mut SagaContext, script: Inject<Script>) -> Result<(), Bounced> {
        saga.send(deposit("a", 100));
        script.check(-1).map(|()| script.journal.note(format!("late{}", self.order)))
    }

    #[deadline_handler(name = "month")]
    fn month(&mut self, saga: &mut SagaContext) {
        saga.schedule_deadline("month", MONTH);
    }
}

const MONTH: Duration = Duration::from_secs(30 * 24 * 3600);
const NEVER: u64 = 1 << 40;

fn placed(order: u32, customer: Option<&str>, millis: u64) -> Placed {
    Placed { order, customer: customer.map(Into::into), millis }
}

fn poked(order: u32, action: &str) -> Poked {
    Poked { order, action: action.into() }
}

fn orders(builder: Builder, script: &Script) -> Builder {
    brisk(builder).scan("suite::saga::associations").provide(script.clone())
}

fn sorted(script: &Script) -> Vec<String> {
    let mut entries = script.journal.entries();
    entries.sort();
    entries
}

async fn events_find_their_sagas_by_any_association(backend: Backend) {
    let script = Script::default();
    let app = orders(backend.builder("bank"), &script).start().await.unwrap();
    let moved = || Moved { who: "ada".into() };
    app.execute_command(open("a")).await.unwrap();
    let events = (
        moved(),
        poked(1, "leave"),
        placed(1, Some("ada"), NEVER),
        placed(2, Some("ada"), NEVER),
        placed(3, None, NEVER),
    );
    let more = (
        placed(2, Some("ada"), NEVER),
        moved(),
        poked(1, "leave"),
        moved(),
        poked(2, "adopt"),
        poked(3, "refused"),
    );
    app.append::<Account>("log", ExpectedRevision::Any, (events, more)).await.unwrap();
    settle(&app, "Order").await;
    assert_eq!(sorted(&script), ["1:ada:1:6", "2:ada:2:6", "2:ada:2:8"]);

    app.publish(placed(102, None, NEVER)).await.unwrap();
    settle(&app, "Order").await;
    let saga = app.processor("Order").unwrap();
    let mut sagas = saga.sagas(None, 2).await.unwrap();
    sagas.extend(saga.sagas(Some(sagas[1].id()), 5).await.unwrap());
    let mut seen: Vec<_> = sagas.iter().map(|saga| saga.state::<Order>().unwrap().seen).collect();
    seen.sort_unstable();
    assert_eq!((seen, stored_balance(&app, "a").await), (vec![1, 1, 3], 5));
    let letters = saga.dead_letters().await.unwrap();
    assert_eq!((letters.len(), letters[0].event_type()), (1, "Deposit"));

    saga.force_reset_to(backend.open().await.head().await.unwrap()).await.unwrap();
    assert!(saga.find_sagas("customer", "ada").await.unwrap().is_empty());
}

async fn a_failed_handler_leaves_no_trace_and_holds_up_only_its_saga(backend: Backend) {
    let script = Script::default();
    let app = orders(backend.builder("bank"), &script).start().await.unwrap();
    let saga = app.processor("Order").unwrap();
    app.execute_command(open("a")).await.unwrap();
    script.fail(1, 2);
    let events = (placed(1, None, NEVER), poked(1, "cancel"), placed(2, None, NEVER));
    app.append::<Account>("log", ExpectedRevision::Any, events).await.unwrap();
    settle(&app, "Order").await;
    let attempts: Vec<_> =
        saga.dead_letters().await.unwrap().iter().map(|letter| letter.attempts()).collect();
    assert_eq!(
        (attempts, saga.sagas(None, 9).await.unwrap().len(), stored_balance(&app, "a").await),
        (vec![2, 0], 1, 1)
    );
    saga.retry_dead_letters().await.unwrap();
    let first = saga.find_sagas("order", 1).await.unwrap().remove(0);
    assert_eq!(
        (
            first.state::<Order>().unwrap().seen,
            first.deadlines().len(),
            stored_balance(&app, "a").await
        ),
        (1, 0, 2)
    );

    let store = backend.open().await;
    let key = first.id().split('.').next().unwrap();
    let slot = store.read_slot("saga:Order", key).await.unwrap().unwrap();
    let changed = String::from_utf8(slot.data).unwrap().replace("\"seen\"", "\"gone\"");
    store.write_slot("saga:Order", key, Some(slot.version), changed.as_bytes()).await.unwrap();
    app.publish(placed(1, None, NEVER)).await.unwrap();
    settle(&app, "Order").await;
    assert_mentions(
        saga.dead_letters().await.unwrap()[0].error(),
        &["cannot read the state", "seen"],
    );
    assert_eq!(stored_balance(&app, "a").await, 2);
}

async fn deadlines_fire_once_and_those_that_were_missed_in_order(backend: Backend) {
    let script = Script::default();
    let one = dewdrop::ProcessorOptions::new().segments(1);
    let node = async || {
        orders(backend.builder("bank"), &script)
            .processor("Order", one.clone())
            .start()
            .await
            .unwrap()
    };
    let app = node().await;
    app.execute_command(open("a")).await.unwrap();
    let events = (placed(1, None, 3000), placed(2, None, 2000), placed(3, None, 2000));
    app.append::<Account>("log", ExpectedRevision::Any, events).await.unwrap();
    settle(&app, "Order").await;
    let saga = app.processor("Order").unwrap();
    saga.stop().await.unwrap();
    let last = saga
        .sagas(None, 9)
        .await
        .unwrap()
        .iter()
        .flat_map(|saga| saga.deadlines().to_vec())
        .map(|(_, due)| due)
        .max();
    app.publish(poked(3, "cancel")).await.unwrap();
    assert_eq!(script.done(), "");
    eventually(async || Some(SystemTime::now()) > last).await;
    saga.start().await.and(app.shutdown().await).unwrap();

    script.fail(-1, 2);
    let (app, _other) = tokio::join!(node(), node());
    settle(&app, "Order").await;
    app.publish(poked(1, "cancel")).await.unwrap();
    settle(&app, "Order").await;
    assert_eq!((script.done(), stored_balance(&app, "a").await), ("late2 late1".into(), 203));
}

async fn an_event_from_after_a_deadline_cannot_cancel_it(backend: Backend) {
    let script = Script::default();
    let app = orders(backend.builder("bank"), &script).start().await.unwrap();
    let saga = app.processor("Order").unwrap();
    let gate = script.hold(0);
    app.execute_command(open("a")).await.unwrap();
    // A slow handler holds the router up until the deadline has passed.
    let events = (placed(1, None, 100), Held { order: 1 });
    app.append::<Account>("log", ExpectedRevision::Any, events).await.unwrap();
    gate.reached().await;
    let due = SystemTime::now() + Duration::from_millis(100);
    eventually(async || SystemTime::now() > due).await;
    app.publish(poked(1, "cancel")).await.unwrap();
    gate.open();
    saga.caught_up().await.unwrap();
    assert_eq!((script.done(), stored_balance(&app, "a").await), ("late1".into(), 101));
}

async fn a_deadline_whose_letter_is_discarded_is_gone(backend: Backend) {
    let script = Script::default();
    let options = dewdrop::ProcessorOptions::new().retry(0);
    let app =
        orders(backend.builder("bank"), &script).processor("Order", options).start().await.unwrap();
    let saga = app.processor("Order").unwrap();
    app.execute_command(open("a")).await.unwrap();
    script.fail(-1, 1);
    app.publish(placed(1, None, 0)).await.unwrap();
    eventually(async || saga.dead_letters().await.unwrap().len() == 1).await;
    saga.discard_dead_letter(saga.dead_letters().await.unwrap()[0].id()).await.unwrap();
    app.publish(poked(1, "adopt")).await.unwrap();
    settle(&app, "Order").await;
    assert_eq!(
        (saga.sagas(None, 1).await.unwrap()[0].deadlines(), script.done()),
        (&[][..], String::new())
    );
}

#[test]
fn a_year_passes_deadline_by_deadline() {
    let start = SystemTime::UNIX_EPOCH + MONTH;
    Fixture::with(orders(scan("bank"), &Script::default()))
        .given_time(start)
        .given((placed(1, None, NEVER), poked(1, "monthly")))
        .when_time_advances_to(start + Duration::from_secs(365 * 24 * 3600))
        .then_deadlines_fired(["month"; 12])
        .then_deadline("month", Duration::from_secs(25 * 24 * 3600))
        .and()
        .when_event(poked(1, "misspelt"))
        .then_error(|error| error.to_string().contains("no handler for the deadline \"misspelt\""));
}

#[tokio::test]
async fn the_timer_of_an_unsaved_step_fires_nothing() {
    let backend = Backend::memory().await;
    let script = Script::default();
    let app = orders(backend.builder("bank"), &script).start().await.unwrap();
    app.publish(placed(1, None, NEVER)).await.unwrap();
    settle(&app, "Order").await;
    app.shutdown().await.unwrap();
    // An earlier attempt, long ago, would have left the same timer with an earlier time.
    let store = backend.open().await;
    let slot = store.list_slots("timer:Order", "", 1).await.unwrap().remove(0);
    let mut timer: serde_json::Value = serde_json::from_slice(&slot.data).unwrap();
    timer["due"] = 1.into();
    store.write_slot("timer:Order", "0", None, timer.to_string().as_bytes()).await.unwrap();
    let app = orders(backend.builder("bank"), &script).start().await.unwrap();
    settle(&app, "Order").await;
    assert_eq!(
        (script.done(), store.list_slots("timer:Order", "", 9).await.unwrap()),
        (String::new(), vec![slot])
    );
}

#[tokio::test]
async fn a_saga_goes_on_once_its_poisoned_command_is_discarded() {
    let app = orders(scan("bank"), &Script::default()).start().await.unwrap();
    let saga = app.processor("Order").unwrap();
    open_with(&app, "a", 100).await;
    app.append::<Account>(
        "log",
        ExpectedRevision::Any,
        (placed(1, None, NEVER), poked(1, "poison"), poked(1, "cancel")),
    )
    .await
    .unwrap();
    tokio::time::pause();
    settle(&app, "Order").await;
    saga.discard_dead_letter(saga.dead_letters().await.unwrap()[0].id()).await.unwrap();
    let letters = saga.dead_letters().await.unwrap();
    assert_eq!((letters.len(), letters[0].event_type()), (1, "Withdraw"));
    assert!(saga.sagas(None, 1).await.unwrap()[0].deadlines().is_empty());
}
