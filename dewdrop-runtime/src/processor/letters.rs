//! Dead letters: their stored form, and what users see of them.

use std::time::SystemTime;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::clock::{Micros, from_micros};
use crate::message::AnyEvent;
use crate::work::{Action, Item, Work};

/// The retry time of a letter that is to run as soon as it is first in its sequence.
pub(crate) const WHEN_FIRST: Micros = 0;

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Letter {
    pub work: Work,
    /// Orders the letters of one sequence.
    pub order: u64,
    pub error: String,
    pub attempts: u32,
    pub parked_at: Micros,
    /// `None` while the letter waits to be retried by hand.
    pub retry_at: Option<Micros>,
    /// Set if the letter does not hold up its sequence: it is for a refused command, or for an
    /// event that a replay would not deliver.
    pub is_aside: bool,
    /// Set while the work still has tries that it would have got in place, had others not been
    /// waiting. A wait for the processor to catch up includes these tries.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_retrying: bool,
    /// Another sequence, whose earlier letters have to go first.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub waits_for: Option<String>,
    /// Set if the program that parked the event did not know its type. The letter is due for any
    /// program that does.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_unknown: bool,
    /// Set if an inline model has parked the event, which another program had stored.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_inline: bool,
}

impl Letter {
    /// A letter that has not been tried, and waits to be retried by hand.
    pub(crate) fn new(work: Work, order: u64, error: String, parked_at: Micros) -> Self {
        Self {
            work,
            order,
            error,
            attempts: 0,
            parked_at,
            retry_at: None,
            is_aside: false,
            is_retrying: false,
            waits_for: None,
            is_unknown: false,
            is_inline: false,
        }
    }

    pub(crate) fn key(&self) -> String {
        self.work.letter_id().to_string()
    }

    /// Whether a replay of the log would bring the letter's work again.
    pub(crate) fn comes_from_log(&self) -> bool {
        !self.is_aside && !self.work.is_fed && !matches!(self.work.item, Item::Effects(_))
    }

    /// Letters with the same queue run in order.
    pub(crate) fn queue(&self) -> String {
        if self.is_aside { self.key() } else { self.work.sequence.clone() }
    }
}

/// An event, a deadline or a command that a processor has put aside.
#[derive(Clone)]
pub struct DeadLetter(pub(crate) Letter);

impl DeadLetter {
    /// What `retry_dead_letter` and `discard_dead_letter` take.
    #[must_use]
    pub fn id(&self) -> Uuid {
        self.0.work.letter_id()
    }

    /// The stored name of the letter's event type, or the name of its command or deadline.
    #[must_use]
    pub fn event_type(&self) -> &str {
        self.0.work.name()
    }

    /// The event as it was stored, if the letter holds one.
    #[must_use]
    pub fn event(&self) -> Option<&AnyEvent> {
        self.0.work.event()
    }

    /// The command's JSON, if the letter holds a command.
    #[must_use]
    pub fn command(&self) -> Option<&str> {
        let Item::Effects(effects) = &self.0.work.item else { return None };
        let Action::Send(command) = &effects.first()?.action else { return None };
        Some(command.payload.get())
    }

    /// Why the last attempt failed.
    #[must_use]
    pub fn error(&self) -> &str {
        &self.0.error
    }

    /// How many attempts have failed; 0 for a letter that only waits behind another.
    #[must_use]
    pub fn attempts(&self) -> u32 {
        self.0.attempts
    }

    /// The stream, the `sequence_by` value or the saga whose order the letter keeps.
    #[must_use]
    pub fn sequence(&self) -> &str {
        &self.0.work.sequence
    }

    /// When the letter was parked.
    #[must_use]
    pub fn parked_at(&self) -> SystemTime {
        from_micros(self.0.parked_at)
    }

    /// When the letter is next retried automatically, if a time is set.
    #[must_use]
    pub fn retry_at(&self) -> Option<SystemTime> {
        self.0.retry_at.filter(|&time| time != WHEN_FIRST).map(from_micros)
    }
}

impl std::fmt::Debug for DeadLetter {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("DeadLetter")
            .field("id", &self.id())
            .field("event_type", &self.event_type())
            .field("sequence", &self.sequence())
            .field("attempts", &self.attempts())
            .field("error", &self.error())
            .finish_non_exhaustive()
    }
}
