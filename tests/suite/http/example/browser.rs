//! Chromium, through the few WebDriver calls that the test needs.

use std::process::Command;

use serde_json::{Value, json};

use super::{Process, client, eventually};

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
        let started = browser.post("", json!({ "capabilities": { "alwaysMatch": { "goog:chromeOptions": { "args": args } } } })).await;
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

    pub async fn shows(&self, text: &str) {
        eventually(text, async || {
            self.script("return document.body.innerText").await.as_str().unwrap().contains(text)
        })
        .await;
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

    /// Presses Enter on the control with this text.
    pub async fn press(&self, text: &str) {
        self.type_in(
            &format!("//*[self::a or self::button or self::summary][.='{text}']"),
            "\u{E007}",
        )
        .await;
    }

    /// Saves a picture, if `BANK_SCREENSHOTS` names a folder.
    pub async fn picture(&self, name: &str) {
        let Some(folder) = std::env::var_os("BANK_SCREENSHOTS") else { return };
        let picture =
            Self::answer(self.client.get(format!("{}/screenshot", self.session))).await.unwrap();
        std::fs::write(
            std::path::Path::new(&folder).join(format!("{name}.png.base64")),
            picture.as_str().unwrap(),
        )
        .unwrap();
    }

    pub async fn close(self) {
        Self::answer(self.client.delete(&self.session)).await.unwrap();
    }
}
