//! Brings held models up to date with the store.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::stream::{self, StreamExt};

use super::decider::Decider;
use super::held::{Held, HeldModels, Origin};
use crate::aggregate::{State, UpTo};
use crate::error::Error;
use crate::handler::Host;
use crate::limits::PAGE_EVENTS;
use crate::message::{AnyEvent, Position};
use crate::store::tags::{Found, LockedLog, TagQuery};
use crate::store::{RecordedEvent, StoreError};

/// About the most positions that one round asks for at once.
const POSITIONS: usize = 1 << 16;
/// A model with more pages to read gives up the log's lock, which keeps every writer waiting.
const LOCKED_PAGES: usize = 2;
/// A node that freezes while it has the log's lock keeps all others from writing for this long.
const LOCK_PATIENCE: Duration = Duration::from_secs(2);
const AGGREGATES_AT_ONCE: usize = 32;

/// The error of a call before the append. Its own outcome may be unknown, but no command's is.
pub(super) fn unread(cause: impl std::fmt::Display) -> Error {
    Error::store(format!("cannot read a command's models, so nothing was stored: {cause}"))
}

/// The log, read through its lock while a round has that.
pub(super) struct Log<'a> {
    pub decider: &'a Decider,
    pub lock: Option<Box<dyn LockedLog>>,
}

impl Log<'_> {
    pub(super) async fn take_lock(&mut self) -> Result<(), StoreError> {
        let services = &*self.decider.services;
        // Storing this key is an append, which would wait for the lock.
        services.shared_guard.get(&*services.store, services.settings.clock.micros()).await?;
        self.lock = services.tags()?.lock_log(LOCK_PATIENCE).await?;
        Ok(())
    }

    async fn find(&mut self, queries: Vec<TagQuery>) -> Result<Found, StoreError> {
        if let Some(lock) = &mut self.lock {
            return lock.find_tagged(queries).await;
        }
        let tags = self.decider.services.tags()?;
        let ask = |lists: Vec<Vec<TagQuery>>| -> BoxFuture<'_, _> {
            Box::pin(async move {
                let counts: Vec<_> = lists.iter().map(Vec::len).collect();
                let Found { head, matches } =
                    tags.find_tagged(lists.into_iter().flatten().collect()).await?;
                let mut matches = matches.into_iter();
                let share = |count| Found { head, matches: matches.by_ref().take(count).collect() };
                Ok(counts.into_iter().map(share).collect())
            })
        };
        self.decider.finder.call(&queries, ask).await
    }

    /// The events at the first of these positions, and at least one.
    async fn read_at(&mut self, positions: &[Position]) -> Result<Vec<RecordedEvent>, Error> {
        let positions = &positions[..positions.len().min(PAGE_EVENTS)];
        let events = match &mut self.lock {
            Some(lock) => lock.read_at(positions).await?,
            None => self.decider.services.tags()?.read_at(positions).await?,
        };
        let found = events.iter().zip(positions).take_while(|(event, at)| event.position == **at);
        match (found.count(), positions.first()) {
            (0, Some(missing)) => Err(Error::decoding(format!(
                "the index of tags has position {missing}, and the log lacks it; restore the log from a backup"
            ))),
            (count, _) => Ok(events.into_iter().take(count).collect()),
        }
    }
}

