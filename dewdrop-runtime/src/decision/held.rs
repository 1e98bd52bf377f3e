//! The models that one round has taken out of the caches.

use std::sync::Arc;

use foldhash::HashMap;

use super::decider::Decider;
use super::kind::{ModelKey, ModelKind, ModelState};
use crate::aggregate::{CachedState, State};
use crate::error::Error;
use crate::handler::Host;
use crate::message::{AnyEvent, Erased};
use crate::store::tags::TagQuery;

/// A conflict costs a model its state. Past this many events, reading them again costs more than
/// deciding under the log's lock.
const LARGE_MODEL: u64 = 256;

/// A model with longer tags is not cached, since callers choose those and the cache only counts.
const CACHED_KEY_BYTES: usize = 512;

/// Where a held state has come from.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Origin {
    /// It has no events, and has yet to be read.
    Blank,
    /// It is taken to have no events.
    Guess,
    Cache,
    /// The store has been read for it in this round.
    Store,
}

pub(super) struct Held<'a> {
    pub kind: &'a ModelKind,
    pub key: ModelKey,
    /// A model that one command names twice has a second state, which is not cached.
    is_copy: bool,
    pub model: ModelState,
    pub origin: Origin,
    pub needs_read: bool,
    /// An aggregate's last stored revision.
    pub revision: Option<u64>,
    /// How many of the round's new events it has been shown, and the index of the last that matched.
    seen: usize,
    pub last_applied: Option<usize>,
    /// A handler has failed, and may have left the state half changed.
    pub is_torn: bool,
    /// Why the model could not be read. No answer rests on such a model.
    pub failure: Option<Error>,
}

impl Held<'_> {
    /// Lends the user's value out, or takes it back.
    pub(super) fn swap_value(&mut self, value: Box<Erased>) -> Box<Erased> {
        std::mem::replace(&mut self.model.state.value, value)
    }

    /// Whether the round's answers may rest on it.
    pub(super) fn is_usable(&self) -> bool {
        self.failure.is_none() && !self.needs_read
    }

    /// Whether it is to be read now. One that has failed is not tried again in this round.
    pub(super) fn is_due(&self) -> bool {
        self.failure.is_none() && self.needs_read
    }

    /// Whether it is an aggregate with no events, or a deleted one.
    pub(super) fn is_missing(&self) -> bool {
        let State { exists, is_deleted, .. } = self.model.state;
        self.kind.cells().is_some() && (!exists || is_deleted)
    }

    /// The name under which nodes take turns at it. An aggregate's is that which cells use too.
    pub(super) fn turn_name(&self) -> String {
        match self.kind.cells() {
            Some(_) => self.key.1.to_string(),
            None if self.kind.inputs().iter().any(|input| input.index.personal.is_some()) => {
                format!("{} {:?}", self.kind.name, self.kind.stored_tags(&self.model))
            }
            None => format!("{} {}", self.kind.name, self.key.1),
        }
    }

    pub(super) fn is_large(&self) -> bool {
        self.model.state.next_revision > LARGE_MODEL
    }

    /// Applies those of the round's new events that match, and that it has not seen.
    pub(super) fn follow(
        &mut self,
        host: &Arc<dyn Host>,
        events: &[AnyEvent],
    ) -> Result<(), Error> {
        for (index, event) in events.iter().enumerate().skip(self.seen) {
            if self.kind.matches(&self.key, &self.model, event)? {
                self.last_applied = Some(index);
                self.kind.apply(host, &mut self.model.state, event, false)?;
            } else {
                self.kind.check_spelling(&self.model, event)?;
            }
        }
        self.seen = events.len();
        Ok(())
    }
}

/// How a round's append has ended.
#[derive(Clone, Copy)]
pub(super) enum Ending<'a> {
    /// With the round's events.
    Stored(&'a [AnyEvent]),
    Conflict,
    Failed,
}

pub(super) struct HeldModels<'a> {
    pub decider: &'a Decider,
    pub all: Vec<Held<'a>>,
    /// By key and copy.
    indexes: HashMap<(ModelKey, usize), usize>,
    /// Whether cached states are brought up to date before they are used.
    pub reads_first: bool,
}

impl<'a> HeldModels<'a> {
    pub(super) fn new(decider: &'a Decider, reads_first: bool) -> Self {
        Self { decider, all: Vec::new(), indexes: HashMap::default(), reads_first }
    }

    pub(super) fn has(&self, key: &ModelKey) -> bool {
        self.indexes.contains_key(&(key.clone(), 0))
    }

