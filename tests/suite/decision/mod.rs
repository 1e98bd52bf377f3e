//! Decisions across aggregates.

/// Runs each `async fn name(backend: Backend)` on each store that has tags.
macro_rules! on_tag_stores {
    ($($test:ident),* $(,)?) => {
        on_store!(memory [] $($test)*);
        on_store!(sqlite_file [] $($test)*);
        #[cfg(feature = "postgres")]
        on_store!(postgres [ignore = "needs a server in DEWDROP_TEST_POSTGRES_URL"] $($test)*);
    };
}

mod aggregates;
mod commands;
mod indexing;
mod inline;
pub mod load;
mod model;
mod parameters;
mod races;
pub mod school;
mod senders;
mod start;
