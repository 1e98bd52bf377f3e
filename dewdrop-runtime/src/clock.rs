//! The one source of wall-clock time.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use tokio::sync::watch;

/// The system's clock may be set while a task sleeps, so the task looks again this often.
const LONGEST_SLEEP: Duration = Duration::from_secs(10);

/// A time as it is stored: microseconds since 1970.
pub(crate) type Micros = i64;

/// The system's clock, or one that a test moves.
#[derive(Clone, Debug, Default)]
pub struct Clock {
    manual: Option<watch::Sender<Micros>>,
}

impl Clock {
    /// A clock that stands still until [`Clock::set`] moves it.
    #[must_use]
    pub fn manual(now: SystemTime) -> Self {
        Self { manual: Some(watch::Sender::new(to_micros(now))) }
    }

    /// Moves a manual clock.
    pub fn set(&self, now: SystemTime) {
        if let Some(manual) = &self.manual {
            manual.send_replace(to_micros(now));
        }
    }

    /// The time, in the whole microseconds that stores keep.
    #[must_use]
    pub fn now(&self) -> SystemTime {
        from_micros(self.micros())
    }

    pub(crate) fn micros(&self) -> Micros {
        self.manual.as_ref().map_or_else(|| to_micros(SystemTime::now()), |now| *now.borrow())
    }

    pub(crate) fn after(&self, span: Duration) -> Micros {
        later(self.micros(), span)
    }

    pub(crate) async fn wait_until(&self, time: Micros) {
        if let Some(manual) = &self.manual {
            // The sender is `self`, so the wait cannot fail.
            let _ = manual.subscribe().wait_for(|&now| now >= time).await;
        }
        while let Ok(left @ 1..) = u64::try_from(time.saturating_sub(self.micros())) {
            tokio::time::sleep(Duration::from_micros(left).min(LONGEST_SLEEP)).await;
        }
    }
}

pub(crate) fn later(time: Micros, span: Duration) -> Micros {
    time.saturating_add(whole_micros(span))
}

fn whole_micros(span: Duration) -> Micros {
    i64::try_from(span.as_micros()).unwrap_or(i64::MAX)
}

pub(crate) fn to_micros(time: SystemTime) -> Micros {
    match time.duration_since(UNIX_EPOCH) {
        Ok(after) => whole_micros(after),
        Err(before) => -whole_micros(before.duration()),
    }
}

pub(crate) fn from_micros(micros: Micros) -> SystemTime {
    let span = Duration::from_micros(micros.unsigned_abs());
    let time = if micros < 0 { UNIX_EPOCH.checked_sub(span) } else { UNIX_EPOCH.checked_add(span) };
    time.unwrap_or(UNIX_EPOCH)
}
