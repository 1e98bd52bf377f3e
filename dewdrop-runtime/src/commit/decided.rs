//! A command between its handler's verdict and the end of its append.

use std::any::Any;
use std::ops::Range;
use std::sync::Weak;

use super::job::{Answer, Job, Refusal, rejection_in};
use super::outcome::CommandError;
use crate::error::Error;
use crate::handler::Services;
use crate::message::{AnyEvent, Events, Verdict};
use crate::store::KeyRecord;
use crate::work::Effect;

/// Commands share an append up to this size, so a command too large for the store fails alone.
const SHARED_BYTES: usize = 512 << 10;

/// A command that its handler accepted.
pub(crate) struct Accepted {
    pub reply: Box<dyn Any + Send>,
    pub events: Vec<AnyEvent>,
    pub key: Option<KeyRecord>,
    /// The other name that the key may be stored under, if that has not been looked up.
    pub unused_key: Option<String>,
    pub follow_ups: Vec<Effect>,
    /// Whether an inline read model follows the events. It may refuse them, which must not fail
    /// other commands, so the command shares its append with none.
    pub stands_alone: bool,
}

impl Accepted {
    /// Encodes what a handler decided. `aggregate` is the stream of the handler's aggregate, with its
    /// next revision. `unlock` is called before a new subject's key is stored.
    pub(crate) async fn of(
        services: &Services,
        job: &Job,
        aggregate: Option<(&str, u64)>,
        verdict: Verdict,
        encode: impl Fn(&Events) -> Result<Vec<AnyEvent>, Error> + Sync,
        mut unlock: impl FnMut(),
    ) -> Result<Self, Refusal> {
        let mut sent = job.context.outgoing.close();
        let (mut reply, events) = match verdict {
            Verdict::Accepted(reply, events) => (reply, events),
            Verdict::Rejected(error) => return Err(CommandError::Rejected(error)),
            Verdict::NoEntity(entity) => {
                let stream = aggregate.map_or("", |(stream, _)| stream).to_owned();
                return Err(CommandError::NotFound { stream, entity: Some(entity) });
            }
        };
        let stores_nothing = events.is_empty() && sent.is_empty();
        let key = job.key.as_ref().filter(|key| !stores_nothing || key.is_for_effect());
        let unused_key = key.and_then(|key| key.unchecked_name());
        let first_revision = aggregate.map(|(_, revision)| revision);
        let encode_all = || {
            // A reply need not be `Sync`, so only a unique borrow of it may cross an `await`.
            let reply = &mut *reply;
            let events = encode(&events)?;
            sent.encode()?;
            let record =
                key.map(|key| key.record(services, &job.context, first_revision, &events, reply));
            Ok((record.transpose()?, events))
        };
        let may_write = || {
            unlock();
            true
        };
        let encoded = services.keyring.with_keys_asking(encode_all, may_write).await;
        let (key, events) = encoded.flatten().map_err(CommandError::Failed)?;
        let follow_ups = sent.into_effects();
        let inline = services.inline.get().and_then(Weak::upgrade);
        let stands_alone = inline.is_some_and(|inline| {
            events.iter().any(|event| inline.follows(event.stream(), event.event_type()))
        });
        Ok(Self { key, unused_key, reply, events, follow_ups, stands_alone })
    }

    pub(crate) fn size(&self) -> usize {
        self.events.iter().map(|event| event.data().size()).sum::<usize>()
            + self.follow_ups.iter().map(|effect| effect.action.size()).sum::<usize>()
            + self.key.as_ref().map_or(0, |key| key.outcome.len())
    }

    /// Whether the command can join a batch that has commands, which add up to `size` bytes.
    pub(crate) fn can_join(&self, size: usize) -> bool {
        !self.stands_alone && (size == 0 || size + self.size() <= SHARED_BYTES)
    }
}

/// A command in a batch.
pub(crate) enum Decided {
    /// `events` are indexes into the batch's.
    Accepted { reply: Box<dyn Any + Send>, events: Range<usize>, has_follow_ups: bool },
    /// It stores nothing, or only a refusal.
    Other(Answer),
}

impl Decided {
    /// A refusal, with the key to store if Dewdrop sent the command, so that a late copy of the
    /// command is never accepted.
    pub(crate) fn refused(
        services: &Services,
        job: &Job,
        refusal: Refusal,
    ) -> (Self, Option<KeyRecord>) {
        let key = job.key.as_ref().filter(|key| key.is_for_effect());
        match key.and_then(|key| Some((key, rejection_in(&refusal)?))) {
            Some((key, rejection)) => {
                let record = key.effect_record(services, Some(&rejection));
                (Self::Other(Err(CommandError::Rejected(Box::new(rejection)))), Some(record))
            }
            None => (Self::Other(Err(refusal)), None),
        }
    }

    /// The answer after the batch's append has failed.
    pub(crate) fn after_failure(self, error: &Error) -> Answer {
        match self {
            Self::Accepted { events, has_follow_ups, .. }
                if has_follow_ups || !events.is_empty() =>
            {
                Err(CommandError::failed(error.clone()))
            }
            // An earlier receipt, or the job's own failure, does not depend on this append.
            Self::Other(
                answer @ (Ok(_)
                | Err(CommandError::Failed(_) | CommandError::OutcomeUnknown { .. })),
            ) => answer,
            _ => Err(CommandError::Failed(Error::store(format!(
                "the command stored nothing, and its answer rested on a call that failed: {error}"
            )))),
        }
    }
}
