//! The linked components.

pub(crate) mod discovery;
#[cfg(feature = "edge")]
pub mod exposure;
#[cfg(feature = "edge")]
pub(crate) mod metered;
pub(crate) mod oversights;
pub(crate) mod registry;