    /// Gives the model's index. `blank` is called only if it is neither held nor cached.
    pub(super) fn hold(
        &mut self,
        key: ModelKey,
        copy: usize,
        blank: impl FnOnce() -> Result<Box<Erased>, Error>,
    ) -> Result<usize, Error> {
        if let Some(&index) = self.indexes.get(&(key.clone(), copy)) {
            return Ok(index);
        }
        let kind = &self.decider.kinds[key.0];
        let mut cached = match kind.cells() {
            _ if copy > 0 => None,
            Some(cells) => {
                cells.take_cached(&key.1).map(|CachedState { state, is_behind, .. }| {
                    (ModelState { state, tags: Vec::new() }, is_behind)
                })
            }
            None => self.decider.cache.lock().pop(&key).map(|model| (model, false)),
        };
        cached.take_if(|(model, _)| model.state.has_erased());
        let outcome = if cached.is_some() { "hit" } else { "miss" };
        match kind.cells() {
            Some(_) => metrics::counter!("dewdrop_aggregate_cache_total", "aggregate" => kind.name, "outcome" => outcome),
            None => metrics::counter!("dewdrop_model_cache_total", "model" => kind.name, "outcome" => outcome),
        }
        .increment(1);
        let (model, origin, is_behind) = match cached {
            Some((model, is_behind)) => (model, Origin::Cache, is_behind),
            None => (kind.blank(blank()?)?, Origin::Blank, true),
        };
        self.indexes.insert((key.clone(), copy), self.all.len());
        self.all.push(Held {
            kind,
            key,
            is_copy: copy > 0,
            revision: model.state.revision(),
            model,
            origin,
            needs_read: is_behind || self.reads_first || kind.staleness.is_common(),
            seen: 0,
            last_applied: None,
            is_torn: false,
            failure: None,
        });
        Ok(self.all.len() - 1)
    }

    /// Has every model read before it is next used, also those that are held later.
    pub(super) fn read_all_again(&mut self) {
        self.reads_first = true;
        self.all.iter_mut().for_each(|held| held.needs_read = true);
    }

    pub(super) fn usable(&self) -> impl Iterator<Item = &Held<'a>> {
        self.all.iter().filter(|held| held.is_usable())
    }

    /// Applies the round's new events. After an error, the round must take no more commands.
    pub(super) fn follow(
        &mut self,
        host: &Arc<dyn Host>,
        events: &[AnyEvent],
    ) -> Result<(), Error> {
        let mut usable = self.all.iter_mut().filter(|held| held.is_usable());
        usable.try_for_each(|held| held.follow(host, events))
    }

    /// Marks the models that have had an event from `first` on, which will not be stored.
    pub(super) fn tear_from(&mut self, first: usize) {
        for held in &mut self.all {
            held.is_torn |= held.last_applied.is_some_and(|index| index >= first);
        }
    }

    pub(super) fn conditions(&self) -> Vec<TagQuery> {
        self.usable().flat_map(|held| held.kind.queries(&held.model, 1)).collect()
    }

    /// Returns to the caches the states that hold stored events only.
    pub(super) fn put_back(self, ending: Ending<'_>) {
        let events = if let Ending::Stored(events) = ending { events } else { &[] };
        let is_conflict = matches!(ending, Ending::Conflict);
        for held in self.all {
            let Held { kind, key, mut model, origin, last_applied, .. } = held;
            if origin == Origin::Cache && !matches!(ending, Ending::Failed) {
                kind.staleness.note(is_conflict);
            }
            let last = last_applied.map(|index| events.get(index));
            let is_sound = !held.is_torn && held.failure.is_none() && !matches!(last, Some(None));
            if !is_sound || held.is_copy || origin == Origin::Blank {
                continue;
            }
            match kind.cells() {
                // Ids that do not exist must not push real aggregates out of the cache.
                Some(_) if !model.state.exists => {}
                Some(cells) => {
                    if let Some(event) = last.flatten() {
                        model.state.reach(event.revision(), event.position());
                    }
                    cells.repository.snapshot_if_due(&key.1, &mut model.state);
                    let is_behind = is_conflict || held.needs_read;
                    cells.put_cached(key.1, CachedState::new(model.state, is_behind));
                }
                None if key.1.len() > CACHED_KEY_BYTES => {}
                None => {
                    // The append's conditions have shown that nothing else matches up to its end.
                    if let Some(event) = events.last().filter(|_| held.seen >= events.len()) {
                        model.state.position = event.position();
                    }
                    let evicted = self.decider.cache.lock().push(key, model);
                    // A user's `Drop` must not run under the lock.
                    drop(evicted);
                }
            }
        }
    }
}
