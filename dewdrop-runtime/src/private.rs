//! What generated code and the testkit use. Nothing here is public API.

pub use linkme;
pub use serde;

pub use crate::aggregate::command::{CommandHandler, CommandId, Precondition, Resolves};
pub use crate::aggregate::definition::AggregateDefinition;
pub use crate::aggregate::entity::{Entity, HasEntity, Holds, Members};
pub use crate::app::harness::{Harness, Inspected};
pub use crate::app::registry::{REGISTRATIONS, Registration, Registry, Role};
pub use crate::clock::Clock;
pub use crate::handler::call::{Delivery, EventHandler, Fallible, HandlerInfo, Nothing, Step};
pub use crate::handler::parameter::{Need, Parameter};
pub use crate::message::Erased;
pub use crate::message::decision::{Decides, Decision, HandlerError};
pub use crate::message::event::{EventId, EventOptions, EventType};
pub use crate::message::fields::{Field, HoldsKey, NoId, Target, contains, field, key_in, tag};
pub use crate::message::upcast::{PlainUpcast, Upcast, Upcaster};
pub use crate::message::validation::Rules;
#[cfg(feature = "validation")]
pub use crate::message::validation::attributes::broken_rules;
pub use crate::message::{downcast, downcast_mut};
pub use crate::read_model::cache::{
    CacheField, CacheHandler, CacheHandlers, CacheKey, CacheType, Cached, KeyAt, PrimaryKey,
    check_key,
};
pub use crate::read_model::definition::{
    Lifetime, NoQueryTarget, QueryHandler, QueryProbe, QueryTarget, ReadModel, ReadModelDefinition,
    StartPosition, StartPositionHandler,
};
pub use crate::read_model::join::{ForeignKey, Peek, PlainKey};
pub use crate::read_model::route::{Keys, Route};
pub use crate::read_model::streams::{EventProbe, NoEvent, StreamSource, StreamSpec, StreamType};
