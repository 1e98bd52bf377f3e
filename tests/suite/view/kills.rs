//! Each event counts once, whenever the node that runs a view is killed.

use dewdrop::prelude::*;

use super::balances::All;
use crate::bank::{Account, deposited, opened};
use crate::support::process::{Worker, assert_stored_once};
use crate::support::{Backend, eventually};

on_store!(sqlite_file [] kills_during_a_build_and_under_writes);
#[cfg(feature = "postgres")]
on_store!(postgres [ignore = "needs a server in DEWDROP_TEST_POSTGRES_URL"] kills_during_a_build_and_under_writes);

const HISTORY: u64 = 20_000;

/// The stored checkpoint, read without a node of this test's, which would count as a live one.
async fn checkpoint(backend: &Backend) -> u64 {
    let store = backend.open().await;
    let slots = store.list_slots("processor", "Stored#", 1).await.unwrap();
    store.close().await.unwrap();
    let state = slots.first().filter(|slot| slot.key.starts_with("Stored#"));
    let state = state.map(|slot| serde_json::from_slice::<serde_json::Value>(&slot.data).unwrap());
    state.and_then(|state| state["segments"][0]["mark"]["position"].as_u64()).unwrap_or(0)
}

async fn kills_during_a_build_and_under_writes(backend: Backend) {
    let writer = backend.start("bank").await;
    let history = (0..100).map(async |account| {
        let id = format!("old{account}");
        writer.append::<Account>(&id, ExpectedRevision::NoStream, opened(&id)).await.unwrap();
        let pairs = (0..HISTORY / 200).map(|_| {
            writer.append::<Account>(
                &id,
                ExpectedRevision::Any,
                (deposited(&id, 3), deposited(&id, -1)),
            )
        });
        futures_util::future::try_join_all(pairs).await.unwrap();
    });
    futures_util::future::join_all(history).await;
    writer.shutdown().await.unwrap();

    let mut acknowledged = Vec::new();
    let mut checkpoints = vec![0];
    for round in 0..5 {
        let mut worker = Worker::start_with(&backend.url, "view::balances");
        let last = *checkpoints.last().unwrap();
        let wanted = if round < 3 { last } else { last.max(HISTORY + 200) };
        // The worker's output is read meanwhile, or it would block.
        tokio::select! {
            () = eventually(async || checkpoint(&backend).await > wanted) => {}
            () = worker.wait_for(usize::MAX / 2) => {}
        }
        acknowledged.extend(worker.kill().await);
        checkpoints.push(checkpoint(&backend).await);
    }
    assert!(checkpoints[1] < HISTORY, "no kill came during the build: {checkpoints:?}");
    let replay = assert_stored_once(&backend, &acknowledged).await;
    assert_eq!(backend.start("view::balances").await.execute_query(All).await.unwrap(), replay);
}
