//! Deletes the slots that a saga type no longer needs.

use foldhash::{HashMap, HashSet};

use super::event_index::EventIndex;
use super::record::{Hint, SagaRecord};
use super::router::Router;
use super::window::Phase;
use crate::processor::WorkError;

/// How many slots one piece of tidying looks at.
const SLOTS_AT_ONCE: usize = 256;

impl Router<'_> {
    /// Once no letter is left, deletes what was kept for their retries.
    pub(super) async fn forget_history(&mut self) -> Result<(), WorkError> {
        if self.worker.parked.lock().holds_any() {
            return Ok(());
        }
        self.event_index = EventIndex::default();
        while self.window.may_have_ended {
            self.store_all().await?;
            let keys = self.window.ended.first_keys(SLOTS_AT_ONCE).await?;
            self.window.may_have_ended = !keys.is_empty();
            for key in keys {
                self.window.change(Phase::AfterRecords, self.window.ended.removing(key));
            }
        }
        Ok(())
    }

    /// Looks at the next entries of the index, and deletes those that their records do not name. A
    /// crash leaves such entries on a store with no transactions, and did so in format 1.
    pub(super) async fn remove_stale_hints(&mut self) -> Result<(), WorkError> {
        self.store_all().await?;
        let _turn = self.turn().await?;
        let from = std::mem::take(&mut self.tidy_from);
        let mut listing = self.sagas.index.list("").starting_at(&from).expecting(SLOTS_AT_ONCE);
        let mut hints = Vec::new();
        while hints.len() < SLOTS_AT_ONCE
            && let Some(hint) = listing.next().await?
        {
            hints.push(hint);
        }
        if let Some(last) = hints.get(SLOTS_AT_ONCE - 1) {
            self.tidy_from.clone_from(&last.key);
        }
        self.window.open(Vec::new(), hints.iter().map(|hint| hint.value.clone()).collect()).await?;
        let mut named = HashMap::<String, HashSet<String>>::default();
        for hint in hints {
            if self.window.is_full() {
                self.tidy_from = hint.key;
                break;
            }
            let entry = self.window.load(&hint.value).await?;
            let named = named.entry(hint.value.clone()).or_insert_with(|| hints_in(&entry.record));
            if entry.damage.is_some() || named.contains(&hint.key) {
                continue;
            }
            // Another router may have stored the hint, and be about to store the record. Its write
            // fails now, and its next attempt stores the hint again, at another version.
            self.window.touch(&hint.value)?;
            let deletion = match self.window.fence {
                Some(_) => self.sagas.index.removing(hint.key),
                None => self.sagas.index.deleting(hint.key, hint.version),
            };
            self.window.change(Phase::AfterRecords, deletion);
        }
        self.store_all().await
    }
}

/// The keys in the index that a record needs.
fn hints_in(record: &SagaRecord) -> HashSet<String> {
    let held = record.sagas.iter().flat_map(|saga| saga.associations.in_order());
    let spent = record.spent.iter().filter_map(|hint| match hint {
        Hint::Association(key) if !record.outbox.is_empty() => Some(key.clone()),
        _ => None,
    });
    held.filter_map(|(_, held)| held.hint.clone()).chain(spent).collect()
}
