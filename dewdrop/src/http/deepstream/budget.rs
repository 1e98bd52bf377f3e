//! What one request to `/api` may cost. Once it has spent that, its later items fail.

use std::time::Duration;

use tokio::time::Instant;

use crate::http::failure::Failure;

pub(super) const OUTPUT_BYTES: usize = 32 << 20;
const EFFORT_BYTES: usize = 256 << 20;
/// The time within which a request's items have to start, as a multiple of the gateway's timeout.
const TIME: u32 = 6;

/// What one request has spent. An item counts whether or not it succeeds.
pub(super) struct Budget {
    /// The bytes of the records that the request has built, and of its replies.
    pub output: usize,
    /// The bytes that the request has read from the store, or scanned to follow paths.
    pub effort: usize,
    began: Instant,
    time: Duration,
}

impl Budget {
    pub(super) fn new(timeout: Duration) -> Self {
        Self { output: 0, effort: 0, began: Instant::now(), time: timeout * TIME }
    }

    pub(super) fn check(&self) -> Result<(), Failure> {
        if self.began.elapsed() > self.time {
            let message = format!("the items of one request have to start within {:?}", self.time);
            return Err(Failure::invalid(message));
        }
        if self.output < OUTPUT_BYTES && self.effort < EFFORT_BYTES {
            return Ok(());
        }
        Err(Failure::invalid(format!(
            "one request writes and answers at most {OUTPUT_BYTES} bytes, and reads at most \
             {EFFORT_BYTES}"
        )))
    }
}
