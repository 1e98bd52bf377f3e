//! Reads and writes that go around command handlers: `load`, `append` and `publish`.

use std::fmt;
use std::ops::Deref;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::SystemTime;

use super::call::Deferred;
use super::dewdrop::Dewdrop;
use super::tenant_access::TenantAccess;
use crate::aggregate::{Aggregate, Cells, UpTo, repository};
use crate::commit::{CommandError, Committed, Receipt, append};
use crate::engine::handle::Handle;
use crate::error::{Error, ErrorKind};
use crate::message::naming::PUBLISHED;
use crate::message::{AnyEvent, Event, Events, IntoEvents, IntoId, Metadata, Target};
use crate::store::{ExpectedRevision, StoreError};
use crate::tenant::addressed::Addressed;

impl Dewdrop {
    /// Reads an aggregate from the store. The result is `None` if it has no events or is deleted.
    pub fn load<A: Aggregate>(&self, id: impl IntoId<A::Id>) -> LoadCall<A> {
        let target = Target::new(id.into_id());
        LoadCall(Deferred::new(Load {
            access: self.access.clone(),
            target,
            up_to: UpTo::default(),
        }))
    }

    /// Stores events in an aggregate's stream, with no command handler to check them.
    ///
    /// # Errors
    /// With [`ErrorKind::Conflict`] if the stream is not at `expected`, and with
    /// [`ErrorKind::Invalid`] if there are no events.
    pub fn append<A: Aggregate>(
        &self,
        id: impl IntoId<A::Id>,
        expected: ExpectedRevision,
        events: impl IntoEvents,
    ) -> impl Future<Output = Result<Committed, Error>> + Send + 'static {
        let access = self.access.clone();
        let id = id.into_id().to_string();
        let events = Events::new().with(events);
        async move {
            let handle = access.enter(Addressed::to::<A>()).await?;
            let cells = Arc::clone(handle.engine.aggregate::<A>()?);
            write(handle, Some(cells), &id, expected, events).await
        }
    }

    /// Stores an event that belongs to no aggregate. Read models follow it with
    /// `stream_type = Event`.
    ///
    /// # Errors
    /// If the event cannot be stored.
    pub fn publish(
        &self,
        event: impl Event,
    ) -> impl Future<Output = Result<Committed, Error>> + Send + 'static {
        let access = self.access.clone();
        async move {
            publish(access.enter(Addressed::of(&event)).await?, Events::new().with(event)).await
        }
    }
}

/// Stores an event that belongs to no aggregate. `events` must hold exactly one event.
pub(crate) async fn publish(handle: Arc<Handle>, events: Events) -> Result<Committed, Error> {
    write(handle, None, &events.published_id(), ExpectedRevision::Any, events).await
}

/// Appends to the stream of an aggregate, or to one of published events.
pub(crate) async fn write(
    handle: Arc<Handle>,
    cells: Option<Arc<Cells>>,
    id: &str,
    expected: ExpectedRevision,
    events: Events,
) -> Result<Committed, Error> {
    let services = Arc::clone(&handle.engine.services);
    let definition = cells.as_ref().map(|cells| &cells.repository.definition);
    let category = definition.map_or(PUBLISHED, |definition| definition.name);
    let stream = services.naming.stream(category, &id).map_err(Error::invalid)?;
    // A handler that wrote to its own stream would conflict with itself, and so run again and
    // again.
    drop(services.waits.begin(&stream)?);
    let context = handle.context(None, Metadata::default());
    let java_class = definition.and_then(|definition| definition.java_class);
    let encode = || repository::encode(&services, &stream, 0, &events.0, &context, java_class);
    let events = services.keyring.with_keys(encode).await??;
    let Some(last) = events.last().cloned() else {
        return Err(Error::invalid(format!("an append to {stream:?} needs at least one event")));
    };
    commit(&handle, cells, stream, expected, events.clone(), ()).await?;
    services.waits.note_stored(&events);
    let position = last.position();
    let revision = Some(last.revision());
    let receipt =
        Receipt { position, revision, events, message: context.as_cause(&[]), is_duplicate: false };
    Ok(Committed { receipt, reply: () })
}

