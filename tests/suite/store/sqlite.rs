//! The SQLite file itself, and other processes on it.

use std::sync::Arc;
use std::time::SystemTime;

use dewdrop::prelude::*;
use dewdrop::store::{Append, EventData};
use futures_util::future::join_all;

use crate::bank::*;
use crate::support::process::Worker;
use crate::support::{Backend, assert_mentions, eventually, scan};

#[tokio::test]
async fn missing_folders_are_made_and_the_file_is_durable() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("new folder/ünï/bank.db");
    let app = scan("bank").store(format!("sqlite://{}", path.display())).start().await.unwrap();
    open_with(&app, "a", 1).await;
    app.shutdown().await.unwrap();
    assert!(
        !path.with_extension("db-wal").exists(),
        "after a shutdown the one file holds everything"
    );
    let file = rusqlite::Connection::open(&path).unwrap();
    let text = |sql| file.query_row(sql, [], |row| row.get::<_, String>(0)).unwrap();
    assert_eq!(
        (text("PRAGMA journal_mode"), text("SELECT data ->> 'owner' FROM dewdrop_events")),
        ("wal".into(), "Ada".into())
    );
}

#[tokio::test]
async fn a_file_that_cannot_be_used_is_left_as_it_is() {
    let folder = tempfile::tempdir().unwrap();
    let notes = folder.path().join("notes.txt");
    let newer = folder.path().join("newer.db");
    std::fs::write(&notes, "not a database, but somebody's notes\n".repeat(40)).unwrap();
    let schema = "CREATE TABLE dewdrop_schema (version); INSERT INTO dewdrop_schema VALUES (99)";
    rusqlite::Connection::open(&newer).unwrap().execute_batch(schema).unwrap();
    for (path, cause) in [(&notes, "not a database"), (&newer, "schema version 99")] {
        let before = std::fs::read(path).unwrap();
        let error =
            scan("bank").store(format!("sqlite://{}", path.display())).start().await.unwrap_err();
        assert_mentions(error, &[path.to_str().unwrap(), cause]);
        assert_eq!(std::fs::read(path).unwrap(), before);
    }
    for path in [folder.path().to_owned(), notes.join("below.db")] {
        let error =
            scan("bank").store(format!("sqlite://{}", path.display())).start().await.unwrap_err();
        assert_mentions(error, &[path.to_str().unwrap()]);
    }
}

#[tokio::test]
async fn damaged_rows_are_errors() {
    for (damage, cause) in [
        ("DELETE FROM dewdrop_events WHERE revision = 1", "lacks revision 1"),
        ("UPDATE dewdrop_events SET id = 'short'", "SQLite"),
        ("UPDATE dewdrop_events SET time = 'noon'", "SQLite"),
        ("UPDATE dewdrop_events SET metadata = '{\"eventVersion\":'", "metadata is damaged"),
    ] {
        let backend = Backend::sqlite_file().await;
        let app = backend.start("bank").await;
        open_with(&app, "a", 1).await;
        app.execute_command(deposit("a", 1)).await.unwrap();
        rusqlite::Connection::open(&backend.url["sqlite://".len()..])
            .unwrap()
            .execute_batch(damage)
            .unwrap();
        assert_mentions(app.load::<Account>("a").await.unwrap_err(), &["Account-a", cause]);
    }
}

#[read_model]
#[stream(name = "Other")]
#[derive(Default)]
struct Others;

#[tokio::test]
async fn a_damaged_row_stops_only_the_models_that_need_it() {
    let backend = Backend::sqlite_file().await;
    backend.write_raw("Other-1", "Noted", "{}", "{}").await;
    open_with(&backend.start("bank").await, "a", 1).await;
    let file = rusqlite::Connection::open(&backend.url["sqlite://".len()..]).unwrap();
    file.execute_batch("UPDATE dewdrop_events SET id = 'short' WHERE position = 1").unwrap();
    let app = backend.builder("bank").register::<Others>().start().await.unwrap();
    eventually(async || {
        app.execute_query(Balance("a".into())).await.is_ok_and(|balance| balance == Some(1))
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn nodes_can_create_one_file_at_once() {
    let backend = Backend::sqlite_file().await;
    let nodes = join_all((0..8).map(|_| backend.start("bank"))).await;
    let opened = join_all(nodes.iter().map(|node| node.execute_command(open("a")))).await;
    assert_eq!(
        opened
            .iter()
            .filter(|outcome| matches!(outcome, Err(CommandError::AlreadyExists { .. })))
            .count(),
        7
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn fifty_tasks_checkpoints_and_a_second_process_never_meet_a_lock() {
    let backend = Backend::sqlite_file().await;
    let app = backend.start("bank").await;
    let store = backend.open().await;
    let mut worker = Worker::start(&backend.url, None);
    worker.wait_for(10).await;
    let tasks = join_all((0..50).map(async |task| {
        let id = format!("mine{task}");
        open_with(&app, &id, 1).await;
        for _ in 0..9 {
            app.execute_command(deposit(&id, 1)).await.unwrap();
        }
    }));
    let checkpoints = async {
        let mut version = None;
        for _ in 0..50 {
            version = Some(store.write_slot("checkpoint", "view", version, b"1").await.unwrap());
        }
    };
    tokio::join!(tasks, checkpoints);
    let report = worker.finish().await;
    assert_eq!(report.failures, Vec::<String>::new());
    assert_eq!(report.view.get("mine49"), Some(&10));
    eventually(async || app.execute_query(AllBalances).await.unwrap() == report.view).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn every_acknowledged_command_survives_kill_9() {
    crate::support::process::check_kills(&Backend::sqlite_file().await).await;
}

#[tokio::test(flavor = "multi_thread")]
#[cfg(target_os = "linux")]
async fn a_full_disk_is_a_clear_error_until_there_is_room() {
    let backend = Backend::sqlite_file().await;
    let mut worker = Worker::start(&backend.url, Some(400_000));
    assert_mentions(
        worker.wait_for_failure().await,
        &["nothing was stored", "check that the disk has room"],
    );
    worker.make_room();
    worker.wait_for(100).await;
    crate::support::process::assert_stored_once(&backend, &worker.finish().await.acknowledged)
        .await;
}

/// Where most events match, a replay scans the table instead of an index, a stretch at a time.
#[tokio::test(flavor = "multi_thread")]
async fn a_replay_finds_every_event_whether_they_are_dense_or_rare() {
    let backend = Backend::sqlite_file().await;
    let app = backend.start("bank").await;
    open_with(&app, "a", 1).await;
    let store = backend.open().await;
    let foreign = |_| EventData::new(Uuid::new_v4(), "Other", SystemTime::now(), b"{}", b"{}");
    for (own, others) in [(4200, 9000), (3, 100), (4200, 4096)] {
        let deposits = vec![deposited("a", 1); own];
        app.append::<Account>("a", ExpectedRevision::Any, deposits).await.unwrap();
        let others =
            Append::new("Other-1", ExpectedRevision::Any, (0..others).map(foreign).collect());
        store.append(Arc::new(others)).await.unwrap();
    }
    app.execute_command(deposit("a", 1)).await.unwrap();
    assert_eq!(balance(&backend.start("bank").await, "a").await, Some(8405));
}
