//! Each limit that the manual states is met exactly, passed by one, and passed by far.
//!
//! `.ci/run` runs these under a cap on memory and time. The macros' limits are in `ui-tests`.

mod aggregates;
mod decisions;
mod personal;
mod sagas;
mod settings;

use std::fmt::Display;

use crate::support::assert_mentions;

/// Runs each `async fn name(backend: Backend)` on the stores that keep data.
macro_rules! capped {
    ($($test:ident),* $(,)?) => {
        on_store!(sqlite_file [ignore = "needs the cap on memory that .ci/run sets"] $($test)*);
        #[cfg(feature = "postgres")]
        on_store!(postgres [ignore = "needs a server in DEWDROP_TEST_POSTGRES_URL"] $($test)*);
    };
}
use capped;

/// `attempt` has to succeed with `limit`, and above it to fail with an error that says `refusal`.
pub async fn holds<E: Display>(
    limit: usize,
    refusal: &str,
    mut attempt: impl AsyncFnMut(usize) -> Result<(), E>,
) {
    if let Err(error) = attempt(limit).await {
        panic!("{limit} is refused: {error}");
    }
    for size in [limit + 1, limit * 4] {
        let Err(error) = attempt(size).await else { panic!("{size} is accepted") };
        assert!(error.to_string().len() < 1000, "the error quotes the whole input");
        assert_mentions(error, &[refusal]);
    }
}

/// Text whose JSON has `bytes` bytes.
pub fn json_text(bytes: usize) -> String {
    "x".repeat(bytes - 2)
}
