//! A command while it waits in its aggregate's queue.

use std::any::Any;
use std::sync::Arc;

use tokio::sync::oneshot;

use super::idempotency::IdempotencyKey;
use super::outcome::{CommandError, Committed};
use crate::handler::context::CommandContext;
use crate::message::Erased;
use crate::message::decision::HandlerError;
use crate::message::fields::Target;
use crate::work::effect::Rejection;

/// Why a command did not commit, with the handler's error erased.
pub(crate) type Refusal = CommandError<Box<dyn HandlerError>>;

/// A command's outcome, with the handler's reply erased.
pub(crate) type Answer = Result<Committed<Box<dyn Any + Send>>, Refusal>;

pub(crate) struct Job {
    pub command: Arc<Erased>,
    /// An index into the aggregate's command handlers.
    pub handler: usize,
    pub target: Target,
    pub context: CommandContext,
    pub expected_revision: Option<u64>,
    pub key: Option<Box<IdempotencyKey>>,
    /// A refusal that came before the queue, and has only to be made final.
    pub refusal: Option<Box<Rejection>>,
    /// The handler runs in it.
    pub span: tracing::Span,
    pub caller: oneshot::Sender<Answer>,
}

impl Job {
    pub(crate) fn answer(self, answer: Answer) {
        // The caller may have given up.
        let _ = self.caller.send(answer);
    }
}
