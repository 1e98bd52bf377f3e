//! Events that were stored by an older, a newer or a different program.

use dewdrop::prelude::*;
use dewdrop::{Codec, ErrorKind};
use serde_json::{Value, json};

use crate::bank::{self, Account};
use crate::support::{Backend, assert_mentions, scan};

on_every_store!(
    old_names_and_shapes_are_read_everywhere,
    unknown_and_newer_events_stop_a_load,
    one_store_holds_several_formats,
    java_streams_load_and_project
);

pub mod wallet {
    use super::*;

    #[event(
        version = 4,
        alias = "MoneyAdded",
        alias = "CashAdded",
        java_class = "com.bank.FundsAdded"
    )]
    pub struct FundsAdded {
        #[aggregate_id]
        pub wallet_id: u8,
        pub cents: i64,
        pub note: Option<String>,
    }

    #[event_shape]
    struct V1 {
        wallet_id: u8,
        euros: i64,
    }

    #[event_shape]
    struct V2 {
        wallet_id: u8,
        amount: i64,
    }

    #[upcaster(event = FundsAdded, from = 1)]
    fn from_v1(old: V1) -> Result<V2, &'static str> {
        Ok(V2 { wallet_id: old.wallet_id, amount: old.euros.checked_mul(100).ok_or("too rich")? })
    }

    #[upcaster(event = FundsAdded, from = 2)]
    fn from_v2(old: V2) -> FundsAdded {
        FundsAdded { wallet_id: old.wallet_id, cents: old.amount, note: None }
    }

    #[upcaster(event = FundsAdded, from = 3)]
    fn from_v3(old: Value) -> Value {
        json!({ "walletId": old["id"], "cents": old["cents"] })
    }

    #[command]
    pub struct Add(#[aggregate_id] pub u8, pub i64);

    #[aggregate(ignore_unknown_events, java_class = "com.bank.Wallet")]
    #[derive(Default, Debug)]
    pub struct Wallet(#[aggregate_id] u8, pub i64);

    #[aggregate]
    impl Wallet {
        #[command_handler]
        fn add(&self, command: &Add) -> Reply<i64, FundsAdded> {
            Reply::new(self.1, FundsAdded { wallet_id: self.0, cents: command.1, note: None })
        }

        #[event_handler]
        fn added(&mut self, event: &FundsAdded) {
            self.1 += event.cents;
        }
    }

    pub struct Seen;

    #[read_model]
    #[stream(name = "FundsAdded", stream_type = Event)]
    #[derive(Default)]
    struct Additions(Vec<i64>);

    #[read_model]
    impl Additions {
        #[event_handler]
        fn added(&mut self, event: &FundsAdded) {
            self.0.push(event.cents);
        }

        #[query_handler]
        fn seen(&self, _: &Seen) -> Vec<i64> {
            self.0.clone()
        }
    }
}

mod gap {
    use super::*;

    #[event(version = 3)]
    pub struct Skipped;

    #[upcaster(event = Skipped, from = 1)]
    fn from_v1(old: Value) -> Value {
        old
    }
}

async fn old_names_and_shapes_are_read_everywhere(backend: Backend) {
    backend.write_raw("Wallet-1", "MoneyAdded", r#"{"walletId":1,"euros":1}"#, "{}").await;
    backend
        .write_raw(
            "Wallet-1",
            "CashAdded",
            r#"{"walletId":1,"amount":20}"#,
            r#"{"eventVersion":2}"#,
        )
        .await;
    backend.write_raw("Wallet-1", "Retired", "whatever", "not JSON").await;
    backend
        .write_raw("Wallet-1", "FundsAdded", r#"{"id":1,"cents":3}"#, r#"{"eventVersion":"3"}"#)
        .await;
    let before = backend.log().await;
    let app = backend.start("message::evolution::wallet").await;
    let added = app.execute_command(wallet::Add(1, 4)).await.unwrap();
    assert_eq!((*added.reply(), added.revision()), (123, Some(4)));
    let facts = ["eventVersion", "EventFullClassName", "aggregateClassName"]
        .map(|key| added.events()[0].metadata(key).unwrap());
    assert_eq!(facts, ["4", "com.bank.FundsAdded", "com.bank.Wallet"]);
    for app in [app, backend.start("message::evolution::wallet").await] {
        assert_eq!(app.execute_query(wallet::Seen).await.unwrap(), [100, 20, 3, 4]);
    }
    assert_eq!(backend.log().await[..4], before, "stored bytes are never rewritten");
}

async fn unknown_and_newer_events_stop_a_load(backend: Backend) {
    backend.write_raw("Account-a", "Retired", "{}", "{}").await;
    let error = backend.start("bank").await.load::<Account>("a").await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Decoding);
    assert_mentions(error, &["Account-a", "revision 0", "Retired", "ignore_unknown_events"]);
    backend
        .write_raw("Wallet-1", "FundsAdded", r#"{"walletId":1,"cents":1}"#, r#"{"eventVersion":5}"#)
        .await;
    backend
        .write_raw(
            "Wallet-2",
            "MoneyAdded",
            &format!(r#"{{"walletId":2,"euros":{}}}"#, i64::MAX),
            "{}",
        )
        .await;
    let app = backend.start("message::evolution::wallet").await;
    assert_mentions(
        app.load::<wallet::Wallet>(1).await.unwrap_err(),
        &["version 5", "knows version 4"],
    );
    assert_mentions(app.load::<wallet::Wallet>(2).await.unwrap_err(), &["from_v1", "too rich"]);
}

#[tokio::test]
async fn a_gap_in_a_chain_fails_the_start() {
    assert_mentions(
        scan("message::evolution::gap").start().await.unwrap_err(),
        &["Skipped", "from version 2"],
    );
}

pub struct MessagePack;

impl Codec for MessagePack {
    fn content_type(&self) -> &str {
        "application/msgpack"
    }

    fn encode(&self, value: &Value) -> Result<Vec<u8>, Box<dyn std::error::Error + Send + Sync>> {
        Ok(rmp_serde::to_vec(value)?)
    }

    fn decode(&self, bytes: &[u8]) -> Result<Value, Box<dyn std::error::Error + Send + Sync>> {
        Ok(rmp_serde::from_slice(bytes)?)
    }
}

async fn one_store_holds_several_formats(backend: Backend) {
    bank::open_with(&backend.start("bank").await, "a", 1).await;
    let binary = backend.builder("bank").codec(MessagePack).start().await.unwrap();
    let stored = binary.execute_command(bank::deposit("a", 200)).await.unwrap();
    assert_eq!(stored.events()[0].decode::<bank::Deposited>().unwrap().amount, 200);
    assert_eq!(
        rmp_serde::from_slice::<Value>(backend.log().await[2].data.payload()).unwrap(),
        json!({ "accountId": "a", "amount": 200 })
    );
    let reader = backend.builder("bank").read_codec(MessagePack).start().await.unwrap();
    assert!(
        reader.execute_command(bank::deposit("a", 30)).await.unwrap().events()[0]
            .payload()
            .starts_with(b"{")
    );
    assert_eq!(
        (bank::balance(&reader, "a").await, bank::stored_balance(&binary, "a").await),
        (Some(231), 231)
    );
    assert_mentions(
        backend.start("bank").await.load::<Account>("a").await.unwrap_err(),
        &["application/msgpack", "codec"],
    );
}

mod java {
    use std::time::SystemTime;

    use super::*;

    #[event]
    pub struct InterestPaid {
        #[aggregate_id]
        pub account_id: Uuid,
        #[serde(with = "dewdrop::java::decimal")]
        pub amount: String,
        #[serde(with = "dewdrop::java::instant")]
        pub paid_at: SystemTime,
        pub memo: Option<String>,
    }

    #[aggregate]
    #[derive(Default)]
    pub struct Savings(#[aggregate_id] Uuid, pub Vec<InterestPaid>);

    #[aggregate]
    impl Savings {
        #[event_handler]
        fn paid(&mut self, event: &InterestPaid) {
            self.1.push(event.clone());
        }
    }

    pub struct Correlations;

    #[read_model]
    #[stream(Savings)]
    #[derive(Default)]
    struct Audit(Vec<(Uuid, Option<Uuid>)>);

    #[read_model]
    impl Audit {
        #[event_handler]
        fn paid(&mut self, _: &InterestPaid, context: &EventContext) {
            self.0.push((context.correlation_id(), context.causation_id()));
        }

        #[query_handler]
        fn correlations(&self, _: &Correlations) -> Vec<(Uuid, Option<Uuid>)> {
            self.0.clone()
        }
    }
}

async fn java_streams_load_and_project(backend: Backend) {
    let id = Uuid::new_v4();
    let correlation = Uuid::new_v4();
    let fields = format!(
        r#""accountId":"{id}","amount":1234567890123456789012345.678,"paidAt":1700000000.123456789"#
    );
    let payload = format!(
        r#"{{"version":0,"position":7,"eventId":"{correlation}","created":1700000000.5,{fields}}}"#
    );
    let metadata = json!({ "correlationId": correlation, "causationId": null, "commitId": id, "EventFullClassName": "com.bank.InterestPaid" });
    backend
        .write_raw(&format!("Savings-{id}"), "InterestPaid", &payload, &metadata.to_string())
        .await;
    let app = backend.start("message::evolution::java").await;
    assert_eq!(app.execute_query(java::Correlations).await.unwrap(), [(correlation, None)]);
    let event = app.load::<java::Savings>(id).await.unwrap().unwrap().into_inner().1.remove(0);
    assert_eq!(
        event.paid_at,
        std::time::UNIX_EPOCH + std::time::Duration::new(1_700_000_000, 123_456_789)
    );
    let written = app.append::<java::Savings>(id, ExpectedRevision::Exact(0), event).await.unwrap();
    assert_eq!(
        String::from_utf8_lossy(written.events()[0].payload()),
        format!(r#"{{{fields},"memo":null}}"#)
    );
}

#[test]
fn java_instants_are_read_in_every_spelling() {
    #[derive(serde::Serialize, serde::Deserialize)]
    struct At(#[serde(with = "dewdrop::java::instant")] std::time::SystemTime);
    let rewrite = |json: &str| {
        serde_json::from_str::<At>(json).ok().map(|at| serde_json::to_string(&at).unwrap())
    };
    for (json, expected) in [
        ("5", "5.000000000"),
        ("-1.25", "-1.250000000"),
        ("1.7E+9", "1700000000.000000000"),
        ("0E-9", "0.000000000"),
        ("1E-9", "0.000000001"),
    ] {
        assert_eq!(rewrite(json).as_deref(), Some(expected));
    }
    assert_eq!(
        [r#""noon""#, "1e400", "1e-2147483648", "null"].map(rewrite),
        [None, None, None, None]
    );
}
