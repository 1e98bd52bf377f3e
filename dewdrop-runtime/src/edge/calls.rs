//! Exposed commands and queries, by name and as JSON.

use std::any::{Any, TypeId};
use std::collections::BTreeMap;
use std::io::Write;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use futures_util::{FutureExt, TryFutureExt};
use serde_json::value::RawValue;
use uuid::Uuid;

use super::Edge;
use crate::api::answers::{self, Asker};
use crate::commit::{CommandError, ReplyFormat};
use crate::component::exposure::{ExposedKind, Exposure, plural};
use crate::engine::commands::{Key, Options, OutsideCaller, dispatch};
use crate::engine::exposed::WireQuery;
use crate::engine::handle::Handle;
use crate::error::{Error, ErrorKind};
use crate::handler::MessageKind;
use crate::message::codec::Encoder;
use crate::message::metadata::TENANT_ID;
use crate::message::validation::errors_in;
use crate::message::wire::{SchemaOf, WireType};
use crate::message::{Erased, Metadata, Position, ValidationErrors};
use crate::panics;
use crate::tenant::addressed::Addressed;

/// The most violations that a caller from outside is told of.
pub const MOST_VIOLATIONS: usize = 1000;

/// A message from outside.
#[derive(Clone, Copy)]
pub struct Call<'a> {
    /// The message's name on the wire.
    pub name: &'a str,
    /// The message's JSON.
    pub json: &'a [u8],
    /// The message's metadata.
    pub metadata: &'a BTreeMap<String, String>,
}

/// The receipt of a command.
#[expect(missing_docs, reason = "as in `Committed`")]
pub struct CommandReceipt {
    pub json: Vec<u8>,
    pub message_id: Uuid,
    pub position: Position,
    pub revision: Option<u64>,
    pub is_duplicate: bool,
}

/// A decoded query, which can be asked again.
pub struct PreparedQuery {
    asker: Arc<Asker<Vec<u8>>>,
    handle: Arc<Handle>,
    after: Position,
}

impl PreparedQuery {
    /// The answer as JSON.
    pub fn ask(&self) -> BoxFuture<'static, Result<Vec<u8>, Error>> {
        (self.asker)(Arc::clone(&self.handle), self.after)
    }
}

/// The source of the error for a payload that does not decode as the type that it names.
#[derive(Debug)]
struct Unreadable(String);

impl std::fmt::Display for Unreadable {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

/// The first 1,000 bytes of serde's error, which may quote a whole payload at six times its size.
#[must_use]
pub fn excerpt(cause: &serde_json::Error) -> String {
    let mut text = std::io::Cursor::new([0; 1000]);
    // The write fails once the buffer is full, which truncates the text.
    let _ = write!(text, "{cause}");
    String::from_utf8_lossy(&text.get_ref()[..text.position() as usize]).into_owned()
}

impl Call<'_> {
    pub(crate) fn decode<T>(
        &self,
        decode: impl Fn(&[u8]) -> serde_json::Result<T>,
    ) -> Result<T, Error> {
        // Other languages do not tell a unit struct from an empty one, so an empty payload is tried
        // both as `null` and as `{}`.
        let empty: &[&[u8]] = match self.json.trim_ascii() {
            b"" | b"null" | b"{}" => &[b"null", b"{}"],
            _ => &[],
        };
        let read = || {
            empty.iter().find_map(|json| decode(json).ok()).map_or_else(|| decode(self.json), Ok)
        };
        panics::catch(self.name, read)?.map_err(|cause| {
            Error::with_source(
                ErrorKind::Invalid,
                Unreadable(format!("this is not a `{}`: {}", self.name, excerpt(&cause))),
            )
        })
    }

    pub(crate) fn metadata(&self) -> Metadata {
        let mut metadata = Metadata::default();
        self.metadata.iter().for_each(|(key, value)| metadata.insert(key.clone(), value.clone()));
        metadata
    }
}

impl Edge {
    /// Every exposed message.
    pub fn exposures(&self) -> impl Iterator<Item = &Exposure> {
        self.handle.engine.exposed.by_name.values()
    }

    /// The exposed message of this name and kind.
    #[must_use]
    pub fn exposure(&self, kind: MessageKind, name: &str) -> Option<Exposure> {
        let by_name: &BTreeMap<(&str, &str), Exposure> = &self.handle.engine.exposed.by_name;
        by_name.get(&(plural(kind), name)).copied()
    }

    /// Whether a caller from outside may not set this metadata key.
    #[must_use]
    pub fn is_reserved(key: &str) -> bool {
        crate::message::metadata::is_reserved(key) || key == TENANT_ID
    }

