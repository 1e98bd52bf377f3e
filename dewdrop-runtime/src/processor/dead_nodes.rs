//! Ends the leases of nodes that are known to be dead, so that a restart need not wait for them.
//!
//! A node keeps the database with a processor's state open for as long as it runs the processor.
//! So whichever nodes the state named while nobody else had the database open were not running it.

use super::runner::Runner;
use super::state::{Owner, ProcessorState};
use crate::error::Error;
use crate::store::session::Database;

/// Ends the id of each node that keeps its databases open as above. A node of an earlier release
/// may close a tenant's file while it holds a lease, so its leases always have to run out.
pub(crate) const KEEPS_OPEN: &str = "-k";

impl Runner {
    /// The database that has the processor's state, if that is in a SQL store.
    pub(super) fn state_database(&self) -> Option<&dyn Database> {
        self.consumer.row_store().unwrap_or(&self.services.store).database()
    }

    /// Frees the segments of the dead nodes in `state`, and gives the state as it then is.
    pub(super) async fn forget_dead_nodes(
        &self,
        state: ProcessorState,
    ) -> Result<ProcessorState, Error> {
        let Some(database) = self.state_database() else { return Ok(state) };
        let Some(slot) = database.processor_when_alone(&self.state.key).await? else {
            return Ok(state);
        };
        let then = self.state.slots.decode(slot)?.value;
        if dead_nodes(&then, &state).is_empty() {
            return Ok(state);
        }
        let now = self.services.settings.clock.micros();
        let forget = |state: &mut ProcessorState| {
            for node in dead_nodes(&then, state) {
                state.nodes.remove(node);
            }
            state.expire(now);
        };
        self.state.update(forget).await
    }
}

/// The nodes of `then` that have neither renewed nor claimed anything since. One that has was only
/// idle, with its tenant's file closed.
fn dead_nodes<'a>(then: &'a ProcessorState, now: &ProcessorState) -> Vec<&'a String> {
    let is_unchanged = |node: &&String| {
        then.nodes.get(*node) == now.nodes.get(*node) && claims(then, node).eq(claims(now, node))
    };
    then.nodes.keys().filter(|node| node.ends_with(KEEPS_OPEN)).filter(is_unchanged).collect()
}

fn claims<'a>(state: &'a ProcessorState, node: &'a str) -> impl Iterator<Item = &'a Owner> {
    let owners = state.segments.iter().filter_map(|segment| segment.owner.as_ref());
    owners.filter(move |owner| owner.node == node)
}
