//! What surrounds a user's handler: its context and parameters, interceptors, and cycle detection.

pub(crate) mod call;
pub(crate) mod context;
pub(crate) mod intercept;
pub(crate) mod parameter;
pub(crate) mod waits;
