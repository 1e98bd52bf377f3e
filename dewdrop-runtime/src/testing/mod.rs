//! The application under test, for `dewdrop-testkit`.
//!
//! Invariant: a test runs the same mechanisms as a deployed application. It differs only in its
//! stores, its clock and its observer, and no other folder imports this one.

pub(crate) mod recorder;
#[cfg(feature = "schema")]
pub(crate) mod stored;
pub(crate) mod test_app;
