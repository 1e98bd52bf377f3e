//! How the components connect, for the console.

use std::collections::{BTreeMap, BTreeSet};

use super::registry::Registry;
use crate::handler::HandlerInfo;
use crate::message::EventType;

/// A message or a component: its kind and its name.
pub type MapNode = (&'static str, &'static str);

/// Each message or component, and the messages or components that it leads to.
pub(crate) type Map = BTreeMap<MapNode, BTreeSet<MapNode>>;

pub(crate) fn map_of(registry: &Registry) -> Map {
    let mut map = Map::new();
    let mut link = |from: MapNode, to: MapNode| {
        map.entry(from).or_default().insert(to);
        map.entry(to).or_default();
    };
    // A handler's body names a command by its struct, which need not be its stored name.
    let command_of = |sent: &&str| {
        let mut commands = registry.command_handlers().map(|handler| &handler.command);
        commands.find(|one| one.rust_name.rsplit(':').next() == Some(*sent)).map(|one| one.name)
    };
    let mut component = |node: MapNode, handled: Vec<EventType>, infos: Vec<&HandlerInfo>| {
        handled.into_iter().for_each(|event| link(("event", event.name), node));
        let sent = infos.into_iter().flat_map(|info| info.sends);
        sent.filter_map(command_of).for_each(|name| link(node, ("command", name)));
    };
    for model in &registry.read_models {
        let name = model.rust_name.rsplit(':').next().unwrap_or(model.rust_name);
        component(("read model", name), model.event_types().collect(), model.handlers().collect());
    }
    for processor in &registry.processors {
        let node = ("processor", processor.spec.name);
        component(node, processor.event_types().collect(), processor.handlers().collect());
    }
    for saga in &registry.sagas {
        let infos = saga.handlers.iter().map(|handler| &handler.info);
        component(("saga", saga.spec.name), saga.event_types().collect(), infos.collect());
    }
    for aggregate in &registry.aggregates {
        component(("aggregate", aggregate.name), Vec::new(), aggregate.handlers().collect());
    }
    for aggregate in &registry.aggregates {
        let node = ("aggregate", aggregate.name);
        let commands = aggregate.command_handlers.iter();
        commands.for_each(|handler| link(("command", handler.command.name), node));
        aggregate.event_types().for_each(|event| link(node, ("event", event.name)));
    }
    map
}
