//! `Personal` in each place and form that a value can have.

use std::collections::BTreeMap;

use dewdrop::Personal;
use dewdrop::prelude::*;
use serde_json::{Value, json};

use super::members::{MEMBERS, Member, Name, Newest, name, names, roll, shown, with_two};
use super::raw;
use crate::message::evolution::MessagePack;
use crate::support::{Backend, assert_mentions, in_time, scan};

#[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
#[serde(tag = "kind")]
enum Contact {
    Phone { number: Personal<u64> },
    Guardian { of: Personal<(String, Personal<String>)> },
}

#[event]
#[derive(PartialEq)]
struct Filed {
    contacts: BTreeMap<String, Contact>,
    optional: Option<Personal<Option<String>>>,
    free: Value,
}

#[event]
struct Noted(Personal<Value>);

#[event(version = 2)]
struct Moved {
    town: Personal<String>,
}

#[upcaster(event = Moved, from = 1)]
fn with_town(old: Value) -> Value {
    json!({ "town": old["city"] })
}

#[tokio::test]
async fn values_work_at_any_depth_and_within_each_other() {
    let backend = Backend::memory().await;
    let app = backend.start("personal::values").await;
    let filed = || {
        let of = Personal::new("a", ("MARKED".into(), Personal::new("b", "MARKED".into())));
        let contacts =
            [Contact::Phone { number: Personal::new("c", u64::MAX) }, Contact::Guardian { of }];
        let contacts = ["home", "kin"].map(String::from).into_iter().zip(contacts).collect();
        Filed { contacts, optional: Some(Personal::new("c", None)), free: Value::Null }
    };
    app.publish(filed()).await.unwrap();
    let read =
        async || app.subscribe::<Filed>().after(Position::START).next().await.unwrap().unwrap().0;
    assert_eq!(read().await, filed());
    assert!(!raw::bytes_of(&backend).await.contains("MARKED"));

    let kin = async || json!(read().await)["contacts"]["kin"]["of"].clone();
    app.erase("b").await.unwrap();
    assert_eq!(kin().await, json!(["MARKED", null]));
    for subject in ["a", "c"] {
        app.erase(subject).await.unwrap();
    }
    assert_eq!((kin().await, read().await.optional), (Value::Null, Some(Personal::default())));
}

/// Whoever has got hold of a ciphertext must not have it opened by sending it back.
#[tokio::test]
async fn a_sealed_value_in_another_field_stays_sealed() {
    let backend = Backend::memory().await;
    let app = with_two(backend.builder(MEMBERS).scan("suite::personal::values")).await;
    let stolen: Value = serde_json::from_slice(backend.log().await[0].data.payload()).unwrap();
    let free = Filed { contacts: BTreeMap::new(), optional: None, free: stolen.clone() };
    assert_mentions(app.publish(free).await.unwrap_err(), &["`$sealed`, which is reserved"]);
    let refusal = app.publish(Noted(Personal::new("b", stolen.clone()))).await.unwrap_err();
    assert_mentions(refusal, &["`$sealed`, which is reserved"]);
    let receipt = app.execute_command(name("b", &stolen.to_string())).await.unwrap();
    assert_eq!(receipt.reply().get(), Some(&stolen.to_string()));
}

#[test]
fn a_users_own_serde_call_and_debug_do_not_see_the_subject() {
    let command = name("subject", "Ann");
    assert_eq!(json!(command.name), json!("Ann"));
    assert_eq!(format!("{:?}", command.name), "Personal(..)");
    let read = |json| serde_json::from_value::<Personal<String>>(json).unwrap();
    assert_eq!(read(json!({"subject": 7, "value": "Ann"})), command.name);
    assert!(read(Value::Null).is_erased() && read(Value::Null) != command.name);
}

