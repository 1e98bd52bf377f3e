//! Sagas, through crashes and in the fixture.

mod associations;
mod batches;
mod contexts;
mod letters;
mod model;
mod stays;
pub mod transfers;

use std::time::Duration;

use dewdrop::prelude::*;
use dewdrop::{Builder, ErrorKind, Intercepted};
use dewdrop_testkit::{Call, Fault, FaultyStore, Fixture, Gate};

use self::transfers::*;
use crate::bank::*;
use crate::processor::brisk;
use crate::support::{Backend, assert_mentions, eventually, scan};

on_every_store!(
    a_transfer_ends_credited_or_refunded,
    each_command_has_one_effect_wherever_the_node_dies,
    an_ended_saga_starts_afresh,
    a_frozen_nodes_credit_never_takes_effect,
);

fn builder(backend: &Backend) -> Builder {
    brisk(backend.builder("bank")).scan("suite::saga::transfers").correlate(["user"])
}

/// Waits until the saga has nothing left to do.
pub async fn settle(app: &Dewdrop, saga: &str) {
    let saga = app.processor(saga).unwrap();
    loop {
        saga.caught_up().await.unwrap();
        if saga.status().await.unwrap().is_caught_up() {
            return saga.caught_up().await.unwrap();
        }
    }
}

pub async fn endings(backend: &Backend) -> Vec<String> {
    let events = backend.log().await.into_iter().filter(|event| event.data.event_type() == "Ended");
    let ended = events.map(|event| serde_json::from_slice::<Ended>(event.data.payload()).unwrap());
    ended.map(|ended| format!("{} {}", ended.transfer, ended.how)).collect()
}

async fn balances(app: &Dewdrop) -> [i64; 2] {
    [stored_balance(app, "a").await, stored_balance(app, "b").await]
}

async fn a_transfer_ends_credited_or_refunded(backend: Backend) {
    let old = backend.builder("bank").register::<Requested>().start().await.unwrap();
    open_with(&old, "a", 100).await;
    open_with(&old, "b", 100).await;
    old.append::<Account>("old", ExpectedRevision::Any, vec![requested(9, "a", "b", 1); 1000])
        .await
        .unwrap();
    let app = builder(&backend).start().await.unwrap();
    let mut credits = app.subscribe::<Credited>();
    let request = app.publish(requested(1, "a", "b", 30)).await.unwrap();
    assert_eq!(credits.next().await.unwrap().unwrap().1.correlation_id(), request.correlation_id());
    for transfer in [requested(2, "a", "nobody", 20), requested(3, "a", "b", 500)] {
        settle(&app, "Transfer").await;
        app.publish(transfer).await.unwrap();
    }
    settle(&app, "Transfer").await;
    assert_eq!(endings(&backend).await, ["1 credited", "2 NotFound", "3 insufficient funds"]);
    assert_eq!(balances(&app).await, [70, 130]);

    let saga = app.processor("Transfer").unwrap();
    assert!(
        saga.sagas(None, 10).await.unwrap().is_empty()
            && saga.dead_letters().await.unwrap().is_empty()
    );
    assert_eq!(saga.reset().await.unwrap_err().kind(), ErrorKind::Refused);
}

async fn each_command_has_one_effect_wherever_the_node_dies(backend: Backend) {
    let plain = backend.builder("bank").register::<Requested>().start().await.unwrap();
    open_with(&plain, "a", 1000).await;
    open_with(&plain, "b", 1000).await;
    let mut transfer = 0;
    let mut expected = Vec::new();
    for (call, steps) in [(Call::WriteSlot, 9), (Call::Append, 3)] {
        for (step, to) in (1..=steps).zip(["nobody", "b"].into_iter().cycle()) {
            let faulty = FaultyStore::around(backend.open().await);
            let node = builder(&backend).store(faulty.clone()).start().await.unwrap();
            let saga = node.processor("Transfer").unwrap();
            eventually(async || saga.status().await.unwrap().segments()[0].owner().is_some()).await;
            // The step is stored, but the node never hears so, and starts over as a new node would.
            faulty.inject(call, step, Fault::LoseReply);
            faulty.inject(call, step + 1, Fault::Fail);
            transfer += 1;
            plain.publish(requested(transfer, "a", to, 1)).await.unwrap();
            expected
                .push(format!("{transfer} {}", if to == "b" { "credited" } else { "NotFound" }));
            eventually(async || endings(&backend).await.len() >= expected.len()).await;
            faulty.heal();
            node.shutdown().await.unwrap();
        }
    }
    settle(&builder(&backend).start().await.unwrap(), "Transfer").await;
    assert_eq!((endings(&backend).await, balances(&plain).await), (expected, [995, 1005]));
}

