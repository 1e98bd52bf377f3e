//! What the console shows beyond the public API, as methods of [`Edge`](crate::edge::Edge).
//!
//! Invariant: a personal value is given only by a call that says `reveal`. A list reads a bounded
//! part of the store, and says where to go on.

mod changes;
mod events;
mod findings;
mod history;
mod letters;
mod map;
mod models;
mod nodes;
mod overview;
mod processors;
mod sagas;

use std::time::{Duration, SystemTime};

use serde::{Serialize, Serializer};

pub use self::events::Tagged;
pub use self::history::Timeline;
pub use self::letters::{Letters, ParkedLetter};
use crate::clock::{Micros, from_micros};
use crate::error::{Error, ErrorKind};
use crate::message::Position;

/// Formats a time as ISO 8601, clamped to the years 1970 to 9999.
#[must_use]
pub fn iso(time: SystemTime) -> String {
    let last = SystemTime::UNIX_EPOCH + Duration::from_secs(253_402_300_799);
    humantime::format_rfc3339_micros(time.clamp(SystemTime::UNIX_EPOCH, last)).to_string()
}

fn iso_of(micros: Micros) -> String {
    iso(from_micros(micros))
}

/// A position is written as text, since JavaScript would round one of KurrentDB's.
#[derive(Clone, Copy)]
struct AsText(Position);

impl Serialize for AsText {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.collect_str(&self.0)
    }
}

fn seconds_between(earlier: Micros, later: Micros) -> f64 {
    later.saturating_sub(earlier).max(0) as f64 / 1e6
}

/// The outcome of a `read` of the store, or an error if that takes longer than `patience`.
async fn within<T>(
    patience: Duration,
    read: impl Future<Output = Result<T, Error>>,
) -> Result<T, Error> {
    tokio::time::timeout(patience, read).await.unwrap_or_else(|_| {
        Err(Error::new(ErrorKind::TimedOut, format!("the store did not answer in {patience:?}")))
    })
}
