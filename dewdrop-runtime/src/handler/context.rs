//! What a handler can learn about its message.

use std::any::{Any, TypeId};
use std::fmt;
use std::ops::Deref;
use std::sync::Arc;
use std::time::SystemTime;

use futures_util::future::BoxFuture;
use uuid::Uuid;

use super::outgoing::Outgoing;
use super::services::Services;
use crate::error::Error;
use crate::message::metadata::{CAUSATION_ID, CORRELATION_ID, TENANT_ID};
use crate::message::{AnyEvent, Cause, Erased, Metadata, Position};
use crate::work::{Effect, Rejection};

/// The engine, as far as handlers need it.
pub(crate) trait Host: Any + Send + Sync {
    fn services(&self) -> &Arc<Services>;
    /// Delivers an effect, unless it is delivered already. Gives the refusal, if there is one.
    fn deliver(self: Arc<Self>, effect: &Effect)
    -> BoxFuture<'_, Result<Option<Rejection>, Error>>;
    fn provided(&self, value: TypeId) -> Option<Arc<Erased>>;
    /// The same engine, through a handle that does not keep the application running.
    fn detached(&self) -> Arc<dyn Host>;
}

/// What every message has. The contexts of commands, events and queries dereference to this.
#[derive(Clone)]
pub struct MessageContext {
    pub(crate) host: Arc<dyn Host>,
    origin: Source,
    /// For an event, only what interceptors added.
    pub(crate) metadata: Metadata,
}

#[derive(Clone)]
enum Source {
    Call { id: Uuid, correlation_id: Uuid, causation_id: Option<Uuid>, time: SystemTime },
    Event(AnyEvent),
}

impl MessageContext {
    /// The id of this command, event or query.
    #[must_use]
    pub fn message_id(&self) -> Uuid {
        match &self.origin {
            Source::Call { id, .. } => *id,
            Source::Event(event) => event.id(),
        }
    }

    /// The id of the first message in the chain that led to this one.
    #[must_use]
    pub fn correlation_id(&self) -> Uuid {
        match &self.origin {
            Source::Call { correlation_id, .. } => *correlation_id,
            Source::Event(event) => {
                event.all_metadata().uuid(CORRELATION_ID).unwrap_or_else(|| event.id())
            }
        }
    }

    /// The id of the message that directly caused this one, if any did.
    #[must_use]
    pub fn causation_id(&self) -> Option<Uuid> {
        match &self.origin {
            Source::Call { causation_id, .. } => *causation_id,
            Source::Event(event) => event.all_metadata().uuid(CAUSATION_ID),
        }
    }

    /// One value of the message's metadata. An event has the metadata of the command that made it.
    #[must_use]
    pub fn metadata(&self, key: &str) -> Option<&str> {
        self.metadata.get(key).or_else(|| match &self.origin {
            Source::Call { .. } => None,
            Source::Event(event) => event.metadata(key),
        })
    }

    /// When the call was made, or the event happened.
    #[must_use]
    pub fn timestamp(&self) -> SystemTime {
        match &self.origin {
            Source::Call { time, .. } => *time,
            Source::Event(event) => event.timestamp(),
        }
    }

    /// The tenant that the message belongs to.
    #[must_use]
    pub fn tenant(&self) -> &str {
        self.host.services().tenant_name()
    }

    pub(crate) fn of_call(host: Arc<dyn Host>, cause: Option<&Cause>, metadata: Metadata) -> Self {
        Self::with_id(crate::random::id(), host, cause, metadata)
    }

    /// The context of a stored message, which has the same id each time that it is handled.
    pub(crate) fn of_stored(id: Uuid, host: Arc<dyn Host>, cause: Option<&Cause>) -> Self {
        let metadata = cause.map(|cause| cause.metadata.clone()).unwrap_or_default();
        Self::with_id(id, host, cause, metadata)
    }