#[tokio::test]
async fn a_value_with_no_subject_is_not_stored() {
    let app = scan(MEMBERS).start().await.unwrap();
    let name = serde_json::from_value(json!("MARKED")).unwrap();
    let error = app.execute_command(Name { member_id: "a".into(), name }).await.unwrap_err();
    assert!(!error.to_string().contains("MARKED"));
    assert_mentions(error, &["has no subject"]);
}

#[tokio::test]
async fn plain_events_from_before_stay_readable_and_an_upcaster_passes_sealed_ones_on() {
    let backend = Backend::memory().await;
    backend.write_raw("Member-a", "Named", r#"{"memberId":"a","name":"Old"}"#, "{}").await;
    let app = with_two(backend.builder(MEMBERS).scan("suite::personal::values")).await;
    let sealed = serde_json::from_slice::<Value>(backend.log().await[1].data.payload()).unwrap();
    backend.write_raw("Moved-1", "Moved", &json!({"city": sealed["name"]}).to_string(), "{}").await;
    let town = async || {
        let event = app.subscribe::<Moved>().after(Position::START).next().await;
        event.unwrap().unwrap().0.town.get().cloned()
    };
    assert_eq!((&*names(&app, "a").await.unwrap(), town().await), ("Old Ann", Some("Ann".into())));
    app.erase("a").await.unwrap();
    assert_eq!((&*names(&app, "a").await.unwrap(), town().await), ("Old -", None));
}

#[tokio::test]
async fn another_codec_gets_values_sealed() {
    let backend = Backend::memory().await;
    let app = with_two(backend.builder(MEMBERS).codec(MessagePack)).await;
    app.execute_command(name("c", "MARKED")).await.unwrap();
    assert!(!raw::bytes_of(&backend).await.contains("MARKED"));
    app.erase("a").await.unwrap();
    let reader = backend.builder(MEMBERS).read_codec(MessagePack).start().await.unwrap();
    assert_eq!(roll(&reader).await, "- Bob MARKED");
}

#[tokio::test]
async fn an_idempotency_key_compares_personal_values() {
    let app = scan(MEMBERS).start().await.unwrap();
    let send = async |value| app.execute_command(name("a", value)).idempotency_key("k").await;
    assert!(!send("Ann").await.unwrap().is_duplicate());
    assert!(send("Ann").await.unwrap().is_duplicate());
    assert_mentions(send("Eve").await.unwrap_err(), &["idempotency key"]);
    app.erase("a").await.unwrap();
    assert!(send("Ann").await.unwrap().reply().is_erased());
    assert_eq!(app.load::<Member>("a").await.unwrap().unwrap().names.len(), 1);
}

#[tokio::test]
async fn the_log_names_an_erased_subject_only_if_that_is_a_uuid() {
    let backend = Backend::memory().await;
    let app = backend.start(MEMBERS).await;
    let id = Uuid::new_v4().to_string();
    for subject in [&*id, "MARKED@example.org"] {
        let name = Personal::new(subject, "Ann".into());
        app.execute_command(Name { member_id: "a".into(), name }).await.unwrap();
        app.erase(subject).await.unwrap();
    }
    let erasures = raw::erasures(&backend).await;
    assert_eq!((erasures.len(), &erasures[0]["subject"]), (2, &json!(id)));
    assert!(!raw::bytes_of(&backend).await.contains("MARKED"));
}

#[tokio::test]
async fn a_subscriber_hears_once_that_its_answer_is_erased() {
    let app = with_two(scan(MEMBERS)).await;
    let mut answers = app.subscribe_query(Newest);
    let mut next = async || shown(&in_time(answers.next()).await.unwrap().unwrap()).to_owned();
    assert_eq!(next().await, "Bob");
    app.erase("b").await.unwrap();
    assert_eq!(next().await, "-");
    let others = async {
        app.erase("a").await.unwrap();
        app.execute_command(name("c", "Cy")).await.unwrap();
    };
    assert_eq!(tokio::join!(next(), others).0, "Cy");
}
