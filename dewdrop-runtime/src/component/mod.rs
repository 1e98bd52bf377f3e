//! Finds the components that the macros have registered, and checks that they fit together.
//!
//! Invariant: nothing here opens a store or runs a handler, so a mistake in the program is reported
//! before anything is written.

pub(crate) mod checks;
mod discovery;
#[cfg(feature = "edge")]
pub(crate) mod exposure;
#[cfg(feature = "edge")]
pub(crate) mod map;
#[cfg(feature = "edge")]
pub(crate) mod metered;
pub(crate) mod names;
#[cfg(feature = "edge")]
pub(crate) mod origins;
pub(crate) mod registry;
pub(crate) mod remedies;
pub(crate) mod route_warnings;
pub(crate) mod warnings;

pub(crate) use self::discovery::Selection;
pub(crate) use self::registry::{Component, Registry};
