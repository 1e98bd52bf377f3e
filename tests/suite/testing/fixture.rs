//! Every step of the fixture, passing and failing.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Once;
use std::time::{Duration, UNIX_EPOCH};

use dewdrop::prelude::*;
use dewdrop::{Error, Intercepted};
use dewdrop_testkit::Fixture;

use crate::bank::*;
use crate::support::{assert_mentions, scan};

fn empty() -> Fixture {
    Fixture::with(scan("bank"))
}

fn with_100() -> Fixture {
    empty().given((opened("a"), deposited("a", 100)))
}

fn close() -> Close {
    Close { account_id: "a".into() }
}

fn closed() -> Closed {
    Closed { account_id: "a".into() }
}

#[track_caller]
fn fails<T>(test: impl FnOnce() -> T, parts: &[&str]) {
    thread_local!(static LAST_PANIC: Cell<String> = Cell::default());
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let usual = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            LAST_PANIC.set(panic.to_string());
            usual(panic);
        }));
    });
    catch_unwind(AssertUnwindSafe(|| drop(test()))).expect_err("the fixture passed");
    // Every failure points at the test's own line.
    assert_mentions(LAST_PANIC.take(), &[parts, &[file!()]].concat());
}

#[test]
fn then_events() {
    with_100().when(close()).then_events((withdrawn("a", 100), closed()));
    fails(
        || with_100().when(close()).then_events((withdrawn("b", 99), closed())),
        &[
            "different   Withdrawn",
            "amount: expected 99, got 100",
            "account_id: expected \"b\", got \"a\"",
            "ok          Closed",
        ],
    );
    fails(
        || with_100().when(close()).then_events((closed(), withdrawn("a", 100))),
        &["misordered  Withdrawn: expected as number 2, came as number 1"],
    );
    fails(
        || with_100().when(close()).then_events((deposited("a", 1), closed())),
        &["missing     Deposited", "extra       Withdrawn { account_id: \"a\", amount: 100 }"],
    );
    fails(
        || with_100().when(withdraw("a", 500)).then_events(withdrawn("a", 500)),
        &["short by 400"],
    );
}

#[test]
fn ignoring_field() {
    with_100()
        .ignoring_field("account_id")
        .when(withdraw("a", 5))
        .then_events(withdrawn("other", 5));
    with_100().when(withdraw("a", 5)).ignoring_field("amount").then_events(withdrawn("a", 6));
    fails(
        || {
            with_100()
                .ignoring_field("account_id")
                .when(withdraw("a", 5))
                .then_events(withdrawn("a", 6))
        },
        &["amount"],
    );
}

#[test]
fn then_no_events() {
    with_100().when(withdraw("a", 0)).then_no_events();
    with_100().when(withdraw("a", 101)).then_no_events().then_rejected(Overdrawn { short_by: 1 });
    fails(|| with_100().when(withdraw("a", 1)).then_no_events(), &["extra"]);
    fails(
        || empty().when(withdraw("a", 0)).then_no_events(),
        &["fixture.rs", "no `then` step expected that", "does not exist"],
    );
}

#[test]
fn then_success() {
    empty().when(open("a")).then_success();
    fails(|| with_100().when(open("a")).then_success(), &["already exists"]);
}

#[test]
fn then_reply() {
    with_100()
        .when(deposit("a", 1))
        .then_reply(101)
        .then_reply_satisfies(|balance| assert!(*balance > 100));
    fails(|| with_100().when(deposit("a", 1)).then_reply(1), &["expected: 1", "got: 101"]);
    fails(
        || {
            with_100()
                .when(deposit("a", 1))
                .then_reply_satisfies(|balance| assert!(*balance < 0, "positive"))
        },
        &["positive"],
    );
}

#[test]
fn then_rejected() {
    with_100()
        .when(withdraw("a", 500))
        .then_rejected(Overdrawn { short_by: 400 })
        .then_rejected_matching(|error| error.short_by > 0);
    fails(
        || with_100().when(withdraw("a", 500)).then_rejected(Overdrawn { short_by: 1 }),
        &["expected:     short_by: 1", "got:     short_by: 400"],
    );
    fails(
        || with_100().when(withdraw("a", 5)).then_rejected(Overdrawn { short_by: 1 }),
        &["succeeded", "Withdrawn"],
    );
    fails(|| empty().when(withdraw("a", 5)).then_rejected_matching(|_| true), &["does not exist"]);
    fails(
        || with_100().when(withdraw("a", 500)).then_rejected_matching(|_| false),
        &["short_by: 400"],
    );
}

#[test]
fn then_invalid() {
    with_100().when(deposit("a", 0)).then_invalid(["amount"]);
    fails(|| with_100().when(deposit("a", 0)).then_invalid(["owner"]), &["owner", "amount"]);
    fails(|| empty().when(deposit("a", 1)).then_invalid(["amount"]), &["does not exist"]);
}

#[test]
fn then_error() {
    empty()
        .when(deposit("a", 1))
        .then_error(|error| matches!(error, CommandError::NotFound { .. }));
    fails(
        || {
            empty()
                .when(deposit("a", 1))
                .then_error(|error| matches!(error, CommandError::Conflict { .. }))
        },
        &["does not exist"],
    );
    fails(|| empty().when(open("a")).then_error(|_| true), &["succeeded"]);
}

#[test]
fn then_events_satisfy_and_match() {
    with_100()
        .when(close())
        .then_events_satisfy(|events| assert_eq!(events.len(), 2))
        .then_events_match(|events| events[1].is::<Closed>());
    fails(
        || {
            with_100()
                .when(close())
                .then_events_satisfy(|events| assert!(events.is_empty(), "some"))
        },
        &["some"],
    );
    fails(
        || with_100().when(close()).then_events_match(|events| events[0].is::<Closed>()),
        &["Withdrawn", "Closed"],
    );
    fails(|| empty().when(close()).then_events_match(|_| true), &["does not exist"]);
}

