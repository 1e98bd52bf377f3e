//! Releases that differ in their event types and handlers.

use dewdrop::prelude::*;
use dewdrop::{FailureAction, ProcessorOptions};

use super::{entries_of, letters, release, settle, start};
use crate::support::{Backend, Journal, Log, assert_mentions, eventually};

on_sql_stores!(
    a_new_type_counts_beside_an_old_node_that_came_first,
    a_new_type_counts_beside_an_old_node_that_came_later,
    a_new_type_is_parked_after_a_rollback_and_retried_by_itself,
    a_new_type_counts_once_while_releases_come_and_go,
    a_letter_of_a_new_type_outlasts_a_rollback,
    a_letter_whose_handler_is_gone_is_dropped_with_a_warning,
    a_retired_type_is_passed_over,
    a_new_handler_gets_what_an_old_node_stores,
    a_new_handler_warns_of_the_events_before_it,
    a_removed_handler_is_passed_over_with_one_warning,
    a_removed_handler_works_until_its_last_node_stops,
    a_new_version_is_parked_until_the_new_release_runs,
);

/// A shop with a SQL read model, a processor and a saga, which each handle `Paid` and the types
/// that are listed. Each of those has a function that gives its amount.
macro_rules! shop {
    ($name:ident { $($events:tt)* } $($handler:ident($type:ident) $amount:path),*) => {
        pub mod $name {
            use super::*;

            $($events)*

            #[event]
            pub struct Tipped {
                pub order: u32,
                pub cents: i64,
            }

            number_model!(
                Takings,
                set_up = "CREATE TABLE IF NOT EXISTS takings (cents int)",
                reset = "DELETE FROM takings",
                query = "SELECT coalesce(sum(cents), 0) FROM takings",
                paid(event: Paid) => format!("INSERT INTO takings VALUES ({})", event.cents),
                $($handler(event: $type) => format!("INSERT INTO takings VALUES ({})", $amount(event.cents))),*
            );

            #[event_processor(start = Beginning, segments = 4, sequence_by = order)]
            #[derive(Default)]
            pub struct Mail;

            #[event_processor]
            impl Mail {
                #[event_handler]
                fn paid(&self, event: &Paid, journal: Inject<Journal>) {
                    journal.note(format!("mail {}: {}", event.order, event.cents));
                }

                $(#[event_handler(retry_delay = "1ms")]
                fn $handler(&self, event: &$type, journal: Inject<Journal>) -> Result<(), &'static str> {
                    if journal.entries().last().is_some_and(|last| last == "fail") {
                        return Err("told to fail");
                    }
                    journal.note(format!("mail {}: {}", event.order, $amount(event.cents)));
                    Ok(())
                })*
            }

            #[saga]
            #[derive(Default)]
            pub struct Order;

            #[saga]
            impl Order {
                #[saga_event_handler(init, association_property = order)]
                fn paid(&mut self, event: &Paid, journal: Inject<Journal>) {
                    journal.note(format!("saga {}: {}", event.order, event.cents));
                }

                $(#[saga_event_handler(association_property = order)]
                fn $handler(&mut self, event: &$type, journal: Inject<Journal>) {
                    journal.note(format!("saga {}: {}", event.order, $amount(event.cents)));
                })*
            }
        }
    };
}

shop!(first {
    #[event]
    pub struct Paid { pub order: u32, pub cents: i64 }
});
shop!(refunds {
    #[event]
    pub struct Paid { pub order: u32, pub cents: i64 }
    #[event]
    pub struct Refunded { pub order: u32, pub cents: i64 }
} refunded(Refunded) std::ops::Neg::neg);
shop!(tips {
    #[event]
    pub struct Paid { pub order: u32, pub cents: i64 }
} tipped(Tipped) std::convert::identity);
shop!(versioned {
    #[event(version = 2)]
    pub struct Paid { pub order: u32, pub cents: i64, pub currency: String }

    #[upcaster(event = Paid, from = 1)]
    fn in_euros(mut old: serde_json::Value) -> serde_json::Value {
        old["currency"] = "EUR".into();
        old
    }
});