async fn an_ended_saga_starts_afresh(backend: Backend) {
    let app = builder(&backend).start().await.unwrap();
    open_with(&app, "a", 100).await;
    open_with(&app, "b", 100).await;
    // With its debit never reported, the saga stays open.
    let stall = |message: &mut Intercepted| match message.name() {
        "Debited" => Err(dewdrop::Error::refused("not now")),
        _ => Ok(()),
    };
    app.shutdown().await.unwrap();
    let skip = dewdrop::ProcessorOptions::new().on_failure(|_| dewdrop::FailureAction::Skip);
    let node = async || {
        builder(&backend)
            .intercept(stall)
            .processor("Transfer", skip.clone())
            .start()
            .await
            .unwrap()
    };
    let app = node().await;
    app.publish(requested(7, "a", "b", 1)).await.unwrap();
    settle(&app, "Transfer").await;
    let first = app.processor("Transfer").unwrap().sagas(None, 10).await.unwrap().remove(0);
    assert_eq!(
        (first.state::<Transfer>().unwrap().amount, &*first.deadlines()[0].0),
        (1, "timeout")
    );
    app.shutdown().await.unwrap();

    let app = node().await;
    app.publish(Credited { transfer: 7 }).await.unwrap();
    app.publish(requested(7, "a", "b", 2)).await.unwrap();
    settle(&app, "Transfer").await;
    let sagas = app.processor("Transfer").unwrap().find_sagas("transfer", 7).await.unwrap();
    assert_eq!(
        (sagas.len(), sagas[0].state::<Transfer>().unwrap().amount, sagas[0].deadlines().len()),
        (1, 2, 1)
    );
    assert_ne!(sagas[0].id(), first.id());
}

async fn a_frozen_nodes_credit_never_takes_effect(backend: Backend) {
    struct Freezer(Gate, FaultyStore);
    impl dewdrop::Interceptor for Freezer {
        async fn intercept(
            &self,
            message: Intercepted<'_>,
        ) -> Result<dewdrop::Handled, dewdrop::Error> {
            if message.name() == "Credit" {
                self.1.inject_always(Call::WriteSlot, Fault::Hold(self.0.clone()));
                self.0.pass().await;
            }
            Ok(message.proceed().await)
        }
    }
    let gate = Gate::new();
    let faulty = FaultyStore::around(backend.open().await);
    let frozen = builder(&backend).store(faulty.clone()).lease(Duration::from_secs(1));
    let frozen = frozen.intercept(Freezer(gate.clone(), faulty)).start().await.unwrap();
    open_with(&frozen, "a", 100).await;
    frozen.publish(requested(1, "a", "b", 30)).await.unwrap();
    eventually(async || stored_balance(&frozen, "a").await == 70).await;
    gate.reached().await;

    let app = builder(&backend).start().await.unwrap();
    settle(&app, "Transfer").await;
    open_with(&app, "b", 1).await;
    gate.open();
    frozen.shutdown().await.unwrap();
    settle(&app, "Transfer").await;
    assert_eq!(
        (balances(&app).await, endings(&backend).await),
        ([100, 1], vec!["1 NotFound".to_owned()])
    );
}

fn fixture() -> Fixture {
    Fixture::with(scan("bank").scan("suite::saga::transfers"))
        .given((opened("a"), deposited("a", 100)))
}

#[test]
fn the_fixture_sees_everything_that_a_step_sets_off() {
    let a = || "a".to_owned();
    let b = || "b".to_owned();
    fixture()
        .when_event(requested(1, "a", "b", 30))
        .then_commands((Debit(a(), 1, 30), Credit(b(), 1, 30), Refund(a(), 1, 30)))
        .then_events((
            withdrawn("a", 30),
            Debited { transfer: 1 },
            deposited("a", 30),
            ended(1, "NotFound"),
        ))
        .then_no_deadlines();
}

#[test]
fn given_events_build_a_saga_and_send_nothing() {
    fixture()
        .given(requested(1, "a", "b", 30))
        .when_time_elapses(Duration::from_secs(599))
        .then_commands(())
        .then_deadlines_fired([""; 0])
        .then_deadline("timeout", Duration::from_secs(1))
        .and()
        .when_time_elapses(Duration::from_secs(365 * 24 * 3600))
        .then_deadlines_fired(["timeout"])
        .then_events(ended(1, "timed out"))
        .then_state::<Account>("a", |account| assert_eq!(account.balance, 100));
}

#[test]
fn each_new_step_can_fail() {
    type Step = fn(dewdrop_testkit::When<(), dewdrop::Error>);
    let steps: [(Step, &str); 4] = [
        (|when| drop(when.then_commands(Debit("a".into(), 1, 1))), "missing     Debit"),
        (|when| drop(when.then_deadline("timeout", Duration::ZERO)), "599s"),
        (|when| drop(when.then_no_deadlines()), "timeout"),
        (|when| drop(when.then_deadlines_fired(["timeout"])), "but [] did"),
    ];
    for (step, text) in steps {
        let when = || {
            fixture().given(requested(1, "a", "b", 30)).when_time_elapses(Duration::from_secs(1))
        };
        let panic = std::panic::catch_unwind(|| step(when())).unwrap_err();
        assert_mentions(panic.downcast_ref::<String>().unwrap(), &[text]);
    }
}
