//! This process as a node: what it runs, its traffic, and the slot that shows both to other nodes.
//!
//! Only the console reads those slots. A failure to write one costs nothing else.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;

use super::traffic::{Counts, RECENT_MINUTES, Traffic};
use crate::clock::{Clock, Micros, later};
use crate::config::Settings;
use crate::error::Error;
use crate::message::Naming;
use crate::store::kinds::NODE;
use crate::store::{Slots, Store};

const HEARTBEAT: Duration = Duration::from_secs(10);
/// A node that has missed three heartbeats has died, or cannot reach the store.
pub(crate) const SILENCE: Duration = Duration::from_secs(35);
/// A silent node's slot is deleted after this long.
const SLOT_LIFETIME: Duration = Duration::from_hours(1);
/// How long a shutdown waits for its node's slot to be deleted.
const LEAVING_TIME: Duration = Duration::from_secs(1);
/// No more nodes than this are listed.
const MOST_NODES: usize = 1000;

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct NodeRecord {
    /// The name of the executable.
    pub program: String,
    pub release: Option<String>,
    /// A hash of the program's components and stored types.
    pub fingerprint: String,
    pub runs_processors: bool,
    pub started_at: Micros,
    pub seen_at: Micros,
    /// For each second since the heartbeat before: commands, and queries.
    pub rates: Option<[f64; 2]>,
    /// How many of either have failed in the last few minutes, and when the last did.
    pub failures: u64,
    pub failed_at: Option<Micros>,
}

pub(crate) struct Node {
    pub id: String,
    pub traffic: Traffic,
    record: parking_lot::Mutex<NodeRecord>,
    clock: Clock,
    /// The nodes' slots, and the start of each one's key.
    place: OnceLock<(Slots<NodeRecord>, String)>,
    /// Cancelled once the node has reason to keep a slot. Until then, an idle one writes nothing.
    listed: CancellationToken,
}

impl Node {
    pub(crate) fn new(id: String, fingerprint: String, settings: &Settings) -> Arc<Self> {
        let path = std::path::PathBuf::from(std::env::args_os().next().unwrap_or_default());
        let record = NodeRecord {
            program: path.file_name().unwrap_or_default().to_string_lossy().into_owned(),
            release: settings.release.clone(),
            fingerprint,
            runs_processors: settings.runs_processors,
            started_at: settings.clock.micros(),
            ..NodeRecord::default()
        };
        Arc::new(Self {
            id,
            traffic: Traffic::new(settings.clock.clone()),
            record: record.into(),
            clock: settings.clock.clone(),
            place: OnceLock::new(),
            listed: CancellationToken::new(),
        })
    }

    /// Has the node keep its slot from now on.
    pub(crate) fn list(&self) {
        self.listed.cancel();
    }

    /// The task that keeps this node's slot in `store` until `closing`. It then deletes the slot,
    /// unless the application was dropped without a shutdown, which cancels `stop`.
    pub(crate) fn heartbeat(
        self: &Arc<Self>,
        store: &Arc<dyn Store>,
        naming: &Naming,
        closing: CancellationToken,
        stop: CancellationToken,
    ) -> impl Future<Output = ()> + use<> {
        self.place.get_or_init(|| (Slots::new(store, NODE), naming.category("@")));
        let node = Arc::clone(self);
        async move {
            let Some((slots, prefix)) = node.place.get() else { return };
            let key = format!("{prefix}{}", node.id);
            if closing.run_until_cancelled(node.listed.cancelled()).await.is_none() {
                return;
            }
            // A write that is under way has to end first, or it could land after the deletion.
            let beat_and_leave = async {
                node.beat(slots, &key, &closing).await;
                slots.remove(&key).await.map_err(|error| error.to_string())
            };
            let give_up = async {
                closing.cancelled().await;
                tokio::time::sleep(LEAVING_TIME).await;
                Err("the store did not answer".to_owned())
            };
            let left = tokio::select! {
                biased;
                () = stop.cancelled() => Ok(()),
                left = beat_and_leave => left,
                left = give_up => left,
            };
            if let Err(cause) = left {
                tracing::info!(cause, "the console will show this node as silent");
            }
        }
    }

    async fn beat(&self, slots: &Slots<NodeRecord>, key: &str, closing: &CancellationToken) {
        let mut before: Option<(Micros, [Counts; 2])> = None;
        let mut next_sweep = Micros::MIN;
        let mut is_failing = false;
        while !closing.is_cancelled() {
            let now = self.clock.micros();
            let counts = self.traffic.counts();
            self.record.lock().rates = before.filter(|(at, _)| *at < now).map(|(at, before)| {
                [0, 1].map(|kind| {
                    counts[kind].since(&before[kind]).total() as f64 * 1e6 / (now - at) as f64
                })
            });
            before = Some((now, counts));
            let write = async {
                slots.change_each(vec![slots.putting(key.to_owned(), &self.own_record())?]).await?;
                if now >= next_sweep {
                    self.delete_old_slots(now).await?;
                    next_sweep = later(now, SLOT_LIFETIME / 4);
                }
                Ok::<_, Error>(())
            };
            let outcome = write.await;
            if let (Err(error), false) = (&outcome, is_failing) {
                tracing::info!(%error, "cannot store this node's heartbeat, for the console");
            }
            is_failing = outcome.is_err();
            closing.run_until_cancelled(tokio::time::sleep(HEARTBEAT)).await;
        }
    }

    pub(crate) fn own_record(&self) -> NodeRecord {
        let recent = self.traffic.failures(RECENT_MINUTES);
        NodeRecord {
            seen_at: self.clock.micros(),
            failures: recent.iter().map(|(_, failures)| failures.count).sum(),
            failed_at: recent.iter().map(|(_, failures)| failures.last_at).max(),
            ..self.record.lock().clone()
        }
    }

    async fn delete_old_slots(&self, now: Micros) -> Result<(), Error> {
        let Some((slots, prefix)) = self.place.get() else { return Ok(()) };
        let others = self.others().await?.into_iter();
        let old = others.filter(|(_, record)| later(record.seen_at, SLOT_LIFETIME) < now);
        slots
            .change_each(old.map(|(id, _)| slots.removing(format!("{prefix}{id}"))).collect())
            .await
    }

    /// The other nodes that have a slot, by id. A damaged slot reads as that of a node which has
    /// been silent for ever, so it is deleted in turn.
    pub(crate) async fn others(&self) -> Result<Vec<(String, NodeRecord)>, Error> {
        let Some((slots, prefix)) = self.place.get() else { return Ok(Vec::new()) };
        let mut listing = slots.list(prefix).expecting(32);
        let mut others = Vec::new();
        while others.len() < MOST_NODES
            && let Some(slot) = listing.next_undecoded().await?
        {
            let id = slot.key[prefix.len()..].to_owned();
            let record = slots.decode(slot).map(|stored| stored.value).unwrap_or_default();
            others.extend((id != self.id).then_some((id, record)));
        }
        Ok(others)
    }
}
