//! Tools for testing Dewdrop applications and stores.
//!
//! - [`Fixture`] tests domain code as given, when, then.
//! - [`assert_schema`] fails when a change would leave stored data unreadable.
//! - [`FaultyStore`] fails, delays or loses calls to a store.
//! - [`conformance::check`] is the suite that every store passes.

pub mod conformance;
mod diff;
mod faults;
mod fixture;
mod schema;
mod then;
mod under_test;

pub use crate::faults::{Call, Fault, FaultyStore, Gate};
pub use crate::fixture::Fixture;
pub use crate::schema::assert_schema;
pub use crate::then::{Answer, Then, When};
#[doc(inline)]
pub use dewdrop_runtime::__private::IntoCommands;
