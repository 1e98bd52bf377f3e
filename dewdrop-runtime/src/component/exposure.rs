//! Messages that are exposed to other services, as their macros describe them.

use std::any::{Any, TypeId, type_name};
use std::collections::BTreeMap;
use std::marker::PhantomData;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use schemars::{JsonSchema, SchemaGenerator};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::metered;
use super::registry::{REGISTRATIONS, Registry, Role};
use crate::aggregate::command::{Command, CommandType};
use crate::api::dewdrop::Handle;
use crate::api::query_call;
use crate::edge::publishing::Search;
use crate::error::{Error, ErrorKind};
use crate::handler::context::MessageContext;
use crate::handler::query::QueryHandler;
use crate::message::catalog::Catalog;
use crate::message::codec::Encoder;
use crate::message::decision::HandlerError;
use crate::message::event::{Event, EventType, Events};
use crate::message::position::Position;
use crate::message::{Erased, downcast};
use crate::panics;

/// A message with `expose`.
#[derive(Clone, Copy)]
pub struct Exposure {
    /// Its name on the wire.
    pub name: &'static str,
    /// Its JSON schema.
    pub schema: fn(&mut SchemaGenerator) -> Value,
    /// What it is.
    pub kind: ExposedKind,
}

/// How an exposed message is read.
#[derive(Clone, Copy)]
#[expect(missing_docs, reason = "filled in by the macros")]
pub enum ExposedKind {
    Command(CommandType),
    Query(TypeId, fn(&[u8]) -> serde_json::Result<Arc<Erased>>),
    Event(ExposedEvent),
}

/// An event with `expose`.
#[derive(Clone, Copy)]
pub struct ExposedEvent {
    pub(crate) event: EventType,
    pub(crate) decode: fn(&[u8]) -> serde_json::Result<Events>,
    /// What its option `publishable` says, if it has that.
    pub(crate) is_publishable: Option<bool>,
}

impl ExposedKind {
    /// The command `C`.
    #[must_use]
    pub fn command<C: Command>() -> Self {
        Self::Command(CommandType {
            decode: |json| Ok(Arc::new(metered::decode::<C>(json)?)),
            ..CommandType::of::<C>()
        })
    }

    /// The query `Q`.
    #[must_use]
    pub fn query<Q: DeserializeOwned + Send + Sync + 'static>() -> Self {
        Self::Query(TypeId::of::<Q>(), |json| Ok(Arc::new(metered::decode::<Q>(json)?)))
    }

    /// The event `E`.
    #[must_use]
    pub fn event<E: Event>(is_publishable: Option<bool>) -> Self {
        Self::Event(ExposedEvent {
            event: EventType::of::<E>(),
            decode: |json| Ok(Events::new().with(metered::decode::<E>(json)?)),
            is_publishable,
        })
    }

    /// `commands`, `queries` or `events`.
    #[must_use]
    pub fn plural(&self) -> &'static str {
        match self {
            Self::Command(_) => "commands",
            Self::Query(..) => "queries",
            Self::Event(..) => "events",
        }
    }
}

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
}

impl WireQuery {
    /// For the handler that answers a `Q` with an `A`.
    #[must_use]
    pub fn boxed<Q: Send + Sync + 'static, A: Send + 'static>(
        encoder: Option<Encoder>,
    ) -> Box<Erased> {
        let ask: Ask = |handle, context, query, after, encode| {
            Box::pin(async move {
                let query = query.downcast::<Q>().map_err(|_| Error::mismatch::<Q>())?;
                let answer: A = query_call::ask(&handle.node, context, &query, after).await?;
                panics::catch(type_name::<A>(), || encode(&answer))?
            })
        };
        Box::new(Self { ask, encoder })
    }

    pub(crate) fn of(handler: &QueryHandler) -> Option<Self> {
        handler.wire.as_ref()?.downcast_ref().copied()
    }
}

/// The exposed messages that one tenant has, by their plural and their name on the wire.
#[derive(Default)]
pub(crate) struct Exposed {
    pub(crate) by_name: BTreeMap<(&'static str, &'static str), Exposure>,
    /// Each event's name on the wire.
    pub(crate) events: foldhash::HashMap<TypeId, &'static str>,
    /// For each event, the search for it in aggregates' streams.
    pub(crate) searches: foldhash::HashMap<TypeId, Search>,
    /// The aggregates that handle an exposed command.
    pub(crate) aggregates: foldhash::HashSet<TypeId>,
}

