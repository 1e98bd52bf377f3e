//! A command while it waits in a queue.

use std::any::Any;
use std::sync::Arc;

use tokio::sync::oneshot;

use super::backlog::Ticket;
use super::idempotency::IdempotencyKey;
use super::outcome::{CommandError, Committed};
use crate::error::{Error, ErrorKind};
use crate::handler::{CommandContext, Services};
use crate::message::{Erased, HandlerError, Target};
use crate::work::Rejection;

/// Why a command did not commit, with the handler's error erased.
pub(crate) type Refusal = CommandError<Box<dyn HandlerError>>;

/// A command's outcome, with the handler's reply erased.
pub(crate) type Answer = Result<Committed<Box<dyn Any + Send>>, Refusal>;

pub(crate) struct Job {
    pub command: Arc<Erased>,
    /// An index into the aggregate's command handlers, or into the decisions.
    pub handler: usize,
    /// `None` for a decision.
    pub target: Option<Target>,
    pub context: CommandContext,
    pub expected_revision: Option<u64>,
    pub key: Option<Box<IdempotencyKey>>,
    /// A refusal from before the command was queued. The cell only stores it under the key, and
    /// does not run the handler.
    pub refusal: Option<Box<Rejection>>,
    /// The span in which the handler runs.
    pub span: tracing::Span,
    pub caller: oneshot::Sender<Answer>,
    /// The command's place in the backlog, if it came from outside and found its aggregate busy.
    pub ticket: Option<Arc<Ticket>>,
    /// The gateway's permit for the command's memory, held here in case the caller hangs up.
    pub permit: Option<Arc<Erased>>,
}

impl Job {
    /// Returns `false` if the job must not run: its caller has gone, or its ticket was withdrawn.
    pub(crate) fn start(&self) -> bool {
        !self.caller.is_closed() && self.ticket.as_ref().is_none_or(|ticket| ticket.start())
    }

    pub(crate) fn target(&self) -> Result<&Target, Error> {
        self.target.as_ref().ok_or_else(Error::mismatch::<Target>)
    }

    /// The stored answer to the job's idempotency key, if it has one.
    pub(crate) async fn earlier_answer(
        &mut self,
        services: &Services,
        stream: &Arc<str>,
    ) -> Option<Answer> {
        let earlier = self.key.as_mut()?.earlier_answer(services, stream, &self.context).await;
        earlier.unwrap_or_else(|error| Some(Err(CommandError::failed(error))))
    }

    pub(crate) fn answer(self, answer: Answer) {
        // The caller may have given up.
        let _ = self.caller.send(answer);
    }
}

/// The refusal in its stored form, or `None` for a failure that a retry might not meet.
pub(crate) fn rejection_in(refusal: &Refusal) -> Option<Rejection> {
    let CommandError::Rejected(error) = refusal else {
        return Rejection::of(refusal.kind(), refusal);
    };
    let error: &dyn Any = &**error;
    if let Some(rejection) = error.downcast_ref::<Rejection>() {
        return Some(rejection.clone());
    }
    // A handler that passes on a failure of the store has not refused anything.
    if crate::causes::failure_in(error).is_some_and(ErrorKind::is_outage) {
        return None;
    }
    let is_invalid = crate::message::validation::errors_in(error).is_some();
    let kind = if is_invalid { ErrorKind::Invalid } else { refusal.kind() };
    let text = refusal.to_string();
    Some(Rejection::of(kind, &text)?.with_causes(crate::causes::of(error, &text)))
}
