//! Decides, at compile time, through which key of a cache an event is routed.

use crate::message::fields::{NO_FIELD, contains, name_hash};
use crate::message::{Event, EventOptions, EventType};

/// How many fields a primary key may have. The macros have the same number.
pub const KEY_PARTS: usize = 4;

/// The keys of a `#[dewdrop_cache]` struct.
pub struct Keys {
    /// The fields of the primary key; empty for an accumulator.
    pub primary: &'static [KeyNames],
    /// The foreign keys.
    pub foreign: &'static [KeyNames],
    /// The events that `creation_event` names.
    pub created_by: &'static [&'static str],
}

/// One key field of a cache.
pub struct KeyNames {
    /// The field's name in the cache.
    pub own: &'static str,
    /// The names of the event fields that match it, the preferred one first.
    pub in_events: &'static [&'static str],
}

/// How one handler's event reaches entries.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Route {
    /// The name hashes of the event's fields: one for each part of the primary key, or one for a
    /// foreign key.
    pub fields: [u64; KEY_PARTS],
    /// The key that each field is matched with. The primary key's parts count from 0, and the
    /// foreign keys follow.
    pub keys: [usize; KEY_PARTS],
    /// Whether the event makes a missing entry.
    pub creates: bool,
    /// One bit for each foreign key that routes the event; 0 if the primary key does.
    pub(crate) foreign_keys: u64,
}

/// Why a handler has no route.
#[derive(Clone, Copy)]
pub enum NoRoute {
    /// No field of the event has a key's name.
    NoMatch,
    /// `by` names no field of the event.
    UnknownField,
    /// `key` names no key of the cache.
    UnknownKey,
    /// The event has only some parts of the primary key, and those are no foreign key.
    PartOfKey,
}

impl Route {
    /// Stands in `keys` where there is none.
    pub const NO_KEY: usize = usize::MAX;

    /// The route of an accumulator, which has no keys.
    const NONE: Self = Self {
        fields: [NO_FIELD; KEY_PARTS],
        keys: [Self::NO_KEY; KEY_PARTS],
        creates: false,
        foreign_keys: 0,
    };

    /// The indexes of the foreign keys that route the event.
    pub(crate) fn each_foreign_key(self) -> impl Iterator<Item = usize> {
        (0..u64::BITS - self.foreign_keys.leading_zeros())
            .filter(move |index| self.foreign_keys & (1 << index) != 0)
            .map(|index| index as usize)
    }
}

impl KeyNames {
    /// The event's field that holds this key: its id if that does, or else the preferred one.
    const fn field_in(&self, event: &EventOptions) -> Option<&'static str> {
        if let Some(id_field) = event.id_field
            && contains(self.in_events, id_field)
        {
            return Some(id_field);
        }
        let mut index = 0;
        while index < self.in_events.len() {
            if contains(event.fields, self.in_events[index]) {
                return Some(self.in_events[index]);
            }
            index += 1;
        }
        None
    }
}

/// One bit for each of `keys` that is called `own`, or with `None` that takes an event's `field`.
const fn matching(keys: &[KeyNames], own: Option<&str>, field: &str) -> u64 {
    let mut bits = 0;
    let mut index = 0;
    while index < keys.len() {
        let is_it = match own {
            Some(own) => name_hash(own) == name_hash(keys[index].own),
            None => contains(keys[index].in_events, field),
        };
        bits |= (is_it as u64) << index;
        index += 1;
    }
    bits
}

