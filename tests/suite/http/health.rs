//! When a node says that it is ready.

use std::io::{Seek, SeekFrom, Write};

use serde_json::json;

use super::limits::Server;
use super::{Served, club, start_club};
use crate::support::{Backend, eventually, scan};

on_every_store!(a_sound_store_is_ready_and_keeps_nothing_of_the_probes);

async fn readiness(served: &Served) -> u16 {
    served.call("GET /health/ready", "").await.status
}

async fn a_sound_store_is_ready_and_keeps_nothing_of_the_probes(backend: Backend) {
    let (_, first) = start_club(backend.builder(club::MODULE)).await;
    let (_, second) = start_club(backend.builder(club::MODULE)).await;
    let probes = (0..40).map(|n| readiness([&first, &second][n % 2]));
    assert_eq!(futures_util::future::join_all(probes).await, [200; 40]);
    assert!(backend.open().await.list_slots("confirmation", "", 1).await.unwrap().is_empty());
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_node_is_not_ready_while_its_disk_is_full() {
    let server = Server::start().await;
    assert_eq!(readiness(&server.served).await, 200);
    server.limit("--fsize=2000000:unlimited");
    let jot = json!({ "wallet": "w", "content": "x".repeat(300_000) });
    eventually(async || server.served.call("POST ~/commands/Jot", &jot).await.status == 503).await;
    assert_eq!(readiness(&server.served).await, 503);
    assert_eq!(server.served.call("GET /health/live", "").await.status, 200);
    // No command comes to a node that is not ready, so it has to find out by itself.
    server.limit("--fsize=unlimited");
    assert_eq!(readiness(&server.served).await, 200);
}

#[tokio::test]
async fn a_node_is_not_ready_once_its_file_is_damaged() {
    // A large file's damage is found by the call that meets it.
    for (tenants, events, bytes) in [(false, 200, 1000), (true, 200, 1000), (false, 12, 1 << 20)] {
        let folder = tempfile::tempdir().unwrap();
        let name = if tenants { "{tenant}" } else { "default" };
        let start = || {
            let builder =
                scan(club::MODULE).store(format!("sqlite://{}/{name}.db", folder.path().display()));
            start_club(if tenants { builder.tenants(["default"]) } else { builder })
        };
        let (app, served) = start().await;
        for _ in 0..events {
            served
                .call("POST ~/commands/Jot", json!({ "wallet": "w", "content": "x".repeat(bytes) }))
                .await
                .ok();
        }
        app.shutdown().await.unwrap();
        let (_app, served) = start().await;
        served.call("POST ~/queries/Payments", "").await.ok();
        assert_eq!(readiness(&served).await, 200);

        let mut file =
            std::fs::File::options().write(true).open(folder.path().join("default.db")).unwrap();
        file.seek(SeekFrom::Start(file.metadata().unwrap().len() / 8192 * 4096)).unwrap();
        file.write_all(&[0xff; 4 * 4096]).unwrap();
        if bytes > 1000 {
            assert_eq!(served.call("GET ~/aggregate/w/events", "").await.status, 503);
        }
        eventually(async || readiness(&served).await == 503).await;
    }
}
