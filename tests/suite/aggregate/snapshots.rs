//! Snapshots are only ever a cache.

use dewdrop::prelude::*;
use dewdrop_testkit::{Call, Fault};

use crate::support::{Backend, eventually};

on_every_store!(a_snapshot_spares_the_replay, an_outdated_or_damaged_snapshot_means_a_replay);

#[event]
struct Added(#[aggregate_id] u8, i64);

/// The same event, with an alias added.
#[event(name = "Added", alias = "Summed")]
struct Aliased(#[aggregate_id] u8, i64);

/// Versions of one aggregate, which differ in their options, their event, or a handler's body.
macro_rules! ledger {
    ($module:ident, [$($option:tt)*], $factor:literal $(, $event:ident)?) => {
        pub mod $module {
            use super::*;
            $(use super::$event as Added;)?

            #[command]
            pub struct Add(#[aggregate_id] pub u8, pub Vec<i64>);

            #[aggregate($($option)*)]
            #[derive(Default)]
            pub struct Ledger {
                #[aggregate_id]
                id: u8,
                pub digest: i64,
                /// This field is not in the snapshot, so it counts the events that were replayed.
                pub applied: Applied,
            }

            #[aggregate]
            impl Ledger {
                #[command_handler]
                fn add(&self, command: &Add) -> Reply<i64, Vec<Added>> {
                    Reply::new(self.digest, command.1.iter().map(|&amount| Added(self.id, amount)).collect())
                }

                #[event_handler]
                fn added(&mut self, event: &Added) {
                    self.digest = self.digest.wrapping_mul($factor).wrapping_add(event.1);
                    self.applied.count += 1;
                }
            }

            /// The digest, and how many events were replayed for it.
            pub async fn load(app: &Dewdrop, revision: u64) -> (i64, u64) {
                let ledger = app.load::<Ledger>(1).at_revision(revision).await.unwrap().unwrap();
                (ledger.digest, ledger.applied.count)
            }
        }
    };
}

#[derive(Default, serde::Serialize, serde::Deserialize)]
pub struct Applied {
    #[serde(skip)]
    pub count: u64,
}

ledger!(plain, [], 1);
ledger!(first, [snapshot_every = 10], 1);
ledger!(changed_body, [snapshot_every = 10], 2);
ledger!(changed_version, [snapshot_every = 10, snapshot_version = 2], 1);
ledger!(changed_event, [snapshot_every = 10], 1, Aliased);
ledger!(ordered, [snapshot_every = 3], 31);

const NOW: u64 = u64::MAX;

async fn write_25(backend: &Backend) {
    let app = backend.start("aggregate::snapshots::first").await;
    for _ in 0..5 {
        app.execute_command(first::Add(1, vec![1; 5]))
            .idempotency_key(Uuid::new_v4())
            .await
            .unwrap();
    }
    app.shutdown().await.unwrap();
}

async fn a_snapshot_spares_the_replay(backend: Backend) {
    write_25(&backend).await;
    let app = backend.start("aggregate::snapshots::first").await;
    assert_eq!(
        (first::load(&app, NOW).await, first::load(&app, 21).await, first::load(&app, 5).await),
        ((25, 5), (22, 2), (6, 6))
    );
    let send = || app.execute_command(first::Add(1, vec![1; 10])).idempotency_key("k");
    assert_eq!(*send().await.unwrap().reply(), 25);
    eventually(async || first::load(&app, NOW).await == (35, 0)).await;
    let restarted = backend.start("aggregate::snapshots::first").await;
    assert!(
        restarted
            .execute_command(first::Add(1, vec![1; 10]))
            .idempotency_key("k")
            .await
            .unwrap()
            .is_duplicate()
    );
}

async fn an_outdated_or_damaged_snapshot_means_a_replay(backend: Backend) {
    write_25(&backend).await;
    assert_eq!(
        changed_body::load(&backend.start("aggregate::snapshots::changed_body").await, NOW).await,
        ((1 << 25) - 1, 25)
    );
    assert_eq!(
        changed_version::load(&backend.start("aggregate::snapshots::changed_version").await, NOW)
            .await,
        (25, 25)
    );
    assert_eq!(
        changed_event::load(&backend.start("aggregate::snapshots::changed_event").await, NOW).await,
        (25, 25)
    );
    let app = backend.start("aggregate::snapshots::first").await;
    let store = backend.open().await;
    let good = store.read_slot("snapshot", "Ledger-1").await.unwrap().unwrap();
    let text = String::from_utf8(good.data).unwrap();
    let mut version = good.version;
    let edits = [
        ("\"digest\":20", "\"digest\":21"),
        ("\"revision\":19", "\"revision\":18"),
        ("\"revision\":19", "\"revision\":99"),
        ("{", "\0"),
    ];
    for (old, new) in edits {
        assert!(text.contains(old));
        version = store
            .write_slot("snapshot", "Ledger-1", Some(version), text.replace(old, new).as_bytes())
            .await
            .unwrap();
        assert_eq!(first::load(&app, NOW).await, (25, 25), "{new}");
    }
    app.execute_command(first::Add(1, Vec::new())).await.unwrap();
    eventually(async || first::load(&app, NOW).await == (25, 0)).await;
}

#[tokio::test]
async fn commands_do_not_depend_on_snapshots() {
    let (app, store) = Backend::memory().await.start_faulty("aggregate::snapshots::first").await;
    store.inject_always(Call::ReadSlot, Fault::Fail);
    assert_eq!(*app.execute_command(first::Add(1, vec![1; 20])).await.unwrap().reply(), 0);
    store.heal();
    store.inject_always(Call::WriteSlot, Fault::Hold(dewdrop_testkit::Gate::new()));
    for expected in [20, 40] {
        assert_eq!(
            *app.execute_command(first::Add(1, vec![1; 20])).await.unwrap().reply(),
            expected
        );
    }
}

#[tokio::test]
async fn any_history_loads_the_same_with_and_without_snapshots() {
    let mut spared = 0;
    for seed in 0..40 {
        let backend = Backend::memory().await;
        let mut random = fastrand::Rng::with_seed(seed);
        let mut nodes = [
            backend.start("aggregate::snapshots::ordered").await,
            backend.start("aggregate::snapshots::ordered").await,
        ];
        let mut history = Vec::new();
        for _ in 0..25 {
            let (node, amounts): (_, Vec<_>) =
                (random.usize(..2), (0..random.usize(1..5)).map(|_| random.i64(..)).collect());
            history.extend(&amounts);
            match random.u8(..4) {
                0 => drop(
                    nodes[node]
                        .append::<ordered::Ledger>(
                            1,
                            ExpectedRevision::Any,
                            amounts.iter().map(|&n| Added(1, n)).collect::<Events>(),
                        )
                        .await
                        .unwrap(),
                ),
                _ => drop(nodes[node].execute_command(ordered::Add(1, amounts)).await.unwrap()),
            }
            if random.u8(..5) == 0 {
                nodes[node] = backend.start("aggregate::snapshots::ordered").await;
            }
            for count in [history.len(), random.usize(1..=history.len())] {
                let expected = history[..count]
                    .iter()
                    .fold(0_i64, |digest, &amount| digest.wrapping_mul(31).wrapping_add(amount));
                let (digest, replayed) = ordered::load(&nodes[0], count as u64 - 1).await;
                assert_eq!(digest, expected, "seed {seed}");
                spared += count as u64 - replayed;
            }
        }
        let sum = history.iter().fold(0_i64, |sum, &amount| sum.wrapping_add(amount));
        assert_eq!(
            plain::load(&backend.start("aggregate::snapshots::plain").await, NOW).await,
            (sum, history.len() as u64)
        );
    }
    assert!(spared > 10_000, "snapshots were used");
}
