//! Estimates how often other nodes have written behind a cached state.

use std::sync::atomic::{AtomicU32, Ordering};

const ALWAYS: u32 = 1 << 16;
/// Each observation has this small a part in the estimate.
const SMOOTHING: u32 = 16;
/// A conflict costs a wasted append and a whole load, which is many times a read of what is new.
const WORTH_A_READ: u32 = ALWAYS / 8;

/// The recent share of one aggregate type's cached states that were behind the store when used.
#[derive(Default)]
pub(crate) struct Staleness(AtomicU32);

impl Staleness {
    /// An observation that races with another may be lost, which an estimate can bear.
    pub(crate) fn note(&self, was_behind: bool) {
        let share = self.0.load(Ordering::Relaxed);
        let next = share - share.div_ceil(SMOOTHING) + u32::from(was_behind) * (ALWAYS / SMOOTHING);
        if next != share {
            self.0.store(next, Ordering::Relaxed);
        }
    }

    /// Whether it pays to read a stream before each use of its cached state.
    pub(crate) fn is_common(&self) -> bool {
        self.0.load(Ordering::Relaxed) > WORTH_A_READ
    }
}
