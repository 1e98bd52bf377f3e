//! A marked value goes through everything that stores data, and is then erased.

use dewdrop::ProcessorOptions;
use dewdrop::prelude::*;

use super::clinic::{
    Admitted, BedOf, BedsWith, Billed, Billing, Board, CLINIC, Recall, Stay, admit,
};
use super::raw;
use crate::processor::brisk;
use crate::support::{Backend, Journal, Log, assert_mentions, eventually};

on_every_store!(no_byte_has_the_value_and_nothing_gives_it_after_an_erasure);

const WHOLE: &str = "MARKED-ann MARKED-bob";
const ERASED: &str = "- MARKED-bob";

async fn start(backend: &Backend, journal: &Journal) -> Dewdrop {
    let builder = brisk(backend.builder(CLINIC)).provide(journal.clone());
    // KurrentDB has no tables.
    let builder = match backend.open().await.is_transactional() {
        true => builder,
        false => builder.processor("Ward", ProcessorOptions::new().database("sqlite::memory:")),
    };
    builder.start().await.unwrap()
}

async fn settle(app: &Dewdrop) {
    for name in ["Billing", "dewdrop-outbox", "post"] {
        app.processor(name).unwrap().caught_up().await.unwrap();
    }
}

/// Asks in every way that there is.
async fn assert_everything_gives(app: &Dewdrop, expected: &str) {
    let both = format!("{expected} / {expected}");
    assert_eq!(app.execute_command(Recall("s".into())).await.unwrap().into_reply(), both);
    let stay = app.load::<Stay>("s").await.unwrap().unwrap();
    assert_eq!(format!("{} / {}", stay.people.shown(), stay.plain_copy), both);
    let first = app.load::<Stay>("s").at_revision(0).await.unwrap().unwrap();
    assert_eq!(first.plain_copy, expected);
    let history = app.history::<Stay>("s").await.unwrap().items;
    assert_eq!(history[0].0.decode::<Admitted>().unwrap().people.shown(), expected);
    assert_eq!(history[1].0.decode::<Billed>().unwrap().people.shown(), expected);
    let mut events = app.subscribe::<Admitted>().after(Position::START);
    assert_eq!(events.next().await.unwrap().unwrap().0.people.shown(), expected);

    assert_eq!(app.execute_query(Board).await.unwrap(), expected);
    assert_eq!(app.execute_query(BedOf("s")).await.unwrap().unwrap(), expected);
    let beds = app.execute_query(BedsWith("MARKED-ann")).await.unwrap();
    assert_eq!(beds, u64::from(expected == WHOLE));

    let again = app.execute_command(admit()).idempotency_key("k").await.unwrap();
    assert_eq!((again.is_duplicate(), &*again.reply().shown()), (true, expected));
    let sagas = app.processor("Billing").unwrap().find_sagas("stay_id", "s").await.unwrap();
    assert_eq!(sagas[0].state::<Billing>().unwrap().people.shown(), expected);
    let letters = app.processor("post").unwrap().dead_letters().await.unwrap();
    assert_eq!(letters[0].event().unwrap().decode::<Billed>().unwrap().people.shown(), expected);
}

async fn no_byte_has_the_value_and_nothing_gives_it_after_an_erasure(backend: Backend) {
    let journal = Journal::default();
    let (app, other) = (start(&backend, &journal).await, start(&backend, &journal).await);
    let receipt = app.execute_command(admit()).idempotency_key("k").await.unwrap();
    settle(&app).await;
    eventually(async || !raw::slots(&backend, "snapshot").await.is_empty()).await;
    for node in [&app, &other] {
        node.execute_query(BedOf("s")).after(receipt.position()).await.unwrap();
        assert_everything_gives(node, WHOLE).await;
    }
    let keys = raw::secrets(&backend).await;
    let bytes = raw::bytes_of(&backend).await;
    assert!(!bytes.contains("MARKED") && bytes.contains("$sealed"));
    assert!(keys.len() == 2 && keys.iter().all(|key| bytes.contains(key)));
    let mut board = other.subscribe_query(Board);
    assert_eq!(board.next().await.unwrap().unwrap(), WHOLE);
    let held = app.load::<Stay>("s").await.unwrap().unwrap();

    app.erase("ann").await.unwrap();
    let bytes = raw::bytes_of(&backend).await;
    assert_eq!(keys.iter().filter(|key| bytes.contains(*key)).count(), 1);
    assert_eq!(held.people.shown(), ERASED);
    for node in [&other, &app] {
        assert_everything_gives(node, ERASED).await;
    }
    assert_eq!(board.next().await.unwrap().unwrap(), ERASED);

    for (name, entry) in [("post", "bill"), ("dewdrop-outbox", "reminder")] {
        let _fails_again = app.processor(name).unwrap().retry_dead_letters().await;
        assert_eq!(journal.entries().last().unwrap(), &format!("{entry} {ERASED}"));
    }
    app.processor("Ward").unwrap().reset().await.unwrap();
    for node in [app, other] {
        node.shutdown().await.unwrap();
    }
    let app = start(&backend, &journal).await;
    assert_everything_gives(&app, ERASED).await;
    assert!(!raw::bytes_of(&backend).await.contains("MARKED"));
    let report = backend.builder(CLINIC).check().await.unwrap();
    assert!(report.is_ok(), "{report}");
}

#[tokio::test]
async fn the_log_output_has_no_value_and_no_key() {
    let log = Log::capture_down_to(tracing::Level::TRACE);
    let backend = Backend::memory().await;
    let app = start(&backend, &Journal::default()).await;
    app.execute_command(admit()).await.unwrap();
    settle(&app).await;
    let keys = raw::secrets(&backend).await;
    app.erase("ann").await.unwrap();
    let text = log.text() + &app.settings();
    assert_mentions(&text, &["no stamp for Billed", "Personal(..)"]);
    assert!(!text.contains("MARKED") && !keys.iter().any(|key| text.contains(key)), "{text}");
}
