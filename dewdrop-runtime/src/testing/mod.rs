//! What the testkit uses.

pub(crate) mod recorder;
pub(crate) mod test_app;
