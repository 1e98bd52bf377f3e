//! Aggregates as models, and `Events::on`.

use dewdrop::ErrorKind;
use dewdrop::prelude::*;
use dewdrop_testkit::{Call, Fault, Fixture, Gate};
use futures_util::future::join_all;

use super::school::*;
use crate::support::{Backend, assert_mentions, scan};

on_tag_stores!(
    a_transfer_writes_both_streams_in_one_commit,
    one_aggregate_may_be_named_twice,
    an_aggregate_that_a_decision_has_written_is_not_stale,
    an_aggregate_that_is_only_read_is_checked_too,
    an_event_that_its_aggregate_cannot_apply_fails_alone,
    commands_for_one_aggregate_keep_their_order,
);

#[command]
struct Misdirect(String);

#[decision]
fn misdirect(cmd: &Misdirect, #[model(wallet = cmd.0)] own: &Wallet) -> Events {
    let stranger = Wallet { wallet: "y".into(), balance: 0 };
    Events::new().on(own, posted(&own.wallet, 1)).on(&stranger, posted("y", 1))
}

#[command]
struct PostOn(#[aggregate_id] String);

#[command_handler]
fn post_on(wallet: &Wallet, _: &PostOn) -> Events {
    Events::new().on(wallet, posted(&wallet.wallet, 1))
}

#[command]
struct Vouch {
    wallet: String,
}

#[decision]
fn vouch(_: &Vouch, #[model] wallet: &Wallet) -> Transferred {
    Transferred { amount: wallet.balance }
}

#[command]
struct AskEmail(#[aggregate_id] u32);

#[command_handler]
fn ask_email(user: &User, _: &AskEmail) -> Reply<String, ()> {
    Reply::new(user.email.clone(), ())
}

fn places(receipt: &Committed) -> Vec<(&str, u64, u64)> {
    let events = receipt.events().iter();
    events.map(|event| (&event.stream()[..8], event.revision(), event.position().into())).collect()
}

async fn a_transfer_writes_both_streams_in_one_commit(backend: Backend) {
    let app = backend.start(MODULE).await;
    post(&app, "x", 10).await;
    let missing = app.execute_command(transfer("x", "y", 1)).await;
    assert!(matches!(missing, Err(CommandError::NotFound { stream, .. }) if stream == "Wallet-y"));
    let empty = app.execute_command(transfer("x", "", 1)).await;
    assert!(matches!(empty, Err(CommandError::Invalid(_))), "{empty:?}");
    post(&app, "y", 0).await;
    post(&app, "y", 0).await;

    let receipt = app.execute_command(transfer("x", "y", 4)).await.unwrap();
    assert_eq!(places(&receipt), [("Wallet-x", 1, 4), ("_decided", 0, 5), ("Wallet-y", 2, 6)]);
    assert_eq!((receipt.position(), receipt.revision()), (6.into(), None));
    assert_eq!((balance(&app, "x").await, balance(&app, "y").await), (6, 4));
    assert_eq!(refusal(app.execute_command(transfer("x", "y", 7)).await), "overdrawn");
    assert_eq!(backend.log().await.len(), 6);
}

async fn one_aggregate_may_be_named_twice(backend: Backend) {
    let app = backend.start(MODULE).await;
    post(&app, "x", 10).await;
    let receipt = app.execute_command(transfer("x", "x", 4)).await.unwrap();
    assert_eq!(places(&receipt), [("Wallet-x", 1, 2), ("_decided", 0, 3), ("Wallet-x", 2, 4)]);
    let (transfers, _) = tokio::join!(
        join_all((0..10).map(|_| app.execute_command(transfer("x", "x", 10)))),
        join_all((0..10).map(|_| post(&app, "x", 1))),
    );
    assert!(transfers.iter().all(Result::is_ok), "{transfers:?}");
    assert_eq!((post(&app, "x", 0).await, balance(&app, "x").await), (20, 20));
}

async fn an_aggregate_that_a_decision_has_written_is_not_stale(backend: Backend) {
    let (app, other) = (backend.start(MODULE).await, backend.start(MODULE).await);
    post(&app, "x", 10).await;
    post(&app, "y", 0).await;
    assert_eq!(post(&other, "x", 0).await, 10);
    app.execute_command(transfer("x", "y", 10)).await.unwrap();
    for node in [&app, &other] {
        assert_eq!(refusal(node.execute_command(Post("x".into(), -1)).await), "overdrawn");
    }
    app.append::<Wallet>("y", ExpectedRevision::Any, posted("y", -10)).await.unwrap();
    assert_eq!(refusal(app.execute_command(transfer("y", "x", 1)).await), "overdrawn");
    let stale = app.execute_command(Post("x".into(), 1)).expected_revision(1).await;
    assert!(matches!(stale, Err(CommandError::Conflict { actual: Some(2), .. })), "{stale:?}");
    let current = app.execute_command(Post("x".into(), 1)).expected_revision(2).await;
    assert_eq!(current.unwrap().revision(), Some(3));
}

async fn an_aggregate_that_is_only_read_is_checked_too(backend: Backend) {
    let store = dewdrop_testkit::FaultyStore::around(backend.open().await);
    let app = scan(MODULE).scan(module_path!()).store(store.clone()).start().await.unwrap();
    let other = backend.start(MODULE).await;
    post(&other, "x", 1).await;
    let gate = Gate::new();
    store.inject(Call::Append, 1, Fault::Hold(gate.clone()));
    let (receipt, ()) = tokio::join!(app.execute_command(Vouch { wallet: "x".into() }), async {
        gate.reached().await;
        post(&other, "x", 1).await;
        gate.open();
    });
    assert_eq!(receipt.unwrap().events()[0].decode::<Transferred>().unwrap().amount, 2);
}

async fn an_event_that_its_aggregate_cannot_apply_fails_alone(backend: Backend) {
    let app = backend.start(MODULE).await;
    post(&app, "x", 10).await;
    post(&app, "y", i64::MAX - 3).await;
    let outcomes =
        join_all([1, 1, 5, 1].map(|amount| app.execute_command(transfer("x", "y", amount)))).await;
    let errors: Vec<_> = outcomes.into_iter().filter(Result::is_err).map(failure).collect();
    assert_eq!(errors.len(), 1);
    assert_mentions(&errors[0], &["the balance overflows"]);
    assert_eq!((post(&app, "x", 0).await, post(&app, "y", 0).await), (7, i64::MAX));
}

async fn commands_for_one_aggregate_keep_their_order(backend: Backend) {
    let app = backend.builder(MODULE).scan(module_path!()).start().await.unwrap();
    let users = (0..20).map(async |user| {
        // All want one address, so each sign-up waits for a model that its next command does not need.
        let sign_up = |email: String| app.execute_command(SignUp { user, email });
        let (_, _, asked) = tokio::join!(
            biased;
            sign_up("all@x.org".into()),
            sign_up(format!("{user}@x.org")),
            app.execute_command(AskEmail(user)),
        );
        asked.unwrap()
    });
    let receipts = join_all(users).await;
    assert_eq!(receipts.iter().filter(|one| one.reply() == "all@x.org").count(), 1);
    assert!(
        receipts.iter().all(|one| one.revision() == Some(0) && one.position() > Position::START)
    );
}

#[tokio::test]
async fn on_is_only_for_the_models_of_a_decision() {
    let app = scan(MODULE).scan(module_path!()).start().await.unwrap();
    post(&app, "x", 1).await;
    post(&app, "y", 1).await;
    let error = failure(app.execute_command(Misdirect("x".into())).await);
    assert_eq!(error.kind(), ErrorKind::Configuration);
    assert_mentions(error, &["misdirect", "`Wallet` that is not among its models"]);

    let advice = ["only a `#[decision]` may use `.on(..)`"];
    assert_mentions(failure(app.execute_command(PostOn("x".into())).await), &advice);
    let directed = Events::new().on(&Wallet::default(), posted("x", 1));
    assert_mentions(
        app.append::<Wallet>("x", ExpectedRevision::Any, directed).await.unwrap_err(),
        &advice,
    );
    assert_eq!((balance(&app, "x").await, balance(&app, "y").await), (1, 1));
}

fn after_a_transfer() -> dewdrop_testkit::When<Committed, CommandError<&'static str>> {
    let rich = Wallet { wallet: "x".into(), balance: 9 };
    Fixture::with(scan(MODULE)).given_state(rich).given(posted("y", 1)).when(transfer("x", "y", 4))
}

#[test]
fn the_fixture_checks_which_aggregate_got_an_event() {
    after_a_transfer()
        .then_events((posted("x", -4), Transferred { amount: 4 }, posted("y", 4)))
        .then_events_in::<Wallet>("x", posted("x", -4))
        .then_events_in::<Wallet>("z", ())
        .then_state::<Wallet>("x", |wallet| assert_eq!(wallet.balance, 5));
}

#[test]
#[should_panic(expected = "the events of \"Wallet-y\" are not as expected")]
fn the_fixture_notices_the_wrong_aggregate() {
    after_a_transfer().then_events_in::<Wallet>("y", posted("x", -4));
}
