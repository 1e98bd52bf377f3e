//! Calls to users' handlers, as the macros generate them.

use std::sync::Arc;

use futures_util::future::BoxFuture;

use super::context::{EventContext, Host, MessageContext};
use super::parameter::Need;
use crate::error::Error;
use crate::message::{AnyEvent, Erased, EventType, HandlerError, Metadata, Position, downcast};

/// A handler's result. Synchronous handlers pay for no future.
pub enum MaybeAsync<'a, T> {
    /// From a synchronous handler.
    Ready(T),
    /// From an `async` handler.
    Pending(BoxFuture<'a, Result<T, Error>>),
}

impl<'a, T> MaybeAsync<'a, T> {
    /// The call of an `async` handler.
    pub fn pending(call: impl Future<Output = Result<T, Error>> + Send + 'a) -> Self {
        Self::Pending(Box::pin(call))
    }
}

/// What every handler has.
pub struct HandlerInfo {
    /// The handler's path, for errors.
    pub name: &'static str,
    /// For each parameter after the message, what the builder has to provide.
    pub needs: Vec<Option<Need>>,
    /// The types that the handler's body seems to send, for the application's map.
    pub sends: &'static [&'static str],
    /// The kind of database whose transaction or connection the handler takes.
    pub database: Option<crate::store::session::Dialect>,
}

impl HandlerInfo {
    /// The handler's name without its path, which stays the same when its module moves.
    pub(crate) fn method(&self) -> &'static str {
        self.name.rsplit(':').next().unwrap_or(self.name)
    }
}

/// One event on its way to a handler.
#[derive(Clone, Copy)]
pub struct Delivery<'a> {
    pub(crate) event: &'a AnyEvent,
    pub(crate) host: &'a Arc<dyn Host>,
    pub(crate) added_metadata: Option<&'a Metadata>,
    pub(crate) position: Position,
    pub(crate) is_replay: bool,
}

impl<'a> Delivery<'a> {
    /// The decoded event.
    pub fn event<E: 'static>(self) -> Result<&'a E, Error> {
        downcast(self.event.value()?)
    }

    /// The event's context, which is built only for handlers that take parameters.
    #[must_use]
    pub fn context(self) -> EventContext {
        let metadata = self.added_metadata.cloned().unwrap_or_default();
        EventContext {
            message: MessageContext::of_event(Arc::clone(self.host), self.event.clone(), metadata),
            event: self.event.clone(),
            position: self.position,
            is_replay: self.is_replay,
            outgoing: None,
        }
    }
}

/// One `#[event_handler]`.
#[expect(missing_docs, reason = "filled in by the macros")]
pub struct EventHandler {
    pub info: HandlerInfo,
    pub event: EventType,
    pub priority: i32,
    pub removes: bool,
    pub call: for<'a> fn(&'a mut Erased, Delivery<'a>) -> Result<MaybeAsync<'a, ()>, Error>,
}

impl EventHandler {
    /// Calls the handler of an aggregate or a decision model. After an error, `state` must be dropped.
    pub(crate) fn apply(&self, state: &mut Erased, delivery: Delivery<'_>) -> Result<(), Error> {
        crate::panics::catch(self.info.name, || self.call_now(state, delivery))
            .flatten()
            .map_err(|error| error.during(format_args!("cannot apply the {}", delivery.event)))
    }

    /// Calls a handler that its macro has checked to be synchronous.
    pub(crate) fn call_now(&self, state: &mut Erased, delivery: Delivery<'_>) -> Result<(), Error> {
        match (self.call)(state, delivery)? {
            MaybeAsync::Ready(()) => Ok(()),
            MaybeAsync::Pending(_) => Err(Error::mismatch::<MaybeAsync<'_, ()>>()),
        }
    }
}

/// The return type of a handler that may fail.
#[diagnostic::on_unimplemented(
    message = "an event handler cannot return `{Self}`",
    label = "return nothing, or `Result<(), E>`"
)]
pub trait Fallible {
    /// Turns the handler's error into Dewdrop's `Error`.
    fn into_outcome(self) -> Result<(), Error>;
}

#[diagnostic::do_not_recommend]
impl Fallible for () {
    fn into_outcome(self) -> Result<(), Error> {
        Ok(())
    }
}

#[diagnostic::do_not_recommend]
impl<E: HandlerError> Fallible for Result<(), E> {
    fn into_outcome(self) -> Result<(), Error> {
        self.map_err(Error::of_handler)
    }
}

/// The return type of a handler that only changes state.
#[diagnostic::on_unimplemented(
    message = "this event handler cannot return `{Self}`: its event has happened, so it cannot fail",
    label = "return nothing, and make any check in the command handler"
)]
pub trait Nothing: Sized {
    /// Always `Ok`.
    fn into_outcome(self) -> Result<(), Error> {
        Ok(())
    }
}

#[diagnostic::do_not_recommend]
impl Nothing for () {}