const FIRST: &str = "handlers::first";
const REFUNDS: &str = "handlers::refunds";
const TIPS: &str = "handlers::tips";

async fn pay(app: &Dewdrop, order: u32, cents: i64) {
    app.publish(first::Paid { order, cents }).await.unwrap();
}

async fn refund(app: &Dewdrop, order: u32, cents: i64) {
    app.publish(refunds::Refunded { order, cents }).await.unwrap();
}

/// Asserts what the processor and the saga have each got for an order, in order.
#[track_caller]
fn assert_got(journal: &Journal, order: u32, amounts: &[i64]) {
    let expected: Vec<_> = amounts.iter().map(i64::to_string).collect();
    for kind in ["mail", "saga"] {
        assert_eq!(entries_of(journal, &format!("{kind} {order}: ")), expected, "{kind}");
    }
}

async fn refund_side_by_side(backend: &Backend, old: &Dewdrop, new: &Dewdrop, journal: &Journal) {
    pay(old, 1, 100).await;
    refund(new, 1, 30).await;
    pay(old, 1, 5).await;
    settle(new).await;
    assert_eq!(refunds::number(new, backend, Position::START).await, 75);
    assert_got(journal, 1, &[100, -30, 5]);
    assert_eq!(letters(new).await.len(), 0);
}

async fn a_new_type_counts_beside_an_old_node_that_came_first(backend: Backend) {
    let journal = Journal::default();
    let log = Log::capture();
    let old = start(&backend, FIRST, &journal).await;
    pay(&old, 2, 0).await;
    settle(&old).await;
    let new = start(&backend, REFUNDS, &journal).await;
    refund_side_by_side(&backend, &old, &new, &journal).await;
    assert_mentions(log.text(), &["leaves `Takings` to a node whose release handles more"]);
    assert!(!log.text().contains("parked"), "{}", log.text());

    new.shutdown().await.unwrap();
    pay(&old, 1, 1).await;
    assert_eq!(first::number(&old, &backend, Position::START).await, 76);
}

async fn a_new_type_counts_beside_an_old_node_that_came_later(backend: Backend) {
    let journal = Journal::default();
    let new = start(&backend, REFUNDS, &journal).await;
    settle(&new).await;
    let old = start(&backend, FIRST, &journal).await;
    refund_side_by_side(&backend, &old, &new, &journal).await;
}

/// Leaves a `Refunded` between two `Paid`s for the old release, which has the lease.
async fn refund_and_roll_back(backend: &Backend, journal: &Journal) -> Dewdrop {
    // A failure policy is about handlers, so it must not skip what has no handler here.
    let skip = ProcessorOptions::new().on_failure(|_| FailureAction::Skip);
    let old = release(backend, FIRST, journal).processor("Mail", skip).start().await.unwrap();
    pay(&old, 1, 100).await;
    settle(&old).await;
    let new = release(backend, REFUNDS, journal).run_processors(false).start().await.unwrap();
    refund(&new, 1, 30).await;
    new.shutdown().await.unwrap();
    pay(&old, 1, 5).await;
    pay(&old, 2, 7).await;
    settle(&old).await;
    old
}

async fn a_new_type_is_parked_after_a_rollback_and_retried_by_itself(backend: Backend) {
    let journal = Journal::default();
    let old = refund_and_roll_back(&backend, &journal).await;
    assert_got(&journal, 1, &[100]);
    assert_got(&journal, 2, &[7]);
    for name in ["Mail", "Order", "Takings"] {
        let processor = old.processor(name).unwrap();
        processor.retry_dead_letters().await.unwrap();
        if name != "Order" {
            assert_mentions(processor.reset().await.unwrap_err(), &["`Refunded`", "reset it from"]);
        }
        let letter = processor.dead_letters().await.unwrap().swap_remove(0);
        assert_eq!(letter.event_type(), "Refunded");
        assert_mentions(
            letter.error(),
            &["does not know", "retries it", ".retired([\"Refunded\"])"],
        );
    }

    old.shutdown().await.unwrap();

    let new = start(&backend, REFUNDS, &journal).await;
    assert_eq!(refunds::number(&new, &backend, Position::START).await, 82);
    settle(&new).await;
    assert_got(&journal, 1, &[100, -30, 5]);
    assert_eq!(letters(&new).await.len(), 0);
}

