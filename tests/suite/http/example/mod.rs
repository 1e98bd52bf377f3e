//! The bank example's `bank serve`, `bank demo` and their companions, as processes that end with the test.

mod console;
mod demo;
mod gateway;

use std::io::{BufRead, BufReader, Lines};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::Duration;

use serde_json::Value;

use crate::support::program;

pub const KEY: &str = "test-key";

pub struct Process(Child, Lines<BufReader<ChildStdout>>);

impl Process {
    pub fn start(command: &mut Command) -> Self {
        let mut child = command.env("BANK_ADMIN_KEY", KEY).stdout(Stdio::piped()).spawn().unwrap();
        let lines = BufReader::new(child.stdout.take().unwrap()).lines();
        Self(child, lines)
    }

    /// What follows `text` on the next line of the process's output that has it.
    pub fn after(&mut self, text: &str) -> String {
        self.1
            .find_map(|line| Some(line.unwrap().split_once(text)?.1.to_owned()))
            .expect("it has ended")
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).unwrap();
    }
}

pub struct Bank {
    pub url: String,
    _process: Process,
    pub folder: tempfile::TempDir,
}

impl Bank {
    /// Starts `bank serve`. It writes mail to `mail` in its folder, and `mail` does not exist yet.
    pub fn serve(service: &str) -> Self {
        Self::start("serve", "Listening on ", [("BANK_MAIL", "mail"), ("BANK_SERVICE", service)])
    }

    pub fn demo() -> Self {
        // It is killed, so its temporary folder has to be within one that the test removes.
        Self::start("demo", "The console is at ", [("TMPDIR", ".")])
    }

    fn start<const N: usize>(mode: &str, greeting: &str, variables: [(&str, &str); N]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let mut command = Command::new(program("bank"));
        command.args([mode, "127.0.0.1:0"]).current_dir(&folder).env_remove("DEWDROP_STORE");
        let mut process = Process::start(command.envs(variables));
        Self { url: process.after(greeting).replace("/console", ""), _process: process, folder }
    }

    pub async fn send(&self, command: &str, payload: Value) -> String {
        let request = client().post(format!("{}/v1/contexts/default/commands/{command}", self.url));
        let response = request
            .header("content-type", "application/json")
            .body(payload.to_string())
            .send()
            .await
            .unwrap();
        response.error_for_status().unwrap().text().await.unwrap()
    }

    pub async fn metrics(&self) -> String {
        client()
            .get(format!("{}/metrics", self.url))
            .bearer_auth(KEY)
            .send()
            .await
            .unwrap()
            .text()
            .await
            .unwrap()
    }
}

pub fn client() -> reqwest::Client {
    reqwest::Client::builder().no_proxy().build().unwrap()
}

pub async fn eventually(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let mut ticks = tokio::time::interval(Duration::from_millis(50));
    let waiting = async {
        while !condition().await {
            ticks.tick().await;
        }
    };
    tokio::time::timeout(Duration::from_secs(45), waiting).await.expect(what);
}