#[test]
fn then_state_and_deleted() {
    with_100()
        .when(deposit("a", 1))
        .then_state::<Account>("a", |account| assert_eq!(account.balance, 101));
    with_100().when(close()).then_deleted::<Account>("a");
    fails(
        || {
            with_100()
                .when(deposit("a", 1))
                .then_state::<Account>("a", |account| assert_eq!(account.balance, 1))
        },
        &["101"],
    );
    fails(
        || with_100().when(deposit("a", 1)).then_state::<Account>("b", |_| {}),
        &["does not exist"],
    );
    fails(|| with_100().when(close()).then_state::<Account>("a", |_| {}), &["deleted"]);
    fails(|| with_100().when(deposit("a", 1)).then_deleted::<Account>("a"), &["it exists"]);
    fails(|| with_100().when(deposit("a", 1)).then_deleted::<Account>("b"), &["never existed"]);
}

#[test]
fn then_result_and_query() {
    let ask = || Balance("a".into());
    with_100()
        .when_query(ask())
        .then_result(Some(100))
        .then_result_satisfies(|balance| assert!(balance.is_some()));
    with_100().when_event(deposited("a", 5)).then_no_events().then_query(ask(), Some(105));
    fails(|| with_100().when_query(ask()).then_result(None), &["None", "100"]);
    fails(
        || {
            with_100()
                .when_query(ask())
                .then_result_satisfies(|balance| assert!(balance.is_none(), "some"))
        },
        &["some"],
    );
    fails(|| with_100().when(deposit("a", 1)).then_query(ask(), Some(100)), &["101"]);
}

#[test]
fn every_kind_of_given_builds_state() {
    let noon = UNIX_EPOCH + Duration::from_secs(43_200);
    empty()
        .given_state(Account { account_id: "a".into(), balance: 7 })
        .given_in::<Account>("a", deposited("a", 1))
        .given_command(deposit("a", 2))
        .given_time(noon)
        .when(withdraw("a", 11))
        .then_rejected(Overdrawn { short_by: 1 })
        .then_state::<Account>("a", |account| assert_eq!(account.balance, 10))
        .and()
        .when(close())
        .then_events_match(|events| events[0].timestamp() == noon)
        .then_deleted::<Account>("a");
    empty()
        .given_state(Account { account_id: "a".into(), balance: 7 })
        .when(open("a"))
        .then_error(|error| matches!(error, CommandError::AlreadyExists { .. }));
}

#[test]
fn a_given_state_replaces_the_history_before_it() {
    with_100()
        .given_state(Account { account_id: "a".into(), balance: 7 })
        .when(deposit("a", 1))
        .then_reply(8);
}

#[test]
fn given_events_are_a_replay() {
    let journal = crate::support::Journal::default();
    let builder =
        scan("bank").scan("suite::read_model::streams::resuming").provide(journal.clone());
    Fixture::with(builder.provide(crate::read_model::streams::resuming::Saved(None)))
        .given((opened("a"), deposited("a", 1)))
        .when(deposit("a", 2))
        .then_success()
        .and()
        .given_command(deposit("a", 3))
        .when_event(deposited("a", 4))
        .then_success();
    assert_eq!(journal.entries(), ["1 true", "2 false", "3 true", "4 false"]);
}

#[event]
struct Stray;

#[test]
fn a_fixture_cannot_pass_by_accident() {
    fails(|| empty().given_command(deposit("a", 1)), &["given_command(Deposit)", "does not exist"]);
    fails(|| empty().given(Stray), &["Stray", "given_in"]);
    fails(|| empty().given((opened("a"), withdrawn("a", CURSED))), &["`given` failed", "unlucky"]);
    fails(|| empty().when(open("a")), &["has no `then` step"]);
    fails(|| Fixture::with(scan("nowhere")), &["did not start"]);
}

#[tokio::test]
async fn it_runs_inside_a_runtime_with_the_users_builder_but_not_their_store() {
    let folder = tempfile::tempdir().unwrap();
    let signed_in = |message: &mut Intercepted<'_>| {
        message.metadata("user").map(drop).ok_or_else(|| Error::refused("sign in"))
    };
    Fixture::with(
        scan("bank")
            .store(format!("sqlite://{}/real.db", folder.path().display()))
            .intercept(signed_in),
    )
    .when(open("a"))
    .then_error(|error| error.to_string() == "sign in")
    .and()
    .when_with_metadata(open("a"), [("user", "u-7")])
    .then_events(opened("a"));
    assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 0);
}

#[test]
fn fixtures_run_through_snapshots() {
    use crate::aggregate::snapshots::first::{Add, Ledger};
    Fixture::with(scan("aggregate::snapshots::first"))
        .given_command(Add(1, vec![1; 10]))
        .when(Add(1, vec![1]))
        .then_state::<Ledger>(1, |ledger| {
            assert_eq!((ledger.digest, ledger.applied.count), (11, 1))
        });
}

#[test]
fn fixtures_run_through_upcasters() {
    use crate::message::evolution::wallet::{Add, Wallet};
    Fixture::with(scan("message::evolution::wallet"))
        .given_stored::<Wallet>(
            1,
            "MoneyAdded",
            1,
            serde_json::json!({ "walletId": 1, "euros": 2 }),
        )
        .when(Add(1, 5))
        .then_reply(200);
}
