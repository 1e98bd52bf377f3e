//! The one source of wall-clock time.

use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;

/// The system's clock, or one that a test moves.
#[derive(Clone, Debug, Default)]
pub struct Clock {
    fixed: Arc<Mutex<Option<SystemTime>>>,
    is_manual: bool,
}

impl Clock {
    /// A clock that stands still until [`Clock::set`] moves it.
    #[must_use]
    pub fn manual(now: SystemTime) -> Self {
        Self { fixed: Arc::new(Mutex::new(Some(now))), is_manual: true }
    }

    /// Moves a manual clock.
    pub fn set(&self, now: SystemTime) {
        *self.fixed.lock() = Some(now);
    }

    /// The time, in the whole microseconds that stores keep.
    #[must_use]
    pub fn now(&self) -> SystemTime {
        let fixed = if self.is_manual { *self.fixed.lock() } else { None };
        from_micros(to_micros(fixed.unwrap_or_else(SystemTime::now)))
    }
}

pub(crate) fn to_micros(time: SystemTime) -> i64 {
    let micros = |span: Duration| i64::try_from(span.as_micros()).unwrap_or(i64::MAX);
    match time.duration_since(UNIX_EPOCH) {
        Ok(after) => micros(after),
        Err(before) => -micros(before.duration()),
    }
}

pub(crate) fn from_micros(micros: i64) -> SystemTime {
    let span = Duration::from_micros(micros.unsigned_abs());
    let time = if micros < 0 { UNIX_EPOCH.checked_sub(span) } else { UNIX_EPOCH.checked_add(span) };
    time.unwrap_or(UNIX_EPOCH)
}
