//! A command while the decider has it.

use std::sync::Arc;

use tokio::sync::OwnedSemaphorePermit;

use super::kind::Wanted;
use crate::aggregate::Cells;
use crate::commit::Job;
use crate::error::Error;
use crate::handler::Services;

/// For each `#[model]` parameter its models, or `None` while they depend on other models.
pub(super) type Selection = Vec<Option<Vec<Wanted>>>;

pub(super) struct Request {
    pub job: Box<Job>,
    /// The aggregate whose handler this is. A `#[decision]` has none.
    pub aggregate: Option<Arc<Cells>>,
    /// That aggregate's stream, or for a `#[decision]` the stream of its idempotency key.
    pub stream: Arc<str>,
    /// The name of the handler.
    pub name: &'static str,
    pub is_async: bool,
    /// The order of arrival.
    pub number: u64,
    /// The models that it is known to need, the aggregate first.
    pub locks: Vec<u64>,
    /// The selection that `locks` came from, until a round uses it.
    pub selection: Option<Selection>,
    pub conflicts: usize,
    /// Whether it has started again since its last conflict, after a read that was too long for the lock.
    pub has_restarted: bool,
    /// The handler that awaits the answer, if one does.
    pub waiter: Option<Arc<str>>,
    pub wait: Option<Wait>,
    pub _permit: Option<OwnedSemaphorePermit>,
}

impl Request {
    /// The name under which its `async` handler waits for others.
    pub(super) fn actor(&self) -> Arc<str> {
        match self.aggregate {
            Some(_) => Arc::clone(&self.stream),
            None => format!("{} #{}", self.name, self.number).into(),
        }
    }

    /// Notes which `async` handler the request now waits for. Fails if that closes a cycle.
    pub(super) fn wait_for(&mut self, target: Option<&Arc<str>>) -> Result<(), Error> {
        self.wait = None;
        let Some((waiter, target)) = self.waiter.clone().zip(target.cloned()) else {
            return Ok(());
        };
        let services = Arc::clone(self.job.context.message.host.services());
        services.waits.add(&waiter, &target)?;
        self.wait = Some(Wait { services, waiter, target });
        Ok(())
    }
}

/// An edge in the graph of waiting handlers, which lasts as long as this value.
pub(super) struct Wait {
    services: Arc<Services>,
    waiter: Arc<str>,
    target: Arc<str>,
}

impl Drop for Wait {
    fn drop(&mut self) {
        self.services.waits.remove(&self.waiter, &self.target);
    }
}
