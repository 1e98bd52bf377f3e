//! A read model type, as its macros describe it.

use std::any::{TypeId, type_name};
use std::marker::PhantomData;
use std::time::Duration;

use super::cache::{CacheHandler, CacheType, Handlers, Projector};
use super::streams::{StreamSpec, StreamType};
use crate::error::{Error, ErrorKind};
use crate::handler::call::{EventHandler, HandlerInfo, Step};
use crate::handler::context::QueryContext;
use crate::message::Erased;
use crate::message::decision::HandlerError;
use crate::message::event::EventType;
use crate::message::position::Position;

/// A struct with `#[read_model]`.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a read model",
    label = "put `#[read_model]` on its struct, as well as on its `impl` block"
)]
pub trait ReadModel: Sized + Send + Sync + 'static {
    /// Its `#[stream]`s.
    const STREAMS: &'static [StreamSpec];
    /// Its `Default`.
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

/// What the struct's macro and the blocks' macros contribute.
pub struct ReadModelDefinition {
    pub(crate) model: TypeId,
    pub(crate) rust_name: &'static str,
    pub(super) streams: &'static [StreamSpec],
    pub(super) lifetime: Lifetime,
    pub(super) new: fn() -> Box<Erased>,
    pub(super) caches: Vec<CacheDefinition>,
    /// The events that `#[stream]`s name by type.
    pub named_events: Vec<EventType>,
    /// Its own event handlers.
    pub event_handlers: Vec<EventHandler>,
    /// Its query handlers.
    pub query_handlers: Vec<QueryHandler>,
    /// Its `#[stream_start_position]`s.
    pub start_positions: Vec<StartPositionHandler>,
}

/// Gives the model's field.
pub(super) type CacheAccess = fn(&mut Erased) -> Result<&mut Erased, Error>;

pub(super) struct CacheDefinition {
    pub access: CacheAccess,
    pub handlers: Vec<CacheHandler>,
    pub projector: fn(Handlers) -> Box<dyn Projector>,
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
            named_events: Vec::new(),
            event_handlers: Vec::new(),
            query_handlers: Vec::new(),
            start_positions: Vec::new(),
        }
    }

    /// Adds a cache field.
    pub fn cache(&mut self, cache: CacheType, access: CacheAccess) {
        self.caches.push(CacheDefinition {
            access,
            handlers: (cache.handlers)(),
            projector: cache.projector,
        });
    }

    fn all_event_handlers(&self) -> impl Iterator<Item = &EventHandler> {
        let cached =
            self.caches.iter().flat_map(|cache| &cache.handlers).map(|cached| &cached.handler);
        cached.chain(&self.event_handlers)
    }

    pub(crate) fn event_types(&self) -> impl Iterator<Item = EventType> {
        self.all_event_handlers()
            .map(|handler| handler.event)
            .chain(self.named_events.iter().copied())
    }

    pub(crate) fn handlers(&self) -> impl Iterator<Item = &HandlerInfo> {
        let events = self.all_event_handlers().map(|handler| &handler.info);
        let queries = self.query_handlers.iter().map(|handler| &handler.info);
        events.chain(queries).chain(self.start_positions.iter().map(|handler| &handler.info))
    }
}

/// Takes the model and the query.
pub(crate) type Answer<Q, A> =
    for<'a> fn(&'a Erased, &'a Q, &'a QueryContext) -> Result<Step<'a, A>, Error>;

/// One `#[query_handler]`.
pub struct QueryHandler {
    pub(crate) info: HandlerInfo,
    pub(crate) query: TypeId,
    pub(crate) query_name: &'static str,
    /// A `TypedQueryHandler`.
    pub(super) typed: Box<Erased>,
}

pub(super) struct TypedQueryHandler<Q, A> {
    pub target: Option<fn(&Q) -> String>,
    pub answer: Answer<Q, A>,
}

impl QueryHandler {
    /// A handler that answers a `Q` with an `A`. `target` gives the query's aggregate id.
    pub fn new<Q: Send + Sync + 'static, A: Send + 'static>(
        info: HandlerInfo,
        target: Option<fn(&Q) -> String>,
        answer: Answer<Q, A>,
    ) -> Self {
        Self {
            info,
            query: TypeId::of::<Q>(),
            query_name: type_name::<Q>(),
            typed: Box::new(TypedQueryHandler { target, answer }),
        }
    }
}

/// A `#[query]` with an `#[aggregate_id]`.
pub trait QueryTarget {
    /// The id, as text.
    fn id_text(&self) -> String;
}

/// Finds out whether `Q` is a [`QueryTarget`]: the inherent constant wins over [`NoQueryTarget`]'s.
pub struct QueryProbe<Q>(PhantomData<Q>);

impl<Q: QueryTarget> QueryProbe<Q> {
    /// Gives the query's aggregate id.
    pub const TARGET: Option<fn(&Q) -> String> = Some(Q::id_text);
}

/// See [`QueryProbe`].
pub trait NoQueryTarget<Q> {
    /// Nothing.
    const TARGET: Option<fn(&Q) -> String> = None;
}

impl<Q> NoQueryTarget<Q> for QueryProbe<Q> {}

/// One `#[stream_start_position]`.
#[expect(missing_docs, reason = "filled in by the macro")]
pub struct StartPositionHandler {
    pub info: HandlerInfo,
    pub name: &'static str,
    pub stream_type: StreamType,
    pub call: for<'a> fn(&'a Erased, &'a QueryContext) -> Result<Step<'a, Position>, Error>,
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
        self.map_err(|error| Error::new(ErrorKind::Handler, error.to_string()))?.into_outcome()
    }
}
