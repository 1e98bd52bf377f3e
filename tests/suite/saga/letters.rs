//! Events that meet a saga's dead letters, and letters that are retried or discarded.

use dewdrop::{Processor, ProcessorOptions};

use super::stays::*;
use super::*;
use crate::processor::Script;
use crate::support::Journal;

on_every_store!(
    a_start_after_an_end_begins_a_saga_in_any_segment,
    a_start_waits_for_the_parked_end_of_the_saga_with_its_value,
    a_parked_start_is_decided_as_of_its_own_position,
    a_retry_brings_the_events_for_its_new_associations,
    the_commands_behind_a_discarded_one_are_sent,
    an_unroutable_event_reaches_its_saga_after_an_upgrade,
    an_event_that_a_crashed_newer_node_handled_is_not_handled_again,
);

async fn start(backend: &Backend) -> (Dewdrop, Processor, Script) {
    let script = Script::default();
    let options = ProcessorOptions::new().segments(4).retry(0);
    let app = stays(backend, &script).processor("Stay", options).start().await.unwrap();
    let saga = app.processor("Stay").unwrap();
    (app, saga, script)
}

async fn letters(saga: &Processor) -> Vec<String> {
    saga.caught_up().await.unwrap();
    let letters = saga.dead_letters().await.unwrap();
    letters.iter().map(|letter| letter.event_type().to_owned()).collect()
}

async fn a_start_after_an_end_begins_a_saga_in_any_segment(backend: Backend) {
    let (app, saga, script) = start(&backend).await;
    store(&app, (0..30).map(|id| Booked { booking: id, room: id }).collect::<Vec<_>>()).await;
    for id in 0..30 {
        store(&app, (Left { booking: id }, WalkedIn { room: id })).await;
    }
    assert_eq!(letters(&saga).await, [""; 0]);
    let expected: Vec<_> = (0..30).map(|id| format!("walk-in{id} enters")).collect();
    assert_eq!(script.journal.entries(), expected);
}

async fn a_start_waits_for_the_parked_end_of_the_saga_with_its_value(backend: Backend) {
    let (app, saga, script) = start(&backend).await;
    script.fail(-1, 2);
    let stay = (Booked { booking: 1, room: 7 }, Left { booking: 1 });
    store(&app, (stay, WalkedIn { room: 7 }, Rang { room: 7, call: 1 })).await;
    letters(&saga).await;
    saga.retry_dead_letters().await.unwrap();
    assert_eq!(script.done(), "");
    let end = saga.dead_letters().await.unwrap().remove(0);
    saga.retry_dead_letter(end.id()).await.unwrap();
    assert_eq!(script.done(), "walk-in7 enters walk-in7 hears 1");
    assert_eq!(letters(&saga).await, [""; 0]);
}

async fn a_parked_start_is_decided_as_of_its_own_position(backend: Backend) {
    let (app, saga, script) = start(&backend).await;
    script.fail(7, 1);
    store(&app, (WalkedIn { room: 7 }, Booked { booking: 1, room: 7 })).await;
    assert_eq!(letters(&saga).await, ["WalkedIn"]);
    saga.retry_dead_letters().await.unwrap();
    assert_eq!(script.done(), "walk-in7 enters");
    assert_eq!(saga.find_sagas("room", 7).await.unwrap().len(), 2);
}

async fn a_retry_brings_the_events_for_its_new_associations(backend: Backend) {
    let (app, saga, script) = start(&backend).await;
    script.fail(1, 1);
    let call = |call| Rang { room: 7, call };
    let stay = (Booked { booking: 1, room: 7 }, call(1), Left { booking: 1 }, call(2));
    store(&app, (call(0), stay, Left { booking: 1 }, call(3))).await;
    assert_eq!(letters(&saga).await, ["Booked", "Left", "Left"]);
    // A letter that only waits can be discarded too, and no retry brings it back.
    saga.discard_dead_letter(saga.dead_letters().await.unwrap()[1].id()).await.unwrap();
    saga.retry_dead_letters().await.unwrap();
    assert_eq!(script.done(), "booking1 hears 1 booking1 hears 2");
    assert_eq!(letters(&saga).await, [""; 0]);
    assert_eq!(backend.open().await.list_slots("association:Stay", "", 9).await.unwrap(), []);
    let store = backend.open().await;
    eventually(async || store.list_slots("endedAssociation:Stay", "", 9).await.unwrap().is_empty())
        .await;
}

