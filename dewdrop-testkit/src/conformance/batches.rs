//! Reads and changes of many slots or keys in one call.

use std::sync::Arc;

use dewdrop_runtime::ExpectedRevision::{Any, NoStream};
use dewdrop_runtime::store::{
    Append, ExpectedVersion, KeyLookup, KeyRecord, Slot, SlotChange, StoreError,
};
use futures_util::future::join_all;

use super::{Subject, event, time, unique};

pub(super) async fn check(subject: &Subject) {
    many_slots_are_read_in_order(subject).await;
    a_read_of_large_slots_ends_early(subject).await;
    ranges_are_listed_apart(subject).await;
    many_keys_are_found_in_order(subject).await;
    if subject.store.is_transactional() {
        changes_are_made_all_or_none(subject).await;
        one_of_many_rival_changes_wins(subject).await;
        an_appends_slots_are_stored_with_it(subject).await;
    }
}

fn texts<const N: usize>(texts: [&str; N]) -> [String; N] {
    texts.map(str::to_owned)
}

/// The keys and the contents of a kind's slots.
async fn contents(Subject { store }: &Subject, kind: &str) -> Vec<String> {
    let slots = store.list_slots(kind, "", 100).await.expect("a listing");
    slots
        .iter()
        .map(|slot| format!("{}={}", slot.key, String::from_utf8_lossy(&slot.data)))
        .collect()
}

async fn many_slots_are_read_in_order(Subject { store }: &Subject) {
    let kind = unique();
    let mut stored = Vec::new();
    for (key, data) in [("a", &[0, 255][..]), ("é'", &[])] {
        let version = store.write_slot(&kind, key, None, data).await.expect(key);
        stored.push(Some(Slot::new(key, version, data.to_vec())));
    }
    let found = store.read_slots(&kind, &texts(["é'", "none", "a", "é'", "none"])).await;
    assert_eq!(
        found,
        Ok(vec![stored[1].clone(), None, stored[0].clone(), stored[1].clone(), None])
    );
    assert_eq!(store.read_slots(&unique(), &texts(["a"])).await, Ok(vec![None]));
}

async fn a_read_of_large_slots_ends_early(Subject { store }: &Subject) {
    let kind = unique();
    let data = vec![b'7'; 256 << 10];
    let version = store.write_slot(&kind, "large", None, &data).await.expect("a large slot");
    let found = store.read_slots(&kind, &vec!["large".to_owned(); 100]).await.expect("a read");
    assert!((1..=32).contains(&found.len()), "{} slots of 256 KiB are in one answer", found.len());
    assert!(found.iter().all(|slot| slot.as_ref().is_some_and(|slot| slot.data == data)));
    store.delete_slot(&kind, "large", version).await.expect("a deletion");
}

async fn ranges_are_listed_apart(Subject { store }: &Subject) {
    let kind = unique();
    for key in ["a3", "a1", "a2", "b", "B", "c1"] {
        store.write_slot(&kind, key, None, key.as_bytes()).await.expect(key);
    }
    let ranges = [("c", "d"), ("a", "b"), ("x", "y"), ("a3", "b"), ("", "a")];
    let ranges = ranges.map(|(start, end)| start.to_owned()..end.to_owned());
    let lists = store.list_ranges(&kind, &ranges, 2).await.expect("a listing of ranges");
    assert!(lists.iter().flatten().all(|slot| slot.data == slot.key.as_bytes()));
    let keys =
        |slots: &Vec<Slot>| slots.iter().map(|slot| &*slot.key).collect::<Vec<_>>().join(" ");
    assert_eq!(lists.iter().map(keys).collect::<Vec<_>>(), ["c1", "a1 a2", "", "a3", "B"]);
}

async fn many_keys_are_found_in_order(Subject { store }: &Subject) {
    let streams = [unique() + "-1", unique() + "-2"];
    let records =
        [1, 2].map(|outcome| KeyRecord::new("k", outcome.to_string(), time(0), time(1 << 30)));
    for (stream, record) in streams.iter().zip(&records) {
        let append =
            Append::new(&**stream, NoStream, vec![event("Keyed")]).with_key(record.clone());
        store.append(Arc::new(append)).await.expect("an append with a key");
    }
    let lookups = [(1, "k", 5), (0, "other", 5), (0, "k", 5), (0, "k", 1 << 30)];
    let lookups =
        lookups.map(|(at, key, now)| KeyLookup::new(&*streams[at], key, time(0), time(now)));
    let [first, second] = records.map(Some);
    assert_eq!(store.find_keys(&lookups).await, Ok(vec![second, None, first, None]));
}

