//! What the testkit uses.

pub(crate) mod harness;
