//! The error that every call returns.

use std::any::Any;
use std::fmt;
use std::sync::Arc;

use crate::causes::{self, Causes, Failure};

/// What went wrong, to which stream or handler, and what to do about it.
///
/// Branch on [`Error::kind`]. The message is for people and may change.
#[derive(Clone)]
pub struct Error(Arc<Details>);

#[derive(Clone)]
struct Details {
    /// It is in this form so that `source` can lend it.
    kind: Failure,
    message: String,
    /// The typed errors that this one was made from, the first being the one that `message` words.
    sources: Vec<Arc<dyn Any + Send + Sync>>,
    /// What led to a refusal. It is kept out of `message`, which callers are shown.
    causes: Option<Causes>,
    /// What a caller from outside is told, if `message` has internals.
    public_text: Option<String>,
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
    /// A processor is stopped or paused, or no node runs it.
    Stopped,
    /// The application has shut down.
    ShutDown,
}

impl ErrorKind {
    pub(crate) fn is_outage(self) -> bool {
        matches!(self, Self::Store | Self::OutcomeUnknown | Self::Conflict | Self::ShutDown)
    }

    /// Its name in snake case, as metrics and the HTTP gateway give it.
    #[must_use]
    pub fn code(self) -> &'static str {
        match self {
            Self::Configuration => "configuration",
            Self::Store => "store",
            Self::OutcomeUnknown => "outcome_unknown",
            Self::Conflict => "conflict",
            Self::NotFound => "not_found",
            Self::AlreadyExists => "already_exists",
            Self::Rejected => "rejected",
            Self::Invalid => "invalid",
            Self::Refused => "refused",
            Self::Encoding => "encoding",
            Self::Decoding => "decoding",
            Self::Handler => "handler",
            Self::Cycle => "cycle",
            Self::TimedOut => "timed_out",
            Self::Stopped => "stopped",
            Self::ShutDown => "shut_down",
        }
    }
}

