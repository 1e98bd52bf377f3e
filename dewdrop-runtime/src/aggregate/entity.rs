//! Entities: parts of an aggregate that handle the messages which carry their key.

use std::any::Any;
use std::collections::{BTreeMap, HashMap};
use std::fmt::Display;
use std::hash::{BuildHasher, Hash};

use crate::error::Error;
use crate::message::fields::key_in;
use crate::message::{HoldsKey, Verdict};

/// A struct with `#[entity]`.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not an entity",
    label = "put `#[entity]` on its struct"
)]
pub trait Entity: Send + Sync + 'static {
    /// The type of its `#[entity_id]` field.
    type Id: Display + Eq + 'static;
    /// The struct's name.
    const NAME: &'static str;
    /// The name of its `#[entity_id]` field.
    const ID_FIELD: &'static str;
    /// A hash of the struct's source.
    const SOURCE_HASH: u64;
    /// The fields that serde skips, each after the entity's name.
    const SKIPPED_FIELDS: &'static [&'static str];
    /// The entity's id.
    fn id(&self) -> &Self::Id;
}

/// The type of an `#[entity_member]` field.
#[diagnostic::on_unimplemented(
    message = "an `#[entity_member]` cannot be a `{Self}`",
    label = "expected a `Vec` or an `Option` of an `#[entity]`, or a `HashMap` or `BTreeMap` from its id to it"
)]
pub trait Members {
    /// The type of the entities in the field.
    type Entity: Entity;
    /// The entity with this id.
    fn find(&self, id: &<Self::Entity as Entity>::Id) -> Option<&Self::Entity>;
    /// The entity with this id.
    fn find_mut(&mut self, id: &<Self::Entity as Entity>::Id) -> Option<&mut Self::Entity>;
    /// Drops the entity with this id.
    fn remove(&mut self, id: &<Self::Entity as Entity>::Id);

    /// The entity's source hash, and the fields of it that serde skips.
    #[must_use]
    fn entity_source() -> (u64, &'static [&'static str])
    where
        Self: Sized,
    {
        (Self::Entity::SOURCE_HASH, Self::Entity::SKIPPED_FIELDS)
    }
}

macro_rules! members {
    ([$($generics:tt)*] $collection:ty [$($bounds:tt)*], |$all:ident, $id:ident| $find:expr, $find_mut:expr, $remove:expr) => {
        #[diagnostic::do_not_recommend]
        impl<E: Entity, $($generics)*> Members for $collection where $($bounds)* {
            type Entity = E;

            fn find(&self, $id: &E::Id) -> Option<&E> {
                let $all = self;
                $find
            }

            fn find_mut(&mut self, $id: &E::Id) -> Option<&mut E> {
                let $all = self;
                $find_mut
            }

            fn remove(&mut self, $id: &E::Id) {
                let $all = self;
                $remove;
            }
        }
    };
}

members!([] Vec<E> [], |all, id|
    all.iter().find(|entity| entity.id() == id),
    all.iter_mut().find(|entity| entity.id() == id),
    all.retain(|entity| entity.id() != id));
members!([] Option<E> [], |one, id|
    one.as_ref().filter(|entity| entity.id() == id),
    one.as_mut().filter(|entity| entity.id() == id),
    one.take_if(|entity| entity.id() == id));
members!([S: BuildHasher] HashMap<E::Id, E, S> [E::Id: Hash], |map, id| map.get(id), map.get_mut(id), HashMap::remove(map, id));
members!([] BTreeMap<E::Id, E> [E::Id: Ord], |map, id| map.get(id), map.get_mut(id), BTreeMap::remove(map, id));

/// [`Members`] as a bound for generated code, so that the compiler does not report a missing
/// implementation twice.
pub trait Holds<E> {
    /// `self`, as a trait object.
    fn members(&self) -> &dyn Members<Entity = E>;
    /// `self`, as a trait object.
    fn members_mut(&mut self) -> &mut dyn Members<Entity = E>;
}

impl<M: Members> Holds<M::Entity> for M {
    fn members(&self) -> &dyn Members<Entity = M::Entity> {
        self
    }

    fn members_mut(&mut self) -> &mut dyn Members<Entity = M::Entity> {
        self
    }
}

/// An aggregate with an `#[entity_member]` that holds `E`s.
#[diagnostic::on_unimplemented(
    message = "`{Self}` has no `#[entity_member]` that holds `{E}`",
    label = "add a field such as `#[entity_member] items: Vec<{E}>` to the aggregate"
)]
pub trait HasEntity<E: Entity> {
    /// The message field that picks the entity.
    const ROUTING_KEY: &'static str;
    /// The `#[entity_member]` field.
    fn members(&self) -> &dyn Members<Entity = E>;
    /// The `#[entity_member]` field.
    fn members_mut(&mut self) -> &mut dyn Members<Entity = E>;

    /// The entity that a command's `key` field names, or the verdict if there is none.
    fn find<K: HoldsKey<E::Id> + Any>(&self, key: &K) -> Result<&E, Verdict> {
        let id = key_in::<E::Id>(key);
        id.and_then(|id| self.members().find(id)).ok_or_else(|| {
            Verdict::NoEntity(format!(
                "{} {:?}",
                E::NAME,
                id.map(ToString::to_string).unwrap_or_default()
            ))
        })
    }

    /// Runs `handler` on the entity that an event's `key` field names, if there is one.
    fn change<K: HoldsKey<E::Id> + Any>(
        &mut self,
        key: &K,
        removes: bool,
        handler: &dyn Fn(&mut E) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let (members, Some(id)) = (self.members_mut(), key_in(key)) else { return Ok(()) };
        members.find_mut(id).map_or(Ok(()), handler)?;
        if removes {
            members.remove(id);
        }
        Ok(())
    }
}
