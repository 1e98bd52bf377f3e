//! The types that a `#[dewdrop_cache]` field may have: a map of entries, or a single accumulator.

use std::any::Any;
use std::collections::{BTreeMap, HashMap};
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use super::join::ForeignKey;
use super::keyed::KeyedCache;
use super::route::{Keys, Route};
use crate::error::Error;
use crate::handler::{Delivery, EventHandler};
use crate::message::{ByKind, Erased, Field, HoldsKey, downcast_mut};

/// A struct with `#[dewdrop_cache]`.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a cache",
    label = "put `#[dewdrop_cache]` on its struct, as well as on its `impl` block"
)]
pub trait Cached: Sized + Send + Sync + 'static {
    /// The names of the cache's keys.
    const KEYS: Keys;
    /// The struct's `Default` value.
    fn blank() -> Self;
    /// The cache's foreign keys, in the order of `KEYS`.
    fn foreign_keys<K: CacheKey>() -> Vec<ForeignKey<K, Self>>;
    /// Sets the primary key, if the cache has one, from an event's field.
    fn set_primary_key(&mut self, field: &dyn Any) {
        let _ = field;
    }
}

/// A cache whose primary key has the type `K`.
pub trait PrimaryKey<K> {}

/// The key at an index of a [`Route`] has the type `K`.
pub trait KeyAt<const INDEX: usize, K> {}

impl<C> KeyAt<{ Route::NO_KEY }, ()> for C {}

/// Returns an event's routing field. A call compiles only if the field has the key's type.
pub fn check_key<const NAME: u64, const INDEX: usize, E, C, T, K>(event: &E) -> &dyn Any
where
    E: Field<NAME, T>,
    C: KeyAt<INDEX, K>,
    T: HoldsKey<K> + 'static,
{
    event.field()
}

/// A cache's `impl` block.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a cache with event handlers",
    label = "put `#[dewdrop_cache]` on its struct and on an `impl` block"
)]
pub trait CacheHandlers {
    /// Whether any handled event creates entries.
    const CREATES: bool;
    /// The block's event handlers.
    fn handlers() -> Vec<CacheHandler>;
}

/// An `#[event_handler]` of a cache.
#[expect(missing_docs, reason = "filled in by the macro")]
pub struct CacheHandler {
    pub handler: EventHandler,
    pub route: Route,
    /// Gives the event's routing field.
    pub key_field: fn(&Erased) -> Result<&dyn Any, Error>,
}

pub(super) type Handlers = Arc<ByKind<Vec<CacheHandler>>>;

/// Applies events to one cache of one model instance.
pub(super) trait Projector: Send + Sync {
    /// `cache` is the model's field.
    fn apply(&mut self, cache: &mut Erased, delivery: Delivery<'_>) -> Result<(), Error>;
}

/// A cache field's type, as a value.
#[derive(Clone, Copy)]
pub struct CacheType {
    /// Whether the field is a map whose entries have no primary key.
    pub lacks_primary_key: bool,
    /// Whether the field is a map that no event could ever add to.
    pub lacks_creation_event: bool,
    pub(super) handlers: fn() -> Vec<CacheHandler>,
    pub(super) projector: fn(Handlers) -> Box<dyn Projector>,
}

/// The type of a cache's key.
pub trait CacheKey: Clone + Eq + Hash + Send + Sync + 'static {}

impl<K: Clone + Eq + Hash + Send + Sync + 'static> CacheKey for K {}

/// The type of a `#[dewdrop_cache]` field.
#[diagnostic::on_unimplemented(
    message = "a `#[dewdrop_cache]` field cannot be a `{Self}`",
    label = "expected a struct that has `#[dewdrop_cache]` on itself and on its `impl` block",
    note = "a `HashMap` or `BTreeMap` of such structs will do too, if its key has the type of their `#[primary_cache_key]`"
)]
pub trait CacheField: Send + Sync + 'static {
    /// How events are applied to a field of this type.
    const TYPE: CacheType;
}

#[diagnostic::do_not_recommend]
impl<V: Cached + CacheHandlers> CacheField for V {
    const TYPE: CacheType = CacheType {
        lacks_primary_key: false,
        lacks_creation_event: false,
        handlers: V::handlers,
        projector: |handlers| Box::new(Accumulator::<V>(handlers, std::marker::PhantomData)),
    };
}

/// Projects a cache that is one struct and not a map: every handled event goes to that struct.
struct Accumulator<V>(Handlers, std::marker::PhantomData<V>);

impl<V: Cached> Projector for Accumulator<V> {
    fn apply(&mut self, cache: &mut Erased, delivery: Delivery<'_>) -> Result<(), Error> {
        let Some(handlers) = self.0.get(delivery.event.kind()) else { return Ok(()) };
        let value = downcast_mut::<V>(cache)?;
        if let Some(first) = handlers.first().filter(|first| first.route.creates) {
            value.set_primary_key((first.key_field)(delivery.event.value()?)?);
        }
        if run(handlers, value, delivery)? == Entry::Removed {
            *value = V::blank();
        }
        Ok(())
    }
}

#[derive(PartialEq)]
pub(super) enum Entry {
    Kept,
    Removed,
}

pub(super) fn run(
    handlers: &[CacheHandler],
    entry: &mut Erased,
    delivery: Delivery<'_>,
) -> Result<Entry, Error> {
    handlers.iter().try_for_each(|cached| cached.handler.call_now(entry, delivery))?;
    Ok(if handlers.iter().any(|cached| cached.handler.removes) {
        Entry::Removed
    } else {
        Entry::Kept
    })
}

/// What a keyed cache needs of its map.
pub(super) trait Map<K, V>: Send + Sync + 'static {
    fn find(&mut self, key: &K) -> Option<&mut V>;
    fn add(&mut self, key: K, entry: V);
    fn discard(&mut self, key: &K);
}

macro_rules! keyed {
    ($map:ty, [$($key_bound:tt)*], [$($generics:tt)*]) => {
        impl<K, V, $($generics)*> Map<K, V> for $map
        where
            K: Eq + Hash + Send + Sync + 'static + $($key_bound)*,
            V: Send + Sync + 'static,
        {
            fn find(&mut self, key: &K) -> Option<&mut V> {
                self.get_mut(key)
            }

            fn add(&mut self, key: K, entry: V) {
                self.insert(key, entry);
            }

            fn discard(&mut self, key: &K) {
                self.remove(key);
            }
        }

        #[diagnostic::do_not_recommend]
        impl<K, V, $($generics)*> CacheField for $map
        where
            K: CacheKey + $($key_bound)*,
            V: Cached + CacheHandlers + PrimaryKey<K>,
        {
            const TYPE: CacheType = CacheType {
                lacks_primary_key: V::KEYS.primary.is_empty(),
                lacks_creation_event: !V::CREATES,
                handlers: V::handlers,
                projector: |handlers| Box::new(KeyedCache::<K, V, Self>::new(handlers)),
            };
        }
    };
}

keyed!(HashMap<K, V, S>, [], [S: BuildHasher + Send + Sync + 'static]);
keyed!(BTreeMap<K, V>, [Ord], []);
