//! Decisions that send commands, that are sent, and whose events are followed.

use std::time::SystemTime;

use dewdrop::prelude::*;
use dewdrop_testkit::{Call, Fault, FaultyStore};
use futures_util::future::join_all;

use super::school::*;
use crate::support::{Backend, Journal, eventually, scan};

on_tag_stores!(
    sagas_and_schedules_send_decisions_and_publish_tags,
    a_follow_up_goes_out_once_and_only_with_its_decision,
    processors_keep_the_events_of_decisions_in_order,
);

#[event]
struct Applied {
    course: String,
    student: u32,
}

/// Tries the course, and publishes a place on its waiting list otherwise.
#[saga]
#[derive(Default)]
struct Application;

#[saga]
impl Application {
    #[saga_event_handler(init, association_property = student)]
    fn applied(&mut self, event: &Applied, saga: &mut SagaContext) {
        saga.send(enrol(&event.course, event.student));
    }

    #[saga_event_handler(association_property = student, end)]
    fn enrolled(&mut self, _: &Enrolled) {}

    #[rejection_handler]
    fn refused(&mut self, command: &Enrol, why: &Rejection, saga: &mut SagaContext) {
        saga.publish(enrolled(&format!("waiting: {why}"), command.student));
    }
}

#[event_processor]
#[stream(Enrolled, stream_type = Event)]
#[derive(Default)]
struct Register;

#[event_processor]
impl Register {
    #[event_handler]
    async fn enrolled(&self, event: &Enrolled, journal: Inject<Journal>) {
        for _ in 0..event.student % 5 {
            tokio::task::yield_now().await;
        }
        journal.note(event.student);
    }
}

/// Pays into a wallet later, if the course has room.
#[command]
struct Sponsor {
    course: String,
    enrols: bool,
}

#[decision]
fn sponsor(
    command: &Sponsor,
    #[model] seats: &Seats,
    context: &CommandContext,
) -> Result<Option<Enrolled>, &'static str> {
    context.send(Post("fund".into(), 1));
    if seats.taken >= seats.capacity {
        return Err("full");
    }
    Ok(command.enrols.then(|| enrolled(&command.course, 0)))
}

async fn start(backend: &Backend) -> (Dewdrop, FaultyStore, Journal) {
    let (store, journal) = (FaultyStore::around(backend.open().await), Journal::default());
    let builder = scan(MODULE).scan(module_path!()).store(store.clone()).provide(journal.clone());
    let builder = builder.processor("Register", dewdrop::ProcessorOptions::new().segments(8));
    (builder.start().await.unwrap(), store, journal)
}

async fn sagas_and_schedules_send_decisions_and_publish_tags(backend: Backend) {
    let (app, store, _) = start(&backend).await;
    define(&app, "a", 12).await;
    // Some deliveries are stored and not acknowledged.
    (3..30).step_by(4).for_each(|nth| store.inject(Call::Append, nth, Fault::LoseReply));
    for student in 0..20 {
        app.publish(Applied { course: "a".into(), student }).await.unwrap();
    }
    let sagas = app.processor("Application").unwrap();
    eventually(async || {
        let log = backend.log().await;
        log.iter().filter(|event| event.data.event_type() == "Enrolled").count() == 20
    })
    .await;
    store.heal();
    sagas.caught_up().await.unwrap();
    assert_eq!((taken(&app, "a").await, taken(&app, "waiting: full").await), (12, 8));

    define(&app, "b", 5).await;
    app.schedule_command(SystemTime::now(), enrol("b", 30)).await.unwrap();
    app.schedule_event(SystemTime::now(), enrolled("b", 31)).await.unwrap();
    eventually(async || taken(&app, "b").await == 2).await;
}

async fn a_follow_up_goes_out_once_and_only_with_its_decision(backend: Backend) {
    let (app, store, _) = start(&backend).await;
    define(&app, "a", 2).await;
    let sponsor = |enrols| app.execute_command(Sponsor { course: "a".into(), enrols });
    let paid = async |amount| {
        eventually(async || {
            app.load::<Wallet>("fund").await.unwrap().is_some_and(|own| own.balance >= amount)
        })
        .await;
    };
    sponsor(true).await.unwrap();
    paid(1).await;
    for (amount, fault) in (2..).zip([Fault::LoseReply, Fault::LoseRequest]) {
        store.inject(Call::Append, 1, fault);
        sponsor(false).await.unwrap();
        paid(amount).await;
    }
    // The cached model still has room, so the handler sends once for nothing.
    app.publish(enrolled("a", 1)).await.unwrap();
    assert_eq!(refusal(sponsor(true).await), "full");
    eventually(async || store_is_drained(&store).await).await;
    assert_eq!(balance(&app, "fund").await, 3);
}

async fn store_is_drained(store: &FaultyStore) -> bool {
    use dewdrop::store::Store;
    store.list_slots("timer:outbox", "", 1).await.unwrap().is_empty()
}

async fn processors_keep_the_events_of_decisions_in_order(backend: Backend) {
    let (app, _, journal) = start(&backend).await;
    app.processor("Register").unwrap().stop().await.unwrap();
    join_all((0..60).map(async |student| {
        let course = student.to_string();
        define(&app, &course, 1).await;
        app.execute_command(enrol(&course, student)).await.unwrap();
    }))
    .await;
    app.processor("Register").unwrap().start().await.unwrap();
    eventually(async || journal.entries().len() == 60).await;
    let log = backend.log().await;
    let stored = log
        .iter()
        .filter_map(|event| serde_json::from_slice::<Enrolled>(event.data.payload()).ok());
    assert_eq!(
        journal.entries(),
        stored.map(|event| event.student.to_string()).collect::<Vec<_>>()
    );
}
