//! A release that adds an inline model, beside one that lacks it.

use dewdrop::prelude::*;
use dewdrop::{ErrorKind, ProcessorOptions};

use super::{execute, letters, release, start};
use crate::support::{Backend, Journal, Log, assert_mentions};

on_sql_stores!(
    a_query_waits_for_what_an_old_node_has_stored,
    an_old_nodes_duplicate_is_parked_and_others_go_on,
    a_parked_duplicate_can_be_retried_or_discarded,
    a_letter_is_not_applied_after_later_events_of_its_sequence,
    a_reset_leaves_duplicates_out,
    a_renamed_model_that_fails_to_build_leaves_the_tables_and_tries_afresh,
    duplicates_past_the_limit_of_letters_are_not_passed_over,
);

pub mod old {
    use super::*;

    #[event]
    pub struct SignedUp {
        pub email: String,
    }
}

macro_rules! program {
    ($name:ident, $model:ident, $set_up:literal) => {
        pub mod $name {
            use super::*;

            #[event]
            pub struct SignedUp {
                pub email: String,
            }

            number_model!(
                $model(inline),
                set_up = $set_up,
                reset = "DELETE FROM users",
                query = "SELECT count(*) FROM users",
                signed_up(event: SignedUp) => format!("INSERT INTO users VALUES ('{}')", event.email),
            );
        }
    };
}

program!(new, Users, "CREATE TABLE IF NOT EXISTS users (email text PRIMARY KEY)");
program!(renamed, Members, "CREATE TABLE IF NOT EXISTS users (email text PRIMARY KEY)");
#[cfg(feature = "postgres")]
program!(
    deferred,
    Users,
    "CREATE TABLE IF NOT EXISTS users (email text UNIQUE DEFERRABLE INITIALLY DEFERRED)"
);

const NEW: &str = "inline::new";

/// Starts the old release and then the new one, and has the old one store these sign-ups.
async fn side_by_side(backend: &Backend, module: &str, emails: &[&str]) -> (Dewdrop, Position) {
    let old = start(backend, "inline::old", &Journal::default()).await;
    let new = release(backend, module, &Journal::default());
    // With no poll, the new node learns of the old one's events only when it needs them.
    let new = new.poll_interval(std::time::Duration::from_secs(3600)).start().await.unwrap();
    let mut last = Position::START;
    for &email in emails {
        last = old.publish(old::SignedUp { email: email.into() }).await.unwrap().position();
    }
    (new, last)
}

async fn sign_up(app: &Dewdrop, email: &str) -> Result<(), ErrorKind> {
    app.publish(new::SignedUp { email: email.into() }).await.map(drop).map_err(|error| error.kind())
}

async fn a_query_waits_for_what_an_old_node_has_stored(backend: Backend) {
    let (new, last) = side_by_side(&backend, NEW, &["a", "b", "a"]).await;
    assert_eq!(new::number(&new, &backend, last).await, 2);
}

async fn an_old_nodes_duplicate_is_parked_and_others_go_on(backend: Backend) {
    let log = Log::capture();
    let (new, _) = side_by_side(&backend, NEW, &["a", "a", "b", "a", "c"]).await;
    assert_eq!(sign_up(&new, "c").await, Err(ErrorKind::Refused));
    assert_eq!(sign_up(&new, "d").await, Ok(()));
    assert_eq!(new::number(&new, &backend, Position::START).await, 4);
    assert_mentions(log.text(), &["`Users` cannot apply the stored", "parked as a dead letter"]);

    let restarted = start(&backend, NEW, &Journal::default()).await;
    let parked = letters(&restarted).await;
    let revisions: Vec<_> = parked.iter().map(|one| one.event().unwrap().revision()).collect();
    assert_eq!(revisions, [1, 3]);
    assert_eq!(restarted.processor("Users").unwrap().status().await.unwrap().dead_letters(), 2);
}

