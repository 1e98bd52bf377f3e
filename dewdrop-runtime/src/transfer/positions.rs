//! Maps a position in the source log to the position of the same event in the copy.

use uuid::Uuid;

use super::log_reader::LogReader;
use crate::error::Error;
use crate::message::Position;
use crate::processor::Checkpoint;
use crate::store::{Filter, Store};
use crate::work::Place;

/// This many samples take 4 MiB.
const MOST_SAMPLES: usize = 1 << 18;

/// Holds evenly spread pairs of positions, and finds the others by reading both logs in step.
pub(super) struct Positions<'a> {
    source: &'a dyn Store,
    target: &'a dyn Store,
    /// Pairs of source and target positions. Where source events share a position, the pair is the
    /// last event's.
    samples: Vec<(Position, Position)>,
    stride: usize,
    since_sample: usize,
    last: (Position, Position),
    /// Whether every event has kept its position.
    pub are_same: bool,
}

impl<'a> Positions<'a> {
    pub(super) fn new(source: &'a dyn Store, target: &'a dyn Store) -> Self {
        let samples = Vec::new();
        let last = Default::default();
        Self { source, target, samples, stride: 1, since_sample: 0, last, are_same: true }
    }

    /// Takes each event's two positions, in order.
    pub(super) fn note(&mut self, old: Position, new: Position) {
        self.are_same &= old == new;
        self.last = (old, new);
        self.since_sample += 1;
        if let Some(shared) = self.samples.last_mut().filter(|last| last.0 == old) {
            shared.1 = new;
        } else if self.since_sample >= self.stride {
            if self.samples.len() == MOST_SAMPLES {
                self.samples = self.samples.iter().copied().step_by(2).collect();
                self.stride *= 2;
            }
            self.samples.push((old, new));
            self.since_sample = 0;
        }
    }

    /// The new position of the last event at or before `old`.
    pub(super) async fn at(&self, old: Position) -> Result<Position, Error> {
        self.among(old, &[]).await
    }

    /// The new place of the event at `old`, or the one after all that were at its position.
    pub(super) async fn place(&self, old: Place) -> Result<Place, Error> {
        let mut only = Vec::new();
        if !self.are_same && old != Place::after(old.position) {
            let before = u64::from(old.position).saturating_sub(1).into();
            let mut source = LogReader::new(self.source, before, Filter::all()).expecting(2);
            while let Some(event) =
                source.event().await?.filter(|event| event.position <= old.position)
            {
                only.extend((event.revision == old.revision).then(|| event.data.id()));
            }
        }
        Ok(Place { position: self.among(old.position, &only).await?, ..old })
    }

    /// Moves a checkpoint to the copy's positions. No two events of a copy share a position, so the
    /// new checkpoint needs no event ids.
    pub(super) async fn remap(&self, checkpoint: &mut Checkpoint) -> Result<(), Error> {
        *checkpoint = Checkpoint::at(self.among(checkpoint.position, &checkpoint.only).await?);
        Ok(())
    }

    /// As [`Self::at`], but if `only` is not empty, an event at `old` itself counts only if its id
    /// is listed there.
    pub(super) async fn among(&self, old: Position, only: &[Uuid]) -> Result<Position, Error> {
        if old > self.last.0 || (old == self.last.0 && only.is_empty()) {
            return Ok(self.last.1);
        }
        if self.are_same {
            return Ok(old);
        }
        let is_covered = |at: Position| at < old || (at == old && only.is_empty());
        let before = self.samples.partition_point(|sample| is_covered(sample.0));
        let (from, mut found) = self.samples[..before].last().copied().unwrap_or_default();
        if from == old {
            return Ok(found);
        }
        let read =
            |store, after| LogReader::new(store, after, Filter::all()).expecting(self.stride + 1);
        let mut source = read(self.source, from);
        let mut target = read(self.target, found);
        while let Some(event) = source.event().await?.filter(|event| event.position <= old) {
            let copy = target.event().await?.filter(|copy| copy.data.id() == event.data.id());
            let copy = copy.ok_or_else(|| {
                let problem =
                    "a log changed during the copy; stop what uses it, and run the command again";
                Error::conflict(problem)
            })?;
            if is_covered(event.position) || only.contains(&event.data.id()) {
                found = copy.position;
            }
        }
        Ok(found)
    }
}
