//! What the testkit uses.

pub(crate) mod test_app;