async fn a_retired_type_is_passed_over(backend: Backend) {
    let journal = Journal::default();
    refund_and_roll_back(&backend, &journal).await.shutdown().await.unwrap();
    let log = Log::capture();
    let app = release(&backend, FIRST, &journal).retired(["Refunded"]).start().await.unwrap();
    settle(&app).await;
    assert_got(&journal, 1, &[100, 5]);
    app.processor("Takings").unwrap().reset().await.unwrap();
    assert_eq!(first::number(&app, &backend, Position::START).await, 112);
    assert_eq!(letters(&app).await.len(), 0);
    assert!(!log.text().contains("Refunded"), "{}", log.text());
}

async fn a_new_type_counts_once_while_releases_come_and_go(backend: Backend) {
    let journal = Journal::default();
    let mut random = fastrand::Rng::with_seed(20);
    let writer = release(&backend, REFUNDS, &journal).run_processors(false).start().await.unwrap();
    let mut nodes = [(FIRST, None), (FIRST, None), (REFUNDS, None::<Dewdrop>)];
    let mut amounts = [vec![], vec![], vec![]];
    for cents in 1..=90 {
        if cents % 6 == 1 {
            let (module, node) = &mut nodes[random.usize(..3)];
            match node.take() {
                Some(running) => running.shutdown().await.unwrap(),
                None => *node = Some(start(&backend, module, &journal).await),
            }
        }
        let order = random.u32(..3);
        let earlier = &mut amounts[order as usize];
        if earlier.is_empty() || random.bool() {
            writer.publish(refunds::Paid { order, cents }).await.unwrap();
            earlier.push(cents);
        } else {
            refund(&writer, order, cents).await;
            earlier.push(-cents);
        }
        if let Some((_, Some(node))) = nodes.first().filter(|_| cents % 9 == 0) {
            settle(node).await;
        }
    }
    for node in nodes.into_iter().filter_map(|(_, node)| node) {
        node.shutdown().await.unwrap();
    }
    let new = start(&backend, REFUNDS, &journal).await;
    settle(&new).await;
    for (order, amounts) in (0..).zip(&amounts) {
        assert_got(&journal, order, amounts);
    }
    let total: i64 = amounts.iter().flatten().sum();
    assert_eq!(refunds::number(&new, &backend, Position::START).await, total);
    assert_eq!(letters(&new).await.len(), 0);
}

async fn a_letter_of_a_new_type_outlasts_a_rollback(backend: Backend) {
    let journal = Journal::default();
    journal.note("fail");
    let new = start(&backend, REFUNDS, &journal).await;
    refund(&new, 1, 30).await;
    settle(&new).await;
    new.shutdown().await.unwrap();

    // The letter retries itself, and the old release has no handler that could fail.
    let old = start(&backend, FIRST, &journal).await;
    let mail = old.processor("Mail").unwrap();
    eventually(async || mail.dead_letters().await.unwrap()[0].error().contains("does not know"))
        .await;
    old.shutdown().await.unwrap();
    journal.note("work");
    settle(&start(&backend, REFUNDS, &journal).await).await;
    assert_eq!(entries_of(&journal, "mail 1: "), ["-30"]);
}

async fn a_letter_whose_handler_is_gone_is_dropped_with_a_warning(backend: Backend) {
    let journal = Journal::default();
    journal.note("fail");
    let new = start(&backend, TIPS, &journal).await;
    new.publish(tips::Tipped { order: 1, cents: 9 }).await.unwrap();
    settle(&new).await;
    new.shutdown().await.unwrap();
    let log = Log::capture();
    let old = start(&backend, FIRST, &journal).await;
    eventually(async || letters(&old).await.is_empty()).await;
    assert_mentions(log.text(), &["`Mail` passes over events of the types {\"Tipped\"}"]);
}

