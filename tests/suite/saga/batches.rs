//! What sagas cost in calls to the store, and what runs at once.

use dewdrop::ProcessorOptions;
use dewdrop::store::MemoryStore;

use super::stays::*;
use super::*;
use crate::processor::Script;

on_every_store!(
    as_many_handlers_run_at_once_as_there_are_segments,
    one_node_holds_every_segment,
    an_event_reaches_every_saga_that_shares_its_value,
    an_event_with_two_handlers_reaches_the_sagas_of_both,
    index_entries_that_no_saga_has_are_swept,
);

/// An application that makes no call by itself for the length of a test.
async fn quiet(builder: Builder) -> (Dewdrop, FaultyStore) {
    let store = FaultyStore::new(MemoryStore::new());
    let hour = Duration::from_secs(3600);
    (builder.store(store.clone()).lease(hour).poll_interval(hour).start().await.unwrap(), store)
}

fn calls(store: &FaultyStore) -> [usize; 4] {
    [Call::ReadSlot, Call::WriteSlot, Call::FindKey, Call::Append].map(|call| store.calls(call))
}

/// The calls for transfers that are requested together: reads and writes of slots, searches for
/// keys, and appends.
async fn cost_of_transfers(count: u32) -> [usize; 4] {
    let (app, faulty) = quiet(scan("bank").scan("suite::saga::transfers")).await;
    for id in 0..count {
        open_with(&app, &format!("a{id}"), 5).await;
        open_with(&app, &format!("b{id}"), 5).await;
    }
    let mut endings = app.subscribe::<Ended>();
    let request = |id| requested(id, &format!("a{id}"), &format!("b{id}"), 1);
    // Time stands still, so it moves only once every task has come to rest.
    tokio::time::sleep(Duration::from_secs(1)).await;
    let before = calls(&faulty);
    store(&app, (0..count).map(request).collect::<Vec<_>>()).await;
    for _ in 0..count {
        assert_eq!(endings.next().await.unwrap().unwrap().0.how, "credited");
    }
    tokio::time::sleep(Duration::from_secs(1)).await;
    let after = calls(&faulty);
    std::array::from_fn(|at| after[at] - before[at])
}

#[tokio::test(start_paused = true)]
async fn sagas_share_their_calls_to_the_store() {
    // Each of the three steps is one commit, and the last outbox and the checkpoint are two more.
    // One read is of what other releases handle.
    assert_eq!(cost_of_transfers(1).await, [7, 5, 0, 1 + 3]);
    let [reads, writes, searches, appends] = cost_of_transfers(500).await;
    assert_eq!((searches, appends), (0, 1 + 3 * 500));
    assert!(reads <= 30 && writes <= 15, "500 sagas take {reads} reads and {writes} writes");
}

mod payroll {
    use super::*;

    #[event]
    pub struct Begun {
        pub batch: u32,
        pub items: u32,
    }

