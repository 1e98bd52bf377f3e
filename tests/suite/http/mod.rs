//! The gateway, over loopback.

mod access;
mod browser;
mod club;
mod console;
mod decisions;
mod deepstream;
mod example;
mod health;
mod identity;
mod keys;
mod limits;
mod memory;
mod openapi;
mod overload;
mod personal;
mod publishing;
mod refusals;
mod remote;
mod routes;
mod sessions;
mod shop;
mod synapse;
mod views;

use dewdrop::http::{Access, Gateway, axum};
use dewdrop::{Builder, Dewdrop};
use serde_json::Value;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpSocket, TcpStream};

use crate::support::scan;

const DEFAULT: &str = "/v1/contexts/default";
const SOCKET_BYTES: u32 = 128 << 10;
/// A second user of the default tenant. The first is `ada`, with the key `user`.
const BOB: (&str, &str) = ("x-api-key", "bob");

pub struct Served {
    url: String,
    client: reqwest::Client,
    /// `None` for a server in another process.
    task: Option<tokio::task::JoinHandle<()>>,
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
        let socket = TcpSocket::new_v4().unwrap();
        // Or else the kernel would keep megabytes for each reader who stalls.
        socket.set_send_buffer_size(SOCKET_BYTES).unwrap();
        socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
        let listener = socket.listen(1024).unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let task = tokio::spawn(async { axum::serve(listener, router).await.unwrap() });
        Self::at(url, Some(task))
    }

    fn at(url: String, task: Option<tokio::task::JoinHandle<()>>) -> Self {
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

    /// Sends a request on a socket that reads only when it is told to.
    async fn send(&self, line: &str, key: &str, body: &str) -> TcpStream {
        self.send_part(line, key, body, body.len()).await
    }

    /// The same, with only the start of a body of this length.
    async fn send_part(&self, line: &str, key: &str, start: &str, length: usize) -> TcpStream {
        let socket = TcpSocket::new_v4().unwrap();
        socket.set_recv_buffer_size(SOCKET_BYTES).unwrap();
        let mut socket = socket.connect(self.url[7..].parse().unwrap()).await.unwrap();
        let line = line.replace('~', DEFAULT);
        let rest = "host: test\r\ncontent-type: application/json";
        let head =
            format!("{line} HTTP/1.1\r\n{rest}\r\nx-api-key: {key}\r\ncontent-length: {length}");
        socket.write_all(format!("{head}\r\n\r\n{start}").as_bytes()).await.unwrap();
        socket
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
        self.task.iter().for_each(|task| task.abort());
    }
}

fn gateway(app: &Dewdrop) -> Gateway {
    Gateway::new(app.clone())
        .api_key("user", Access::tenant("default").user("ada"))
        .api_key("bob", Access::tenant("default").user("bob"))
        .api_key("admin", Access::admin())
}

async fn start() -> (Dewdrop, Served) {
    let app = scan("http::shop").start().await.unwrap();
    let served = Served::new(gateway(&app).router()).await;
    (app, served)
}

async fn start_club(builder: Builder) -> (Dewdrop, Served) {
    let app = club::provide(builder).0.start().await.unwrap();
    let served = Served::new(gateway(&app).router()).await;
    (app, served)
}

/// Reads a live stream up to `text`.
async fn until(stream: &mut reqwest::Response, text: &str) -> String {
    let mut read = String::new();
    let mut searched = 0;
    while !read[read.floor_char_boundary(searched)..].contains(text) {
        searched = read.len().saturating_sub(text.len());
        read += &String::from_utf8_lossy(
            &crate::support::in_time(stream.chunk()).await.unwrap().expect(&read),
        );
    }
    read
}
