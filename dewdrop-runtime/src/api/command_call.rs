//! A command, from its caller to its aggregate's queue and back.

use std::any::Any;
use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::call::{Deferred, Envelope};
use super::tenant_access::TenantAccess;
use crate::commit::{Answer, AnyCommand, Command, CommandError, Committed, ReplyFormat};
use crate::engine::commands::{Key, Options, dispatch};
use crate::error::Error;
use crate::message::validation::errors_in;
use crate::message::{Cause, HandlerError};
use crate::tenant::addressed::Addressed;

/// A command with the handler `H`, whose reply is an `R` and whose error is an `E`.
///
/// `#[command_handler]` implements this. Name it only to write code that is generic over commands.
#[diagnostic::on_unimplemented(
    message = "no handler takes the command `{Self}`",
    label = "add a `#[command_handler]` that takes `&{Self}` to an `#[aggregate]` block, or a `#[decision]` that does",
    note = "for any command, write `fn f<C: Command + HandledBy<H, R, E>, H, R: Send + 'static, E: Debug + Display + Send + Sync + 'static>`"
)]
pub trait HandledBy<H, R, E> {}

/// A command that is sent once this is awaited.
///
/// Dropping the call after its first poll is safe: the command is stored whole, or not at all.
#[must_use = "a command is not sent until it is awaited"]
pub struct CommandCall<C, R, E>(Deferred<Request<C>, Result<Committed<R>, CommandError<E>>>);

struct Request<C> {
    envelope: Envelope,
    command: C,
    options: Options,
}

impl<C, R, E> CommandCall<C, R, E> {
    pub(crate) fn new(access: TenantAccess, command: C, cause: Option<Cause>) -> Self {
        let envelope = Envelope::new(access, cause);
        Self(Deferred::new(Request { envelope, command, options: Options::default() }))
    }

    /// Adds a value that the handler can read, and that is stored with the command's events.
    pub fn metadata(self, key: impl Into<String>, value: impl Into<String>) -> Self {
        Self(self.0.with(|request| request.envelope.metadata.insert(key.into(), value.into())))
    }

    /// Fails with [`CommandError::Conflict`] unless the aggregate's last event has this revision.
    pub fn expected_revision(self, revision: u64) -> Self {
        Self(self.0.with(|request| request.options.expected_revision = Some(revision)))
    }

    /// Makes a retry safe: a repeat of this command with this key stores nothing, and gets the
    /// first receipt. The key belongs to the aggregate, or for a decision to the command's name. It is
    /// separate from the keys of the gateway's callers, and holds for `Builder::idempotency_lifetime`.
    pub fn idempotency_key(self, key: impl Into<String>) -> Self
    where
        R: Serialize + DeserializeOwned + Send + 'static,
    {
        Self(self.0.with(|request| {
            request.options.key = Some(Key::Given(key.into(), ReplyFormat::of::<R>()))
        }))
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
    let opened = request.envelope.open(Addressed::of(&request.command)).await;
    let (handle, context) = opened.map_err(CommandError::Failed)?;
    let engine = &*handle.engine;
    let command = Arc::new(request.command);
    if engine.services.waits.is_in_handler() {
        engine.services.observer.command_sent(C::NAME, &|| Some(command.to_json().ok()?.into()));
    }
    restore_types(dispatch(engine, command, context, request.options).await)
}

/// Downcasts the cell's type-erased reply or rejection to the handler's own types.
fn restore_types<R: 'static, E: 'static>(answer: Answer) -> Result<Committed<R>, CommandError<E>> {
    let Committed { receipt, reply } = answer.map_err(|refusal| {
        refusal.or_rejection(|error| match errors_in(&*error) {
            Some(errors) => CommandError::Invalid(errors.clone()),
            None => (error as Box<dyn Any>).downcast().map_or_else(
                |_| CommandError::Failed(Error::mismatch::<E>()),
                |error| CommandError::Rejected(*error),
            ),
        })
    })?;
    let reply = reply.downcast().map_err(|_| CommandError::Failed(Error::mismatch::<R>()))?;
    Ok(Committed { receipt, reply: *reply })
}
