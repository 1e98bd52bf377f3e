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
    /// The effects' ids derive from these, so a handler that runs again sends under the same ids.
    message: Uuid,
    sender: [&'static str; 2],
    queued: Mutex<Queued>,
}

#[derive(Debug, Default)]
struct Queued {
    effects: Vec<Effect>,
    /// What could not be queued fails the handler, once that has returned.
    error: Option<Error>,
    is_closed: bool,
}

impl Outgoing {
    /// `sender` names the component and its handler, where several may get the message.
    pub(crate) fn of(message: Uuid, sender: [&'static str; 2]) -> Arc<Self> {
        Arc::new(Self { message, sender, queued: Mutex::default() })
    }

    /// Gives the effect's id.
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
                // The cause's time, since a replay sends under the same id much later.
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

    /// Readies it for another run of the handler.
    pub(crate) fn reopen(&self) {
        *self.queued.lock() = Queued::default();
    }

    /// What the handler sent.
    pub(crate) fn close(&self) -> Result<Vec<Effect>, Error> {
        let closed = Queued { is_closed: true, ..Queued::default() };
        let Queued { effects, error, .. } = std::mem::replace(&mut *self.queued.lock(), closed);
        error.map_or(Ok(effects), Err)
    }
}

/// Rounded up, so that nothing fires early; 0 stands for "at once".
pub(crate) fn due_time(at: SystemTime) -> Micros {
    let due = to_micros(at);
    due.saturating_add(Micros::from(crate::clock::from_micros(due) < at)).max(1)
}
