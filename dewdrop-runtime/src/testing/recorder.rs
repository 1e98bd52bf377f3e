//! What an application under test records for the testkit.

use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use crate::error::Error;
use crate::handler::Observer;
use crate::message::Position;

#[derive(Debug, Default)]
pub(crate) struct TestRecorder {
    /// Events up to this position are the test's given history. The value is `u64::MAX` while the
    /// history is being stored.
    pub given_up_to: AtomicU64,
    pub recorded: Mutex<Recorded>,
}

/// What handlers did since the testkit last looked.
#[derive(Debug, Default)]
#[expect(missing_docs, reason = "for the testkit")]
pub struct Recorded {
    pub failure: Option<Error>,
    /// The type and JSON of each command that a handler sent.
    pub commands: Vec<(String, Vec<u8>)>,
    pub deadlines: Vec<String>,
}

impl Observer for TestRecorder {
    fn is_history(&self, position: Position) -> bool {
        self.given_up_to.load(Ordering::Acquire) >= position.into()
    }

    fn needs_fixed_order(&self) -> bool {
        true
    }

    fn command_sent(&self, name: &str, json: &dyn Fn() -> Option<Vec<u8>>) {
        let command = json().map(|json| (name.to_owned(), json));
        self.recorded.lock().commands.extend(command);
    }

    fn deadline_fired(&self, name: &str) {
        self.recorded.lock().deadlines.push(name.to_owned());
    }

    fn takes_failure(&self, error: &dyn Fn() -> Error) -> bool {
        self.recorded.lock().failure.get_or_insert_with(error);
        true
    }
}