async fn a_new_handler_gets_what_an_old_node_stores(backend: Backend) {
    let journal = Journal::default();
    let log = Log::capture();
    let old = start(&backend, FIRST, &journal).await;
    pay(&old, 1, 100).await;
    settle(&old).await;
    let new = start(&backend, TIPS, &journal).await;
    old.publish(first::Tipped { order: 1, cents: 9 }).await.unwrap();
    settle(&new).await;
    assert_got(&journal, 1, &[100, 9]);
    assert_eq!(tips::number(&new, &backend, Position::START).await, 109);
    assert!(!log.text().contains("passe"), "{}", log.text());
}

async fn a_new_handler_warns_of_the_events_before_it(backend: Backend) {
    let journal = Journal::default();
    let old = start(&backend, FIRST, &journal).await;
    old.publish(first::Tipped { order: 1, cents: 9 }).await.unwrap();
    pay(&old, 1, 100).await;
    settle(&old).await;
    old.shutdown().await.unwrap();
    let log = Log::capture();
    let new = start(&backend, TIPS, &journal).await;
    assert_mentions(log.text(), &["`Takings` has a handler for `Tipped` events", "reset it"]);
    new.processor("Takings").unwrap().reset().await.unwrap();
    assert_eq!(tips::number(&new, &backend, Position::START).await, 109);
}

async fn a_removed_handler_is_passed_over_with_one_warning(backend: Backend) {
    let journal = Journal::default();
    start(&backend, TIPS, &journal).await.shutdown().await.unwrap();
    let log = Log::capture();
    for cents in [1, 2] {
        let app = start(&backend, FIRST, &journal).await;
        app.publish(first::Tipped { order: 1, cents: 9 }).await.unwrap();
        pay(&app, 1, cents).await;
        settle(&app).await;
        assert_eq!(letters(&app).await.len(), 0);
        app.shutdown().await.unwrap();
    }
    assert_got(&journal, 1, &[1, 2]);
    let warning = "`Takings` passes over events of the types {\"Tipped\"} from position 1 on";
    assert_eq!(log.text().matches(warning).count(), 1, "{}", log.text());

    // If that was a rollback, the release with the handler learns what it has missed.
    start(&backend, TIPS, &journal).await;
    assert_mentions(log.text(), &["`Takings` has a handler for `Tipped` events", "reset it"]);
}

async fn a_removed_handler_works_until_its_last_node_stops(backend: Backend) {
    let journal = Journal::default();
    let old = start(&backend, TIPS, &journal).await;
    old.publish(tips::Paid { order: 1, cents: 100 }).await.unwrap();
    settle(&old).await;
    let new = start(&backend, FIRST, &journal).await;
    new.publish(first::Tipped { order: 1, cents: 9 }).await.unwrap();
    settle(&old).await;
    old.shutdown().await.unwrap();
    new.publish(first::Tipped { order: 1, cents: 8 }).await.unwrap();
    pay(&new, 1, 1).await;
    settle(&new).await;
    assert_got(&journal, 1, &[100, 9, 1]);
    assert_eq!(letters(&new).await.len(), 0);
}

async fn a_new_version_is_parked_until_the_new_release_runs(backend: Backend) {
    let journal = Journal::default();
    let old = start(&backend, FIRST, &journal).await;
    pay(&old, 1, 100).await;
    let new = release(&backend, "handlers::versioned", &journal).run_processors(false);
    let new = new.start().await.unwrap();
    new.publish(versioned::Paid { order: 1, cents: 5, currency: "CHF".into() }).await.unwrap();
    settle(&old).await;
    let parked = letters(&old).await;
    assert_eq!(parked.len(), 3);
    assert_mentions(parked[0].error(), &["version 2", "deploy the newer program"]);
    old.shutdown().await.unwrap();

    let new = start(&backend, "handlers::versioned", &journal).await;
    eventually(async || letters(&new).await.is_empty()).await;
    assert_got(&journal, 1, &[100, 5]);
    assert_eq!(versioned::number(&new, &backend, Position::START).await, 105);
}
