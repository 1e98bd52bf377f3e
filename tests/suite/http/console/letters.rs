//! Dead letters by cause, and what a retry reports.

use std::sync::atomic::Ordering;

use serde_json::json;

use super::library::shelve;
use super::{Console, each};
use crate::support::{Backend, assert_mentions};

on_every_store!(letters_are_grouped_by_cause_and_a_retry_counts_them);

async fn letters_are_grouped_by_cause_and_a_retry_counts_them(backend: Backend) {
    let console = Console::on(&backend).await;
    console.switches.is_mail_down.store(true, Ordering::SeqCst);
    for title in ["a", "banned1", "bb", "banned2", "ccc"] {
        console.app.execute_command(shelve(1, title)).await.unwrap();
    }
    console.caught_up("mail").await;
    let page = console.get("dead-letters/mail").await;
    assert_eq!(each(&page["items"], "sequence"), json!(["a", "banned1", "bb", "banned2", "ccc"]));
    assert_eq!(each(&page["causes"], "count"), json!([3, 2]));
    assert_mentions(&page["causes"][0]["error"], &["no connection"]);
    let [down, banned] = [0, 1].map(|index| page["causes"][index]["id"].as_str().unwrap());
    let some = console.get(&format!("dead-letters/mail?cause={banned}&from=1")).await;
    assert_eq!(
        json!([each(&some["items"], "sequence"), some["count"], some["total"]]),
        json!([["banned2"], 2, 5])
    );

    console.send("POST processors/mail/stop").await.ok();
    assert_eq!(console.processor("mail").await["canRetry"], false);
    console.send("POST processors/mail/start").await.ok();
    console.switches.is_mail_down.store(false, Ordering::SeqCst);
    let first = page["items"][0]["id"].as_str().unwrap();
    for (path, handled, parked) in [
        (format!("{first}/retry"), 1, 0),
        (format!("retry?cause={banned}"), 0, 2),
        ("retry?sequence=bb".to_owned(), 1, 0),
        ("retry".to_owned(), 1, 2),
        (format!("retry?cause={down}"), 0, 0),
    ] {
        let answer = console.send(&format!("POST dead-letters/mail/{path}")).await.ok().json();
        assert_eq!(answer, json!({ "handled": handled, "parked": parked }), "{path}");
    }
    assert_eq!(console.switches.mailed.entries(), ["a", "bb", "ccc"]);
    assert_eq!(console.send(&format!("POST dead-letters/mail/{first}/retry")).await.status, 404);
}

#[tokio::test]
async fn a_retry_counts_the_letters_that_wait_behind_the_chosen_one() {
    let console = Console::on(&Backend::memory().await).await;
    console.switches.is_mail_down.store(true, Ordering::SeqCst);
    for title in ["a", "a", "b"] {
        console.app.execute_command(shelve(1, title)).await.unwrap();
    }
    console.caught_up("mail").await;
    let first = console.get("dead-letters/mail").await["items"][0]["id"].take();
    for (is_down, handled, parked) in [(true, 0, 2), (false, 2, 0)] {
        console.switches.is_mail_down.store(is_down, Ordering::SeqCst);
        let answer = console
            .send(&format!("POST dead-letters/mail/{}/retry", first.as_str().unwrap()))
            .await;
        assert_eq!(answer.ok().json(), json!({ "handled": handled, "parked": parked }));
    }
}
