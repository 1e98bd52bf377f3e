//! Dewdrop's own parsers, on seeded random input. Record paths are fuzzed in the gateway's tests,
//! and import lines in those of the `dewdrop` command.

use dewdrop::prelude::*;

use crate::bank::{Account, Deposited, deposit, open};
use crate::support::{Backend, assert_mentions, scan};

/// `count` texts of up to eight parts.
pub fn rubbish(count: usize, parts: &[&str]) -> Vec<String> {
    let mut random = fastrand::Rng::with_seed(12);
    (0..count)
        .map(|_| (0..random.usize(..9)).map(|_| parts[random.usize(..parts.len())]).collect())
        .collect()
}

#[tokio::test]
async fn a_store_url_opens_or_is_refused_without_its_password() {
    // No generated URL can lead outside this folder, or to any server but the one below, which
    // hangs up.
    let folder = tempfile::tempdir().unwrap();
    let server = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = server.local_addr().unwrap();
    tokio::spawn(async move { while server.accept().await.is_ok() {} });
    let parts = [
        "&",
        "=",
        "%",
        "%00",
        "%zz",
        "é",
        "\0",
        "\n",
        " ",
        "#",
        "?",
        "a",
        "-1",
        "99999999999999999999",
        "schema=",
        "sslmode=",
        "pool_size=",
        "connect_timeout=",
    ];
    for tail in rubbish(150, &parts) {
        let file = format!("sqlite://{}/a", folder.path().display());
        for head in [
            file,
            "memory:".into(),
            format!("postgres://ada:hunter2@{address}/db?"),
            "ada:hunter2@".into(),
        ] {
            match dewdrop::store::open(&format!("{head}{tail}")).await {
                Ok(store) => assert_eq!(store.head().await.unwrap(), Position::START),
                Err(error) => assert!(
                    !format!("{error} {error:?}").contains("hunter2"),
                    "{head}{tail}: {error}"
                ),
            }
        }
    }
}

#[tokio::test]
async fn any_id_names_a_stream_of_its_own_or_is_refused() {
    let app = Backend::memory().await.start("bank").await;
    let ids: std::collections::BTreeSet<_> =
        rubbish(500, &["-", "_", "$", ".", "/", "a", "A", "é", "\0", "\n", " ", "%", "'"])
            .into_iter()
            .collect();
    for id in ids {
        match app.execute_command(open(&id)).await {
            Ok(_) => assert_eq!(app.load::<Account>(&*id).await.unwrap().unwrap().account_id, id),
            Err(error) => assert!(id.is_empty() || id.contains('\0'), "{id:?}: {error}"),
        }
    }
}

#[tokio::test]
async fn any_stored_metadata_is_read_or_names_its_stream() {
    let backend = Backend::memory().await;
    let app = backend.start("bank").await;
    let parts = [
        r#""eventVersion":"#,
        r#""correlationId":"#,
        r#""contentType":"#,
        r#""commitId":"#,
        ",",
        "1",
        "-1",
        "1e999",
        r#""1""#,
        r#""\ud800""#,
        "null",
        "[",
        "}",
        "é",
    ];
    for (index, inside) in rubbish(400, &parts).into_iter().enumerate() {
        let id = format!("a{index}");
        let mut events = app.subscribe::<Deposited>();
        let stream = format!("Account-{id}");
        let payload = format!(r#"{{"accountId":"{id}","amount":5}}"#);
        app.execute_command(open(&id)).await.unwrap();
        backend.write_raw(&stream, "Deposited", &payload, &format!("{{{inside}}}")).await;
        match app.execute_command(deposit(&id, 1)).await {
            Ok(receipt) => {
                assert_eq!(*receipt.reply(), 6);
                assert!(events.next().await.unwrap().is_ok());
            }
            Err(error) => assert_mentions(error, &[&stream]),
        }
    }
}

#[tokio::test]
async fn any_duration_is_taken_or_names_its_key() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let huge = ["18446744073709551615s", "500000000000y", "0s", "1ns"].map(String::from);
    for text in rubbish(60, &["0", "1", "99999999999", "s", "ms", "y", " ", "-", ".", "é"])
        .into_iter()
        .chain(huge)
    {
        for key in
            ["lease", "poll_interval", "wait_timeout", "handler_timeout", "idempotency_lifetime"]
        {
            std::fs::write(&file, format!("{key} = \"{text}\"")).unwrap();
            match scan("bank").config_file(file.path()).start().await {
                Ok(app) => {
                    app.execute_command(open("a")).idempotency_key("k").await.unwrap();
                    app.shutdown().await.unwrap();
                }
                Err(error) => assert_mentions(error, &[key]),
            }
        }
    }
}
