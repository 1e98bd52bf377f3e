//! The names under which components store their work.

use std::collections::{BTreeMap, BTreeSet};

use super::registry::Registry;
use crate::handler::StreamType;
use crate::message::naming::{DECIDED, OUTSIDE, PUBLISHED};

#[derive(Default)]
pub(crate) struct ProgramNames {
    /// Each aggregate, with whether it ignores events of unknown types.
    pub aggregates: BTreeMap<&'static str, bool>,
    /// The categories that `#[stream]`s name, which another program may write.
    followed_categories: BTreeSet<&'static str>,
    /// The event types that `#[stream]`s name, which need no Rust type.
    followed_types: BTreeSet<&'static str>,
    pub commands: BTreeSet<&'static str>,
    /// Everything that has a checkpoint, each with the deadlines that it has a handler for.
    pub processors: BTreeMap<&'static str, Vec<&'static str>>,
}

impl ProgramNames {
    pub(crate) fn of<'a>(registries: impl IntoIterator<Item = &'a Registry>) -> Self {
        let mut names = Self::default();
        for registry in registries {
            let aggregates = registry.aggregates.iter();
            names.aggregates.extend(aggregates.map(|one| (one.name, one.ignores_unknown_events)));
            names.commands.extend(registry.command_handlers().map(|one| one.command.name));
            for stream in registry.streams() {
                match stream.stream_type {
                    StreamType::Event => names.followed_types.insert(stream.name),
                    _ => names.followed_categories.insert(stream.name),
                };
            }
            for (name, _) in registry.processor_names() {
                names.processors.entry(name).or_default();
            }
            for saga in &registry.sagas {
                names.processors.entry(saga.spec.name).or_default().extend(saga.deadlines());
            }
        }
        names
    }

    /// Whether a component writes or follows the streams of this category, or Dewdrop or the store
    /// itself does.
    pub(crate) fn has_category(&self, name: &str) -> bool {
        name.starts_with(['_', '$'])
            || self.aggregates.contains_key(name)
            || self.followed_categories.contains(name)
    }

    /// Whether the program should know the type of each event in this category. The types in any
    /// other are another program's, or ones that an aggregate ignores.
    pub(crate) fn needs_types_in(&self, category: &str) -> bool {
        [PUBLISHED, DECIDED].contains(&category) || self.aggregates.get(category) == Some(&false)
    }

    /// Whether events of this type need no Rust type.
    pub(crate) fn needs_no_type(&self, event_type: &str) -> bool {
        event_type.starts_with(OUTSIDE) || self.followed_types.contains(event_type)
    }
}
