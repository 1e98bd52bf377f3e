//! Commands, events, and the form in which events are stored.
//!
//! Invariant: a value is stored only if it reads back. One that does not is refused when it is
//! written, since later nobody could mend it.

pub(crate) mod any_event;
pub(crate) mod canonical;
pub(crate) mod catalog;
pub(crate) mod cause;
pub(crate) mod codec;
pub(crate) mod event;
pub(crate) mod fields;
pub(crate) mod format;
pub(crate) mod json_tree;
pub(crate) mod metadata;
pub(crate) mod naming;
pub(crate) mod origin;
pub(crate) mod paged;
pub(crate) mod personal;
pub(crate) mod position;
pub(crate) mod readable;
pub(crate) mod reply;
pub(crate) mod round_trip;
pub(crate) mod safe_cause;
#[cfg(feature = "schema")]
pub(crate) mod shape;
pub(crate) mod sort_key;
pub(crate) mod stored;
pub(crate) mod tag;
pub(crate) mod unknown_fields;
pub(crate) mod upcast;
pub(crate) mod validation;
#[cfg(feature = "edge")]
pub(crate) mod wire;

pub(crate) use self::any_event::AnyEvent;
pub(crate) use self::catalog::{ByKind, Catalog};
pub(crate) use self::cause::Cause;
pub(crate) use self::event::{DynEvent, Event, EventOptions, EventType, Events, IntoEvents};
pub(crate) use self::fields::{Field, HoldsKey, Id, IntoId, SameId, Target};
pub(crate) use self::format::JsonFormat;
pub(crate) use self::metadata::{Metadata, Stamp};
pub(crate) use self::naming::Naming;
pub(crate) use self::position::Position;
pub(crate) use self::reply::{HandlerError, Verdict};
pub(crate) use self::validation::{Rules, ValidationErrors};

use std::any::Any;

use crate::error::Error;

/// A user's value whose type only its handlers know.
pub type Erased = dyn Any + Send + Sync;

/// The value as the type that its handler takes.
pub fn downcast<T: Any>(value: &Erased) -> Result<&T, Error> {
    value.downcast_ref().ok_or_else(Error::mismatch::<T>)
}

/// The value as the type that its handler takes.
pub fn downcast_mut<T: Any>(value: &mut Erased) -> Result<&mut T, Error> {
    value.downcast_mut().ok_or_else(Error::mismatch::<T>)
}
