//! What serde would lose on the way back is refused, or is not snapshotted.

use std::collections::{HashMap, HashSet};

use dewdrop::ErrorKind;
use dewdrop::prelude::*;
use serde::{Deserialize, Serialize};

use crate::support::{Backend, Log, assert_mentions, eventually};

const MODULE: &str = "message::lost_fields";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
enum Payee {
    Customer { id: u32 },
    Supplier { id: u32, iban: String },
}

fn supplier() -> Payee {
    Payee::Supplier { id: 1, iban: "XX00".into() }
}

#[event]
#[derive(Default)]
struct Paid {
    payee: Option<Payee>,
    others: HashMap<String, Vec<Payee>>,
    labels: HashSet<u32>,
    #[serde(skip)]
    _cached: u8,
    #[serde(skip_deserializing)]
    for_other_readers: u8,
}

#[event]
struct Chosen {
    is_supplier: bool,
}

#[command]
struct Redeem(#[aggregate_id] u32);

#[command]
struct Label {
    #[aggregate_id]
    id: u32,
    labels: HashSet<u32>,
    order: Vec<u32>,
    note: Option<Option<u8>>,
}

#[aggregate(snapshot_every = 1)]
#[derive(Default)]
struct Voucher {
    #[aggregate_id]
    id: u32,
    #[serde(skip)]
    is_used: bool,
}

#[aggregate]
impl Voucher {
    #[command_handler]
    fn redeem(&self, _: &Redeem) -> Result<Chosen, &'static str> {
        if self.is_used { Err("used") } else { Ok(Chosen { is_supplier: false }) }
    }

    #[command_handler]
    fn label(&self, _: &Label) -> Paid {
        Paid::default()
    }

    #[event_handler]
    fn chosen(&mut self, _: &Chosen) {
        self.is_used = true;
    }
}

#[aggregate(snapshot_every = 1)]
#[derive(Default)]
struct Invoice {
    #[aggregate_id]
    id: u32,
    payee: Option<Payee>,
    labels: HashSet<u32>,
}

#[aggregate]
impl Invoice {
    #[event_handler]
    fn chosen(&mut self, event: &Chosen) {
        self.payee = Some(if event.is_supplier { supplier() } else { Payee::Customer { id: 1 } });
        self.labels = (0..50).collect();
    }
}

#[saga]
#[derive(Default)]
struct Payment {
    payee: Option<Payee>,
}

#[saga]
impl Payment {
    #[saga_event_handler(init, association_property = is_supplier, retry = 0)]
    fn chosen(&mut self, event: &Chosen) {
        self.payee = event.is_supplier.then(supplier);
    }
}

#[tokio::test]
async fn an_event_that_would_lose_a_field_is_refused() {
    let backend = Backend::memory().await;
    let app = backend.start(MODULE).await;
    let others = [("ada@example.com".to_owned(), vec![Payee::Customer { id: 2 }, supplier()])];
    for (event, field) in [
        (Paid { payee: Some(supplier()), ..Paid::default() }, "`payee.iban`"),
        (Paid { others: others.into(), ..Paid::default() }, "`others.*.iban`"),
    ] {
        let error = app.publish(event).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Encoding);
        assert_mentions(error, &["`Paid` was not stored", field, "untagged"]);
    }
    assert_eq!(backend.log().await.len(), 0);

    // Neither a set's order nor a field that is skipped on purpose is a loss.
    let payee = Some(Payee::Customer { id: 1 });
    let labels = (0..50).collect();
    let event = Paid { payee, labels, _cached: 1, for_other_readers: 1, ..Paid::default() };
    app.publish(event).await.unwrap();
}

#[tokio::test]
async fn a_state_that_would_lose_a_field_is_not_stored() {
    let backend = Backend::memory().await;
    let log = Log::capture();
    let app = backend.start(MODULE).await;
    for (id, is_supplier) in [(1_u32, true), (2, false)] {
        app.append::<Invoice>(id, ExpectedRevision::Any, Chosen { is_supplier }).await.unwrap();
        app.load::<Invoice>(id).await.unwrap();
    }
    let store = backend.open().await;
    eventually(async || store.read_slot("snapshot", "Invoice-2").await.unwrap().is_some()).await;
    assert!(store.read_slot("snapshot", "Invoice-1").await.unwrap().is_none());
    assert_eq!(app.load::<Invoice>(1_u32).await.unwrap().unwrap().payee, Some(supplier()));
    assert_mentions(log.text(), &["cannot be snapshotted", "`payee.iban`"]);

    let payment = app.processor("Payment").unwrap();
    payment.caught_up().await.unwrap();
    let letters = payment.dead_letters().await.unwrap();
    assert_eq!(letters.len(), 1);
    assert_mentions(letters[0].error(), &["cannot be stored", "`payee.iban`"]);
}

#[tokio::test]
async fn an_aggregate_with_a_skipped_field_uses_no_snapshots() {
    let backend = Backend::memory().await;
    let log = Log::capture();
    let app = backend.start(MODULE).await;
    app.execute_command(Redeem(1)).await.unwrap();
    app.execute_command(Redeem(2)).await.unwrap();
    app.shutdown().await.unwrap();
    assert_eq!(log.text().matches("uses no snapshots").count(), 1);
    assert_mentions(log.text(), &["Voucher", "is_used"]);
    assert!(backend.start(MODULE).await.execute_command(Redeem(1)).await.is_err());
}

#[tokio::test]
async fn a_key_ignores_the_order_of_a_set_and_nothing_else() {
    let app = Backend::memory().await.start(MODULE).await;
    let label = || Label { id: 1, labels: (0..50).collect(), order: vec![1, 2], note: None };
    let send = async |command| app.execute_command(command).idempotency_key("k").await;
    send(label()).await.unwrap();
    assert!(send(label()).await.unwrap().is_duplicate());
    for other in [
        Label { labels: (1..51).collect(), ..label() },
        Label { order: vec![2, 1], ..label() },
        Label { note: Some(None), ..label() },
    ] {
        assert_mentions(send(other).await.unwrap_err(), &["key"]);
    }
}

#[tokio::test]
async fn a_snapshot_is_outdated_when_a_cfg_condition_flips() {
    use super::conditional;
    let backend = Backend::memory().await;
    let app = backend.start("message::conditional").await;
    let event = conditional::Counted;
    app.append::<conditional::Counter>(1_u32, ExpectedRevision::Any, event).await.unwrap();
    assert_eq!(app.load::<conditional::Counter>(1_u32).await.unwrap().unwrap().count, 1);
    app.shutdown().await.unwrap();
    let store = backend.open().await;
    assert!(store.read_slot("snapshot", "Counter-1").await.unwrap().is_some());

    let other = Dewdrop::builder().scan("dewdrop_tests").store(store).start().await.unwrap();
    assert_eq!(other.load::<dewdrop_tests::Counter>(1_u32).await.unwrap().unwrap().count, 10);
}
