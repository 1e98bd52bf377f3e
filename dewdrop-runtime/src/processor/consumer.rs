//! The traits through which a worker hands work to each kind of processor.

use std::collections::BTreeSet;
use std::sync::Arc;

use async_trait::async_trait;
use uuid::Uuid;

use super::letters::Letter;
use super::runner::Runner;
use super::worker::{Completion, Worker};
use crate::clock::Micros;
use crate::config::Retry;
use crate::error::Error;
use crate::feed::EventBatch;
use crate::handler::Host;
use crate::message::{AnyEvent, Position};
use crate::store::{Store, StoreError};
use crate::work::{Timer, Work};

/// Why work is not done.
pub(crate) enum WorkError {
    /// The worker has been told to stop, or has lost its segment.
    Stopped,
    /// A store fails. The worker starts over from its checkpoint, however often that takes.
    Outage(Error),
    /// The work failed, which counts as an attempt. In a batch, `at` is the index of the work that
    /// probably caused the failure.
    Failed { error: Error, retry: Retry, at: usize },
}

impl WorkError {
    /// A handler's failure, which counts as an attempt even if the error looks like an outage.
    pub(crate) fn of_handler(error: Error, retry: Retry) -> Self {
        Self::Failed { error, retry, at: 0 }
    }
}

impl From<Error> for WorkError {
    fn from(error: Error) -> Self {
        if error.is_outage() {
            Self::Outage(error)
        } else {
            Self::of_handler(error, Retry::default())
        }
    }
}

impl From<StoreError> for WorkError {
    fn from(error: StoreError) -> Self {
        Error::from(error).into()
    }
}

impl std::fmt::Display for WorkError {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Stopped => f.write_str("the processor is stopping"),
            Self::Outage(error) | Self::Failed { error, .. } => error.fmt(f),
        }
    }
}

#[async_trait]
pub(crate) trait Consumer: Send + Sync + 'static {
    /// Whether the consumer has a handler for `event`.
    fn handles(&self, event: &AnyEvent) -> bool;

    /// The sequence that an event belongs to; if there are several, the likeliest.
    fn sequence(&self, event: &AnyEvent) -> String {
        event.sequence().to_owned()
    }

    /// Whether the consumer takes the events of its tenant's erasures, whatever its streams.
    fn follows_erasures(&self) -> bool {
        false
    }

    /// How many deadline names the consumer has a handler for.
    fn deadline_handlers(&self) -> usize {
        0
    }

    /// Whether one worker holds all segments, so that it sees every sequence in the log's order.
    fn holds_every_segment(&self) -> bool {
        false
    }

    /// The consumer's own dispatcher, for a worker that starts from its checkpoint. With none, the
    /// worker calls `handle` or a `Transactional` for each piece of work in turn.
    async fn dispatcher<'a>(
        &'a self,
        _worker: &'a Worker,
    ) -> Result<Option<Box<dyn Dispatcher + 'a>>, Error> {
        Ok(None)
    }

    /// Handles an event. After a crash, the same work may come again.
    async fn handle(&self, worker: &Worker, work: &mut Work) -> Result<(), WorkError> {
        let problem = format!("`{}` cannot handle `{}`", worker.runner.name, work.name());
        Err(Error::configuration(problem).into())
    }

    /// A timer that finishes what the work of a discarded letter has left half done.
    fn timer_for_discarded(&self, _letter: &Letter) -> Option<Timer> {
        None
    }

    /// Deletes what the consumer has built from the log. No worker runs meanwhile.
    async fn reset(&self, _host: &Arc<dyn Host>, _runners: &[Arc<Runner>]) -> Result<(), Error> {
        Ok(())
    }

    /// Narrows parked work to the handlers that a replay will not call, and gives whether any such
    /// handler is left.
    fn keep_for_replay(&self, _work: &mut Work) -> bool {
        false
    }

    /// Set for a consumer whose work commits together with its checkpoint.
    fn transactional(&self) -> Option<&dyn Transactional> {
        None
    }

    /// Set for a stored view. It has one segment and no dead letters, and is given whole commands.
    fn view(&self) -> Option<ViewPlace<'_>> {
        None
    }

    /// The store whose transactions change the processor's state together with rows.
    fn row_store(&self) -> Option<&Arc<dyn Store>> {
        self.transactional().map(Transactional::store).or(self.view().map(|view| view.store))
    }
}

/// Where a stored view's generation has its state.
#[derive(Clone, Copy)]
pub(crate) struct ViewPlace<'a> {
    pub store: &'a Arc<dyn Store>,
    pub key: &'a str,
}

/// Works through what a worker finds, and moves the worker's checkpoint. After an error it is
/// dropped, with whatever it has not stored.
#[async_trait]
pub(crate) trait Dispatcher: Send {
    /// Handles or parks the events of the next batch.
    async fn handle_batch(&mut self, batch: &EventBatch) -> Result<(), WorkError>;

    /// Fires some of the timers that are due by `now`.
    async fn fire_timers(&mut self, now: Micros) -> Result<(), WorkError>;

    /// Retries the letters that are due.
    async fn retry_letters(&mut self) -> Result<(), WorkError>;

    /// Stores what it has put off, since the worker is about to wait or to stop.
    async fn flush(&mut self) -> Result<(), WorkError> {
        Ok(())
    }

    /// Does a bounded piece of housekeeping. The worker calls this now and then.
    async fn tidy(&mut self) -> Result<(), WorkError> {
        Ok(())
    }
}

/// A consumer that writes rows, as a SQL read model does. Its checkpoint, timers and dead letters
/// are in the same database, so that one transaction covers them all.
#[async_trait]
pub(crate) trait Transactional: Send + Sync {
    /// The store whose database has the rows.
    fn store(&self) -> &Arc<dyn Store>;

    /// Makes the model's tables, at start-up.
    async fn set_up(&self, host: &Arc<dyn Host>, checkpoint: Position) -> Result<(), Error>;

    /// Applies `works` and records `completion`, all or nothing.
    async fn commit(
        &self,
        worker: &Worker,
        works: &[Work],
        completion: &Completion,
    ) -> Result<(), WorkError>;

    /// Empties the model's tables and moves each runner's checkpoint to the given position, all or
    /// nothing.
    async fn rewind(&self, host: &Arc<dyn Host>, to: &[(&Runner, Position)]) -> Result<(), Error>;

    /// Whether the model has a `#[reset_handler]`.
    fn can_reset(&self) -> bool;

    /// Empties a new model's tables, unless another node has done so.
    async fn reset_before_first_build(
        &self,
        host: &Arc<dyn Host>,
        runner: &Runner,
    ) -> Result<(), Error>;

    /// Applies the stored events that an inline model lacks, and parks those that it refuses. Such
    /// a model has no worker to do so.
    async fn catch_up_inline(&self, host: &Arc<dyn Host>, runner: &Runner) -> Result<(), Error>;

    /// Makes one attempt at each of an inline model's letters that has one of these events.
    async fn retry_inline(
        &self,
        host: &Arc<dyn Host>,
        runner: &Runner,
        events: BTreeSet<Uuid>,
    ) -> Result<(), Error>;
}

/// The consumer of a processor that reads no log, and only sends what its timers hold.
pub(crate) struct OutboxConsumer;

#[async_trait]
impl Consumer for OutboxConsumer {
    fn handles(&self, _: &AnyEvent) -> bool {
        false
    }
}
