//! What operators read: gauges, health, and the console's data.
//!
//! Invariant: looking stores no event and makes no idle tenant active. The readiness probe writes a
//! slot, and deletes it at once.

#[cfg(feature = "edge")]
pub(crate) mod console;
mod gauges;
#[cfg(feature = "edge")]
mod health;
