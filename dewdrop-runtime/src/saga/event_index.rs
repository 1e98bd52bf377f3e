//! Where in the log the events with each association value are.
//!
//! Each retried letter may need the later events of a value. With this index, thousands of letters
//! share one reading of the log.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::saga_type::SagaType;
use crate::error::Error;
use crate::feed::EventBatch;
use crate::limits::PAGE_EVENTS;
use crate::message::Position;
use crate::message::fields::hash;
use crate::processor::WorkError;
use crate::processor::worker::Worker;
use crate::store::LogRead;

/// This many entries take about 30 MiB. The log beyond them is read again for each letter.
const MOST_ENTRIES: usize = 1 << 20;

/// The hash for an event whose values could not be read, and so may be any.
const UNKNOWN: u64 = 0;

#[derive(Default)]
pub(super) struct EventIndex {
    /// The index has the events after `from`, up to `to`.
    from: Position,
    to: Position,
    /// The hash of an association key, and the position of an event that has it.
    entries: BTreeSet<(u64, Position)>,
}

impl EventIndex {
    /// The positions after `from` and up to `to` of the events that may have one of these keys. The
    /// second part is where the index ends: any later event may have one too.
    pub(super) async fn find(
        &mut self,
        sagas: &SagaType,
        worker: &Worker,
        keys: &[String],
        (from, to): (Position, Position),
    ) -> Result<(BTreeSet<Position>, Position), WorkError> {
        if from < self.from || from > self.to || self.entries.is_empty() {
            *self = Self { from, to: from, entries: BTreeSet::new() };
        }
        while self.to < to && self.entries.len() < MOST_ENTRIES {
            let batch = read_after(worker, self.to, PAGE_EVENTS).await?;
            for event in &batch.events {
                let route = sagas.route(&worker.runner, event);
                let hashes = route.keys().map(|key| hash(key.as_bytes()));
                let hashes = hashes.chain(route.error.is_some().then_some(UNKNOWN));
                self.entries.extend(hashes.map(|hash| (hash, event.position())));
            }
            self.to = batch.next;
        }
        let mut positions = BTreeSet::new();
        for key in keys.iter().map(|key| hash(key.as_bytes())).chain([UNKNOWN]) {
            let found = self.entries.range((key, from)..=(key, to.max(from)));
            positions.extend(found.map(|&(_, position)| position).filter(|&at| at > from));
        }
        Ok((positions, self.to))
    }
}

/// The saga type's events in the page of the log after `position`, which the log must reach past.
pub(super) async fn read_after(
    worker: &Worker,
    position: Position,
    limit: usize,
) -> Result<EventBatch, WorkError> {
    let source = &worker.runner.source;
    let read = LogRead::forward(position, Arc::clone(&worker.runner.other_inputs().filter), limit);
    let page = worker.stop.run_until_cancelled(source.store.read_log(&read)).await;
    let mut batch = source.feed.batch_of(page.ok_or(WorkError::Stopped)??).await?;
    if batch.next <= position {
        let problem = format!("the log ends at position {position}, though it has reached further");
        return Err(Error::store(problem).into());
    }
    batch.events.retain(|event| worker.runner.wants(event));
    Ok(batch)
}
