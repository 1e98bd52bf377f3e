//! The runtime and stores of Dewdrop. Applications depend on the `dewdrop` crate, which re-exports
//! this one together with the attribute macros.

mod aggregate;
mod app;
mod backoff;
mod clock;
mod config;
mod error;
mod feed;
mod handler;
mod limits;
mod message;
mod panics;
mod processor;
mod random;
mod read_model;
mod saga;

pub mod sql;
pub mod store;
mod telemetry;
mod text;
#[cfg(feature = "transfer")]
mod transfer;
mod work;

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
pub use crate::app::processor::Processor;
pub use crate::app::query_call::{AnsweredBy, QueryCall};
pub use crate::app::registry::{Component, Exposed};
pub use crate::app::scope::Addressed;
pub use crate::app::subscription::{Answers, Subscription};
pub use crate::config::processor::{Failure, FailureAction, ProcessorOptions};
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
pub use crate::processor::letters::DeadLetter;
pub use crate::processor::status::{ProcessorStatus, SegmentStatus};
pub use crate::saga::context::SagaContext;
pub use crate::saga::record::RunningSaga;
pub use crate::store::ExpectedRevision;
pub use crate::work::effect::{Rejection, ScheduleToken};
