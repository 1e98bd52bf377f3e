//! A command's way through the interceptors to its aggregate's queue.

use std::sync::Arc;
use std::time::Instant;

use tokio::sync::oneshot;
use tracing::Instrument;

use super::Engine;
use crate::commit::backlog::WaitLimits;
use crate::commit::key_owner::KeyOwner;
use crate::commit::{Answer, AnyCommand, CommandError, IdempotencyKey, Job, ReplyFormat};
use crate::error::{Error, ErrorKind};
use crate::handler::{CommandContext, MessageContext, MessageKind, Outgoing, Subject};
use crate::message::{Erased, ValidationErrors};
use crate::work::Rejection;
use crate::{panics, telemetry};

#[derive(Default)]
pub(crate) struct Options {
    pub expected_revision: Option<u64>,
    pub key: Option<Key>,
    /// A refusal that an effect's command got before it reached the queue. The cell stores this
    /// refusal under the key instead of running the handler, so a late copy is never accepted.
    pub refusal: Option<Box<Rejection>>,
    pub outside: Option<Box<OutsideCaller>>,
}

/// What a command from outside brings besides its content.
pub struct OutsideCaller {
    /// The caller's name.
    pub name: String,
    /// How long the command may wait for its aggregate.
    pub limits: WaitLimits,
    /// The permit for the command's memory, which is kept for as long as the command is.
    pub permit: Arc<Erased>,
}

/// A command's idempotency key: a caller's text (`Given`), or an effect's complete key (`Ready`).
pub(crate) enum Key {
    Given(String, ReplyFormat),
    Ready(Box<IdempotencyKey>),
}

/// Takes a command through the interceptors to its aggregate.
pub(crate) async fn dispatch(
    engine: &Engine,
    command: Arc<dyn AnyCommand>,
    mut context: MessageContext,
    options: Options,
) -> Answer {
    let name = command.name();
    let started = Instant::now();
    let span = telemetry::span_of("command", name, &mut context);
    let interceptors = &engine.services.interceptors;
    let answer = async {
        if interceptors.is_empty() {
            return enqueue(engine, command, context, options).await;
        }
        let subject = Subject { kind: MessageKind::Command, name, payload: &*command };
        let send = |context| enqueue(engine, Arc::clone(&command), context, options);
        Box::pin(interceptors.wrap(subject, context, send)).await.map_err(CommandError::failed)?
    };
    let answer = answer.instrument(span).await;
    telemetry::COMMANDS.record(name, started, answer.as_ref().err().map(CommandError::kind));
    answer
}

/// Validates a command, queues it for its aggregate and awaits the answer. No interceptor runs.
pub(super) async fn enqueue(
    engine: &Engine,
    command: Arc<dyn AnyCommand>,
    message: MessageContext,
    Options { expected_revision, key, refusal, outside }: Options,
) -> Answer {
    let (cells, handler) = engine.route_of(&*command).map_err(CommandError::Failed)?;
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
                let owner = match &outside {
                    Some(outside) => KeyOwner::Outside(outside.name.clone()),
                    None => KeyOwner::Program { has_rivals: engine.is_exposed(cells) },
                };
                IdempotencyKey::new(key, &*command, reply, owner).map(Box::new)
            }
            Key::Ready(key) => Ok(key),
        });
        Ok((target, stream, key.transpose().map_err(CommandError::Failed)?))
    };
    let (target, stream, key) =
        panics::catch(command.name(), check).map_err(CommandError::Failed)??;

    let _waiting = engine.services.waits.begin(&stream).map_err(CommandError::Failed)?;
    let ticket = outside
        .as_ref()
        .and_then(|outside| Some(cells.backlog(&stream)?.join(&outside.name, outside.limits)));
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
        permit: outside.map(|outside| outside.permit),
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
