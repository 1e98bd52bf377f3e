//! This node's newest events, so that live consumers need not read them back from the store.

use std::collections::BTreeMap;

use crate::limits::{PAGE_BYTES, PAGE_EVENTS};
use crate::message::{AnyEvent, Position};

#[derive(Default)]
pub(super) struct Recent {
    events: BTreeMap<u64, AnyEvent>,
    size: usize,
    /// How many cursors are open. With none, no event is added.
    pub(super) cursors: usize,
}

impl Recent {
    pub(super) fn add(&mut self, events: &[AnyEvent]) {
        if self.cursors == 0 {
            return;
        }
        for event in events {
            if self.events.insert(event.position().into(), event.clone()).is_none() {
                self.size += event.data().weight();
            }
            // The newest event stays whatever its size, or each live reader would read a copy of
            // its own.
            while (self.events.len() > PAGE_EVENTS || self.size > PAGE_BYTES)
                && self.events.len() > 1
                && let Some((_, oldest)) = self.events.pop_first()
            {
                self.size -= oldest.data().weight();
            }
        }
    }

    /// Whether some event after `position` is missing, though a later one is here.
    pub(super) fn has_gap_after(&self, position: Position) -> bool {
        let first = u64::from(position).saturating_add(1);
        self.events.range(first..).zip(first..).any(|((found, _), wanted)| *found != wanted)
    }

    /// Up to `limit` events that directly follow `position`. Only consecutive positions prove that
    /// no other node wrote in between.
    pub(super) fn following(&self, position: Position, limit: usize) -> Vec<AnyEvent> {
        let first = u64::from(position).saturating_add(1);
        let numbered = self.events.range(first..).zip(first..);
        let run = numbered.take_while(|((found, _), wanted)| *found == wanted);
        run.take(limit).map(|((_, event), _)| event.clone()).collect()
    }
}
