//! How SQLite's files are named, backed up and kept small, and what happens when they vanish.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use crate::bank::*;
use crate::processor::Script;
use crate::sql_model::tables::{rows, with_model};
use crate::support::{Backend, assert_mentions, eventually, scan};

fn path_of(backend: &Backend) -> &Path {
    Path::new(&backend.url["sqlite://".len()..])
}

#[tokio::test]
async fn urls_are_read_as_sqlx_reads_them() {
    let folder = tempfile::tempdir().unwrap();
    let root = folder.path().display();
    for (url, file) in [
        (format!("sqlite:{root}/a.db"), "a.db"),
        (format!("SQLite://{root}/b.db?mode=rwc&cache=shared"), "b.db"),
        (format!("sqlite://{root}/my%20data/c%3F.db"), "my data/c?.db"),
        (format!("sqlite://{root}/100%.db"), "100%.db"),
    ] {
        open_with(&scan("bank").store(&url).start().await.unwrap(), "a", 1).await;
        assert!(folder.path().join(file).is_file(), "{url}");
    }
    let existing = scan("bank").store(format!("sqlite:{root}/a.db?mode=rw")).start().await.unwrap();
    assert_eq!(balance(&existing, "a").await, Some(1));
    let missing = scan("bank").store(format!("sqlite:{root}/missing.db?mode=rw")).start().await;
    assert_mentions(missing.unwrap_err(), &["does not exist"]);

    for url in ["sqlite::memory:", "sqlite://:memory:", "sqlite:unused.db?mode=memory"] {
        let app = with_model(scan("bank").store(url), url, "ledger", &Script::default());
        let app =
            app.tenants(["one", "two", "three", "four"]).active_tenants(1).start().await.unwrap();
        for (name, amount) in app.tenants().iter().zip(1..) {
            open_with(&app.tenant(name).unwrap(), "a", amount).await;
        }
        assert_eq!(rows(&app.tenant("four").unwrap(), url).await.unwrap(), "a1");
        assert_mentions(app.settings(), &[url]);
    }
}

#[tokio::test]
async fn a_file_under_a_literal_name_is_still_found() {
    let folder = tempfile::tempdir().unwrap();
    let root = folder.path().display();
    let literal =
        scan("bank").store(format!("sqlite://{root}/my%2520bank.db")).start().await.unwrap();
    open_with(&literal, "a", 7).await;
    assert!(folder.path().join("my%20bank.db").is_file());
    let app = scan("bank").store(format!("sqlite://{root}/my%20bank.db")).start().await.unwrap();
    assert_eq!(balance(&app, "a").await, Some(7));
}