impl Keys {
    /// The route of the event `E` for a handler with these `by` and `key` options, and its type.
    pub const fn route<E: Event>(
        &self,
        by: &[&'static str],
        key: &[&'static str],
    ) -> (Result<Route, NoRoute>, fn() -> EventType) {
        let creates = if self.created_by.is_empty() {
            E::OPTIONS.is_creation
        } else {
            contains(self.created_by, E::NAME)
        };
        let route = if by.is_empty() && key.is_empty() {
            self.by_names(&E::OPTIONS, creates)
        } else {
            self.as_stated(&E::OPTIONS, creates, by, key)
        };
        (route, EventType::of::<E>)
    }

    /// The route that the names of the event's fields give.
    const fn by_names(&self, event: &EventOptions, creates: bool) -> Result<Route, NoRoute> {
        if self.primary.is_empty() {
            return Ok(Route::NONE);
        }
        let primary = self.by_primary_key(event, creates, Route::NONE);
        if let Some(id_field) = event.id_field
            && matching(self.foreign, None, id_field) != 0
        {
            let is_primary = self.primary.len() > 1 || matching(self.primary, None, id_field) != 0;
            if !is_primary || primary.is_err() {
                return Ok(self.by_foreign_keys(id_field, matching(self.foreign, None, id_field)));
            }
        }
        let mut index = 0;
        while primary.is_err() && index < self.foreign.len() {
            if let Some(field) = self.foreign[index].field_in(event) {
                return Ok(self.by_foreign_keys(field, matching(self.foreign, None, field)));
            }
            index += 1;
        }
        primary
    }

    /// The route that a handler's options give. `by` and `key` are pairs, or one has a single name.
    const fn as_stated(
        &self,
        event: &EventOptions,
        creates: bool,
        by: &[&'static str],
        key: &[&'static str],
    ) -> Result<Route, NoRoute> {
        let pairs = if by.len() > key.len() { by.len() } else { key.len() };
        let mut route = Route::NONE;
        let mut pair = 0;
        while pair < pairs {
            let own = if pair < key.len() { Some(key[pair]) } else { None };
            let field = if pair < by.len() { Some(by[pair]) } else { None };
            let stated = if let Some(field) = field { field } else { "" };
            let mut parts = matching(self.primary, own, stated);
            let foreign_keys = matching(self.foreign, own, stated);
            let names = match (parts, foreign_keys) {
                (0, 0) if own.is_none() && self.primary.len() == 1 => {
                    parts = 1;
                    &self.primary[0]
                }
                (0, 0) => return Err(NoRoute::UnknownKey),
                (0, _) => &self.foreign[foreign_keys.trailing_zeros() as usize],
                _ => &self.primary[parts.trailing_zeros() as usize],
            };
            let field = match (field, names.field_in(event), event.id_field) {
                (Some(field), ..) if !contains(event.fields, field) => {
                    return Err(NoRoute::UnknownField);
                }
                (Some(field), ..) | (_, Some(field), _) | (.., Some(field)) => field,
                _ => return Err(NoRoute::NoMatch),
            };
            // One part of a longer primary key, named alone, means its foreign key. That is how an
            // event that happens to have all the parts is still sent to many entries. Only an
            // event that `creation_event` names has to go by the primary key.
            let is_primary =
                parts != 0 && (self.primary.len() == 1 || (creates && !self.created_by.is_empty()));
            if pairs == 1 && foreign_keys != 0 && !is_primary {
                return Ok(self.by_foreign_keys(field, foreign_keys));
            }
            if parts == 0 {
                return Err(NoRoute::PartOfKey);
            }
            route.fields[parts.trailing_zeros() as usize] = name_hash(field);
            pair += 1;
        }
        self.by_primary_key(event, creates, route)
    }

    /// Completes `route` with the parts of the primary key that it has no field for.
    const fn by_primary_key(
        &self,
        event: &EventOptions,
        creates: bool,
        mut route: Route,
    ) -> Result<Route, NoRoute> {
        let mut found = 0;
        let mut part = 0;
        while part < self.primary.len() {
            if route.fields[part] == NO_FIELD
                && let Some(field) = self.primary[part].field_in(event)
            {
                route.fields[part] = name_hash(field);
            }
            found += (route.fields[part] != NO_FIELD) as usize;
            route.keys[part] = part;
            part += 1;
        }
        match found {
            0 => Err(NoRoute::NoMatch),
            _ if found < self.primary.len() => Err(NoRoute::PartOfKey),
            _ => Ok(Route { creates, ..route }),
        }
    }

    const fn by_foreign_keys(&self, field: &str, foreign_keys: u64) -> Route {
        let mut route = Route { foreign_keys, ..Route::NONE };
        route.fields[0] = name_hash(field);
        route.keys[0] = self.primary.len() + foreign_keys.trailing_zeros() as usize;
        route
    }
}