    #[command]
    pub struct Pay(#[aggregate_id] u32);

    #[command]
    pub struct Thank(#[aggregate_id] u32);

    #[event]
    pub struct Paid {
        item: u32,
    }

    #[event]
    pub struct Thanked {
        pub item: u32,
    }

    #[aggregate]
    #[derive(Default)]
    pub struct Item(#[aggregate_id] u32);

    #[aggregate]
    impl Item {
        #[command_handler]
        fn pay(&self, _: &Pay) -> Paid {
            Paid { item: self.0 }
        }

        #[command_handler]
        fn thank(&self, _: &Thank) -> Thanked {
            Thanked { item: self.0 }
        }
    }

    #[saga]
    #[derive(Default)]
    pub struct Payroll {
        left: u32,
    }

    #[saga]
    impl Payroll {
        #[saga_event_handler(init, association_property = batch)]
        fn begun(&mut self, event: &Begun, saga: &mut SagaContext) {
            self.left = event.items;
            for item in 0..event.items {
                saga.associate("item", item);
                saga.send(Pay(item));
            }
        }

        #[saga_event_handler(association_property = item)]
        fn paid(&mut self, event: &Paid, saga: &mut SagaContext) {
            self.left -= 1;
            saga.dissociate("item", event.item);
            saga.send(Thank(event.item));
            if self.left == 0 {
                saga.end();
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_saga_with_thousands_of_associations_is_not_written_for_each_answer() {
    const ITEMS: u32 = 9999;
    let (app, faulty) = quiet(scan("saga::batches::payroll")).await;
    let mut thanks = app.subscribe::<payroll::Thanked>();
    app.publish(payroll::Begun { batch: 1, items: ITEMS }).await.unwrap();
    for item in 0..ITEMS {
        assert_eq!(thanks.next().await.unwrap().unwrap().0.item, item);
    }
    settle(&app, "Payroll").await;
    assert!(app.processor("Payroll").unwrap().sagas(None, 1).await.unwrap().is_empty());
    // The last 64 answers find a small record, and are each stored before the next.
    let writes = faulty.calls(Call::WriteSlot);
    assert!(writes < 120, "{ITEMS} answers take {writes} writes");
}

async fn as_many_handlers_run_at_once_as_there_are_segments(backend: Backend) {
    let script = Script::default();
    let options = ProcessorOptions::new().segments(3);
    let app = stays(&backend, &script).processor("Stay", options).start().await.unwrap();
    let saga = app.processor("Stay").unwrap();
    let gates = [1, 2, 3, 4].map(|booking| script.hold(booking));
    store(&app, (0..5).map(|id| Booked { booking: id, room: id }).collect::<Vec<_>>()).await;
    for gate in &gates[..3] {
        gate.reached().await;
    }
    // The step before the slow ones is stored meanwhile.
    eventually(async || saga.sagas(None, 9).await.unwrap().len() == 1).await;
    assert!(futures_util::FutureExt::now_or_never(gates[3].reached()).is_none());
    gates[1].open();
    gates[3].reached().await;
    gates.iter().for_each(Gate::open);
    settle(&app, "Stay").await;
    assert_eq!(saga.sagas(None, 9).await.unwrap().len(), 5);
}

async fn one_node_holds_every_segment(backend: Backend) {
    let script = Script::default();
    let node = async || {
        let options = ProcessorOptions::new().segments(4);
        stays(&backend, &script).processor("Stay", options).start().await.unwrap()
    };
    let owners = async |app: &Dewdrop, room| {
        store(app, WalkedIn { room }).await;
        settle(app, "Stay").await;
        let status = app.processor("Stay").unwrap().status().await.unwrap();
        let owners = status.segments().iter().map(|segment| segment.owner().unwrap().to_owned());
        owners.collect::<Vec<_>>()
    };
    let first = node().await;
    let before = owners(&first, 1).await;
    let second = node().await;
    assert_eq!(owners(&second, 2).await, [&*before[0]; 4]);
    first.shutdown().await.unwrap();
    second.processor("Stay").unwrap().split_segment(0).await.unwrap();
    let after = owners(&second, 3).await;
    assert!(after == [&*after[0]; 5] && after[0] != before[0], "{after:?}");
    assert_eq!(script.done(), "walk-in1 enters walk-in2 enters walk-in3 enters");
}

async fn an_event_reaches_every_saga_that_shares_its_value(backend: Backend) {
    let script = Script::default();
    let app = stays(&backend, &script).start().await.unwrap();
    let bookings = |range: std::ops::Range<u32>| {
        range.map(|booking| Booked { booking, room: 7 }).collect::<Vec<_>>()
    };
    store(&app, bookings(0..40)).await;
    settle(&app, "Stay").await;
    store(&app, (bookings(40..50), WalkedIn { room: 7 })).await;
    settle(&app, "Stay").await;
    let mut entries = script.journal.entries();
    let mut expected: Vec<_> = (0..50).map(|booking| format!("booking{booking} enters")).collect();
    entries.sort();
    expected.sort();
    assert_eq!(entries, expected);
}

async fn an_event_with_two_handlers_reaches_the_sagas_of_both(backend: Backend) {
    let script = Script::default();
    let app = stays(&backend, &script).start().await.unwrap();
    let rooms = (Booked { booking: 1, room: 1 }, Booked { booking: 2, room: 2 });
    let swaps =
        (Swapped { from: 1, to: 2 }, Swapped { from: 1, to: 3 }, Swapped { from: 2, to: 2 });
    store(&app, (rooms, swaps)).await;
    settle(&app, "Stay").await;
    let expected =
        ["booking1 moves out", "booking2 has company", " has company", "booking2 moves out"];
    assert_eq!(script.journal.entries(), expected);
}

async fn index_entries_that_no_saga_has_are_swept(backend: Backend) {
    let script = Script::default();
    let app = stays(&backend, &script).start().await.unwrap();
    store(&app, Booked { booking: 1, room: 7 }).await;
    settle(&app, "Stay").await;
    app.shutdown().await.unwrap();
    let slots = backend.open().await;
    let index = async || slots.list_slots("association:Stay", "", 9).await.unwrap();
    let true_ones = index().await;
    slots.write_slot("association:Stay", "0a", None, &true_ones[0].data).await.unwrap();
    slots.write_slot("association:Stay", "0b", None, br#""no such record""#).await.unwrap();
    let _app = stays(&backend, &script).start().await.unwrap();
    eventually(async || index().await == true_ones).await;
}