impl Exposed {
    pub(crate) fn of(registry: &Registry, catalog: &Catalog) -> Result<Self, Error> {
        let mut exposed = Self::default();
        for registration in REGISTRATIONS {
            let Role::Exposed(exposure) = registration.role else { continue };
            let exposure = exposure();
            let mut queries = registry.read_models.iter().flat_map(|model| &model.query_handlers);
            let has_encoder = match exposure.kind {
                ExposedKind::Command(command) => registry.aggregates.iter().find_map(|aggregate| {
                    let mut handlers = aggregate.command_handlers.iter();
                    let handler = handlers.find(|handler| handler.command.id == command.id)?;
                    exposed.aggregates.insert(aggregate.aggregate);
                    Some(handler.encoder.is_some())
                }),
                ExposedKind::Query(query, _) => {
                    let handler = queries.find(|handler| handler.query == query);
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
            let (plural, name) = (exposure.kind.plural(), exposure.name);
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

/// Finds out what a type can do. A call on `&&&Probe` takes the first of the traits below that fits.
pub struct Probe<T>(PhantomData<T>);

impl<T> Probe<T> {
    /// The probe.
    pub const IT: Self = Self(PhantomData);
}

fn to_json<T: Serialize>(value: &T) -> Result<Vec<u8>, Error> {
    serde_json::to_vec(value).map_err(|cause| {
        Error::new(
            ErrorKind::Encoding,
            format!("`{}` cannot be written as JSON: {cause}", type_name::<T>()),
        )
    })
}

fn erased<T: 'static>(value: &dyn Any) -> Result<&T, Error> {
    value.downcast_ref().ok_or_else(Error::mismatch::<T>)
}

/// An answer that is a `Result`: its error is a refusal, unless it is a database's.
pub trait EncodesResult {
    /// Its encoder.
    fn encoder(&self) -> Option<Encoder>;
}

impl<T: Serialize + 'static, E: HandlerError> EncodesResult for &&Probe<Result<T, E>> {
    fn encoder(&self) -> Option<Encoder> {
        Some(|value| match erased::<Result<T, E>>(value)? {
            Ok(answer) => to_json(answer),
            Err(error) => Err(downcast::<Error>(error).cloned().unwrap_or_else(|_| {
                let is_databases = ["rusqlite::", "tokio_postgres::"]
                    .iter()
                    .any(|path| type_name::<E>().starts_with(path));
                Error::new(
                    if is_databases { ErrorKind::Handler } else { ErrorKind::Rejected },
                    error.to_string(),
                )
            })),
        })
    }
}

/// Any other value with serde.
pub trait Encodes {
    /// Its encoder.
    fn encoder(&self) -> Option<Encoder>;
}

impl<T: Serialize + 'static> Encodes for &Probe<T> {
    fn encoder(&self) -> Option<Encoder> {
        Some(|value| to_json(erased::<T>(value)?))
    }
}

/// A type with a schema of its own.
pub trait Describes {
    /// Its schema.
    fn schema(&self, generator: &mut SchemaGenerator) -> Value;
}

impl<T: JsonSchema> Describes for &Probe<T> {
    fn schema(&self, generator: &mut SchemaGenerator) -> Value {
        generator.subschema_for::<T>().to_value()
    }
}

/// Every other type.
pub trait Opaque {
    /// Nothing.
    fn encoder(&self) -> Option<Encoder> {
        None
    }

    /// The schema that anything fits.
    fn schema(&self, _: &mut SchemaGenerator) -> Value {
        json!({})
    }
}

impl<T> Opaque for Probe<T> {}

/// The schema of a struct, from each field's name, schema, and whether it is required. The fields
/// of a tuple struct have no names.
#[must_use]
pub fn struct_schema(is_named: bool, mut fields: Vec<(&str, Value, bool)>) -> Value {
    if is_named {
        let required: Vec<_> = fields.iter().filter(|field| field.2).map(|field| field.0).collect();
        let properties: serde_json::Map<_, _> =
            fields.into_iter().map(|(name, schema, _)| (name.to_owned(), schema)).collect();
        return json!({ "type": "object", "properties": properties, "required": required });
    }
    match fields.len() {
        0 => json!({ "type": "null" }),
        1 => fields.remove(0).1,
        count => {
            let items: Vec<_> = fields.into_iter().map(|field| field.1).collect();
            json!({ "type": "array", "prefixItems": items, "minItems": count, "maxItems": count })
        }
    }
}