async fn the_commands_behind_a_discarded_one_are_sent(backend: Backend) {
    let (app, saga, _) = start(&backend).await;
    open_with(&app, "a", 100).await;
    store(&app, (Booked { booking: 1, room: 7 }, Fled { booking: 1 })).await;
    assert_eq!((letters(&saga).await, stored_balance(&app, "a").await), (vec!["Fled".into()], 100));
    saga.discard_dead_letter(saga.dead_letters().await.unwrap()[0].id()).await.unwrap();
    assert_eq!(
        (stored_balance(&app, "a").await, letters(&saga).await),
        (101, vec!["Withdraw".into()])
    );
}

/// Two releases of one saga. The newer renames the field by which `Paid` is routed.
macro_rules! release {
    ($name:ident, $version:literal, $field:ident $(, $upcaster:item)?) => {
        mod $name {
            use dewdrop::prelude::*;

            use crate::support::Journal;

            #[event]
            pub struct Placed {
                pub order: u32,
            }

            #[event(version = $version)]
            pub struct Paid {
                pub $field: u32,
            }

            #[event]
            pub struct Shipped {
                pub order: u32,
            }

            $($upcaster)?

            #[saga]
            #[derive(Default)]
            pub struct Order;

            #[saga]
            impl Order {
                #[saga_event_handler(init, association_property = order)]
                fn placed(&mut self, _: &Placed) {}

                #[saga_event_handler(association_property = $field, association_key = "order")]
                fn paid(&mut self, event: &Paid, journal: Inject<Journal>) {
                    journal.note(format!("paid {}", event.$field));
                }

                #[saga_event_handler(association_property = order, end)]
                fn shipped(&mut self, _: &Shipped) {}
            }
        }
    };
}
release!(old, 1, order);
release!(
    new,
    2,
    order_id,
    #[upcaster(event = Paid, from = 1)]
    fn rename(old: serde_json::Value) -> serde_json::Value {
        serde_json::json!({ "orderId": old["order"] })
    }
);

fn release(backend: &Backend, name: &str, journal: &Journal) -> Builder {
    brisk(backend.builder(&format!("saga::letters::{name}"))).provide(journal.clone())
}

