//! The runtime and stores of Dewdrop. Applications depend on the `dewdrop` crate, which re-exports
//! this one together with the attribute macros.

mod aggregate;
mod api;
mod backoff;
mod causes;
mod clock;
mod commit;
mod component;
mod config;
mod decision;
#[cfg(feature = "edge")]
mod edge;
mod engine;
mod error;
mod feed;
mod handler;
mod inspect;
mod keyring;
mod limits;
mod message;
mod panics;
mod processor;
mod random;
mod read_model;
mod saga;
pub mod sql;
mod sql_model;
pub mod store;
mod tasks;
mod telemetry;
mod tenant;
mod testing;
mod text;
#[cfg(feature = "transfer")]
mod transfer;
mod view;
mod work;

#[doc(hidden)]
#[path = "private.rs"]
pub mod __private;

pub use crate::aggregate::definition::Aggregate;
pub use crate::api::answers::Answers;
pub use crate::api::builder::Builder;
pub use crate::api::command_call::{CommandCall, HandledBy};
pub use crate::api::dewdrop::Dewdrop;
pub use crate::api::history::HistoryCall;
pub use crate::api::processor::Processor;
pub use crate::api::query_call::{AnsweredBy, QueryCall};
pub use crate::api::streams::{LoadCall, Loaded};
pub use crate::api::subscription::Subscription;
pub use crate::commit::command::{Command, TargetResolver};
pub use crate::commit::outcome::{CommandError, Committed};
pub use crate::component::registry::{Component, Exposed};
pub use crate::config::processor::{Failure, FailureAction, ProcessorOptions};
pub use crate::error::{Error, ErrorKind};
pub use crate::handler::context::{CommandContext, EventContext, MessageContext, QueryContext};
pub use crate::handler::intercept::{Handled, Intercepted, Interceptor, LogMessages, MessageKind};
pub use crate::handler::parameter::{FromContext, Inject};
pub use crate::inspect::check::report::{CheckProblem, CheckReport};
pub use crate::message::any_event::AnyEvent;
pub use crate::message::codec::Codec;
pub use crate::message::event::{Event, Events, IntoEvents};
pub use crate::message::fields::{Id, IntoId};
pub use crate::message::paged::{Cursor, Paged};
#[cfg(feature = "personal")]
pub use crate::message::personal::value::Personal;
pub use crate::message::position::Position;
pub use crate::message::reply::Reply;
pub use crate::message::sort_key::{Ordered, SortKey};
pub use crate::message::validation::{ValidationErrors, Validator, Violation};
pub use crate::processor::letters::DeadLetter;
pub use crate::processor::status::{ProcessorStatus, SegmentStatus};
pub use crate::saga::context::SagaContext;
pub use crate::saga::record::RunningSaga;
pub use crate::store::ExpectedRevision;
pub use crate::tenant::addressed::Addressed;
pub use crate::view::column::{Column, IntoValue};
pub use crate::view::find::Find;
pub use crate::view::table::Table;
pub use crate::work::effect::{Rejection, ScheduleToken};