async fn a_parked_duplicate_can_be_retried_or_discarded(backend: Backend) {
    let (new, last) = side_by_side(&backend, NEW, &["a", "a", "a"]).await;
    assert_eq!(new::number(&new, &backend, last).await, 1);
    let users = new.processor("Users").unwrap();
    execute(&backend, "UPDATE users SET email = 'former a'").await;
    let (first, second) = tokio::join!(users.retry_dead_letters(), users.retry_dead_letters());
    first.and(second).unwrap();
    assert_eq!(new::number(&new, &backend, last).await, 2);
    let left = letters(&new).await;
    assert_eq!(left.len(), 1);
    // Each call makes one attempt, and two that overlap count as one.
    assert!(matches!(left[0].attempts(), 2 | 3), "{} attempts", left[0].attempts());
    users.discard_dead_letter(left[0].id()).await.unwrap();
    assert_eq!(users.status().await.unwrap().dead_letters(), 0);
}

async fn a_letter_is_not_applied_after_later_events_of_its_sequence(backend: Backend) {
    let (new, last) = side_by_side(&backend, NEW, &["a", "a", "b"]).await;
    assert_eq!(new::number(&new, &backend, last).await, 2);
    execute(&backend, "DELETE FROM users WHERE email = 'a'").await;
    new.processor("Users").unwrap().retry_dead_letters().await.unwrap();
    assert_eq!(new::number(&new, &backend, last).await, 1);
    assert_mentions(letters(&new).await[0].error(), &["out of order", "discard it"]);
}

async fn a_reset_leaves_duplicates_out(backend: Backend) {
    let (new, last) = side_by_side(&backend, NEW, &["a", "a", "b", "b", "c"]).await;
    assert_eq!(new::number(&new, &backend, last).await, 3);
    let users = new.processor("Users").unwrap();
    users.discard_dead_letter(letters(&new).await[0].id()).await.unwrap();
    users.reset().await.unwrap();
    assert_eq!(new::number(&new, &backend, last).await, 3);
    assert_eq!((letters(&new).await.len(), users.status().await.unwrap().dead_letters()), (2, 2));
}

async fn a_renamed_model_that_fails_to_build_leaves_the_tables_and_tries_afresh(backend: Backend) {
    let journal = Journal::default();
    let old = start(&backend, NEW, &journal).await;
    sign_up(&old, "a").await.unwrap();
    let limit = match backend.url.starts_with("postgres") {
        true => [
            "ALTER TABLE users ADD CONSTRAINT no_a CHECK (email <> 'a') NOT VALID",
            "ALTER TABLE users DROP CONSTRAINT no_a",
        ],
        false => [
            "CREATE TRIGGER no_a BEFORE INSERT ON users BEGIN SELECT raise(ABORT, 'no'); END",
            "DROP TRIGGER no_a",
        ],
    };
    execute(&backend, limit[0]).await;
    let failure = release(&backend, "inline::renamed", &journal).start().await.unwrap_err();
    assert_mentions(failure, &["`Members` cannot apply the stored"]);
    execute(&backend, limit[1]).await;
    assert_eq!(sign_up(&old, "a").await, Err(ErrorKind::Refused));
    sign_up(&old, "b").await.unwrap();

    let renamed = start(&backend, "inline::renamed", &journal).await;
    assert_eq!(renamed::number(&renamed, &backend, Position::START).await, 2);
    assert_eq!(letters(&renamed).await.len(), 0);
}

async fn duplicates_past_the_limit_of_letters_are_not_passed_over(backend: Backend) {
    side_by_side(&backend, NEW, &["a", "a", "a"]).await.0.shutdown().await.unwrap();
    let limited = ProcessorOptions::new().dead_letter_limit(1);
    let builder = release(&backend, NEW, &Journal::default()).processor("Users", limited);
    assert_mentions(builder.start().await.unwrap_err(), &["limit of 1", "dead_letter_limit"]);
}

#[cfg(feature = "postgres")]
#[tokio::test]
#[ignore = "needs a server in DEWDROP_TEST_POSTGRES_URL"]
async fn on_postgres_a_duplicate_that_fails_only_the_commit_is_found() {
    let backend = Backend::postgres().await;
    let (new, _) = side_by_side(&backend, "inline::deferred", &["a", "b", "c", "b", "d"]).await;
    new.publish(deferred::SignedUp { email: "e".into() }).await.unwrap();
    let refusal = new.publish(deferred::SignedUp { email: "d".into() }).await.unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::Refused);
    assert_eq!(deferred::number(&new, &backend, Position::START).await, 5);
    assert_eq!(letters(&new).await[0].event().unwrap().revision(), 3);
}
