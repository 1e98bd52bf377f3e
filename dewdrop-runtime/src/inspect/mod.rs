//! What operators read.

#[cfg(feature = "edge")]
pub(crate) mod console;
mod gauges;
#[cfg(feature = "edge")]
mod health;
