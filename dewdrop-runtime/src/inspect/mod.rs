//! What operators read.

#[cfg(feature = "edge")]
pub(crate) mod console;
pub(crate) mod gauges;
#[cfg(feature = "edge")]
pub(crate) mod health;
