//! The manual's `curl` lines, and the Python service.

use std::process::Command;

use dewdrop::Uuid;
use serde_json::json;

use super::{Bank, Process};

#[test]
#[ignore = "needs curl"]
fn the_manuals_curl_lines_print_what_it_says() {
    let bank = Bank::serve("http://127.0.0.1:8090");
    let page = include_str!("../../../../docs/http.md");
    let mut count = 0;
    for block in page.split("```console\n").skip(1).filter_map(|rest| rest.split("```").next()) {
        for step in block.replace("\\\n", " ").split("$ ").skip(1) {
            let (line, expected) = step.split_once('\n').unwrap();
            let line = line.replace("http://127.0.0.1:8080", &bank.url);
            let printed =
                Command::new("sh").args(["-c", &line]).env("no_proxy", "*").output().unwrap();
            assert!(printed.status.success(), "{line}");
            assert_eq!(String::from_utf8_lossy(&printed.stdout).trim(), expected.trim(), "{line}");
            count += 1;
        }
    }
    assert!(count >= 5);
}

#[tokio::test]
#[ignore = "needs python3"]
async fn a_python_service_handles_a_command_and_receives_events() {
    let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let bank = Bank::serve(&format!("http://127.0.0.1:{port}"));
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/python/service.py");
    let mut service =
        Process::start(Command::new("python3").args([script, &bank.url, &port.to_string()]));
    service.after("Registered");
    assert_eq!(bank.send("QuoteFee", json!({ "amount": 700 })).await, r#"{"fee": 7}"#);

    let id = Uuid::new_v4();
    bank.send("OpenAccount", json!({ "accountId": id, "userId": id, "name": "Savings" })).await;
    bank.send("Deposit", json!({ "accountId": id, "amount": 250 })).await;
    assert_eq!(service.after("FundsAdded "), "250");
}
