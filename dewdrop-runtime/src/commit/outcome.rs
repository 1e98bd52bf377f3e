//! A command's outcome: its receipt, or why it did not commit.

use std::fmt;

use uuid::Uuid;

use crate::causes;
use crate::error::{Error, ErrorKind};
use crate::message::{AnyEvent, Cause, HandlerError, Position, ValidationErrors};

/// The receipt for a command whose events are durable. `R` is the handler's reply.
#[derive(Clone, Debug)]
pub struct Committed<R = ()> {
    pub(crate) receipt: Receipt,
    pub(crate) reply: R,
}

#[derive(Clone, Debug)]
pub(crate) struct Receipt {
    pub position: Position,
    pub revision: Option<u64>,
    pub events: Vec<AnyEvent>,
    pub message: Cause,
    pub is_duplicate: bool,
}

impl<R> Committed<R> {
    /// The position of the command's last event, or of the aggregate's last event if the command
    /// stored none. Pass it to a query's `.after(..)` on another node.
    #[must_use]
    pub fn position(&self) -> Position {
        self.receipt.position
    }

    /// The aggregate's revision after the command, or `None` if it still has no events. A decision
    /// has no aggregate of its own, so it gives `None`, and each of its events has a revision.
    #[must_use]
    pub fn revision(&self) -> Option<u64> {
        self.receipt.revision
    }

    /// The events that the command stored.
    #[must_use]
    pub fn events(&self) -> &[AnyEvent] {
        &self.receipt.events
    }

    /// The value in the handler's `Reply`.
    pub fn reply(&self) -> &R {
        &self.reply
    }

    /// The value in the handler's `Reply`, owned.
    pub fn into_reply(self) -> R {
        self.reply
    }

    /// The command's id, which is the causation id of its events.
    #[must_use]
    pub fn message_id(&self) -> Uuid {
        self.receipt.message.message_id
    }

    /// The id of the first message in the chain that led to the command.
    #[must_use]
    pub fn correlation_id(&self) -> Uuid {
        self.receipt.message.correlation_id
    }

    /// Whether this is the receipt of an earlier command with the same idempotency key.
    #[must_use]
    pub fn is_duplicate(&self) -> bool {
        self.receipt.is_duplicate
    }
}

/// Why a command did not commit. `E` is its handler's error type.
///
/// Nothing was stored, except perhaps after [`CommandError::OutcomeUnknown`]. The variants are
/// final: new kinds of failure arrive as [`CommandError::Failed`].
#[derive(Clone, Debug)]
pub enum CommandError<E = std::convert::Infallible> {
    /// The handler refused the command.
    Rejected(E),
    /// The command breaks validation rules.
    Invalid(ValidationErrors),
    /// The aggregate does not exist, was deleted, or lacks the entity.
    #[non_exhaustive]
    NotFound {
        /// The aggregate's stream.
        stream: String,
        /// The entity's type and id, if it is the entity that is missing.
        entity: Option<String>,
    },
    /// An `init` command met an aggregate that exists, or did once.
    #[non_exhaustive]
    AlreadyExists {
        /// The aggregate's stream.
        stream: String,
    },
    /// The aggregate is not at the expected revision, or other nodes kept changing it.
    #[non_exhaustive]
    Conflict {
        /// The aggregate's stream, or the name of a decision's command.
        stream: String,
        /// The revision that was expected.
        expected: Option<u64>,
        /// The revision that was found.
        actual: Option<u64>,
    },
    /// The store could not say whether the command committed. Retry with the same idempotency key,
    /// or look at the aggregate.
    #[non_exhaustive]
    OutcomeUnknown {
        /// What failed.
        cause: Error,
    },
    /// Something else failed: see [`Error::kind`].
    Failed(Error),
}

impl<E> CommandError<E> {
    pub(crate) fn failed(error: Error) -> Self {
        match error.kind() {
            ErrorKind::OutcomeUnknown => Self::OutcomeUnknown { cause: error },
            _ => Self::Failed(error),
        }
    }

    pub(crate) fn kind(&self) -> ErrorKind {
        match self {
            Self::Rejected(_) => ErrorKind::Rejected,
            Self::Invalid(_) => ErrorKind::Invalid,
            Self::NotFound { .. } => ErrorKind::NotFound,
            Self::AlreadyExists { .. } => ErrorKind::AlreadyExists,
            Self::Conflict { .. } => ErrorKind::Conflict,
            Self::OutcomeUnknown { cause: error } | Self::Failed(error) => error.kind(),
        }
    }

    pub(crate) fn or_rejection<F>(
        self,
        convert: impl FnOnce(E) -> CommandError<F>,
    ) -> CommandError<F> {
        match self {
            Self::Rejected(error) => convert(error),
            Self::Invalid(errors) => CommandError::Invalid(errors),
            Self::NotFound { stream, entity } => CommandError::NotFound { stream, entity },
            Self::AlreadyExists { stream } => CommandError::AlreadyExists { stream },
            Self::Conflict { stream, expected, actual } => {
                CommandError::Conflict { stream, expected, actual }
            }
            Self::OutcomeUnknown { cause } => CommandError::OutcomeUnknown { cause },
            Self::Failed(error) => CommandError::Failed(error),
        }
    }
}

impl<E: fmt::Display> fmt::Display for CommandError<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let place = |revision: &Option<u64>| {
            revision.map_or("no events".to_owned(), |n| format!("revision {n}"))
        };
        match self {
            Self::Rejected(error) => error.fmt(f),
            Self::Invalid(errors) => write!(f, "the command is invalid: {errors}"),
            Self::NotFound { stream, entity: None } => {
                write!(f, "the aggregate {stream:?} does not exist")
            }
            Self::NotFound { stream, entity: Some(entity) } => {
                write!(f, "the aggregate {stream:?} has no {entity}")
            }
            Self::AlreadyExists { stream } => {
                write!(f, "the aggregate {stream:?} already exists; use a new id")
            }
            Self::Conflict { stream, expected: None, actual: None } => {
                write!(f, "other writers kept changing what {stream:?} rests on; retry")
            }
            Self::Conflict { stream, expected, actual } => write!(
                f,
                "the stream {stream:?} has changed: expected {}, found {}; read it again and retry",
                place(expected),
                place(actual)
            ),
            Self::OutcomeUnknown { cause: error } | Self::Failed(error) => error.fmt(f),
        }
    }
}

impl<E: fmt::Debug + fmt::Display> std::error::Error for CommandError<E> {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        match self {
            Self::OutcomeUnknown { cause: error } | Self::Failed(error) => error.source(),
            _ => None,
        }
    }
}

impl<E: HandlerError> From<CommandError<E>> for Error {
    fn from(error: CommandError<E>) -> Self {
        match error {
            CommandError::OutcomeUnknown { cause: error } | CommandError::Failed(error) => error,
            CommandError::Rejected(error) => {
                let causes = causes::of(&error, &error.to_string());
                Self::with_source(ErrorKind::Rejected, CommandError::Rejected(error))
                    .with_causes(causes)
            }
            refusal => Self::with_source(refusal.kind(), refusal),
        }
    }
}
