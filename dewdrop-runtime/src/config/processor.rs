//! What the builder can say about one processor.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::settings::Secret;
use crate::error::Error;
use crate::limits::SEGMENTS;
use crate::message::AnyEvent;

const DEFAULT_DELAY: Duration = Duration::from_secs(1);
const LONGEST_DELAY: Duration = Duration::from_secs(60);
const DEFAULT_DEAD_LETTERS: usize = 10_000;
pub(crate) const MOST_DEAD_LETTERS: usize = 1_000_000;
pub(crate) const MOST_HANDLERS: usize = 1 << 16;

type Policy = Arc<dyn Fn(&Failure<'_>) -> FailureAction + Send + Sync>;

/// Settings of one processor, saga, stored view or SQL read model, for `Builder::processor`. They win over its
/// attributes.
#[derive(Clone, Default)]
#[must_use]
pub struct ProcessorOptions {
    pub(crate) segments: Option<u32>,
    pub(crate) concurrency: Option<u32>,
    pub(crate) runs_here: Option<bool>,
    pub(crate) retry: Retry,
    pub(crate) dead_letter_limit: Option<usize>,
    pub(crate) database: Option<Secret>,
    pub(crate) policy: Option<Policy>,
}

impl ProcessorOptions {
    /// Options that change nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// How many segments share its work, up to 256. For a saga, how many of its handlers may run at
    /// once, all on one node.
    pub fn segments(self, segments: u32) -> Self {
        Self { segments: Some(segments), ..self }
    }

    /// How many of its handlers run at once on this node. The default is one for each segment.
    pub fn concurrency(self, handlers: u32) -> Self {
        Self { concurrency: Some(handlers), ..self }
    }

    /// Whether this node takes a share of its work. It can be controlled from here either way.
    pub fn run_here(self, runs_here: bool) -> Self {
        Self { runs_here: Some(runs_here), ..self }
    }

    /// How often a handler is tried again before its event becomes a dead letter.
    pub fn retry(mut self, retries: u32) -> Self {
        self.retry.limit = Some(retries);
        self
    }

    /// The pause before the first retry. Each later one is half as long again, up to a minute.
    pub fn retry_delay(mut self, delay: Duration) -> Self {
        self.retry.delay = Some(delay);
        self
    }

    /// How many dead letters one segment holds before it pauses. The default is 10,000.
    pub fn dead_letter_limit(self, letters: usize) -> Self {
        Self { dead_letter_limit: Some(letters), ..self }
    }

    /// For a stored view or a SQL read model: the `sqlite://` or `postgres://` URL of a database of its own.
    pub fn database(self, url: impl Into<String>) -> Self {
        Self { database: Some(Secret(url.into())), ..self }
    }

    /// Decides what follows each failure of a handler.
    pub fn on_failure(
        self,
        policy: impl Fn(&Failure<'_>) -> FailureAction + Send + Sync + 'static,
    ) -> Self {
        Self { policy: Some(Arc::new(policy)), ..self }
    }

    /// These options, and those of `weaker` where these say nothing.
    pub(crate) fn over(self, weaker: Self) -> Self {
        Self {
            segments: self.segments.or(weaker.segments),
            concurrency: self.concurrency.or(weaker.concurrency),
            runs_here: self.runs_here.or(weaker.runs_here),
            retry: self.retry.over(weaker.retry),
            dead_letter_limit: self.dead_letter_limit.or(weaker.dead_letter_limit),
            database: self.database.or(weaker.database),
            policy: self.policy.or(weaker.policy),
        }
    }

    /// Whether it has an option that means nothing to a stored view.
    pub(crate) fn is_for_letters_or_segments(&self) -> bool {
        self.segments.is_some_and(|segments| segments > 1)
            || self.retry.limit.is_some()
            || self.retry.delay.is_some()
            || self.dead_letter_limit.is_some()
            || self.policy.is_some()
    }

    pub(crate) fn letter_limit(&self) -> usize {
        self.dead_letter_limit.unwrap_or(DEFAULT_DEAD_LETTERS)
    }

    /// The option that is out of range, and its greatest value.
    pub(crate) fn out_of_range(&self) -> Option<(&'static str, usize)> {
        let sizes = [
            ("segments", self.segments.map(|count| count as usize), SEGMENTS as usize),
            ("concurrency", self.concurrency.map(|count| count as usize), MOST_HANDLERS),
            ("dead_letter_limit", self.dead_letter_limit, MOST_DEAD_LETTERS),
        ];
        let is_wrong =
            |size: Option<usize>, most| size.is_some_and(|size| size == 0 || size > most);
        let wrong = sizes.into_iter().find(|&(_, size, most)| is_wrong(size, most));
        wrong.map(|(name, _, most)| (name, most))
    }
}

impl fmt::Debug for ProcessorOptions {
    // The database's URL may hold a password.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ProcessorOptions")
            .field("segments", &self.segments)
            .field("concurrency", &self.concurrency)
            .field("run_here", &self.runs_here)
            .field("retry", &self.retry)
            .finish_non_exhaustive()
    }
}

/// A handler's `retry` and `retry_delay`.
#[derive(Clone, Copy, Debug, Default)]
#[expect(missing_docs, reason = "filled in by the macros")]
pub struct Retry {
    pub limit: Option<u32>,
    pub delay: Option<Duration>,
}

impl Retry {
    pub(crate) fn over(self, weaker: Self) -> Self {
        Self { limit: self.limit.or(weaker.limit), delay: self.delay.or(weaker.delay) }
    }

    pub(crate) fn pause_after(self, attempts: u32) -> Duration {
        let first = self.delay.unwrap_or(DEFAULT_DELAY);
        let growth = 1.5_f64.powf(f64::from(attempts.saturating_sub(1).min(100)));
        let grown = Duration::try_from_secs_f64(first.as_secs_f64() * growth);
        grown.unwrap_or(LONGEST_DELAY).min(LONGEST_DELAY).max(first)
    }
}

/// A failed attempt, as [`ProcessorOptions::on_failure`] sees it.
#[derive(Debug)]
pub struct Failure<'a> {
    pub(crate) error: &'a Error,
    pub(crate) event: Option<&'a AnyEvent>,
    pub(crate) attempts: u32,
}

impl Failure<'_> {
    /// What went wrong. [`Error::downcast_ref`] gives the handler's own error.
    #[must_use]
    pub fn error(&self) -> &Error {
        self.error
    }

    /// The event, unless it was a deadline or a command that failed.
    #[must_use]
    pub fn event(&self) -> Option<&AnyEvent> {
        self.event
    }

    /// How many attempts have failed, with this one.
    #[must_use]
    pub fn attempts(&self) -> u32 {
        self.attempts
    }
}

/// What follows a failed attempt.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FailureAction {
    /// Whatever `retry` says.
    Default,
    /// Another attempt after the back-off, whatever `retry` says.
    Retry,
    /// A dead letter, which waits to be retried by hand.
    Park,
    /// The event is logged and passed over for good.
    Skip,
}
