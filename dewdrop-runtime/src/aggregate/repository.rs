//! Builds an aggregate's state from its events.

use std::sync::Arc;
use std::time::SystemTime;

use uuid::Uuid;

use super::definition::AggregateDefinition;
use super::snapshot::Snapshots;
use crate::commit::command::Precondition;
use crate::commit::job::Refusal;
use crate::commit::{CommandError, Job};
use crate::error::Error;
use crate::handler::{Delivery, EventHandler, Host, MessageContext, Services};
use crate::limits::PAGE_EVENTS;
use crate::message::metadata::{AGGREGATE_CLASS, CAUSED_BY};
use crate::message::personal::KeysRead;
use crate::message::{
    AnyEvent, ByKind, DynEvent, Erased, EventType, Events, Position, Stamp, Target,
};
use crate::panics;
use crate::store::{Page, RecordedEvent};
use crate::work::Rejection;

/// An aggregate after some of its events.
pub(crate) struct State {
    pub value: Box<Erased>,
    pub next_revision: u64,
    /// The position of the aggregate's last stored event.
    pub position: Position,
    pub last_event: Uuid,
    pub exists: bool,
    pub is_deleted: bool,
    /// A test supplied the state, so replaying the stream would not rebuild it.
    pub is_seeded: bool,
    pub events_since_snapshot: u64,
    pub keys_read: KeysRead,
}

impl State {
    pub(crate) fn new(value: Box<Erased>) -> Self {
        Self {
            value,
            next_revision: 0,
            position: Position::START,
            last_event: Uuid::nil(),
            exists: false,
            is_deleted: false,
            is_seeded: false,
            events_since_snapshot: 0,
            keys_read: KeysRead::default(),
        }
    }

    pub(crate) fn revision(&self) -> Option<u64> {
        self.next_revision.checked_sub(1)
    }

    /// Whether it has to be built again, since a handler may have copied a value that is erased. Call
    /// `Keyring::refresh` first.
    pub(crate) fn has_erased(&mut self) -> bool {
        !self.is_seeded && self.keys_read.has_erased()
    }

    /// Notes the revision and position of an event that is applied and stored.
    pub(crate) fn reach(&mut self, revision: u64, position: Position) {
        self.next_revision = revision.saturating_add(1);
        self.position = position;
    }
}

/// How much of a stream to load.
#[derive(Clone, Copy, Default)]
pub(crate) struct UpTo {
    pub revision: Option<u64>,
    pub time: Option<SystemTime>,
}

impl UpTo {
    pub(super) fn includes(self, event: &RecordedEvent) -> bool {
        self.revision.is_none_or(|last| event.revision <= last)
            && self.time.is_none_or(|last| event.data.timestamp() <= last)
    }
}

pub(crate) struct Repository {
    pub services: Arc<Services>,
    pub definition: AggregateDefinition,
    /// The event types that the aggregate handles, or that its handlers' return types name.
    pub event_types: Vec<EventType>,
    pub(super) has_init: bool,
    event_handlers: ByKind<Vec<EventHandler>>,
    snapshots: Option<Arc<Snapshots>>,
}

impl Repository {
    pub(crate) fn new(services: Arc<Services>, mut definition: AggregateDefinition) -> Self {
        let event_types = definition.event_types().collect();
        let mut handlers = Vec::new();
        for level in [&mut definition.event_handlers, &mut definition.entity_event_handlers] {
            level.sort_by_key(|handler| handler.priority);
            handlers.append(level);
        }
        let event_handlers = ByKind::group(handlers, &services.catalog, |handler| handler.event.id);
        let snapshots =
            definition.snapshots.filter(|_| definition.skipped_fields.is_empty()).map(|format| {
                let readings =
                    event_handlers.kinds().map(|kind| services.catalog.reading_hash(kind));
                let hash = readings.fold(definition.source_hash, u64::wrapping_add);
                Snapshots::new(Arc::clone(&services), format, hash)
            });
        let mut commands = definition.command_handlers.iter();
        let has_init = commands.any(|handler| handler.precondition == Precondition::New);
        Self { services, definition, event_types, has_init, event_handlers, snapshots }
    }