impl Error {
    /// An error of the given kind.
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        let message = message.into();
        Self(Arc::new(Details {
            kind: Failure(kind),
            message,
            sources: Vec::new(),
            causes: None,
            public_text: None,
        }))
    }

    /// The error with which an interceptor or a handler parameter refuses a message.
    pub fn refused(reason: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Refused, reason.to_string())
    }

    /// The class of this error.
    #[must_use]
    pub fn kind(&self) -> ErrorKind {
        self.0.kind.0
    }

    pub(crate) fn with_source(
        kind: ErrorKind,
        source: impl fmt::Display + Send + Sync + 'static,
    ) -> Self {
        Self::new(kind, source.to_string()).also(source)
    }

    /// The failure of a handler that has returned `error`, with all that led to it.
    pub(crate) fn of_handler(error: impl fmt::Display + Send + Sync + 'static) -> Self {
        Self::new(ErrorKind::Handler, Self::text_with_causes(&error, error.to_string())).also(error)
    }

    /// The `text` of a user's error, and then all that led to it.
    pub(crate) fn text_with_causes(error: &dyn Any, text: String) -> String {
        let causes = causes::of(error, &text);
        joined(text, causes)
    }

    /// For a caller from outside, the error that a command or query handler has returned with `text`.
    /// It is a refusal, unless it holds a failure of Dewdrop's or of a database.
    #[cfg(feature = "edge")]
    pub(crate) fn answered(error: &dyn Any, text: String) -> Self {
        if let Some(own) = error.downcast_ref::<Self>() {
            return own.clone();
        }
        if let Some(kind) = causes::failure_in(error) {
            return Self::new(kind, Self::text_with_causes(error, text));
        }
        if causes::is_from_database(error, &text) {
            return Self::new(ErrorKind::Handler, Self::text_with_causes(error, text));
        }
        Self::new(ErrorKind::Rejected, text)
    }

    fn changed(mut self, change: impl FnOnce(&mut Details)) -> Self {
        change(Arc::make_mut(&mut self.0));
        self
    }

    /// Lets [`Error::downcast_ref`] find `source` too.
    pub(crate) fn also(self, source: impl Any + Send + Sync) -> Self {
        self.changed(|details| details.sources.push(Arc::new(source)))
    }

    pub(crate) fn into_kind(self, kind: ErrorKind) -> Self {
        self.changed(|details| details.kind.0 = kind)
    }

    pub(crate) fn with_causes(self, causes: Option<String>) -> Self {
        self.changed(|details| details.causes = causes.map(Causes))
    }

    pub(crate) fn with_public_text(self, text: &str) -> Self {
        self.changed(|details| details.public_text = Some(text.to_owned()))
    }

    /// The text of a refusal, for a caller from outside.
    pub(crate) fn public_text(&self) -> &str {
        self.0.public_text.as_ref().unwrap_or(&self.0.message)
    }

    /// The first typed error that this one was made from.
    pub(crate) fn made_from(&self) -> Option<&dyn Any> {
        Some(&**self.0.sources.first()?)
    }

    pub(crate) fn configuration(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Configuration, message)
    }

    pub(crate) fn invalid(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Invalid, message)
    }

    pub(crate) fn encoding(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Encoding, message)
    }

    pub(crate) fn decoding(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Decoding, message)
    }

    pub(crate) fn conflict(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Conflict, message)
    }

    pub(crate) fn store(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Store, message)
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
        self.clone().changed(|details| details.message = format!("{activity}: {self}"))
    }

    /// Whether it says nothing about the work that failed, so that trying again is all there is to do.
    pub(crate) fn is_outage(&self) -> bool {
        self.kind().is_outage()
    }

    /// A driver's error that a handler returned, bare or as a cause of its own.
    #[cfg(any(feature = "sqlite", feature = "postgres"))]
    pub(crate) fn drivers<E: std::error::Error + 'static>(&self) -> Option<&E> {
        causes::chain(self.made_from()?).find_map(|error| error.downcast_ref())
    }

    /// The typed error that this one was made from, such as a `CommandError<E>` or a handler's own.
    #[must_use]
    pub fn downcast_ref<E: 'static>(&self) -> Option<&E> {
        self.0.sources.iter().find_map(|source| source.downcast_ref())
    }
}

/// An error's text, and then that of its causes.
pub(crate) fn joined(text: String, causes: Option<String>) -> String {
    match causes {
        // The driver's own text for a failed statement says nothing.
        Some(causes) if text == "db error" => causes,
        Some(causes) => format!("{text}: {causes}"),
        None => text,
    }
}

/// A server's error. Its detail is left out, because that may quote stored data.
#[cfg(feature = "postgres")]
pub(crate) fn server_text(error: &tokio_postgres::error::DbError) -> String {
    error.message().to_owned() + &error.hint().map(|hint| format!(" ({hint})")).unwrap_or_default()
}

/// A driver's error with what led to it.
#[cfg(feature = "postgres")]
pub(crate) fn postgres_text(error: &tokio_postgres::Error) -> String {
    if let Some(error) = error.as_db_error() {
        return server_text(error);
    }
    let chain =
        std::iter::successors(Some(error as &dyn std::error::Error), |error| error.source());
    let mut texts: Vec<_> = chain.map(ToString::to_string).collect();
    texts.dedup_by(|cause, effect| effect.contains(cause.as_str()));
    texts.join(": ")
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.message)
    }
}

// `main` prints its error with `Debug`, so that has to read well too.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {}", self.kind(), self.0.message)
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        use ErrorKind::{AlreadyExists, Invalid, NotFound, Refused, Rejected};
        match self.kind() {
            Rejected | Invalid | Refused | NotFound | AlreadyExists => {
                Some(self.0.causes.as_ref()?)
            }
            _ => Some(&self.0.kind),
        }
    }
}
