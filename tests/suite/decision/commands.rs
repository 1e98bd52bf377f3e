//! What every command has: keys, lost replies, validation, interceptors and tenants.

use dewdrop::prelude::*;
use dewdrop::{Error, ErrorKind, Handled, Intercepted, Interceptor};
use dewdrop_testkit::{Call, Fault, Gate};
use futures_util::future::join_all;

use super::school::*;
use crate::support::{Backend, assert_mentions, scan};

on_tag_stores!(
    a_repeat_gets_the_first_receipt,
    repeats_that_race_on_two_nodes_store_once,
    a_lost_reply_or_request_stores_once,
    a_write_that_cannot_be_settled_is_unknown,
    a_lost_request_that_was_overtaken_is_decided_again,
    a_failed_read_fails_the_command_and_no_more,
    tenants_that_share_a_store_have_their_own_tags,
);

fn facts<R>(receipt: &Committed<R>) -> impl PartialEq + std::fmt::Debug + use<R> {
    let place = |event: &AnyEvent| {
        (event.id(), event.stream().to_owned(), event.revision(), event.position())
    };
    let events: Vec<_> = receipt.events().iter().map(place).collect();
    (receipt.message_id(), receipt.position(), receipt.revision(), events)
}

async fn a_repeat_gets_the_first_receipt(backend: Backend) {
    let (app, other) = (backend.start(MODULE).await, backend.start(MODULE).await);
    define(&app, "a", 1).await;
    post(&app, "x", 5).await;
    post(&app, "y", 0).await;
    let sign_up = || SignUp { user: 1, email: "ann".into() };
    // Each handler would now refuse, and one key serves three commands of different names.
    let seat = app.execute_command(enrol("a", 1)).idempotency_key("k").await.unwrap();
    let moved = app.execute_command(transfer("x", "y", 5)).idempotency_key("k").await.unwrap();
    let user = app.execute_command(sign_up()).idempotency_key("k").await.unwrap();
    for node in [&app, &other] {
        let again = node.execute_command(enrol("a", 1)).idempotency_key("k").await.unwrap();
        assert_eq!((facts(&again), *again.reply(), again.is_duplicate()), (facts(&seat), 1, true));
        let again = node.execute_command(transfer("x", "y", 5)).idempotency_key("k").await;
        assert_eq!(facts(&again.unwrap()), facts(&moved));
        let again = node.execute_command(sign_up()).idempotency_key("k").await;
        assert_eq!(facts(&again.unwrap()), facts(&user));
    }
    let error = failure(app.execute_command(enrol("b", 2)).idempotency_key("k").await);
    assert_mentions(error, &["was used for a different command"]);

    assert_eq!(refusal(app.execute_command(enrol("a", 2)).idempotency_key("r").await), "full");
    define(&app, "a", 2).await;
    let retried = app.execute_command(enrol("a", 2)).idempotency_key("r").await.unwrap();
    assert!(!retried.is_duplicate(), "a refusal uses no key");
}

async fn repeats_that_race_on_two_nodes_store_once(backend: Backend) {
    let nodes = [backend.start(MODULE).await, backend.start(MODULE).await];
    define(&nodes[0], "a", 10).await;
    let calls = (0..60_u32).map(|n| {
        let student = n / 6;
        nodes[n as usize % 2]
            .execute_command(enrol("a", student))
            .idempotency_key(student.to_string())
    });
    let receipts: Vec<_> = join_all(calls).await.into_iter().map(Result::unwrap).collect();
    for same in receipts.chunks(6) {
        assert!(same.iter().all(|one| facts(one) == facts(&same[0])));
        assert_eq!(same.iter().filter(|one| !one.is_duplicate()).count(), 1);
    }
    assert_eq!(taken(&nodes[0], "a").await, 10);
}

async fn a_lost_reply_or_request_stores_once(backend: Backend) {
    let (app, store) = backend.start_faulty(MODULE).await;
    define(&app, "a", 9).await;
    post(&app, "x", 5).await;
    post(&app, "y", 0).await;
    for (seat, fault) in (1..).zip([Fault::LoseReply, Fault::LoseRequest]) {
        store.inject(Call::Append, 1, fault.clone());
        assert_eq!(app.execute_command(enrol("a", seat)).await.unwrap().into_reply(), seat);
        store.inject(Call::Append, 1, fault.clone());
        let receipt = app.execute_command(transfer("x", "y", 1)).await.unwrap();
        let log = backend.log().await;
        let stored = log[log.len() - 3..].iter().map(|event| (event.revision, event.position));
        assert!(
            stored.eq(receipt.events().iter().map(|event| (event.revision(), event.position())))
        );

        store.inject(Call::Append, 1, fault);
        let unchecked = failure(app.execute_command(enrol("none", 9)).await);
        assert_eq!(
            unchecked.kind(),
            ErrorKind::Store,
            "a refusal that is not checked is not given"
        );
    }
    assert_eq!((taken(&app, "a").await, balance(&app, "y").await), (2, 2));
}

