//! What operators read: gauges, health, and the console's data.
//!
//! Invariant: looking runs no handler and stores no event. The only write is the readiness probe's
//! slot, which is deleted at once.

#[cfg(feature = "edge")]
pub(crate) mod console;
mod gauges;
#[cfg(feature = "edge")]
mod health;
