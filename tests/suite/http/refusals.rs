//! What a caller is told when its request is refused.

use serde_json::{Value, json};

use super::{Served, gateway};
use crate::sql_model::inline_errors;
use crate::support::{Backend, Journal, scan};

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn an_inline_model_shows_no_internals() {
    let backend = Backend::sqlite_file().await;
    let served = Served::new(gateway(&inline_errors::start(&backend).await).router()).await;
    let claim = async |name: &str| {
        let answer = served.call("POST ~/commands/Claim", json!({ "id": 1, "name": name })).await;
        (answer.status, answer.json()["message"].as_str().unwrap_or_default().to_owned())
    };
    let by_rule = "a rule of the application refuses this, such as one against duplicates";
    assert_eq!(claim("ada").await.0, 200);
    assert_eq!(claim("ada").await, (403, by_rule.into()));
    assert_eq!(claim("own").await, (403, by_rule.into()));
    assert_eq!(claim("worded").await, (403, "pick another".into()));
    assert_eq!(
        claim("bug").await,
        (502, "the handler failed; the server's log has the cause".into())
    );
}

#[tokio::test]
async fn a_violation_names_its_field_as_the_request_does() {
    let app = scan("message::values").start().await.unwrap();
    let served = Served::new(gateway(&app).router()).await;
    let fields = async |line, body: Value| {
        let answer = served.call(line, body).await;
        assert_eq!(answer.status, 400, "{}", answer.text);
        let name = |one: &Value| format!("{} {}", one["field"], one["wireField"]).replace('"', "");
        answer.json()["details"].as_array().unwrap().iter().map(name).collect::<Vec<_>>()
    };
    let card = json!({ "creditCard": { "lastDigits": "1" } });
    let wrong = json!({
        "cartId": 1,
        "orderLines": [{ "stockCode": "", "unitPrice": "1" }],
        "gifts": [],
        "by": "",
        "payment": { "split": [2, [card]] },
    });
    assert_eq!(
        fields("POST ~/commands/Buy", wrong).await,
        [
            "order_lines[0].stock_code orderLines[0].stockCode",
            "display_name by",
            "payment.Split.1[0].CreditCard.last_digits payment.split[1][0].creditCard.lastDigits",
        ]
    );
    let event = json!({ "firstLine": { "stockCode": "", "unitPrice": "1" } });
    assert_eq!(
        fields("POST ~/events/Delivered", event).await,
        ["first_line.stock_code firstLine.stockCode"]
    );
    let taken =
        json!({ "cartId": 1, "orderLines": [], "gifts": [], "by": "root", "payment": "onAccount" });
    assert_eq!(fields("POST ~/commands/Buy", taken).await, ["display_name by"]);
    assert_eq!(
        fields("POST ~/queries/Search", json!({ "pageSize": 51 })).await,
        ["page_size pageSize"]
    );
}

#[tokio::test]
async fn a_failure_inside_a_handlers_own_error_stays_a_failure() {
    let app = scan("handler::passed_on").provide(Journal::default()).start().await.unwrap();
    let served = Served::new(gateway(&app).router()).await;
    for (line, id) in [("POST ~/commands/InAnyhow", 1), ("POST ~/commands/InOwnError", 2)] {
        let answer = served.call(line, id).await;
        assert!(answer.status == 503 && !answer.text.contains("db.internal"), "{}", answer.text);
    }
}
