//! Streams that Java Dewdrop writes to as well, and whose records it counts to get their version.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use dewdrop::prelude::*;
use dewdrop::store::{Append, KeyLookup, KeyRecord, StoreError};

use super::stand_in::{Mishap, StandIn};
use super::{OPENED, start, write_foreign};
use crate::bank::*;
use crate::support::{eventually, scan};

#[aggregate(java_class = "com.bank.Vault")]
#[derive(Default)]
struct Vault {
    #[aggregate_id]
    id: String,
    is_built: bool,
}

#[command]
struct Build(#[aggregate_id] String);
#[command]
struct Inspect(#[aggregate_id] String);

#[command]
struct Visit(#[aggregate_id] String);

#[event(java_class = "com.bank.Built")]
struct Built;

#[aggregate]
impl Vault {
    #[command_handler]
    fn build(&self, _: &Build) -> Result<Built, &'static str> {
        if self.is_built { Err("it is built") } else { Ok(Built) }
    }

    #[command_handler]
    fn inspect(&self, _: &Inspect) -> Result<(), &'static str> {
        if self.is_built { Ok(()) } else { Err("there is none") }
    }

    #[command_handler]
    fn visit(&self, _: &Visit, context: &CommandContext) {
        context.send(Build("next".into()));
    }

    #[event_handler]
    fn built(&mut self, _: &Built) {
        self.is_built = true;
    }
}

fn types_in(server: &StandIn, stream: &str) -> Vec<String> {
    let model = server.model();
    let records = model.all.iter().filter(|record| record.name.as_ref().unwrap().name == stream);
    records.map(|record| record.system["type"].clone()).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn keys_with_no_event_stay_out_of_shared_streams() {
    let (server, backend) = start();
    let app =
        scan("bank").scan("suite::store::kurrent::java").store(&backend.url).start().await.unwrap();
    let outbox = app.processor("dewdrop-outbox").unwrap();
    let now = SystemTime::now();
    // Java has written this stream, though its aggregate here has no `java_class`.
    write_foreign(&server, "Account-a", &[OPENED]);
    // This stream's event is from before its aggregate had a `java_class`.
    backend.write_raw("Vault-old", "Built", "null", "{}").await;
    app.schedule_command(now, Build("old".into())).await.unwrap();
    app.schedule_command(now, withdraw("a", 5)).await.unwrap();
    app.schedule_command(now, Inspect("empty".into())).await.unwrap();
    app.schedule_command(now, Build("v".into())).await.unwrap();
    eventually(async || types_in(&server, "Vault-v") == ["Built"]).await;
    app.schedule_command(now, Build("v".into())).await.unwrap();
    app.schedule_command(now, Inspect("v".into())).await.unwrap();
    outbox.caught_up().await.unwrap();

    assert_eq!(outbox.dead_letters().await.unwrap().len(), 4);
    let types =
        ["Account-a", "Vault-empty", "Vault-v"].map(|stream| types_in(&server, stream).join(" "));
    assert_eq!(types, ["Opened", "", "Built"]);
    let send = || app.execute_command(Visit("old".into())).idempotency_key("k");
    assert!(!send().await.unwrap().is_duplicate() && send().await.unwrap().is_duplicate());
    assert_eq!(types_in(&server, "Vault-old"), ["Built"]);
    eventually(async || types_in(&server, "Vault-next") == ["Built"]).await;
    let store = backend.open().await;
    let keys = store.list_keys(None).await.unwrap().unwrap().keys;
    assert_eq!(keys.len(), 9);
    for (stream, record) in keys.into_iter().filter(|(stream, _)| stream != "Vault-old") {
        let lookup = KeyLookup::new(stream, &record.key, now, now);
        assert_eq!(store.find_key(&lookup).await.unwrap(), Some(record));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn one_key_is_never_stored_both_with_events_and_without() {
    let (server, backend) = start();
    let store = backend.open().await;
    let now = SystemTime::now();
    write_foreign(&server, "Account-a", &[OPENED]);
    let append = async |key: &str, has_event: bool| {
        let event = dewdrop::store::EventData::new(Uuid::new_v4(), "Noted", now, b"{}", b"{}");
        let append = Append::new(
            "Account-a",
            ExpectedRevision::Exact(0),
            Vec::from_iter(has_event.then_some(event)),
        );
        let key = KeyRecord::new(key, "null", now, now + Duration::from_secs(60));
        store.append(Arc::new(append.with_key(key))).await
    };
    append("refused", false).await.unwrap();
    assert_eq!(append("refused", true).await, Err(StoreError::DuplicateKey));

    // The append of the events themselves times out, so it may still arrive later.
    server.spoil_next_append(Mishap::None);
    server.spoil_next_append(Mishap::Refused(tonic::Status::aborted("timed out")));
    assert!(matches!(append("late", true).await, Err(StoreError::OutcomeUnknown(_))));
    assert!(matches!(append("late", false).await, Err(StoreError::Refused(_))));
    append("late", true).await.unwrap();
    assert_eq!(types_in(&server, "Account-a"), ["Opened", "Noted"]);
}
