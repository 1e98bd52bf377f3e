//! A worker's way through a batch of the log.

use std::time::Duration;

use tokio::time::Instant;

use super::{Entry, Worker};
use crate::feed::Batch;
use crate::limits::PAGE_EVENTS;
use crate::processor::consumer::Setback;
use crate::processor::ledger::Mark;
use crate::work::item::Work;

/// A SQL read model's transactions start at this many events, and grow while they stay this short.
pub(crate) const FIRST_BATCH: usize = 16;
const TRANSACTION_TIME: Duration = Duration::from_millis(40);

impl Worker {
    pub(crate) async fn handle_batch(
        &self,
        batch: &Batch,
        size: &mut usize,
    ) -> Result<(), Setback> {
        let (runner, mut mark) = (&self.runner, self.mark());
        let (mut works, mut marks) = (Vec::new(), Vec::new());
        let mut last_event = None;
        for (index, event) in batch.events.iter().enumerate() {
            if mark.covers(event) || !runner.wants(event) {
                continue;
            }
            match batch.events.get(index + 1) {
                Some(next) if next.position() == event.position() => mark.include(event),
                _ => mark = Mark::at(event.position()),
            }
            let mut sequences = runner.consumer.sequences(&self.segment, event).await?;
            sequences.retain(|sequence| self.segment.takes(sequence, event));
            for sequence in sequences {
                let work = runner.work_for(&self.segment, event, sequence);
                if runner.consumer.transactional().is_some() {
                    works.push(work);
                    marks.push(mark.clone());
                } else {
                    self.process_event(work, Entry::default()).await?;
                }
            }
            last_event = Some(event.position());
            if works.is_empty() {
                self.pass(&mark, event.position());
            }
        }
        self.commit_together(&mut works, &marks, size).await?;
        self.pass(&Mark::at(batch.next), last_event.unwrap_or_default());
        Ok(())
    }

    fn pass(&self, mark: &Mark, last_event: crate::Position) {
        let mut progress = self.progress.lock();
        progress.mark.raise(mark);
        progress.last_event = progress.last_event.max(last_event.min(mark.whole()));
    }

    async fn process_event(&self, work: Work, entry: Entry) -> Result<(), Setback> {
        if self.parked.lock().has_passed(&work) {
            return self.commit(&mut [], &entry).await;
        }
        self.wait_for_room().await?;
        self.process(work, entry).await
    }

    /// Commits as many events at once as will go. One that fails is then taken alone.
    async fn commit_together(
        &self,
        works: &mut [Work],
        marks: &[Mark],
        size: &mut usize,
    ) -> Result<(), Setback> {
        let (mut done, mut before_failure) = (0, None);
        while done < works.len() {
            let room = before_failure.take().unwrap_or(*size);
            let free = works[done..].iter().take(room);
            let count = free.take_while(|work| !self.is_parked(&work.sequence)).count();
            let entry = Entry::reaching(&marks[done + count.max(1) - 1]);
            if count <= 1 {
                self.process_event(works[done].clone(), entry).await?;
                done += 1;
                continue;
            }
            self.wait_for_room().await?;
            let started = Instant::now();
            match self.commit(&mut works[done..done + count], &entry).await {
                Ok(()) => done += count,
                Err(Setback::Failed { at, .. }) => before_failure = Some(at.min(count - 1)),
                Err(setback) => return Err(setback),
            }
            *size = match started.elapsed() {
                time if time > TRANSACTION_TIME * 2 => (*size / 2).max(2),
                time if time < TRANSACTION_TIME && count == *size => (*size * 2).min(PAGE_EVENTS),
                _ => *size,
            };
        }
        Ok(())
    }
}
