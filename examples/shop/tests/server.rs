//! Runs the shop as a process, and talks to it over HTTP.

#![cfg(unix)]

use std::io::{BufRead, BufReader, Lines, Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::{Duration, Instant};

use dewdrop::Uuid;
use dewdrop::serde_json::{self, Value, json};

struct Shop {
    process: Child,
    output: Lines<BufReader<ChildStdout>>,
    address: String,
}

impl Shop {
    fn start(folder: &Path) -> Self {
        let mut process = Command::new(env!("CARGO_BIN_EXE_shop"))
            .current_dir(folder)
            .env("SHOP_ADDRESS", "127.0.0.1:0")
            .env_remove("DEWDROP_STORE")
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        let mut output = BufReader::new(process.stdout.take().unwrap()).lines();
        let address = output.next().unwrap().unwrap().replace("Listening on http://", "");
        Self { process, output, address }
    }

    /// Sends a request's head. `request` is a method and a path, and each header ends its own line.
    fn begin(&self, request: &str, headers: &str, length: usize) -> TcpStream {
        let mut connection = TcpStream::connect(&self.address).unwrap();
        let head = format!(
            "{request} HTTP/1.1\r\nHost: shop\r\nConnection: close\r\n{headers}\
             Content-Type: application/json\r\nContent-Length: {length}\r\n\r\n"
        );
        connection.write_all(head.as_bytes()).unwrap();
        connection
    }

    fn call_with(&self, request: &str, headers: &str, body: &Value) -> (u16, String) {
        let body = if body.is_null() { String::new() } else { body.to_string() };
        finish(self.begin(request, headers, body.len()), &body)
    }

    fn call(&self, request: &str, body: &Value) -> (u16, String) {
        self.call_with(request, "", body)
    }

    fn get(&self, path: &str) -> Value {
        serde_json::from_str(&self.call(&format!("GET {path}"), &Value::Null).1).unwrap()
    }
}

impl Drop for Shop {
    fn drop(&mut self) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
    }
}

/// Sends a request's body, and gives the status and the body of the answer.
fn finish(mut connection: TcpStream, body: &str) -> (u16, String) {
    connection.write_all(body.as_bytes()).unwrap();
    let mut answer = String::new();
    connection.read_to_string(&mut answer).unwrap();
    (answer[9..12].parse().unwrap(), answer.split_once("\r\n\r\n").unwrap().1.to_owned())
}

fn eventually(mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(30);
    while !holds() {
        assert!(Instant::now() < deadline, "the condition never came true");
        std::thread::yield_now();
    }
}

fn order_of(customer: Uuid, sku: &str, quantity: u32) -> Value {
    json!({ "customerId": customer, "lines": [{ "sku": sku, "quantity": quantity, "unitPrice": "4.50" }] })
}

#[test]
fn each_refusal_has_its_status() {
    let folder = tempfile::tempdir().unwrap();
    let shop = Shop::start(folder.path());
    let (customer, order) = (Uuid::now_v7(), format!("/orders/{}", Uuid::now_v7()));
    let (place, pay) = (format!("PUT {order}"), format!("POST {order}/payment"));
    let error = |status, text: &str| (status, json!({ "error": text }).to_string());

    assert_eq!(shop.call(&pay, &json!({ "amount": "9.00" })).0, 404);
    assert_eq!(
        shop.call(&place, &order_of(customer, "tea", 0)),
        error(400, "lines[0].quantity: must be at least 1 and at most 1000")
    );
    assert_eq!(shop.call(&place, &order_of(customer, "tea", 2)).0, 201);
    assert_eq!(shop.call(&place, &order_of(customer, "tea", 2)).0, 409);
    assert_eq!(shop.call(&pay, &json!({ "amount": "8" })), error(422, "the order's total is 9.00"));
    for _ in 0..2 {
        let paid = shop.call_with(&pay, "Idempotency-Key: once\r\n", &json!({ "amount": "9.00" }));
        assert_eq!(paid.0, 204);
    }
    assert_eq!(
        shop.call(&format!("POST {order}/cancellation"), &Value::Null),
        error(409, "the order is paid already")
    );
    assert_eq!(shop.get(&order)["status"], "paid");
    for query in ["limit=0", "after=00"] {
        let list = format!("GET /customers/{customer}/orders?{query}");
        assert_eq!(shop.call(&list, &Value::Null).0, 400);
    }
}

#[test]
fn a_cursor_leads_through_the_orders_and_the_audit_page_escapes_text() {
    let folder = tempfile::tempdir().unwrap();
    let shop = Shop::start(folder.path());
    let (customer, orders) = (Uuid::now_v7(), [Uuid::now_v7(), Uuid::now_v7()]);
    for id in orders {
        let order = order_of(customer, "<b>", 1);
        assert_eq!(shop.call_with(&format!("PUT /orders/{id}"), "X-User: <i>\r\n", &order).0, 201);
    }

    let list = format!("/customers/{customer}/orders?limit=1");
    let first = shop.get(&list);
    let second = shop.get(&format!("{list}&after={}", first["next"].as_str().unwrap()));
    assert_eq!(first["items"][0]["orderId"], json!(orders[1]));
    assert_eq!(
        (&second["items"][0]["orderId"], &second["next"]),
        (&json!(orders[0]), &Value::Null)
    );

    let (_, page) = shop.call(&format!("GET /orders/{}/audit", orders[0]), &Value::Null);
    assert!(page.contains("<td>&lt;i&gt;<td>OrderPlaced") && page.contains("&lt;b&gt;"), "{page}");
}

#[test]
fn a_closed_account_frees_its_address() {
    let folder = tempfile::tempdir().unwrap();
    let shop = Shop::start(folder.path());
    let [ann, bob] = [(); 2].map(|()| format!("/customers/{}", Uuid::now_v7()));
    let address = json!({ "email": "ann@example.org" });

    assert_eq!(shop.call(&format!("PUT {ann}"), &address).0, 201);
    assert_eq!(shop.get(&ann), address);
    assert_eq!(shop.call(&format!("PUT {bob}"), &address).0, 409);
    assert_eq!(shop.call(&format!("DELETE {ann}"), &Value::Null).0, 202);
    assert_eq!(shop.call(&format!("GET {ann}"), &Value::Null).0, 404);
    eventually(|| shop.call(&format!("PUT {bob}"), &address).0 == 201);
}

#[test]
fn a_request_under_way_outlasts_the_stop_signal_and_a_restart() {
    let folder = tempfile::tempdir().unwrap();
    let mut shop = Shop::start(folder.path());
    let order = format!("/orders/{}", Uuid::now_v7());
    let body = order_of(Uuid::now_v7(), "tea", 2).to_string();
    let mut connection =
        shop.begin(&format!("PUT {order}"), "Expect: 100-continue\r\n", body.len());
    let mut go_on = *b"HTTP/1.1 100 Continue\r\n\r\n";
    connection.read_exact(&mut go_on).unwrap();

    let terminate = format!("kill -TERM {}", shop.process.id());
    assert!(Command::new("sh").args(["-c", &terminate]).status().unwrap().success());
    eventually(|| TcpStream::connect(&shop.address).is_err());
    assert_eq!(finish(connection, &body).0, 201);
    assert_eq!(shop.output.next().unwrap().unwrap(), "Stopped");
    assert!(shop.process.wait().unwrap().success());

    assert_eq!(Shop::start(folder.path()).get(&order)["total"], "9.00");
}
