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
    /// The write may have been stored, or may yet be.
    OutcomeUnknown(String),
    /// The call failed. Nothing was written.
    Failed(String),
}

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
            StoreError::Refused(_) => ErrorKind::Refused,
            StoreError::Failed(_) => ErrorKind::Store,
        };
        Self::with_source(kind, error)
    }
}
