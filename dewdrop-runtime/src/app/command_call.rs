//! A command, from its caller to its aggregate's queue and back.

use std::any::Any;
use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::oneshot;

use super::call::{Deferred, Envelope};
use super::dewdrop::Handle;
use super::node::Node;
use crate::aggregate::command::Command;
use crate::aggregate::idempotency::{IdempotencyKey, ReplyFormat};
use crate::aggregate::job::{Answer, Job};
use crate::aggregate::outcome::{CommandError, Committed};
use crate::error::{Error, ErrorKind};
use crate::handler::context::{Cause, CommandContext, MessageContext};
use crate::handler::intercept::{MessageKind, Subject};
use crate::message::decision::HandlerError;
use crate::message::validation::ValidationErrors;
use crate::panics;

/// A command with the handler `H`, whose reply is an `R` and whose error is an `E`.
///
/// `#[command_handler]` implements this. Name it only to write code that is generic over commands.
#[diagnostic::on_unimplemented(
    message = "no handler takes the command `{Self}`",
    label = "add a `#[command_handler]` that takes `&{Self}` to an `#[aggregate]` block"
)]
pub trait HandledBy<H, R, E> {}

/// A command that is sent once this is awaited.
///
/// Dropping it after that never tears anything: the command is stored whole, or not at all.
#[must_use = "a command is not sent until it is awaited"]
pub struct CommandCall<C, R, E>(Deferred<Request<C>, Result<Committed<R>, CommandError<E>>>);

struct Request<C> {
    envelope: Envelope,
    command: C,
    options: Options,
}

#[derive(Default)]
struct Options {
    expected_revision: Option<u64>,
    key: Option<(String, ReplyFormat)>,
}

impl<C, R, E> CommandCall<C, R, E> {
    pub(super) fn new(handle: Arc<Handle>, command: C, cause: Option<Cause>) -> Self {
        Self(Deferred::new(Request {
            envelope: Envelope::new(handle, cause),
            command,
            options: Options::default(),
        }))
    }

    /// Adds a value that the handler can read, and that is stored with the command's events.
    pub fn metadata(self, key: impl Into<String>, value: impl Into<String>) -> Self {
        Self(self.0.with(|request| request.envelope.metadata.insert(key.into(), value.into())))
    }

    /// Fails with [`CommandError::Conflict`] unless the aggregate's last event has this revision.
    pub fn expected_revision(self, revision: u64) -> Self {
        Self(self.0.with(|request| request.options.expected_revision = Some(revision)))
    }

    /// Makes a retry safe: a repeat of this command with this key stores nothing, and gets the first
    /// receipt. The key belongs to the aggregate, and holds for `Builder::idempotency_lifetime`.
    pub fn idempotency_key(self, key: impl Into<String>) -> Self
    where
        R: Serialize + DeserializeOwned + Send + 'static,
    {
        Self(
            self.0.with(|request| request.options.key = Some((key.into(), ReplyFormat::of::<R>()))),
        )
    }
}

impl<C: Command, R: Send + 'static, E: HandlerError> Future for CommandCall<C, R, E> {
    type Output = Result<Committed<R>, CommandError<E>>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.get_mut().0.poll(cx, execute)
    }
}

impl<C: Command, R, E> fmt::Debug for CommandCall<C, R, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("CommandCall").field(&C::NAME).finish()
    }
}

async fn execute<C: Command, R: Send + 'static, E: HandlerError>(
    request: Request<C>,
) -> Result<Committed<R>, CommandError<E>> {
    let (handle, context) = request.envelope.open();
    let (node, command, options) = (&*handle.node, Arc::new(request.command), request.options);
    node.admit().map_err(CommandError::Failed)?;
    let send = |context| {
        let command = Arc::clone(&command);
        async move { restore_types(send(node, command, context, options).await) }
    };
    let interceptors = &node.services.interceptors;
    if interceptors.is_empty() {
        return send(context).await;
    }
    let subject = Subject { kind: MessageKind::Command, name: C::NAME, payload: &*command };
    Box::pin(interceptors.wrap(subject, context, send)).await.map_err(CommandError::failed)?
}

async fn send<C: Command>(
    node: &Node,
    command: Arc<C>,
    message: MessageContext,
    options: Options,
) -> Answer {
    let (cells, handler) = node.command_route::<C>().map_err(CommandError::Failed)?;
    message.metadata.check().map_err(CommandError::Failed)?;
    let context = CommandContext { message };
    let check = || {
        if !C::VALIDATES_MANUALLY {
            command.broken_rules().validate().map_err(CommandError::Invalid)?;
        }
        let target = command.target(&context).map_err(CommandError::Failed)?;
        let stream = cells.repository.stream(&target);
        let stream = stream.map_err(|problem| {
            CommandError::Invalid(ValidationErrors::single(C::ID_FIELD, problem))
        })?;
        let key = options
            .key
            .map(|(key, reply)| IdempotencyKey::new(key, &*command, reply).map(Box::new));
        Ok((target, stream, key.transpose().map_err(CommandError::Failed)?))
    };
    let (target, stream, key) = panics::catch(C::NAME, check).map_err(CommandError::Failed)??;
    let _waiting = node.services.waits.begin(&stream).map_err(CommandError::Failed)?;
    let (caller, answer) = oneshot::channel();
    let expected_revision = options.expected_revision;
    cells
        .submit(
            &stream,
            Box::new(Job {
                command,
                handler: *handler,
                target,
                context,
                expected_revision,
                key,
                caller,
            }),
        )
        .await;
    answer.await.unwrap_or_else(|_| {
        let message = format!(
            "the task of {stream:?} ended with the command under way, so it may have been stored"
        );
        Err(CommandError::failed(Error::new(ErrorKind::OutcomeUnknown, message)))
    })
}

fn restore_types<R: 'static, E: 'static>(answer: Answer) -> Result<Committed<R>, CommandError<E>> {
    let Committed { receipt, reply } = answer.map_err(|refusal| {
        refusal.or_rejection(|error| match validation_errors(&*error) {
            Some(errors) => CommandError::Invalid(errors.clone()),
            None => error.downcast().map_or_else(
                |_| CommandError::Failed(Error::mismatch::<E>()),
                |error| CommandError::Rejected(*error),
            ),
        })
    })?;
    let reply = reply.downcast().map_err(|_| CommandError::Failed(Error::mismatch::<R>()))?;
    Ok(Committed { receipt, reply: *reply })
}

/// Finds violations that a handler returned, as they are or through `?` into a general error.
fn validation_errors(error: &dyn Any) -> Option<&ValidationErrors> {
    error.downcast_ref().or_else(|| error.downcast_ref::<Error>()?.downcast_ref()).or_else(|| {
        error.downcast_ref::<Box<dyn std::error::Error + Send + Sync>>()?.downcast_ref()
    })
}
