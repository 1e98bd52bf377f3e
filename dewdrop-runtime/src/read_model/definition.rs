//! A read model type, as its macros describe it.

use std::any::{TypeId, type_name};
use std::time::Duration;

use super::cache::{CacheHandler, CachePlace, CacheType};
use crate::error::Error;
use crate::handler::{
    EventHandler, HandlerInfo, MaybeAsync, QueryContext, QueryHandler, StreamSpec, StreamType,
};
use crate::message::{Erased, EventType, HandlerError, Position};
use crate::processor::definition::dialect_of;
use crate::processor::{ProcessorDefinition, ProcessorSpec};
use crate::store::Dialect;

/// A struct with `#[read_model]`.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a read model",
    label = "put `#[read_model]` on its struct, as well as on its `impl` block"
)]
pub trait ReadModel: Sized + Send + Sync + 'static {
    /// The model's `#[stream]`s.
    const STREAMS: &'static [StreamSpec];
    /// The processor options, which apply if this is a SQL read model.
    const SQL_SPEC: ProcessorSpec;
    /// The struct's `Default` value.
    fn blank() -> Self;
}

/// How long an instance is kept.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Lifetime {
    /// From start-up on.
    Permanent,
    /// From its first query on.
    Kept,
    /// From its first query, until it has been unused for this long.
    WhileUsed(Duration),
    /// For one query.
    OneQuery,
}

/// A read model's options and handlers, from the macros on its struct and its `impl` blocks.
pub struct ReadModelDefinition {
    pub(crate) model: TypeId,
    pub(crate) rust_name: &'static str,
    pub(crate) streams: &'static [StreamSpec],
    pub(super) lifetime: Lifetime,
    pub(crate) new: fn() -> Box<Erased>,
    pub(crate) caches: Vec<CacheDefinition>,
    /// The option `version`, of a stored view.
    pub version: u32,
    /// The sum of the hashes of the `impl` blocks that have event handlers.
    pub token_hash: u64,
    /// The events that `#[stream]`s name by type.
    pub named_events: Vec<EventType>,
    /// The model's own event handlers, as opposed to its caches'.
    pub event_handlers: Vec<EventHandler>,
    /// The model's query handlers.
    pub query_handlers: Vec<QueryHandler>,
    /// The model's `#[stream_start_position]`s.
    pub start_positions: Vec<StartPositionHandler>,
    /// The handlers that take a transaction, which run as a processor.
    pub sql: ProcessorDefinition,
    /// Set for a SQL read model.
    pub(crate) dialect: Option<Dialect>,
}

/// Takes the model, and returns its cache field.
pub(crate) type CacheAccess = fn(&mut Erased) -> Result<&mut Erased, Error>;

pub(crate) struct CacheDefinition {
    /// The field's name.
    pub name: &'static str,
    pub access: CacheAccess,
    pub handlers: Vec<CacheHandler>,
    pub field_type: CacheType,
}

impl ReadModelDefinition {
    /// The model `M`, with no caches or handlers yet.
    #[must_use]
    pub fn new<M: ReadModel>(lifetime: Lifetime) -> Self {
        Self {
            model: TypeId::of::<M>(),
            rust_name: type_name::<M>(),
            streams: M::STREAMS,
            lifetime,
            new: || Box::new(M::blank()),
            caches: Vec::new(),
            version: 1,
            token_hash: 0,
            named_events: Vec::new(),
            event_handlers: Vec::new(),
            query_handlers: Vec::new(),
            start_positions: Vec::new(),
            sql: ProcessorDefinition::new::<M>(M::SQL_SPEC, || Box::new(M::blank())),
            dialect: None,
        }
    }

    /// Whether its caches are `Table`s. The macro lets no other field stand beside one.
    /// Whether it is a stored view with an index on a personal field.
    pub(crate) fn has_personal_column(&self) -> bool {
        self.caches.iter().any(|cache| {
            matches!(cache.field_type.place, CachePlace::Table { row: Some(row), .. } if row.has_personal_column())
        })
    }

    pub(crate) fn is_view(&self) -> bool {
        self.caches.iter().any(|cache| cache.field_type.is_table())
    }

    /// Finds out whether this is a SQL read model, and checks that it does not mix the features of
    /// different kinds of model.
    pub(crate) fn classify(&mut self) -> Result<(), Error> {
        self.dialect = dialect_of(self.handlers())?;
        self.problem().map_or(Ok(()), |problem| {
            let name = self.rust_name;
            Err(Error::configuration(format!("the read model `{name}` is not right: {problem}")))
        })
    }

