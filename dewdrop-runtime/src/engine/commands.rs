//! A command's way through the interceptors to its aggregate's queue, or to the decider.

use std::sync::Arc;
use std::time::Instant;

use futures_util::future::Either;
use tokio::sync::oneshot;
use tracing::Instrument;

use super::Engine;
use crate::commit::backlog::{Backlog, WaitLimits};
use crate::commit::idempotency::decision_stream;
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
    let error = answer.as_ref().err().map(|error| (error.kind(), error as _));
    engine.record((MessageKind::Command, name), started, error);
    answer
}

/// Validates a command, queues it for its aggregate and awaits the answer. No interceptor runs.
pub(super) async fn enqueue(
    engine: &Engine,
    command: Arc<dyn AnyCommand>,
    message: MessageContext,
    Options { expected_revision, key, refusal, outside }: Options,
) -> Answer {
    let route = engine.route_of(&*command).map_err(CommandError::Failed)?;
    message.metadata.check().map_err(CommandError::Failed)?;
    let context =
        CommandContext { outgoing: Outgoing::of(message.message_id(), ["", ""]), message };
    let check = || {
        if refusal.is_none() {
            command.check().map_err(CommandError::Invalid)?;
        }
        let target = route.aggregate.as_ref().map(|cells| {
            let target = command.find_target(&context).map_err(CommandError::Failed)?;
            let stream = cells.repository.stream(&target).map_err(|problem| {
                CommandError::Invalid(ValidationErrors::single(command.id_field(), problem))
            })?;
            Ok((target, stream))
        });
        let target = target.transpose()?;
        if target.is_none() && expected_revision.is_some() {
            return Err(CommandError::Failed(Error::invalid(format!(
                "`{}` goes to a decision, which has no revision; leave out `expected_revision`",
                command.name()
            ))));
        }
        let key = key.map(|key| match key {
            Key::Given(key, reply) => {
                let owner = match &outside {
                    Some(outside) => KeyOwner::Outside(outside.name.clone()),
                    None => KeyOwner::Program { has_rivals: engine.is_exposed(route) },
                };
                IdempotencyKey::new(&engine.services, key, &*command, reply, owner).map(Box::new)
            }
            Key::Ready(key) => Ok(key),
        });
        Ok((target, key.transpose().map_err(CommandError::Failed)?))
    };
    let name = command.name();
    let (target, key) = panics::catch(name, check).map_err(CommandError::Failed)??;
    let (target, stream) = target.unzip();

    let services = &*engine.services;
    let _waiting = stream.as_ref().map(|stream| services.waits.begin(stream));
    let _waiting = _waiting.transpose().map_err(CommandError::Failed)?;
    let stream = stream.unwrap_or_else(|| decision_stream(services, name, key.as_deref()));
    let (caller, answer) = oneshot::channel();
    let mut job = Box::new(Job {
        command,
        handler: route.index,
        target,
        context,
        expected_revision,
        key,
        refusal,
        caller,
        span: tracing::Span::current(),
        ticket: None,
        permit: outside.as_ref().map(|outside| Arc::clone(&outside.permit)),
    });
    let join = |backlog: &dyn Fn() -> Option<Arc<Backlog>>| {
        let ticket = outside.as_ref().and_then(|own| Some(backlog()?.join(&own.name, own.limits)));
        ticket.transpose().map_err(CommandError::Failed)
    };
    let (ticket, submit) = match (&route.decider, &route.aggregate) {
        (Some(decider), aggregate) => {
            let mut prepared = decider.prepare(aggregate.clone(), Arc::clone(&stream), job);
            let ticket = join(&|| decider.backlog(&prepared))?;
            prepared.job().ticket.clone_from(&ticket);
            (ticket, Either::Left(Box::pin(decider.submit(prepared))))
        }
        (None, Some(cells)) => {
            job.ticket = join(&|| cells.backlog(&stream))?;
            (job.ticket.clone(), Either::Right(cells.submit(&stream, job)))
        }
        (None, None) => return Err(CommandError::Failed(Error::mismatch::<Job>())),
    };
    let answer = async {
        submit.await;
        answer.await
    };
    let answer = match ticket {
        Some(ticket) => Box::pin(ticket.wait(answer)).await.map_err(CommandError::Failed)?,
        None => answer.await,
    };
    if let Ok(Ok(committed)) = &answer
        && !committed.is_duplicate()
    {
        services.waits.note_stored(committed.events());
    }
    answer.unwrap_or_else(|_| {
        let owner = if route.aggregate.is_some() { &stream } else { name };
        let message = format!(
            "the task of {owner:?} ended with the command under way, so it may have been stored"
        );
        Err(CommandError::failed(Error::new(ErrorKind::OutcomeUnknown, message)))
    })
}
