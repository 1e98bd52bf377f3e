//! What someone sees who reads a store's bytes.

use dewdrop::store::Slot;
use serde_json::Value;

use crate::support::Backend;

/// The kinds of slot that may hold a personal value or a key.
const KINDS: [&str; 5] = ["snapshot", "personalKey", "personalSubject", "erasures", "hashKey"];

/// SQLite's files, a dump of PostgreSQL's schema, or else the events and slots.
pub async fn bytes_of(backend: &Backend) -> String {
    if let Some(path) = backend.url.strip_prefix("sqlite://") {
        // Closing a file would release the locks that SQLite holds on it in this process.
        let mut cat = tokio::process::Command::new("cat");
        let output = cat.args([path.to_owned(), format!("{path}-wal")]).output().await.unwrap();
        assert!(output.stdout.starts_with(b"SQLite"));
        return String::from_utf8_lossy(&output.stdout).into_owned();
    }
    if let Some((url, schema)) = backend.url.split_once("schema=") {
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/../scripts/postgres");
        let url = url.trim_end_matches(['?', '&']);
        let mut dump = tokio::process::Command::new(script);
        dump.args(["tool", "pg_dump", "--data-only", "--schema", schema, url]);
        let output = dump.env("PGOPTIONS", "-c bytea_output=escape").output().await.unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        return String::from_utf8(output.stdout).unwrap();
    }
    let mut bytes = Vec::new();
    for event in backend.log().await {
        bytes.extend([event.data.payload(), event.data.metadata()].concat());
    }
    for kind in KINDS {
        bytes.extend(slots(backend, kind).await.into_iter().flat_map(|slot| slot.data));
    }
    String::from_utf8_lossy(&bytes).into_owned()
}

pub async fn slots(backend: &Backend, kind: &str) -> Vec<Slot> {
    backend.open().await.list_slots(kind, "", 10_000).await.unwrap()
}

/// The keys that are not erased, as they are stored.
pub async fn secrets(backend: &Backend) -> Vec<String> {
    let secret = |slot: Slot| {
        let key: Value = serde_json::from_slice(&slot.data).unwrap();
        key["secret"].as_str().map(str::to_owned)
    };
    slots(backend, "personalKey").await.into_iter().filter_map(secret).collect()
}

/// The payloads of the events that record erasures.
pub async fn erasures(backend: &Backend) -> Vec<Value> {
    let log = backend.log().await;
    let own = log.iter().filter(|event| event.data.event_type() == "dewdrop:SubjectErased");
    own.map(|event| serde_json::from_slice(event.data.payload()).unwrap()).collect()
}
