//! What the console shows beyond the public API: how the components connect, and what waits.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::SystemTime;

use crate::clock::from_micros;
use crate::component::map::MapNode;
use crate::edge::Edge;
use crate::error::Error;
use crate::processor::letter_control::LetterEntry;
use crate::processor::{DeadLetter, Runner};
use crate::read_model::model::ModelFailure;
use crate::work::Item;

/// A deadline or a schedule.
#[expect(missing_docs, reason = "for the console")]
pub struct PendingTimer {
    pub processor: String,
    pub name: String,
    pub due: SystemTime,
}

/// A dead letter that has not been read yet.
pub struct ParkedLetter(Arc<Runner>, LetterEntry);

impl ParkedLetter {
    /// Reads the dead letter, or gives `None` if it has been removed meanwhile.
    pub async fn read(&self) -> Result<Option<DeadLetter>, Error> {
        Ok(self.0.letter(&self.1).await?.map(|letter| DeadLetter(letter.value)))
    }
}

impl Edge {
    /// A processor's dead letters in order, to be read one at a time.
    pub async fn dead_letters(&self, processor: &str) -> Result<Vec<ParkedLetter>, Error> {
        let mut all = Vec::new();
        let name = processor.split('@').next().unwrap_or_default();
        let group = self.handle.engine.groups().find(|group| *group.name == *name);
        for runner in group.map(|group| group.runners.clone()).unwrap_or_default() {
            let entries = runner.letter_entries(|_| true).await?;
            all.extend(entries.into_iter().map(|entry| ParkedLetter(Arc::clone(&runner), entry)));
        }
        Ok(all)
    }

    /// How the tenant's commands, aggregates, events, read models, processors and sagas connect.
    #[must_use]
    pub fn map(&self) -> &BTreeMap<MapNode, BTreeSet<MapNode>> {
        &self.handle.engine.map
    }

    /// The permanent read models in this node's memory, each with its failure if it has one.
    #[must_use]
    pub fn read_models(&self) -> Vec<(&'static str, Option<ModelFailure>)> {
        self.handle.engine.models.iter().filter_map(|model| model.health()).collect()
    }

    /// The first `limit` deadlines and schedules to fall due.
    pub async fn timers(&self, limit: usize) -> Result<Vec<PendingTimer>, Error> {
        let mut all = Vec::new();
        for runner in self.handle.engine.runners() {
            let mut listing = runner.timers.slots.list("");
            let mut found = 0;
            // Ended sagas leave timers too, which are not shown. The scan is bounded so that many
            // such timers cannot make it slow.
            for _ in 0..limit.saturating_mul(100) {
                let Some(timer) = listing.next().await?.filter(|_| found < limit) else { break };
                let work = timer.value.work;
                let due = from_micros(timer.value.due);
                if !matches!(work.item, Item::Sweep) && !work.name().is_empty() {
                    all.push(PendingTimer {
                        processor: runner.name.to_string(),
                        name: work.name().to_owned(),
                        due,
                    });
                    found += 1;
                }
            }
        }
        all.sort_by_key(|waiting| waiting.due);
        all.truncate(limit);
        Ok(all)
    }
}
