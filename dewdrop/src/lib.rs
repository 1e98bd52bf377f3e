//! x
pub mod java;
pub use dewdrop_macros::*;
pub use dewdrop_runtime::*;
/// Everything that most programs need: `use dewdrop::prelude::*;`.
pub mod prelude {
    #[doc(no_inline)]
    pub use crate::{
        AnyEvent, CommandContext, CommandError, Committed, Dewdrop, EventContext, Events,
        ExpectedRevision, Inject, Position, QueryContext, Reply, Uuid, ValidationErrors, Validator,
        aggregate, aggregate_id, command, command_handler, creation_event, dewdrop_cache, entity,
        entity_id, entity_member, event, event_handler, event_shape, foreign_cache_key,
        primary_cache_key, query, query_handler, read_model, stream, stream_start_position,
        upcaster,
    };
}
