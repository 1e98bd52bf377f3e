//! What a running handler has sent so far.

use std::fmt;
use std::sync::Arc;
use std::time::SystemTime;

use parking_lot::Mutex;
use uuid::Uuid;

use super::context::MessageContext;
use crate::clock::{Micros, to_micros};
use crate::error::Error;
use crate::limits::HANDLER_EFFECTS;
use crate::panics;
use crate::work::effect::derived_id;
use crate::work::{Action, Effect, ScheduleToken};

#[derive(Debug)]
pub(crate) struct Outgoing {
    /// The effects' ids derive from `message` and `sender`, so a handler that runs again sends
    /// under the same ids.
    message: Uuid,
    sender: [&'static str; 2],
    queued: Mutex<Queued>,
}

#[derive(Debug, Default)]
struct Queued {
    sent: Sent,
    is_closed: bool,
}

/// Encodes an effect's action.
pub(crate) trait EncodeAction:
    Fn() -> Result<Action, Error> + Send + Sync + 'static
{
}

impl<F: Fn() -> Result<Action, Error> + Send + Sync + 'static> EncodeAction for F {}

/// What one run of a handler has sent.
#[derive(Default)]
pub(crate) struct Sent {
    effects: Vec<Effect>,
    /// The effects whose personal values lacked a key, by their indexes. Each has a stand-in for its
    /// action until [`Self::encode`].
    unsealed: Vec<(usize, Box<dyn EncodeAction>)>,
    /// Why an effect could not be queued. The error fails the handler once it has returned.
    error: Option<Error>,
}

impl Sent {
    pub(crate) fn is_empty(&self) -> bool {
        self.effects.is_empty()
    }

    /// Seals what had to wait. To be called within `Keyring::with_keys`.
    pub(crate) fn encode(&mut self) -> Result<(), Error> {
        self.error.clone().map_or(Ok(()), Err)?;
        for (index, encode) in &self.unsealed {
            self.effects[*index].action = panics::catch("a message's serde code", encode)??;
        }
        Ok(())
    }

    /// The effects, once [`Self::encode`] has succeeded.
    pub(crate) fn into_effects(self) -> Vec<Effect> {
        self.effects
    }
}

impl fmt::Debug for Sent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sent").field("effects", &self.effects).finish_non_exhaustive()
    }
}

impl Outgoing {
    /// `sender` names the component and its handler, where several handlers may get the message.
    pub(crate) fn of(message: Uuid, sender: [&'static str; 2]) -> Arc<Self> {
        Arc::new(Self { message, sender, queued: Mutex::default() })
    }

    /// Queues an effect, and gives its id.
    #[track_caller]
    pub(crate) fn push(&self, cause: &MessageContext, encode: impl EncodeAction) -> Uuid {
        let services = cause.host.services();
        let action = services.keyring.try_with_keys(&encode);
        let Queued { sent, is_closed } = &mut *self.queued.lock();
        assert!(
            !*is_closed,
            "a context sends only while its handler runs; use `Inject<Dewdrop>` afterwards"
        );
        let [component, handler] = self.sender;
        let number = sent.effects.len();
        let id = derived_id(self.message, format_args!("{component} {handler} {number}"));
        match action.transpose() {
            Ok(_) if number == HANDLER_EFFECTS => {
                sent.error.get_or_insert(Error::invalid(format!(
                    "one handler sends at most {HANDLER_EFFECTS} messages; split the work"
                )));
            }
            Ok(action) => {
                // The cause's time, not the clock's: a replay sends under the same id much later,
                // and the search for the idempotency key must still reach the first delivery.
                let decided_at = to_micros(cause.timestamp()).min(services.settings.clock.micros());
                let action = action.unwrap_or_else(|| {
                    sent.unsealed.push((number, Box::new(encode)));
                    Action::Cancel(ScheduleToken { due: 0, id })
                });
                sent.effects.push(Effect { id, decided_at, action });
            }
            Err(error) => drop(sent.error.get_or_insert(error)),
        }
        id
    }

    #[track_caller]
    pub(crate) fn schedule(
        &self,
        cause: &MessageContext,
        at: SystemTime,
        encode: impl EncodeAction,
    ) -> ScheduleToken {
        let due = due_time(at);
        let encode = move || Ok(Action::Schedule { due, action: Box::new(encode()?) });
        ScheduleToken { due, id: self.push(cause, encode) }
    }

    /// Empties and opens the queue, for another run of the handler.
    pub(crate) fn reopen(&self) {
        *self.queued.lock() = Queued::default();
    }

    /// Closes the queue, and gives what the handler sent.
    pub(crate) fn close(&self) -> Sent {
        let closed = Queued { is_closed: true, ..Queued::default() };
        std::mem::replace(&mut *self.queued.lock(), closed).sent
    }
}

/// `at` as a timer's due time. It is rounded up, so that nothing fires early, and is never 0, which
/// stands for "at once".
pub(crate) fn due_time(at: SystemTime) -> Micros {
    let due = to_micros(at);
    due.saturating_add(Micros::from(crate::clock::from_micros(due) < at)).max(1)
}
