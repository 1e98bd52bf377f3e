//! Reads the log for a worker: its own program's events, and those of every other release.

use std::sync::Arc;

use super::Worker;
use crate::error::Error;
use crate::feed::{Cursor, EventBatch};
use crate::message::{AnyEvent, Position};
use crate::processor::releases::OtherInputs;

pub(super) struct Reader<'a> {
    worker: &'a Worker,
    /// The inputs whose events the cursor's filter matches.
    others: Arc<OtherInputs>,
    cursor: Cursor,
}

impl<'a> Reader<'a> {
    pub(super) fn new(worker: &'a Worker, after: Position) -> Self {
        let others = worker.runner.other_inputs();
        let cursor =
            Cursor::new(&worker.runner.source.feed, Arc::clone(&others.filter), after, None);
        // Rows are committed between commands, so that no query sees half of one.
        let has_rows = worker.runner.consumer.row_store().is_some();
        let cursor = if has_rows { cursor.in_whole_commands() } else { cursor };
        Self { worker, others, cursor }
    }

    pub(super) fn position(&self) -> Position {
        self.cursor.position()
    }

    /// The next batch, or `None` if the worker is to stop before it.
    pub(super) async fn next(&mut self) -> Result<Option<Arc<EventBatch>>, Error> {
        let worker = self.worker;
        loop {
            let after = self.position();
            let Some(read) = worker.stop.run_until_cancelled(self.read()).await else {
                return Ok(None);
            };
            let (batch, others) = read?;
            if !Arc::ptr_eq(&others, &self.others) {
                // The page may lack the events of an input that has just been added.
                *self = Self::new(worker, after);
                continue;
            }
            let checkpoint = worker.checkpoint();
            let is_new = |event: &&AnyEvent| !checkpoint.covers(event);
            let missed = worker.runner.missed_inputs(&others, batch.events.iter().filter(is_new));
            if !missed.is_empty() {
                if worker.runner.is_outranked(&worker.runner.state.read().await?) {
                    worker.stop.cancel();
                    return Ok(None);
                }
                worker.runner.pass_over(&missed).await?;
            }
            return Ok(Some(batch));
        }
    }

    /// A batch, and then the inputs of whichever releases have written its events.
    async fn read(&mut self) -> Result<(Arc<EventBatch>, Arc<OtherInputs>), Error> {
        let runner = &self.worker.runner;
        let batch = self.cursor.next().await?;
        let others = match batch.is_local {
            true => runner.recent_other_inputs().await?,
            false => runner.read_other_inputs().await?,
        };
        Ok((batch, others))
    }
}
