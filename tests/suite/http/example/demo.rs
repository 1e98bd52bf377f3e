//! `bank demo`, and every page of the console over it.

use std::process::Command;

use serde_json::json;

use super::{Bank, client};
use crate::http::browser::Browser;
use crate::support::{assert_mentions, program};

#[tokio::test]
async fn the_demo_needs_no_key_and_serves_only_this_machine() {
    let mut open_to_all = Command::new(program("bank"));
    let output = open_to_all.args(["demo", "0.0.0.0:0"]).output().unwrap();
    assert_mentions(String::from_utf8_lossy(&output.stderr), &["no sign-in"]);
    let bank = Bank::demo();
    for (host, status) in
        [("127.0.0.1", 200), ("localhost:80", 200), ("[::1]", 200), ("elsewhere.example", 401)]
    {
        let request = client().get(format!("{}/console", bank.url)).header("host", host);
        let response = request.send().await.unwrap();
        assert_eq!(response.status(), status, "{host}");
    }
    let page = client().get(format!("{}/console", bank.url)).send().await.unwrap();
    let policy = page.headers()["content-security-policy"].to_str().unwrap();
    assert!(
        policy.starts_with("default-src 'none'; script-src 'self';") && !policy.contains("unsafe")
    );
    assert!(!bank.folder.path().join("dewdrop.db").exists());
}

#[tokio::test]
#[ignore = "needs chromium and chromedriver"]
async fn every_page_can_be_reached_by_keyboard_and_fits_a_phone() {
    let bank = Bank::demo();
    let browser = Browser::start().await;
    let phone = json!({ "width": 390, "height": 844, "deviceScaleFactor": 1, "mobile": false });
    browser
        .post(
            "/goog/cdp/execute",
            json!({ "cmd": "Emulation.setDeviceMetricsOverride", "params": phone }),
        )
        .await;
    browser.open(&format!("{}/console", bank.url)).await;
    for (control, text) in [
        ("Overview", "receipts has 5 dead letters"),
        ("See the letters", "503 Service Unavailable"),
        ("receipts", "Segments"),
        ("Processors", "Read models in memory"),
        ("accounts", "Generations"),
        ("Aggregates", "Written last"),
        ("Account-", "Revision"),
        ("Causes and effects", "Correlation"),
        ("Events", "Follow live"),
        ("Sagas", "settle in"),
        ("Timers", "settle"),
        ("payment_id ", "payments"),
        ("Map", "claim_handle"),
        ("Remote handlers", "None is registered"),
        ("Tenants", "Needs attention"),
    ] {
        browser.press(control).await;
        browser.shows(text).await;
        let is_wide = "return document.documentElement.scrollWidth > innerWidth";
        assert_eq!(browser.script(is_wide).await, false, "{control}");
    }
    browser.close().await;
}
