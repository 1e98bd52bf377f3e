//! Keeps two commands with one routing key from running at once.

use std::time::Duration;

use crate::__private::edge::{Edge, ROUTING};
use crate::http::failure::Failure;
use crate::http::input::{check_name, seconds_from_now};
use crate::store::{SlotVersion, StoreError};

const ROUTING_POLL: Duration = Duration::from_millis(5);

/// The right, across all nodes, to run a command with one routing key. The fields are the key and
/// the version of a slot, which holds the time at which the lease runs out.
pub(super) struct RoutingLease(String, SlotVersion);

impl RoutingLease {
    pub(super) async fn take(
        edge: &Edge,
        routing_key: &str,
        timeout: Duration,
        is_wanted: impl Fn() -> bool,
    ) -> Result<Self, Failure> {
        check_name("a routing key", routing_key)?;
        let store = edge.store();
        let key = edge.prefixed(routing_key);
        let started = tokio::time::Instant::now();
        while started.elapsed() < timeout && is_wanted() {
            let held = store.read_slot(ROUTING, &key).await?;
            let ends =
                held.as_ref().and_then(|slot| serde_json::from_slice::<f64>(&slot.data).ok());
            if ends.is_none_or(|ends| ends < seconds_from_now(Duration::ZERO)) {
                let ends = seconds_from_now(timeout * 3).to_string();
                match store
                    .write_slot(ROUTING, &key, held.map(|slot| slot.version), ends.as_bytes())
                    .await
                {
                    Err(StoreError::SlotChanged) => {}
                    outcome => return Ok(Self(key, outcome?)),
                }
            }
            tokio::time::sleep(ROUTING_POLL.max(started.elapsed() / 10)).await;
        }
        Err(Failure::busy("the routing key is busy"))
    }

    pub(super) async fn end(self, edge: &Edge) {
        if let Err(error) = edge.store().delete_slot(ROUTING, &self.0, self.1).await {
            tracing::warn!(%error, "a routing key stays busy until its lease runs out");
        }
    }
}
