//! Releases that differ in a saga's state, its deadlines, or the commands that can wait.

use std::time::{Duration, SystemTime};

use dewdrop::prelude::*;
use serde_json::{Value, json};

use super::{letters, release, settle, start};
use crate::support::{Backend, Journal, Log, assert_mentions, eventually};

on_sql_stores!(
    an_old_node_keeps_the_fields_that_it_does_not_know,
    a_new_field_has_its_default_in_an_old_saga,
    a_new_deadline_fires_beside_an_old_node,
    a_new_deadline_waits_as_a_letter_after_a_rollback,
    a_new_command_is_sent_beside_an_old_node,
    a_new_command_waits_as_a_letter_after_a_rollback,
);

macro_rules! program {
    ($name:ident, { $($fields:tt)* }, { $($parts:tt)* }, { $($saga:tt)* }, { $($thing:tt)* }) => {
        pub mod $name {
            use super::*;

            #[event]
            pub struct Placed { pub order: u32 }

            #[event]
            pub struct Packed { pub order: u32 }

            #[derive(Default, serde::Serialize, serde::Deserialize)]
            pub struct Address { pub town: String, $($parts)* }

            #[saga]
            #[derive(Default)]
            pub struct Order {
                parcels: u32,
                address: Address,
                #[serde(default, skip_serializing_if = "Option::is_none")]
                note: Option<String>,
                $($fields)*
            }

            #[saga]
            impl Order {
                #[saga_event_handler(association_property = order)]
                fn packed(&mut self, _: &Packed) {
                    self.parcels += 1;
                    self.address.town = "Bern".into();
                    self.note = None;
                }

                $($saga)*
            }

            #[command]
            pub struct Touch { #[aggregate_id] pub id: u32 }

            #[aggregate]
            #[derive(Default)]
            pub struct Thing { #[aggregate_id] id: u32 }

            #[aggregate]
            impl Thing {
                #[command_handler]
                fn touch(&self, _: &Touch, journal: Inject<Journal>) -> Option<Packed> {
                    journal.note("touched");
                    None
                }

                $($thing)*
            }
        }
    };
}

program!(
    old,
    {},
    {},
    {
        #[saga_event_handler(init, association_property = order)]
        fn placed(&mut self, _: &Placed) {}
    },
    {}
);
program!(new, { #[serde(default)] deposit: u32 }, { pub floor: Option<u8> }, {
    #[saga_event_handler(init, association_property = order)]
    fn placed(&mut self, event: &Placed, saga: &mut SagaContext) {
        self.deposit = 50;
        self.address.floor = Some(3);
        self.note = Some("fragile".into());
        if event.order == WITH_DEADLINE {
            saga.schedule_deadline("remind", Duration::from_millis(1500));
        }
    }

    #[deadline_handler(name = "remind")]
    fn remind(&mut self, journal: Inject<Journal>) {
        journal.note("reminded");
    }
}, {
    #[command_handler]
    fn expire(&self, _: &Expire, journal: Inject<Journal>) -> Option<Packed> {
        journal.note("expired");
        None
    }
});

#[command]
pub struct Expire {
    #[aggregate_id]
    id: u32,
}

const WITH_DEADLINE: u32 = 9;
const OLD: &str = "sagas::old";
const NEW: &str = "sagas::new";

async fn state(app: &Dewdrop) -> Value {
    settle(app).await;
    app.processor("Order").unwrap().sagas(None, 9).await.unwrap()[0].state().unwrap()
}

async fn an_old_node_keeps_the_fields_that_it_does_not_know(backend: Backend) {
    let journal = Journal::default();
    let new = start(&backend, NEW, &journal).await;
    new.publish(new::Placed { order: 1 }).await.unwrap();
    settle(&new).await;
    new.shutdown().await.unwrap();
    let log = Log::capture();
    let old = start(&backend, OLD, &journal).await;
    for parcels in [1, 2] {
        old.publish(old::Packed { order: 1 }).await.unwrap();
        // The note was cleared on purpose, so it does not come back.
        let address = json!({ "town": "Bern", "floor": 3 });
        let expected = json!({ "parcels": parcels, "address": address, "deposit": 50 });
        assert_eq!(state(&old).await, expected);
    }
    assert_eq!(log.text().matches("which this program does not know").count(), 1);
}

async fn a_new_field_has_its_default_in_an_old_saga(backend: Backend) {
    let journal = Journal::default();
    let old = start(&backend, OLD, &journal).await;
    old.publish(old::Placed { order: 1 }).await.unwrap();
    settle(&old).await;
    let new = start(&backend, NEW, &journal).await;
    old.shutdown().await.unwrap();
    new.publish(new::Packed { order: 1 }).await.unwrap();
    let address = json!({ "town": "Bern", "floor": null });
    assert_eq!(state(&new).await, json!({ "parcels": 1, "address": address, "deposit": 0 }));
}

async fn a_new_deadline_fires_beside_an_old_node(backend: Backend) {
    let journal = Journal::default();
    let log = Log::capture();
    let old = start(&backend, OLD, &journal).await;
    old.publish(old::Placed { order: 1 }).await.unwrap();
    settle(&old).await;
    let new = start(&backend, NEW, &journal).await;
    eventually(async || log.text().contains("leaves `Order`")).await;
    new.publish(new::Placed { order: WITH_DEADLINE }).await.unwrap();
    eventually(async || journal.entries() == ["reminded"]).await;
    assert!(!log.text().contains("parked"), "{}", log.text());
}

async fn a_new_deadline_waits_as_a_letter_after_a_rollback(backend: Backend) {
    let journal = Journal::default();
    let new = start(&backend, NEW, &journal).await;
    new.publish(new::Placed { order: WITH_DEADLINE }).await.unwrap();
    settle(&new).await;
    new.shutdown().await.unwrap();
    roll_back_and_forward(&backend, &journal, "#[deadline_handler(name = \"remind\")]").await;
    assert_eq!(journal.entries(), ["reminded"]);
}

/// The old release warns at its start and then parks one letter, which the new one gets through.
async fn roll_back_and_forward(backend: &Backend, journal: &Journal, remedy: &str) {
    let log = Log::capture();
    let old = start(backend, OLD, journal).await;
    assert_mentions(log.text(), &[remedy, "deploy the release that has it"]);
    eventually(async || letters(&old).await.len() == 1).await;
    assert_mentions(letters(&old).await[0].error(), &[remedy, "deploy the release that has it"]);
    old.shutdown().await.unwrap();
    let new = start(backend, NEW, journal).await;
    eventually(async || letters(&new).await.is_empty()).await;
}

async fn a_new_command_is_sent_beside_an_old_node(backend: Backend) {
    let journal = Journal::default();
    let old = start(&backend, OLD, &journal).await;
    let new = start(&backend, NEW, &journal).await;
    old.schedule_command(SystemTime::now(), old::Touch { id: 1 }).await.unwrap();
    new.schedule_command(SystemTime::now(), Expire { id: 2 }).await.unwrap();
    eventually(async || journal.entries().len() == 2 || !letters(&new).await.is_empty()).await;
    old.shutdown().await.unwrap();
    eventually(async || journal.entries().len() == 2 && letters(&new).await.is_empty()).await;
    assert_mentions(journal.entries().join(" "), &["touched", "expired"]);
}

async fn a_new_command_waits_as_a_letter_after_a_rollback(backend: Backend) {
    let journal = Journal::default();
    let new = release(&backend, NEW, &journal).run_processors(false).start().await.unwrap();
    new.schedule_command(SystemTime::now(), Expire { id: 1 }).await.unwrap();
    new.shutdown().await.unwrap();
    roll_back_and_forward(&backend, &journal, "#[command(name = \"Expire\")]").await;
    assert_eq!(journal.entries(), ["expired"]);
}
