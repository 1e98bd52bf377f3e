//! The console: the routes behind it, and its [`pages`] in a browser.

mod history;
mod letters;
mod library;
mod log;
mod overview;
mod pages;
mod processors;
mod sagas;

use std::time::{Duration, SystemTime};

use dewdrop::__private::{Clock, TestApp};
use dewdrop::{Builder, Dewdrop};
use serde_json::Value;

use self::library::Switches;
use super::{Answer, Served, gateway};
use crate::processor::brisk;
use crate::support::{Backend, eventually};

/// A node, and its console.
struct Console {
    app: Dewdrop,
    served: Served,
    switches: Switches,
}

impl Console {
    async fn start(builder: Builder) -> Self {
        let switches = Switches::default();
        let app = builder.provide(switches.clone()).start().await.unwrap();
        Self { served: Served::new(gateway(&app).router()).await, app, switches }
    }

    async fn on(backend: &Backend) -> Self {
        Self::start(library(backend)).await
    }

    /// `line` is a method, and a path within the default tenant.
    async fn send(&self, line: &str) -> Answer {
        self.served.admin(&line.replacen(' ', " /admin/tenants/default/", 1), "").await
    }

    async fn get(&self, path: &str) -> Value {
        self.send(&format!("GET {path}")).await.ok().json()
    }

    async fn processor(&self, name: &str) -> Value {
        named(&self.get("processors").await["items"], name).clone()
    }

    async fn caught_up(&self, name: &str) {
        self.app.processor(name).unwrap().caught_up().await.unwrap();
    }

    /// Waits until the overview has this verdict, with a finding that starts with `text`.
    async fn finds(&self, verdict: &str, text: &str) -> Value {
        let mut found = None;
        eventually(async || {
            let overview = self.get("overview").await;
            let is_it = |one: &&Value| one["text"].as_str().unwrap().starts_with(text);
            found = overview["findings"].as_array().unwrap().iter().find(is_it).cloned();
            found.is_some() && overview["verdict"] == verdict
        })
        .await;
        found.unwrap()
    }

    async fn is_well(&self) {
        let is_empty = |findings: &Value| findings.as_array().unwrap().is_empty();
        eventually(async || is_empty(&self.get("overview").await["findings"])).await;
        assert_eq!(self.get("overview").await["verdict"], "ok");
    }
}

fn library(backend: &Backend) -> Builder {
    brisk(backend.builder("http::console::library"))
}

/// 2030-01-01T00:00:00Z, and this many seconds.
fn at(seconds: u64) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_secs(1_893_456_000 + seconds)
}

fn with_clock(builder: Builder) -> (Builder, Clock) {
    let clock = Clock::manual(at(0));
    (TestApp::with_clock(builder, clock.clone()), clock)
}

#[track_caller]
fn named<'a>(items: &'a Value, name: &str) -> &'a Value {
    items.as_array().unwrap().iter().find(|item| item["name"] == name).expect(name)
}

/// One field of each item.
fn each(items: &Value, field: &str) -> Value {
    items.as_array().unwrap().iter().map(|item| item[field].clone()).collect()
}
