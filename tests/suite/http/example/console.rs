//! An operator finds and repairs a broken processor in the console, by keyboard alone.

use dewdrop::Uuid;
use serde_json::json;

use super::browser::Browser;
use super::{Bank, KEY, eventually};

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

    browser.post("/url", json!({ "url": format!("{}/console", bank.url.replace("://", &format!("://admin:{KEY}@"))) })).await;
    browser.shows("1 parked").await;
    browser.picture("processors").await;
    browser.press("1 parked").await;
    browser.shows("No such file or directory").await;
    browser.press("UserSignedUp").await;
    browser.shows(MARKUP).await;
    assert_eq!(browser.script("return document.images.length").await, 0);
    browser.picture("letters").await;

    browser.press("Discard").await;
    browser.post("/alert/dismiss", json!({})).await;
    std::fs::create_dir(bank.folder.path().join("mail")).unwrap();
    browser.press("Retry").await;
    gauge("dewdrop_dead_letters", "0").await;
    assert_eq!(bank.folder.path().join("mail").read_dir().unwrap().count(), 1);

    browser.press("Processors").await;
    browser.type_in("//button[@aria-label='Stop welcome-mail']", "\u{E007}").await;
    browser.shows("stopped").await;
    bank.send("SignUp", json!({ "userId": Uuid::new_v4(), "name": "Grace" })).await;
    gauge("dewdrop_processor_lag_events", "1").await;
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
    browser.type_in("//input[@name='live']", " ").await;
    browser.press("Show").await;
    bank.send("OpenAccount", json!({ "accountId": id, "userId": id, "name": "Savings" })).await;
    browser.press("AccountOpened").await;
    browser.picture("events").await;
    browser.press("Causes and effects").await;
    browser.shows("Correlation").await;
    for (page, text) in [
        ("Streams", format!("User-{id}")),
        ("Sagas and timers", "Timers that".into()),
        ("Tenants", "Create".into()),
        ("Map", "Mermaid text".into()),
    ] {
        browser.press(page).await;
        browser.shows(&text).await;
    }
    browser.picture("map").await;
    browser.press("Remote handlers").await;
    browser.type_in("//input[@name='names']", "QuoteFee").await;
    browser.type_in("//input[@name='endpoint']", "http://127.0.0.1:8090/fees\u{E007}").await;
    browser.shows("Remove").await;
    assert_eq!(browser.script("return document.getElementById('problem').hidden").await, true);
    browser.close().await;
}
