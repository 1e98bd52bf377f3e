//! An aggregate whose source is the same in two builds, and whose event handler is not.

use dewdrop::prelude::*;

/// Something was counted.
#[event]
pub struct Counted;

/// Counts in ones in the test suite, and in tens in this package's library.
#[aggregate(snapshot_every = 1)]
#[derive(Default)]
pub struct Counter {
    #[aggregate_id]
    id: u32,
    /// The count so far.
    pub count: u32,
}

#[aggregate]
impl Counter {
    #[cfg(test)]
    #[event_handler]
    fn counted(&mut self, _: &Counted) {
        self.count += 1;
    }

    #[cfg(not(test))]
    #[event_handler]
    fn counted(&mut self, _: &Counted) {
        self.count += 10;
    }
}