    /// The stream of an id, or what is wrong with the id.
    pub(crate) fn stream(&self, target: &Target) -> Result<Arc<str>, String> {
        self.services.naming.stream(self.definition.name, &target.0)
    }

    /// The state before any event.
    pub(crate) fn blank(&self, target: &Target) -> Result<State, Error> {
        panics::catch(self.definition.rust_name, || (self.definition.new)(target))?.map(State::new)
    }

    pub(crate) async fn load(
        &self,
        host: &Arc<dyn Host>,
        stream: &Arc<str>,
        target: &Target,
        up_to: UpTo,
    ) -> Result<State, Error> {
        self.load_or(host, stream, || self.blank(target), up_to).await
    }

    /// As [`Self::load`], from the state that `blank` gives unless there is a snapshot.
    pub(crate) async fn load_or(
        &self,
        host: &Arc<dyn Host>,
        stream: &Arc<str>,
        blank: impl FnOnce() -> Result<State, Error>,
        up_to: UpTo,
    ) -> Result<State, Error> {
        let snapshot = match &self.snapshots {
            // Clocks differ between nodes, so only a replay finds the first event after a time.
            Some(snapshots) if up_to.time.is_none() => snapshots.restore(stream, up_to).await,
            _ => None,
        };
        let mut state = snapshot.map_or_else(blank, Ok)?;
        self.catch_up(host, stream, &mut state, up_to).await?;
        if up_to.revision.is_none() && up_to.time.is_none() {
            self.snapshot_if_due(stream, &mut state);
        }
        Ok(state)
    }

    /// Applies the stored events that `state` lacks. After an error, `state` must be dropped.
    pub(crate) async fn catch_up(
        &self,
        host: &Arc<dyn Host>,
        stream: &str,
        state: &mut State,
        up_to: UpTo,
    ) -> Result<(), Error> {
        loop {
            let page =
                self.services.store.read_stream(stream, state.next_revision, PAGE_EVENTS).await;
            let page = page.map_err(|error| {
                Error::from(error).during(format_args!("cannot load {stream:?}"))
            })?;
            if self.apply_page(host, stream, state, page, up_to).await? {
                return Ok(());
            }
        }
    }

    /// Applies a page of the stream, and gives whether that was the last.
    pub(crate) async fn apply_page(
        &self,
        host: &Arc<dyn Host>,
        stream: &str,
        state: &mut State,
        page: Page,
        up_to: UpTo,
    ) -> Result<bool, Error> {
        let count = page.events.len();
        let wanted = page.events.into_iter().take_while(|event| up_to.includes(event));
        let failed = |error: Error| error.during(format_args!("cannot load {stream:?}"));
        let events = self.services.readable(wanted).await.map_err(failed)?;
        let is_cut = events.len() < count;
        for event in events {
            self.apply_stored(host, stream, state, &event)?;
        }
        if is_cut {
            return Ok(true);
        }
        if let Some(revision) = page.truncated_at {
            state.reach(revision, state.position);
            state.exists = true;
        }
        Ok(page.is_last)
    }

    /// Applies the stream's next event. After an error, `state` must be dropped.
    pub(crate) fn apply_stored(
        &self,
        host: &Arc<dyn Host>,
        stream: &str,
        state: &mut State,
        event: &AnyEvent,
    ) -> Result<(), Error> {
        // A stream may start above 0, where a store truncates streams. It has no holes.
        if state.next_revision != 0 && event.revision() != state.next_revision {
            let message = format!(
                "the stream {stream:?} lacks revision {}; restore it from a backup",
                state.next_revision
            );
            return Err(Error::decoding(message));
        }
        if event.kind().is_some() || !self.definition.ignores_unknown_events {
            event.value()?;
        }
        self.apply(host, state, event, true)?;
        state.position = event.position();
        Ok(())
    }

