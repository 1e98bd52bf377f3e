//! What goes wrong with a value or a key is an error, and never looks like an erasure.

use dewdrop::store::MemoryStore;
use dewdrop::{ErrorKind, Personal};
use dewdrop_testkit::{Call, Fault, FaultyStore};

use super::members::{MEMBERS, Name, name, names, roll, with_two};
use super::raw;
use crate::support::{Backend, assert_mentions, scan};

on_every_store!(a_changed_value_and_a_missing_key_are_errors, keys_can_have_a_store_of_their_own);

async fn a_changed_value_and_a_missing_key_are_errors(backend: Backend) {
    with_two(backend.builder(MEMBERS)).await.shutdown().await.unwrap();
    let payloads: Vec<_> = backend.log().await;
    let [ann, bob] = [0, 1].map(|n| String::from_utf8(payloads[n].data.payload().into()).unwrap());
    let key_of = |payload: &str| payload.split(':').nth(5).unwrap().to_owned();
    let flipped = ann.len() - 12;
    let other = if &ann[flipped..=flipped] == "A" { "B" } else { "A" };
    let changed = [
        format!("{}{other}{}", &ann[..flipped], &ann[flipped + 1..]),
        format!("{}\"}}}}", &ann[..flipped]),
        ann.replace(&key_of(&ann), &key_of(&bob)),
        ann.replace("$sealed", "$seaped"),
        ann.replace("dewdrop:1", "dewdrop:9"),
    ];
    for (n, payload) in changed.iter().enumerate() {
        backend.write_raw(&format!("Member-t{n}"), "Named", payload, "{}").await;
    }
    let store = backend.open().await;
    let slot = store.read_slot("personalKey", &key_of(&bob)).await.unwrap().unwrap();
    store.delete_slot("personalKey", &slot.key, slot.version).await.unwrap();

    let builder = backend.builder(MEMBERS).exclude("suite::personal::members");
    let app = builder.register::<super::members::Member>().start().await.unwrap();
    assert_eq!(names(&app, "a").await.unwrap(), "Ann");
    for n in [0, 1, 3, 4] {
        let error = names(&app, &format!("t{n}")).await.unwrap_err();
        assert_mentions(error, &[&format!("Member-t{n}"), "tampered with"]);
    }
    assert_mentions(names(&app, "b").await.unwrap_err(), &["Member-b", "missing key", &slot.key]);
    let name = Personal::new("b", "Bo".to_owned());
    let refusal = app.execute_command(Name { member_id: "new".into(), name }).await.unwrap_err();
    assert_mentions(refusal, &["which the key store lacks"]);
    let report = backend.builder(MEMBERS).check().await.unwrap();
    assert_mentions(report, &["tampered with", "missing key"]);

    store.write_slot("personalKey", &slot.key, None, &slot.data).await.unwrap();
    assert_eq!(names(&app, "b").await.unwrap(), "Bob");
    assert_mentions(names(&app, "t2").await.unwrap_err(), &["tampered with"]);
}

async fn keys_can_have_a_store_of_their_own(keys: Backend) {
    let log = Backend::memory().await;
    let key_store = keys.open().await;
    let builder = || log.builder(MEMBERS).key_store(key_store.clone());
    let app = with_two(builder()).await;
    let backup = raw::slots(&keys, "personalKey").await;
    assert_eq!((backup.len(), raw::secrets(&log).await.len()), (2, 0));
    app.erase("a").await.unwrap();
    app.shutdown().await.unwrap();

    assert_mentions(
        log.builder(MEMBERS).start().await.unwrap_err(),
        &["name that with `key_store`"],
    );
    let wrong = log.builder(MEMBERS).key_store(MemoryStore::new()).start().await.unwrap_err();
    assert_mentions(wrong, &["`key_store` names the wrong store"]);

    // The key store is restored from a backup that has the erased key.
    for (old, now) in backup.iter().zip(raw::slots(&keys, "personalKey").await) {
        key_store.write_slot("personalKey", &old.key, Some(now.version), &old.data).await.unwrap();
    }
    let progress = &raw::slots(&keys, "erasures").await[0];
    key_store.delete_slot("erasures", &progress.key, progress.version).await.unwrap();
    assert_eq!(roll(&builder().start().await.unwrap()).await, "- Bob");
    assert_eq!(raw::secrets(&keys).await.len(), 1);
}

#[tokio::test]
async fn a_key_store_that_is_down_fails_calls_until_it_is_back() {
    let (log, keys) = (Backend::memory().await, FaultyStore::new(MemoryStore::new()));
    let builder = || log.builder(MEMBERS).key_store(keys.clone());
    let alone = builder().exclude("suite::personal::members").register::<super::members::Member>();
    let app = alone.start().await.unwrap();
    with_two(builder()).await;

    keys.inject_always(Call::ReadSlot, Fault::Fail);
    let error = names(&app, "a").await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Store);
    assert_mentions(error, &["cannot reach the keys"]);
    assert_mentions(app.erase("a").await.unwrap_err(), &["cannot reach the keys"]);
    keys.heal();
    keys.inject_always(Call::WriteSlot, Fault::LoseRequest);
    let refusal = app.execute_command(name("c", "Cy")).await.unwrap_err();
    assert_mentions(refusal, &["cannot reach the keys"]);
    assert_eq!(log.log().await.len(), 2, "nothing is sealed with a key that may not be durable");

    keys.heal();
    app.execute_command(name("c", "Cy")).await.unwrap();
    assert_eq!(roll(&builder().start().await.unwrap()).await, "Ann Bob Cy");
}

#[tokio::test]
async fn keys_in_memory_are_refused_beside_a_log_on_disk() {
    let backend = Backend::sqlite_file().await;
    let error = scan(MEMBERS).store(&backend.url).key_store("memory://").start().await.unwrap_err();
    assert_mentions(error, &["key_store", "memory"]);
}
