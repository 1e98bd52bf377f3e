//! Works out from the program where each exposed event comes from.

use super::discovery::Selection;
use super::exposure::ExposedKind;
use super::registry::{REGISTRATIONS, Registry, Role};
use crate::message::Catalog;

/// Notes what the program shows of each exposed event's origin, and warns of the events that anyone
/// may publish only because they do not say otherwise.
pub(crate) fn note_origins(catalog: &mut Catalog, selection: &Selection, registries: &[Registry]) {
    let aggregates = registries.iter().flat_map(|registry| &registry.aggregates);
    let stored = aggregates.flat_map(|aggregate| aggregate.event_types());
    let stored = stored.chain(registries.iter().flat_map(Registry::decided_event_types));
    stored.filter_map(|event| catalog.kind_of(event.id)).for_each(|kind| {
        catalog.origins[kind].note_aggregate();
    });
    let mut undeclared = Vec::new();
    for registration in REGISTRATIONS {
        let Role::Exposed(exposure) = registration.role else { continue };
        let ExposedKind::Event(exposed) = exposure().kind else { continue };
        let Some(kind) = catalog.kind_of(exposed.event.id) else { continue };
        let origin = &mut catalog.origins[kind];
        origin.contexts = selection.contexts_of(registration).map(str::to_owned).collect();
        if exposed.is_publishable.is_none() && !origin.is_aggregates() {
            undeclared.push(exposure().name);
        }
    }
    if !undeclared.is_empty() {
        undeclared.sort_unstable();
        tracing::warn!(
            "callers of the gateway can publish the exposed events {undeclared:?}, until an \
             aggregate stores one; give each `#[event]` the option `publishable` or \
             `publishable = false`"
        );
    }
}