#[cfg(feature = "cli")]
#[tokio::test]
async fn a_tilde_is_the_home_folder_unless_a_file_has_that_name() {
    let home = tempfile::tempdir().unwrap();
    let work = tempfile::tempdir().unwrap();
    std::fs::create_dir(work.path().join("~")).unwrap();
    std::fs::write(work.path().join("~/old.db"), "").unwrap();
    for name in ["new.db", "old.db"] {
        let mut import = crate::cli::command(&format!("sqlite://~/{name}"), &["import", "-"]);
        assert!(
            import
                .env("HOME", home.path())
                .current_dir(&work)
                .output()
                .await
                .unwrap()
                .status
                .success()
        );
    }
    assert!(home.path().join("new.db").is_file() && !home.path().join("old.db").exists());
    assert_ne!(work.path().join("~/old.db").metadata().unwrap().len(), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn vacuum_into_backs_up_an_application_under_load() {
    let backend = Backend::sqlite_file().await;
    let backup = Backend::sqlite_file().await;
    let script = Script::default();
    let start = |on: &Backend| with_model(on.builder("bank"), &on.url, "ledger", &script).start();
    let app = start(&backend).await.unwrap();
    let is_done = AtomicBool::new(false);
    open_with(&app, "a", 1).await;
    crate::processor::store(&app, "a", vec![1; 20_000]).await;
    let load = async {
        while !is_done.load(SeqCst) {
            app.execute_command(deposit("a", 1)).await.unwrap();
        }
    };
    let copy = async {
        eventually(async || balance(&app, "a").await > Some(20_020)).await;
        let from = path_of(&backend).to_owned();
        let to = path_of(&backup).display().to_string();
        let vacuum = move || rusqlite::Connection::open(from)?.execute("VACUUM INTO ?1", [to]);
        tokio::task::spawn_blocking(vacuum).await.unwrap().unwrap();
        is_done.store(true, SeqCst);
    };
    crate::support::in_time(async { tokio::join!(load, copy) }).await;

    let restored = start(&backup).await.unwrap();
    let total = *restored.execute_command(deposit("a", 1)).await.unwrap().reply();
    assert!(total > 20_021 && total as usize + 1 == backup.log().await.len());
    assert_eq!(rows(&restored, &backup.url).await.unwrap(), format!("a{total}"));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_write_ahead_log_shrinks_once_a_long_reader_has_gone() {
    let backend = Backend::sqlite_file().await;
    let store = backend.open().await;
    let wal = path_of(&backend).with_extension("db-wal");
    let reader = rusqlite::Connection::open(path_of(&backend)).unwrap();
    reader.execute_batch("BEGIN").unwrap();
    reader.query_row("SELECT count(*) FROM dewdrop_slots", [], |_| Ok(())).unwrap();
    let mut version = None;
    for round in 0..120 {
        version =
            Some(store.write_slot("kind", "key", version, &vec![round; 1 << 20]).await.unwrap());
    }
    assert!(wal.metadata().unwrap().len() > 100 << 20);
    drop(reader);
    eventually(async || wal.metadata().unwrap().len() < 1 << 20).await;
    assert_eq!(store.read_slot("kind", "key").await.unwrap().unwrap().data[0], 119);
}

#[cfg(unix)]
#[tokio::test(flavor = "multi_thread")]
async fn nothing_is_acknowledged_into_a_file_that_is_no_longer_there() {
    let remove: fn(&Path) = |path| std::fs::remove_file(path).unwrap();
    let remove_wal: fn(&Path) = |path| std::fs::remove_file(path.with_extension("db-wal")).unwrap();
    let remove_shm: fn(&Path) = |path| std::fs::remove_file(path.with_extension("db-shm")).unwrap();
    let empty: fn(&Path) = |path| std::fs::write(path, "").unwrap();
    let replace: fn(&Path) = |path| {
        std::fs::copy(path, path.with_extension("new")).unwrap();
        std::fs::rename(path.with_extension("new"), path).unwrap();
    };
    for (mishap, what) in [
        (remove, "deleted"),
        // A connection that opens meanwhile makes these anew, and they then count as replaced.
        (remove_wal, "while it was in use"),
        (remove_shm, "while it was in use"),
        (empty, "emptied"),
        (replace, "replaced"),
    ] {
        let backend = Backend::sqlite_file().await;
        let app = backend.start("bank").await;
        open_with(&app, "a", 1).await;
        mishap(path_of(&backend));
        // The `-wal` and `-shm` files are checked less often than the database file. Until the
        // check, commits still reach the database.
        if ["db-wal", "db-shm"].iter().any(|end| !path_of(&backend).with_extension(end).exists()) {
            eventually(async || app.execute_command(deposit("a", 1)).await.is_err()).await;
        }
        assert_mentions(
            app.execute_command(deposit("a", 1)).await.unwrap_err(),
            &["test.db", what],
        );
        assert_mentions(app.execute_query(AllBalances).await.unwrap_err(), &[what, "restart"]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_known_tenants_file_is_never_made_afresh() {
    let folder = tempfile::tempdir().unwrap();
    let url = format!("sqlite://{}/{{tenant}}.db", folder.path().display());
    let file = |name| folder.path().join(format!("{name}.db"));
    let names = ["deleted", "emptied", "kept"];
    let start = async |names: &[&str]| {
        scan("bank").store(&url).tenants(names.to_vec()).start().await.unwrap()
    };
    let app = start(&names).await;
    for name in names {
        open_with(&app.tenant(name).unwrap(), "a", 1).await;
    }
    app.shutdown().await.unwrap();
    std::fs::rename(file("deleted"), file("backup")).unwrap();
    std::fs::write(file("emptied"), "").unwrap();

    let app = start(&["deleted", "emptied", "kept", "new"]).await;
    for name in ["deleted", "emptied"] {
        let error = app.tenant(name).unwrap().execute_command(open("a")).await.unwrap_err();
        assert_mentions(error, &[name, "has existed", "backup", "destroy_tenant"]);
    }
    assert!(!file("deleted").exists());
    assert_eq!(balance(&app.tenant("kept").unwrap(), "a").await, Some(1));
    open_with(&app.tenant("new").unwrap(), "a", 1).await;

    std::fs::rename(file("backup"), file("deleted")).unwrap();
    assert_eq!(balance(&app.tenant("deleted").unwrap(), "a").await, Some(1));
    app.destroy_tenant("emptied").await.unwrap();
    app.create_tenant("emptied").await.unwrap();
    open_with(&app.tenant("emptied").unwrap(), "a", 1).await;

    std::fs::remove_file(file("_system")).unwrap();
    assert_mentions(app.create_tenant("late").await.unwrap_err(), &["_system.db", "deleted"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn nor_is_that_of_a_tenant_that_is_idle_or_that_format_1_lists() {
    let folder = tempfile::tempdir().unwrap();
    let url = format!("sqlite://{}/{{tenant}}.db", folder.path().display());
    let system = dewdrop::store::open(url.replace("{tenant}", "_system")).await.unwrap();
    system
        .write_slot("tenants", "all", None, br#"{"old":{"name":"old","isDeleted":false}}"#)
        .await
        .unwrap();
    let names: Vec<_> = (0..8).map(|number| format!("t{number}")).collect();
    let app =
        scan("bank").store(&url).tenants(names.clone()).active_tenants(1).start().await.unwrap();
    assert_mentions(
        app.tenant("old").unwrap().execute_command(open("a")).await.unwrap_err(),
        &["has existed"],
    );

    let first = app.tenant("t0").unwrap();
    let file = folder.path().join("t0.db");
    open_with(&first, "a", 1).await;
    // The first tenant's write-ahead log goes once calls to the others have closed its store.
    eventually(async || {
        for name in &names[1..] {
            app.tenant(name).unwrap().load::<Account>("a").await.unwrap();
        }
        !file.with_extension("db-wal").exists()
    })
    .await;
    std::fs::remove_file(&file).unwrap();
    assert_mentions(first.execute_command(deposit("a", 1)).await.unwrap_err(), &["t0.db"]);
    assert!(!file.exists());
}
