//! `streams`, `read` and `tail`, and what all commands share.

use serde_json::json;
use tokio::io::{AsyncBufReadExt, BufReader};

use super::{Ran, command, dewdrop, file_of, import, lines};
use crate::support::{Backend, assert_mentions};

on_every_url!(streams_and_events_are_shown);

async fn streams_and_events_are_shown(backend: Backend) {
    let url = &backend.url;
    import(url, lines(23)).await.succeeded();
    let listed = dewdrop(url, &["streams", "Bell-1"]).await.succeeded();
    assert_eq!(listed, "Bell-1  1\nBell-10  1\nBell-11  0\n");
    let listed = dewdrop(url, &["streams", "--limit", "1", "--json"]).await.values();
    assert_eq!(listed, [json!({ "stream": "Bell-0", "revision": 1 })]);

    let numbers = async |arguments: &[&str]| -> Vec<_> {
        let events = dewdrop(url, &[arguments, &["--json"]].concat()).await.values();
        events.iter().map(|event| event["data"]["n"].as_u64().unwrap()).collect()
    };
    assert_eq!(numbers(&["read", "Bell-2"]).await, [4, 5]);
    assert_eq!(numbers(&["read", "Bell-2", "--from", "1"]).await, [5]);
    assert_eq!(numbers(&["read", "Bell-2", "--limit", "1"]).await, [4]);
    assert_eq!(numbers(&["tail", "--no-follow", "-n", "3"]).await, [20, 21, 22]);
    assert_eq!(numbers(&["tail", "--no-follow", "--stream", "Bell-3"]).await, [6, 7]);
    assert!(numbers(&["tail", "--no-follow", "-n", "0"]).await.is_empty());
    dewdrop(url, &["read", "Bell"]).await.failed(1, &["\"Bell\" has no events"]);

    let mut tail = command(url, &["tail", "-n", "1"]).spawn().unwrap();
    let mut shown = BufReader::new(tail.stdout.take().unwrap()).lines();
    assert_mentions(shown.next_line().await.unwrap().unwrap(), &["Bell-11@0  Rang  {\"n\":22}"]);
    backend.write_raw("Bell-11", "Cracked", "\x1b[2J", "{}").await;
    assert_mentions(shown.next_line().await.unwrap().unwrap(), &["Bell-11@1  Cracked  \\u{1b}[2J"]);
}

async fn check_nothing_is_at(url: &str) {
    let readers: [&[&str]; 6] = [
        &["streams"],
        &["read", "A-1"],
        &["tail"],
        &["status"],
        &["export"],
        &["copy", "memory://"],
    ];
    for arguments in readers {
        dewdrop(url, arguments).await.failed(1, &["no Dewdrop store"]);
    }
}

#[tokio::test]
async fn reading_creates_no_sqlite_store() {
    let folder = tempfile::tempdir().unwrap();
    let empty = file_of("");
    check_nothing_is_at(&format!("sqlite://{}/data/app.db", folder.path().display())).await;
    assert_eq!(folder.path().read_dir().unwrap().count(), 0);
    check_nothing_is_at(&format!("sqlite://{}", empty.path().display())).await;
    assert_eq!(std::fs::read(&empty).unwrap(), b"");
}

#[cfg(feature = "postgres")]
#[tokio::test]
#[ignore = "needs a server in DEWDROP_TEST_POSTGRES_URL"]
async fn reading_creates_no_postgres_store() {
    check_nothing_is_at(&Backend::postgres().await.url).await;
}

#[tokio::test]
async fn mistakes_have_exit_codes_and_show_no_password() {
    let secret = "nowhere://ann:hunter2@db/app";
    dewdrop("", &["status"]).await.failed(2, &["--store", "DEWDROP_STORE"]);
    let in_environment = async |argument| {
        Ran::of(command("", &[argument]).env("DEWDROP_STORE", secret).output().await.unwrap())
    };
    let texts = [
        in_environment("--help").await.succeeded(),
        in_environment("status").await.failed(1, &["not a kind of store"]),
        dewdrop("", &[secret, "status"]).await.failed(2, &["nowhere://..."]),
        dewdrop("memory://", &["import", secret]).await.failed(1, &["cannot read"]),
        dewdrop("memory://", &["copy", secret, "--json"]).await.failed(1, &["{\"error\":"]),
    ];
    assert!(texts.iter().all(|text| !text.contains("hunter2")), "{texts:?}");
}
