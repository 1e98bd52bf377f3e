//! How the components connect.

use std::collections::{BTreeMap, BTreeSet};

use crate::component::map::MapNode;
use crate::edge::Edge;

impl Edge {
    /// How the tenant's commands, aggregates, events, read models, processors and sagas connect.
    #[must_use]
    pub fn map(&self) -> &BTreeMap<MapNode, BTreeSet<MapNode>> {
        &self.handle.engine.map
    }

    /// Each command's name, with that of each event that its handler's return type names.
    #[must_use]
    pub fn outcomes(&self) -> BTreeSet<(&'static str, &'static str)> {
        let handlers = self.handle.engine.command_handlers();
        let events_of = |handler: &crate::commit::CommandHandler| -> Vec<_> {
            handler.returns.iter().map(|event| (handler.command.name, event.name)).collect()
        };
        handlers.flat_map(events_of).collect()
    }
}
