//! An old node finds the sequence and the saga of an event whose type it lacks, or else waits.

use dewdrop::prelude::*;

use super::{entries_of, letters, release, settle, start};
use crate::support::{Backend, Journal, Log, assert_mentions, eventually};

on_sql_stores!(
    a_renamed_key_holds_up_its_own_sequence,
    an_event_with_no_key_holds_up_no_other,
    a_key_with_an_adapter_makes_the_old_node_wait,
);

macro_rules! program {
    ($name:ident $($paid:ident { $($key:tt)* })?) => {
        pub mod $name {
            use super::*;

            $(#[event]
            pub struct $paid { $($key)* })?

            #[event]
            pub struct Shipped { pub order: u32 }

            #[event_processor(start = Beginning, sequence_by = order)]
            #[derive(Default)]
            pub struct Mail;

            #[event_processor]
            impl Mail {
                $(#[event_handler]
                fn paid(&self, _: &$paid, journal: Inject<Journal>) {
                    journal.note("mail paid");
                })?

                #[event_handler]
                fn shipped(&self, event: &Shipped, journal: Inject<Journal>) {
                    journal.note(format!("mail shipped {}", event.order));
                }
            }

            #[saga]
            #[derive(Default)]
            pub struct Order;

            #[saga]
            impl Order {
                $(#[saga_event_handler(init, association_property = order)]
                fn paid(&mut self, _: &$paid, journal: Inject<Journal>) {
                    journal.note("saga paid");
                })?

                #[saga_event_handler(init, association_property = order)]
                fn shipped(&mut self, event: &Shipped, journal: Inject<Journal>) {
                    journal.note(format!("saga shipped {}", event.order));
                }
            }
        }
    };
}

program!(old);
program!(renamed Paid { #[serde(rename = "ref")] pub order: Option<u32> });
program!(adapted Paid { #[serde(with = "super::shifted")] pub order: u32 });

/// Stores a number as another.
mod shifted {
    use serde::{Deserialize, Deserializer, Serializer};

    pub fn serialize<S: Serializer>(number: &u32, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_u32(number + 1)
    }

    pub fn deserialize<'a, D: Deserializer<'a>>(from: D) -> Result<u32, D::Error> {
        Ok(u32::deserialize(from)? - 1)
    }
}

/// Has the release `new` store `paid`, and rolls back to one that ships the orders 1 and 2.
async fn roll_back(
    backend: &Backend,
    new: &str,
    paid: impl dewdrop::Event,
    journal: &Journal,
) -> Dewdrop {
    let new = release(backend, new, journal).run_processors(false).start().await.unwrap();
    new.publish(paid).await.unwrap();
    new.shutdown().await.unwrap();
    let old = start(backend, "keys::old", journal).await;
    for order in [1, 2] {
        old.publish(old::Shipped { order }).await.unwrap();
    }
    old
}

#[track_caller]
fn assert_got(journal: &Journal, expected: &[&str]) {
    for kind in ["mail ", "saga "] {
        assert_eq!(entries_of(journal, kind), expected, "{kind}");
    }
}

async fn a_renamed_key_holds_up_its_own_sequence(backend: Backend) {
    let journal = Journal::default();
    let old =
        roll_back(&backend, "keys::renamed", renamed::Paid { order: Some(1) }, &journal).await;
    settle(&old).await;
    old.shutdown().await.unwrap();
    settle(&start(&backend, "keys::renamed", &journal).await).await;
    assert_got(&journal, &["shipped 2", "paid", "shipped 1"]);
}

async fn an_event_with_no_key_holds_up_no_other(backend: Backend) {
    let journal = Journal::default();
    let old = roll_back(&backend, "keys::renamed", renamed::Paid { order: None }, &journal).await;
    settle(&old).await;
    assert_got(&journal, &["shipped 1", "shipped 2"]);
    assert_eq!(letters(&old).await.len(), 2);
}

async fn a_key_with_an_adapter_makes_the_old_node_wait(backend: Backend) {
    let journal = Journal::default();
    let log = Log::capture();
    let old = roll_back(&backend, "keys::adapted", adapted::Paid { order: 1 }, &journal).await;
    for name in ["Mail", "Order"] {
        let processor = old.processor(name).unwrap();
        eventually(async || processor.status().await.unwrap().error().is_some()).await;
    }
    assert_mentions(log.text(), &["cannot read an event's key", "does not know"]);
    old.shutdown().await.unwrap();
    settle(&start(&backend, "keys::adapted", &journal).await).await;
    assert_got(&journal, &["paid", "shipped 1", "shipped 2"]);
}
