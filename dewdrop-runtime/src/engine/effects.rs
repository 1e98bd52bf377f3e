//! Delivers what handlers have sent. Each effect's id is an idempotency key that is stored with its
//! outcome, so a second delivery changes nothing.

use std::any::Any;
use std::sync::Arc;

use super::commands::{Key, Options, dispatch, enqueue};
use super::handle::Handle;
use crate::commit::job::rejection_in;
use crate::commit::{Answer, CommandError, IdempotencyKey, append};
use crate::error::Error;
use crate::handler::{MessageContext, Services};
use crate::message::Position;
use crate::store::slots::confirm;
use crate::store::{EventData, ExpectedRevision, RecordedEvent, StoreError};
use crate::work::{Action, Effect, Rejection, ScheduleToken, SentCommand};

/// How many races with the stream's other writers a publish may lose before it fails, to be retried
/// later.
const ATTEMPTS: usize = 200;

pub(crate) async fn deliver(
    handle: Arc<Handle>,
    effect: &Effect,
) -> Result<Option<Rejection>, Error> {
    let services = &handle.engine.services;
    match &effect.action {
        Action::Send(command) => send(&handle, effect, command).await,
        Action::Publish { stream, event_type, payload, metadata } => {
            let now = services.settings.clock.now();
            let data =
                EventData::new(effect.id, &**event_type, now, payload.bytes(), metadata.bytes());
            publish(services, effect, &stream.as_str().into(), data).await
        }
        Action::Schedule { due, action } => {
            let token = ScheduleToken { due: *due, id: effect.id };
            services.outbox.schedule(token, Action::clone(action), effect.decided_at).await?;
            Ok(None)
        }
        Action::Cancel(token) => {
            services.outbox.cancel(*token, services.settings.clock.micros()).await.map(|_| None)
        }
    }
}

async fn send(
    handle: &Arc<Handle>,
    effect: &Effect,
    sent: &SentCommand,
) -> Result<Option<Rejection>, Error> {
    // The command is sealed with the keys of the tenant that has stored it.
    let keyring = &handle.engine.services.keyring;
    let routed = match handle.engine.router() {
        Some(router) => router.engine_for(sent).await?,
        None => None,
    };
    let handle = routed.as_ref().unwrap_or(handle);
    let engine = &*handle.engine;
    let json = sent.payload.get().as_bytes();
    let command_type = engine.command_type(sent)?;
    let command = keyring.with_keys(|| command_type.decode(json)).await??;
    let plain = || command.to_json().ok().map(String::into_bytes);
    engine.services.observer.command_sent(&sent.name, &plain);
    let context =
        || MessageContext::of_stored(effect.id, Arc::clone(handle) as _, sent.cause.as_ref());
    let options = |refusal| {
        let key = Some(Key::Ready(Box::new(IdempotencyKey::of_effect(effect))));
        Options { key, refusal, ..Options::default() }
    };
    let early =
        match outcome_of(dispatch(engine, Arc::clone(&command), context(), options(None)).await)? {
            Ok(stored) => return Ok(stored),
            Err(early) => early,
        };
    // The command was refused before it reached its aggregate's queue, and only the cell stores
    // refusals. So it is queued with the refusal. If it is again refused early, the command names
    // no aggregate.
    let answer = enqueue(engine, command, context(), options(Some(Box::new(early.clone())))).await;
    Ok(outcome_of(answer)?.unwrap_or(Some(early)))
}

/// `Ok(Ok(..))` is a stored outcome: `None` for success, or else the rejection. `Ok(Err(..))` is a
/// refusal that is not stored, and `Err` is a failure that may pass.
fn outcome_of(answer: Answer) -> Result<Result<Option<Rejection>, Rejection>, Error> {
    let Err(refusal) = answer else { return Ok(Ok(None)) };
    let is_stored = matches!(&refusal, CommandError::Rejected(error) if (&**error as &dyn Any).is::<Rejection>());
    match rejection_in(&refusal) {
        Some(rejection) if is_stored => Ok(Ok(Some(rejection))),
        Some(rejection) => Ok(Err(rejection)),
        None => Err(refusal.into()),
    }
}

async fn publish(
    services: &Services,
    effect: &Effect,
    stream: &Arc<str>,
    data: EventData,
) -> Result<Option<Rejection>, Error> {
    let recorded = RecordedEvent::new(Arc::clone(stream), 0, Position::START, data);
    let events = services.readable([recorded]).await?;
    let key = IdempotencyKey::of_effect(effect);
    // A store with no transactions may not check keys by itself, so there the append expects the
    // revision up to which the key has been looked for.
    let checks_keys = services.store.is_transactional();
    let mut expected = if checks_keys { ExpectedRevision::Any } else { ExpectedRevision::NoStream };
    for _ in 0..ATTEMPTS {
        let record = key.effect_record(services, None);
        match append::commit(services, stream, expected, &events, record.into()).await {
            Ok(()) => return Ok(None),
            Err(StoreError::DuplicateKey) => return confirm(&*services.store).await.map(|()| None),
            Err(StoreError::WrongRevision { actual }) => expected = ExpectedRevision::at(actual),
            Err(error) => {
                let error = Error::from(error);
                return Rejection::of(error.kind(), &error).map(Some).ok_or(error);
            }
        }
        if key.find(services, stream).await?.is_some() {
            return Ok(None);
        }
    }
    Err(Error::conflict(format!("other writers kept changing {stream:?}")))
}
