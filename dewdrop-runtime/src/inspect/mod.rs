//! What operators read: gauges, health, the console's data, and the [`check`] of a store.
//!
//! Invariant: looking stores no event and makes no idle tenant active. The probe of the store writes
//! a slot, and deletes it at once.

pub(crate) mod check;
#[cfg(feature = "edge")]
pub(crate) mod console;
mod gauges;
#[cfg(feature = "edge")]
mod health;
