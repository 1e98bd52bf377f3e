//! What surrounds a user's handler: its context, parameters and streams, what it sends,
//! interceptors, and the [`Services`] that one engine's mechanisms share.
//!
//! Invariant: nothing here knows the engine. A handler reaches it only through [`Host`], which
//! keeps the mechanisms from depending on one another.

pub(crate) mod call;
pub(crate) mod context;
pub(crate) mod intercept;
pub(crate) mod model;
pub(crate) mod observer;
pub(crate) mod outgoing;
pub(crate) mod parameter;
pub(crate) mod query;
pub(crate) mod services;
pub(crate) mod streams;
pub(crate) mod waits;

pub(crate) use self::call::{Delivery, EventHandler, HandlerInfo, MaybeAsync};
pub(crate) use self::context::{CommandContext, EventContext, Host, MessageContext, QueryContext};
pub(crate) use self::intercept::{Interceptor, Interceptors, MessageKind, Subject};
pub(crate) use self::observer::{Observer, Unobserved};
pub(crate) use self::outgoing::Outgoing;
pub(crate) use self::query::{Answer, QueryHandler, TypedQueryHandler};
pub(crate) use self::services::{Inline, Services, Sources};
pub(crate) use self::streams::{StreamSpec, StreamType};
pub(crate) use self::waits::{Waiting, Waits};