    /// Sends an exposed command. Violations come as an error that holds `ValidationErrors`.
    pub async fn execute(
        &self,
        call: Call<'_>,
        key: Option<&str>,
        outside: OutsideCaller,
    ) -> Result<CommandReceipt, Error> {
        let engine = &*self.handle.engine;
        let Some(Exposure { kind: ExposedKind::Command(command), wire_type, .. }) =
            self.exposure(MessageKind::Command, call.name)
        else {
            return Err(not_exposed(call.name));
        };
        let command = call.decode(command.decode)?;
        let encoder = engine.route_of(&*command)?.handler().and_then(|handler| handler.encoder);
        let encode = encoder.ok_or_else(Error::mismatch::<Encoder>)?;
        let key = key.map(|key| Key::Given(key.to_owned(), ReplyFormat::as_json(encode)));
        let context = self.handle.context(None, call.metadata());
        let options = Options { key, outside: Some(Box::new(outside)), ..Options::default() };
        let committed = match dispatch(engine, command, context, options).await {
            Ok(committed) => committed,
            Err(CommandError::Invalid(violations)) => {
                return Err(with_wire_names(violations.into(), wire_type));
            }
            Err(CommandError::Rejected(error)) => {
                let any: &dyn Any = &*error;
                return Err(match errors_in(any) {
                    Some(violations) => with_wire_names(violations.clone().into(), wire_type),
                    None => Error::answered(any, error.to_string()),
                });
            }
            Err(other) => return Err(other.into()),
        };
        // The command is stored, so failing to encode the reply must not look safe to retry.
        let lost = |error| {
            let message = format!("the command is stored, but its reply is lost: {error}");
            Error::new(ErrorKind::OutcomeUnknown, message)
        };
        let json = match committed.reply.downcast_ref::<Box<RawValue>>() {
            Some(earlier) => earlier.get().as_bytes().to_vec(),
            None => {
                panics::catch(call.name, || encode(&*committed.reply)).flatten().map_err(lost)?
            }
        };
        Ok(CommandReceipt {
            json,
            message_id: committed.message_id(),
            position: committed.position(),
            revision: committed.revision(),
            is_duplicate: committed.is_duplicate(),
        })
    }

    fn wire_query(&self, query: TypeId) -> Option<WireQuery> {
        WireQuery::of(self.handle.engine.route_of_query(query)?.handler())
    }

    /// Gives the schema of a command's reply or of a query's answer. An event has neither.
    #[must_use]
    pub fn result_schema(&self, exposure: &Exposure) -> Option<SchemaOf> {
        match exposure.kind {
            ExposedKind::Command(command) => {
                let mut handlers = self.handle.engine.command_handlers();
                handlers.find(|one| one.command.id == command.id).map(|one| one.reply_schema)
            }
            ExposedKind::Query(query, _) => self.wire_query(query).map(|wire| wire.schema),
            ExposedKind::Event(_) => None,
        }
    }

    fn asker(&self, call: Call<'_>) -> Result<(TypeId, Asker<Vec<u8>>), Error> {
        let Some(Exposure { kind: ExposedKind::Query(id, decode), wire_type, .. }) =
            self.exposure(MessageKind::Query, call.name)
        else {
            return Err(not_exposed(call.name));
        };
        let Some(WireQuery { ask, encoder: Some(encode), .. }) = self.wire_query(id) else {
            return Err(Error::mismatch::<WireQuery>());
        };
        let (query, metadata): (Arc<Erased>, _) = (call.decode(decode)?, call.metadata());
        let asker = move |handle: Arc<Handle>, after| {
            let context = handle.context(None, metadata.clone());
            let answer = ask(handle, context, Arc::clone(&query), after, encode);
            answer.map_err(move |error| with_wire_names(error, wire_type)).boxed()
        };
        Ok((id, Box::new(asker)))
    }

    /// An exposed query, whose answer has to reflect the log up to `after`.
    pub fn question(&self, call: Call<'_>, after: Position) -> Result<PreparedQuery, Error> {
        Ok(PreparedQuery {
            asker: Arc::new(self.asker(call)?.1),
            handle: Arc::clone(&self.handle),
            after,
        })
    }

    /// What `ask` makes of an exposed query now, and again each time that the result differs.
    pub fn subscribe_query<A: Clone + PartialEq + Send + 'static>(
        &self,
        call: Call<'_>,
        ask: impl Fn(PreparedQuery) -> BoxFuture<'static, Result<A, Error>> + Send + Sync + 'static,
    ) -> Result<BoxStream<'static, Result<A, Error>>, Error> {
        let (query, asker) = self.asker(call)?;
        let asker = Arc::new(asker);
        let ask =
            move |handle, after| ask(PreparedQuery { asker: Arc::clone(&asker), handle, after });
        let destination = self.access.clone().destination(Addressed::to::<Self>());
        Ok(answers::answers(self.access.clone(), destination, query, Box::new(ask)))
    }
}

/// The path in the request of each of an error's violations, in their order.
pub struct WireFields(pub Vec<String>);

pub(super) fn with_wire_names(error: Error, wire_type: fn() -> WireType) -> Error {
    let Some(violations) = error.downcast_ref::<ValidationErrors>() else { return error };
    let message = wire_type();
    let paths = violations.iter().take(MOST_VIOLATIONS).map(|one| message.path_of(one.field()));
    let paths = WireFields(paths.collect());
    error.also(paths)
}

/// The text of a refusal, without the internals that its `Display` may have.
#[must_use]
pub fn public_text(error: &Error) -> &str {
    error.public_text()
}

fn not_exposed(name: &str) -> Error {
    Error::new(ErrorKind::NotFound, format!("nothing here takes {name:?}"))
}
