//! An idempotency key is its caller's own.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use dewdrop::store::KeyLookup;
use serde_json::json;

use super::club::{self, Award, Pay, Remind};
use super::{Answer, BOB, Served, start_club};
use crate::support::{Backend, eventually};

on_every_store!(
    callers_who_use_one_key_each_get_their_own_command,
    a_retry_that_spans_the_upgrade_is_one_command,
    a_key_holds_after_the_one_that_took_its_name_has_expired,
);

const ADA: (&str, &str) = ("x-api-key", "user");

fn pay() -> Pay {
    Pay { wallet: "w".into() }
}

/// The reply, and whether it is a duplicate.
async fn pay_as(served: &Served, caller: (&str, &str), key: &str) -> (String, bool) {
    let headers = [caller, ("idempotency-key", key)];
    let answer = served.with("POST ~/commands/Pay", &headers, json!(pay())).await.ok();
    (answer.json().as_str().unwrap().to_owned(), is_duplicate(&answer))
}

fn is_duplicate(answer: &Answer) -> bool {
    answer.headers["dewdrop-duplicate"] == "true"
}

async fn callers_who_use_one_key_each_get_their_own_command(backend: Backend) {
    let (app, first) = start_club(backend.builder(club::MODULE)).await;
    let (_, second) = start_club(backend.builder(club::MODULE)).await;
    let calls = (0..12).map(|n| pay_as([&first, &second][n / 2 % 2], [ADA, BOB][n % 2], "1"));
    let answers = futures_util::future::join_all(calls).await;
    for (n, (reply, _)) in answers.iter().enumerate() {
        assert_eq!(reply, ["the code of ada", "the code of bob"][n % 2]);
    }
    assert_eq!(answers.iter().filter(|(_, is_duplicate)| !is_duplicate).count(), 2);

    // Nor can a user take a key before the program uses it, or after.
    for is_duplicate in [false, true] {
        let own = app.execute_command(pay()).idempotency_key("1").await.unwrap();
        assert_eq!((&**own.reply(), own.is_duplicate()), ("the code of nobody", is_duplicate));
    }
    app.execute_command(pay()).idempotency_key("2").await.unwrap();
    assert_eq!(pay_as(&first, BOB, "2").await, ("the code of bob".into(), false));
    let in_adas_name = app.execute_command(Award("w".into())).metadata("caller", "ada");
    pay_as(&first, ADA, "3").await;
    assert!(!in_adas_name.idempotency_key("3").await.unwrap().is_duplicate());
    assert_eq!(backend.log().await.len(), 7);

    let other = first.with("POST ~/commands/Award", &[BOB, ("idempotency-key", "1")], "\"w\"");
    assert_eq!(other.await.status, 400);
}

/// The released gateway sent a command as the program does here.
async fn a_retry_that_spans_the_upgrade_is_one_command(backend: Backend) {
    let (app, served) = start_club(backend.builder(club::MODULE)).await;
    let as_released =
        |key| app.execute_command(pay()).metadata("caller", "ada").idempotency_key(key);
    as_released("old").await.unwrap();
    assert_eq!(pay_as(&served, BOB, "old").await, ("the code of bob".into(), false));
    assert_eq!(pay_as(&served, ADA, "old").await, ("the code of ada".into(), true));

    pay_as(&served, ADA, "new").await;
    assert!(as_released("new").await.unwrap().is_duplicate());

    // With no event to name its caller, it is neither given away nor run again.
    app.execute_command(Remind("w".into())).idempotency_key("quiet").await.unwrap();
    let remind = |key| served.with("POST ~/commands/Remind", key, "\"w\"");
    assert_eq!(remind(&[("idempotency-key", "quiet")]).await.status, 409);
    for expected in [false, true] {
        assert_eq!(is_duplicate(&remind(&[("idempotency-key", "own")]).await.ok()), expected);
    }
}

async fn a_key_holds_after_the_one_that_took_its_name_has_expired(backend: Backend) {
    let brief = backend.builder(club::MODULE).idempotency_lifetime(Duration::from_secs(1));
    let (_, brief) = start_club(brief).await;
    let (app, served) = start_club(backend.builder(club::MODULE)).await;
    let store = backend.open().await;
    pay_as(&brief, ADA, "1").await;
    pay_as(&served, BOB, "1").await;
    app.execute_command(pay()).idempotency_key("1").await.unwrap();
    // This node does not expect a repeat, so only the store's check of the private name shows one.
    let (_, unsuspecting) = start_club(backend.builder(club::MODULE)).await;
    pay_as(&unsuspecting, BOB, "2").await;
    eventually(async || {
        let lookup = KeyLookup::new("Wallet-w", "1", UNIX_EPOCH, SystemTime::now());
        store.find_key(&lookup).await.unwrap().is_none()
    })
    .await;
    for node in [&unsuspecting, &served] {
        assert_eq!(pay_as(node, BOB, "1").await, ("the code of bob".into(), true));
    }
    assert!(app.execute_command(pay()).idempotency_key("1").await.unwrap().is_duplicate());
}
