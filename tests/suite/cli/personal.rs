//! `erase`, and what exports and copies do with keys.

use std::sync::Arc;

use dewdrop::__private::transfer;
use dewdrop_testkit::{Call, Fault, FaultyStore};
use serde_json::json;

use super::{dewdrop, import};
use crate::personal::members::{MEMBERS, name, names, roll, with_two};
use crate::personal::raw;
use crate::support::{Backend, assert_mentions};

on_every_url!(erase_reaches_a_running_node_and_a_copy_has_the_other_keys);

async fn erase_reaches_a_running_node_and_a_copy_has_the_other_keys(source: Backend) {
    let app = with_two(source.builder(MEMBERS)).await;
    assert_eq!(roll(&app).await, "Ann Bob");
    let keys = raw::secrets(&source).await;
    for had_key in [true, false] {
        let report = dewdrop(&source.url, &["--json", "erase", "a"]).await.values();
        assert_eq!(report, [json!({"hadKey": had_key})]);
        assert_eq!(roll(&app).await, "- Bob");
    }
    let bytes = raw::bytes_of(&source).await;
    assert_eq!(keys.iter().filter(|key| bytes.contains(*key)).count(), 1);
    let elsewhere = dewdrop(&source.url, &["erase", "b", "--stream-prefix", "acme"]).await;
    elsewhere.failed(1, &["has no personal values"]);
    app.shutdown().await.unwrap();

    let target = Backend::sqlite_file().await;
    let report = dewdrop(&source.url, &["copy", &target.url]).await.succeeded();
    assert_mentions(report, &["The keys of personal values are copied (1)"]);
    let app = target.start(MEMBERS).await;
    assert_eq!(roll(&app).await, "- Bob");
    app.erase("b").await.unwrap();
    assert_eq!(roll(&app).await, "- -");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn an_import_starts_no_application_until_it_has_its_keys_or_gives_them_up() {
    let source = Backend::sqlite_file().await;
    let app = with_two(source.builder(MEMBERS)).await;
    app.execute_command(name("c", "MARKED")).await.unwrap();
    let exported = dewdrop(&source.url, &["export"]).await;
    assert_mentions(&exported.error, &["none of their keys"]);
    let keys = raw::secrets(&source).await;
    assert!(!exported.out.contains("MARKED") && !keys.iter().any(|key| exported.out.contains(key)));
    app.erase("a").await.unwrap();

    let (target, keyless) = (Backend::sqlite_file().await, Backend::sqlite_file().await);
    // A program with a personal tag makes keys as soon as it starts.
    target.start("personal::searches").await.shutdown().await.unwrap();
    assert_eq!(raw::slots(&target, "hashKey").await.len(), 1);
    for store in [&target, &keyless] {
        assert_mentions(import(&store.url, &exported.out).await.succeeded(), &["copy-keys"]);
        assert_mentions(store.builder(MEMBERS).start().await.unwrap_err(), &["dewdrop copy-keys"]);
    }
    dewdrop(&source.url, &["copy-keys", &target.url]).await.succeeded();
    assert_eq!(roll(&target.start(MEMBERS).await).await, "- Bob MARKED");
    assert_mentions(dewdrop(&keyless.url, &["accept"]).await.succeeded(), &["without its keys"]);
    assert_mentions(keyless.builder(MEMBERS).check().await.unwrap(), &["missing key"]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn keys_move_to_a_store_of_their_own() {
    let (log, keys) = (Backend::sqlite_file().await, Backend::sqlite_file().await);
    with_two(log.builder(MEMBERS)).await.shutdown().await.unwrap();
    let secrets = raw::secrets(&log).await;
    let builder = || log.builder(MEMBERS).key_store(&keys.url);
    dewdrop(&log.url, &["copy-keys", &log.url, "--remove"]).await.failed(1, &["the same store"]);
    dewdrop(&log.url, &["copy-keys", &keys.url]).await.succeeded();
    assert_mentions(builder().start().await.unwrap_err(), &["still has a copy of the keys"]);
    let source = FaultyStore::around(log.open().await);
    source.inject(Call::WriteSlot, 1, Fault::LoseReply);
    let cut_short = transfer::copy_keys(&(Arc::new(source) as _), &keys.open().await, true).await;
    assert_mentions(cut_short.unwrap_err(), &["injected"]);
    let other = Backend::sqlite_file().await;
    dewdrop(&log.url, &["copy-keys", &other.url]).await.failed(1, &["being moved"]);
    dewdrop(&log.url, &["copy-keys", &keys.url, "--remove"]).await.succeeded();
    let bytes = raw::bytes_of(&log).await;
    assert!(!secrets.iter().any(|key| bytes.contains(key)));

    dewdrop(&log.url, &["erase", "a"]).await.failed(1, &["`key_store`"]);
    dewdrop(&log.url, &["erase", "a", "--key-store", &keys.url]).await.succeeded();
    let copy = Backend::sqlite_file().await;
    let report = dewdrop(&log.url, &["copy", &copy.url]).await.succeeded();
    assert_mentions(report, &["needs the same `key_store`"]);
    assert_eq!(roll(&builder().start().await.unwrap()).await, "- Bob");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_copy_seals_the_plain_values_from_before() {
    let (source, target) = (Backend::sqlite_file().await, Backend::sqlite_file().await);
    for member in ["a", "c"] {
        let payload = json!({"memberId": member, "name": "MARKED"}).to_string();
        source.write_raw(&format!("Member-{member}"), "Named", &payload, "{}").await;
    }
    with_two(source.builder(MEMBERS)).await.shutdown().await.unwrap();
    let wrong = Backend::sqlite_file().await;
    let failure = dewdrop(&source.url, &["copy", &wrong.url, "--seal", "Named.name=userId"]).await;
    assert!(!failure.failed(1, &["userId"]).contains("MARKED"));
    let mistyped = Backend::sqlite_file().await;
    let copy = ["copy", &mistyped.url, "--seal", "Named.nmae=memberId"];
    dewdrop(&source.url, &copy).await.failed(1, &["Named.nmae", "has found no plain value"]);
    let copy = ["copy", &target.url, "--seal", "Named.name=memberId"];
    assert_mentions(dewdrop(&source.url, &copy).await.succeeded(), &["in this run: 2"]);
    assert!(!raw::bytes_of(&target).await.contains("MARKED"));

    let app = target.start(MEMBERS).await;
    assert_eq!(names(&app, "a").await.unwrap(), "MARKED Ann");
    app.erase("a").await.unwrap();
    assert_eq!(names(&app, "a").await.unwrap(), "- -");
    assert_eq!(roll(&app).await, "- Bob MARKED");
}
