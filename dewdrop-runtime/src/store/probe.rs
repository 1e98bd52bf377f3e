//! Finds out whether a store could take a command now. A full or damaged store may still answer
//! reads.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use tokio::sync::Mutex;
use tokio::time::Instant;

use super::kinds::CONFIRMATION;
use super::{Store, StoreError};

/// All nodes share this key, so that interrupted probes leave at most one slot.
const KEY: &str = "probe";
/// After a failed append, the probe writes as many bytes as the append had, within these bounds.
const LEAST_BYTES: usize = 64 << 10;
const MOST_BYTES: usize = 512 << 10;
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Probe {
    /// The size of an append that has failed since the last probe that passed, or else 0.
    failed_bytes: AtomicUsize,
    last: Arc<Mutex<Option<Run>>>,
}

struct Run {
    began: Instant,
    ended: Instant,
    outcome: Result<(), StoreError>,
}

impl Probe {
    pub(crate) fn note_failed_append(&self, bytes: usize) {
        self.failed_bytes.fetch_max(bytes.clamp(LEAST_BYTES, MOST_BYTES), Ordering::Relaxed);
    }

    /// The outcome of a probe that began after this call. Anyone can ask for a probe, so concurrent
    /// callers share one, and pauses keep probing to a fifth of the time.
    pub(crate) async fn check(self: &Arc<Self>, store: &Arc<dyn Store>) -> Result<(), StoreError> {
        let asked = Instant::now();
        let mut last = Arc::clone(&self.last).lock_owned().await;
        match &*last {
            Some(run) if run.began > asked => return run.outcome.clone(),
            Some(Run { began, ended, .. }) => {
                tokio::time::sleep_until(*ended + LONGEST_PAUSE.min((*ended - *began) * 4)).await;
            }
            None => {}
        }
        let probe = Arc::clone(self);
        let store = Arc::clone(store);
        // The probe has its own task, so that a caller who hangs up neither skips the pause nor
        // leaves the slot behind.
        let run = tokio::spawn(async move {
            let began = Instant::now();
            let outcome = probe.run(&*store).await;
            last.insert(Run { began, ended: Instant::now(), outcome }).outcome.clone()
        });
        run.await
            .map_err(|error| StoreError::Failed(format!("the probe did not finish: {error}")))?
    }

    async fn run(&self, store: &dyn Store) -> Result<(), StoreError> {
        store.head().await?;
        let bytes = self.failed_bytes.load(Ordering::Relaxed);
        match store.database() {
            Some(database) => database.check_for_damage().await?,
            // A store that is not SQL may keep every write forever, so it is written to only after
            // a failed append.
            None if bytes == 0 => return Ok(()),
            None => {}
        }
        match write_and_delete(store, bytes).await {
            // `SlotChanged` means that another node's probe has just written successfully.
            Ok(()) | Err(StoreError::SlotChanged) => self.failed_bytes.store(0, Ordering::Relaxed),
            Err(error) => return Err(error),
        }
        Ok(())
    }
}

async fn write_and_delete(store: &dyn Store, bytes: usize) -> Result<(), StoreError> {
    // Random, so that the store cannot compress it.
    let filling: Vec<_> = (0..bytes / 39).map(|_| crate::random::id()).collect();
    let data = serde_json::json!(filling).to_string();
    let left = store.read_slot(CONFIRMATION, KEY).await?.map(|slot| slot.version);
    let version = store.write_slot(CONFIRMATION, KEY, left, data.as_bytes()).await?;
    store.delete_slot(CONFIRMATION, KEY, version).await
}
