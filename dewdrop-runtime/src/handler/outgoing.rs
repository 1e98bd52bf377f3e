//! What a running handler has sent so far.

use std::sync::Arc;
use std::time::SystemTime;

use parking_lot::Mutex;
use uuid::Uuid;

use super::context::MessageContext;
use crate::clock::{Micros, to_micros};
use crate::error::Error;
use crate::limits::HANDLER_EFFECTS;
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
    effects: Vec<Effect>,
    /// Why an effect could not be queued. The error fails the handler once it has returned.
    error: Option<Error>,
    is_closed: bool,
}

impl Outgoing {
    /// `sender` names the component and its handler, where several handlers may get the message.
    pub(crate) fn of(message: Uuid, sender: [&'static str; 2]) -> Arc<Self> {
        Arc::new(Self { message, sender, queued: Mutex::default() })
    }

    /// Queues an effect, and gives its id.
    #[track_caller]
    pub(crate) fn push(&self, cause: &MessageContext, action: Result<Action, Error>) -> Uuid {
        let mut queued = self.queued.lock();
        assert!(
            !queued.is_closed,
            "a context sends only while its handler runs; use `Inject<Dewdrop>` afterwards"
        );
        let [component, handler] = self.sender;
        let number = queued.effects.len();
        let id = derived_id(self.message, format_args!("{component} {handler} {number}"));
        match action {
            Ok(_) if queued.effects.len() == HANDLER_EFFECTS => {
                queued.error.get_or_insert(Error::invalid(format!(
                    "one handler sends at most {HANDLER_EFFECTS} messages; split the work"
                )));
            }
            Ok(action) => {
                // The cause's time, not the clock's: a replay sends under the same id much later,
                // and the search for the idempotency key must still reach the first delivery.
                let now = cause.host.services().settings.clock.micros();
                let decided_at = to_micros(cause.timestamp()).min(now);
                queued.effects.push(Effect { id, decided_at, action });
            }
            Err(error) => drop(queued.error.get_or_insert(error)),
        }
        id
    }

    #[track_caller]
    pub(crate) fn schedule(
        &self,
        cause: &MessageContext,
        at: SystemTime,
        action: Result<Action, Error>,
    ) -> ScheduleToken {
        let due = due_time(at);
        let action = action.map(|action| Action::Schedule { due, action: Box::new(action) });
        ScheduleToken { due, id: self.push(cause, action) }
    }

    /// Empties and opens the queue, for another run of the handler.
    pub(crate) fn reopen(&self) {
        *self.queued.lock() = Queued::default();
    }

    /// Closes the queue, and gives what the handler sent.
    pub(crate) fn close(&self) -> Result<Vec<Effect>, Error> {
        let closed = Queued { is_closed: true, ..Queued::default() };
        let Queued { effects, error, .. } = std::mem::replace(&mut *self.queued.lock(), closed);
        error.map_or(Ok(effects), Err)
    }
}

/// `at` as a timer's due time. It is rounded up, so that nothing fires early, and is never 0, which
/// stands for "at once".
pub(crate) fn due_time(at: SystemTime) -> Micros {
    let due = to_micros(at);
    due.saturating_add(Micros::from(crate::clock::from_micros(due) < at)).max(1)
}
