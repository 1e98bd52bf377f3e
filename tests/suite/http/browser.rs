//! Chromium, through the few WebDriver calls that the tests need.

use std::process::Command;

use serde_json::{Value, json};

use super::example::{Process, client, eventually};

pub const ENTER: &str = "\u{E007}";

pub struct Browser {
    session: String,
    client: reqwest::Client,
    _driver: Process,
}

impl Browser {
    pub async fn start() -> Self {
        let mut driver = Process::start(Command::new("chromedriver").arg("--port=0"));
        let session = format!(
            "http://127.0.0.1:{}/session",
            driver.after("successfully on port ").trim_end_matches('.')
        );
        let mut browser = Self { session, client: client(), _driver: driver };
        // Chromium looks up no host name, and with a debugging pipe it ends when its driver does.
        let args = [
            "--headless",
            "--no-sandbox",
            "--no-proxy-server",
            "--disable-background-networking",
            "--remote-debugging-pipe",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
            "--window-size=1280,760",
        ];
        let started = browser.post("", json!({ "capabilities": { "alwaysMatch": { "goog:chromeOptions": { "args": args }, "goog:loggingPrefs": { "browser": "SEVERE" } } } })).await;
        browser.session += &format!("/{}", started["sessionId"].as_str().unwrap());
        browser
    }

    async fn answer(request: reqwest::RequestBuilder) -> Result<Value, Value> {
        let mut answer: Value =
            serde_json::from_str(&request.send().await.unwrap().text().await.unwrap()).unwrap();
        if answer["value"]["error"].is_null() { Ok(answer["value"].take()) } else { Err(answer) }
    }

    async fn try_post(&self, path: &str, body: Value) -> Result<Value, Value> {
        Self::answer(self.client.post(format!("{}{path}", self.session)).body(body.to_string()))
            .await
    }

    pub async fn post(&self, path: &str, body: Value) -> Value {
        self.try_post(path, body).await.unwrap()
    }

    pub async fn script(&self, script: &str) -> Value {
        self.post("/execute/sync", json!({ "script": script, "args": [] })).await
    }

    pub async fn open(&self, url: &str) {
        self.post("/url", json!({ "url": url })).await;
    }

    /// The page's text, or none while it loads.
    pub async fn text(&self) -> String {
        let text =
            "return document.querySelector('main[aria-busy=false]') ? document.body.innerText : ''";
        self.script(text).await.as_str().unwrap().to_owned()
    }

    pub async fn shows(&self, text: &str) {
        eventually(text, async || self.text().await.contains(text)).await;
    }

    /// Types into the first element that an XPath finds.
    pub async fn type_in(&self, xpath: &str, keys: &str) {
        let typed = async || {
            let found =
                self.try_post("/element", json!({ "using": "xpath", "value": xpath })).await?;
            let id = found.as_object().unwrap().values().next().unwrap().as_str().unwrap();
            self.try_post(&format!("/element/{id}/value"), json!({ "text": keys })).await
        };
        eventually(xpath, async || typed().await.is_ok()).await;
    }

    /// Presses Enter on the first control whose text starts so. An open dialog has the only controls.
    pub async fn press(&self, text: &str) {
        let control = format!("*[self::a or self::button][starts-with(., '{text}')]");
        self.type_in(&format!("//dialog//{control} | //body[not(dialog)]//{control}"), ENTER).await;
    }

    pub async fn press_labelled(&self, label: &str) {
        self.type_in(&format!("//*[starts-with(@aria-label, '{label}')]"), ENTER).await;
    }

    /// Fails if a script has thrown, a request has failed, or the policy has blocked something.
    pub async fn assert_no_complaints(&self) {
        assert_eq!(self.post("/se/log", json!({ "type": "browser" })).await, json!([]));
    }

    pub async fn close(self) {
        Self::answer(self.client.delete(&self.session)).await.unwrap();
    }
}
