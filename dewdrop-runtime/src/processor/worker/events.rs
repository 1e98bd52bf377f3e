//! How a worker handles a batch of the log's events.

use std::time::Duration;

use async_trait::async_trait;
use tokio::time::Instant;

use super::{Completion, Worker};
use crate::clock::Micros;
use crate::feed::EventBatch;
use crate::limits::PAGE_EVENTS;
use crate::message::Position;
use crate::processor::consumer::{Dispatcher, WorkError};
use crate::processor::state::Checkpoint;
use crate::work::Work;

/// A SQL read model's transactions start at this many events, and grow while they take less than
/// `TRANSACTION_TIME`.
const FIRST_BATCH: usize = 16;
const TRANSACTION_TIME: Duration = Duration::from_millis(40);

/// The dispatcher that gives a worker's events, timers and letters to its consumer in turn.
pub(super) struct InTurn<'a> {
    worker: &'a Worker,
    /// How many events a SQL read model's next transaction takes.
    batch_size: usize,
}

impl<'a> InTurn<'a> {
    pub(super) fn new(worker: &'a Worker) -> Self {
        Self { worker, batch_size: FIRST_BATCH }
    }
}

#[async_trait]
impl Dispatcher for InTurn<'_> {
    async fn handle_batch(&mut self, batch: &EventBatch) -> Result<(), WorkError> {
        self.worker.handle_batch(batch, &mut self.batch_size).await
    }

    async fn fire_timers(&mut self, now: Micros) -> Result<(), WorkError> {
        self.worker.fire_timers(now).await
    }

    async fn retry_letters(&mut self) -> Result<(), WorkError> {
        self.worker.retry_letters().await
    }
}

impl Worker {
    async fn handle_batch(&self, batch: &EventBatch, size: &mut usize) -> Result<(), WorkError> {
        let runner = &self.runner;
        let mut checkpoint = self.checkpoint();
        let mut works = Vec::new();
        let mut checkpoints = Vec::new();
        let mut last_event = None;
        for (index, event) in batch.events.iter().enumerate() {
            if checkpoint.covers(event) || !runner.wants(event) {
                continue;
            }
            checkpoint.pass(event, batch.events.get(index + 1));
            runner.check_key_of(event)?;
            let sequence = runner.sequence_of(event);
            if self.segment.takes(&sequence, event) {
                let work = runner.work_for(&self.segment, event, sequence);
                if runner.consumer.transactional().is_some() {
                    works.push(work);
                    checkpoints.push(checkpoint.clone());
                } else {
                    self.process_event(work, Completion::default()).await?;
                }
            }
            last_event = Some(event.position());
            if works.is_empty() {
                self.pass(&checkpoint, event.position());
            }
        }
        self.commit_together(&mut works, &checkpoints, size).await?;
        self.pass(&Checkpoint::at(batch.next), last_event.unwrap_or_default());
        Ok(())
    }

    /// Advances the checkpoint in memory, for the coordinator to save.
    pub(crate) fn pass(&self, checkpoint: &Checkpoint, last_event: Position) {
        let mut progress = self.progress.lock();
        progress.checkpoint.raise(checkpoint);
        progress.last_event = progress.last_event.max(last_event.min(checkpoint.whole()));
    }

    async fn process_event(&self, work: Work, completion: Completion) -> Result<(), WorkError> {
        if self.parked.lock().has_passed(&work) {
            return self.commit(&mut [], &completion).await;
        }
        self.wait_for_free_letter().await?;
        self.process(work, completion).await
    }

    /// Commits a SQL read model's events, up to `size` in one transaction. An event that fails is
    /// then tried alone.
    async fn commit_together(
        &self,
        works: &mut [Work],
        checkpoints: &[Checkpoint],
        size: &mut usize,
    ) -> Result<(), WorkError> {
        let mut done = 0;
        let mut before_failure = None;
        while done < works.len() {
            let limit =
                before_failure.take().unwrap_or_else(|| to_end_of_command(&works[done..], *size));
            let free = works[done..].iter().take(limit);
            let count = free.take_while(|work| !self.is_parked(&work.sequence)).count();
            let completion = Completion::reaching(&checkpoints[done + count.max(1) - 1]);
            if count <= 1 {
                self.process_event(works[done].clone(), completion).await?;
                done += 1;
                continue;
            }
            self.wait_for_free_letter().await?;
            let started = Instant::now();
            match self.commit(&mut works[done..done + count], &completion).await {
                Ok(()) => done += count,
                Err(WorkError::Failed { at, .. }) => before_failure = Some(at.min(count - 1)),
                Err(failure) => return Err(failure),
            }
            *size = match started.elapsed() {
                time if time > TRANSACTION_TIME * 2 => (*size / 2).max(2),
                time if time < TRANSACTION_TIME && count >= *size => (*size * 2).min(PAGE_EVENTS),
                _ => *size,
            };
        }
        Ok(())
    }
}

/// The least count from `size` on that leaves no command's events on both sides.
fn to_end_of_command(works: &[Work], size: usize) -> usize {
    let is_one_command = |pair: &[Work]| {
        pair[0].event().zip(pair[1].event()).is_some_and(|(a, b)| a.shares_commit_with(b))
    };
    size + works.windows(2).skip(size - 1).take_while(|pair| is_one_command(pair)).count()
}
