//! The one hook through which the testkit watches and steers an application.

use crate::error::Error;
use crate::message::Position;

/// Hears what handlers do. Each default does nothing, which is what a deployed application gets.
pub(crate) trait Observer: Send + Sync {
    /// Whether the event at `position` only sets the scene. Read models get such an event as a
    /// replay, event processors skip it, and nothing that its handlers send goes out.
    fn is_history(&self, _position: Position) -> bool {
        false
    }

    /// Whether sagas take one step at a time, so that what they send comes in a fixed order.
    fn needs_fixed_order(&self) -> bool {
        false
    }

    /// A handler has sent a command. `json` encodes the command on demand, so that only an observer
    /// pays for the encoding.
    fn command_sent(&self, _name: &str, _json: &dyn Fn() -> Option<Vec<u8>>) {}

    /// A saga has handled a deadline, and its record is saved.
    fn deadline_fired(&self, _name: &str) {}

    /// Offers a handler's failure. If the observer takes it, the work is parked with no retry.
    fn takes_failure(&self, _error: &dyn Fn() -> Error) -> bool {
        false
    }
}

/// The observer of an application that is not under test.
pub(crate) struct Unobserved;

impl Observer for Unobserved {}
