//! The error that every call returns.

use std::fmt;
use std::sync::Arc;

/// What went wrong, to which stream or handler, and what to do about it.
///
/// Branch on [`Error::kind`]. The message is for people and may change.
#[derive(Clone)]
pub struct Error(Arc<Details>);

struct Details {
    kind: ErrorKind,
    message: String,
    source: Option<Box<dyn std::error::Error + Send + Sync>>,
}

/// The class of an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The application is set up wrongly. Fix the program or its settings.
    Configuration,
    /// The store failed and nothing was written. Retrying is safe.
    Store,
    /// The write may have been stored. Retry only with an idempotency key.
    OutcomeUnknown,
    /// The stream is not at the expected revision.
    Conflict,
    /// The aggregate or entity does not exist.
    NotFound,
    /// The aggregate exists already.
    AlreadyExists,
    /// A command handler returned its own error.
    Rejected,
    /// An input breaks a validation rule or a limit.
    Invalid,
    /// An interceptor or a handler parameter refused the message.
    Refused,
    /// A value would not read back, so it was not stored.
    Encoding,
    /// Stored data cannot be read by this program.
    Decoding,
    /// A handler panicked or failed.
    Handler,
    /// Handlers wait for one another.
    Cycle,
    /// A wait passed its time limit.
    TimedOut,
    /// The application has shut down.
    ShutDown,
}

impl Error {
    /// An error of the given kind.
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self(Arc::new(Details { kind, message: message.into(), source: None }))
    }

    /// The error with which an interceptor or a handler parameter refuses a message.
    pub fn refused(reason: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Refused, reason.to_string())
    }

    /// The class of this error.
    #[must_use]
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    pub(crate) fn with_source(
        kind: ErrorKind,
        source: impl std::error::Error + Send + Sync + 'static,
    ) -> Self {
        Self(Arc::new(Details {
            kind,
            message: source.to_string(),
            source: Some(Box::new(source)),
        }))
    }

    pub(crate) fn configuration(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Configuration, message)
    }

    pub(crate) fn invalid(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Invalid, message)
    }

    pub(crate) fn shut_down() -> Self {
        Self::new(ErrorKind::ShutDown, "the application has shut down; start a new one")
    }

    /// The macros pair each erased value with its type, so this marks a fault of ours.
    pub(crate) fn mismatch<T>() -> Self {
        let name = std::any::type_name::<T>();
        Self::configuration(format!(
            "Dewdrop routed a value that is not a `{name}`; please report this"
        ))
    }

    /// The same kind of error, saying what was under way.
    pub(crate) fn during(&self, activity: impl fmt::Display) -> Self {
        Self::new(self.kind(), format!("{activity}: {self}"))
    }

    /// The typed error that this one was made from, such as a `CommandError<E>`.
    #[must_use]
    pub fn downcast_ref<E: std::error::Error + 'static>(&self) -> Option<&E> {
        self.0.source.as_ref()?.downcast_ref()
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.message)
    }
}

// `main` prints its error with `Debug`, so that has to read well too.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {}", self.0.kind, self.0.message)
    }
}

impl std::error::Error for Error {}