async fn changes_are_made_all_or_none(subject: &Subject) {
    let store = &subject.store;
    let kind = unique();
    let other = unique();
    let write = |kind: &str, key: &str, expected, data: &str| {
        SlotChange::write(kind, key, expected, data.into())
    };
    let first = ["swapped", "replaced", "deleted", "removed"]
        .map(|key| write(&kind, key, ExpectedVersion::NoSlot, "1"));
    let versions = store.change_slots(first.into()).await.expect("new slots");
    let changes = vec![
        write(&kind, "swapped", ExpectedVersion::Exact(versions[0]), "2"),
        SlotChange::delete(&*kind, "deleted", Some(versions[2])),
        write(&kind, "replaced", ExpectedVersion::Any, ""),
        SlotChange::delete(&*kind, "removed", None),
        SlotChange::delete(&*kind, "absent", None),
        write(&other, "put", ExpectedVersion::Any, "2"),
    ];
    let stale = ExpectedVersion::Exact(versions[1]);
    let held = store.write_slot(&other, "held", None, b"0").await.expect("a slot");
    for wrong in [
        write(&other, "held", ExpectedVersion::NoSlot, "2"),
        write(&other, "held", stale, "2"),
        write(&other, "absent", ExpectedVersion::Exact(held), "2"),
        SlotChange::delete(&*other, "held", Some(versions[0])),
        SlotChange::delete(&*other, "absent", Some(held)),
    ] {
        let outcome = store.change_slots([changes.clone(), vec![wrong.clone()]].concat()).await;
        assert_eq!(outcome, Err(StoreError::SlotChanged), "{wrong:?}");
        assert_eq!(
            contents(subject, &kind).await,
            ["deleted=1", "removed=1", "replaced=1", "swapped=1"]
        );
        assert_eq!(contents(subject, &other).await, ["held=0"]);
    }
    let new = store.change_slots(changes).await.expect("changes that are all as expected");
    assert_eq!(contents(subject, &kind).await, ["replaced=", "swapped=2"]);
    let mut stored = Vec::new();
    for (kind, key) in [(&kind, "swapped"), (&kind, "replaced"), (&other, "put")] {
        stored.extend(store.read_slot(kind, key).await.expect(key).map(|slot| slot.version));
    }
    assert_eq!(new, stored, "each write has its version, in order");
    assert!(new.iter().all(|version| !versions.contains(version)), "a version never repeats");
}

async fn one_of_many_rival_changes_wins(subject: &Subject) {
    let store = &subject.store;
    let kind = unique();
    let shared = store.write_slot(&kind, "shared", None, b"").await.expect("a slot");
    let rival = |number: u8| {
        let data = number.to_string().into_bytes();
        store.change_slots(vec![
            SlotChange::write(&*kind, format!("own {number}"), ExpectedVersion::Any, data.clone()),
            SlotChange::write(&*kind, "shared", ExpectedVersion::Exact(shared), data),
        ])
    };
    let outcomes = join_all((0..8).map(rival)).await;
    let winner = outcomes.iter().position(Result::is_ok).expect("one rival wins");
    assert_eq!(
        contents(subject, &kind).await,
        [format!("own {winner}={winner}"), format!("shared={winner}")]
    );
}

async fn an_appends_slots_are_stored_with_it(subject: &Subject) {
    let kind = unique();
    let stream = unique() + "-1";
    let append = async |stream: &str, expected, key: &str, slot: &str| {
        let record = KeyRecord::new(key, "null", time(0), time(1 << 30));
        let mut append = Append::new(stream, expected, vec![event("Sent")]).with_key(record);
        append.slots.push(SlotChange::write(&*kind, slot, ExpectedVersion::NoSlot, key.into()));
        subject.store.append(Arc::new(append)).await.map(drop)
    };
    assert_eq!(append(&stream, NoStream, "1", "stored").await, Ok(()));
    // These may share a transaction, in which only the last two count.
    let others = [unique() + "-1", unique() + "-1"];
    let outcomes = join_all([
        append(&stream, NoStream, "2", "wrong revision"),
        append(&stream, Any, "1", "taken key"),
        append(&others[0], Any, "3", "stored"),
        append(&others[1], Any, "4", "too"),
    ]);
    let conflict = StoreError::WrongRevision { actual: Some(0) };
    assert_eq!(outcomes.await, [Err(conflict), Err(StoreError::DuplicateKey), Ok(()), Ok(())]);
    assert_eq!(contents(subject, &kind).await, ["stored=1", "too=4"]);
}
