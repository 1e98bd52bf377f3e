//! The linked components.

pub(crate) mod checks;
pub(crate) mod discovery;
#[cfg(feature = "edge")]
pub(crate) mod exposure;
#[cfg(feature = "edge")]
pub(crate) mod map;
#[cfg(feature = "edge")]
pub(crate) mod metered;
#[cfg(feature = "edge")]
pub(crate) mod origins;
pub(crate) mod registry;
pub(crate) mod warnings;
