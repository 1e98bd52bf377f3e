//! Bounded contexts: routes between them, and streams that cross them.

use std::collections::HashMap;

use dewdrop::Builder;
use dewdrop::prelude::*;
use dewdrop_testkit::Fixture;

use crate::bank::*;
use crate::processor::brisk;
use crate::support::{Backend, Journal, assert_mentions, eventually, scan};

on_every_store!(a_saga_commands_and_queries_along_a_route, a_model_follows_two_contexts);

mod booking {
    use super::*;

    #[creation_event]
    pub struct Booked {
        #[aggregate_id]
        pub trip: u32,
        pub account_id: String,
        pub price: i64,
    }

    #[saga]
    #[stream(Booked)]
    #[stream(Account, context = "payment")]
    #[derive(Default)]
    pub struct Booking(u32);

    #[saga]
    impl Booking {
        #[saga_event_handler(init, association_property = trip, retry = 0)]
        async fn booked(
            &mut self,
            event: &Booked,
            saga: &mut SagaContext,
            journal: Inject<Journal>,
        ) -> Result<(), dewdrop::Error> {
            self.0 = event.trip;
            journal.note(format!("{:?}", saga.query(Balance(event.account_id.clone())).await?));
            saga.associate("account_id", &event.account_id);
            saga.send(withdraw(&event.account_id, event.price));
            Ok(())
        }

        #[saga_event_handler(association_property = account_id, end)]
        fn paid(&mut self, _: &Withdrawn, saga: &mut SagaContext, journal: Inject<Journal>) {
            journal.note(format!("{} paid in {}", self.0, saga.tenant()));
        }

        #[rejection_handler(end)]
        fn declined(&mut self, _: &Withdraw, why: &Rejection, journal: Inject<Journal>) {
            journal.note(why);
        }
    }

    #[dewdrop_cache]
    #[derive(Default)]
    struct Trip {
        #[primary_cache_key]
        trip: u32,
        #[foreign_cache_key]
        account_id: String,
        owner: String,
    }

    #[dewdrop_cache]
    impl Trip {
        #[event_handler]
        fn booked(&mut self, event: &Booked) {
            self.account_id.clone_from(&event.account_id);
        }

        #[event_handler]
        fn opened(&mut self, event: &Opened) {
            self.owner.clone_from(&event.owner);
        }
    }

    pub struct Traveller(pub u32);

    #[read_model]
    #[stream(Booked)]
    #[stream(name = "Account", context = "payment")]
    #[derive(Default)]
    struct Trips(#[dewdrop_cache] HashMap<u32, Trip>);

    #[read_model]
    impl Trips {
        #[query_handler]
        fn traveller(&self, query: &Traveller) -> Option<String> {
            self.0.get(&query.0).map(|trip| trip.owner.clone())
        }
    }
}
use booking::*;

fn contexts(builder: Builder, journal: &Journal) -> Builder {
    let builder = brisk(builder).stream_prefix("{tenant}").provide(journal.clone());
    builder
        .context("booking", ["suite::tenant::contexts::booking"])
        .context("payment", ["suite::bank"])
}

fn booked(trip: u32, account: &str, price: i64) -> Booked {
    Booked { trip, account_id: account.into(), price }
}

async fn a_saga_commands_and_queries_along_a_route(backend: Backend) {
    let journal = Journal::default();
    let app = contexts(backend.builder("bank"), &journal).start().await.unwrap();
    assert_eq!(app.tenants(), ["booking", "payment"]);
    open_with(&app, "a", 100).await;
    app.publish(booked(1, "a", 30)).await.unwrap();
    let saga = app.processor("Booking").unwrap();
    saga.caught_up().await.unwrap();
    assert_mentions(
        saga.dead_letters().await.unwrap()[0].error(),
        &[r#".route("booking", "payment")"#],
    );
    assert_mentions(app.delete_tenant("payment").await.unwrap_err(), &["cannot be deleted"]);
    app.shutdown().await.unwrap();

    let app = contexts(backend.builder("bank"), &journal)
        .route("booking", "payment")
        .start()
        .await
        .unwrap();
    app.processor("Booking@booking").unwrap().retry_dead_letters().await.unwrap();
    eventually(async || journal.entries().len() == 2).await;
    app.publish(booked(2, "a", 100)).await.unwrap();
    eventually(async || journal.entries().len() == 4).await;
    assert_eq!(journal.entries(), ["Some(100)", "1 paid in booking", "Some(70)", "short by 30"]);
    let status = app.processor("Booking").unwrap().status().await.unwrap();
    assert_eq!(
        status.segments().iter().map(|one| one.context()).collect::<Vec<_>>(),
        [None, Some("payment")]
    );
    // A context route serves handlers, and not a handle that is confined to one context.
    assert_mentions(
        app.tenant("booking").unwrap().execute_command(open("b")).await.unwrap_err(),
        &["not part of"],
    );
}

async fn a_model_follows_two_contexts(backend: Backend) {
    let node = async || {
        contexts(backend.builder("bank"), &Journal::default())
            .run_processors(false)
            .start()
            .await
            .unwrap()
    };
    let app = node().await;
    app.execute_command(open("a")).await.unwrap();
    for (trip, account) in [(1, "a"), (2, "b")] {
        app.publish(booked(trip, account, 0)).await.unwrap();
    }
    let mut late = app.subscribe_query(Traveller(2));
    assert_eq!(late.next().await.unwrap().unwrap().unwrap(), "");
    app.execute_command(open("b")).await.unwrap();
    for app in [&app, &node().await] {
        for trip in [1, 2] {
            assert_eq!(app.execute_query(Traveller(trip)).await.unwrap().unwrap(), "Ada");
        }
    }
    assert_eq!(late.next().await.unwrap().unwrap().unwrap(), "Ada");
}

#[tokio::test]
async fn a_context_that_does_not_exist_fails_the_start() {
    let journal = Journal::default();
    let alone = scan("tenant::contexts").provide(journal.clone());
    assert_mentions(alone.start().await.unwrap_err(), &["\"payment\"", ".context(..)"]);
    assert_mentions(
        contexts(scan("bank"), &journal).route("booking", "billing").start().await.unwrap_err(),
        &["\"billing\""],
    );
}

#[test]
fn a_fixture_runs_every_context_together() {
    Fixture::with(contexts(scan("bank"), &Journal::default()))
        .given((opened("a"), deposited("a", 50)))
        .when_event(booked(1, "a", 30))
        .then_events(withdrawn("a", 30));
}