    /// Runs the aggregate's event handlers for `event`. After an error, `state` must be dropped.
    pub(crate) fn apply(
        &self,
        host: &Arc<dyn Host>,
        state: &mut State,
        event: &AnyEvent,
        is_replay: bool,
    ) -> Result<(), Error> {
        let delivery =
            Delivery { event, host, added_metadata: None, position: Position::START, is_replay };
        state.keys_read.add(event.keys());
        for handler in self.event_handlers.get(event.kind()).into_iter().flatten() {
            handler.apply(&mut *state.value, delivery)?;
            state.is_deleted |= handler.removes;
        }
        state.next_revision = event.revision().saturating_add(1);
        state.last_event = event.id();
        state.exists = true;
        state.events_since_snapshot += 1;
        Ok(())
    }

    /// Checks the command's precondition and expected revision against the state.
    pub(crate) fn admit(&self, stream: &str, state: &State, job: &Job) -> Result<(), Refusal> {
        if let Some(refusal) = &job.refusal {
            return Err(CommandError::Rejected(Box::<Rejection>::clone(refusal)));
        }
        let is_missing = match self.definition.command_handlers[job.handler].precondition {
            Precondition::New if state.exists => {
                return Err(CommandError::AlreadyExists { stream: stream.to_owned() });
            }
            Precondition::Existing => self.has_init && !state.exists,
            Precondition::New | Precondition::Either => false,
        };
        if is_missing || state.is_deleted {
            return Err(CommandError::NotFound { stream: stream.to_owned(), entity: None });
        }
        if job.expected_revision.is_some() && job.expected_revision != state.revision() {
            return Err(CommandError::Conflict {
                stream: stream.to_owned(),
                expected: job.expected_revision,
                actual: state.revision(),
            });
        }
        Ok(())
    }

    pub(crate) fn encode(
        &self,
        stream: &Arc<str>,
        first_revision: u64,
        events: &Events,
        cause: &MessageContext,
    ) -> Result<Vec<AnyEvent>, Error> {
        let services = &*self.services;
        let java_class = self.definition.java_class;
        let encoded = encode(services, stream, first_revision, &events.0, cause, java_class)?;
        let own_id = stream.split_once('-').map_or("", |(_, id)| id);
        for (event, kind) in events.0.iter().zip(encoded.iter().filter_map(AnyEvent::kind)) {
            let origin = &services.catalog.origins[kind];
            origin.note_aggregate();
            if event.target().is_some_and(|id| !id.has_text(own_id)) && origin.note_foreign_id() {
                tracing::warn!(
                    "`{}` stores a `{}` whose `#[aggregate_id]` is not its own id, so whatever goes \
                     by that field takes the event for another aggregate's; set the field from \
                     `self`, or remove the marker. This is logged once for the type",
                    self.definition.name,
                    event.event_type().name,
                );
            }
        }
        Ok(encoded)
    }

    /// `state` must hold stored events only.
    pub(crate) fn snapshot_if_due(&self, stream: &Arc<str>, state: &mut State) {
        if let Some(snapshots) = &self.snapshots {
            snapshots.save_if_due(stream, state);
        }
    }
}

/// Makes `events` ready to store in `stream`, with the ids and metadata of `cause`.
pub(crate) fn encode(
    services: &Services,
    stream: &Arc<str>,
    first_revision: u64,
    events: &[Box<dyn DynEvent>],
    cause: &MessageContext,
    java_class: Option<&str>,
) -> Result<Vec<AnyEvent>, Error> {
    if events.is_empty() {
        return Ok(Vec::new());
    }
    let mut stamp = Stamp::new(cause.correlation_id(), cause.message_id(), &cause.metadata);
    if let Some(earlier) = cause.causation_id() {
        stamp.add(CAUSED_BY, earlier.to_string());
    }
    if let Some(class) = java_class {
        stamp.add(AGGREGATE_CLASS, class);
    }
    let catalog = &services.catalog;
    let encoded = catalog.encode(events, &stamp, services.settings.clock.now());
    let encoded =
        encoded.map_err(|error| error.during(format_args!("cannot write to {stream:?}")))?;
    let place = |(event, revision)| AnyEvent::written(Arc::clone(stream), revision, event, catalog);
    Ok(encoded.into_iter().zip(first_revision..).map(place).collect())
}
