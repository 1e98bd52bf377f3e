//! One foreign key of a cache in memory: which entries hold each value, and each value's past events.

use std::any::Any;
use std::hash::Hash;

use foldhash::{HashMap, HashSet};

use super::cache::CacheKey;
use super::key_field::keys_in;
use super::routing::{Held, KeptEvent};

/// A foreign key of the entries `V`, whose primary key is a `K`.
pub struct ForeignKey<K, V>(pub(super) Box<dyn Join<K, V>>);

impl<K: CacheKey, V: 'static> ForeignKey<K, V> {
    /// The key that `read` finds in an entry.
    pub fn new<F: CacheKey>(read: fn(&V) -> Option<&F>) -> Self {
        Self(Box::new(Index { read, held: HashMap::default(), values: HashMap::default() }))
    }
}

/// Reads a key field that may be an `Option`. The inherent method handles an `Option`, and
/// [`PlainKey`] any other type.
pub struct Peek<'a, T>(pub &'a T);

impl<'a, F> Peek<'a, Option<F>> {
    /// The key, if it is set.
    #[must_use]
    pub fn key(self) -> Option<&'a F> {
        self.0.as_ref()
    }
}

/// See [`Peek`].
pub trait PlainKey<'a, F> {
    /// The key.
    fn key(self) -> Option<&'a F>;
}

impl<'a, F> PlainKey<'a, F> for Peek<'a, F> {
    fn key(self) -> Option<&'a F> {
        Some(self.0)
    }
}

/// The index of one foreign key, with the key's type erased.
pub(super) trait Join<K, V>: Send + Sync {
    /// Adds an event whose routing field is `field` to `pasts`, and the entries that hold one of its
    /// values to `reached`.
    fn record(
        &mut self,
        field: &dyn Any,
        kept: &KeptEvent,
        pasts: &mut Vec<Vec<KeptEvent>>,
        reached: &mut HashSet<K>,
    );
    /// Notes the value that an entry holds. A new value's past is given as its index in `pasts`.
    fn follow(&mut self, key: &K, entry: &V) -> Held<usize>;
    /// Forgets an entry.
    fn release(&mut self, key: &K);
}

struct Index<K, V, F> {
    read: fn(&V) -> Option<&F>,
    held: HashMap<K, F>,
    values: HashMap<F, Value<K>>,
}

struct Value<K> {
    holders: HashSet<K>,
    past: Option<usize>,
}

impl<K, V, F: Clone + Eq + Hash> Index<K, V, F> {
    fn value(&mut self, value: &F) -> &mut Value<K> {
        self.values
            .entry(value.clone())
            .or_insert_with(|| Value { holders: HashSet::default(), past: None })
    }
}

impl<K, V, F> Join<K, V> for Index<K, V, F>
where
    K: Clone + Eq + Hash + Send + Sync,
    F: CacheKey,
{
    fn record(
        &mut self,
        field: &dyn Any,
        kept: &KeptEvent,
        pasts: &mut Vec<Vec<KeptEvent>>,
        reached: &mut HashSet<K>,
    ) {
        for value in keys_in::<F>(field) {
            let value = self.value(value);
            let index = *value.past.get_or_insert_with(|| {
                pasts.push(Vec::new());
                pasts.len() - 1
            });
            let past = &mut pasts[index];
            if past.last().is_none_or(|last| last.sequence != kept.sequence) {
                past.push(kept.clone());
                reached.extend(value.holders.iter().cloned());
            }
        }
    }

    fn follow(&mut self, key: &K, entry: &V) -> Held<usize> {
        let now = (self.read)(entry);
        if self.held.get(key) == now {
            return Held::Unchanged;
        }
        self.release(key);
        let Some(now) = now else { return Held::Changed(None) };
        self.held.insert(key.clone(), now.clone());
        let value = self.value(now);
        value.holders.insert(key.clone());
        Held::Changed(value.past)
    }

    fn release(&mut self, key: &K) {
        let Some(held) = self.held.remove(key) else { return };
        if let Some(value) = self.values.get_mut(&held) {
            value.holders.remove(key);
            if value.holders.is_empty() && value.past.is_none() {
                self.values.remove(&held);
            }
        }
    }
}
