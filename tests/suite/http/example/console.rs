//! An operator finds and repairs a broken processor in the console, by keyboard alone.

use dewdrop::Uuid;
use serde_json::json;

use super::{Bank, KEY, eventually};
use crate::http::browser::{Browser, ENTER};

const MARKUP: &str = "<img src=x onerror=alert(1)>";

#[tokio::test]
#[ignore = "needs chromium and chromedriver"]
async fn a_broken_processor_is_found_and_repaired_in_the_browser() {
    let bank = Bank::serve("http://127.0.0.1:8090");
    let browser = Browser::start().await;
    let id = Uuid::new_v4();
    let gauge = async |name: &str, value: &str| {
        let is_it = |line: &str| {
            line.starts_with(name)
                && line.contains("welcome-mail")
                && line.ends_with(&format!("}} {value}"))
        };
        eventually(name, async || bank.metrics().await.lines().any(is_it)).await;
    };
    bank.send("SignUp", json!({ "userId": id, "name": MARKUP })).await;
    gauge("dewdrop_dead_letters", "1").await;

    browser
        .open(&format!("{}/console", bank.url.replace("://", &format!("://admin:{KEY}@"))))
        .await;
    browser.shows("1 problem needs attention").await;
    browser.press("See the letters").await;
    browser.shows("No such file or directory").await;
    browser.shows(MARKUP).await;
    browser.press_labelled("Retry UserSignedUp").await;
    browser.shows("0 letters handled, and 1 parked again.").await;
    browser.press("Discard").await;
    browser.press("Cancel").await;
    std::fs::create_dir(bank.folder.path().join("mail")).unwrap();
    browser.press_labelled("Retry UserSignedUp").await;
    browser.shows("1 letter handled.").await;
    gauge("dewdrop_dead_letters", "0").await;
    assert_eq!(bank.folder.path().join("mail").read_dir().unwrap().count(), 1);
    browser.press("Overview").await;
    browser.shows("Everything is working").await;

    browser.press("Processors").await;
    browser.press_labelled("Reset welcome-mail").await;
    browser.type_in("//input[@value='position']", " ").await;
    browser.type_in("//input[@name='position']", &format!("1{ENTER}")).await;
    browser.shows("welcome-mail is reset, and goes on after position 1.").await;
    browser.press_labelled("Stop welcome-mail").await;
    browser.press("Stop").await;
    browser.shows("welcome-mail is stopped.").await;
    bank.send("SignUp", json!({ "userId": Uuid::new_v4(), "name": "Grace" })).await;
    gauge("dewdrop_processor_lag_events", "1").await;
    browser.press_labelled("Reset welcome-mail").await;
    browser.type_in("//input[@value='position']", " ").await;
    browser.type_in("//input[@name='position']", &format!("2{ENTER}")).await;
    browser.shows("Pass over events that welcome-mail has not handled?").await;
    browser.press("Cancel").await;
    browser.shows("welcome-mail is left as it was.").await;
    browser.press("Start").await;
    gauge("dewdrop_processor_lag_events", "0").await;
    gauge("dewdrop_processor_lag_seconds", "0").await;
    let metrics = bank.metrics().await;
    for (name, label, value) in [
        ("dewdrop_commands_total{", "SignUp", " 2"),
        ("dewdrop_command_seconds_count{", "SignUp", " 2"),
        ("dewdrop_command_batch_size_count{", "User", " 2"),
        ("dewdrop_aggregate_cache_total{", "miss", " 2"),
        ("dewdrop_open_sagas{", "processor", " 0"),
    ] {
        let is_it =
            |line: &str| line.starts_with(name) && line.contains(label) && line.ends_with(value);
        assert!(metrics.lines().any(is_it), "no {name}{label}{value} in {metrics}");
    }
    assert!(
        metrics.contains("dewdrop_events_total{")
            && metrics.contains("dewdrop_event_seconds_count{")
    );
    assert!(!metrics.contains(&id.to_string()), "a label holds an id");

    browser.press("Events").await;
    browser.type_in("//select[@name='type']", "AccountOpened").await;
    browser.press("Search").await;
    browser.shows("No event matches.").await;
    browser.press("Follow live").await;
    browser.shows("Stop following").await;
    bank.send("OpenAccount", json!({ "accountId": id, "userId": id, "name": "Savings" })).await;
    bank.send("Deposit", json!({ "accountId": id, "amount": 250 })).await;
    browser.type_in("//summary", ENTER).await;
    browser.shows("Paused while a row is in use").await;
    browser.press("Open in its stream").await;
    browser.press_labelled("Later event").await;
    browser.shows("What FundsAdded changed").await;

    browser.press("Remote handlers").await;
    browser.type_in("//input[@name='names']", "QuoteFee").await;
    browser
        .type_in("//input[@name='endpoint']", &format!("http://127.0.0.1:8090/fees{ENTER}"))
        .await;
    browser.shows("Remove").await;
    browser.assert_no_complaints().await;
    browser.close().await;
}
