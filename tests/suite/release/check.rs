//! `Builder::check`, on what an earlier release has stored.

use std::time::{Duration, SystemTime};

use dewdrop::prelude::*;
use dewdrop::store::{Append, EventData};
use dewdrop::{CheckProblem, CheckReport, ErrorKind};
use dewdrop_testkit::{Call, Fault, FaultyStore};

use super::{release, settle, start};
use crate::support::{Backend, Journal, Log, assert_mentions, scan};

on_every_store!(
    the_program_that_wrote_a_store_reads_it,
    each_problem_has_a_count_a_first_example_and_a_remedy,
    what_has_no_owner_is_reported_unless_it_is_retired,
);

macro_rules! program {
    (
        $name:ident, { $($placed:tt)* }, { $($command:tt)* }, { $($state:tt)* },
        $deadline:literal, $key:literal
    ) => {
        pub mod $name {
            use super::*;

            #[event]
            pub struct Placed { pub order: u32, $($placed)* }

            #[command]
            pub struct Place { #[aggregate_id] pub order: u32, $($command)* }

            #[aggregate]
            #[derive(Default)]
            pub struct Basket { #[aggregate_id] order: u32 }

            #[aggregate]
            impl Basket {
                #[command_handler]
                fn place(&self, _: &Place, journal: Inject<Journal>) -> Option<Placed> {
                    journal.note("a handler has run");
                    None
                }
            }

            #[saga]
            #[derive(Default)]
            pub struct Order { $($state)* }

            #[saga]
            impl Order {
                #[saga_event_handler(init, association_property = order, association_key = $key)]
                fn placed(&mut self, _: &Placed, saga: &mut SagaContext) {
                    saga.schedule_deadline($deadline, Duration::from_secs(86_400));
                }

                #[deadline_handler(name = $deadline)]
                fn late(&mut self) {}
            }

            #[event_processor]
            #[derive(Default)]
            pub struct Mail;

            #[event_processor]
            impl Mail {
                #[event_handler(retry = 0)]
                fn placed(&self, event: &Placed) -> Result<(), &'static str> {
                    if event.order == 2 { Err("bounced") } else { Ok(()) }
                }
            }
        }
    };
}

program!(
    old,
    { pub email: String, pub note: Option<String> }, { pub coupon: Option<String> },
    { parcels: u32 }, "late", "order"
);
program!(
    compatible,
    { #[serde(alias = "email")] pub address: String, pub note: Option<String>, pub tip: Option<u8> },
    { pub coupon: Option<String>, #[serde(default)] pub is_gift: bool },
    { parcels: u64, #[serde(default)] deposit: u32 }, "late", "order"
);
program!(
    silent,
    { pub email: String, pub remark: Option<String> }, { pub code: Option<String> },
    { #[serde(default)] boxes: u32 }, "overdue", "order_id"
);
program!(
    broken,
    { pub email: u32, pub note: Option<String> }, { pub coupon: Option<String>, pub shop: u32 },
    { parcels: String }, "late", "order"
);

pub mod unrelated {
    #[dewdrop::event]
    pub struct Ticked;
}

/// Three events, their sagas and deadlines, a dead letter and a scheduled command.
async fn fill(backend: &Backend) {
    let old = start(backend, "check::old", &Journal::default()).await;
    for (order, note) in [(1, None), (2, Some("ring".into())), (3, Some("knock".into()))] {
        let placed = old::Placed { order, email: "ada@example.com".into(), note };
        old.append::<old::Basket>(order, ExpectedRevision::NoStream, placed).await.unwrap();
    }
    let tomorrow = SystemTime::now() + Duration::from_secs(86_400);
    old.schedule_command(tomorrow, old::Place { order: 4, coupon: Some("X".into()) })
        .await
        .unwrap();
    settle(&old).await;
    old.shutdown().await.unwrap();
}

/// It provides nothing, since no handler runs.
async fn check(backend: &Backend, name: &str) -> CheckReport {
    backend.builder(&format!("release::check::{name}")).check().await.unwrap()
}

#[track_caller]
fn problem<'a>(report: &'a CheckReport, parts: &[&str]) -> &'a CheckProblem {
    let mut problems = report.problems().iter();
    let found = problems.find(|one| parts.iter().all(|part| one.to_string().contains(part)));
    found.unwrap_or_else(|| panic!("no problem has {parts:?}: {report}"))
}

async fn the_program_that_wrote_a_store_reads_it(backend: Backend) {
    fill(&backend).await;
    for name in ["old", "compatible"] {
        let report = check(&backend, name).await;
        assert!(report.is_ok() && report.problems().is_empty(), "{report}");
        let expected = "checked 3 events, 3 sagas, 4 timers and 1 dead letters: no problems";
        assert_eq!(report.to_string(), expected);
    }
}

async fn each_problem_has_a_count_a_first_example_and_a_remedy(backend: Backend) {
    fill(&backend).await;
    let report = check(&backend, "silent").await;
    // Two events have a note, and so has the dead letter of one.
    assert_eq!(problem(&report, &["`Placed`", "`note`", "alias", "\"Basket-2\""]).count(), 3);
    assert_eq!(problem(&report, &["`Place` commands", "`coupon`", "the timer"]).count(), 1);
    assert_eq!(problem(&report, &["the saga `Order`", "`parcels`"]).count(), 3);
    assert_eq!(problem(&report, &["#[deadline_handler(name = \"late\")]"]).count(), 3);
    assert_eq!(problem(&report, &["association_key = \"order\""]).count(), 3);
    assert_eq!((report.is_ok(), report.problems().len()), (false, 5), "{report}");

    let report = check(&backend, "broken").await;
    let events = ["`Placed` events do not decode", "expected u32", "upcaster", "\"Basket-1\""];
    assert_eq!(problem(&report, &events).count(), 4);
    assert_eq!(problem(&report, &["`Place` commands", "missing field `shop`"]).count(), 1);
    assert_eq!(problem(&report, &["the saga `Order` do not decode"]).count(), 3);
    assert!(!report.to_string().contains("ada@"), "{report}");
}

async fn what_has_no_owner_is_reported_unless_it_is_retired(backend: Backend) {
    fill(&backend).await;
    backend.write_raw("_published-x", "Gone", "{}", "{}").await;
    backend.write_raw("other.Basket-1", "Placed", "not even JSON", "{}").await;
    let report = check(&backend, "unrelated").await;
    assert_eq!(problem(&report, &["#[aggregate(name = \"Basket\")]"]).count(), 3);
    assert_eq!(problem(&report, &["#[event(alias = \"Gone\")]"]).count(), 1);
    assert_eq!(problem(&report, &["sagas of the type `Order`"]).count(), 3);
    assert_eq!(problem(&report, &["the processor `Mail`"]).count(), 1);
    assert_eq!(problem(&report, &["#[command(name = \"Place\")]"]).count(), 1);
    assert_mentions(report, &["but not 1 events under another stream prefix"]);

    let builder = backend.builder("release::check::unrelated");
    let report =
        builder.retired(["Basket", "Gone", "Order", "Mail", "Place"]).check().await.unwrap();
    assert!(report.is_ok(), "{report}");
}

#[tokio::test]
async fn damage_is_a_problem_and_the_report_stays_small() {
    let backend = Backend::memory().await;
    fill(&backend).await;
    backend.write_raw("Basket-9", "Placed", "{\"order\":", "{}").await;
    backend.write_raw("Basket-9", "Placed", "{}", "{\"eventVersion\":7}").await;
    for number in 0..1100 {
        backend.write_raw("Basket-9", &format!("Type{number}"), "{}", "{}").await;
    }
    let store = backend.open().await;
    store.write_slot("timer:dewdrop-outbox", "x", None, b"[").await.unwrap();
    let report = check(&backend, "old").await;
    problem(&report, &["EOF", "revision 0 of the stream \"Basket-9\""]);
    problem(&report, &["version 7", "deploy the newer program"]);
    assert_eq!(report.problems().len(), 1001);
    assert_eq!(report.problems().iter().map(CheckProblem::count).sum::<u64>(), 1103);
}

pub mod strict {
    use super::*;

    #[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
    #[serde(try_from = "String")]
    pub struct Email(String);

    impl TryFrom<String> for Email {
        type Error = String;

        fn try_from(text: String) -> Result<Self, String> {
            assert!(!text.contains("panic"), "{text}");
            Err(format!("invalid: {text}, expected better than {text}"))
        }
    }

    #[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
    pub enum Payment {
        Card,
        #[serde(alias = "Wire")]
        Transfer {
            iban: String,
        },
    }

    #[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
    pub struct Contacts {}

    #[event(version = 2)]
    pub struct Joined {
        email: Option<Email>,
        payment: Option<Payment>,
        contacts: Option<Contacts>,
    }

    #[upcaster(event = Joined, from = 1)]
    fn refuse(old: serde_json::Value) -> Result<serde_json::Value, String> {
        Err(old.to_string())
    }
}

#[tokio::test]
async fn a_field_that_is_dropped_below_an_alias_is_found() {
    let backend = Backend::memory().await;
    let payload = r#"{"payment":{"Wire":{"iban":"x","bic":"y"}}}"#;
    backend.write_raw("_published-x", "Joined", payload, r#"{"eventVersion":2}"#).await;
    assert_mentions(check(&backend, "strict").await, &["1 problem", "`payment.*.bic`"]);
}

#[tokio::test]
async fn a_retired_type_that_an_aggregate_cannot_pass_over_is_a_problem() {
    let backend = Backend::memory().await;
    backend.write_raw("Basket-1", "Gone", "{}", "{}").await;
    let report = backend.builder("release::check::old").retired(["Gone"]).check().await.unwrap();
    problem(&report, &["`Basket`", "`Gone`", "ignore_unknown_events"]);
}

#[tokio::test]
async fn a_check_under_the_wrong_prefix_warns() {
    let backend = Backend::memory().await;
    fill(&backend).await;
    let log = Log::capture();
    let builder = backend.builder("release::check::old").stream_prefix("shop");
    assert_mentions(builder.check().await.unwrap(), &["checked 0 events"]);
    assert_mentions(log.text(), &["no event was checked", "`stream_prefix`"]);
}

#[tokio::test]
async fn a_report_shows_no_stored_value() {
    let backend = Backend::memory().await;
    for (version, payload) in [
        (1, r#"{"email":"ada@example.com"}"#),
        (2, r#"{"email":"ada@example.com"}"#),
        (2, r#"{"email":"ada@example.com panic"}"#),
        (2, r#"{"payment":"ada@example.com"}"#),
        (2, r#"{"payment":"Cash"}"#),
        (2, r#"{"contacts":"ada@example.com, expected ada@"}"#),
        (2, r#"{"contacts":{"ada@example.com":1}}"#),
    ] {
        let metadata = format!("{{\"eventVersion\":{version}}}");
        backend.write_raw("_published-x", "Joined", payload, &metadata).await;
    }
    let report = check(&backend, "strict").await;
    assert_eq!(report.problems().iter().map(CheckProblem::count).sum::<u64>(), 7);
    assert_mentions(&report, &["refuse` failed", "unknown variant `Cash`", "`contacts.*`"]);
    assert!(!report.to_string().contains("ada@"), "{report}");
}

#[tokio::test]
async fn a_check_writes_nothing_and_logs_its_progress() {
    let backend = Backend::memory().await;
    fill(&backend).await;
    let store = FaultyStore::around(backend.open().await);
    for call in [Call::Append, Call::WriteSlot] {
        store.inject_always(call, Fault::Fail);
    }
    let log = Log::capture();
    let journal = Journal::default();
    let builder = release(&backend, "check::old", &journal).store(store.clone());
    assert!(builder.check().await.unwrap().is_ok());
    assert_eq!(journal.entries(), [""; 0]);
    assert_mentions(log.text(), &["checked the log up to here", "the check has ended"]);

    store.inject_always(Call::ReadLog, Fault::Fail);
    let failure = scan("release::check::old").store(store).check().await.unwrap_err();
    assert_eq!(failure.kind(), ErrorKind::Store);
}

#[tokio::test]
async fn a_sqlite_store_keeps_its_bytes_and_a_missing_one_is_not_made() {
    let backend = Backend::sqlite_file().await;
    let folder = std::path::Path::new(&backend.url["sqlite://".len()..]).parent().unwrap();
    let files = || {
        let paths = folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
        let kept = paths.filter(|path| !path.to_string_lossy().ends_with("-shm"));
        kept.map(|path| (path.clone(), std::fs::read(path).unwrap()))
            .collect::<std::collections::BTreeMap<_, _>>()
    };
    let missing = backend.builder("release::check::old").check().await.unwrap_err();
    assert_eq!((missing.kind(), files().len()), (ErrorKind::NotFound, 0));
    fill(&backend).await;
    let before = files();
    let read_only = scan("release::check::old").store(format!("{}?mode=ro", backend.url));
    assert!(read_only.check().await.unwrap().is_ok());
    assert!(files() == before);

    // A crash leaves events in the write-ahead log, as a copy of a running store's files does.
    let running = backend.open().await;
    let gone = EventData::new(Uuid::new_v4(), "Gone", SystemTime::now(), b"{}", b"{}");
    let append = Append::new("_published-x", ExpectedRevision::Any, vec![gone]);
    running.append(append.into()).await.unwrap();
    let crashed = files();
    running.close().await.unwrap();
    crashed.iter().for_each(|(path, bytes)| std::fs::write(path, bytes).unwrap());
    problem(&check(&backend, "old").await, &["`Gone`"]);
    assert!(crashed.len() == 2 && files() == crashed);
}

#[cfg(feature = "postgres")]
#[tokio::test]
#[ignore = "needs a server in DEWDROP_TEST_POSTGRES_URL"]
async fn on_postgres_a_role_that_may_only_read_is_enough() {
    let backend = Backend::postgres().await;
    fill(&backend).await;
    let (_, schema) = backend.url.rsplit_once("schema=").unwrap();
    let grants = format!(
        "CREATE ROLE {schema} LOGIN PASSWORD 'reader'; GRANT USAGE ON SCHEMA {schema} TO {schema}; \
         GRANT SELECT ON ALL TABLES IN SCHEMA {schema} TO {schema}; \
         ALTER ROLE {schema} SET default_transaction_read_only = on"
    );
    super::execute(&backend, &grants).await;
    let (_, server) = backend.url.split_once('@').unwrap();
    let reader = Backend::at(format!("postgres://{schema}:reader@{server}"), ());
    assert!(check(&reader, "old").await.is_ok());
    assert_eq!(check(&reader, "silent").await.problems().len(), 5);
}
