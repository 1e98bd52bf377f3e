//! A command, from its caller to its aggregate's queue and back.

use std::any::Any;
use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Instant;

use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::oneshot;
use tracing::Instrument;

use super::call::{Deferred, Envelope};
use super::scope::{Addressed, Scope};
use crate::aggregate::backlog::WaitLimits;
use crate::aggregate::command::{AnyCommand, Command};
use crate::aggregate::idempotency::{IdempotencyKey, ReplyFormat};
use crate::aggregate::job::{Answer, Job};
use crate::aggregate::key_owner::KeyOwner;
use crate::aggregate::outcome::{CommandError, Committed};
use crate::engine::node::Node;
use crate::error::{Error, ErrorKind};
use crate::handler::context::{CommandContext, MessageContext};
use crate::handler::intercept::{MessageKind, Subject};
use crate::handler::outgoing::Outgoing;
use crate::message::Erased;
use crate::message::cause::Cause;
use crate::message::decision::HandlerError;
use crate::message::validation::{ValidationErrors, errors_in};
use crate::work::effect::Rejection;
use crate::{panics, telemetry};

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
pub(crate) struct Options {
    pub expected_revision: Option<u64>,
    pub key: Option<Key>,
    /// A refusal that has only to be made final.
    pub refusal: Option<Box<Rejection>>,
    pub sender: Option<Box<Sender>>,
}

/// What a command from outside brings besides its content.
pub struct Sender {
    /// The caller's name.
    pub name: String,
    /// How long the command may wait for its aggregate.
    pub limits: WaitLimits,
    /// The account of its memory, which is kept for as long as the command is.
    pub lease: Arc<Erased>,
}

pub(crate) enum Key {
    Given(String, ReplyFormat),
    Ready(Box<IdempotencyKey>),
}

impl<C, R, E> CommandCall<C, R, E> {
    pub(crate) fn new(scope: Scope, command: C, cause: Option<Cause>) -> Self {
        Self(Deferred::new(Request {
            envelope: Envelope::new(scope, cause),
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
    /// receipt. The key belongs to the aggregate, is apart from those of the gateway's callers, and
    /// holds for `Builder::idempotency_lifetime`.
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
    let (handle, context) = request
        .envelope
        .open(Addressed::of(&request.command))
        .await
        .map_err(CommandError::Failed)?;
    let (node, command) = (&*handle.node, Arc::new(request.command));
    if let Some(trial) = &node.services.settings.trial
        && node.services.waits.is_in_handler()
        && let Ok(json) = command.to_json()
    {
        trial.seen.lock().commands.push((C::NAME.to_owned(), json.into_bytes()));
    }
    restore_types(dispatch(node, command, context, request.options).await)
}

/// Takes a command through the interceptors to its aggregate.
pub(crate) async fn dispatch(
    node: &Node,
    command: Arc<dyn AnyCommand>,
    mut context: MessageContext,
    options: Options,
) -> Answer {
    let (name, started) = (command.name(), Instant::now());
    let span = telemetry::span_of("command", name, &mut context);
    let answer = intercept(node, command, context, options).instrument(span).await;
    telemetry::COMMANDS.record(name, started, answer.as_ref().err().map(CommandError::kind));
    answer
}

async fn intercept(
    node: &Node,
    command: Arc<dyn AnyCommand>,
    context: MessageContext,
    options: Options,
) -> Answer {
    let interceptors = &node.services.interceptors;
    if interceptors.is_empty() {
        return enqueue(node, command, context, options).await;
    }
    let subject = Subject { kind: MessageKind::Command, name: command.name(), payload: &*command };
    let send = |context| enqueue(node, Arc::clone(&command), context, options);
    Box::pin(interceptors.wrap(subject, context, send)).await.map_err(CommandError::failed)?
}

pub(crate) async fn enqueue(
    node: &Node,
    command: Arc<dyn AnyCommand>,
    message: MessageContext,
    Options { expected_revision, key, refusal, sender }: Options,
) -> Answer {
    let (cells, handler) = node.route_of(&*command).map_err(CommandError::Failed)?;
    message.metadata.check().map_err(CommandError::Failed)?;
    let context =
        CommandContext { outgoing: Outgoing::of(message.message_id(), ["", ""]), message };
    let check = || {
        if refusal.is_none() {
            command.check().map_err(CommandError::Invalid)?;
        }
        let target = command.find_target(&context).map_err(CommandError::Failed)?;
        let stream = cells.repository.stream(&target);
        let stream = stream.map_err(|problem| {
            CommandError::Invalid(ValidationErrors::single(command.id_field(), problem))
        })?;
        let key = key.map(|key| match key {
            Key::Given(key, reply) => {
                let owner = match &sender {
                    Some(sender) => KeyOwner::Outside(sender.name.clone()),
                    None => KeyOwner::Program { has_rivals: node.is_exposed(cells) },
                };
                IdempotencyKey::new(key, &*command, reply, owner).map(Box::new)
            }
            Key::Ready(key) => Ok(key),
        });
        Ok((target, stream, key.transpose().map_err(CommandError::Failed)?))
    };
    let (target, stream, key) =
        panics::catch(command.name(), check).map_err(CommandError::Failed)??;

    let _waiting = node.services.waits.begin(&stream).map_err(CommandError::Failed)?;
    let ticket = sender
        .as_ref()
        .and_then(|sender| Some(cells.backlog(&stream)?.join(&sender.name, sender.limits)));
    let ticket = ticket.transpose().map_err(CommandError::Failed)?;
    let (caller, answer) = oneshot::channel();
    let job = Box::new(Job {
        command,
        handler: *handler,
        target,
        context,
        expected_revision,
        key,
        refusal,
        caller,
        span: tracing::Span::current(),
        ticket: ticket.clone(),
        _lease: sender.map(|sender| sender.lease),
    });
    let answer = async {
        cells.submit(&stream, job).await;
        answer.await
    };
    let answer = match ticket {
        Some(ticket) => Box::pin(ticket.wait(answer)).await.map_err(CommandError::Failed)?,
        None => answer.await,
    };
    answer.unwrap_or_else(|_| {
        let message = format!(
            "the task of {stream:?} ended with the command under way, so it may have been stored"
        );
        Err(CommandError::failed(Error::new(ErrorKind::OutcomeUnknown, message)))
    })
}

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
