//! What one request to `/api` may cost. Once it has spent that, its later items fail.

use crate::http::failure::Failure;

pub(super) const OUTPUT_BYTES: usize = 32 << 20;
const EFFORT_BYTES: usize = 256 << 20;

/// An item counts whether or not it succeeds.
#[derive(Default)]
pub(super) struct Budget {
    /// The records that it has built, and its replies.
    pub output: usize,
    /// What it has read from the store, and gone through to follow paths.
    pub effort: usize,
}

impl Budget {
    pub(super) fn check(&self) -> Result<(), Failure> {
        if self.output < OUTPUT_BYTES && self.effort < EFFORT_BYTES {
            return Ok(());
        }
        Err(Failure::invalid(format!(
            "one request writes and answers at most {OUTPUT_BYTES} bytes, and reads at most \
             {EFFORT_BYTES}"
        )))
    }
}
