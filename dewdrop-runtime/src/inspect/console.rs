//! What the console shows beyond the public API: how the components connect, and what waits.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::SystemTime;

use crate::clock::from_micros;
use crate::component::registry::Registry;
use crate::edge::Edge;
use crate::error::Error;
use crate::handler::call::HandlerInfo;
use crate::message::event::EventType;
use crate::processor::letters::{DeadLetter, LetterEntry};
use crate::processor::runner::Runner;
use crate::work::item::Item;

/// A message or a component: its kind and its name.
pub type MapNode = (&'static str, &'static str);

/// Each node, and those that it leads to.
pub(crate) type Map = BTreeMap<MapNode, BTreeSet<MapNode>>;

pub(crate) fn map_of(registry: &Registry) -> Map {
    let mut map = Map::new();
    let mut link = |from: MapNode, to: MapNode| {
        map.entry(from).or_default().insert(to);
        map.entry(to).or_default();
    };
    let handlers = || registry.aggregates.iter().flat_map(|aggregate| &aggregate.command_handlers);
    let bare = |path: &'static str| path.rsplit(':').next().unwrap_or(path);
    let mut component = |node: MapNode, events: Vec<EventType>, infos: Vec<&HandlerInfo>| {
        events.into_iter().for_each(|event| link(("event", event.name), node));
        let sent = infos.into_iter().flat_map(|info| info.sends);
        for name in sent.filter(|name| handlers().any(|handler| handler.command.name == **name)) {
            link(node, ("command", name));
        }
    };
    for model in &registry.read_models {
        component(
            ("read model", bare(model.rust_name)),
            model.event_types().collect(),
            model.handlers().collect(),
        );
    }
    for processor in &registry.processors {
        component(
            ("processor", processor.spec.name),
            processor.event_types().collect(),
            processor.handlers().collect(),
        );
    }
    for saga in &registry.sagas {
        component(
            ("saga", saga.spec.name),
            saga.event_types().collect(),
            saga.handlers.iter().map(|one| &one.info).collect(),
        );
    }
    for aggregate in &registry.aggregates {
        component(("aggregate", aggregate.name), Vec::new(), aggregate.handlers().collect());
    }
    for aggregate in &registry.aggregates {
        let node = ("aggregate", aggregate.name);
        aggregate
            .command_handlers
            .iter()
            .for_each(|handler| link(("command", handler.command.name), node));
        aggregate.event_types().for_each(|event| link(node, ("event", event.name)));
    }
    map
}

/// A deadline or a schedule.
#[expect(missing_docs, reason = "for the console")]
pub struct Waiting {
    pub processor: String,
    pub name: String,
    pub due: SystemTime,
}

/// A dead letter that has not been read yet.
pub struct ParkedLetter(Arc<Runner>, LetterEntry);

impl ParkedLetter {
    /// The letter, unless it has gone meanwhile.
    pub async fn read(&self) -> Result<Option<DeadLetter>, Error> {
        Ok(self.0.letter(&self.1).await?.map(|letter| DeadLetter(letter.value)))
    }
}

impl Edge {
    /// A processor's dead letters in order, to be read one at a time.
    pub async fn dead_letters(&self, processor: &str) -> Result<Vec<ParkedLetter>, Error> {
        let (mut all, name) = (Vec::new(), processor.split('@').next().unwrap_or_default());
        let durable = self.handle.node.durables().find(|durable| *durable.name == *name);
        for runner in durable.map(|durable| durable.runners.clone()).unwrap_or_default() {
            let entries = runner.letter_entries(|_| true).await?;
            all.extend(entries.into_iter().map(|entry| ParkedLetter(Arc::clone(&runner), entry)));
        }
        Ok(all)
    }

    /// How its commands, aggregates, events, read models, processors and sagas connect.
    #[must_use]
    pub fn map(&self) -> &BTreeMap<MapNode, BTreeSet<MapNode>> {
        &self.handle.node.map
    }

    /// The first `limit` deadlines and schedules to fall due.
    pub async fn timers(&self, limit: usize) -> Result<Vec<Waiting>, Error> {
        let mut all = Vec::new();
        for runner in self.handle.node.runners() {
            let (mut listing, mut found) = (runner.timers.shelf.list(""), 0);
            // Ended sagas leave timers too, which are not shown and must not make this slow.
            for _ in 0..limit.saturating_mul(100) {
                let Some(timer) = listing.next().await?.filter(|_| found < limit) else { break };
                let (work, due) = (timer.value.work, from_micros(timer.value.due));
                if !matches!(work.item, Item::Sweep) && !work.name().is_empty() {
                    all.push(Waiting {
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