    fn with_id(id: Uuid, host: Arc<dyn Host>, cause: Option<&Cause>, metadata: Metadata) -> Self {
        let time = host.services().settings.clock.now();
        let correlation_id = cause.map_or(id, |cause| cause.correlation_id);
        let causation_id = cause.map(|cause| cause.message_id);
        Self { host, origin: Source::Call { id, correlation_id, causation_id, time }, metadata }
    }

    pub(crate) fn of_event(host: Arc<dyn Host>, event: AnyEvent, metadata: Metadata) -> Self {
        Self { host, origin: Source::Event(event), metadata }
    }

    /// This message as the cause of another, which inherits the metadata under `keys`.
    pub(crate) fn as_cause(&self, keys: &[String]) -> Cause {
        let mut metadata = Metadata::default();
        let tenant = self.host.services().tenant.clone();
        for key in keys {
            // A message from another context must not pass that context's tenant id on.
            let is_foreign = |value: &&str| {
                key == TENANT_ID && tenant.as_deref().is_some_and(|own| own != *value)
            };
            if let Some(value) = self.metadata(key).filter(|value| !is_foreign(value)) {
                metadata.insert(key.clone(), value.to_owned());
            }
        }
        Cause {
            message_id: self.message_id(),
            correlation_id: self.correlation_id(),
            tenant,
            metadata,
        }
    }

    /// This message as the cause of another, which inherits the correlated metadata.
    pub(crate) fn cause(&self) -> Cause {
        self.as_cause(&self.host.services().settings.correlated_keys)
    }

    /// This message with only its correlated metadata, to stamp an event that it publishes.
    pub(crate) fn correlated(&self) -> Self {
        Self { metadata: self.cause().metadata, ..self.clone() }
    }

    /// How far a read model must have read the log to know of this message.
    pub(crate) fn log_position(&self) -> Position {
        match &self.origin {
            Source::Call { .. } => Position::START,
            Source::Event(event) => event.position(),
        }
    }
}

impl fmt::Debug for MessageContext {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MessageContext")
            .field("message_id", &self.message_id())
            .field("correlation_id", &self.correlation_id())
            .finish_non_exhaustive()
    }
}

/// The context of a command.
#[derive(Clone, Debug)]
pub struct CommandContext {
    pub(crate) message: MessageContext,
    pub(crate) outgoing: Arc<Outgoing>,
}

/// The context of a query.
#[derive(Clone, Debug)]
pub struct QueryContext {
    pub(crate) message: MessageContext,
}

/// The context of an event.
#[derive(Clone, Debug)]
pub struct EventContext {
    pub(crate) message: MessageContext,
    pub(crate) event: AnyEvent,
    pub(crate) position: Position,
    pub(crate) is_replay: bool,
    /// `None` unless the handler is a processor's, since only processors can send.
    pub(crate) outgoing: Option<Arc<Outgoing>>,
}

impl EventContext {
    /// The stream that holds the event.
    #[must_use]
    pub fn stream(&self) -> &str {
        self.event.stream()
    }

    /// The event's number within its stream, from 0.
    #[must_use]
    pub fn revision(&self) -> u64 {
        self.event.revision()
    }

    /// The event's place in the whole log.
    ///
    /// An aggregate applies its events before they are stored, so its own handlers always get
    /// [`Position::START`].
    #[must_use]
    pub fn position(&self) -> Position {
        self.position
    }

    /// Whether the event is history that is being read again: it was stored before this read model
    /// was built or this aggregate was loaded, or this processor had passed it before a reset.
    #[must_use]
    pub fn is_replay(&self) -> bool {
        self.is_replay
    }
}

macro_rules! deref_to_message {
    ($($context:ty),*) => {$(
        impl Deref for $context {
            type Target = MessageContext;

            fn deref(&self) -> &MessageContext {
                &self.message
            }
        }
    )*};
}

deref_to_message!(CommandContext, QueryContext, EventContext);
