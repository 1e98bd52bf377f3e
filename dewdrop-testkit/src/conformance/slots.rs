//! Slots.

use dewdrop_runtime::store::{Filter, LogRead, Slot, StoreError};
use futures_util::future::join_all;

use super::{Subject, unique};

pub(super) async fn check(subject: &Subject) {
    writes_compare_and_swap(subject).await;
    one_of_many_rivals_wins(subject).await;
    listings_are_in_byte_order(subject).await;
}

async fn writes_compare_and_swap(Subject { store }: &Subject) {
    let kind = unique();
    let start = store.head().await.expect("the head");
    assert_eq!(store.read_slot(&kind, "k").await, Ok(None));
    let first = store.write_slot(&kind, "k", None, &[0, 255]).await.expect("a new slot");
    assert_eq!(store.read_slot(&kind, "k").await, Ok(Some(Slot::new("k", first, vec![0, 255]))));
    assert_eq!(store.write_slot(&kind, "k", None, b"again").await, Err(StoreError::SlotChanged));
    assert_eq!(
        store.write_slot(&kind, "other", Some(first), b"").await,
        Err(StoreError::SlotChanged)
    );
    let second = store.write_slot(&kind, "k", Some(first), b"").await.expect("a swap");
    assert_eq!(
        store.write_slot(&kind, "k", Some(first), b"stale").await,
        Err(StoreError::SlotChanged)
    );
    assert_eq!(store.delete_slot(&kind, "k", first).await, Err(StoreError::SlotChanged));
    assert_eq!(store.read_slot(&kind, "k").await, Ok(Some(Slot::new("k", second, Vec::new()))));
    assert_eq!(store.delete_slot(&kind, "k", second).await, Ok(()));
    assert_eq!(store.read_slot(&kind, "k").await, Ok(None));
    assert_eq!(
        store.write_slot(&kind, "k", Some(second), b"stale").await,
        Err(StoreError::SlotChanged)
    );
    let reborn = store.write_slot(&kind, "k", None, b"new").await.expect("a slot made again");
    assert!(reborn != first && reborn != second, "a version never repeats");
    let log = store.read_log(&LogRead::forward(start, Filter::all(), 1000)).await.expect("a read");
    assert!(log.events.iter().all(|event| !event.stream.contains(&kind)), "slots are no events");
}

async fn one_of_many_rivals_wins(Subject { store }: &Subject) {
    let kind = unique();
    let mut expected = None;
    for _ in 0..2 {
        let outcomes =
            join_all((0..10_u8).map(async |rival| {
                (store.write_slot(&kind, "k", expected, &[rival]).await, rival)
            }))
            .await;
        let winners: Vec<_> = outcomes
            .iter()
            .filter_map(|(outcome, rival)| {
                Some(Slot::new("k", *outcome.as_ref().ok()?, vec![*rival]))
            })
            .collect();
        assert_eq!(winners.len(), 1, "{outcomes:?}");
        assert_eq!(store.list_slots(&kind, "", 10).await.as_ref(), Ok(&winners));
        expected = Some(winners[0].version);
    }
}

async fn listings_are_in_byte_order(Subject { store }: &Subject) {
    let kind = unique();
    for key in ["b", "é", "a-2", "B", "a%", "gone", "a-10"] {
        let version = store.write_slot(&kind, key, None, key.as_bytes()).await.expect(key);
        if key == "gone" {
            store.delete_slot(&kind, key, version).await.expect(key);
        }
    }
    store.write_slot(&format!("{kind}-a"), "2", None, b"").await.expect("a slot of another kind");
    for (from, limit, expected) in [
        ("", 10, &["B", "a%", "a-10", "a-2", "b", "é"][..]),
        ("a-10", 2, &["a-10", "a-2"]),
        ("c", 1, &["é"]),
        ("я", 5, &[]),
    ] {
        let slots = store.list_slots(&kind, from, limit).await.expect("a listing");
        assert_eq!(slots.iter().map(|slot| slot.key.as_str()).collect::<Vec<_>>(), expected);
        assert!(slots.iter().all(|slot| slot.data == slot.key.as_bytes()));
    }
}
