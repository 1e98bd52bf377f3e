//! Each of the gateway's limits is met exactly, passed by one, and passed by far.

use serde_json::json;

use crate::http::{DEFAULT, Served, start};
use crate::limits::{holds, json_text};

impl Served {
    /// A refusal may come before the body is read, and then the connection is closed.
    async fn takes(&self, line: &str, body: String) -> Result<(), String> {
        let path = line.replace('~', DEFAULT);
        let request = self.client.post(format!("{}{path}", self.url)).header("x-api-key", "user");
        let request = request.header("content-type", "application/json").body(body);
        let response = request.send().await.map_err(|_| "closed: at most".to_owned())?;
        let status = response.status();
        let text = response.text().await.unwrap();
        assert!(!status.is_server_error(), "{text}");
        if status.is_success() { Ok(()) } else { Err(text) }
    }
}

#[tokio::test]
async fn bodies_lists_and_names() {
    let (_app, served) = start().await;
    let event = async |body| served.takes("~/events/Rang", body).await;
    holds(4 << 20, "at most", async |bytes| event(json!(json_text(bytes)).to_string()).await).await;
    holds(64, "64 levels", async |levels| event("[".repeat(levels) + &"]".repeat(levels)).await)
        .await;
    holds(1000, "1000", async |count| {
        served.takes("~/events", json!(vec![json!({ "name": "Rang" }); count]).to_string()).await
    })
    .await;
    holds(200, "1 to 200 bytes", async |bytes| {
        served.takes(&format!("~/events/{}", "n".repeat(bytes)), "1".into()).await
    })
    .await;
    let message = async |field: &str, value| {
        served.takes("~/events", json!({ "name": "Rang", field: value }).to_string()).await
    };
    // The gateway adds `caller`, which is `ada`.
    holds((64 << 10) - 10, "65536", async |bytes| {
        message("metaData", json!({ "k": "v".repeat(bytes) })).await
    })
    .await;
    holds(8 << 10, "8192", async |bytes| message("id", json!("i".repeat(bytes))).await).await;
    holds(100, "100 parameters", async |count| {
        served.takes(&format!("~/events/Rang?{}", "a=1&".repeat(count)), "1".into()).await
    })
    .await;
}

#[tokio::test]
async fn requests_to_deepstreams_api() {
    let (_app, served) = start().await;
    let emit = json!({ "topic": "event", "action": "emit", "eventName": "rang" });
    let batch = |count| json!({ "body": vec![&emit; count] }).to_string();
    holds(1000, "1000", async |count| served.takes("/api", batch(count)).await).await;
    holds(1 << 20, "at most", async |bytes| {
        served.takes("/api", batch(1) + &" ".repeat(bytes - batch(1).len())).await
    })
    .await;
    holds(10_000, "10000 names", async |count| {
        let presence = json!({ "topic": "presence", "action": "query", "names": vec!["a"; count] });
        served.takes("/api", json!({ "body": [presence] }).to_string()).await
    })
    .await;
    let credentials = |values: usize| json!({ "list": vec![0; values - 2] });
    holds(1000, "1000 values", async |values| {
        served.takes("/api/auth", credentials(values).to_string()).await
    })
    .await;
    holds(1000, "1000 values", async |values| {
        served
            .takes("/api", json!({ "body": [emit], "authData": credentials(values) }).to_string())
            .await
    })
    .await;
}
