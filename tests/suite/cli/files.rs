//! `export` and `import`.

use std::process::Stdio;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use dewdrop::store::{Append, EventData};
use dewdrop::{ExpectedRevision, Position, Uuid};
use tokio::io::AsyncWriteExt;

use super::{Ran, command, dewdrop, export, file_of, import, lines};
use crate::support::{Backend, assert_mentions, eventually};

const TIME: &str = "\"2024-05-01T12:00:00.000000Z\"";

on_every_url!(an_export_comes_back_byte_for_byte, an_import_goes_on_only_from_its_own_beginning);

async fn an_export_comes_back_byte_for_byte(target: Backend) {
    let source = Backend::sqlite_file().await;
    let store = source.open().await;
    let deep = "[".repeat(500) + &"]".repeat(500);
    let payloads: [&[u8]; 10] = [
        br#"{"b": 1.10, "a":123456789012345678901234567890,"a":"\ud800\u0000"}"#,
        b"\xff\x00\x81binary",
        b"",
        b"null",
        b" {} ",
        b"{\r\n\t\"a\": 1\n}",
        b"plain \x1b[2J\0text",
        "\"\u{9b}2J \u{202e} é\"".as_bytes(),
        br#""text""#,
        deep.as_bytes(),
    ];
    let second = Duration::from_micros(1_000_001);
    let times = [UNIX_EPOCH - second, UNIX_EPOCH, UNIX_EPOCH + second * 1_700_000_000];
    for (n, payload) in payloads.into_iter().enumerate() {
        let event =
            EventData::new(Uuid::new_v4(), "É\"\x07", times[n % 3], payload, br#"{ "user":"u" }"#);
        let append = Append::new(format!("A-\n{}", n % 4 / 2), ExpectedRevision::Any, vec![event]);
        store.append(Arc::new(append)).await.unwrap();
    }
    let first = export(&source.url).await;
    assert_mentions(import(&target.url, &first).await.succeeded(), &["Imported 10 events."]);
    assert_eq!(export(&target.url).await, first);
    let kept = async |backend: &Backend| -> Vec<_> {
        let log = backend.log().await.into_iter();
        log.map(|event| (event.stream, event.revision, event.data)).collect()
    };
    assert_eq!(kept(&target).await, kept(&source).await);
    // Which also shows that nothing is printed raw.
    assert_eq!(
        dewdrop(&target.url, &["tail", "--no-follow"]).await.succeeded().lines().count(),
        10
    );
}

async fn an_import_goes_on_only_from_its_own_beginning(target: Backend) {
    import(&target.url, lines(5)).await.succeeded();
    let other = lines(9).replace(r#""n":3"#, r#""n":0"#);
    import(&target.url, other)
        .await
        .failed(1, &["other events", "number 4", "nothing was written"]);
    assert_mentions(import(&target.url, lines(9)).await.succeeded(), &["4 events, after the 5"]);
    assert_mentions(import(&target.url, lines(9)).await.succeeded(), &["0 events"]);
    assert_eq!(export(&target.url).await, lines(9));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_killed_import_is_finished_by_the_next() {
    let target = Backend::sqlite_file().await;
    let all = lines(12_000);
    let store = target.open().await;
    let file = file_of(&all);
    let mut child =
        command(&target.url, &["import", file.path().to_str().unwrap()]).spawn().unwrap();
    eventually(async || store.head().await.unwrap() > Position::START).await;
    child.kill().await.unwrap();
    assert_mentions(import(&target.url, &all).await.succeeded(), &["already there"]);
    assert!(export(&target.url).await == all);
    assert_eq!(dewdrop(&target.url, &["streams"]).await.succeeded().lines().count(), 3000);

    let mut reader = command(&target.url, &["export"]).spawn().unwrap();
    drop(reader.stdout.take());
    Ran::of(reader.wait_with_output().await.unwrap()).succeeded();
}

#[tokio::test]
async fn files_are_read_as_people_save_them() {
    let plain = lines(3).replace("Rang", "Läutete🔔");
    let loose = format!("\u{feff}\r\n{}  \r\n", plain.replace('\n', "\r\n\r\n"));
    let utf16 = |bytes: fn(u16) -> [u8; 2]| loose.encode_utf16().flat_map(bytes).collect();
    let unended = plain.trim_end().into();
    for content in
        [loose.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes), unended]
    {
        let target = Backend::sqlite_file().await;
        let mut child =
            command(&target.url, &["import", "-"]).stdin(Stdio::piped()).spawn().unwrap();
        child.stdin.take().unwrap().write_all(&content).await.unwrap();
        Ran::of(child.wait_with_output().await.unwrap()).succeeded();
        assert_eq!(export(&target.url).await, plain);
    }
}

#[tokio::test]
async fn times_are_read_as_other_programs_write_them() {
    let times = [
        "1714564800000000",
        r#""2024-05-01T14:00:00+02:00""#,
        r#""2024-05-01 12:00:00Z""#,
        r#""2024-05-01 14:00:00+02""#,
        r#""2024-05-01T06:30:00.000-0530""#,
        r#""2024-05-01 12:00:00.000000 UTC""#,
        r#""2024-05-01t12:00:00.0000000z""#,
        r#""2024-05-01T12:00Z""#,
    ];
    let target = Backend::sqlite_file().await;
    let plain = lines(times.len() as u128);
    let varied: String =
        plain.lines().zip(times).map(|(line, time)| line.replace(TIME, time) + "\n").collect();
    import(&target.url, varied).await.succeeded();
    assert_eq!(export(&target.url).await, plain);
}

#[tokio::test]
async fn a_repeated_id_is_found_however_far_apart_its_lines_are() {
    let all = lines(270_000);
    let again = all.lines().nth(1000).unwrap();
    let ran = import("memory://", format!("{all}{again}\n{}", lines(1))).await;
    ran.failed(1, &["line 270001: ", "repeated from line 1001", "nothing was written"]);
}

#[tokio::test]
async fn no_application_starts_on_an_unfinished_import_until_it_is_finished_or_accepted() {
    for finish in [true, false] {
        let target = Backend::sqlite_file().await;
        target.open().await;
        let file = rusqlite::Connection::open(&target.url["sqlite://".len()..]).unwrap();
        let fault = "CREATE TRIGGER fault AFTER INSERT ON dewdrop_events WHEN new.position > 2500 \
                     BEGIN SELECT raise(FAIL, 'no room'); END";
        file.execute_batch(fault).unwrap();
        import(&target.url, lines(3000)).await.failed(1, &["no room"]);
        file.execute_batch("DROP TRIGGER fault").unwrap();
        import(&target.url, "").await.succeeded();
        let error = target.builder("bank").start().await.unwrap_err();
        assert_mentions(error, &["unfinished import", "dewdrop accept"]);
        let ran = match finish {
            true => import(&target.url, lines(3000)).await,
            false => dewdrop(&target.url, &["accept"]).await,
        };
        assert_mentions(ran.succeeded(), &[if finish { "952 events" } else { "is accepted" }]);
        target.start("bank").await;
    }
}

#[tokio::test]
async fn a_bad_line_is_named_before_anything_is_written() {
    let target = Backend::sqlite_file().await;
    let good = lines(1);
    let cases = [
        (good[..40].to_owned(), "EOF"),
        ("[]".to_owned(), "not a JSON object"),
        (good.replace('\n', ","), "one whole event"),
        (lines(2).replace('\n', "\r"), "CR alone"),
        (good.replace("\"type\"", "\"kind\u{9b}\""), "unknown field"),
        (good.replace("Bell-0", ""), "`stream`"),
        (good.replace("Bell-0", "$$Bell-0"), "reserved"),
        (good.replace("2024-05", "2024-13"), "`time`"),
        (good.replace("2024-05", "24-05"), "year first"),
        (good.replace("2024-05-01", "01/05/2024"), "year first"),
        (good.replace(".000000Z", ""), "ambiguous without its zone"),
        (good.replace(TIME, "1714564800"), "ambiguous"),
        (good.replace(TIME, "1714564800000"), "ambiguous"),
        (good.replace(TIME, "1714564800000000000"), "ambiguous"),
        (good.replace(TIME, "1714564800.5"), "ambiguous"),
        (good.clone(), "is repeated from line 1"),
        (good.replace(r#""data":{"n":0}"#, r#""dataHex":"f""#), "hexadecimal"),
        (good.replace(r#""data":{"n":0},"#, ""), "none of `data`"),
        (good.replace(r#""n":0"#, &format!(r#""n":"{}""#, "x".repeat(4 << 20))), "the limit is"),
    ];
    for (bad, problem) in cases {
        let ran = import(&target.url, format!("{good}\n{bad}")).await;
        ran.failed(1, &["line 3: ", problem, "nothing was written"]);
    }
    import(&target.url, [lines(2500).as_bytes(), b"\xff"].concat())
        .await
        .failed(1, &["line 2501: ", "UTF-8"]);
    let broken =
        lines(2).encode_utf16().chain([0xdc00]).flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    import(&target.url, broken).await.failed(1, &["line 3: ", "UTF-16"]);
    dewdrop(&target.url, &["status"]).await.failed(1, &["does not exist"]);
}

#[tokio::test]
async fn a_damaged_line_is_imported_or_reported_by_its_number() {
    let line = super::lines(1);
    let mut random = fastrand::Rng::with_seed(5);
    for rubbish in
        crate::config::fuzz::rubbish(60, &["\"", "\\", "{", "[", ",", "9999999999", "-", "é", "\0"])
    {
        let backend = crate::support::Backend::sqlite_file().await;
        let at = random.usize(1..line.len());
        let ran = super::import(&backend.url, [&line[..at], &rubbish, &line[at..]].concat()).await;
        if ran.code == Some(0) {
            assert_eq!(backend.log().await.len(), 1);
        } else {
            ran.failed(1, &["line 1"]);
        }
    }
}
