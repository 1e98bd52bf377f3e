//! Messages that are exposed to other services, as their macros describe them.

use std::any::{Any, TypeId, type_name};
use std::marker::PhantomData;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::metered;
use crate::commit::{Command, CommandType};
use crate::error::Error;
use crate::handler::MessageKind;
use crate::message::codec::Encoder;
use crate::message::validation::Validator;
use crate::message::wire::WireType;
use crate::message::{Erased, Event, EventType, Events, HandlerError};

/// A message with `expose`.
#[derive(Clone, Copy)]
pub struct Exposure {
    /// The message's name on the wire.
    pub name: &'static str,
    /// Gives the description of the message's JSON.
    pub wire_type: fn() -> WireType,
    /// The message's kind, with its decoder.
    pub kind: ExposedKind,
}

/// How an exposed message is read.
#[derive(Clone, Copy)]
#[expect(missing_docs, reason = "filled in by the macros")]
pub enum ExposedKind {
    Command(CommandType),
    Query(TypeId, fn(&[u8]) -> serde_json::Result<Arc<Erased>>),
    Event(ExposedEvent),
}

/// An event with `expose`.
#[derive(Clone, Copy)]
pub struct ExposedEvent {
    pub(crate) event: EventType,
    /// Gives the event, and the rules that the value objects in it break.
    pub(crate) decode: fn(&[u8]) -> serde_json::Result<(Events, Validator)>,
    /// The value of the event's option `publishable`, or `None` if the option is not given.
    pub(crate) is_publishable: Option<bool>,
}

/// An exposed event, which a caller from outside may be able to publish.
pub trait EventRules {
    /// The rules that the value objects in it break.
    fn broken_rules(&self) -> Validator;
}

impl ExposedKind {
    /// The command `C`.
    #[must_use]
    pub fn command<C: Command>() -> Self {
        Self::Command(CommandType {
            decode: |json| Ok(Arc::new(metered::decode::<C>(json)?)),
            ..CommandType::of::<C>()
        })
    }

    /// The query `Q`.
    #[must_use]
    pub fn query<Q: DeserializeOwned + Send + Sync + 'static>() -> Self {
        Self::Query(TypeId::of::<Q>(), |json| Ok(Arc::new(metered::decode::<Q>(json)?)))
    }

    /// The event `E`.
    #[must_use]
    pub fn event<E: Event + EventRules>(is_publishable: Option<bool>) -> Self {
        Self::Event(ExposedEvent {
            event: EventType::of::<E>(),
            decode: |json| {
                let event = metered::decode::<E>(json)?;
                let broken = event.broken_rules();
                Ok((Events::new().with(event), broken))
            },
            is_publishable,
        })
    }

    /// Whether the message is a command, a query or an event.
    #[must_use]
    pub fn message_kind(&self) -> MessageKind {
        match self {
            Self::Command(_) => MessageKind::Command,
            Self::Query(..) => MessageKind::Query,
            Self::Event(..) => MessageKind::Event,
        }
    }
}

/// The word for a kind of message in the gateway's routes, and in the keys of its registrations.
#[must_use]
pub fn plural(kind: MessageKind) -> &'static str {
    match kind {
        MessageKind::Command => "commands",
        MessageKind::Query => "queries",
        MessageKind::Event => "events",
    }
}

/// Lets generated code use `T`'s `Serialize` only if `T` has it. By autoref, a call
/// on `&&&TraitProbe` takes the first of the traits below that fits.
pub struct TraitProbe<T>(PhantomData<T>);

impl<T> TraitProbe<T> {
    /// The probe for `T`.
    pub const IT: Self = Self(PhantomData);
}

fn to_json<T: Serialize>(value: &T) -> Result<Vec<u8>, Error> {
    serde_json::to_vec(value).map_err(|cause| {
        Error::encoding(format!("`{}` cannot be written as JSON: {cause}", type_name::<T>()))
    })
}

fn erased<T: 'static>(value: &dyn Any) -> Result<&T, Error> {
    value.downcast_ref().ok_or_else(Error::mismatch::<T>)
}

/// An answer that is a `Result`: its error is a refusal, unless it is a database's.
pub trait EncodesResult {
    /// The JSON encoder of the result.
    fn encoder(&self) -> Option<Encoder>;
}

impl<T: Serialize + 'static, E: HandlerError> EncodesResult for &&TraitProbe<Result<T, E>> {
    fn encoder(&self) -> Option<Encoder> {
        Some(|value| match erased::<Result<T, E>>(value)? {
            Ok(answer) => to_json(answer),
            Err(error) => Err(Error::answered(error, error.to_string())),
        })
    }
}

/// Any other value that implements `Serialize`.
pub trait Encodes {
    /// The JSON encoder of the value.
    fn encoder(&self) -> Option<Encoder>;
}

impl<T: Serialize + 'static> Encodes for &TraitProbe<T> {
    fn encoder(&self) -> Option<Encoder> {
        Some(|value| to_json(erased::<T>(value)?))
    }
}

/// Every other type.
pub trait Opaque {
    /// No encoder, since the type cannot be serialized.
    fn encoder(&self) -> Option<Encoder> {
        None
    }
}

impl<T> Opaque for TraitProbe<T> {}
