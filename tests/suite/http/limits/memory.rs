//! Each route that takes or gives data, at its limit, with the content that costs most.

use dewdrop::http::axum::{Router, routing::post};
use futures_util::future::join_all;
use serde_json::json;
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;

use super::Server;
use crate::http::{BOB, DEFAULT, Served, until};
use crate::support::eventually;

const MIB: usize = 1 << 20;
/// The default of `max_memory`, in MiB.
const ALL_REQUESTS: usize = 640;

/// `template` with each `@` replaced by as many of `item` as bring the whole to `bytes`.
fn filled(template: &str, item: impl Fn(usize) -> String, bytes: usize) -> String {
    let share = (bytes - template.len()) / template.matches('@').count();
    let mut items = item(0);
    for next in (1..).map(item) {
        if items.len() + next.len() >= share {
            break;
        }
        items.extend([",", &next]);
    }
    template.replace('@', &items)
}

fn objects(_: usize) -> String {
    r#"{"":0}"#.to_owned()
}

fn members(number: usize) -> String {
    format!("\"{number:x}\":0")
}

/// Reads an answer without keeping it, and gives its status and its size.
async fn drain(served: &Served, line: &str, headers: &[(&str, &str)], body: &str) -> (u16, usize) {
    let mut response = served.open(line, headers, body).await;
    let mut size = 0;
    while let Some(chunk) = response.chunk().await.unwrap() {
        size += chunk.len();
    }
    (response.status().as_u16(), size)
}

/// Sends a request alone, and then from a crowd of two users. Each gets `status`, or is refused for
/// lack of room or time. Alone, it may take `alone` MiB.
async fn check(
    server: &Server,
    line: &str,
    kind: &str,
    body: &str,
    status: u16,
    alone: usize,
    crowd: usize,
) {
    let what = format!("{line} with {:?}", &body[..body.len().min(30)]);
    let call = async |caller: usize| {
        let key = if line.contains("admin") || line.contains("handlers") {
            "admin"
        } else {
            ["user", "bob"][caller % 2]
        };
        drain(&server.served, line, &[("x-api-key", key), ("content-type", kind)], body).await
    };
    let one = server
        .growth(async {
            let (given, size) = call(0).await;
            assert!(given == status && size < 35 * MIB, "{what}: {given}, {size} bytes");
        })
        .await;
    let all = server
        .growth(async {
            let statuses: Vec<_> =
                join_all((0..crowd).map(call)).await.iter().map(|one| one.0).collect();
            let is_expected = |given: &u16| [status, 408, 503, 504].contains(given);
            assert!(
                statuses.contains(&status) && statuses.iter().all(is_expected),
                "{what}: {statuses:?}"
            );
        })
        .await;
    println!("{what}: {one} MiB alone, {all} MiB for {crowd}");
    assert!(one <= alone && all <= ALL_REQUESTS, "{what}: {one} MiB alone, {all} MiB for {crowd}");
}

