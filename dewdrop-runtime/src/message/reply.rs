//! What a command handler may return.

use std::any::Any;
use std::convert::Infallible;
use std::fmt::{Debug, Display};

use super::event::{EventType, Events, IntoEvents};

/// A value for the caller, together with the events to store.
#[derive(Debug)]
pub struct Reply<T, E> {
    value: T,
    events: E,
}

impl<T, E> Reply<T, E> {
    /// Stores `events` and gives the caller `value`, as `Committed::reply`.
    pub fn new(value: T, events: E) -> Self {
        Self { value, events }
    }
}

/// A handler's own error type.
pub trait HandlerError: Any + Debug + Display + Send + Sync + 'static {}

impl<T: Debug + Display + Send + Sync + 'static> HandlerError for T {}

/// A handler's decision, with its types erased.
pub enum Verdict {
    /// The reply, and the events to store.
    Accepted(Box<dyn Any + Send>, Events),
    /// The handler's own error.
    Rejected(Box<dyn HandlerError>),
    /// The entity that the command names is missing.
    NoEntity(String),
}

/// The return type of a command handler.
#[diagnostic::on_unimplemented(
    message = "a command handler cannot return `{Self}`",
    label = "expected events, or `Reply::new(value, events)`, or either in a `Result`",
    note = "events are an `#[event]`, `()`, `Events`, or a tuple, `Vec` or `Option` of events",
    note = "an error type needs `Debug + Display + Send + Sync + 'static`"
)]
pub trait HandlerOutput: Sized {
    /// What the caller gets.
    type Reply: Send + 'static;
    /// Why the handler may refuse.
    type Error: HandlerError;

    /// The reply and the events, or the refusal.
    fn into_parts(self) -> Result<(Self::Reply, Events), Self::Error>;
    /// Adds the event types that this return type is known at compile time to hold.
    fn add_types(types: &mut Vec<EventType>);

    /// The result of `into_parts`, with its types erased.
    fn into_verdict(self) -> Verdict {
        match self.into_parts() {
            Ok((reply, events)) => Verdict::Accepted(Box::new(reply), events),
            Err(error) => Verdict::Rejected(Box::new(error)),
        }
    }
}

/// [`HandlerOutput`] as a bound for generated code, so that the compiler does not report a missing
/// implementation twice.
pub trait OutputOf<R, E> {}

impl<D: HandlerOutput> OutputOf<D::Reply, D::Error> for D {}

#[diagnostic::do_not_recommend]
impl<E: IntoEvents> HandlerOutput for E {
    type Reply = ();
    type Error = Infallible;

    fn into_parts(self) -> Result<((), Events), Infallible> {
        Ok(((), Events::new().with(self)))
    }

    fn add_types(types: &mut Vec<EventType>) {
        <E as IntoEvents>::add_types(types);
    }
}

#[diagnostic::do_not_recommend]
impl<T: Send + 'static, E: IntoEvents> HandlerOutput for Reply<T, E> {
    type Reply = T;
    type Error = Infallible;

    fn into_parts(self) -> Result<(T, Events), Infallible> {
        Ok((self.value, Events::new().with(self.events)))
    }

    fn add_types(types: &mut Vec<EventType>) {
        <E as IntoEvents>::add_types(types);
    }
}

#[diagnostic::do_not_recommend]
impl<D: HandlerOutput<Error = Infallible>, E: HandlerError> HandlerOutput for Result<D, E> {
    type Reply = D::Reply;
    type Error = E;

    fn into_parts(self) -> Result<(D::Reply, Events), E> {
        let Ok(parts) = self?.into_parts();
        Ok(parts)
    }

    fn add_types(types: &mut Vec<EventType>) {
        D::add_types(types);
    }
}
