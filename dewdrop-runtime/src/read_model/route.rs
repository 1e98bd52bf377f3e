//! Decides, at compile time, through which key of a cache an event is routed.

use crate::message::fields::{NO_FIELD, contains, name_hash};
use crate::message::{Event, EventOptions, EventType};

/// The keys of a `#[dewdrop_cache]` struct, each as the names of the event fields that match it.
pub struct Keys {
    /// The primary key's name and its alternates; empty for an accumulator.
    pub primary: &'static [&'static str],
    /// Each foreign key's names.
    pub foreign: &'static [&'static [&'static str]],
    /// The events that `creation_event` names.
    pub created_by: &'static [&'static str],
}

/// How one event type reaches entries.
#[derive(Clone, Copy)]
pub struct Route {
    /// The name hash of the event's field.
    pub field: u64,
    /// The key that the field is matched with: 0 for the primary key, then the foreign keys from 1.
    pub key: usize,
    /// Whether the event makes a missing entry.
    pub creates: bool,
    /// One bit for each foreign key that routes the event; 0 if the primary key does.
    pub(super) foreign_keys: u64,
}

impl Route {
    /// The `key` of an accumulator, which has no keys.
    pub const NO_KEY: usize = usize::MAX;
}

impl Keys {
    /// The route of the event `E`, if it has one, and its type.
    #[must_use]
    pub const fn route<E: Event>(&self) -> (Option<Route>, fn() -> EventType) {
        (self.route_of(E::NAME, &E::OPTIONS), EventType::of::<E>)
    }

    const fn route_of(&self, name: &str, event: &EventOptions) -> Option<Route> {
        if self.primary.is_empty() {
            return Some(Route {
                field: NO_FIELD,
                key: Route::NO_KEY,
                creates: false,
                foreign_keys: 0,
            });
        }
        let creates = if self.created_by.is_empty() {
            event.is_creation
        } else {
            contains(self.created_by, name)
        };
        if let Some(id_field) = event.id_field
            && let Some(route) = self.by_field(id_field, creates)
        {
            return Some(route);
        }
        let mut key = 0;
        while key <= self.foreign.len() {
            let names = if key == 0 { self.primary } else { self.foreign[key - 1] };
            let mut index = 0;
            while index < names.len() {
                if contains(event.fields, names[index]) {
                    return self.by_field(names[index], creates);
                }
                index += 1;
            }
            key += 1;
        }
        None
    }

    const fn by_field(&self, name: &str, creates: bool) -> Option<Route> {
        let field = name_hash(name);
        if contains(self.primary, name) {
            return Some(Route { field, key: 0, creates, foreign_keys: 0 });
        }
        let mut foreign_keys = 0_u64;
        let mut index = 0;
        while index < self.foreign.len() {
            if contains(self.foreign[index], name) {
                foreign_keys |= 1 << index;
            }
            index += 1;
        }
        if foreign_keys == 0 {
            return None;
        }
        Some(Route {
            field,
            key: foreign_keys.trailing_zeros() as usize + 1,
            creates: false,
            foreign_keys,
        })
    }
}
