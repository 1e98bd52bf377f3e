//! What the testkit needs beyond the public API.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, SystemTime};

use super::recorder::{Recorded, TestRecorder};
use crate::aggregate::{Aggregate, CachedState, Cells, State, UpTo};
use crate::api::builder::Builder;
use crate::api::dewdrop::Dewdrop;
use crate::api::start::start_single;
use crate::api::streams;
use crate::clock::{Clock, from_micros, to_micros};
use crate::component::Registry;
use crate::engine::Engine;
use crate::engine::handle::Handle;
use crate::engine::stores::Stores;
use crate::error::{Error, ErrorKind};
use crate::handler::Host;
use crate::keyring::ERASED_TYPE;
use crate::limits::PAGE_EVENTS;
use crate::message::metadata::EVENT_VERSION;
use crate::message::personal::{Form, in_form};
use crate::message::{AnyEvent, DynEvent, Events, Metadata, Position, Target, downcast};
use crate::store::read_events;
use crate::store::{
    Append, Dialect, EventData, ExpectedRevision, Filter, LogPages, LogRead, MemoryStore,
};
use crate::tenant::addressed::Addressed;

/// An application under test.
pub struct TestApp {
    /// The application.
    pub app: Dewdrop,
    /// Streams whose state was given, and so exists only in the cache.
    given_states: Vec<Arc<str>>,
    recorder: Arc<TestRecorder>,
    handle: Arc<Handle>,
}

/// Stores in memory, in place of the configured ones. PostgreSQL has no in-memory form, so its read
/// models are removed from `registry`.
fn stores_for(registry: &mut Registry) -> Result<Stores, Error> {
    registry.read_models.retain(|model| model.dialect != Some(Dialect::Postgres));
    let main = Arc::new(MemoryStore::new());
    let mut stores = Stores { main, databases: BTreeMap::new(), keys: None, owned: Vec::new() };
    #[cfg(feature = "sqlite")]
    if registry.sql_models().next().is_some() {
        let database = Arc::new(crate::store::sqlite::SqliteStore::in_memory()?);
        if registry.sql_models().any(|model| model.sql.spec.is_inline) {
            return Ok(Stores { main: database, ..stores });
        }
        stores.owned.push(database);
    }
    let names = registry.sql_models().map(|model| model.sql.spec.name.to_owned());
    stores.databases.extend(names.zip(stores.owned.iter().cycle().cloned()));
    Ok(stores)
}

impl TestApp {
    /// Gives an ordinary application a clock that the caller moves.
    pub fn with_clock(mut builder: Builder, clock: Clock) -> Builder {
        builder.settings.clock = clock;
        builder
    }

    /// Starts `builder` on `clock`, as one engine that has every context's components.
    pub async fn start(builder: Builder, clock: Clock) -> Result<Self, Error> {
        let mut builder = Self::with_clock(builder, clock);
        builder.selection.merge_contexts();
        let recorder = Arc::new(TestRecorder::default());
        let mut checked = builder.validate(Arc::clone(&recorder) as _).await?;
        let mut registry = checked.registries.swap_remove(0);
        let stores = stores_for(&mut registry)?;
        let app = start_single(&checked.config, registry, stores).await?;
        let handle = app.access.clone().enter(Addressed::to::<Self>()).await?;
        Ok(Self { app, handle, given_states: Vec::new(), recorder })
    }

    /// Stores each event in the stream of the aggregate that handles or returns it, or publishes
    /// it.
    pub async fn store(&self, events: Events) -> Result<Vec<AnyEvent>, Error> {
        let mut stored = Vec::with_capacity(events.len());
        let mut written = Vec::new();
        for event in events.0 {
            let handle = Arc::clone(&self.handle);
            let owner = self.aggregate_of(&*event)?;
            let events = Events(vec![event]);
            let committed = match owner {
                Some((cells, target)) => {
                    let id = target.0.to_string();
                    written.push((Arc::clone(&cells), target));
                    streams::write(handle, Some(cells), &id, ExpectedRevision::Any, events).await?
                }
                None => streams::publish(handle, events).await?,
            };
            stored.extend(committed.receipt.events);
        }
        for (cells, target) in written {
            self.apply_stored(&cells, &target).await?;
        }
        Ok(stored)
    }

