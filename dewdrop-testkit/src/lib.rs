//! Tools for testing Dewdrop applications and stores.
//!
//! - [`Fixture`] tests domain code as given, when, then.
//! - [`FaultyStore`] fails, delays or loses calls to a store.
//! - [`conformance::check`] is the suite that every store passes.

pub mod conformance;
mod diff;
mod faults;
mod fixture;
mod then;
mod under_test;

pub use crate::faults::{Call, Fault, FaultyStore, Gate};
pub use crate::fixture::Fixture;
pub use crate::then::{Answer, Then, When};
#[doc(inline)]
pub use dewdrop_runtime::__private::IntoCommands;