const JSON: &str = "application/json";

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the cap on memory that .ci/run sets"]
async fn bodies_for_deepstreams_routes() {
    let item = |fields: &str| format!(r#"{{"body":[{{"topic":{fields}}}]}}"#);
    let write = r#""record","action":"write","recordName":"r""#;
    let path = format!(r#"{{"topic":{write},"data":1,"path":"{}"}}"#, "[9999]".repeat(32));
    for (line, body, status) in [
        ("POST /api/auth", filled(r#"{"a":[@]}"#, objects, MIB), 400),
        ("POST /api/auth", filled("{@}", members, MIB), 400),
        ("POST /api", filled(r#"{"body":[@]}"#, objects, MIB), 400),
        ("POST /api", filled(r#"{"body":[{@}],@}"#, members, MIB), 400),
        (
            "POST /api",
            filled(
                &item(r#""presence","action":"query"}],"authData":{"a":[@]},"b":[{"#),
                objects,
                MIB,
            ),
            400,
        ),
        (
            "POST /api",
            filled(&item(r#""presence","action":"query","names":[@]"#), |_| "\"\"".into(), MIB),
            400,
        ),
        (
            "POST /api",
            filled(&item(r#""event","action":"emit","eventName":"e","data":[@]"#), objects, MIB),
            200,
        ),
        ("POST /api", filled(&item(&format!(r#"{write},"data":{{@}}"#)), members, MIB), 200),
        ("POST /api", filled(r#"{"body":[@]}"#, |_| path.clone(), 27_000), 200),
    ] {
        check(&Server::start().await, line, JSON, &body, status, 16, 30).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the cap on memory that .ci/run sets"]
async fn bodies_for_synapses_routes() {
    let body = 4 * MIB;
    let knock = format!(
        r#"{{"name":"Knocked","payload":{{"content":[{}]}}}}"#,
        vec![objects(0); 600].join(",")
    );
    let noted = filled(r#"{"name":"Rang","metaData":{@}}"#, members, 4300);
    for (line, body, status, alone) in [
        (
            "POST ~/commands",
            filled(r#"{"name":"Award","payload":"w","metaData":{"a":[@]}}"#, objects, body),
            400,
            32,
        ),
        ("POST ~/queries", filled(r#"{"name":"Payments","metaData":{@}}"#, members, body), 400, 32),
        (
            "POST ~/queries",
            filled(r#"{"name":"Payments","routingKey":[@]}"#, objects, body),
            400,
            32,
        ),
        ("POST ~/queries", filled(r#"{"name":"Payments",@}"#, members, body), 200, 32),
        ("POST ~/queries/Count", filled("[@]", objects, body), 200, 32),
        ("POST ~/queries/Count", format!("\"{}\"", "\u{7f}".repeat(body - 2)), 400, 64),
        ("POST ~/events", filled("[@]", |_| "0".into(), body), 400, 32),
        ("POST ~/events", filled("[@]", |_| noted.clone(), body), 200, 32),
        ("POST ~/events/Rang", filled("[@]", objects, body), 200, 32),
        // A type that takes any JSON: too much of it, and then almost too much.
        ("POST ~/commands/Jot", filled(r#"{"wallet":"w","content":[@]}"#, objects, body), 400, 64),
        (
            "POST ~/commands/Jot",
            filled(r#"{"wallet":"w","content":[@]}"#, objects, 380_000),
            200,
            144,
        ),
        ("POST ~/events", filled("[@]", |_| knock.clone(), 300_000), 200, 144),
        (
            "POST ~/handlers/events",
            filled(r#"{"names":[@]}"#, |_| "\"\"".into(), 256 << 10),
            400,
            16,
        ),
    ] {
        check(&Server::start().await, line, JSON, &body, status, alone, 12).await;
    }
}

/// Stores events of 4 MiB that grow to six times that as JSON.
async fn store_escapes(served: &Served, count: usize) {
    let headers = [("content-type", "text/plain"), ("axoniq-aggregateid", "x")];
    for _ in 0..count {
        served.with("POST ~/events/Rang", &headers, "\u{1}".repeat(4 * MIB)).await.ok();
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the cap on memory that .ci/run sets"]
async fn answers_for_users() {
    let escapes = async || ([("content-type", "text/plain")], "\u{1}".repeat(4 * MIB));
    let remote = Served::new(Router::new().route("/", post(escapes))).await;
    let server = Server::calling(&remote.url).await;
    let served = &server.served;
    served
        .admin("POST ~/handlers/queries", json!({ "names": ["Far"], "endpoint": remote.url }))
        .await
        .ok();
    store_escapes(served, 16).await;
    let record = |action| json!({ "topic": "record", "action": action, "recordName": "r" });
    let mut write = record("write");
    write["data"] = json!(["x".repeat(MIB - 200)]);
    served.call("POST /api", json!({ "body": [write] })).await.ok();
    for (line, body, alone, crowd) in [
        ("GET ~/aggregate/x/events", String::new(), 96, 8),
        ("POST /api", json!({ "body": vec![record("read"); 1000] }).to_string(), 96, 8),
        ("POST ~/queries/Text", json!({ "length": 8 * MIB, "seed": 0 }).to_string(), 64, 100),
        ("POST ~/queries", json!({ "name": "Far" }).to_string(), 64, 12),
    ] {
        check(&server, line, JSON, &body, 200, alone, crowd).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the cap on memory that .ci/run sets"]
async fn answers_for_admins() {
    let server = Server::start().await;
    let served = &server.served;
    let admin = "/admin/tenants/default";
    let event = json!({ "name": "Rang", "metaData": { "k": "\u{1}".repeat(60_000) } });
    for _ in 0..6 {
        served.call("POST ~/events", json!(vec![&event; 10])).await.ok();
    }
    for _ in 0..40 {
        served
            .call("POST ~/events/Knocked", json!({ "content": "x".repeat(4 * MIB - 20) }))
            .await
            .ok();
    }
    let failing = async || {
        let all = served.admin(&format!("GET {admin}/processors"), "").await.json()["items"].take();
        all.as_array().unwrap().iter().find(|one| one["name"] == "Failing").unwrap()["deadLetters"]
            == 40
    };
    eventually(failing).await;
    for route in [
        "events",
        "events?search=rang",
        "streams",
        "correlations/x",
        "dead-letters/Failing",
        "overview",
    ] {
        check(&server, &format!("GET {admin}/{route}"), JSON, "", 200, 64, 6).await;
    }
    let page = served.admin(&format!("GET {admin}/events?search=rang"), "").await.json();
    assert!(page["items"].as_array().unwrap().len() < 50 && page["next"].is_string());
}

/// Opens streams, and reads only their first bytes.
async fn stall(served: &Served, lines: impl Iterator<Item = String>) -> Vec<TcpStream> {
    let mut sockets = Vec::new();
    for line in lines {
        let mut socket = served.send(&line, "user", "").await;
        let mut status = [0; 12];
        socket.read_exact(&mut status).await.unwrap();
        assert_eq!(String::from_utf8_lossy(&status), "HTTP/1.1 200");
        sockets.push(socket);
    }
    sockets
}

/// Returns once each has been sent the start of an item that begins with `start`.
async fn until_each_has(sockets: &[TcpStream], start: &str) {
    for socket in sockets {
        let mut bytes = vec![0; 4000];
        eventually(async || {
            let count = socket.peek(&mut bytes).await.unwrap();
            String::from_utf8_lossy(&bytes[..count]).contains(start)
        })
        .await;
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the cap on memory that .ci/run sets"]
async fn a_thousand_stalled_readers_of_events() {
    for (count, bytes) in [(3, 4 * MIB), (2000, 1000)] {
        let server = Server::start().await;
        let served = &server.served;
        let event = json!({ "name": "Rang", "payload": "\u{1}".repeat(bytes) });
        // The allocator keeps tens of MiB for the store's threads once they have read events of this
        // size, whoever they were for. That is left out.
        if count == 3 {
            store_escapes(served, 1).await;
            join_all((0..24).map(|_| served.admin("GET /admin/tenants/default/streams", ""))).await;
        }
        let growth = server.growth(async {
            let mut sockets = stall(served, (0..500).map(|_| "GET ~/live/events".to_owned())).await;
            if count == 3 {
                store_escapes(served, count).await;
            }
            for _ in 0..count / 500 {
                served.call("POST ~/events", json!(vec![&event; 500])).await.ok();
            }
            // These read from the store, and not all at one place.
            let lines = (0..500).map(|n| format!("GET ~/live/events?after={}", n % 2));
            sockets.extend(stall(served, lines).await);
            until_each_has(&sockets, "data: ").await;
            served.call("POST ~/events/Last", "0").await.ok();
            until(&mut served.open("GET ~/live/events?after=0", &[BOB], "").await, "\"Last\"")
                .await;
        });
        let growth = growth.await;
        println!("1,000 readers of {count} events of {bytes} bytes: {growth} MiB");
        assert!(growth <= 256, "{growth} MiB");
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the cap on memory that .ci/run sets"]
async fn a_thousand_stalled_readers_of_answers() {
    let server = Server::start().await;
    let growth = server.growth(async {
        let line = |n| {
            let query =
                json!({ "length": 5 * MIB, "seed": n / 50 }).to_string().replace('"', "%22");
            format!("GET {DEFAULT}/live/queries/Text?payload={query}")
        };
        let sockets = stall(&server.served, (0..1000).map(line)).await;
        until_each_has(&sockets, "data: ").await;
    });
    let growth = growth.await;
    println!("1,000 readers of 20 answers of 5 MiB: {growth} MiB");
    assert!(growth <= 256, "{growth} MiB");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the cap on memory that .ci/run sets"]
async fn streams_with_the_largest_requests_take_several_places() {
    let server = Server::start().await;
    let query = filled("[@]", objects, 20_000).replace('"', "%22");
    let line = format!("GET ~/live/queries/Count?payload={query}");
    let mut streams = Vec::new();
    while let Ok(stream) = server.served.open(&line, &[], "").await.error_for_status() {
        streams.push(stream);
    }
    assert!((10..50).contains(&streams.len()), "{} streams are open", streams.len());
}