    /// Stores events in one aggregate's stream.
    pub async fn store_in<A: Aggregate>(&self, id: A::Id, events: Events) -> Result<(), Error> {
        if !events.is_empty() {
            self.app.append::<A>(&id, ExpectedRevision::Any, events).await?;
        }
        self.apply_stored(self.handle.engine.aggregate::<A>()?, &Target::new(id)).await
    }

    /// The stream of an aggregate.
    pub fn stream_of<A: Aggregate>(&self, id: A::Id) -> Result<Arc<str>, Error> {
        self.handle
            .engine
            .aggregate::<A>()?
            .repository
            .stream(&Target::new(id))
            .map_err(Error::invalid)
    }

    /// Stores an event that has no Rust type.
    pub async fn store_json<A: Aggregate>(
        &self,
        id: A::Id,
        event_type: &str,
        version: u32,
        json: &[u8],
    ) -> Result<(), Error> {
        let cells = self.handle.engine.aggregate::<A>()?;
        let target = Target::new(id);
        let services = &cells.repository.services;
        let stream = cells.repository.stream(&target).map_err(Error::invalid)?;
        let metadata = format!(r#"{{"{EVENT_VERSION}":{version}}}"#);
        let now = services.settings.clock.now();
        let event = EventData::new(crate::random::id(), event_type, now, json, metadata.as_bytes());
        let append = Append::new(stream, ExpectedRevision::Any, vec![event]);
        let appended = services.store.append(Arc::new(append)).await?;
        appended.positions.into_iter().for_each(|position| services.feed.acknowledge(position));
        self.apply_stored(cells, &target).await
    }

    /// As `Dewdrop::erase`, which the testkit may be built without.
    pub async fn erase(&self, subject: String) -> Result<(), Error> {
        self.handle.engine.erase(subject, Metadata::default()).await.map(drop)
    }

    /// Brings the cached aggregate up to date, so that a history which it cannot apply fails at
    /// once.
    async fn apply_stored(&self, cells: &Cells, target: &Target) -> Result<(), Error> {
        let repository = &cells.repository;
        let stream = repository.stream(target).map_err(Error::invalid)?;
        let mut state = cells
            .take_cached(&stream)
            .map_or_else(|| repository.blank(target), |cached| Ok(cached.state))?;
        repository.catch_up(&self.host(), &stream, &mut state, UpTo::default()).await?;
        cells.put_cached(stream, CachedState::new(state, false));
        Ok(())
    }

    fn host(&self) -> Arc<dyn Host> {
        Arc::clone(&self.handle) as _
    }

    /// The aggregate and id whose stream a given event goes to, or `None` if it is to be published.
    fn aggregate_of(&self, event: &dyn DynEvent) -> Result<Option<(Arc<Cells>, Target)>, Error> {
        let engine = &self.handle.engine;
        let event_type = event.event_type();
        let has_same_id = |cells: &&Arc<Cells>| {
            let definition = &cells.repository.definition;
            Some(definition.id_field) == event_type.options.id_field
                && event.target().is_some_and(|target| (definition.new)(&target).is_ok())
        };
        let knows_it = |cells: &&Arc<Cells>| {
            cells.repository.event_types.iter().any(|known| known.id == event_type.id)
        };
        let mut owners: Vec<_> = engine.aggregates.iter().filter(knows_it).collect();
        if owners.is_empty() {
            // An aggregate may return the event in an `Events` list, which no macro can see into.
            // Then only the event's id field shows which aggregate it belongs to.
            owners.extend(engine.aggregates.iter().filter(has_same_id));
            let is_decided = !event_type.options.tags.is_empty()
                || engine.decider.as_ref().is_some_and(|decider| decider.knows(&event_type));
            let is_followed = is_decided
                || engine.models.iter().any(|model| model.follows_type(event_type.name))
                || engine.runners().any(|runner| runner.reads_type(event_type.name));
            if owners.is_empty() && is_followed {
                return Ok(None);
            }
        } else if owners.len() > 1 {
            owners.retain(has_same_id);
        }
        match (owners.as_slice(), event.target()) {
            ([owner], Some(id)) => Ok(Some((Arc::clone(owner), id))),
            _ => Err(Error::configuration(format!(
                "`{}` does not belong to exactly one aggregate by an `#[aggregate_id]`; \
                 say which with `given_in::<Aggregate>(id, events)`",
                event_type.name
            ))),
        }
    }

    /// Makes `aggregate` the state that its stream's later events build on.
    pub async fn set_state<A: Aggregate>(&mut self, aggregate: A) -> Result<(), Error> {
        let cells = self.handle.engine.aggregate::<A>()?;
        let target = Target::new(aggregate.aggregate_id().clone());
        let stream = cells.repository.stream(&target).map_err(Error::invalid)?;
        let mut state = State { exists: true, is_seeded: true, ..State::new(Box::new(aggregate)) };
        if let Some(last) =
            read_events(&*cells.repository.services.store, &stream, 0, usize::MAX).await?.last()
        {
            state.reach(last.revision, last.position);
        }
        cells.put_cached(Arc::clone(&stream), CachedState::new(state, true));
        self.given_states.push(stream);
        Ok(())
    }

    /// An aggregate, if it exists or did once.
    pub async fn inspect<A: Aggregate>(&self, id: A::Id) -> Result<Option<Inspected<A>>, Error> {
        let cells = self.handle.engine.aggregate::<A>()?;
        let repository = &cells.repository;
        let target = Target::new(id);
        let stream = repository.stream(&target).map_err(Error::invalid)?;
        let host = self.host();
        let state = if self.given_states.contains(&stream) {
            let cached = cells.take_cached(&stream).filter(|cached| cached.state.is_seeded);
            let mut state = cached
                .ok_or_else(|| {
                    Error::configuration("a failure has discarded the state of `given_state`")
                })?
                .state;
            repository.catch_up(&host, &stream, &mut state, UpTo::default()).await?;
            state
        } else {
            repository.load(&host, &stream, &target, UpTo::default()).await?
        };
        Ok(state.exists.then(|| Inspected {
            cells: Arc::clone(cells),
            stream,
            state: Some(state),
            aggregate: std::marker::PhantomData,
        }))
    }

    /// Waits until all commands and handlers that were set off have ended, and gives the log's
    /// head.
    ///
    /// Fails if a live read model fails, or if a handler of a processor or a saga has failed.
    pub async fn settle(&self) -> Result<Position, Error> {
        const ROUNDS: usize = 10_000;
        let Engine { services, models, .. } = &*self.handle.engine;
        services.writers.close();
        for _ in 0..ROUNDS {
            let head = services.feed.acknowledged();
            for model in models {
                model.drain(Position::START).await?;
            }
            for runner in self.handle.engine.runners().filter(|runner| runner.runs_here) {
                runner.catch_up(&self.host(), head, services.settings.clock.micros()).await?;
            }
            services.writers.wait().await;
            if services.feed.acknowledged() == head {
                return self.recorder.recorded.lock().failure.take().map_or(Ok(head), Err);
            }
        }
        Err(Error::new(
            ErrorKind::Cycle,
            format!("handlers are still setting one another off after {ROUNDS} rounds"),
        ))
    }

    /// Makes the events up to `position` history, which read models get as a replay.
    pub fn mark_given(&self, position: Position) {
        self.recorder.given_up_to.store(position.into(), Ordering::Release);
    }

    /// The commands that handlers sent and the deadlines that fired, since the last call.
    #[must_use]
    pub fn take_recorded(&self) -> Recorded {
        std::mem::take(&mut self.recorder.recorded.lock())
    }

    /// Moves the clock to `time`, stopping at each timer on the way until the work that the timer
    /// set off has ended.
    pub async fn advance_to(&self, time: SystemTime) -> Result<(), Error> {
        const STOPS: usize = 100_000;
        let engine = &self.handle.engine;
        let clock = &engine.services.settings.clock;
        for _ in 0..STOPS {
            let mut next = to_micros(time);
            for runner in engine.runners().filter(|runner| runner.runs_here) {
                next = next.min(runner.timers.next_due().await?);
            }
            clock.set(from_micros(next.max(clock.micros())));
            self.settle().await?;
            if next == to_micros(time) {
                return Ok(());
            }
        }
        Err(Error::new(ErrorKind::Cycle, format!("timers are still firing after {STOPS} of them")))
    }

    /// Every saga's deadlines: each name, and how long from now it is due.
    pub async fn deadlines(&self) -> Result<Vec<(String, Duration)>, Error> {
        let engine = &self.handle.engine;
        let now = engine.services.settings.clock.now();
        let mut deadlines = Vec::new();
        for sagas in engine.declared.iter().filter_map(|group| group.sagas.as_ref()) {
            for saga in sagas.list("", usize::MAX).await? {
                let left = |due: &SystemTime| due.duration_since(now).unwrap_or_default();
                deadlines
                    .extend(saga.deadlines().iter().map(|(name, due)| (name.clone(), left(due))));
            }
        }
        Ok(deadlines)
    }

    /// Every event after `position`, but for those of erasures.
    pub async fn events_after(&self, position: Position) -> Result<Vec<AnyEvent>, Error> {
        let services = &self.handle.engine.services;
        let read = LogRead::forward(position, Filter::all(), PAGE_EVENTS);
        let mut pages = LogPages::new(&*services.store, read);
        let mut events = Vec::new();
        while let Some(page) = pages.next().await? {
            events.extend(services.feed.batch_of(page).await?.events);
        }
        events.retain(|event| event.event_type() != ERASED_TYPE);
        Ok(events)
    }

    /// Each event's type and JSON, as they would be stored, but with personal values plain.
    pub fn describe(events: &Events) -> Result<Vec<(String, Vec<u8>)>, String> {
        let events = events.0.iter();
        events
            .map(|event| {
                Ok((
                    event.event_type().name.to_owned(),
                    in_form(Form::Compared, || event.to_json())?,
                ))
            })
            .collect()
    }

    /// A stored event's type and JSON, whichever codec wrote it.
    pub fn describe_stored(event: &AnyEvent) -> Result<(String, Vec<u8>), Error> {
        Ok((
            event.event_type().to_owned(),
            event.with_opened_values(event.json()?, Form::Compared)?,
        ))
    }
}

/// An aggregate's state, for a test to read. A given state goes back to the cache when this is
/// dropped.
pub struct Inspected<A> {
    cells: Arc<Cells>,
    stream: Arc<str>,
    state: Option<State>,
    aggregate: std::marker::PhantomData<A>,
}

impl<A: Aggregate> Inspected<A> {
    /// The state, unless the aggregate is deleted.
    #[must_use]
    pub fn state(&self) -> Option<&A> {
        downcast(&*self.state.as_ref().filter(|state| !state.is_deleted)?.value).ok()
    }
}

impl<A> Drop for Inspected<A> {
    fn drop(&mut self) {
        if let Some(state) = self.state.take().filter(|state| state.is_seeded) {
            self.cells.put_cached(Arc::clone(&self.stream), CachedState::new(state, true));
        }
    }
}