    fn problem(&self) -> Option<String> {
        let is_plain = |stream: &StreamSpec| {
            stream.is_subscribed && stream.stream_type != StreamType::Aggregate
        };
        let is_never_filled = |cache: &&CacheDefinition| {
            self.event_handlers.is_empty() && !cache.handlers.iter().any(|one| one.route.creates)
        };
        let sql = &self.sql;
        let is_sql = self.dialect.is_some();
        let kind = if is_sql { "a SQL read model" } else { "a stored view" };
        Some(
            if !is_sql
                && (sql.spec.is_inline || sql.spec.segments > 1 || sql.handlers().count() > 0)
            {
                "`inline`, `segments`, `#[setup_handler]` and `#[reset_handler]` are for SQL read models; \
             let its handlers take a transaction".to_owned()
            } else if is_sql && self.is_view() {
                "it has a `Table`, so its handlers take no transaction or connection; split the model".to_owned()
            } else if !is_sql && !self.is_view() {
                return None;
            } else if is_sql && (!self.caches.is_empty() || !self.event_handlers.is_empty()) {
                "it keeps rows in a database, so it cannot keep state in memory too; let every event \
             handler take the transaction, or split the model".to_owned()
            } else if self.lifetime != Lifetime::Permanent || !self.start_positions.is_empty() {
                format!(
                    "Dewdrop keeps {kind}'s checkpoint; remove `ephemeral` and `#[stream_start_position]`"
                )
            } else if !self.streams.iter().all(is_plain) {
                format!(
                    "{kind} follows whole categories and event types; remove `subscribed = false` \
                 and `stream_type = Aggregate`"
                )
            } else {
                format!(
                    "nothing creates the rows of `{}`; handle a `#[creation_event]` that goes by their \
                 primary key, or `put` them in an event handler of the model",
                    self.caches.iter().find(is_never_filled)?.name
                )
            },
        )
    }

    /// Adds a cache field.
    pub fn cache(&mut self, name: &'static str, field_type: CacheType, access: CacheAccess) {
        let handlers = (field_type.handlers)();
        self.caches.push(CacheDefinition { name, access, handlers, field_type });
    }

    pub(crate) fn all_event_handlers(&self) -> impl Iterator<Item = &EventHandler> {
        let cached =
            self.caches.iter().flat_map(|cache| &cache.handlers).map(|cached| &cached.handler);
        cached.chain(&self.event_handlers)
    }

    pub(crate) fn event_types(&self) -> impl Iterator<Item = EventType> {
        let handled = self.all_event_handlers().map(|handler| handler.event);
        handled.chain(self.named_events.iter().copied()).chain(self.sql.event_types())
    }

    pub(crate) fn handlers(&self) -> impl Iterator<Item = &HandlerInfo> {
        let events = self.all_event_handlers().map(|handler| &handler.info);
        let queries = self.query_handlers.iter().map(|handler| &handler.info);
        let starts = self.start_positions.iter().map(|handler| &handler.info);
        events.chain(queries).chain(starts).chain(self.sql.handlers())
    }
}

/// One `#[stream_start_position]`.
#[expect(missing_docs, reason = "filled in by the macro")]
pub struct StartPositionHandler {
    pub info: HandlerInfo,
    pub name: &'static str,
    pub stream_type: StreamType,
    pub call: for<'a> fn(&'a Erased, &'a QueryContext) -> Result<MaybeAsync<'a, Position>, Error>,
}

/// The return type of a `#[stream_start_position]`.
#[diagnostic::on_unimplemented(
    message = "a start position cannot be a `{Self}`",
    label = "return `Option<Position>`, or `Result<Option<Position>, E>`"
)]
pub trait StartPosition {
    /// The last position handled.
    fn into_outcome(self) -> Result<Position, Error>;
}

#[diagnostic::do_not_recommend]
impl StartPosition for Option<Position> {
    fn into_outcome(self) -> Result<Position, Error> {
        Ok(self.unwrap_or_default())
    }
}

#[diagnostic::do_not_recommend]
impl<E: HandlerError> StartPosition for Result<Option<Position>, E> {
    fn into_outcome(self) -> Result<Position, Error> {
        self.map_err(Error::of_handler)?.into_outcome()
    }
}
