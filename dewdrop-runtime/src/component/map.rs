//! How the components connect, for the console.

use std::collections::{BTreeMap, BTreeSet};

use super::registry::Registry;
use crate::handler::call::HandlerInfo;
use crate::message::event::EventType;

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
