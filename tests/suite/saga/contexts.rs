//! A saga that follows another context's log, and so has two routers.

use dewdrop::store::StoreError;
use serde_json::json;

use super::*;
use crate::support::Journal;

on_every_store!(
    deadlines_that_are_due_at_once_all_fire,
    a_timer_that_fires_before_its_record_is_stored_fails_that_write,
);

mod audit {
    use super::*;

    #[saga]
    #[stream(Account, context = "payment")]
    #[derive(Default)]
    pub struct Audit;

    #[saga]
    impl Audit {
        #[saga_event_handler(init, association_property = account_id)]
        fn opened(&mut self, _: &Opened, saga: &mut SagaContext) {
            saga.schedule_deadline("now", Duration::ZERO);
        }

        #[deadline_handler(name = "now", end)]
        fn now(&mut self, journal: Inject<Journal>) {
            journal.note("fired");
        }
    }
}

fn node(backend: &Backend, journal: &Journal) -> Builder {
    let builder = brisk(backend.builder("bank")).stream_prefix("{tenant}");
    let builder = builder.context("audit", ["suite::saga::contexts::audit"]);
    builder.context("payment", ["suite::bank"]).provide(journal.clone())
}

async fn deadlines_that_are_due_at_once_all_fire(backend: Backend) {
    let journal = Journal::default();
    let app = node(&backend, &journal).start().await.unwrap();
    for id in 0..20 {
        app.execute_command(open(&id.to_string())).await.unwrap();
    }
    eventually(async || journal.entries().len() == 20).await;
    settle(&app, "Audit").await;
    assert!(app.processor("Audit").unwrap().sagas(None, 1).await.unwrap().is_empty());
}

/// With no transaction, another node's router stores a timer before its record.
async fn a_timer_that_fires_before_its_record_is_stored_fails_that_write(backend: Backend) {
    let store = backend.open().await;
    let work = json!({
        "id": Uuid::new_v4(), "sequence": "key", "position": 0, "item": { "deadline": "now" }
    });
    let timer = json!({ "due": 1, "order": 0, "work": work }).to_string();
    store.write_slot("timer:audit.Audit", "0", None, timer.as_bytes()).await.unwrap();
    let _app = node(&backend, &Journal::default()).start().await.unwrap();
    eventually(async || store.read_slot("timer:audit.Audit", "0").await.unwrap().is_none()).await;
    let write = store.write_slot("saga:audit.Audit", "key", None, b"{}").await;
    assert_eq!(write, Err(StoreError::SlotChanged));
}

mod watch {
    use super::*;

    #[event]
    pub struct Dismissed {
        pub account_id: String,
    }

    #[saga]
    #[stream(Dismissed)]
    #[stream(Account, context = "payment")]
    #[derive(Default)]
    pub struct Watch;

    #[saga]
    impl Watch {
        #[saga_event_handler(init, association_property = account_id)]
        fn opened(&mut self, _: &Opened) {}

        #[saga_event_handler(association_property = account_id, retry = 0)]
        fn deposited(&mut self, _: &Deposited) -> Result<(), &'static str> {
            Err("not now")
        }

        #[saga_event_handler(association_property = account_id, end)]
        fn dismissed(&mut self, _: &Dismissed) {}
    }
}

#[tokio::test]
async fn a_letter_stays_if_another_log_has_ended_its_saga() {
    let builder = brisk(scan("bank")).stream_prefix("{tenant}");
    let builder = builder.context("watch", ["suite::saga::contexts::watch"]);
    let app = builder.context("payment", ["suite::bank"]).start().await.unwrap();
    let saga = app.processor("Watch").unwrap();
    open_with(&app, "a", 1).await;
    saga.caught_up().await.unwrap();
    app.publish(watch::Dismissed { account_id: "a".into() }).await.unwrap();
    saga.caught_up().await.unwrap();
    saga.retry_dead_letters().await.unwrap();
    let letters = saga.dead_letters().await.unwrap();
    assert_eq!((letters.len(), letters[0].event_type()), (1, "Deposited"));
    assert_mentions(letters[0].error(), &["ended before"]);
}