async fn an_unroutable_event_reaches_its_saga_after_an_upgrade(backend: Backend) {
    let journal = Journal::default();
    let older = release(&backend, "old", &journal).start().await.unwrap();
    let newer = release(&backend, "new", &journal).run_processors(false).start().await.unwrap();
    // The first saga waits, the second sees a later event, the third ends, and the fourth never
    // was.
    for order in 1..4 {
        older.publish(old::Placed { order }).await.unwrap();
    }
    for order_id in 1..5 {
        newer.publish(new::Paid { order_id }).await.unwrap();
    }
    older.publish(old::Placed { order: 2 }).await.unwrap();
    older.publish(old::Shipped { order: 3 }).await.unwrap();
    assert_eq!(letters(&older.processor("Order").unwrap()).await, ["Paid"; 4]);
    older.shutdown().await.unwrap();

    let app = release(&backend, "new", &journal).start().await.unwrap();
    let saga = app.processor("Order").unwrap();
    for _ in 0..2 {
        saga.retry_dead_letters().await.unwrap();
        assert_eq!(journal.entries(), ["paid 1", "paid 2"]);
        let left = saga.dead_letters().await.unwrap();
        assert_eq!(left.len(), 1);
        assert_mentions(left[0].error(), &["ended before", "discard"]);
        assert_eq!(left[0].event().unwrap().payload(), br#"{"orderId":3}"#);
    }
}

async fn an_event_that_a_crashed_newer_node_handled_is_not_handled_again(backend: Backend) {
    let journal = Journal::default();
    let app = release(&backend, "new", &journal).start().await.unwrap();
    let saga = app.processor("Order").unwrap();
    for order in [1, 2] {
        app.publish(new::Placed { order }).await.unwrap();
    }
    letters(&saga).await;
    saga.stop().await.unwrap();
    let store = backend.open().await;
    let before = store.read_slot("processor", "Order").await.unwrap().unwrap();
    saga.start().await.unwrap();
    for order_id in [1, 2] {
        app.publish(new::Paid { order_id }).await.unwrap();
    }
    app.publish(new::Placed { order: 2 }).await.unwrap();
    letters(&saga).await;
    app.shutdown().await.unwrap();
    // A crash would have left the steps stored, and the checkpoint where it was.
    let after = store.read_slot("processor", "Order").await.unwrap().unwrap();
    store.write_slot("processor", "Order", Some(after.version), &before.data).await.unwrap();

    let older = release(&backend, "old", &journal).start().await.unwrap();
    let saga = older.processor("Order").unwrap();
    saga.start().await.unwrap();
    assert_eq!(letters(&saga).await, ["Paid"; 2]);
    older.shutdown().await.unwrap();
    let app = release(&backend, "new", &journal).start().await.unwrap();
    let saga = app.processor("Order").unwrap();
    saga.retry_dead_letters().await.unwrap();
    assert_eq!(journal.entries(), ["paid 1", "paid 2"]);
    // Only the first saga can show that it has had its event.
    let left = saga.dead_letters().await.unwrap();
    assert_eq!(left.len(), 1);
    assert_mentions(left[0].error(), &["crashed", "may have"]);
}

/// Takes from every letter what format 1 does not have.
async fn downgrade_letters(backend: &Backend, kind: &str) {
    let store = backend.open().await;
    for slot in store.list_slots(kind, "", 99).await.unwrap() {
        let mut letter: serde_json::Value = serde_json::from_slice(&slot.data).unwrap();
        if letter.get("waitsFor").is_some() {
            store.delete_slot(kind, &slot.key, slot.version).await.unwrap();
            continue;
        }
        letter["work"].as_object_mut().unwrap().remove("routing").unwrap();
        store
            .write_slot(kind, &slot.key, Some(slot.version), letter.to_string().as_bytes())
            .await
            .unwrap();
    }
}

#[tokio::test]
async fn the_letters_of_format_1_are_routed_afresh_too() {
    let backend = Backend::memory().await;
    let journal = Journal::default();
    let older = release(&backend, "old", &journal).start().await.unwrap();
    let newer = release(&backend, "new", &journal).run_processors(false).start().await.unwrap();
    older.publish(old::Placed { order: 1 }).await.unwrap();
    for order_id in [1, 2] {
        newer.publish(new::Paid { order_id }).await.unwrap();
    }
    letters(&older.processor("Order").unwrap()).await;
    older.shutdown().await.unwrap();
    downgrade_letters(&backend, "letter:Order").await;
    let app = release(&backend, "new", &journal).start().await.unwrap();
    let saga = app.processor("Order").unwrap();
    saga.retry_dead_letters().await.unwrap();
    assert_eq!((journal.entries(), letters(&saga).await.len()), (vec!["paid 1".into()], 1));
    assert_mentions(saga.dead_letters().await.unwrap()[0].error(), &["no running saga"]);

    let (app, saga, script) = start(&backend).await;
    script.fail(-1, 1);
    store(&app, (Booked { booking: 1, room: 7 }, Left { booking: 1 }, WalkedIn { room: 7 })).await;
    letters(&saga).await;
    saga.stop().await.unwrap();
    downgrade_letters(&backend, "letter:Stay").await;
    saga.start().await.unwrap();
    saga.retry_dead_letters().await.unwrap();
    assert_eq!((script.done(), letters(&saga).await.len()), ("walk-in7 enters".into(), 0));
}

#[tokio::test]
async fn a_saga_type_pauses_at_its_limit_of_letters() {
    let script = Script::default();
    let options = ProcessorOptions::new().segments(2).dead_letter_limit(1);
    let app =
        stays(&Backend::memory().await, &script).processor("Stay", options).start().await.unwrap();
    let saga = app.processor("Stay").unwrap();
    (1..4).for_each(|room| script.fail(room, 1));
    store(&app, (1..5).map(|room| WalkedIn { room }).collect::<Vec<_>>()).await;
    assert_mentions(saga.caught_up().await.unwrap_err(), &["limit of 2"]);
    assert_eq!((saga.dead_letters().await.unwrap().len(), script.done()), (2, String::new()));
    eventually(async || {
        saga.retry_dead_letters().await.unwrap();
        script.journal.entries().len() == 4
    })
    .await;
}
