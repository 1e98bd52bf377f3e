//! The types that a `#[dewdrop_cache]` field may have: a map of entries, or a single accumulator.
//! A `Table` is one too, and `view/` has it.

use std::any::Any;
use std::collections::{BTreeMap, HashMap};
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use super::join::ForeignKey;
use super::key_field::{KeyFields, Visit};
use super::keyed::KeyedCache;
use super::route::{Keys, Route};
use super::routing::{Entry, Handlers};
use super::row::RowType;
use crate::error::Error;
use crate::handler::{Delivery, EventHandler};
use crate::message::{Erased, downcast_mut};

/// A struct with `#[dewdrop_cache]`.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a cache",
    label = "put `#[dewdrop_cache]` on its struct, as well as on its `impl` block"
)]
pub trait Cached: Sized + Send + Sync + 'static {
    /// The names of the cache's keys.
    const KEYS: Keys;
    /// Set for a cache with the option `stored`.
    const ROW: Option<&'static RowType> = None;
    /// The struct's `Default` value.
    fn blank() -> Self;
    /// The cache's foreign keys, in the order of `KEYS`.
    fn foreign_keys<K: CacheKey>() -> Vec<ForeignKey<K, Self>>;
    /// Visits each primary key in an event's routing fields. A list may repeat one.
    fn each_primary_key(fields: &KeyFields<'_>, visit: Visit<'_>) {
        let _ = (fields, visit);
    }
    /// Sets the primary key, if the cache has one.
    fn set_primary_key(&mut self, key: &dyn Any) {
        let _ = key;
    }
}

/// A cache whose primary key has the type `K`.
pub trait PrimaryKey<K> {}

/// A cache's `impl` block.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a cache with event handlers",
    label = "put `#[dewdrop_cache]` on its struct and on an `impl` block"
)]
pub trait CacheHandlers {
    /// Whether any handled event creates entries.
    const CREATES: bool;
    /// The hash of the block's source, for a stored view's generation.
    const TOKEN_HASH: u64;
    /// The block's event handlers.
    fn handlers() -> Vec<CacheHandler>;
}

/// An `#[event_handler]` of a cache.
#[expect(missing_docs, reason = "filled in by the macro")]
pub struct CacheHandler {
    pub handler: EventHandler,
    pub route: Route,
    /// Whether `by` or `key` has stated the route.
    pub is_route_stated: bool,
    pub key_fields: fn(&Erased) -> Result<KeyFields<'_>, Error>,
}

/// Applies events to one cache of one model instance.
pub(crate) trait Projector: Send + Sync {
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
    /// Whether the field is a table whose entries are not `stored`.
    pub lacks_row: bool,
    pub(crate) keys: &'static Keys,
    pub(crate) handlers: fn() -> Vec<CacheHandler>,
    pub(crate) place: CachePlace,
}

/// Where a cache's entries are.
#[derive(Clone, Copy)]
pub(crate) enum CachePlace {
    /// With the function that makes a projector. Its flag says whether the model has event handlers
    /// of its own, which can change the field.
    Memory(fn(Arc<Handlers>, bool) -> Box<dyn Projector>),
    /// `connect` takes the field, and what leads it to its rows.
    Table { row: Option<&'static RowType>, connect: fn(&mut Erased, &dyn Any) },
}

impl CacheType {
    /// Whether the field is a `Table`.
    #[must_use]
    pub const fn is_table(&self) -> bool {
        matches!(self.place, CachePlace::Table { .. })
    }

    const fn in_memory<V: Cached + CacheHandlers>(
        projector: fn(Arc<Handlers>, bool) -> Box<dyn Projector>,
    ) -> Self {
        Self {
            lacks_primary_key: false,
            lacks_creation_event: false,
            lacks_row: false,
            keys: const { &V::KEYS },
            handlers: V::handlers,
            place: CachePlace::Memory(projector),
        }
    }
}

/// The type of a cache's key.
pub trait CacheKey: Clone + Eq + Hash + Send + Sync + 'static {}

impl<K: Clone + Eq + Hash + Send + Sync + 'static> CacheKey for K {}

/// The type of a `#[dewdrop_cache]` field.
#[diagnostic::on_unimplemented(
    message = "a `#[dewdrop_cache]` field cannot be a `{Self}`",
    label = "expected a struct that has `#[dewdrop_cache]` on itself and on its `impl` block",
    note = "a `HashMap`, `BTreeMap` or `Table` of such structs will do too, if its key has the type of their `#[primary_cache_key]`"
)]
pub trait CacheField: Send + Sync + 'static {
    /// How events are applied to a field of this type.
    const TYPE: CacheType;
}

#[diagnostic::do_not_recommend]
impl<V: Cached + CacheHandlers> CacheField for V {
    const TYPE: CacheType = CacheType::in_memory::<V>(|handlers, _| {
        Box::new(Accumulator::<V>(handlers, std::marker::PhantomData))
    });
}

/// Projects a cache that is one struct and not a map: every handled event goes to that struct.
struct Accumulator<V>(Arc<Handlers>, std::marker::PhantomData<V>);

impl<V: Cached> Projector for Accumulator<V> {
    fn apply(&mut self, cache: &mut Erased, delivery: Delivery<'_>) -> Result<(), Error> {
        for group in self.0.of(delivery.event) {
            let value = downcast_mut::<V>(cache)?;
            if group.route.creates {
                let fields = group.key_fields(delivery.event)?;
                V::each_primary_key(&fields, &mut |key| value.set_primary_key(key));
            }
            if group.run(value, delivery)? == Entry::Removed {
                *value = V::blank();
            }
        }
        Ok(())
    }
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
                ..CacheType::in_memory::<V>(|handlers, is_shared| {
                    Box::new(KeyedCache::<K, V, Self>::new(handlers, is_shared))
                })
            };
        }
    };
}

keyed!(HashMap<K, V, S>, [], [S: BuildHasher + Send + Sync + 'static]);
keyed!(BTreeMap<K, V>, [Ord], []);
