//! What an application under test records for the testkit.

use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use crate::error::Error;
use crate::message::position::Position;

#[derive(Debug, Default)]
pub(crate) struct TestRecorder {
    /// Events up to here are the test's history. It is the greatest number while that is given.
    pub given_up_to: AtomicU64,
    pub seen: Mutex<Recorded>,
}

/// What handlers did since the testkit last looked.
#[derive(Debug, Default)]
#[expect(missing_docs, reason = "for the testkit")]
pub struct Recorded {
    pub failure: Option<Error>,
    /// Each one's type and JSON.
    pub commands: Vec<(String, Vec<u8>)>,
    pub deadlines: Vec<String>,
}

impl TestRecorder {
    pub(crate) fn is_given(&self, position: Position) -> bool {
        self.given_up_to.load(Ordering::Acquire) >= position.into()
    }

    pub(crate) fn is_giving(&self) -> bool {
        self.is_given(u64::MAX.into())
    }
}