/// Appends encoded events. `permit` is kept until the append ends, even if the caller gives up.
pub(crate) async fn commit(
    handle: &Handle,
    cells: Option<Arc<Cells>>,
    stream: Arc<str>,
    expected: ExpectedRevision,
    events: Vec<AnyEvent>,
    permit: impl Send + 'static,
) -> Result<(), Error> {
    let services = Arc::clone(&handle.engine.services);
    // The append runs in a task of its own, so that stored events reach the feed even if the caller
    // gives up.
    let task = handle.engine.services.writers.spawn(async move {
        let outcome =
            append::commit(&services, &stream, expected, &events, append::Extras::default()).await;
        drop(permit);
        cells.inspect(|cells| cells.mark_behind(&stream));
        outcome.map_err(|error| explain(error, &stream, expected))
    });
    task.await.map_err(|error| {
        Error::new(ErrorKind::OutcomeUnknown, format!("an append did not finish: {error}"))
    })?
}

fn explain(error: StoreError, stream: &str, expected: ExpectedRevision) -> Error {
    let StoreError::WrongRevision { actual } = error else { return error.into() };
    let expected =
        if let ExpectedRevision::Exact(revision) = expected { Some(revision) } else { None };
    let conflict: CommandError =
        CommandError::Conflict { stream: stream.to_owned(), expected, actual };
    conflict.into()
}

/// An aggregate's state, to which it dereferences, and its revision.
#[derive(Clone, Debug)]
pub struct Loaded<A> {
    state: A,
    revision: u64,
}

impl<A> Loaded<A> {
    /// The revision of the last event applied.
    pub fn revision(&self) -> u64 {
        self.revision
    }

    /// The state, owned.
    pub fn into_inner(self) -> A {
        self.state
    }
}

impl<A> Deref for Loaded<A> {
    type Target = A;

    fn deref(&self) -> &A {
        &self.state
    }
}

/// A read of an aggregate, which is made once this is awaited.
#[must_use = "nothing is loaded until this is awaited"]
pub struct LoadCall<A>(Deferred<Load, Result<Option<Loaded<A>>, Error>>);

struct Load {
    access: TenantAccess,
    target: Target,
    up_to: UpTo,
}

impl<A> LoadCall<A> {
    /// Applies only the events up to and including this revision.
    pub fn at_revision(self, revision: u64) -> Self {
        Self(self.0.with(|load| load.up_to.revision = Some(revision)))
    }

    /// Stops before the first event that happened after `time`.
    pub fn at_time(self, time: SystemTime) -> Self {
        Self(self.0.with(|load| load.up_to.time = Some(time)))
    }
}

impl<A: Aggregate> Future for LoadCall<A> {
    type Output = Result<Option<Loaded<A>>, Error>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.get_mut().0.poll(cx, |Load { access, target, up_to }| async move {
            let handle = access.enter(Addressed::to::<A>()).await?;
            let repository = &handle.engine.aggregate::<A>()?.repository;
            let stream = repository.stream(&target).map_err(Error::invalid)?;
            let host = Arc::clone(&handle) as _;
            let mut state = repository.load(&host, &stream, &target, up_to).await?;
            // A subject may have been erased during the load.
            if state.has_erased() {
                state = repository.load(&host, &stream, &target, up_to).await?;
            }
            let Some(revision) = state.revision().filter(|_| state.exists && !state.is_deleted)
            else {
                return Ok(None);
            };
            let state = state.value.downcast().map_err(|_| Error::mismatch::<A>())?;
            Ok(Some(Loaded { state: *state, revision }))
        })
    }
}

impl<A: Aggregate> fmt::Debug for LoadCall<A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("LoadCall").field(&A::NAME).finish()
    }
}