/// What is done with a stored event that a decision model folds.
type OnMatch<'a> = &'a (dyn Fn(&mut Held<'_>, &AnyEvent) -> Result<(), Error> + Sync);

impl HeldModels<'_> {
    /// Reads the models that need it, and then gives all the round's `new_events`. A model that
    /// cannot be read gets a `failure`, so that only its own commands fail.
    pub(super) async fn read(
        &mut self,
        log: &mut Log<'_>,
        host: &Arc<dyn Host>,
        new_events: &[AnyEvent],
    ) -> Result<(), Error> {
        let due: Vec<_> = (0..self.all.len()).filter(|&index| self.all[index].is_due()).collect();
        let before: Vec<_> = due.iter().map(|&at| self.all[at].model.state.next_revision).collect();
        let (aggregates, models): (Vec<_>, Vec<_>) =
            due.iter().partition(|&&index| self.all[index].kind.cells().is_some());
        let apply = |held: &mut Held<'_>, event: &AnyEvent| {
            held.kind.apply(host, &mut held.model.state, event, true)
        };
        if !models.is_empty() {
            Box::pin(self.read_tagged(log, models, &apply)).await.map_err(unread)?;
        }
        if !aggregates.is_empty() {
            Box::pin(self.read_aggregates(log, host)).await.map_err(unread)?;
        }
        for (index, before) in due.into_iter().zip(before) {
            let held = &mut self.all[index];
            if held.origin == Origin::Cache {
                held.kind.staleness.note(held.model.state.next_revision > before);
            }
            held.origin = Origin::Store;
            held.needs_read = false;
            held.revision = held.model.state.revision();
        }
        // One that has come from the cache during the round lacks the new events too.
        for held in self.all.iter_mut().filter(|held| held.failure.is_none()) {
            held.failure = held.follow(host, new_events).err();
        }
        Ok(())
    }

    /// Takes the log's lock, and gives whether no decision model lacks a stored event. Their
    /// conditions then start at the log's end.
    pub(super) async fn are_current(&mut self, log: &mut Log<'_>) -> Result<bool, Error> {
        let is_read = |held: &Held<'_>| held.is_usable() && held.kind.cells().is_none();
        let models: Vec<_> =
            (0..self.all.len()).filter(|&index| is_read(&self.all[index])).collect();
        let outdate = |_: &mut Held<'_>, _: &AnyEvent| Err(StoreError::ConditionFailed.into());
        // The first pass leaves little to read under the lock.
        for is_locked in [false, true] {
            if is_locked {
                log.take_lock().await?;
            }
            self.read_tagged(log, models.clone(), &outdate).await?;
            if models.iter().any(|&index| self.all[index].failure.is_some()) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    async fn read_aggregates(
        &mut self,
        log: &mut Log<'_>,
        host: &Arc<dyn Host>,
    ) -> Result<(), Error> {
        let due = self.all.iter_mut().filter(|held| held.is_due());
        let mut due: Vec<_> =
            due.filter_map(|held| Some((&held.kind.cells()?.repository, held))).collect();
        let mut pages = 0;
        while let Some((lock, (repository, held))) = log.lock.as_mut().zip(due.last_mut()) {
            let (stream, state) = (&held.key.1, &mut held.model.state);
            let page = lock.read_stream(stream, state.next_revision).await?;
            pages += 1;
            match repository.apply_page(host, stream, state, page, UpTo::default()).await {
                Ok(false) => drop(log.lock.take_if(|_| pages == LOCKED_PAGES)),
                done => {
                    held.failure = done.err();
                    due.pop();
                    pages = 0;
                }
            }
        }
        let mut loads: Vec<BoxFuture<'_, ()>> = Vec::new();
        for (repository, held) in due {
            loads.push(Box::pin(async move {
                let (stream, state) = (&held.key.1, &mut held.model.state);
                let outcome = if held.origin == Origin::Blank {
                    // It may have had some pages under the lock, and goes on from those.
                    let blank = std::mem::replace(state, State::new(Box::new(())));
                    let loaded = repository.load_or(host, stream, || Ok(blank), UpTo::default());
                    loaded.await.map(|loaded| *state = loaded)
                } else {
                    repository.catch_up(host, stream, state, UpTo::default()).await
                };
                held.failure = outcome.err();
            }));
        }
        stream::iter(loads).buffer_unordered(AGGREGATES_AT_ONCE).count().await;
        Ok(())
    }

    async fn read_tagged(
        &mut self,
        log: &mut Log<'_>,
        mut due: Vec<usize>,
        on_match: OnMatch<'_>,
    ) -> Result<(), Error> {
        let indexer = &self.decider.indexer;
        let indexes = due.iter().flat_map(|&at| self.all[at].kind.indexes());
        let mut behind: Vec<_> =
            indexes.map(|(_, index)| index.id).filter(|&id| !indexer.is_ready(id)).collect();
        let mut pages = 0;
        loop {
            if !behind.is_empty() {
                // Indexing writes, and may take long.
                log.lock = None;
                self.index(&due, behind).await;
            }
            due.retain(|&at| self.all[at].failure.is_none());
            if due.is_empty() {
                return Ok(());
            }
            log.lock.take_if(|_| pages == LOCKED_PAGES);
            pages += 1;
            (due, behind) = self.read_page(log, &due, on_match).await?;
        }
    }

    /// Waits for these indexes, and fails those of the models that need one which cannot be built.
    async fn index(&mut self, models: &[usize], mut ids: Vec<i64>) {
        ids.sort_unstable();
        ids.dedup();
        for id in ids {
            let Err(error) = self.decider.indexer.catch_up(id).await else { continue };
            for &at in models {
                if self.all[at].kind.indexes().any(|(_, index)| index.id == id) {
                    self.all[at].failure = Some(error.clone());
                }
            }
        }
    }

    /// Gives the models that have more to read, and the indexes that are too far behind to read past.
    async fn read_page(
        &mut self,
        log: &mut Log<'_>,
        due: &[usize],
        on_match: OnMatch<'_>,
    ) -> Result<(Vec<usize>, Vec<i64>), Error> {
        let limit = (POSITIONS / due.len()).clamp(16, PAGE_EVENTS);
        let queries =
            due.iter().flat_map(|&at| self.all[at].kind.queries(&self.all[at].model, limit));
        let queries = queries.collect();
        let Found { head, matches } = log.find(queries).await?;
        let mut matches = matches.into_iter();
        let (mut unfinished, mut behind) = (Vec::new(), Vec::new());
        let mut wanted: Vec<(Position, usize)> = Vec::new();
        for &at in due {
            let held = &mut self.all[at];
            let mut end = head;
            let mut positions = Vec::new();
            for (input, found) in held.kind.inputs().iter().zip(matches.by_ref()) {
                if found.unindexed.len() >= limit {
                    behind.push(input.index.id);
                    end = Position::START;
                } else if !found.unindexed.is_empty() {
                    self.decider.indexer.catch_up_later(input.index.id);
                }
                // A full list says nothing of what lies past its last position.
                end = found.tagged.get(limit - 1).map_or(end, |&last| end.min(last));
                positions.extend(found.tagged.into_iter().chain(found.unindexed));
            }
            wanted.extend(positions.into_iter().filter(|&own| own <= end).map(|own| (own, at)));
            held.model.state.position = held.model.state.position.max(end);
            unfinished.extend((end < head).then_some(at));
        }
        wanted.sort_unstable();
        wanted.dedup();
        if let Err(error) = self.deliver(log, &wanted, on_match).await {
            // Their positions have moved past events that they lack.
            due.iter().for_each(|&at| self.all[at].failure = Some(error.clone()));
            return Err(error);
        }
        Ok((unfinished, behind))
    }

    /// Reads the event at each position once, for the models beside that position.
    async fn deliver(
        &mut self,
        log: &mut Log<'_>,
        wanted: &[(Position, usize)],
        on_match: OnMatch<'_>,
    ) -> Result<(), Error> {
        let takers: Vec<_> = wanted.chunk_by(|one, other| one.0 == other.0).collect();
        let positions: Vec<_> = takers.iter().map(|same| same[0].0).collect();
        let mut done = 0;
        while done < positions.len() {
            for event in
                self.decider.services.readable(log.read_at(&positions[done..]).await?).await?
            {
                for &(_, at) in takers[done] {
                    let held = &mut self.all[at];
                    if held.failure.is_none() {
                        held.failure = match held.kind.matches(&held.key, &held.model, &event) {
                            Ok(true) => on_match(held, &event).err(),
                            outcome => outcome.err(),
                        };
                    }
                }
                done += 1;
            }
            // The memory store never waits, and a large model must not keep the thread.
            tokio::task::consume_budget().await;
        }
        Ok(())
    }
}
