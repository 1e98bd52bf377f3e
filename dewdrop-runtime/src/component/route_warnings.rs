//! Warns of events that reach a cache's entries by a name which most likely means something else.
//! A handler with `by` or `key` has said what it means, and gets no warning.

use super::registry::Registry;
use super::warnings::origins_of;
use crate::message::EventType;
use crate::message::fields::name_hash;
use crate::read_model::cache::CacheHandler;
use crate::read_model::definition::CacheDefinition;

pub(crate) fn warn_of_doubtful_routes(registry: &Registry) {
    for cache in registry.read_models.iter().flat_map(|model| &model.caches) {
        let check = RouteCheck { registry, cache };
        for handler in check.unstated() {
            let doubt = check
                .two_names(handler)
                .or_else(|| check.other_id(handler))
                .or_else(|| check.unused_id(handler));
            let Some((doubt, by, key)) = doubt else { continue };
            tracing::warn!(
                "`{}` takes `{}`, {doubt}; say what is meant with `by` and `key`, as in \
                 `#[event_handler(by = {by}, key = {key})]`",
                handler.handler.info.name,
                handler.handler.event.name,
            );
        }
    }
}

/// What is doubtful, and the likely `by` and `key`.
type Doubt = (String, &'static str, &'static str);

struct RouteCheck<'a> {
    registry: &'a Registry,
    cache: &'a CacheDefinition,
}

/// The name of the first field by which a handler's event is routed.
fn field_of(handler: &CacheHandler) -> Option<&'static str> {
    let mut fields = handler.handler.event.options.fields.iter().copied();
    fields.find(|field| name_hash(field) == handler.route.fields[0])
}

impl RouteCheck<'_> {
    fn unstated(&self) -> impl Iterator<Item = &CacheHandler> {
        self.cache.handlers.iter().filter(|handler| !handler.is_route_stated)
    }

    /// Whether one aggregate has both events. `None` unless both are known to have an aggregate.
    fn share_aggregate(&self, a: &EventType, b: &EventType) -> Option<bool> {
        let a = origins_of(self.registry, a);
        let b = origins_of(self.registry, b);
        (!a.is_empty() && !b.is_empty()).then(|| a.iter().any(|name| b.contains(name)))
    }

    /// The event has two names of its key, and reaches the entry of only one.
    fn two_names(&self, handler: &CacheHandler) -> Option<Doubt> {
        let keys = self.cache.field_type.keys;
        let all: Vec<_> = keys.primary.iter().chain(keys.foreign).collect();
        let fields = handler.handler.event.options.fields;
        handler.route.keys.iter().zip(handler.route.fields).find_map(|(&key, used)| {
            let key = all.get(key)?;
            let unused = key
                .in_events
                .iter()
                .find(|name| fields.contains(name) && name_hash(name) != used)?;
            let doubt = format!(
                "which has two fields for the key `{}`, and reaches no entry by `{unused}`",
                key.own
            );
            Some((doubt, *unused, key.own))
        })
    }

    /// The event's id has the primary key's name, but so has that of another kind of aggregate.
    fn other_id(&self, handler: &CacheHandler) -> Option<Doubt> {
        let keys = self.cache.field_type.keys;
        let event = &handler.handler.event;
        // A name such as `order_id` means the same in every aggregate.
        let id = event.options.id_field.filter(|id| !id.ends_with("_id"))?;
        let goes_by_id = |one: &CacheHandler| {
            one.route.foreign_keys == 0
                && one.handler.event.options.id_field == Some(id)
                && field_of(one) == Some(id)
        };
        let [primary] = keys.primary else { return None };
        let creator =
            self.cache.handlers.iter().find(|one| one.route.creates && goes_by_id(one))?;
        let other = &creator.handler.event;
        let both_create =
            handler.route.creates && keys.created_by.is_empty() && other.id != event.id;
        let is_foreign =
            self.share_aggregate(event, other).map_or(both_create, |is_shared| !is_shared);
        let doubt = format!(
            "whose `{id}` picks or makes an entry as that of `{}` does, though it may be another aggregate's",
            other.name
        );
        (is_foreign && goes_by_id(handler))
            .then(|| (doubt, id, keys.foreign.first().unwrap_or(primary).own))
    }

    /// The event is of the aggregate that makes the entries, and yet reaches many by a foreign key.
    fn unused_id(&self, handler: &CacheHandler) -> Option<Doubt> {
        let event = &handler.handler.event;
        let field = field_of(handler).filter(|_| handler.route.foreign_keys != 0)?;
        let id = event.options.id_field.filter(|id| *id != field)?;
        let [primary] = self.cache.field_type.keys.primary else { return None };
        let mut creators = self
            .cache
            .handlers
            .iter()
            .filter(|one| one.route.creates)
            .map(|one| &one.handler.event);
        let is_own = creators.any(|creator| {
            self.share_aggregate(event, creator)
                .unwrap_or(!id.ends_with("_id") || creator.options.id_field == Some(id))
        });
        is_own.then(|| (format!("which reaches every entry that has its `{field}`, and not the one of its `{id}`"), id, primary.own))
    }
}