async fn a_write_that_cannot_be_settled_is_unknown(backend: Backend) {
    let (app, store) = backend.start_faulty(MODULE).await;
    define(&app, "a", 1).await;
    store.inject(Call::Append, 1, Fault::LoseReply);
    store.inject_always(Call::ReadStream, Fault::Fail);
    let outcome = app.execute_command(enrol("a", 1)).idempotency_key("k").await;
    assert!(matches!(outcome, Err(CommandError::OutcomeUnknown { .. })), "{outcome:?}");
    store.heal();
    assert_eq!(refusal(app.execute_command(enrol("a", 2)).await), "full");
    assert!(app.execute_command(enrol("a", 1)).idempotency_key("k").await.unwrap().is_duplicate());
}

async fn a_lost_request_that_was_overtaken_is_decided_again(backend: Backend) {
    let (app, store) = backend.start_faulty(MODULE).await;
    define(&app, "a", 5).await;
    let gate = Gate::new();
    store.inject(Call::Append, 1, Fault::LoseRequest);
    store.inject(Call::Append, 2, Fault::Hold(gate.clone()));
    let (receipt, ()) = tokio::join!(app.execute_command(enrol("a", 1)), async {
        gate.reached().await;
        app.publish(enrolled("a", 2)).await.unwrap();
        gate.open();
    });
    assert_eq!((receipt.unwrap().into_reply(), taken(&app, "a").await), (2, 2));
}

async fn a_failed_read_fails_the_command_and_no_more(backend: Backend) {
    let (app, store) = backend.start_faulty(MODULE).await;
    app.ready().await.unwrap();
    for (course, nth) in [("a", 1), ("b", 2)] {
        define(&app, course, 1).await;
        store.inject(Call::ReadLog, nth, Fault::Fail);
        assert_eq!(failure(app.execute_command(enrol(course, 1)).await).kind(), ErrorKind::Store);
        assert_eq!(app.execute_command(enrol(course, 1)).await.unwrap().into_reply(), 1);
    }
}

async fn tenants_that_share_a_store_have_their_own_tags(backend: Backend) {
    let builder = backend.builder(MODULE).stream_prefix("{tenant}").tenants(["acme", "acme-2"]);
    let app = builder.start().await.unwrap();
    // An older release has written for one of them.
    backend.write_raw("acme.2.Old-1", "Enrolled", r#"{"course":"a","student":3}"#, "{}").await;
    for (tenant, seat) in [("acme", 1), ("acme-2", 2)] {
        let tenant = app.tenant(tenant).unwrap();
        define(&tenant, "a", 2).await;
        let receipt = tenant.execute_command(enrol("a", 1)).idempotency_key("k").await.unwrap();
        assert_eq!((*receipt.reply(), receipt.is_duplicate()), (seat, false));
        tenant.execute_command(SignUp { user: 1, email: "ann".into() }).await.unwrap();
    }
    assert_eq!(taken(&app.tenant("acme").unwrap(), "a").await, 1);
}

#[tokio::test]
async fn tenants_with_their_own_files_decide_apart() {
    let folder = tempfile::tempdir().unwrap();
    let url = format!("sqlite://{}/{{tenant}}.db", folder.path().display());
    let app = scan(MODULE).store(&url).tenants(["one", "two"]).start().await.unwrap();
    for tenant in ["one", "two"] {
        let sign_up = |user| {
            app.execute_command(SignUp { user, email: "ann".into() }).metadata("tenantId", tenant)
        };
        sign_up(1).await.unwrap();
        assert_eq!(refusal(sign_up(2).await), "taken");
    }
    app.shutdown().await.unwrap();
}

struct Stamp;

impl Interceptor for Stamp {
    async fn intercept(&self, mut message: Intercepted<'_>) -> Result<Handled, Error> {
        if message.metadata("banned").is_some() {
            return Err(Error::refused("banned"));
        }
        message.set_metadata("via", message.name().to_owned());
        Ok(message.proceed().await)
    }
}

#[tokio::test]
async fn rules_and_interceptors_run_first() {
    let app = scan(MODULE).intercept(Stamp).start().await.unwrap();
    define(&app, "a", 9).await;
    assert!(matches!(app.execute_command(enrol("", 1)).await, Err(CommandError::Invalid(_))));
    let banned = failure(app.execute_command(enrol("a", 1)).metadata("banned", "").await);
    assert_eq!(banned.kind(), ErrorKind::Refused);
    let error = failure(app.execute_command(enrol("a", 1)).expected_revision(0).await);
    assert_mentions(error, &["`Enrol` goes to a decision, which has no revision"]);
    let receipt = app.execute_command(enrol("a", 1)).await.unwrap();
    assert_eq!((*receipt.reply(), receipt.events()[0].metadata("via")), (1, Some("Enrol")));
}
