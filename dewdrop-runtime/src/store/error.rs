//! How a store fails.

use std::fmt;

use crate::error::{Error, ErrorKind};

/// Why a store did not do what was asked.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum StoreError {
    /// The stream is not at the expected revision. Nothing was written.
    WrongRevision {
        /// The revision of the stream's last event, if it has one.
        actual: Option<u64>,
    },
    /// An idempotency key is stored already. Nothing was written.
    DuplicateKey,
    /// The slot is not at the expected version. Nothing was written.
    SlotChanged,
    /// An event that a decision's models would have read has got in between. Nothing was written.
    #[doc(hidden)]
    ConditionFailed,
    /// An event that is not yet indexed may be such an event. Nothing was written, but the same
    /// append may succeed once it is indexed.
    #[doc(hidden)]
    Unindexed,
    /// A SQL read model, or one of its constraints, refused the write. Nothing was written.
    Refused(String),
    /// An inline read model refused the write, or failed on it. Nothing was written.
    #[doc(hidden)]
    Inline(InlineError),
    /// The write may have been stored, or may yet be.
    OutcomeUnknown(String),
    /// The call failed. Nothing was written.
    Failed(String),
}

/// What a caller from outside is told when a SQL read model or a constraint refuses its command.
pub(crate) const REFUSED_BY_RULE: &str =
    "a rule of the application refuses this, such as one against duplicates";

/// The error for the caller of a command that an inline read model has stopped.
#[derive(Clone, Debug)]
pub struct InlineError(pub(crate) Error);

impl PartialEq for InlineError {
    fn eq(&self, other: &Self) -> bool {
        self.0.kind() == other.0.kind() && self.0.to_string() == other.0.to_string()
    }
}

impl Eq for InlineError {}

impl fmt::Display for StoreError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::WrongRevision { actual: Some(actual) } => {
                write!(f, "the stream is at revision {actual}")
            }
            Self::WrongRevision { actual: None } => f.write_str("the stream has no events"),
            Self::DuplicateKey => f.write_str("the idempotency key is stored already"),
            Self::SlotChanged => f.write_str("another writer changed the slot"),
            Self::ConditionFailed => f.write_str("another writer stored an event that matches"),
            Self::Unindexed => f.write_str("another writer stored an event without its tags"),
            Self::Inline(InlineError(error)) => error.fmt(f),
            Self::Refused(cause) | Self::OutcomeUnknown(cause) | Self::Failed(cause) => {
                f.write_str(cause)
            }
        }
    }
}

impl std::error::Error for StoreError {}

impl From<StoreError> for Error {
    fn from(error: StoreError) -> Self {
        let kind = match error {
            StoreError::WrongRevision { .. }
            | StoreError::DuplicateKey
            | StoreError::ConditionFailed
            | StoreError::Unindexed
            | StoreError::SlotChanged => ErrorKind::Conflict,
            StoreError::OutcomeUnknown(_) => ErrorKind::OutcomeUnknown,
            StoreError::Inline(InlineError(error)) => return error,
            StoreError::Refused(_) => {
                return Self::with_source(ErrorKind::Refused, error)
                    .with_public_text(REFUSED_BY_RULE);
            }
            StoreError::Failed(_) => ErrorKind::Store,
        };
        Self::with_source(kind, error)
    }
}
