//! The gateway, over loopback.

mod access;
mod admin;
mod deepstream;
mod limits;
mod remote;
mod shop;
mod synapse;

use dewdrop::Dewdrop;
use dewdrop::http::{Access, Gateway, axum};
use serde_json::Value;

use crate::support::scan;

const DEFAULT: &str = "/v1/contexts/default";

pub struct Served {
    url: String,
    client: reqwest::Client,
    task: tokio::task::JoinHandle<()>,
}

pub struct Answer {
    status: u16,
    headers: reqwest::header::HeaderMap,
    text: String,
}

impl Answer {
    #[track_caller]
    fn json(&self) -> Value {
        serde_json::from_str(&self.text).expect(&self.text)
    }

    #[track_caller]
    fn ok(self) -> Self {
        assert_eq!(self.status, 200, "{}", self.text);
        self
    }
}

impl Served {
    async fn new(router: axum::Router) -> Self {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let task = tokio::spawn(async { axum::serve(listener, router).await.unwrap() });
        Self {
            url,
            client: reqwest::Client::builder().no_proxy().tls_certs_only([]).build().unwrap(),
            task,
        }
    }

    /// `line` is a method and a path, in which `~` is the default context. The key is `user`.
    async fn open(
        &self,
        line: &str,
        headers: &[(&str, &str)],
        body: impl ToString,
    ) -> reqwest::Response {
        let (method, path) = line.split_once(' ').unwrap();
        let mut request = self.client.request(
            method.parse().unwrap(),
            format!("{}{}", self.url, path.replace('~', DEFAULT)),
        );
        let defaults = [("content-type", "application/json"), ("x-api-key", "user")];
        for (name, value) in defaults
            .iter()
            .filter(|default| headers.iter().all(|given| given.0 != default.0))
            .chain(headers)
        {
            request = request.header(*name, *value);
        }
        request.body(body.to_string()).send().await.unwrap()
    }

    async fn with(&self, line: &str, headers: &[(&str, &str)], body: impl ToString) -> Answer {
        let response = self.open(line, headers, body).await;
        Answer {
            status: response.status().as_u16(),
            headers: response.headers().clone(),
            text: response.text().await.unwrap(),
        }
    }

    async fn call(&self, line: &str, body: impl ToString) -> Answer {
        self.with(line, &[], body).await
    }

    async fn admin(&self, line: &str, body: impl ToString) -> Answer {
        self.with(line, &[("x-api-key", "admin")], body).await
    }
}

impl Drop for Served {
    fn drop(&mut self) {
        self.task.abort();
    }
}

fn gateway(app: &Dewdrop) -> Gateway {
    Gateway::new(app.clone())
        .api_key("user", Access::tenant("default").user("ada"))
        .api_key("admin", Access::admin())
}

async fn start() -> (Dewdrop, Served) {
    let app = scan("http").start().await.unwrap();
    let served = Served::new(gateway(&app).router()).await;
    (app, served)
}

/// Reads a live stream up to `text`.
async fn until(stream: &mut reqwest::Response, text: &str) -> String {
    let mut read = String::new();
    while !read.contains(text) {
        read += &String::from_utf8_lossy(
            &crate::support::in_time(stream.chunk()).await.unwrap().expect(&read),
        );
    }
    read
}
