//! What generated code, the testkit and the edges use. Nothing here is public API.

#[cfg(feature = "validation")]
pub use validator;
pub use {linkme, serde, serde_json, uuid};

pub use crate::aggregate::definition::{AggregateDefinition, EqualityProbe, NoEquality};
pub use crate::aggregate::entity::{Entity, HasEntity, Holds, Members};
pub use crate::commit::command::{
    CommandHandler, CommandId, CommandType, Precondition, Resolves, no_target,
};
pub use crate::commit::command_list::IntoCommands;
/// For the HTTP gateway and AMQP.
#[cfg(feature = "edge")]
pub mod edge {
    pub use crate::commit::backlog::{Backlog, Busy, Ticket, WaitLimits};
    pub use crate::component::map::MapNode;
    pub use crate::component::metered::DECODED_BYTES;
    pub use crate::edge::*;
    pub use crate::engine::commands::OutsideCaller;
    pub use crate::inspect::console::{Letters, ParkedLetter, Tagged, Timeline, iso};
    pub use crate::read_model::model::ModelFailure;
    pub use crate::store::kinds::{HANDLERS, ROUTING, TOKENS};
    pub use crate::store::slots::SlotPages;
    pub use crate::telemetry::traffic::Counts;

    /// For generated code, and for the gateway's schemas.
    pub mod wire {
        pub use crate::message::wire::*;
    }

    /// For generated code.
    pub mod exposure {
        pub use crate::aggregate::definition::{NoStateJson, StateProbe};
        pub use crate::component::exposure::*;
        pub use crate::engine::exposed::WireQuery;
    }
}
pub use crate::causes::{ErrorHoldsStd, ErrorIsPlain, ErrorIsStd, ErrorProbe};
pub use crate::clock::Clock;
pub use crate::component::registry::{REGISTRATIONS, Registration, Registry, Role};
pub use crate::config::processor::Retry;
pub use crate::decision::kind::ModelHandlers;
pub use crate::handler::call::{
    Delivery, EventHandler, Fallible, HandlerInfo, MaybeAsync, Nothing,
};
pub use crate::handler::model::blanks::{
    Blanks, FromCommand, Given, ModelText, Supply, TagAt, given_tags,
};
pub use crate::handler::model::{DecisionModel, Model, ModelParameter, ModelTag, check_tags};
pub use crate::handler::parameter::{Need, Parameter};
pub use crate::handler::query::{
    NoQueryRules, NoQueryTarget, QueryHandler, QueryProbe, QueryTarget,
};
pub use crate::handler::streams::{EventProbe, NoEvent, StreamSource, StreamSpec, StreamType};
pub use crate::message::Erased;
pub use crate::message::event::{EventId, EventOptions, EventType};
pub use crate::message::fields::{Field, HoldsKey, NoId, Target, contains, field, name_hash};
pub use crate::message::personal::scope::{Form, in_form};
pub use crate::message::reply::{HandlerError, HandlerOutput, OutputOf};
pub use crate::message::tag::{NoSample, SampleProbe, TagField, TagTexts, Texts, tag_text};
pub use crate::message::upcast::{PlainUpcast, Upcast, Upcaster};
#[cfg(feature = "validation")]
pub use crate::message::validation::attributes::{
    HasValidate, LacksValidate, NoContext, broken_rules, check_range, validate_as, with_inner,
};
pub use crate::message::validation::values::{
    HoldsKeys, HoldsNoValues, HoldsValues, ValueObject, ValueProbe, add_within, in_field_order,
};
pub use crate::message::validation::{QueryRules, Rules};
pub use crate::message::{downcast, downcast_mut};
pub use crate::processor::definition::{
    EventProcessor, LifecycleHandler, ProcessorDefinition, ProcessorHandler, ProcessorSpec,
    any_event_of, event_of, lent, text_of,
};
pub use crate::random::seed_thread;
pub use crate::read_model::cache::{
    CacheField, CacheHandler, CacheHandlers, CacheKey, CacheType, Cached, PrimaryKey,
};
pub use crate::read_model::definition::{
    Lifetime, ReadModel, ReadModelDefinition, StartPosition, StartPositionHandler,
};
pub use crate::read_model::join::{ForeignKey, Peek, PlainKey};
pub use crate::read_model::key_field::{KeyAt, KeyFields, KeyPart, PlainPart, Visit, check_key};
pub use crate::read_model::route::{KeyNames, Keys, NoRoute, Route};
pub use crate::read_model::row::{
    Collection, ColumnType, NoBlock, RequiredKey, RowProbe, RowShape, RowType, Unordered,
};
pub use crate::saga::definition::{
    EventTrigger, Saga, SagaCall, SagaDefinition, SagaHandler, Trigger,
};
pub use crate::store::session::{Database, Dialect};
pub use crate::store::tables::Tables;
/// For the conformance suite, and for stores that wrap another.
pub mod tags {
    pub use crate::store::session::Session;
    pub use crate::store::tags::*;
}
pub use crate::store::tail::TailGuard;
pub use crate::store::url::open_existing;
pub use crate::testing::recorder::Recorded;
pub use crate::testing::test_app::{Inspected, TestApp};
pub use crate::view::column::{Each, NoIndex, Whole};

/// For the testkit's lock file.
#[cfg(feature = "schema")]
pub mod schema {
    pub use crate::message::shape::model::*;
    pub use crate::message::shape::{TEXT_SAMPLES, Traceable};
    pub use crate::testing::stored::*;
}

/// For the `dewdrop` command.
#[cfg(feature = "transfer")]
pub mod transfer {
    pub use crate::transfer::*;
}
