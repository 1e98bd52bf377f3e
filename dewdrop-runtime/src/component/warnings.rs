//! Warns of handlers that will most likely never run, and of snapshots that are not taken. Each case
//! has a proper use, so none is refused.

use super::registry::Registry;
use crate::aggregate::definition::AggregateDefinition;
use crate::handler::{StreamSpec, StreamType};
use crate::message::EventType;

pub(crate) fn warn_of_unreached_handlers(registry: &Registry) {
    for model in &registry.read_models {
        warn_of_missing_streams(registry, model.rust_name, model.streams, model.event_types());
    }
    for processor in &registry.processors {
        let name = processor.rust_name;
        let streams = processor.spec.streams;
        warn_of_missing_streams(registry, name, streams, processor.event_types());
    }
    for saga in &registry.sagas {
        let name = saga.rust_name;
        warn_of_missing_streams(registry, name, saga.spec.streams, saga.event_types());
        if !saga.event_handlers().any(|(_, trigger)| trigger.is_init) {
            tracing::warn!(
                "nothing starts `{name}`; unless it is being retired, give a `#[saga_event_handler]` the option `init`"
            );
        }
    }
}

pub(crate) fn warn_of_unused_snapshots(registry: &Registry) {
    for aggregate in registry.aggregates.iter().filter(|one| one.snapshots.is_some()) {
        if let Some(field) = aggregate.skipped_fields.first() {
            tracing::warn!(
                "`{}` uses no snapshots, since they would lack `{field}`; take `#[serde(skip)]` off that field, or `snapshot_every` off the aggregate",
                aggregate.rust_name
            );
        }
    }
}

/// The names of the aggregates that are known to store an event.
pub(super) fn origins_of(registry: &Registry, event: &EventType) -> Vec<&'static str> {
    let stores_it = |one: &&AggregateDefinition| one.event_types().any(|own| own.id == event.id);
    registry.aggregates.iter().filter(stores_it).map(|one| one.name).collect()
}

fn warn_of_missing_streams(
    registry: &Registry,
    component: &str,
    streams: &[StreamSpec],
    handled: impl Iterator<Item = EventType>,
) {
    // A component with no `#[stream]` follows the types that it handles, so it misses none.
    for event in handled.filter(|_| !streams.is_empty()) {
        let origins = origins_of(registry, &event);
        let carries = |stream: &StreamSpec| match stream.stream_type {
            StreamType::Event => {
                stream.name == event.name || event.options.aliases.contains(&stream.name)
            }
            StreamType::Category | StreamType::Aggregate => origins.contains(&stream.name),
        };
        if let Some(origin) = origins.first().filter(|_| !streams.iter().any(carries)) {
            tracing::warn!(
                "`{component}` handles `{}`, and follows no stream that is known to have it; add `#[stream(name = {origin:?})]`",
                event.name
            );
        }
    }
}
