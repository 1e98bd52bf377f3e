//! The exposed messages that one engine has handlers for.

use std::any::{TypeId, type_name};
use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use tokio::sync::Mutex;
use tokio::time::Instant;

use super::handle::Handle;
use super::queries;
use crate::commit::CommandHandler;
use crate::component::Registry;
use crate::component::exposure::{ExposedEvent, ExposedKind, Exposure, plural};
use crate::component::registry::{REGISTRATIONS, Role};
use crate::error::Error;
use crate::handler::{MessageContext, QueryHandler};
use crate::message::codec::Encoder;
use crate::message::wire::SchemaOf;
use crate::message::{Catalog, Erased, Position};
use crate::panics;

/// Asks a type-erased query, and encodes its answer as JSON.
pub(crate) type Ask = fn(
    Arc<Handle>,
    MessageContext,
    Arc<Erased>,
    Position,
    Encoder,
) -> BoxFuture<'static, Result<Vec<u8>, Error>>;

/// How a query handler is called from outside.
#[derive(Clone, Copy)]
pub struct WireQuery {
    pub(crate) ask: Ask,
    pub(crate) encoder: Option<Encoder>,
    pub(crate) schema: SchemaOf,
}

impl WireQuery {
    /// The `WireQuery` of the handler that answers a `Q` with an `A`.
    #[must_use]
    pub fn boxed<Q: Send + Sync + 'static, A: Send + 'static>(
        encoder: Option<Encoder>,
        schema: SchemaOf,
    ) -> Box<Erased> {
        let ask: Ask = |handle, context, query, after, encode| {
            Box::pin(async move {
                let query = query.downcast::<Q>().map_err(|_| Error::mismatch::<Q>())?;
                let answer: A = queries::ask(&handle.engine, context, &query, after).await?;
                panics::catch(type_name::<A>(), || encode(&answer))?
            })
        };
        Box::new(Self { ask, encoder, schema })
    }

    pub(crate) fn of(handler: &QueryHandler) -> Option<Self> {
        handler.wire.as_ref()?.downcast_ref().copied()
    }
}

/// The exposed messages that one engine handles.
#[derive(Default)]
pub(crate) struct ExposedMessages {
    /// Keyed by the plural of the message's kind, and by its name on the wire.
    pub(crate) by_name: BTreeMap<(&'static str, &'static str), Exposure>,
    /// Each event's name on the wire.
    pub(crate) events: foldhash::HashMap<TypeId, &'static str>,
    /// For each event, the search for it in aggregates' streams.
    pub(crate) searches: foldhash::HashMap<TypeId, Search>,
    /// The aggregates that handle an exposed command, and the exposed commands of decisions.
    pub(crate) key_scopes: foldhash::HashSet<TypeId>,
}

impl ExposedMessages {
    pub(crate) fn of(registry: &Registry, catalog: &Catalog) -> Result<Self, Error> {
        let mut exposed = Self::default();
        for registration in REGISTRATIONS {
            let Role::Exposed(exposure) = registration.role else { continue };
            let exposure = exposure();
            let has_encoder = match exposure.kind {
                ExposedKind::Command(command) => {
                    let is_its = |handler: &&CommandHandler| handler.command.id == command.id;
                    let mut aggregates = registry.aggregates.iter();
                    let owner =
                        aggregates.find(|one| one.command_handlers.iter().any(|own| is_its(&own)));
                    exposed.key_scopes.insert(owner.map_or(command.id, |owner| owner.aggregate));
                    registry
                        .command_handlers()
                        .find(is_its)
                        .map(|handler| handler.encoder.is_some())
                }
                ExposedKind::Query(query, _) => {
                    let handler = registry.query_handlers().find(|handler| handler.query == query);
                    handler.map(|handler| {
                        WireQuery::of(handler).is_some_and(|wire| wire.encoder.is_some())
                    })
                }
                ExposedKind::Event(ExposedEvent { event, .. }) => {
                    catalog.kind_of(event.id).map(|_| {
                        exposed.events.insert(event.id, exposure.name);
                        exposed.searches.insert(event.id, Search::default());
                        true
                    })
                }
            };
            let plural = plural(exposure.kind.message_kind());
            let name = exposure.name;
            let problem = match has_encoder {
                None => continue,
                Some(false) => {
                    "its handler's result cannot be written as JSON; derive `Serialize` for that"
                }
                Some(true) if exposed.by_name.insert((plural, name), exposure).is_none() => {
                    continue;
                }
                Some(true) => "another has the same name; give one `expose = \"..\"`",
            };
            return Err(Error::configuration(format!(
                "`{name}` is among the exposed {plural}, but {problem}"
            )));
        }
        Ok(exposed)
    }
}

/// How far a tenant's log is known to have no event of one type in an aggregate's stream.
#[derive(Default)]
pub(crate) struct Search(pub Mutex<SearchProgress>);

#[derive(Default)]
pub(crate) struct SearchProgress {
    pub position: Position,
    /// When the last search that reached the log's end began.
    pub began: Option<Instant>,
}
