//! Settings from a file and from variables.

use std::time::Duration;

use dewdrop::{Builder, Error, ProcessorOptions};

use crate::processor::Script;
use crate::support::{assert_mentions, scan};

const FILE: &str = "# Zürich\nlease = \"9s\"  \naggregate_cache = 5_000\n\n[processors.mail]\nsegments = 3\nretry_delay = \"2s\"\n";

fn builder() -> Builder {
    scan("bank").scan("suite::processor::mail").provide(Script::default())
}

async fn settings(builder: Builder, file: impl AsRef<[u8]>) -> Result<String, Error> {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("dewdrop.toml");
    std::fs::write(&path, file).unwrap();
    let app = builder.config_file(path).start().await?;
    let segments = app.processor("mail")?.status().await?.segments().len();
    Ok(format!("{}# {segments} segments", app.settings()))
}

#[tokio::test]
async fn a_file_reads_the_same_however_it_was_saved() {
    let clean = settings(builder(), FILE).await.unwrap();
    assert_mentions(
        &clean,
        &["lease = \"9s\"", "aggregate_cache = 5000", "poll_interval = \"200ms\"", "# 3 segments"],
    );
    let windows = format!("\u{feff}{}", FILE.replace('\n', "\r\n"));
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(bytes).collect::<Vec<_>>()
    };
    for file in [
        windows.clone().into_bytes(),
        FILE.replace('\n', "\r").into_bytes(),
        utf16(&windows, u16::to_le_bytes),
        utf16(&windows, u16::to_be_bytes),
        utf16(FILE, u16::to_le_bytes),
        clean.clone().into_bytes(),
    ] {
        assert_eq!(settings(builder(), file).await.unwrap(), clean);
    }
    assert_mentions(
        settings(builder(), b"\n# Z\xfcrich").await.unwrap_err(),
        &["line 2 is not UTF-8"],
    );
    assert_mentions(settings(builder(), vec![b'#'; 2 << 20]).await.unwrap_err(), &["larger than"]);
}

#[tokio::test]
async fn a_mistake_names_its_place_and_the_nearest_key() {
    for (file, parts) in [
        ("\npol_interval = \"1s\"", ["dewdrop.toml, line 2", "the nearest is `poll_interval`"]),
        ("lease =\u{a0}\"5s\"", ["line 1", "no-break"]),
        ("\nlease = “5s”", ["line 2", "curly quotes"]),
        (r#"store = "sqlite://C:\data\app.db""#, ["line 1", "single quotes"]),
        (r#"store = "sqlite://temp\new.db""#, ["line 1", "single quotes"]),
        ("lease = 5", ["line 1", "`lease` takes a time"]),
        ("command_queue = 0", ["line 1", "from 1 to"]),
        ("[processors.mial]\nretry = 1", ["no processor \"mial\"", "`mail`"]),
        ("[processors.mail]\nsegment = 1", ["line 2", "`segments`"]),
        ("[processors]\nmail = 1", ["line 2", "a table of keys"]),
        ("[aggregates.Account]\nsnapshot_every = 5", ["Account", "cannot be stored"]),
        ("store = \"postgres://u:hunter2@db", ["line 1", "not TOML"]),
    ] {
        let error = settings(builder(), file).await.unwrap_err();
        assert!(!error.to_string().contains("hunter2"));
        assert_mentions(error, &parts);
    }
    assert_mentions(
        builder().config_file("missing.toml").start().await.unwrap_err(),
        &["missing.toml"],
    );
}

#[tokio::test]
async fn the_printed_settings_hold_no_password() {
    for url in [
        "postgres://u:hunter2@db/x?schema=s",
        "postgres://db/x?password=hunter2",
        "esdb://u:a?hunter2@db",
    ] {
        // `tenant_stores` supplies the stores, so the URL is never opened.
        let builder =
            Builder::default().scan("suite::bank").store(url).tenant_stores(|_| "memory://");
        let printed = builder.start().await.unwrap().settings();
        assert!(printed.starts_with("store = ") && !printed.contains("hunter2"), "{printed}");
    }
}

#[tokio::test]
#[ignore = "needs a parent test, which starts it"]
async fn worker() {
    let builder = builder()
        .wait_timeout(Duration::from_secs(7))
        .processor("mail", ProcessorOptions::new().retry(4));
    let outcome = match std::env::var_os("DEWDROP_TEST_NO_FILE") {
        Some(_) => builder.start().await.map(|app| app.settings()),
        None => settings(builder, FILE).await,
    };
    println!("{}", outcome.unwrap_or_else(|error| error.to_string()));
}

fn with_variables(variables: &[(&str, &str)]) -> String {
    let mut worker = std::process::Command::new(std::env::current_exe().unwrap());
    worker.args(["config::sources::worker", "--exact", "--ignored", "--nocapture"]);
    let variables = variables.iter().map(|(name, value)| (format!("DEWDROP_{name}"), value));
    String::from_utf8(worker.envs(variables).output().unwrap().stdout).unwrap()
}

#[test]
fn the_builder_wins_over_variables_and_those_over_the_file() {
    let variables = [
        ("LEASE", " 8s "),
        ("WAIT_TIMEOUT", "1s"),
        ("PROCESSORS__MAIL__SEGMENTS", "2"),
        ("PROCESSORS__MAIL__RETRY", "9"),
    ];
    let expected = [
        "lease = \"8s\"",
        "wait_timeout = \"7s\"",
        "aggregate_cache = 5000",
        "retry = 4",
        "# 2 segments",
    ];
    assert_mentions(with_variables(&variables), &expected);
    assert_mentions(
        with_variables(&[("RUN_PROCESSORS", "maybe")]),
        &["DEWDROP_RUN_PROCESSORS: ", "`true` or `false`"],
    );
    assert_mentions(
        with_variables(&[("SERVICE_HOST", "x")]),
        &["DEWDROP_SERVICE_HOST: there is no key"],
    );
    assert_mentions(
        with_variables(&[("SERVICE_HOST", "x"), ("TEST_NO_FILE", "1")]),
        &["lease = \"6s\""],
    );
    assert_mentions(
        with_variables(&[("STOER", "x"), ("TEST_NO_FILE", "1")]),
        &["the nearest is `STORE`"],
    );
}
