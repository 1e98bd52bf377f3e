//! How the components connect, for the console.

use std::collections::{BTreeMap, BTreeSet};

use super::registry::Registry;
use crate::commit::CommandHandler;
use crate::handler::HandlerInfo;
use crate::message::fields::hash;
use crate::message::{Catalog, EventType};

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
        let kind = if model.is_view() { "stored view" } else { "read model" };
        component((kind, name), model.event_types().collect(), model.handlers().collect());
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
    let node_of = |decision: &CommandHandler| ("decision", decision.info.method());
    for decision in &registry.decisions {
        component(node_of(decision), Vec::new(), vec![&decision.info]);
    }
    let decisions = registry.decisions.iter().map(|decision| (node_of(decision), decision));
    let handlers = registry.aggregates.iter().flat_map(|aggregate| {
        aggregate.command_handlers.iter().map(|handler| (("aggregate", aggregate.name), handler))
    });
    for (node, handler) in decisions.chain(handlers) {
        link(("command", handler.command.name), node);
        handler.returns.iter().for_each(|event| link(node, ("event", event.name)));
        for model in handler.models.iter().map(|parameter| parameter.model) {
            let aggregate = registry.aggregates.iter().find(|one| one.aggregate == model.id);
            let model_node =
                aggregate.map_or(("decision model", model.name()), |one| ("aggregate", one.name));
            link(model_node, node);
            let blocks = registry.models.iter().filter(|block| block.model == model.id);
            let folded = blocks.flat_map(|block| &block.handlers);
            folded.for_each(|handler| link(("event", handler.event.name), model_node));
        }
    }
    for aggregate in &registry.aggregates {
        let node = ("aggregate", aggregate.name);
        aggregate.event_types().for_each(|event| link(node, ("event", event.name)));
    }
    map
}

/// A short hash of how a program's components connect, of its events' shapes and of its views'
/// versions. It does not see into most handlers.
pub(crate) fn fingerprint_of(registries: &[Registry], catalog: &Catalog) -> String {
    let maps: Vec<_> = registries.iter().map(map_of).collect();
    let shapes = (0..catalog.types().count()).flat_map(|kind| catalog.token_hashes(kind));
    let models = registries.iter().flat_map(|registry| &registry.read_models);
    let views = models.map(|model| model.token_hash.wrapping_add(u64::from(model.version) << 32));
    let hash = shapes.chain(views).fold(hash(format!("{maps:?}").as_bytes()), u64::wrapping_add);
    format!("{:08x}", hash >> 32)
}
