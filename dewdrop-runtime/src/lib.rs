//! The runtime and stores of Dewdrop. Applications depend on the `dewdrop` crate, which re-exports
//! this one together with the attribute macros.

mod aggregate;
mod app;
mod backoff;
mod clock;
mod error;
mod feed;
mod handler;
mod limits;
mod message;
mod panics;
mod read_model;
mod services;
mod settings;
pub mod store;

#[doc(hidden)]
#[path = "private.rs"]
pub mod __private;

pub use crate::aggregate::command::{Command, TargetResolver};
pub use crate::aggregate::definition::Aggregate;
pub use crate::aggregate::outcome::{CommandError, Committed};
pub use crate::app::builder::Builder;
pub use crate::app::command_call::{CommandCall, HandledBy};
pub use crate::app::dewdrop::Dewdrop;
pub use crate::app::direct::{LoadCall, Loaded};
pub use crate::app::query_call::{AnsweredBy, QueryCall};
pub use crate::app::registry::Component;
pub use crate::app::subscription::{Answers, Subscription};
pub use crate::error::{Error, ErrorKind};
pub use crate::handler::context::{CommandContext, EventContext, MessageContext, QueryContext};
pub use crate::handler::intercept::{Handled, Intercepted, Interceptor, LogMessages, MessageKind};
pub use crate::handler::parameter::{FromContext, Inject};
pub use crate::message::any_event::AnyEvent;
pub use crate::message::codec::Codec;
pub use crate::message::decision::Reply;
pub use crate::message::event::{Event, Events, IntoEvents};
pub use crate::message::fields::{Id, IntoId};
pub use crate::message::position::Position;
pub use crate::message::validation::{ValidationErrors, Validator, Violation};
pub use crate::store::ExpectedRevision;

#[doc(no_inline)]
pub use uuid::Uuid;
#[cfg(feature = "validation")]
#[doc(no_inline)]
pub use validator;
#[doc(no_inline)]
pub use {serde, serde_json, uuid};
